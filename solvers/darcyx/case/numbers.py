"""The reading of single numbers in SI units, from quantities with a unit, formulas of the parameters, and dates."""

import datetime as dt
import numbers
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np

from darcyx.case import formulas, units
from darcyx.case.calendar import Calendar, as_clock, as_date
from darcyx.case.files import Files
from darcyx.case.formulas import Node
from darcyx.case.units import Scale
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.records import MissingMarks
from darcyx.formats.text import is_number, to_float, without_typography


class Parameters(Mapping[str, Node]):
    """The [parameters] table, whose entries may refer to one another in any order."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = entries
        self._trees: dict[str, Node] = {}
        self._open: list[str] = []
        self._with_unit: set[str] = set()
        self.standard_density: units.StandardDensity | None = None  # set only if the fluid is a gas

    def scale(self, unit: str, expected: str | None) -> Scale:
        """Return the conversion from a unit to SI, which may involve the standard density of the case's gas."""
        return units.scale(unit, expected, self.standard_density)

    def has_unit(self, raw: Any) -> bool:
        """Return whether a value that has been read names a unit, itself or through a parameter."""
        return is_quantity(raw, self) or not self._with_unit.isdisjoint(re.findall(r"[^\W\d]\w*", str(raw)))

    def quantity(self, raw: Any) -> str | None:
        """Return the number with a unit that a parameter stands for, if `raw` is just that parameter's name."""
        if not isinstance(raw, str) or raw.strip() not in self:
            return None
        self[raw.strip()]  # raises an error if the definition is circular
        entry = self._entries[raw.strip()]
        return entry if is_quantity(entry, self) else self.quantity(entry)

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


def read_scalar(raw: Any, unit: str | None, parameters: Parameters) -> Node:
    """Return the formula, in SI units, for a number, a number with a unit, or the text of a formula."""
    if isinstance(raw, numbers.Real) and not isinstance(raw, bool):
        if not abs(cast(float, raw)) < 1e308:
            raise CaseError(f"must be a finite number, not {str(raw)[:20]}")
        return formulas.number(float(raw))
    if not isinstance(raw, str):
        raise CaseError(f"must be a number, a number with a unit or a formula, not {str(raw)[:60]}")
    text = without_typography(raw)
    if is_number(text):
        return read_scalar(to_float(text), unit, parameters)
    if is_quantity(text, parameters) and (quantity := units.split_quantity(text)):
        return read_scalar(parameters.scale(quantity[1], unit).to_si(quantity[0]), unit, parameters)
    return formulas.parse(text, parameters)


def is_quantity(raw: Any, parameters: Mapping[str, Node]) -> bool:
    """Return whether a text is a number with a unit, such as "2 m" or "1e-5 /psi", and no formula like "2*m"."""
    quantity = units.split_quantity(without_typography(raw)) if isinstance(raw, str) and len(raw) < 200 else None
    if quantity is None or re.match(r"(and|or)\b", quantity[1]):
        return False
    first = re.match(r"/\s*(\w+)\s*(\(?)", quantity[1])
    return not first or not (first[2] or first[1] in (*formulas.VARIABLES, *formulas.CONSTANTS, *parameters))


@dataclass
class NumberReader:
    """Reads the numbers of a case, and holds what the readers of series and grids need to know about the case."""

    folder: Path
    parameters: Parameters
    calendar: Calendar = field(default_factory=lambda: Calendar(None))
    span: tuple[float, float] | None = None  # the start and the end of a transient run
    length: float = 1.0  # the size of the mesh's unit in metres
    unit_is_given: bool = False  # whether the case names that unit, itself or by a coordinate system
    box: np.ndarray | None = None  # the corners of a box mesh
    box_cells: tuple[int, ...] | None = None
    mesh_file: Path | None = None
    files: Files = field(default_factory=Files)
    key_units: dict[str, str] = field(default_factory=dict)  # the SI unit of each key that has been read

    def formula(self, raw: Any, key: str, unit: str | None) -> Node:
        """Return what a key holds as a formula in the SI unit `unit`."""
        self.key_units |= {key: unit} if unit else {}
        with blame(key):
            entry = self.parameters.quantity(raw)
            if entry is None or not unit:
                return read_scalar(raw, unit, self.parameters)
            try:  # read the parameter as if it stood at this key, so that its unit is checked
                return read_scalar(entry, unit, self.parameters)
            except CaseError as error:
                self.files.account(key, None).warnings.append(f"{key} is the parameter {raw}: {error.cause}")
                return self.parameters[raw.strip()]

    def number(self, raw: Any, key: str, unit: str, bare: Scale | None = None) -> float:
        """Return a key's single number in SI units. A number that names no unit is taken in the unit `bare`."""
        node = self.formula(raw, key, unit)
        if node.variables:
            raise CaseError(f"must be a single number, and cannot depend on {', '.join(sorted(node.variables))}", key)
        return float(bare.to_si(node.number)) if bare and not self.parameters.has_unit(raw) else node.number

    def positive(self, raw: Any, key: str, unit: str) -> float | None:
        """Return a key's number, which must be positive, or None if the key is not given."""
        number = None if raw is None else self.number(raw, key, unit)
        if number is not None and number <= 0:
            raise CaseError(f"must be positive, not {number:g}", key)
        return number

    def time(self, raw: Any, key: str, bare: Scale | None = None, zone: dt.tzinfo | None = None) -> float:
        """Return a time in seconds, given as a date in a `zone`, a clock time such as 1:30:00, or a number."""
        with blame(key):
            if stamp := as_date(raw):
                stamp = stamp.in_zone(zone or self.calendar.zone, lambda _: str(raw))
                return float(self.calendar.seconds(stamp, key, False, self.files.account(key, None))[0])
            if (clock := as_clock(raw)) is not None:
                return float(self.calendar.from_clocks(np.array([clock]), key, self.files.account(key, None))[0])
        return self.number(raw, key, "s", bare)

    def rescaled(
        self, values: np.ndarray, table: Mapping[str, Any], key: str, unit: str | None, own: Scale
    ) -> np.ndarray:
        """Apply a table's `scale` and `offset` to values in SI units.

        Both act in the unit `own` that the values were given in, which is also the unit of an offset that names none.
        """
        if "scale" not in table and "offset" not in table:
            return values
        scale = self.number(table.get("scale", 1), f"{key}.scale", "")
        offset = self.number(table.get("offset", 0), f"{key}.offset", unit or "", Scale(own.size))
        quantity = self.parameters.quantity(table.get("offset")) or table.get("offset")
        if (
            own.zero
            and is_quantity(quantity, self.parameters)
            and (parts := units.split_quantity(without_typography(str(quantity))))
        ):
            offset -= self.parameters.scale(parts[1], unit).zero  # two gauge pressures share one atmosphere
        return np.asarray(scale * (values - own.zero) + own.zero + offset)

    @staticmethod
    def missing(table: Mapping[str, Any]) -> MissingMarks:
        """Return the numbers and words that, by a table's `missing` key, mark a missing value."""
        if "missing" not in table:
            return MissingMarks()
        marks = table["missing"] if isinstance(table["missing"], list) else [table["missing"]]
        if not all(isinstance(mark, str | int | float) for mark in marks):
            raise CaseError("`missing` must be a number, a word, or a list of them")
        words = [str(mark).strip() for mark in marks]
        return MissingMarks(tuple(to_float(word) for word in words if is_number(word)), tuple(words))


def check_keys(table: Mapping[str, Any], *allowed: str) -> None:
    """Raise a CaseError if a table has a key other than the allowed ones, the first of which names the table's kind."""
    for name in table:
        if name not in allowed:
            raise CaseError(f"`{name}` has no meaning beside `{allowed[0]}`, which goes with: {', '.join(allowed[1:])}")


def column_of(raw: Any, name: str) -> int | str | None:
    """Return the choice of a column, sheet or feature, after checking that it is a name or a number from 1."""
    if raw is None or isinstance(raw, str) or (type(raw) is int and raw >= 1):
        return raw
    raise CaseError(f"`{name}` must be a name, or a number counted from 1")


def sheet_of(table: Mapping[str, Any]) -> int | str | None:
    """Return the name or number of the workbook's sheet that a table chooses, if any."""
    return column_of(table.get("sheet"), "sheet")
