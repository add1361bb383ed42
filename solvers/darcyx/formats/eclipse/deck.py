"""The arrays of an Eclipse deck, with the boxes and edits that apply to each."""

import functools
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from darcyx.formats.eclipse.syntax import EDIT_KEYWORDS, OTHER_EDITS, SECTIONS, Keyword, Record, read_keywords
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_values
from darcyx.formats.text import is_number, to_float

SUFFIXES = (".inc", ".grdecl", ".data")
_UNIT_SYSTEMS = {"METRIC": (1.0, "bar"), "FIELD": (0.3048, "psi"), "LAB": (0.01, "atm"), "PVT-M": (1.0, "atm")}
_GRID_UNITS = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
_ONE_BY_DEFAULT = re.compile(r"ACTNUM|NTG|MULT(?:[XYZ]-?|PV)|\w+NUM")
# A cell without a value takes that of the top of its column.
_DEFAULT_TO_TOP_LAYER = ("PERMX", "PERMY", "PERMZ", "PORO")
_DEFAULT_TO_LAYER_ABOVE = ("DX", "DY", "DZ", "TOPS")  # these may end after any whole layer
_EDIT_OPERATIONS = {"MULTIPLY": np.multiply, "ADD": np.add, "MINVALUE": np.maximum, "MAXVALUE": np.minimum}

type Shape = tuple[int, ...]  # nx, ny, nz


@dataclass(frozen=True, eq=False)
class Deck:
    """The keywords of a deck's main grid, from which arrays are evaluated on demand."""

    name: str
    keywords: list[Keyword]

    def last(self, *names: str) -> Keyword | None:
        """Return the last keyword that has one of these names, or None."""
        return next((keyword for keyword in reversed(self.keywords) if keyword.name in names), None)

    @functools.cached_property
    def dimensions(self) -> Shape | None:
        """Return the counts of cells from DIMENS or SPECGRID, or None if the deck has neither."""
        if not (keyword := self.last("DIMENS", "SPECGRID")):
            return None
        counts = keyword.records[0].items()[:3] if keyword.records else []
        if len(counts) < 3 or not all(count.isdigit() and int(count) > 0 for count in counts):
            raise CaseError(f"{keyword.where}: {keyword.name} needs three counts of cells")
        return tuple(map(int, counts))

    @property
    def system(self) -> str | None:
        """Return the name of the system of units. A whole deck is metric by default; a file of keywords has none."""
        keyword = self.last(*_UNIT_SYSTEMS)
        return keyword.name if keyword else "METRIC" if self.last("RUNSPEC") else None

    @property
    def length(self) -> float | None:
        """Return the size of the deck's unit of length in metres, or None if it names no unit."""
        if (keyword := self.last("GRIDUNIT")) and keyword.records:
            unit = keyword.records[0].items()[0].upper() or "METRES"
            if unit not in _GRID_UNITS:
                raise CaseError(f"{keyword.where}: GRIDUNIT must be one of {', '.join(_GRID_UNITS)}")
            return _GRID_UNITS[unit]
        return _UNIT_SYSTEMS[self.system][0] if self.system else None

    @property
    def pressure_unit(self) -> str | None:
        return _UNIT_SYSTEMS[self.system][1] if self.system else None

    @functools.cached_property
    def arrays(self) -> list[str]:
        """Return the names of the keywords that may be arrays: those given with numbers, or made by an edit."""
        names = []
        for keyword in self.keywords:
            if keyword.name in (*EDIT_KEYWORDS, *OTHER_EDITS):
                names += [_edited_array_name(keyword.name, record) for record in keyword.records]
            elif keyword.records and keyword.name not in ("BOX", "DIMENS", "SPECGRID"):
                names += [keyword.name] if re.match(r"\s*([-+.\d*]|nan)", keyword.records[0].lines[0][2], re.I) else []
        return list(dict.fromkeys(names))

    def array(self, name: str, shape: Shape) -> np.ndarray:
        """Return an array after all boxes and edits, indexed by layer from the top, row and column; NaN where not
        given.
        """
        check_values(math.prod(shape), f"the grid {list(shape)} of {self.name}")
        needed = {name}
        for keyword in reversed(self.keywords):
            for record in reversed(keyword.records) if keyword.name == "COPY" else ():
                needed |= {record.items()[0].upper()} if _edited_array_name("COPY", record) in needed else set()
        arrays = {name: np.full(shape[::-1], 1.0 if _ONE_BY_DEFAULT.fullmatch(name) else np.nan) for name in needed}
        box = whole = [bound for count in shape for bound in (1, count)]
        for keyword in self.keywords:
            if keyword.name in (*SECTIONS, "ENDBOX"):
                box = whole
            elif keyword.name == "BOX":
                box = _read_box(keyword.records[0], 0, box, shape) if keyword.records else box
            elif keyword.name in EDIT_KEYWORDS:
                _apply_edit(arrays, keyword, box, shape)
            elif keyword.name in OTHER_EDITS and needed & {
                _edited_array_name(keyword.name, r) for r in keyword.records
            }:
                raise CaseError(f"{keyword.where}: {keyword.name} is not supported; export {name} as a plain array")
            elif keyword.name in needed and keyword.records:
                _assign_values(arrays[keyword.name], keyword, box)
        return arrays[name]


def read_deck(path: Path) -> Deck:
    """Read a deck with its included files, leaving out local grids and the SUMMARY section."""
    kept, local = [], False
    for keyword in read_keywords(path):
        # The arrays of a local grid are not the main grid's, and a summary only asks for output.
        if not local and keyword.section != "SUMMARY":
            kept.append(keyword)
        local = keyword.name in ("CARFIN", "RADFIN", "RADFIN4", "REFINE") or (local and keyword.name != "ENDFIN")
    return Deck(path.name, kept)


def _edited_array_name(edit: str, record: Record) -> str:
    """Return the name of the array that a record of an edit changes."""
    items = record.items()
    if len(items) < 2:
        raise CaseError(f"{record.where}: a record of {edit} needs two items")
    return items[edit in ("COPY", "COPYREG")].upper()


def _assign_values(array: np.ndarray, keyword: Keyword, box: list[int]) -> None:
    """Write a keyword's values into the part of an array that the current box covers."""
    target, values = array[_box_slices(box)], keyword.records[0].numbers()
    if keyword.name in _DEFAULT_TO_LAYER_ABOVE and 0 < values.size < target.size and values.size % target[0].size == 0:
        values = np.pad(values, (0, target.size - values.size), constant_values=np.nan)
    if values.size != target.size:
        raise CaseError(
            f"{keyword.name} in {keyword.where} has {values.size} values, but the grid has"
            f" {' x '.join(map(str, target.shape[::-1]))} = {target.size} cells; set `grid` if it differs from the mesh"
        )
    values = values.reshape(target.shape)
    target[...] = np.where(np.isnan(values), target, values)
    if keyword.name in _DEFAULT_TO_TOP_LAYER and box[4] == 1:
        columns = array[(slice(None), *_box_slices(box)[1:])]
        columns[...] = np.where(np.isnan(columns), values[0], columns)


def _apply_edit(arrays: dict[str, np.ndarray], keyword: Keyword, box: list[int], shape: Shape) -> None:
    """Apply the records of an edit such as COPY or MULTIPLY to the arrays."""
    for record in keyword.records:
        name, (source, operand, *_) = _edited_array_name(keyword.name, record), record.items()
        box = _read_box(record, 2, box, shape)
        if name not in arrays:
            continue
        target = arrays[name][_box_slices(box)]
        if keyword.name == "COPY":
            target[...] = arrays[source.upper()][_box_slices(box)] if source.upper() in arrays else np.nan
        elif not is_number(operand):
            raise CaseError(f"{record.where}: '{operand}' in {keyword.name} is not a number")
        elif keyword.name == "EQUALS":
            target[...] = to_float(operand)
        else:
            target[...] = _EDIT_OPERATIONS[keyword.name](target, to_float(operand))


def _read_box(record: Record, first: int, before: list[int], shape: Shape) -> list[int]:
    """Return the box that a record gives from its item `first` on.

    A record without bounds keeps the box from before it. One with some bounds takes the whole grid's for the others.
    """
    given = record.items()[first:]
    if len(given) > 6 or not all(item.isdigit() for item in given if item):
        raise CaseError(f"{record.where}: a box is six whole numbers; is a slash missing?")
    if not any(given):
        return before
    whole = [bound for count in shape for bound in (1, count)]
    box = [int(item) if item else default for item, default in zip([*given, *[""] * 6], whole, strict=False)]
    if not all(1 <= box[2 * axis] <= box[2 * axis + 1] <= shape[axis] for axis in range(3)):
        raise CaseError(f"{record.where}: the box {box} does not lie in the grid {list(shape)}")
    return box


def _box_slices(box: list[int]) -> tuple[slice, ...]:
    return tuple(slice(box[2 * axis] - 1, box[2 * axis + 1]) for axis in (2, 1, 0))
