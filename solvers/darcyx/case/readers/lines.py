"""The reading of lines, given by their points or in a file, and of the values that such a file holds for them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from darcyx.case.numbers import check_keys, column_of
from darcyx.case.readers.conditions import ConditionReader
from darcyx.case.readers.file_units import settle_unit
from darcyx.case.readers.maps import read_lines
from darcyx.formats.account import comma_list
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.gaps import without_codes
from darcyx.formats.surveys.survey import Column, Survey
from darcyx.formats.text import find_file

_COLUMN_KEYS = ("column", "unit", "scale", "missing")
# The headings that give a property where the case does not; a shapefile's have ten letters at most.
_PROPERTY_HEADINGS = {
    "diameter": r"d|diam(eter)?",
    "roughness": r"rough(ness)?",
    "wall_conductance": r"wall_?cond\w*",
    "length": r"length",
}


def names_a_column(raw: Any) -> bool:
    """Return whether a key holds a table such as `{ column = … }`, which takes its values from a line's file."""
    keys = {str(key).lower() for key in raw} if isinstance(raw, Mapping) else set()
    return bool(keys) and keys <= set(_COLUMN_KEYS)


class LineReader:
    """Reads the polylines of rivers and pipes, and the columns of values in their files."""

    def __init__(self, conditions: ConditionReader) -> None:
        self._conditions, self._values = conditions, conditions.values

    def points(self, rows: Any, key: str) -> np.ndarray:
        """Return a list of at least two points as an array, in metres."""
        is_table = isinstance(rows, list) and len(rows) > 1 and all(isinstance(row, list) for row in rows)
        if not is_table or set(map(len, rows)) not in ({2}, {3}):
            raise CaseError("must be a list of at least two points, all [x, y] or all [x, y, z]")
        return np.array([self._conditions.point(row, key) for row in rows])

    def from_path(self, rows: Any, key: str) -> Survey:
        """Return the polyline through the points of a `path` key."""
        return Survey.of_lines([self.points(rows, f"{key}.path")], lambda _: "it")

    def from_file(self, raw: Any, layer: Any, key: str) -> Survey:
        """Return the lines of a map or a Survex file in metres. `raw` is its path, or a table with its `layer`."""
        table = self._values.table(raw if isinstance(raw, Mapping) else {"file": raw})
        check_keys(table, "file", "layer")
        path = find_file(str(table.get("file", "")), self._values.folder)
        return read_lines(self._values, path, table.get("layer", layer), f"{key}.file")

    def column(self, raw: Any, key: str, unit: str, survey: Survey) -> np.ndarray | None:
        """Return a value for each link, in SI units, from the column of the lines' file that `raw` chooses.

        If `raw` is None, take the column that is named like the key, and return None if there is none.
        """
        with blame(key):
            table = self._values.table(raw or {})
            check_keys(table, *_COLUMN_KEYS)
            if (column := _find_column(survey, column_of(table.get("column"), "column"), key, raw is not None)) is None:
                return None
            account = self._values.files.account(key, None)
            scale = settle_unit(table.get("unit"), f"{key}.unit", unit, column.hints, "scale" in table, account)
            for used, _, other in self._values.files.uses:
                if used.rpartition(".")[0] == key.rpartition(".")[0] and column.title in other.skipped:
                    other.skipped.remove(column.title)
                    other.facts.append(f"{key.rpartition('.')[2]}: {account.facts[-1]}")
            found = without_codes(column.read(), self._values.missing(table).codes, survey.place, account)
            return np.asarray(self._values.rescaled(scale.to_si(found), table, key, unit, scale))


def _find_column(survey: Survey, which: int | str | None, key: str, needed: bool) -> Column | None:
    """Return the column that `which` names or numbers, or else the one whose heading fits the key."""
    if which is None:
        name = key.rpartition(".")[2]
        pattern = rf"({_PROPERTY_HEADINGS.get(name, name)})([\W_].*)?"
        # Among the cavers' left, right, up and down, D is the distance to the floor.
        has_floor = {"l", "r", "u"} <= {column.word for column in survey.columns}
        found = [column for column in survey.columns if re.fullmatch(pattern, column.word)]
        found = [column for column in found if not (has_floor and column.word == "d")]
    else:
        found = [column for column in survey.columns if which == column.number or str(which).lower() == column.word]
        found = found or [column for column in survey.columns if f"'{which}'" in column.title]
    if len(found) > 1 or (needed and not found):
        known = comma_list([column.title for column in found or survey.columns]) or "none"
        raise CaseError(f"choose one with {{ column = … }}; the {key.partition('.')[0]}'s files have: {known}")
    return found[0] if found else None
