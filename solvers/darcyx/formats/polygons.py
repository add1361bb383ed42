"""Polygons with holes, from GeoJSON and shapefiles, and the checks that they need before they are meshed."""

import json
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.account import Account, comma_list
from darcyx.formats.coordinates import CoordinateSystem, degrees_error, looks_like_degrees, system_beside
from darcyx.formats.errors import CaseError
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import MAX_CORNERS, MAX_GIS_BYTES, check_bytes
from darcyx.formats.text import read_text, sibling

_GEOGRAPHIC_CODES = range(4000, 5000)
_TOUCH_TOLERANCE = 1e-9  # sides closer than this fraction of the outline's size touch

type Ring = tuple[tuple[float, ...], ...]  # corners, of which the last is joined to the first
type Polygon = tuple[Ring, ...]  # the outer ring, then the holes


@dataclass(frozen=True)
class Feature:
    """One feature of a map, with its geometry and its attributes."""

    geometry: dict[str, Any]  # as GeoJSON has it
    properties: dict[str, Any]


def read_features(path: Path) -> tuple[list[Feature], CoordinateSystem | None]:
    """Return the features of a GeoJSON file or a shapefile, and its coordinate system if it names one."""
    if path.suffix.lower() == ".shp":
        return _read_shapefile(path), system_beside(path)
    if path.suffix.lower() not in (".geojson", ".json"):
        raise CaseError(f"cannot read '{path.suffix}' files as a map; use GeoJSON, or the .shp file of a shapefile")
    try:
        content = json.loads(read_text(path, MAX_GIS_BYTES))
        items = content["features"] if content["type"] == "FeatureCollection" else [content]
        features = [
            Feature(item["geometry"] or {}, item.get("properties") or {})
            if item["type"] == "Feature"
            else Feature(item, {})
            for item in items
        ]
        named = str((content.get("crs") or {}).get("properties", {}).get("name", ""))
    except CaseError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise CaseError(f"{path.name} is not valid GeoJSON: {error!r}") from None
    code = int(tail) if (tail := named.rpartition(":")[2]).isdigit() else None
    geographic = "CRS84" in named or code in _GEOGRAPHIC_CODES
    return features, CoordinateSystem(geographic, None if geographic else code) if named else None


def _read_shapefile(path: Path) -> list[Feature]:
    shapefile = load_library("shapefile", "pyshp", "a shapefile")
    logging.getLogger("shapefile").setLevel(logging.ERROR)
    check_bytes(path.name, path.stat().st_size, MAX_GIS_BYTES)
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("error", "Declared file size")
            geometries = [
                _shape_as_geojson(shape) if shape.points else {} for shape in shapefile.Reader(shp=file).iterShapes()
            ]
        properties: list[dict[str, Any] | None] = [{}] * len(geometries)
        if table := sibling(path, f"{path.stem}.dbf"):
            with table.open("rb") as file:
                reader = shapefile.Reader(dbf=file, encodingErrors="replace")
                # A record is None where its feature has been deleted.
                properties = [(record := reader.record(i)) and record.as_dict() for i in range(len(geometries))]
    except Exception as error:  # it raises whatever it runs into
        raise CaseError(f"cannot read the shapefile {path.name}: {error}") from None
    return [Feature(shape, fields) for shape, fields in zip(geometries, properties, strict=True) if fields is not None]


def read_polygons(
    path: Path, choice: int | str | None, unit_is_given: bool, account: Account
) -> tuple[list[Polygon], CoordinateSystem | None]:
    """Return the polygons of one feature of a map, in the file's own unit, and the map's coordinate system.

    `choice` is the feature's number from 1, or the value of one of its properties.
    """
    features, system = read_features(path)
    try:
        candidates = [number for number, feature in enumerate(features) if _has_rings(feature.geometry)]
        everywhere = np.concatenate([_all_points(feature.geometry) for feature in features] or [np.empty((0, 2))])
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
        raise CaseError(f"{path.name} has coordinates that are not lists of numbers") from None
    check_system(path.name, system, everywhere, unit_is_given, account)
    number = _choose_feature(path.name, features, candidates, choice)
    # Before each becomes a Python object.
    if (corners := len(_all_points(features[number].geometry))) > 2 * MAX_CORNERS:
        raise _too_many_corners_error(corners)
    parts = _polygons_of(features[number].geometry)
    rings = [ring for polygon in parts for ring in polygon]
    account.skipped += [f"{len(features) - 1} other feature(s)"] if len(features) > 1 else []
    account.facts.append(
        f"feature {number + 1}: {len(parts)} polygon(s) with {len(rings) - len(parts)} hole(s) and"
        f" {sum(map(len, rings)) - len(rings)} corners"
    )
    return parts, system


def check_system(
    name: str, system: CoordinateSystem | None, points: np.ndarray, unit_is_given: bool, account: Account
) -> None:
    """Refuse a map whose coordinates are in degrees, or look so while neither the map nor the case names a unit."""
    if system and points.size:
        system.check(name, points, account)
    elif points.size and not unit_is_given and looks_like_degrees(points, widest=30):
        raise CaseError(f'{degrees_error(name).cause}. If it is in metres after all, say mesh.unit = "m"')


def _shape_as_geojson(shape: Any) -> dict[str, Any]:
    """Return a shapefile's shape, with arrays for its lines or rings. Holes are told from outer rings only on use."""
    kind = shape.shapeTypeName.removesuffix("Z").removesuffix("M")
    if kind not in ("POLYLINE", "POLYGON"):
        return dict(shape.__geo_interface__)
    points = np.array(shape.points)[:, :2]
    points = np.column_stack([points, shape.z]) if shape.shapeTypeName == "POLYLINEZ" else points
    parts = np.split(points, shape.parts[1:])
    lines = "MultiLineString" if len(parts) > 1 else "LineString"
    if kind == "POLYGON":
        return {"type": "Polygon", "coordinates": parts, "unsorted": True}
    return {"type": lines, "coordinates": parts if len(parts) > 1 else points}


def _all_points(geometry: dict[str, Any]) -> np.ndarray:
    """Return all points of a geometry, in plan."""

    def flat(item: Any) -> list[np.ndarray]:
        if isinstance(item, np.ndarray):
            return [item[:, :2]]
        if item and not isinstance(item[0], list | tuple | np.ndarray):
            return [np.array([item[:2]], dtype=float)]
        return [points for inner in item for points in flat(inner)]

    inner = [_all_points(part) for part in geometry.get("geometries", [])]
    return np.concatenate([np.empty((0, 2)), *flat(geometry.get("coordinates", [])), *inner])


def _has_rings(geometry: dict[str, Any]) -> bool:
    return bool(geometry.get("unsorted") or _polygons_of(geometry))


def _polygons_of(geometry: dict[str, Any]) -> list[Polygon]:
    """Return the polygons of a geometry. A line that ends where it began counts as one."""
    kind, coordinates = geometry.get("type"), geometry.get("coordinates", [])
    if kind == "GeometryCollection":
        return [polygon for part in geometry["geometries"] for polygon in _polygons_of(part)]
    if geometry.get("unsorted"):
        rings = [list(map(tuple, ring.tolist())) for ring in coordinates]
        kind, coordinates = (
            "MultiPolygon",
            load_library("shapefile", "pyshp", "a shapefile").organize_polygon_rings(rings),
        )
    if kind == "MultiLineString" and len(coordinates) == 1:
        kind, coordinates = "LineString", coordinates[0]
    closed = kind == "LineString" and len(coordinates) > 3 and np.array_equal(coordinates[0], coordinates[-1])
    polygons = {"Polygon": [coordinates], "MultiPolygon": coordinates}.get(str(kind), [[coordinates]] if closed else [])
    return [
        tuple(tuple((float(point[0]), float(point[1])) for point in ring) for ring in polygon)
        for polygon in polygons
        if polygon
    ]


def _choose_feature(name: str, features: list[Feature], candidates: list[int], choice: int | str | None) -> int:
    """Return the index of the one feature among the candidates that `choice` selects."""
    if not candidates:
        kinds = sorted({str(feature.geometry.get("type")) for feature in features})
        raise CaseError(f"{name} has no polygon, only: {', '.join(kinds) or 'nothing'}")
    labels = {i: [str(value).strip() for value in features[i].properties.values()] for i in candidates}
    chosen = [i for i in candidates if choice is None or choice == i + 1 or choice in labels[i]]
    if len(chosen) != 1:
        known = comma_list([f"{i + 1} ({comma_list(labels[i], 3)})" if labels[i] else str(i + 1) for i in candidates])
        raise CaseError(f"choose one polygon of {name} with `feature`, by its number or name; there are: {known}")
    return chosen[0]


def as_region(polygons: Sequence[Polygon]) -> Any:
    """Return the polygons, with their holes, as one Shapely geometry."""
    return load_library("shapely", "shapely", "a polygon").MultiPolygon([(rings[0], rings[1:]) for rings in polygons])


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
    shapely = load_library("shapely", "shapely", "an outline")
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
