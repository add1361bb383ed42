"""The fitting of a box mesh to the arrays of an Eclipse deck, whose cells may be uneven."""

from dataclasses import replace

import numpy as np

from darcyx.case.problem import Box
from darcyx.case.readers.values import ValueReader
from darcyx.formats.grid import Grid

_EDGE_TOLERANCE = 1e-4  # edges closer than this fraction of the box's side coincide
_SIDE_LENGTH_TOLERANCE = 0.01


def with_cells_of_decks(box: Box, values: ValueReader) -> Box:
    """Return the box with the uneven cell sizes of the decks that the case reads, where its cell counts allow that.

    Any other mismatch between a deck and the box gives a warning.
    """
    sides = zip(box.lower, box.upper, box.cells, strict=True)
    edges = [np.array(along) for along in box.edges or [np.linspace(low, high, n + 1) for low, high, n in sides]]
    changed = False
    for value in values.read:
        grid = value.content.on_axes(len(box.cells)) if isinstance(value.content, Grid) else None
        if grid is None or len(grid.edges) != len(box.cells):
            continue
        account, deck = values.files.account(value.key, None), grid.source.rpartition(" in ")[2]
        for axis, own in enumerate(grid.edges):
            if own is None:
                continue
            side, name = box.upper[axis] - box.lower[axis], "xyz"[axis]
            if abs(own[-1] - side) > _SIDE_LENGTH_TOLERANCE * side:
                account.warnings.append(
                    f"{deck} spans {own[-1]:.6g} m along {name}, but is stretched to the box's {side:.6g} m"
                )
            wanted = box.lower[axis] + own * side / own[-1]
            even = np.allclose(np.diff(wanted), side / (own.size - 1), 0, _EDGE_TOLERANCE * side)
            by_index = box.edges and box.cells[axis] == own.size - 1  # an array then lies on the box's own cells
            if (even and not by_index) or np.abs(wanted[:, None] - edges[axis]).min(
                axis=1
            ).max() < _EDGE_TOLERANCE * side:
                continue
            parts, rest = divmod(box.cells[axis], own.size - 1)
            if box.edges or rest or not np.diff(wanted).all():
                account.warnings.append(
                    f"the cells of {deck} and those of the mesh differ in size along {name}; give the deck as mesh.file"
                )
                continue
            edges[axis] = np.interp(np.arange(box.cells[axis] + 1) / parts, np.arange(own.size), wanted)
            account.notes.append(f"along {name}, the box's cells take the uneven sizes of those of {deck}")
            changed = True
    return replace(box, edges=tuple(tuple(along.tolist()) for along in edges), edges_from_deck=True) if changed else box
