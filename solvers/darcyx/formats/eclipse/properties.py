"""The reading of one array of a deck as gridded data."""

import re
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account, comma_list
from darcyx.formats.eclipse.deck import Deck, Shape, read_deck
from darcyx.formats.eclipse.effects import active_cells, refuse_unhonoured
from darcyx.formats.eclipse.geometry import Geometry, read_geometry
from darcyx.formats.errors import CaseError, match
from darcyx.formats.grid import Counts, Grid, GridRequest
from darcyx.formats.tables.headings import UnitHints

# These are multiplied by NTG, since only the net thickness stores and conducts along the layers.
_SCALED_BY_NTG = ("PERMX", "PERMY", "PORO")
_LENGTH_NAMES = {1.0: "m", 0.3048: "ft", 0.01: "cm"}


def read_property(path: Path, request: GridRequest, account: Account) -> Grid:
    """Return the array that a case asks for, with the deck's active cells, cell sizes and unit."""
    deck = read_deck(path)
    if request.keyword is None and len(deck.arrays) != 1:
        raise CaseError(f"choose a `keyword` of {path.name}; there are: {comma_list(deck.arrays, 30) or 'none'}")
    name = match(request.keyword or deck.arrays[0], deck.arrays, f"keyword of {path.name}")
    counts = request.grid or deck.dimensions or request.cells
    if counts is None:
        raise CaseError(f"{path.name} has no DIMENS or SPECGRID; give its size as grid = [nx, ny, nz]")
    # Two counts are a vertical section, unless the deck says that it is one layer.
    shape: Shape = counts if len(counts) == 3 else (counts[0], 1, counts[1])
    if deck.dimensions and [n for n in deck.dimensions if n > 1] == [n for n in counts if n > 1]:
        shape = deck.dimensions
    values = deck.array(name, shape)
    refuse_unhonoured(deck, shape, name, account)
    geometry = _geometry_if_supported(deck, shape, request, account)
    if name in _SCALED_BY_NTG and "NTG" in deck.arrays and ((net := deck.array("NTG", shape)) != 1).any():
        values = values * net
        account.notes.append(
            f"{name} in {deck.name} is multiplied by NTG"
            + "; PERMZ, across the layers, would not be" * (name != "PORO")
        )
    active = active_cells(deck, shape, geometry)
    account.facts.append(
        f"{name}: {' x '.join(map(str, shape))} cells, top layer first, units {deck.system or 'not named'}"
    )
    if not request.is_mesh and geometry.depths is not None and np.ptp(geometry.depths, axis=(1, 2)).max() > 0:
        account.warnings.append(
            f"the layers of {deck.name} dip or vary in thickness, but are taken as level; for their true shape,"
            " give the deck as mesh.file"
        )
    edges = _cell_edges(geometry, shape, counts)
    unit = _array_unit(deck, name, account, request.has_unit)
    return Grid(
        f"{name} in {path.name}",
        values[::-1].ravel(),
        counts,
        active=None if active is None else active[::-1].ravel(),
        edges=edges,
        length=deck.length,
        usual_unit=unit,
        hints=UnitHints(f"{name} in the {deck.system} deck {deck.name}", [unit] if unit and deck.system else []),
    )


def _geometry_if_supported(deck: Deck, shape: Shape, request: GridRequest, account: Account) -> Geometry:
    """Return the deck's geometry. If that is not supported and the case gives `grid`, warn and return an empty one."""
    try:
        return read_geometry(deck, shape)
    except CaseError as error:
        if request.grid is None:
            raise CaseError(
                f"{error.cause}. To spread its values evenly over the mesh all the same, give `grid`"
            ) from None
        account.warnings.append(f"{error.cause}; its values are spread evenly over the mesh")
        return Geometry(None, None, None)


def _cell_edges(geometry: Geometry, shape: Shape, counts: Counts) -> tuple[np.ndarray | None, ...]:
    """Return the cell edges along each axis of `counts`, measured from the first cell, with the last axis upwards."""
    heights = None if geometry.thickness is None else np.cumsum([0, *geometry.thickness.mean(axis=(1, 2))[::-1]])
    edges = [None if along is None else np.abs(along - along[0]) for along in (geometry.x, geometry.y, heights)]
    if len(counts) == 2:
        del edges[next(axis for axis in (1, 2, 0) if (*shape[:axis], *shape[axis + 1 :]) == counts or axis == 0)]
    return tuple(
        along if along is not None and along.size == n + 1 else None for along, n in zip(edges, counts, strict=True)
    )


def _array_unit(deck: Deck, name: str, account: Account, given: bool) -> str | None:
    """Return the unit in which a deck gives an array, or None if it has none."""
    if name.startswith("PERM"):
        return "mD"
    if re.fullmatch(r"D[XYZ]|TOPS|DEPTH|PRESSURE|PBUB|PDEW", name):
        if deck.system is None and not given:
            account.warnings.append(f"{deck.name} names no system of units, so {name} is taken in SI; give `unit`")
        return deck.pressure_unit if name[0] == "P" else (deck.length and _LENGTH_NAMES[deck.length]) or None
    return None
