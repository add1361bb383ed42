"""The readers of arrays that have no coordinates: plain tables, MODFLOW's text arrays and NumPy files."""

import math
import re
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.gaps import without_codes
from darcyx.formats.grid import Counts, Grid, GridRequest
from darcyx.formats.limits import check_values
from darcyx.formats.tables.headings import unit_hints
from darcyx.formats.tables.table import Table
from darcyx.formats.text import NUMBER_PATTERN, to_float

_MODFLOW_SUFFIXES = (".ref", ".arr")
_MODFLOW_CONTROL_LINE = re.compile(rf"(?i)\s*INTERNAL\b(?:\s+({NUMBER_PATTERN})|.*\bFACTOR\s+({NUMBER_PATTERN}))?")
_FIXED_FORMAT_CONTROL_LINE = re.compile(rf"(?i)\s*\d+\s+({NUMBER_PATTERN})\s*\((?:FREE|\d*[IFEG]\d+(?:\.\d+)?)\)")
_FACTOR_IN_HEADING = re.compile(
    rf"(?i)(?:\b(?:\w*factor|multipl\w+|mult|scale|scaling|cnstnt|times|divide\w*|units of)\b\D{{0,12}}?"
    rf"|(?:^|[\s(\[])[x×*] ?(?=1))({NUMBER_PATTERN})(?![\d:.]| ?x)"
)
_POSITION_IN_HEADING = re.compile(
    rf"(?i)\b(?:[xy]_?(?:ll|ul)\w*|[xy]_?(?:0|min|origin|orig|off)|origin|offset|extent|corner|north|south|east|west"
    rf"|rotation|angrot)\b[\s:=(\[]+((?:{NUMBER_PATTERN}[\s,;]*)+)"
)


def read_numpy(path: Path, request: GridRequest, account: Account) -> Grid:
    """Return the values of a .npy file, whose last index runs along x, as a grid."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if array.dtype.kind not in "fiub":
            raise ValueError("it must hold real numbers")
    except (ValueError, OSError, EOFError) as error:
        raise CaseError(f"cannot read {path.name} as a NumPy array: {error}") from None
    check_values(array.size, path.name)
    column, counts = request.column, request.grid or request.cells
    if column is not None:
        if array.ndim != 2 or isinstance(column, str) or not 1 <= column <= array.shape[1]:
            raise CaseError(f"{path.name} has the shape {array.shape}; there is no column {column}")
        array = array[:, column - 1]
    shape = [count for count in array.shape if count > 1]
    if len(shape) > 1:
        counts = counts or array.shape[::-1]
        if shape != [count for count in counts[::-1] if count > 1]:
            raise CaseError(
                f"{path.name} has the shape {array.shape}, but the grid {list(counts)} needs {counts[::-1]}:"
                " x runs fastest, so it is the last index"
            )
    values = without_codes(np.array(array, dtype=float).ravel(), request.missing.codes, lambda _: path.name, account)
    return Grid(path.name, _south_first(values, counts, request.rows == "north-first", account), counts)


def table_array(table: Table, suffix: str, request: GridRequest, account: Account) -> Grid:
    """Return a table without coordinates as a grid: one chosen column, or else all its numbers row by row."""
    counts = request.grid or request.cells
    factor, is_modflow = _obey_heading(table, request, account)
    north_first = request.rows == "north-first" or (is_modflow and request.rows is None)
    if request.column is None:
        column = 0 if len(table.kinds) == 1 and not is_modflow else None
        values, widths = table.all_numbers(account, request.missing.words)
        if counts is None and len(widths) > 1 and widths.min() == widths.max() > 1 and north_first:
            counts = (int(widths[0]), len(widths))
        _check_shape(table, widths, counts, account)
    else:
        column = table.find(request.column, account)
        values, widths = table.numbers(column, account, request.missing.words), np.ones(len(table.rows), dtype=int)
    table.describe({} if request.column is None or column is None else {"values": [column]}, account)
    values = without_codes(
        values, request.missing.codes, lambda i: table.place(int(np.searchsorted(widths.cumsum(), i + 1))), account
    )
    if not north_first and request.rows is None and counts and math.prod(counts[1:]) > 1:
        doubt = f'the first row of {table.name} is taken as the southern or lowest; if not, say rows = "north-first"'
        if suffix.lower() in _MODFLOW_SUFFIXES:
            account.warnings.append(f'{doubt}, as MODFLOW has it. rows = "south-first" ends this warning')
        elif widths.max() > 1:
            account.notes.append(doubt)
    values = _south_first(values * factor, counts, north_first, account)
    return Grid(table.name, values, counts, hints=unit_hints(table, column))


def _south_first(values: np.ndarray, counts: Counts | None, north_first: bool, account: Account) -> np.ndarray:
    """Return the values with the southern row and the bottom layer first. MODFLOW has them the other way."""
    if counts is None:
        if north_first:
            raise CaseError("`rows` needs to know the length of a row; give grid = [nx, ny]")
        account.facts.append("one value for each cell, in the order of the mesh file")
        return values
    first = "north row and top layer" if north_first else "south row and bottom layer"
    account.facts.append(f"{' x '.join(map(str, counts))} cells, x fastest, {first} first")
    return values.reshape(-1, counts[0])[::-1].ravel() if north_first and values.size == math.prod(counts) else values


def _obey_heading(table: Table, request: GridRequest, account: Account) -> tuple[float, bool]:
    """Return the factor in a MODFLOW control line above a table, and whether there is such a line.

    A heading that names any other factor, or a position on the map, is refused.
    """
    controls = []
    for line in [*table.above, " ".join(table.header), " ".join(table.units)]:
        if control := _MODFLOW_CONTROL_LINE.match(line) or _FIXED_FORMAT_CONTROL_LINE.match(line):
            controls.append(to_float(next(filter(None, control.groups()), "1")) or 1.0)  # zero means none
        elif (found := _FACTOR_IN_HEADING.search(line)) and to_float(found[1]) != 1 and not request.has_scale:
            raise CaseError(f"the line '{line.strip()[:60]}' of {table.name} names a factor; give it as `scale`")
        elif line.strip() == "DSAA" or any(
            map(to_float, re.findall(NUMBER_PATTERN, " ".join(_POSITION_IN_HEADING.findall(line))))
        ):
            raise CaseError(
                f"the line '{line.strip()[:60]}' of {table.name} places its values, but a plain table covers the whole"
                " mesh; save it as an ESRI grid, a GeoTIFF or an x, y, value table, or delete the line"
            )
    if controls:
        account.notes.append(f"{table.name} is a MODFLOW array, and its factor of {controls[-1]:g} is applied")
    return (controls or [1.0])[-1], bool(controls)


def _check_shape(table: Table, widths: np.ndarray, counts: Counts | None, account: Account) -> None:
    """Check that each line of a table holds one row of the grid, or that its values are wrapped as Fortran does."""
    if counts is None or widths.max() == 1 or len(widths) == 1:
        return
    if widths.sum() != math.prod(counts):
        if len(widths) == math.prod(counts):
            raise CaseError(f"{table.name} has several columns; choose one with `column`")
        return
    width, row = int(widths[0]), next((count for count in counts if count > 1), 1)
    if widths.min() < widths.max() or (width % row == 0 and (width == row or width * counts[-1] == widths.sum())):
        return
    found = (
        f"{table.name} has {len(widths)} rows of {width} values, but the grid {list(counts)} has"
        f" {math.prod(counts) // row} rows of {row}"
    )
    wrapped = table.separator is None or row % width == 0
    if len(widths) == row or not wrapped:
        raise CaseError(f"{found}; transpose it, set `grid`, or write one value on each line")
    if table.separator is not None or row % width:
        account.warnings.append(f"{found}; its values are taken in turn, x fastest")
