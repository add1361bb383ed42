"""The cells around a well or a pipe, gathered from all ranks into a small mesh of their own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from mpi4py import MPI

from darcyx.domain.domain import Domain, Groups
from darcyx.domain.partition import distribute
from darcyx.domain.sampling import Frame
from darcyx.formats.meshes.mesh_data import MeshData


@dataclass(frozen=True, eq=False)
class Patch:
    """Some cells that every rank knows, in the order of their numbers in the input mesh.

    Curved cells are straight here.
    """

    cell_name: str
    ids: np.ndarray
    vertices: np.ndarray  # the vertices' numbers in the input mesh
    corners: np.ndarray  # by cell, vertex and axis
    marks: np.ndarray  # a number for each facet of each cell

    @classmethod
    def gather(cls, domain: Domain, cells: np.ndarray, marks: np.ndarray) -> Self:
        """Return the patch of these owned cells of all ranks. `marks` has a number for each of their facets."""
        nodes, geometry = domain.cell_nodes[cells], domain.mesh.geometry
        mine = (domain.cell_ids[cells], np.asarray(geometry.input_global_indices)[nodes], geometry.x[nodes], marks)
        arrays = [np.concatenate(parts) for parts in zip(*domain.comm.allgather(mine), strict=True)]
        return cls(domain.cell_name, *arrays)[np.argsort(arrays[0])]

    def __getitem__(self, chosen: np.ndarray) -> Self:
        arrays = {name: getattr(self, name)[chosen] for name in ("ids", "vertices", "corners", "marks")}
        return replace(self, **arrays)

    def mesh_data(self) -> MeshData:
        _, first, cells = np.unique(self.vertices, return_index=True, return_inverse=True)
        points = self.corners.reshape(-1, 3)[first]
        return MeshData(self.cell_name, points, cells.reshape(self.vertices.shape), np.arange(self.ids.size))

    def joined_to(self, ids: np.ndarray) -> Self:
        """Return the patch without the cells that no path within it connects to the cells with these numbers."""
        pieces = self.mesh_data().pieces()
        return self[np.isin(pieces, pieces[np.isin(self.ids, ids)])]

    def domain(self) -> Domain:
        """Return the patch as a domain on this rank alone, whose `rows` give the index in the patch of each cell."""
        data = self.mesh_data()
        axes = tuple(range(data.dimension))
        mesh = distribute(MPI.COMM_SELF, self.cell_name, 1, data.cells, data.points[:, axes], ghosts=False)
        frame = Frame(axes, data.points.min(axis=0), data.points.max(axis=0), self.ids.size)
        return Domain(MPI.COMM_SELF, mesh, frame, np.zeros(3), Groups(np.array(mesh.topology.original_cell_index)))
