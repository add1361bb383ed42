"""From what a key holds to a `Value` in SI: numbers, quantities, formulas, series, data files and callables."""

import inspect
import math
import numbers
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from darcyx.case import formulas, units
from darcyx.case.formulas import Node
from darcyx.case.values import CellData, OwnFunction, PythonFunction, Series, Value
from darcyx.formats.errors import CaseError, blame, match
from darcyx.formats.grids import read_grid
from darcyx.formats.tables import read_table
from darcyx.formats.text import find_file, is_number, plain, to_float


class Parameters(Mapping[str, Node]):
    """The [parameters] table, whose entries may refer to one another in any order."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = entries
        self._trees: dict[str, Node] = {}
        self._open: list[str] = []
        self._with_unit: set[str] = set()

    def has_unit(self, raw: Any) -> bool:
        """Whether a value that has been read names a unit, itself or through a parameter."""
        return _is_quantity(raw, self) or not self._with_unit.isdisjoint(re.findall(r"[^\W\d]\w*", str(raw)))

    def __getitem__(self, name: str) -> Node:
        if name not in self._trees:
            entry = self._entries[name]
            if name in self._open or len(self._open) > 30:
                raise CaseError(
                    f"is defined by itself, or through too long a chain: {' -> '.join([*self._open, name])}"
                )
            self._open.append(name)
            with blame(f"parameters.{name}"):
                if name in (*formulas.VARIABLES, "pi") or not name.isidentifier():
                    raise CaseError("needs a name of letters, digits and _, other than x, y, z, t and pi")
                self._trees[name] = read_scalar(entry, None, self)
            if self.has_unit(entry):
                self._with_unit.add(name)
            self._open.pop()
        return self._trees[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def read_scalar(raw: Any, unit: str | None, parameters: Mapping[str, Node]) -> Node:
    """A number, a number with a unit, or a formula."""
    if isinstance(raw, numbers.Real) and not isinstance(raw, bool):
        if not abs(cast(float, raw)) < 1e308:
            raise CaseError(f"must be a finite number, not {str(raw)[:20]}")
        return formulas.number(float(raw))
    if not isinstance(raw, str):
        raise CaseError(f"must be a number, a number with a unit or a formula, not {str(raw)[:60]}")
    text = plain(raw)
    if is_number(text):
        return read_scalar(to_float(text), unit, parameters)
    if _is_quantity(text, parameters) and (quantity := units.split_quantity(text)):
        return read_scalar(quantity[0] * units.factor(quantity[1], unit), unit, parameters)
    return formulas.parse(text, parameters)


def _is_quantity(raw: Any, parameters: Mapping[str, Node]) -> bool:
    """Tell "2 m" and "1e-5 /psi" from the formulas "2*m" and "1/m"."""
    quantity = units.split_quantity(plain(raw)) if isinstance(raw, str) and len(raw) < 200 else None
    if quantity is None or re.match(r"(and|or)\b", quantity[1]):
        return False
    first = re.match(r"/\s*(\w+)\s*(\(?)", quantity[1])
    return not first or not (first[2] or first[1] in (*formulas.VARIABLES, *formulas.CONSTANTS, *parameters))


_SERIES_KEYS = ("times", "values", "time_unit", "unit", "interpolation")
_SERIES_FILE_KEYS = ("file", "time_unit", "time_column", "column", "unit", "interpolation")
_TABLE_KEYS = {*_SERIES_KEYS, *_SERIES_FILE_KEYS, "formula", "keyword", "grid", "field"}


@dataclass
class ValueReader:
    folder: Path
    parameters: Parameters
    length: float = 1.0  # metres in the mesh's unit
    box_cells: tuple[int, ...] | None = None
    mesh_file: Path | None = None

    def __post_init__(self) -> None:
        self.read: list[Value] = []

    def number(self, raw: Any, key: str, unit: str, bare: float = 1.0) -> float:
        """A single number in SI; `bare` is the size of the unit that one without a unit has."""
        with blame(key):
            node = read_scalar(raw, unit, self.parameters)
        if node.variables:
            raise CaseError(f"must be a single number, and cannot depend on {', '.join(sorted(node.variables))}", key)
        return node.number * (1.0 if self.parameters.has_unit(raw) else bare)

    def positive(self, raw: Any, key: str, unit: str) -> float | None:
        """A positive number, or None if the key is not given."""
        number = None if raw is None else self.number(raw, key, unit)
        if number is not None and number <= 0:
            raise CaseError(f"must be positive, not {number:g}", key)
        return number

    def value(self, raw: Any, key: str, unit: str | None, series_files: bool = False) -> Value:
        """Read any kind of value. With `series_files`, a file is a time series even without `time_unit`."""
        with blame(key):
            if isinstance(raw, list | tuple | np.ndarray):
                items = tuple(self.value(item, f"{key}[{i}]", unit, series_files) for i, item in enumerate(raw))
                if not 2 <= len(items) <= 3 or len({item.shape for item in items}) > 1 or len(items[0].shape) > 1:
                    raise CaseError("a list must be a vector of 2 or 3 values, or a tensor of equal rows")
                return Value(key, items)
            if hasattr(raw, "ufl_shape"):
                return self._own_function(raw, key)
            if isinstance(raw, Mapping):
                value = Value(key, self._table(raw, key, unit, series_files))
            elif callable(raw):
                signature = inspect.signature(raw).parameters.values()
                names = tuple(p.name for p in signature if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD)
                value = Value(key, PythonFunction(raw, names))
            else:
                value = Value(key, read_scalar(raw, unit, self.parameters))
        self.read.append(value)
        return value

    def _own_function(self, function: Any, key: str) -> Value:
        """A vector or a tensor falls into its components."""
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
        value = self.value(raw, key, unit, series_files)
        if value.shape:
            raise CaseError("must be one value, not a list", key)
        return value

    def vector(self, raw: Any, key: str, unit: str) -> Value:
        value = self.value(raw, key, unit, series_files=key.startswith("boundary"))
        if len(value.shape) != 1 and not isinstance(value.content, PythonFunction):
            raise CaseError("must be a vector: a list with one value for each axis", key)
        return value

    def condition(self, text: str, key: str) -> Node:
        with blame(key):
            node = formulas.parse(text, self.parameters)
        if "t" in node.variables or (node.variables and node.op not in formulas.CONDITIONS):
            raise CaseError('must be a condition in x, y and z, such as "y > 0 and x < 5"', key)
        return node

    def _table(self, raw: Mapping[str, Any], key: str, unit: str | None, series_files: bool) -> Any:
        table = {match(name, sorted(_TABLE_KEYS), "key"): item for name, item in raw.items()}
        for name in ("file", "keyword", "field", "unit", "time_unit", "interpolation"):
            if not isinstance(table.get(name, ""), str | Path):
                raise CaseError(f"`{name}` must be text")
        factor = units.factor(table["unit"], unit) if "unit" in table else 1.0
        if "formula" in table:
            _only(table, "formula", "unit")
            if factor != 1 and _is_quantity(table["formula"], self.parameters):
                raise CaseError("has two units; keep one")
            return formulas.scaled(read_scalar(table["formula"], unit, self.parameters), factor)
        if "times" in table or "values" in table or "time_unit" in table or (series_files and "file" in table):
            series = self.series(table, key, unit or "")
            if np.isnan(series.values).any():
                raise CaseError(f"the series has no value at t = {series.times[np.isnan(series.values)][0]:g} s")
            if (np.diff(series.times) == 0).any():
                raise CaseError(
                    f"the series has two values at t = {series.times[1:][np.diff(series.times) == 0][0]:g} s"
                )
            return series
        if "field" in table:
            _only(table, "field", "file", "unit")
            if self.mesh_file is None or (
                "file" in table and find_file(str(table["file"]), self.folder) != self.mesh_file
            ):
                raise CaseError("`field` names cell data of the mesh's own file; for a table's column use `column`")
            return CellData(table["field"], factor)
        if "file" not in table:
            raise CaseError("a table needs `formula`, `file`, `field`, or `times` and `values`")
        _only(table, "file", "unit", "keyword", "column", "grid")
        counts = table.get("grid")
        if counts is not None and not (
            isinstance(counts, list | tuple) and 2 <= len(counts) <= 3 and all(type(n) is int and n > 0 for n in counts)
        ):
            raise CaseError("`grid` must be two or three counts of cells, such as [100, 20]")
        path = find_file(str(table["file"]), self.folder)
        grid = read_grid(
            path, table.get("keyword"), _column(table, "column"), tuple(counts or ()) or None, self.box_cells
        )
        if "unit" not in table and grid.usual_unit:
            factor = units.factor(grid.usual_unit, unit)
        return grid.scaled(factor, self.length)

    def series(self, table: Mapping[str, Any], key: str, unit: str) -> Series:
        """Times and values from lists or from a file; values may be missing."""
        time_factor = units.factor(str(table.get("time_unit", "s")), "s")
        factor = units.factor(str(table.get("unit", unit)), unit)
        if "file" in table:
            _only(table, *_SERIES_FILE_KEYS)
            data = read_table(find_file(str(table["file"]), self.folder))
            times = data.column(_column(table, "time_column") or 1) * time_factor
            values = data.column(_column(table, "column") or 2) * factor
            places = [f"{data.name}, line {line}" for line in data.lines]
        else:
            _only(table, *_SERIES_KEYS)
            lists = [table.get("times"), table.get("values")]
            if (
                not all(isinstance(x, list | tuple | np.ndarray) and len(x) for x in lists)
                or len({len(x) for x in lists if x is not None}) > 1
            ):
                raise CaseError("`times` and `values` must be lists of one length")
            times = np.array([self.number(x, f"{key}.times", "s", time_factor) for x in table["times"]])
            values = np.array([self.number(x, f"{key}.values", unit, factor) for x in table["values"]])
            places = [f"entry {i + 1}" for i in range(times.size)]
        wrong = ~np.isfinite(times) | (np.diff(times, prepend=times[0]) < 0) | np.isinf(values)
        if wrong.any():
            raise CaseError(
                f"{places[int(wrong.argmax())]}: times must be given and must increase, and values be finite"
            )
        return Series(
            times, values, match(table.get("interpolation", "step"), ("step", "linear"), "interpolation") == "linear"
        )


def _only(table: Mapping[str, Any], *allowed: str) -> None:
    for name in table:
        if name not in allowed:
            raise CaseError(f"`{name}` has no meaning beside `{allowed[0]}`, which goes with: {', '.join(allowed[1:])}")


def _column(table: Mapping[str, Any], name: str) -> int | str | None:
    column = table.get(name)
    if column is None or isinstance(column, str) or (type(column) is int and column >= 1):
        return column
    raise CaseError(f"`{name}` must be a heading, or a number counted from 1")
