"""Finding the pools of a Stokes-Darcy model, which are its connected bodies of open water."""

import dolfinx
import numpy as np
from dolfinx import fem

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.parallel import largest
from darcyx.assembly.shares import joined_labels
from darcyx.domain.domain import Domain
from darcyx.formats.meshes.mesh_data import connected_components


class Pools:
    """Numbers the pools from 0. `heads` is the space of the conduit's head."""

    def __init__(self, domain: Domain, heads: fem.FunctionSpace) -> None:
        self._domain, self._heads = domain, heads

    def by_cell(self) -> tuple[np.ndarray, int]:
        """Return the pool of each cell of the whole mesh, with -1 in the matrix, and the number of pools."""
        domain, nodes = self._domain, self._heads.dofmap.list
        edges = np.column_stack([np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()])
        count, local = connected_components(domain.local_size(self._heads), edges)
        merged = joined_labels(domain.comm, count, self._heads.dofmap.index_map, local)
        pools = np.full(domain.local_count, -1)
        pools[domain.parents(self._heads.mesh)] = merged[local[nodes[:, 0]]]
        return pools, int(largest(domain.comm, np.append(merged, -1))) + 1

    def by_entry(self, space: fem.FunctionSpace, nodes: np.ndarray, pools: np.ndarray) -> np.ndarray:
        """Return the pool of each owned entry of a space, or -1, given rows of its nodes and the pool of each row."""
        marks = dolfinx.la.vector(space.dofmap.index_map, 2)
        marks.array.reshape(-1, 2)[nodes] = np.column_stack([pools + 1, np.ones(len(pools))])[:, None]
        sums, counts = summed_over_ranks(marks).reshape(-1, 2)[: space.dofmap.index_map.size_local].T
        return np.repeat((sums / np.maximum(counts, 1)).astype(int) - 1, space.dofmap.index_map_bs)
