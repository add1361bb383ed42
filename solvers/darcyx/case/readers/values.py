"""The reading of any key as a `Value` in SI units: a number, a formula, a series, a data file or a function."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case import formulas, units
from darcyx.case.formulas import Node
from darcyx.case.numbers import NumberReader, check_keys, is_quantity, read_scalar, sheet_of
from darcyx.case.readers import grids as read_grids
from darcyx.case.readers import series as read_series
from darcyx.case.values import CellData, OwnFunction, PythonFunction, Value
from darcyx.formats.errors import CaseError, blame, match
from darcyx.formats.grids import kind_of_file
from darcyx.formats.point_tables import names_places
from darcyx.formats.records import looks_like_record
from darcyx.formats.tables.layout import read_table
from darcyx.formats.text import find_file

_TABLE_KEYS = {*read_series.LIST_KEYS, *read_series.FILE_KEYS, *read_grids.GRID_KEYS, "formula", "field"}
_TEXT_KEYS = (
    "file",
    "keyword",
    "field",
    "unit",
    "time_unit",
    "interpolation",
    "date_format",
    "rows",
    "timezone",
    "totals",
)
_SERIES_ONLY_KEYS = _TABLE_KEYS - {*read_grids.GRID_KEYS, "formula", "field"}


@dataclass
class ValueReader(NumberReader):
    """Reads keys as values of any kind, and lists in `read` all the scalar values that it has made."""

    read: list[Value] = field(default_factory=list)

    def value(self, raw: Any, key: str, unit: str | None, series_files: bool = False) -> Value:
        """Return a key's value of any kind and shape.

        With `series_files`, a table in a file is taken as a time series unless it shows that it is a map.
        """
        with blame(key):
            if isinstance(raw, list | tuple | np.ndarray):
                items = tuple(self.value(item, f"{key}[{i}]", unit, series_files) for i, item in enumerate(raw))
                if not 2 <= len(items) <= 3 or len({item.shape for item in items}) > 1 or len(items[0].shape) > 1:
                    raise CaseError("a list must be a vector of 2 or 3 values, or a tensor of equal rows")
                return Value(key, items)
            if hasattr(raw, "ufl_shape"):
                return self._own_function(raw, key)
            if isinstance(raw, Mapping):
                value = Value(key, self._read_inline_table(self.table(raw), key, unit, series_files))
            elif callable(raw):
                signature = inspect.signature(raw).parameters.values()
                names = tuple(p.name for p in signature if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD)
                value = Value(key, PythonFunction(raw, names))
            else:
                value = Value(key, self.formula(raw, key, unit))
        self.read.append(value)
        return value

    def _own_function(self, function: Any, key: str) -> Value:
        """Return a user's DOLFINx function as a value, with a vector or a tensor split into its components."""
        if not hasattr(function, "function_space") or not hasattr(function, "x"):
            raise CaseError("is a UFL expression; interpolate it into a dolfinx.fem.Function")
        shape = function.ufl_shape
        if len(shape) > 2 or function.function_space.value_size != math.prod(shape):
            raise CaseError("must be a scalar, a vector or a full tensor")

        def part(key: str, components: np.ndarray) -> Value:
            if components.ndim:
                return Value(key, tuple(part(f"{key}[{i}]", inner) for i, inner in enumerate(components)))
            self.read.append(Value(key, OwnFunction(function, int(components))))
            return self.read[-1]

        return part(key, np.arange(math.prod(shape)).reshape(shape))

    def scalar(self, raw: Any, key: str, unit: str | None, series_files: bool = False) -> Value:
        """Return a key's value, which must be a scalar."""
        value = self.value(raw, key, unit, series_files)
        if value.shape:
            raise CaseError("must be one value, not a list", key)
        return value

    def vector(self, raw: Any, key: str, unit: str) -> Value:
        """Return a key's value, which must be a vector."""
        value = self.value(raw, key, unit, series_files=key.startswith("boundary"))
        if len(value.shape) != 1 and not isinstance(value.content, PythonFunction):
            raise CaseError("must be a vector: a list with one value for each axis", key)
        return value

    def condition(self, text: str, key: str) -> Node:
        """Return the formula of a condition in x, y and z."""
        with blame(key):
            node = formulas.parse(text, self.parameters)
        if "t" in node.variables or (node.variables and node.op not in formulas.CONDITIONS):
            raise CaseError('must be a condition in x, y and z, such as "y > 0 and x < 5"', key)
        return node

    @staticmethod
    def table(raw: Mapping[str, Any]) -> dict[str, Any]:
        """Return an inline table with its keys in their usual spelling, after checking those that must be text."""
        table = {match(name, sorted(_TABLE_KEYS), "key"): item for name, item in raw.items()}
        for name in _TEXT_KEYS:
            if not isinstance(table.get(name, ""), str | Path):
                raise CaseError(f"`{name}` must be text")
        return table

    def _read_inline_table(self, table: dict[str, Any], key: str, unit: str | None, series_files: bool) -> Any:
        """Return the formula, the cell data, the series or the grid that an inline table describes."""
        scale = self.parameters.scale("" if "totals" in table else table.get("unit", ""), unit)
        if "formula" in table:
            check_keys(table, "formula", "unit")
            if scale != units.Scale() and is_quantity(table["formula"], self.parameters):
                raise CaseError("has two units; keep one")
            return formulas.scaled(read_scalar(table["formula"], unit, self.parameters), scale.size, scale.zero)
        if "field" in table:
            check_keys(table, "field", "file", "unit")
            if self.mesh_file is None or (
                "file" in table and find_file(str(table["file"]), self.folder) != self.mesh_file
            ):
                raise CaseError("`field` names cell data of the mesh's own file; for a table's column use `column`")
            return CellData(table["field"], scale)
        if _SERIES_ONLY_KEYS & set(table) or ("file" in table and self._holds_record(table, key, series_files)):
            return read_series.read_series(self, table, key, unit or "", drives=True)
        if "file" not in table:
            raise CaseError("a table needs `formula`, `file`, `field`, or `times` and `values`")
        return read_grids.read_gridded(self, table, key, unit)

    def _holds_record(self, table: Mapping[str, Any], key: str, series_files: bool) -> bool:
        """Return whether the file of a source or a boundary holds a time series, such as rain, and not a map."""
        if not (series_files or key.startswith("source.")) or {"grid", "rows"} & set(table):
            return False
        path = find_file(str(table["file"]), self.folder)
        if kind_of_file(path, table.get("keyword")) != "table":
            return False
        content = read_table(path, sheet_of(table))
        return looks_like_record(content) or (series_files and not names_places(content))
