"""A two-level method for elements of higher order: a smoother, and multigrid on continuous linear functions."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.numerics.errors import UnsuitablePreconditioner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.preconditioners.multigrid import thorough_multigrid
from darcyx.numerics.preconditioners.stacks import exact_block_options, within_groups

_ZERO_WEIGHT = 1e-12  # a weight below this is round-off


@dataclass(frozen=True, eq=False)
class VertexWeights:
    """The interpolation of each owned unknown from the values at vertices.

    The vertices in the mask `dropped` are left out.
    """

    numbering: Any  # the index map of the vertices, with their ghosts
    vertices: np.ndarray  # for each node, the vertices of the edge, facet or cell that it belongs to
    weights: np.ndarray
    dropped: np.ndarray
    stacks: np.ndarray | None  # the stack of flat cells that each vertex belongs to, if there are any
    block: int = 1

    def groups(self) -> np.ndarray:
        """Return a row for each owned unknown, which is the same for all that lie along one stack."""
        assert self.stacks is not None
        labels = np.sort(self.stacks[self.vertices], axis=1)
        labels[:, 1:][np.diff(labels, axis=1) == 0] = -1
        return np.sort(labels, axis=1).repeat(self.block, axis=0)

    def matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        """Return the interpolation as a PETSc matrix."""
        owned = ~self.dropped[: self.numbering.size_local]
        first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
        numbers = dolfinx.la.vector(self.numbering)
        numbers.array[: owned.size] = np.where(owned, np.cumsum(owned) - 1 + first, -1)
        numbers.scatter_forward()
        columns = numbers.array.astype(PETSc.IntType)[self.vertices]
        weights = np.broadcast_to(self.weights, columns.shape)
        columns[np.abs(weights) < _ZERO_WEIGHT] = -1  # PETSc skips these
        if self.block > 1:
            columns = np.where(columns[:, None] < 0, -1, columns[:, None] * self.block + np.arange(self.block)[:, None])
            columns, weights = (
                columns.reshape(-1, weights.shape[1]).astype(PETSc.IntType),
                np.repeat(weights, self.block, axis=0),
            )
        count = columns.shape[1]
        sizes = ((len(columns), None), (int(owned.sum()) * self.block, None))
        nonzeros = (min(count, sizes[1][0]), count * (comm.size > 1))
        matrix = PETSc.Mat().createAIJ(sizes, bsize=self.block, nnz=nonzeros, comm=comm)
        if len(columns):
            matrix.setValuesRCV(np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None], columns, weights)
        matrix.assemble()
        return matrix


def auxiliary_space(pc: PETSc.PC, options: Options, space: VertexWeights, smoothing: dict[str, Any]) -> PetscObjects:
    """Make a PC smooth the unknowns, and solve for the far fewer values at the vertices by multigrid.

    `smoothing` has the options of the smoother for well-shaped cells. Flat cells get exact solves along their stacks.
    """
    owned, (matrix, _) = PetscObjects(), pc.getOperators()
    prolongation = owned(space.matrix(pc.comm.tompi4py()))
    if not prolongation.size[1]:  # a mesh of a few cells
        pc.setType("sor")
        return owned
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    smoother, inner = pc.getMGSmoother(1), pc.getMGCoarseSolve()
    if space.stacks is not None:
        smoother.setOperators(matrix, blocks := owned(within_groups(matrix, space.groups())))
        smoothing = {"ksp_type": "chebyshev", "ksp_max_it": 2} | exact_block_options(blocks)
    prefix = smoother.getOptionsPrefix().removeprefix(options.prefix)
    options.set({prefix + name: setting for name, setting in smoothing.items()})
    inner.setOperators(owned(matrix.ptap(prolongation)))
    inner.setType("preonly")
    try:
        owned(thorough_multigrid(inner.pc, options))
    except UnsuitablePreconditioner:
        owned.destroy()
        raise
    return owned
