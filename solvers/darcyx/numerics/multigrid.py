"""Algebraic multigrid, alone or below a space of continuous linear functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.domain.domain import global_entries
from darcyx.numerics.options import Options


def algebraic(pc: PETSc.PC, options: Options, threshold: float = 0.0) -> None:
    """A `threshold` lets the coarsening follow anisotropy and contrast, at the price of denser levels."""
    prefix = (pc.getOptionsPrefix() or "").removeprefix(options.prefix)
    settings: dict[str, Any] = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}
    if not PETSc.Sys.hasExternalPackage("hypre"):
        settings = {
            "pc_type": "gamg",
            "pc_gamg_threshold": threshold,
            "pc_gamg_aggressive_coarsening": 0 if threshold else 1,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
            "mg_coarse_sub_pc_factor_shift_type": "inblocks",
        }
    options.set({prefix + name: setting for name, setting in settings.items()})
    pc.setType(settings["pc_type"])


def robust(pc: PETSc.PC, options: Options) -> None:
    algebraic(pc, options, threshold=0.03)


@dataclass(frozen=True, eq=False)
class VertexWeights:
    """Each owned unknown as a combination of values at vertices. Vertices in `dropped` are left out."""

    numbering: Any  # of the vertices, with their ghosts
    vertices: np.ndarray  # a row for each node
    weights: np.ndarray
    dropped: np.ndarray
    block: int = 1

    def matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        weights = np.where(self.dropped[self.vertices], 0, self.weights)
        columns = global_entries(self.numbering)[self.vertices][:, None] * self.block + np.arange(self.block)[:, None]
        weights = np.broadcast_to(weights[:, None], columns.shape).reshape(-1, weights.shape[1])
        kept = np.abs(weights) > 1e-12
        starts = np.concatenate([[0], np.cumsum(np.count_nonzero(kept, axis=1))]).astype(PETSc.IntType)
        sizes = ((len(weights), None), (self.numbering.size_local * self.block, None))
        csr = (starts, columns.reshape(kept.shape)[kept].astype(PETSc.IntType), weights[kept])
        return PETSc.Mat().createAIJ(sizes, bsize=self.block, csr=csr, comm=comm)


class Owned(list[Any]):
    """PETSc objects to destroy together; in parallel the garbage collector would leave them for later."""

    def __call__[T](self, item: T) -> T:
        self.append(item)
        return item

    def destroy(self) -> None:
        while self:
            self.pop().destroy()


def auxiliary_space(pc: PETSc.PC, options: Options, space: VertexWeights, sweeps: int = 1) -> Owned:
    """Gauss-Seidel on the unknowns, and multigrid on the far smaller system for continuous linear functions."""
    owned, (matrix, _) = Owned(), pc.getOperators()
    prolongation = owned(space.matrix(pc.comm.tompi4py()))
    coarse = owned(matrix.ptap(prolongation))
    fill_diagonal(coarse)
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    inner = pc.getMGCoarseSolve()
    inner.setOperators(coarse)
    inner.setType("preonly")
    prefix = (pc.getOptionsPrefix() or "").removeprefix(options.prefix)
    smoother = {"ksp_type": "richardson", "ksp_max_it": sweeps, "pc_type": "sor"}
    options.set({f"{prefix}mg_levels_{name}": setting for name, setting in smoother.items()})
    algebraic(inner.pc, options, 0.01)
    return owned


def fill_diagonal(matrix: PETSc.Mat) -> None:
    """Give empty rows a diagonal entry of the usual size."""
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array == 0] = diagonal.max()[1] or 1.0
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    missing = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=(1, 0), bsize=matrix.getBlockSize(), comm=matrix.comm)
    missing.setDiagonal(diagonal)
    missing.assemble()
    matrix.axpy(0.0, missing)
    matrix.setDiagonal(diagonal)
    missing.destroy()
    diagonal.destroy()
