"""The choice of a reader for gridded data, by the kind of file."""

import math
import re
from pathlib import Path

from darcyx.formats.account import Account
from darcyx.formats.arrays import read_numpy, table_array
from darcyx.formats.eclipse.deck import SUFFIXES
from darcyx.formats.eclipse.properties import read_property
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid, GridRequest
from darcyx.formats.limits import check_values
from darcyx.formats.maps.rasters import raster_driver, read_raster
from darcyx.formats.maps.text_rasters import read_text_raster
from darcyx.formats.point_tables import placed_values
from darcyx.formats.tables.layout import holds_workbook, read_table
from darcyx.formats.text import read_text


def kind_of_file(path: Path, keyword: str | None = None) -> str:
    """Return whether a file is a "NumPy array", a "deck", a "raster", a "text raster" or a "table"."""
    if path.suffix.lower() == ".npy":
        return "NumPy array"
    if keyword or path.suffix.lower() in SUFFIXES:
        return "deck"
    if raster_driver(path):
        return "raster"
    if not holds_workbook(path) and re.search(r"(?im)^\s*(ncols\b|north:)", read_text(path)[:2000]):
        return "text raster"
    return "table"


_KEYS_BY_FILE_KIND = {  # the optional keys that each kind of file takes
    "NumPy array": {"column", "grid", "rows"},
    "deck": {"grid", "column"},
    "raster": {"column", "layer"},
    "text raster": {"grid"},
    "table": {"column", "grid", "rows", "sheet"},
}


def read_grid(path: Path, request: GridRequest, account: Account) -> Grid:
    """Read gridded data from a file of any supported kind."""
    check_values(math.prod(request.grid or ()), f"the grid {list(request.grid or ())}")
    kind = kind_of_file(path, request.keyword)
    for key in ("column", "grid", "layer", "rows", "sheet"):
        if getattr(request, key) is not None and key not in _KEYS_BY_FILE_KIND[kind]:
            raise CaseError(f"`{key}` has no meaning for {path.name}, which is a {kind}")
    if kind == "table":
        table = read_table(path, request.sheet)
        return placed_values(table, request, account) or table_array(table, path.suffix, request, account)
    readers = {"NumPy array": read_numpy, "deck": read_property, "raster": read_raster, "text raster": read_text_raster}
    return readers[kind](path, request, account)
