"""The lines of a layer of a map as stations and links, with their attributes."""

from dataclasses import replace
from functools import partial

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import MAX_LINE_POINTS
from darcyx.formats.maps.layers import Layer, load_shapely
from darcyx.formats.surveys.survey import Column, Survey
from darcyx.formats.tables.cells import to_numbers
from darcyx.formats.tables.headings import name_hints
from darcyx.formats.tables.table import without_unit


def lines_of_layer(layer: Layer, account: Account) -> Survey:
    """Return all lines of a layer in its own coordinates, with each attribute of its features as a column.

    A point that lacks the height which others have gets NaN.
    """
    shapely, (parts, owners) = load_shapely(), layer.parts()
    is_line = shapely.get_type_id(parts) == shapely.GeometryType.LINESTRING
    lines, owners = parts[is_line], owners[is_line]
    if not lines.size:
        raise layer.lacks("line")
    if (count := shapely.get_num_coordinates(lines).sum()) > MAX_LINE_POINTS:
        raise CaseError(f"{layer.name} has {count:,} points, more than the limit of {MAX_LINE_POINTS:,}; simplify it")
    points = shapely.get_coordinates(lines, include_z=True)
    points = points[:, :2] if np.isnan(points[:, 2]).all() else points
    polylines = np.split(points, np.cumsum(shapely.get_num_coordinates(lines))[:-1])
    survey = Survey.of_lines(polylines, lambda line: f"{layer.name}, feature {owners[line] + 1}")
    if others := len(layer.geometries) - np.unique(owners).size:
        account.skipped.append(f"{others} feature(s) that are no lines")
    columns = [
        Column(
            without_unit(name).lower(),
            f"the property '{name}'",
            partial(_attribute_values, layer, name, owners[survey.lines]),
            name_hints(f"the property '{name}' of {layer.name}", name),
        )
        for name in layer.attributes
    ]
    return replace(survey, columns=columns, system=layer.system)


def _attribute_values(layer: Layer, name: str, features: np.ndarray) -> np.ndarray:
    """Return an attribute of these features as numbers, by the rules of a table's cells."""
    distinct, index = np.unique(features, return_inverse=True)
    words = ["" if (value := layer.attributes[name][i]) is None else str(value).strip() for i in distinct]
    return np.asarray(
        to_numbers(words, lambda i: f"the property '{name}' of {layer.name}, feature {distinct[i] + 1}", set())[index]
    )
