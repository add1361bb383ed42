"""Algebraic multigrid, either by itself or as the coarse solver in an auxiliary space of continuous
linear functions.
"""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.preconditioners import aggregation

_HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")


def algebraic_multigrid(pc: PETSc.PC, options: Options, threshold: float = 0.0) -> None:
    """Make a PC hypre's BoomerAMG, or PETSc's GAMG without hypre.

    A `threshold` lets GAMG follow anisotropy, at the price of denser levels.
    """
    prefix = (pc.getOptionsPrefix() or "").removeprefix(options.prefix)
    settings: dict[str, Any] = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}
    if not _HAS_HYPRE:
        settings = {
            "pc_type": "gamg",
            # At zero, round-off decides which of two mirrored entries count, and in parallel GAMG then aborts.
            "pc_gamg_threshold": max(threshold, 1e-9),
            "pc_gamg_aggressive_coarsening": 0 if threshold else 1,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
    options.set({prefix + name: setting for name, setting in settings.items()})
    pc.setType(settings["pc_type"])


def robust_multigrid(pc: PETSc.PC, options: Options) -> PetscObjects:
    """Make a PC a multigrid cycle that suits one scalar field, in cells of any shape and in any porous medium."""
    if not _HAS_HYPRE:
        return aggregation.set_up(pc, options)
    algebraic_multigrid(pc, options)
    return PetscObjects()


def multigrid_with_incomplete_factors(pc: PETSc.PC, options: Options, symmetric: bool = True) -> PetscObjects:
    """Make a PC a multigrid cycle whose finest smoother is an incomplete factorisation with Chebyshev's acceleration.

    Above degree 0, Gauss-Seidel fails in flat cells, and so does BoomerAMG. This smoother does not.
    """
    blocks: dict[str, Any] = {"pc_type": "bjacobi"}
    if pc.comm.size > 1:  # the ranks may cut through a stack of flat cells
        blocks = {"pc_type": "asm", "pc_asm_type": "basic", "sub_pc_factor_levels": 1}
    factors = {"sub_pc_type": "icc" if symmetric else "ilu", "sub_pc_factor_shift_type": "positive_definite"}
    return aggregation.set_up(pc, options, {"ksp_type": "chebyshev", "ksp_max_it": 2} | blocks | factors)


@dataclass(frozen=True, eq=False)
class VertexWeights:
    """The interpolation of each owned unknown from the values at vertices.

    The vertices in the mask `dropped` are left out.
    """

    numbering: Any  # the index map of the vertices, with their ghosts
    vertices: np.ndarray  # a row for each node
    weights: np.ndarray
    dropped: np.ndarray
    block: int = 1

    def matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        """Return the interpolation as a PETSc matrix."""
        owned = ~self.dropped[: self.numbering.size_local]
        first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
        numbers = dolfinx.la.vector(self.numbering)
        numbers.array[: owned.size] = np.where(owned, np.cumsum(owned) - 1 + first, -1)
        numbers.scatter_forward()
        columns = numbers.array.astype(PETSc.IntType)[self.vertices]
        weights = np.broadcast_to(self.weights, columns.shape)
        columns[np.abs(weights) < 1e-12] = -1  # PETSc skips these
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


def auxiliary_space(
    pc: PETSc.PC, options: Options, space: VertexWeights, sweeps: int = 1, threshold: float = 0.0
) -> PetscObjects:
    """Make a PC do Gauss-Seidel on the unknowns, and multigrid on the far smaller system of continuous linear
    functions.
    """
    owned, (matrix, _) = PetscObjects(), pc.getOperators()
    prolongation = owned(space.matrix(pc.comm.tompi4py()))
    if not prolongation.size[1]:  # a mesh of a few cells
        pc.setType("sor")
        return owned
    coarse = owned(matrix.ptap(prolongation))
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    inner = pc.getMGCoarseSolve()
    inner.setOperators(coarse)
    inner.setType("preonly")
    prefix = (pc.getOptionsPrefix() or "").removeprefix(options.prefix)
    smoother = {"ksp_type": "richardson", "ksp_max_it": sweeps, "pc_type": "sor"}
    options.set({f"{prefix}mg_levels_{name}": setting for name, setting in smoother.items()})
    algebraic_multigrid(inner.pc, options, threshold)
    return owned
