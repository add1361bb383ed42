"""Giving each rank its part of a mesh."""

from collections.abc import Callable
from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.shares import rows_from_root
from darcyx.domain.domain import Groups
from darcyx.domain.sampling import Frame
from darcyx.domain.whole_mesh import WholeMesh


def distribute(
    comm: MPI.Comm, cell: str, degree: int, cells: np.ndarray, points: np.ndarray, ghosts: bool
) -> dolfinx.mesh.Mesh:
    """Return a partitioned DOLFINx mesh, from each rank's consecutive share of the cells and of the points."""
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    partitioner = dolfinx.mesh.create_cell_partitioner(mode, 2) if comm.size > 1 else None
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


class MeshParts:
    """Hands out the parts of a mesh that rank 0 holds.

    All ranks know its `outline`, whose arrays over cells and points are empty.
    """

    def __init__(self, comm: MPI.Comm, whole: WholeMesh | None) -> None:
        self._comm, self._whole = comm, whole
        self.outline: WholeMesh = comm.bcast(whole and whole.outline())

    def take(self, array: Callable[[WholeMesh], np.ndarray], rows: np.ndarray | None = None) -> np.ndarray:
        """Return these rows of one of the whole mesh's arrays, or else this rank's even share of them."""
        return rows_from_root(self._comm, array(self._whole) if self._whole else None, rows)

    def groups(self, cells: np.ndarray) -> Groups:
        """Return the regions and groups of facets for this rank's cells, given by their numbers in the whole mesh."""
        data, rows = self.outline.data, self.take(lambda whole: whole.data.rows, cells)
        regions = {name: self.take(lambda whole: whole.data.regions[name], rows) for name in data.regions}  # noqa: B023
        inner = self._whole.data.inner_facets if self._whole else {}  # they are only counted, so one rank may have all
        return Groups(rows, regions, data.facet_groups, data.region_numbers, data.boundary_numbers, inner)

    def frame(self, rows: np.ndarray) -> Frame:
        """Return the mesh's frame with the cell data of these rows only."""
        frame, own_rows = self.outline.frame, np.unique(rows)
        data = {name: self.take(lambda whole: whole.frame.cell_data[name], own_rows) for name in frame.cell_data}  # noqa: B023
        return replace(frame, cell_data=data, own_rows=own_rows)
