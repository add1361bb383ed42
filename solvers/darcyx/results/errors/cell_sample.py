"""Choosing the cells that a run's own check reads: all of a small mesh, and else those at its features and a sample."""

import dolfinx
import numpy as np

from darcyx.assembly.cells import summed_over_ranks
from darcyx.domain.domain import Domain

_MAX_WHOLE_MESH = 1000  # a mesh with more cells is sampled
_DRAWN_CELLS = 200
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly, whatever structure the numbers of the cells have


def sample_of_cells(domain: Domain, porous: np.ndarray, at_features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the owned cells `porous` that are to be read, and how many cells each of them stands for.

    That is none for a cell that is only read as the neighbour of another. The choice is the same on any ranks.
    """
    if domain.cell_count <= _MAX_WHOLE_MESH:
        return porous, np.ones(porous.size)
    is_near = np.zeros(domain.cells.size, dtype=bool)
    is_near[at_features] = True
    if domain.any(is_near):
        is_near = _with_neighbours(domain, _with_neighbours(domain, is_near))
    is_drawn = np.modf(domain.cell_ids[domain.cells] * _GOLDEN_RATIO)[0] < _DRAWN_CELLS / domain.cell_count
    weights = np.where(is_near, 1.0, is_drawn * domain.cell_count / _DRAWN_CELLS)
    cells = porous[_with_neighbours(domain, weights > 0)[porous]]
    return cells, weights[cells]


def _with_neighbours(domain: Domain, is_chosen: np.ndarray) -> np.ndarray:
    """Return a mask of some owned cells and of those that share a facet with one of them on any rank."""
    marks, facets = dolfinx.la.vector(domain.mesh.topology.index_map(domain.dimension - 1)), domain.cell_facets
    marks.array[facets[np.flatnonzero(is_chosen)]] = 1
    is_marked = summed_over_ranks(marks) > 0
    return np.asarray(np.logical_or.reduce([is_marked[column] for column in facets[: domain.cells.size].T]))
