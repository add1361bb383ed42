"""Data on a regular grid or on the mesh's own cells, from Eclipse, ESRI, NumPy and text files."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from darcyx.formats.eclipse import read_deck
from darcyx.formats.errors import CaseError, match
from darcyx.formats.limits import MAX_VALUES
from darcyx.formats.tables import read_table
from darcyx.formats.text import read_text, to_float

_ECLIPSE_SUFFIXES = {".inc", ".grdecl", ".data"}
_ESRI_KEYS = {
    "ncols",
    "nrows",
    "xllcorner",
    "yllcorner",
    "xllcenter",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
}

type Counts = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Grid:
    """Values with x running fastest and the last axis upwards; NaN where there is no data."""

    source: str
    values: np.ndarray
    counts: Counts | None  # None: one value for each cell of the mesh file, in its order
    extent: np.ndarray | None = None  # lower and upper corner; None: the mesh's bounding box
    active: np.ndarray | None = None
    usual_unit: str | None = None

    def scaled(self, factor: float, length: float) -> "Grid":
        return replace(self, values=self.values * factor, extent=None if self.extent is None else self.extent * length)


def read_grid(
    path: Path, keyword: str | None, column: int | str | None, grid: Counts | None, box: Counts | None
) -> Grid:
    """Read a file of any supported kind. `grid` is the case's own, `box` the cells of a box mesh."""
    if grid and math.prod(grid) > MAX_VALUES:
        raise CaseError(f"the grid {list(grid)} has more than the limit of {MAX_VALUES} cells")
    if path.suffix.lower() == ".npy":
        return _numpy(path, column, grid or box)
    if keyword or path.suffix.lower() in _ECLIPSE_SUFFIXES:
        return _eclipse(path, keyword, grid, box)
    if column is None and re.search(r"^\s*ncols\b", (text := read_text(path))[:2000], re.IGNORECASE | re.MULTILINE):
        return _esri(path.name, text)
    table = read_table(path, ragged=column is None)
    values = table.column(column or 1)
    counts = grid or box
    if column is None and counts and values.size != math.prod(counts) and len(table.lines) == math.prod(counts):
        raise CaseError(f"{path.name} has several columns; choose one with `column`")
    return _checked(Grid(path.name, values, counts))


def _checked(grid: Grid) -> Grid:
    if grid.counts and grid.values.size != math.prod(grid.counts):
        raise CaseError(
            f"{grid.source} has {grid.values.size} values, but the grid has {' x '.join(map(str, grid.counts))}"
            f" = {math.prod(grid.counts)} cells; set `grid` if it differs from the mesh"
        )
    return grid


def _numpy(path: Path, column: int | str | None, counts: Counts | None) -> Grid:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if array.size > MAX_VALUES or array.dtype.kind not in "fiub":
            raise ValueError(f"it must hold at most {MAX_VALUES} real numbers")
    except (ValueError, OSError, EOFError) as error:
        raise CaseError(f"cannot read {path.name} as a NumPy array: {error}") from None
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
    return _checked(Grid(path.name, np.array(array, dtype=float).ravel(), counts))


def _eclipse(path: Path, keyword: str | None, grid: Counts | None, box: Counts | None) -> Grid:
    deck = read_deck(path)
    if keyword is None and len(deck.keywords) != 1:
        raise CaseError(f"choose a `keyword` of {path.name}; there are: {', '.join(deck.keywords) or 'none'}")
    keyword = match(keyword or deck.keywords[0], deck.keywords, f"keyword of {path.name}")
    counts = grid or deck.dimensions or box
    if counts is None:
        raise CaseError(f"{path.name} has no DIMENS or SPECGRID; give its size as grid = [nx, ny, nz]")
    # Two counts are a vertical section, unless the deck says that it is one layer.
    shape: Counts = counts if len(counts) == 3 else (counts[0], 1, counts[1])
    if deck.dimensions and [n for n in deck.dimensions if n > 1] == [n for n in counts if n > 1]:
        shape = deck.dimensions
    if math.prod(shape) > MAX_VALUES:
        raise CaseError(f"the grid {list(shape)} has more than the limit of {MAX_VALUES} cells")

    def upwards(name: str) -> np.ndarray:
        return deck.array(name, shape).reshape(shape[::-1])[::-1].ravel()

    active = upwards("ACTNUM") != 0 if "ACTNUM" in deck.keywords else None
    unit = "mD" if keyword.startswith("PERM") else None
    return Grid(f"{keyword} in {path.name}", upwards(keyword), counts, active=active, usual_unit=unit)


def _esri(name: str, text: str) -> Grid:
    header: dict[str, float] = {}
    rows = []
    separators = r"[\s;]+" if "." not in text else r"[\s;,]+"
    for number, line in enumerate(text.split("\n"), 1):
        words = [word.replace(",", ".") for word in re.split(separators, line.partition("#")[0].strip()) if word]
        try:
            if len(words) == 2 and words[0].lower() in _ESRI_KEYS:
                header[words[0].lower()] = to_float(words[1])
            elif header:
                rows += [to_float(word) for word in words]
        except ValueError:
            raise CaseError(f"{name}, line {number}: '{line[:40]}' is not a row of numbers") from None
    try:
        counts = (int(header["ncols"]), int(header["nrows"]))
        size = np.array([header.get("dx") or header["cellsize"], header.get("dy") or header["cellsize"]])
        lower = np.array([
            header[f"{axis}llcenter"] - step / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
            for axis, step in zip("xy", size, strict=True)
        ])  # fmt: skip
    except KeyError as missing:
        raise CaseError(f"the header of the ESRI grid {name} lacks {missing.args[0].upper()}") from None
    except (ValueError, OverflowError):
        counts, size = (0, 0), np.zeros(2)
    if min(counts) < 1 or not (size > 0).all():
        raise CaseError(f"the ESRI grid {name} needs positive NCOLS, NROWS and CELLSIZE")
    values = np.array(rows, dtype=float)
    if values.size != math.prod(counts):
        raise CaseError(f"{name} has {values.size} values, but its header promises {counts[0]} x {counts[1]}")
    values[np.isclose(values, header.get("nodata_value", -9999), rtol=1e-6, atol=0)] = math.nan
    return Grid(name, values.reshape(counts[::-1])[::-1].ravel(), counts, np.array([lower, lower + size * counts]))
