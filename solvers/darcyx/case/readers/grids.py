"""The reading of the gridded data that a case names, converted to SI units and checked against a box mesh."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case.numbers import NumberReader, check_keys, column_of, sheet_of
from darcyx.case.readers.file_units import settle_unit, unit_in_file
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError, match
from darcyx.formats.grid import Grid, GridRequest
from darcyx.formats.grids import read_grid
from darcyx.formats.limits import blaming_file_for_memory
from darcyx.formats.maps.coordinates import Reprojection
from darcyx.formats.maps.placement import extent_text
from darcyx.formats.text import find_file

GRID_KEYS = ("file", "unit", "keyword", "column", "layer", "grid", "rows", "sheet", "scale", "offset", "missing")


def read_gridded(reader: NumberReader, table: Mapping[str, Any], key: str, unit: str | None) -> Grid:
    """Return the grid that a key names. Its file is read only if this or another rank has not read it yet."""
    name, known = f"{key} = {table}", reader.files.grids
    if name not in known:
        with blaming_file_for_memory(Path(str(table["file"])).name):
            known[name] = _read_and_convert(reader, table, key, unit)
    return known[name]


def _read_and_convert(reader: NumberReader, table: Mapping[str, Any], key: str, unit: str | None) -> Grid:
    check_keys(table, *GRID_KEYS)
    counts = table.get("grid")
    if counts is not None and not (
        isinstance(counts, list | tuple) and 2 <= len(counts) <= 3 and all(type(n) is int and n > 0 for n in counts)
    ):
        raise CaseError("`grid` must be two or three counts of cells, such as [100, 20]")
    path = find_file(str(table["file"]), reader.folder)
    account = reader.files.account(key, path)
    request = GridRequest(
        keyword=table.get("keyword"),
        column=column_of(table.get("column"), "column"),
        layer=column_of(table.get("layer"), "layer"),
        grid=tuple(counts or ()) or None,
        rows=match(table["rows"], ("north-first", "south-first"), "order of rows") if "rows" in table else None,
        sheet=sheet_of(table),
        missing=reader.missing(table),
        has_unit="unit" in table,
        has_scale="scale" in table,
        cells=reader.box_cells,
        is_mesh=path == reader.mesh_file,
    )
    grid = _placed(read_grid(path, request, account), reader, account)
    is_length_on_feet = unit == "m" and grid.system and grid.system.length not in (1, None)
    hints = replace(grid.hints, source=grid.hints.source or grid.source)
    hints = replace(hints, has_text=True) if is_length_on_feet else hints
    given, gas = table.get("unit", grid.usual_unit), reader.parameters.standard_density
    scale = settle_unit(given, "unit", unit, hints, "scale" in table, account, gas)
    values = reader.rescaled(scale.to_si(grid.values), table, key, unit, scale)
    grid = replace(grid, values=values, names_unit=bool(unit and unit_in_file(hints, unit, gas)))
    grid = _stretched_if_elsewhere(grid, request, reader.box, account)
    _describe_grid(grid, key, unit or "", account)
    return grid


def _placed(grid: Grid, reader: NumberReader, account: Account) -> Grid:
    """Return a grid with its coordinates in the mesh's metres, or with the reprojection that leads to them."""
    if not (grid.is_raster and grid.extent is not None):
        return grid.in_metres(reader.length)
    conversion = reader.files.maps.conversion(grid.source, grid.system, grid.extent, account)
    if isinstance(conversion, Reprojection):
        return replace(grid, reprojection=conversion)
    return grid.in_metres(conversion or reader.length)


def _stretched_if_elsewhere(grid: Grid, request: GridRequest, box: np.ndarray | None, account: Account) -> Grid:
    """Return the grid stretched over the mesh, with a warning, if its cell counts fit but its coordinates do not.

    Released versions ignored the coordinates of such a table. That may have been right, since they can be those of
    another map.
    """
    counts = [count for count in request.grid or request.cells or () if count > 1]
    if not grid.in_order or grid.extent is None or counts != list(grid.counts or ()):
        return grid
    if box is not None and max(grid.axes or ()) < box.shape[1]:
        half_cell = np.diff(grid.extent, axis=0)[0] / counts / 2
        if np.allclose(grid.extent, box[:, grid.axes], 0, 0.999 * half_cell.min()):
            return grid
    elif box is None and request.grid is None:
        return grid
    account.warnings.append(
        f"{grid.source} is spread over the whole mesh, since it has as many cells as the grid, although its"
        " coordinates "
        + ("lie elsewhere" if box is not None else "are not compared with it; leave out `grid` to use them")
    )
    return replace(grid, extent=None, axes=None, counts=request.grid or request.cells)


def _describe_grid(grid: Grid, key: str, unit: str, account: Account) -> None:
    """Add a grid's extent, its range of values and any total to the account that `darcyx check` shows."""
    if (corners := grid.corners) is not None:
        account.facts.append(extent_text(corners))
    if (known := grid.values[~np.isnan(grid.values)]).size:
        blanks = grid.values.size - known.size
        account.facts.append(f"{known.min():.6g} to {known.max():.6g} {unit}" + f", {blanks} missing" * bool(blanks))
    if key == "source.recharge" and grid.extent is not None and len(grid.extent[0]) == 2 and not grid.reprojection:
        total = known.sum() * np.ptp(grid.extent, axis=0).prod() / grid.values.size
        account.facts.append(f"total over the whole map: {total:.6g} {'m^3/s' if unit == 'm/s' else 'kg/s'}")
