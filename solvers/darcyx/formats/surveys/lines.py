"""The reading of the lines of a GeoJSON file or a shapefile, with their properties."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.polygons import Feature, check_system, read_features
from darcyx.formats.surveys.survey import Column, Survey
from darcyx.formats.tables.headings import name_hints
from darcyx.formats.tables.table import without_unit
from darcyx.formats.text import to_float

_NON_LINE_GEOMETRIES = ("none", "point", "multipoint", "polygon", "multipolygon")


def read_lines(path: Path, unit_is_given: bool, account: Account) -> Survey:
    """Return all lines of a map as stations and links, with each property of its features as a column."""
    features, system = read_features(path)
    try:
        found = [(number, line) for number, feature in enumerate(features) for line in _polylines_of(feature.geometry)]
        arrays = [_as_array(line) for _, line in found]
        width = min((line.shape[1] for line in arrays), default=2)
        lines = [line[:, : min(width, 3)] for line in arrays]
    except CaseError as error:
        raise CaseError(f"{path.name} {error.cause}") from None
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise CaseError(f"{path.name} has coordinates that are not lists of numbers") from None
    if not lines or width < 2:
        kinds = sorted({str(feature.geometry.get("type")) for feature in features})
        raise CaseError(f"{path.name} has no line, only: {', '.join(kinds) or 'nothing'}")
    owners = np.array([number for number, _ in found])
    survey = Survey.of_lines(lines, lambda line: f"{path.name}, feature {owners[line] + 1}")
    check_system(path.name, system, survey.points, unit_is_given, account)
    if others := len(features) - np.unique(owners).size:
        account.skipped.append(f"{others} feature(s) that are no lines")
    of_links = [features[number] for number in owners[survey.lines]]
    columns = [
        Column(
            without_unit(name).lower(),
            f"the property '{name}'",
            partial(_property_values, path, of_links, name),
            name_hints(f"the property '{name}' of {path.name}", name),
        )
        for name in dict.fromkeys(name for feature in of_links for name in feature.properties)
    ]
    return replace(survey, columns=columns, system=system)


def _as_array(line: Any) -> np.ndarray:
    """Return a line's points, with as many coordinates as all of them have."""
    if isinstance(line, np.ndarray):
        return line
    width = min(map(len, line))
    return np.array([point[:width] for point in line], dtype=float)


def _polylines_of(geometry: dict[str, Any]) -> list[Any]:
    kind, coordinates = str(geometry.get("type")).strip().lower(), geometry.get("coordinates", [])
    if kind == "geometrycollection":
        return [line for part in geometry["geometries"] for line in _polylines_of(part)]
    if kind not in ("linestring", "multilinestring", *_NON_LINE_GEOMETRIES):
        raise CaseError(f"has a feature of the unknown type '{geometry['type']}'")
    return [line for line in {"linestring": [coordinates], "multilinestring": coordinates}.get(kind, []) if len(line)]


def _property_values(path: Path, features: list[Feature], name: str) -> np.ndarray:
    values = [feature.properties.get(name) for feature in features]
    try:
        return np.array([np.nan if value in (None, "") else to_float(str(value)) for value in values])
    except ValueError:
        raise CaseError(f"the property '{name}' of {path.name} is not a number in every feature") from None
