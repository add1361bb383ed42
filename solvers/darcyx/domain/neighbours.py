"""Reading values from the neighbours of a cell, on whichever rank they are."""

import dolfinx
import numpy as np

from darcyx.assembly.cells import summed_over_ranks
from darcyx.domain.domain import Domain


def values_across_facets(domain: Domain, values: np.ndarray) -> np.ndarray:
    """Return, for values by owned cell and facet, the value that the cell on the other side has.

    It is NaN on outer facets.
    """
    facets = domain.cell_facets[: domain.cells.size]
    vector = dolfinx.la.vector(domain.mesh.topology.index_map(domain.dimension - 1), 2)
    values = np.broadcast_to(values, facets.shape)
    np.add.at(vector.array.reshape(-1, 2), facets, np.stack([values, np.ones(facets.shape)], axis=2))
    sums, counts = np.moveaxis(summed_over_ranks(vector).reshape(-1, 2)[facets], 2, 0)
    return np.where(counts > 1, sums - values, np.nan)


def neighbour_pairs(domain: Domain) -> np.ndarray:
    """Return, for each inner facet of each owned cell, that cell and the other one, in a mesh that has ghost cells."""
    facets = domain.cell_facets
    sums, counts = (
        np.bincount(facets.ravel(), np.arange(len(facets)).repeat(facets.shape[1])),
        np.bincount(facets.ravel()),
    )
    cells, numbers = np.nonzero(counts[facets[domain.cells]] == 2)
    return np.column_stack([cells, sums[facets[cells, numbers]].astype(int) - cells])
