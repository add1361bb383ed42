"""The reading of tables of x, y and a value, whose coordinates place the values."""

import math
import re

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.gaps import without_codes
from darcyx.formats.grid import Grid, GridRequest
from darcyx.formats.maps.coordinates import degrees_error
from darcyx.formats.tables.headings import unit_hints
from darcyx.formats.tables.table import Table

_COORDINATE_SUFFIX = r"(?:[ _-]?(?:coord\w*|cent\w*|c|utm|m|ft|km))?"
_AXIS_HEADINGS = tuple(
    re.compile(rf"(?:point_|utm_?|coord_?)?(?:{names}){_COORDINATE_SUFFIX}")
    for names in ("x|east|easting|rechtswert", "y|north|northing|hochwert", "z|elev|elevation")
)
_DEGREE_HEADINGS = re.compile(r"lon|long|lng|longitude|lat|latitude")
_INDEX_HEADINGS = ({"i", "col", "column"}, {"j", "row"}, {"layer", "lay"})
LENGTH_UNITS = {"ft": 0.3048, "feet": 0.3048, "foot": 0.3048, "km": 1000.0, "cm": 0.01, "mm": 0.001} | dict.fromkeys(
    ("m", "meter", "meters", "metre", "metres"), 1.0
)
_FEW_POINTS = 20  # this many points or fewer may lie on a grid by chance
# Points may miss a grid by this fraction of its spacing, since exports round their coordinates.
_LATTICE_TOLERANCE = 0.02


def names_places(table: Table) -> bool:
    """Return whether a table has columns headed x and y, or their like, and at least one more."""
    words = [table.word(column) for column in range(len(table.kinds))]
    return len(words) > 2 and all(any(map(axis.fullmatch, words)) for axis in _AXIS_HEADINGS[:2])


def _coordinate_and_value_columns(
    table: Table, request: GridRequest, account: Account
) -> tuple[dict[int, int], int] | None:
    """Return the column of each axis and the column of the values, or None if the table has no coordinates."""
    value = None if request.column is None else table.find(request.column, account)
    numeric = [column for column, kind in enumerate(table.kinds) if kind == "number" and column != value]
    places = {
        axis: i for axis, name in enumerate(_AXIS_HEADINGS) for i in numeric[::-1] if name.fullmatch(table.word(i))
    }
    if len(places) < 2 and sum(bool(_DEGREE_HEADINGS.fullmatch(table.word(column))) for column in numeric) > 1:
        raise degrees_error(table.name)
    if not table.header and len(table.kinds) in (3, 4) and _is_bare_lattice(table, value, request):
        return {axis: axis for axis in range(len(table.kinds) - 1)}, len(table.kinds) - 1
    if len(places) < 2 or (value is not None and table.word(value) in ("x", "y")):  # then those name components
        _check_indices(table, value, account)
        return None
    if value is not None:
        return places, value
    others = [i for i in numeric if i not in places.values() and table.word(i) not in ("", "id", "fid")]
    if not others and len(places) == 3:
        others = [places.pop(2)]
    if len(others) != 1:
        raise CaseError(f"{table.name} has no single column of values; choose one with `column`: {table.titles}")
    return places, others[0]


def placed_values(table: Table, request: GridRequest, account: Account) -> Grid | None:
    """Return a table's values as a grid or as scattered points, or None if the table has no coordinates."""
    if (columns := _coordinate_and_value_columns(table, request, account)) is None:
        return None
    places, value = columns
    if request.rows:
        raise CaseError(f"`rows` has no meaning for {table.name}, whose coordinates place its values")
    points = np.column_stack([table.numbers(column, account) for column in places.values()])
    if not np.isfinite(points).all():
        raise CaseError(f"{table.place(int(np.isfinite(points).all(axis=1).argmin()))}: a coordinate is missing")
    values = without_codes(
        table.numbers(value, account, request.missing.words), request.missing.codes, table.place, account
    )
    table.describe({"coordinates": list(places.values()), "values": [value]}, account)
    length = _coordinate_unit(table, list(places.values()))
    varying = np.ptp(points, axis=0) > 0
    if len(places) == 3 and _are_distinct(points[:, :2]) and varying.all() and _fit_lattice(points[:, :2]):
        varying[2] = False  # a map, whose z is the height of the ground
    if not varying.any():
        raise CaseError(f"the points of {table.name} all lie in one place")
    axes, points = tuple(np.array(list(places))[varying].tolist()), points[:, varying]
    if (twice := _first_conflicting_row(points, values)) is not None:
        raise CaseError(f"{table.place(twice)}: this point has another value above; keep one layer or one time")
    common = {"axes": axes, "length": length, "hints": unit_hints(table, value)}
    names = ", ".join("xyz"[axis] for axis in axes)
    if (lattice := _fit_lattice(points)) is None:
        account.notes.append(
            f"the points of {table.name} are no even grid in {names}; each cell takes the nearest one's value"
        )
        return Grid(table.name, values, None, points=points, **common)  # type: ignore[arg-type]
    counts, indices, extent = lattice
    filled = np.full(math.prod(counts), np.nan)
    filled[indices] = values
    account.facts.append(f"the centres of {' x '.join(map(str, counts))} cells in {names}")
    in_order = np.array_equal(indices, np.arange(filled.size))
    return Grid(table.name, filled, counts, extent, in_order=in_order, **common)  # type: ignore[arg-type]


def _is_bare_lattice(table: Table, value: int | None, request: GridRequest) -> bool:
    """Return whether the first columns of a table without a header list each point of a grid once, as GDAL's do."""
    counts, width = request.grid or request.cells, len(table.kinds)
    is_array = value is None and counts and len(table.rows) * width == math.prod(counts)
    if is_array or value not in (None, width - 1) or set(table.kinds) != {"number"}:
        return False
    try:
        points = np.column_stack([table.column(column) for column in range(1, width)])
    except CaseError:
        return False
    distinct = [np.unique(along).size for along in points.T]
    on_grid = math.prod(distinct) == len(points) or (len(points) > _FEW_POINTS and _fit_lattice(points) is not None)
    return min(distinct[:2]) > 1 and on_grid and _are_distinct(points)


def _are_distinct(points: np.ndarray) -> bool:
    return _first_conflicting_row(points, np.arange(len(points))) is None


def _first_conflicting_row(points: np.ndarray, values: np.ndarray) -> int | None:
    """Return the first row whose point has a different value in an earlier row, or None."""
    order = np.lexsort(points.T)
    clash = (np.diff(points[order], axis=0) == 0).all(axis=1) & (np.nan_to_num(np.diff(values[order])) != 0)
    return int(order[1:][clash].min()) if clash.any() else None


def _fit_lattice(points: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray] | None:
    """Return the even grid whose cell centres are these points, or None if there is none.

    The result holds the grid's counts of cells, each point's cell, and the grid's two corners.
    """
    steps = []
    for along in points.T:
        gaps = np.diff(np.unique(along))
        gaps = gaps[gaps > 1e-6 * gaps.sum()] if gaps.size else gaps
        if (
            not gaps.size
            or not np.isfinite(along).all()
            or np.mean(gaps < (1 + 2 * _LATTICE_TOLERANCE) * gaps.min()) < 0.8
        ):
            return None
        steps.append(np.ptp(along) / np.round(gaps / gaps.min()).sum())
    positions = (points - points.min(axis=0)) / steps
    index = positions.round().astype(np.int64)
    counts = tuple((index.max(axis=0) + 1).tolist())
    # A catchment leaves out the cells around it, but a few boreholes are no grid.
    dense = math.prod(counts) == len(points) or (math.prod(counts) < 10 * len(points) and len(points) > max(counts) + 1)
    if np.abs(positions - index).max() > _LATTICE_TOLERANCE or not dense:
        return None
    extent = np.array([points.min(axis=0) - np.divide(steps, 2), points.max(axis=0) + np.divide(steps, 2)])
    return counts, np.ravel_multi_index(tuple(index.T), counts, order="F"), extent


def _coordinate_unit(table: Table, columns: list[int]) -> float | None:
    """Return the size in metres of the unit that the headings give the coordinates, or None."""
    hints = [unit_hints(table, column) for column in columns]
    named = [
        next((text.lower() for text in hint.stated + hint.implied[:2] if text.lower() in LENGTH_UNITS), None)
        for hint in hints
    ]
    if any(text.lower().startswith(("deg", "°")) for hint in hints for text in hint.stated):
        raise degrees_error(table.name)
    if len(lengths := {LENGTH_UNITS[text] for text in named if text}) > 1:
        raise CaseError(f"the coordinates of {table.name} are in different units; give them all in one")
    return lengths.pop() if lengths else None


def _check_indices(table: Table, value: int | None, account: Account) -> None:
    """Check that a table with columns of row and column numbers is sorted by them, since it is read in order."""
    columns = [i for names in _INDEX_HEADINGS for i in range(len(table.kinds)) if table.word(i) in names and i != value]
    if len(columns) > 1 and value is not None:
        order = np.lexsort([table.numbers(column, account) for column in columns])
        if (np.diff(order) < 0).any():
            names = ", then ".join(table.heading(column) for column in columns[::-1])
            raise CaseError(
                f"{table.name} is read row by row, whatever its indices; sort it by {names}, or give x and y"
            )
        if "row" in map(table.word, columns):
            account.notes.append(f'{table.name} numbers its rows; if row 1 is the northern, say rows = "north-first"')
