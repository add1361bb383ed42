"""The reading of the ASCII grids of ESRI and GRASS, also as editors and spreadsheets leave them.

GDAL takes a word that is no number for zero, and reads these files in single precision.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid, GridRequest
from darcyx.formats.maps.rasters import raster_grid, without_no_data
from darcyx.formats.maps.sidecars import system_beside
from darcyx.formats.tables.headings import preamble_hints
from darcyx.formats.text import is_number, read_text, to_float

_ESRI_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy")
_GRASS_KEYS = ("north:", "south:", "east:", "west:", "rows:", "cols:", "multiplier:")
_GAP_KEYS = ("nodata_value", "nodata", "null:")


def read_text_raster(path: Path, request: GridRequest, account: Account) -> Grid:
    """Read an ESRI or GRASS ASCII grid."""
    name, text = path.name, read_text(path)
    header: dict[str, float] = {}
    rows, titles, gap = [], [], "*"
    separators = r"[\s;]+" if "." not in text else r"[\s;,]+"
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(separators, " ", line.partition("#")[0]) if re.search("[#;,]", line) else line
        words = line.replace(",", ".").replace(":", ": ").split()
        key = words[0].lower() if len(words) == 2 else ""
        try:
            if key in _GAP_KEYS:
                gap = words[1]
            elif key in (*_ESRI_KEYS, *_GRASS_KEYS):
                header[key] = to_float(words[1])
            elif header and key != "type:":
                rows.append(_parse_row(words, gap))
            elif words and not header:
                titles.append(line)
                account.skipped.append(f"the line '{line[:40]}'")
        except ValueError:
            raise CaseError(f"{name}, line {number}: '{line[:40]}' is not a row of numbers") from None
    counts, corner, steps = _raster_header(name, header)
    values = np.concatenate([np.empty(0), *rows])
    if values.size != math.prod(counts):
        raise CaseError(f"{name} has {values.size} values, but its header promises {counts[0]} x {counts[1]}")
    widths = {row.size for row in rows if row.size}
    if counts[0] != counts[1] > 1 < counts[0] and widths == {counts[1]} and counts[0] % counts[1]:
        raise CaseError(f"{name} has rows of {counts[1]} values, but its header says {counts[0]}; is it transposed?")
    values = without_no_data(
        values, to_float(gap) if is_number(gap) else -9999 if gap == "*" else None, name, request, account
    )
    values = values.reshape(counts[::-1]) * header.get("multiplier:", 1)
    north_west = corner + steps * (0, counts[1])
    grid = raster_grid(name, values, north_west, steps * (1, -1), system_beside(path, account), account)
    comments = re.findall(r"(?m)^\s*#(.*)", text[:2000])
    return replace(grid, hints=preamble_hints(name, titles + comments))


def _parse_row(words: list[str], gap: str) -> np.ndarray:
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.array([math.nan if word.lower() == gap.lower() else to_float(word) for word in words])


def _raster_header(name: str, header: dict[str, float]) -> tuple[tuple[int, int], np.ndarray, np.ndarray]:
    """Return the counts of cells, the south-western corner and the cell size from an ASCII grid's header."""
    try:
        if "north:" in header:
            counts = (int(header["cols:"]), int(header["rows:"]))
            corner = np.array([header["west:"], header["south:"]])
            steps = (np.array([header["east:"], header["north:"]]) - corner) / np.maximum(counts, 1)
        else:
            counts = (int(header["ncols"]), int(header["nrows"]))
            steps = np.array([header.get("dx") or header["cellsize"], header.get("dy") or header["cellsize"]])
            corner = np.array([
                header[f"{axis}llcenter"] - step / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
                for axis, step in zip("xy", steps, strict=True)
            ])  # fmt: skip
    except KeyError as missing:
        raise CaseError(f"the header of the raster {name} lacks {missing.args[0].upper()}") from None
    except (ValueError, OverflowError):
        counts, corner, steps = (0, 0), np.zeros(2), np.zeros(2)
    if min(counts) < 1 or not (steps > 0).all():
        raise CaseError(f"the raster {name} needs positive NCOLS, NROWS and CELLSIZE")
    return counts, corner, steps
