"""The system for any residual in UFL, which DOLFINx assembles whole. It needs no structure, and makes use of none."""

from collections.abc import Sequence
from dataclasses import replace

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.forms import derivatives
from darcyx.assembly.kernels import compile_form
from darcyx.assembly.parallel import total
from darcyx.models.protocol.blocks import BlockEquations
from darcyx.numerics.linear.solver import LinearSolver, Preconditioner
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.systems.blocks.base import BlockSystem
from darcyx.numerics.systems.system import ResidualNorms

_DIRECT_SOLVER_LIMITS = {2: (500_000, 2_000_000), 3: (50_000, 100_000)}


class GeneralSystem(BlockSystem):
    """A block system whose Jacobian is UFL's derivative of the model's residuals."""

    def __init__(self, model: BlockEquations) -> None:
        super().__init__(model)
        domain, residuals = model.domain, model.residuals()
        self._residuals = [compile_form(domain, form) for form in residuals]
        blocks = derivatives(residuals, model.functions)
        self.jacobian_forms = [[block and compile_form(domain, block) for block in row] for row in blocks]
        self.jacobian = self.owned(petsc.create_matrix(self.jacobian_forms, kind=PETSc.Mat.Type.AIJ))
        self.jacobian.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # a saddle point's diagonal
        self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.solver = LinearSolver(model, self.right.size, _DIRECT_SOLVER_LIMITS, self.preconditioners())

    def preconditioners(self) -> Sequence[Preconditioner | None]:
        """Return multigrid for one potential. Several unknowns may form a saddle point, which is factorised."""
        return [multigrid.robust_multigrid] if len(self.blocks) == 1 else [None]

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        for form, block in zip(self._residuals, self.blocks, strict=True):
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            out[block] = vector.array[: block.stop - block.start] - self.given[block]
        self.take_reactions(out)

    def linearize(self, is_first: bool, change: float) -> None:
        self.jacobian.zeroEntries()
        petsc.assemble_matrix(self.jacobian, self.jacobian_forms)
        self.update.zeroEntries()
        self.jacobian.setDiagonal(self.update, PETSc.InsertMode.ADD_VALUES)  # so that every row has that entry
        self.jacobian.assemble()
        self.finish_jacobian()

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        return replace(super().residual_norms(x, residual), law=None)

    def relative_change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        mine = [[np.abs(vector[block]).max(initial=0) for block in self.blocks] for vector in (update, x)]
        changes, sizes = total(self.comm, mine, MPI.MAX)
        return np.asarray(changes / np.maximum(np.maximum(sizes, changes), 1e-300))

    def energy_slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        return float(total(self.comm, residual @ update))
