"""Polygons with holes, from a layer of a map, and the checks that they need before they are meshed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from darcyx.formats.account import Account, comma_list
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import MAX_CORNERS
from darcyx.formats.maps.layers import Layer, load_shapely

_TOUCH_TOLERANCE = 1e-9  # sides closer than this fraction of the outline's size touch

type Ring = tuple[tuple[float, ...], ...]  # corners, of which the last is joined to the first
type Polygon = tuple[Ring, ...]  # the outer ring, then the holes


def rings_of_feature(layer: Layer, choice: int | str | None, account: Account) -> list[list[np.ndarray]]:
    """Return the rings of each polygon of one feature, in the map's own coordinates.

    `choice` is the feature's number from 1, or the value of one of its attributes. A closed line counts as a polygon.
    """
    shapely, (parts, owners) = load_shapely(), layer.parts()
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    is_alone = np.bincount(owners)[owners] == 1
    encloses = is_polygon | (is_alone & shapely.is_closed(parts) & (shapely.get_num_coordinates(parts) > 3))
    if not encloses.any():
        raise layer.lacks("polygon")
    number = _choose_feature(layer, np.unique(owners[encloses]).tolist(), choice)
    chosen = parts[encloses & (owners == number)]
    if (corners := int(shapely.get_num_coordinates(chosen).sum())) > 2 * MAX_CORNERS:
        raise _too_many_corners_error(corners)
    polygons = [
        list(map(shapely.get_coordinates, shapely.get_rings(part) if part.geom_type == "Polygon" else [part]))
        for part in chosen
    ]
    rings, others = sum(map(len, polygons)), len(layer.geometries) - 1
    account.skipped += [f"{others} other feature(s)"] if others else []
    account.facts.append(
        f"feature {number + 1}: {len(polygons)} polygon(s) with {rings - len(polygons)} hole(s) and"
        f" {corners - rings} corners"
    )
    return polygons


def _choose_feature(layer: Layer, candidates: list[int], choice: int | str | None) -> int:
    """Return the index of the one feature among the candidates that `choice` selects."""
    labels = {
        i: [str(column[i]).strip() for column in layer.attributes.values() if column[i] is not None] for i in candidates
    }
    chosen = [i for i in candidates if choice is None or choice == i + 1 or choice in labels[i]]
    if len(chosen) != 1:
        known = comma_list([f"{i + 1} ({comma_list(labels[i], 3)})" if labels[i] else str(i + 1) for i in candidates])
        raise CaseError(f"choose one polygon of {layer.name} with `feature`, by its number or name; there are: {known}")
    return chosen[0]


def as_region(polygons: Sequence[Polygon]) -> Any:
    """Return the polygons, with their holes, as one Shapely geometry."""
    return load_shapely().MultiPolygon([(rings[0], rings[1:]) for rings in polygons])


def _too_many_corners_error(corners: int) -> CaseError:
    return CaseError(f"has {corners:,} corners, more than the limit of {MAX_CORNERS:,}; simplify it")


def checked_polygons(polygons: list[Polygon]) -> tuple[Polygon, ...]:
    """Return the polygons without repeated corners, after checking that they are valid.

    An outline that touches itself is refused, because Gmsh may never return from it.
    """
    corners = [corner for polygon in polygons for ring in polygon for corner in ring]
    if len(corners) > MAX_CORNERS:
        raise _too_many_corners_error(len(corners))
    if any(len(corner) != 2 for corner in corners) or not corners or not np.isfinite(corners).all():
        raise CaseError("needs at least three corners [x, y], each of two finite numbers")
    slack = _TOUCH_TOLERANCE * np.ptp(corners, axis=0).max()
    tidy = tuple(tuple(_without_repeats(ring, slack) for ring in polygon) for polygon in polygons)
    rings = [np.array(ring) for polygon in tidy for ring in polygon]
    if min(map(len, rings)) < 3:
        raise CaseError("needs at least three corners [x, y]")
    shapely = load_shapely()
    _check_sides(shapely, rings, slack)
    shape = as_region(tidy)
    if not shape.is_valid:
        raise CaseError(
            f"has a hole outside its polygon, or one polygon inside another: {shapely.is_valid_reason(shape)}"
        )
    return tidy


def _without_repeats(ring: Ring, slack: float) -> Ring:
    gaps = np.abs(np.array(ring) - np.roll(ring, 1, axis=0)).max(axis=1) if ring else ()
    return tuple(corner for corner, gap in zip(ring, gaps, strict=True) if gap > slack)


def _check_sides(shapely: Any, rings: list[np.ndarray], slack: float) -> None:
    """Raise a CaseError if the rings have a spike, or if their sides touch or cross."""
    starts = np.concatenate(rings)
    firsts = np.cumsum([0, *map(len, rings)])
    following = np.concatenate(
        [first + np.roll(np.arange(len(ring)), -1) for first, ring in zip(firsts, rings, strict=False)]
    )
    along = starts[following] - starts
    onward = along[following]
    turn = along[:, 0] * onward[:, 1] - along[:, 1] * onward[:, 0]
    longer = np.maximum(np.linalg.norm(along, axis=1), np.linalg.norm(onward, axis=1))
    if (back := (np.abs(turn) <= slack * longer) & ((along * onward).sum(axis=1) < 0)).any():
        raise CaseError(
            f"turns back on itself at the corner {_point_text(starts[following[back.argmax()]])}; remove that spike"
        )
    sides = shapely.linestrings(np.stack([starts, starts[following]], axis=1))
    one, other = shapely.STRtree(sides).query(sides, "dwithin", slack)
    if (meet := (one < other) & (following[one] != other) & (following[other] != one)).any():
        place = shapely.shortest_line(sides[one[meet][0]], sides[other[meet][0]]).coords[0]
        raise CaseError(
            f"touches or crosses itself at {_point_text(place)}; list its corners in order,"
            " and widen a neck of no width"
        )


def _point_text(point: Any) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"
