"""The reading of the polygons and lines of a map that a case names, in the metres of its mesh."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case.numbers import NumberReader, column_of
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError, match
from darcyx.formats.limits import blaming_file_for_memory
from darcyx.formats.maps.coordinates import WGS84, CoordinateSystem, coordinate_system, may_be_degrees
from darcyx.formats.maps.layers import Layer, load_shapely, read_layer
from darcyx.formats.maps.placement import extent_text
from darcyx.formats.maps.polygons import Polygon, as_region, rings_of_feature
from darcyx.formats.surveys.lines import lines_of_layer
from darcyx.formats.surveys.survex import read_survex
from darcyx.formats.surveys.survey import Survey
from darcyx.formats.text import find_file


def read_polygons(reader: NumberReader, raw: Mapping[str, Any], key: str) -> tuple[list[Polygon], float]:
    """Return the polygons of one feature of a map in metres, and the metres in the map's own unit."""
    table = {match(name, ("file", "layer", "feature"), "key"): item for name, item in raw.items()}
    if "file" not in table:
        raise CaseError('must be a list of corners, or { file = "…" }')
    path = find_file(str(table["file"]), reader.folder)
    account = reader.files.account(key, path)
    with blaming_file_for_memory(path.name):
        layer = read_layer(path, column_of(table.get("layer"), "layer"), "Polygon", account)
        polygons = rings_of_feature(layer, column_of(table.get("feature"), "feature"), account)
    rings = [ring for polygon in polygons for ring in polygon]
    points, length = _in_metres(reader, path, _system_of(reader, layer), np.vstack(rings), account)
    placed = iter(np.split(points, np.cumsum(list(map(len, rings)))))
    found = [tuple(tuple(map(tuple, next(placed).tolist())) for _ in polygon) for polygon in polygons]
    account.facts.append(f"area: {as_region(found).area:.6g} m^2")
    return found, length


def read_lines(reader: NumberReader, path: Path, layer: Any, key: str) -> Survey:
    """Return the lines of a map's layer or of a Survex file, in metres."""
    account = reader.files.account(key, path)
    with blaming_file_for_memory(path.name):
        if path.suffix.lower() == ".3d":
            survey = read_survex(path, account)
        else:
            found = read_layer(path, column_of(layer, "layer"), "LineString", account)
            survey = replace(lines_of_layer(found, account), system=_system_of(reader, found))
    is_on_ground = path.suffix.lower() in (".kml", ".kmz") and not survey.points[:, 2:].any()
    points, _ = _in_metres(reader, path, survey.system, survey.points[:, : 2 if is_on_ground else 3], account)
    length = np.linalg.norm(np.nan_to_num(np.diff(points[survey.links], axis=1)), axis=2).sum()
    account.facts.append(f"{len(survey.links):,} links, {length:.6g} m long")
    account.skipped += [column.title for column in survey.columns]
    return replace(survey, points=points)


def _system_of(reader: NumberReader, layer: Layer) -> CoordinateSystem | None:
    """Return a layer's system. GeoJSON that names none is in WGS 84 by its standard, but is often in metres."""
    if layer.system or not (layer.is_geojson and reader.files.maps.target):
        return layer.system
    return coordinate_system(WGS84) if may_be_degrees(load_shapely().get_coordinates(layer.geometries)) else None


def _in_metres(
    reader: NumberReader, path: Path, system: CoordinateSystem | None, points: np.ndarray, account: Account
) -> tuple[np.ndarray, float]:
    if not np.isfinite(points[:, :2]).all():
        raise CaseError(f"{path.name} has coordinates that are not finite")
    usual = reader.length if reader.unit_is_given or reader.length != 1 else None
    points, length = reader.files.maps.in_metres(path.name, system, points, usual, account)
    account.facts.append(extent_text(points[:, :2] if np.isnan(points).any() else points))
    return points, length
