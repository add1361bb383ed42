"""The system of a Stokes-Darcy model, whose unknowns are the conduit's velocity and head, and the head of
the matrix.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import largest
from darcyx.models.protocol.blocks import ConduitEquations
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.linear.solver import LinearSolver
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.blocks.conduit_preconditioner import ConduitPreconditioner
from darcyx.numerics.systems.blocks.linear import LinearBlockSystem
from darcyx.numerics.systems.blocks.pivots import conduit_pivots, estimated_pivots
from darcyx.numerics.systems.blocks.pool_levels import PoolLevels
from darcyx.numerics.systems.system import ResidualNorms

_DIRECT_SOLVER_LIMITS = {2: (1_000_000, 2_000_000), 3: (60_000, 150_000)}
# A matrix counts as tight below this ratio of its conductance to the conduit's. The round-off in the velocity is 1e-16
# over that ratio.
_TIGHT_MATRIX_RATIO = 1e-7
# The fastest contraction that is assumed, since a refinement that removes one eddy may add another.
_BEST_CONTRACTION = 1e-3
# The accuracy of a pool's response; it serves many solves, and each refinement leaves this share of its error.
_MODE_ACCURACY = 1e-7


class StokesDarcySystem(LinearBlockSystem):
    """A linear block system that is scaled to unit pivots, and treats the levels of pools separately in a tight
    matrix.
    """

    model: ConduitEquations

    def __init__(self, model: ConduitEquations) -> None:
        super().__init__(model)
        self.solver = LinearSolver(model, self.right.size, _DIRECT_SOLVER_LIMITS, [self._conduit_preconditioner])
        self._levels = (
            PoolLevels(self, model) if self._is_matrix_tighter_than(self.steady, _TIGHT_MATRIX_RATIO) else None
        )
        self._head_block_objects = self.owned(PetscObjects())
        self._velocity_updates: list[float] = []  # the largest change of velocity in each refinement of this solve

    def _conduit_preconditioner(self, pc: PETSc.PC, options: Options) -> ConduitPreconditioner:
        return ConduitPreconditioner(self, self.model, pc, options)

    def _is_matrix_tighter_than(self, matrix: PETSc.Mat, ratio: float) -> bool:
        """Return whether the porous matrix's conductance is below this share of the conduit's anywhere on the
        interface.
        """
        alone, beside_conduit = (pivots[self.blocks[2]] for pivots in estimated_pivots(self, matrix, (), (0, 2)))
        return self.model.domain.any(alone < ratio * beside_conduit)

    def jacobian_changed(self) -> None:
        if self._levels:
            self._pin_loose_pools(self._levels)
        pivots = conduit_pivots(self)
        if self.solver.direct and self._levels and self._is_matrix_tighter_than(self.jacobian, EPSILON):
            # Whichever side is eliminated first would drown the other in round-off; midway, neither does.
            pivots = np.sqrt(pivots * estimated_pivots(self, self.jacobian, (2, 0, 1))[0])
        self.scale_to_unit_pivots(pivots)
        super().jacobian_changed()

    def _pin_loose_pools(self, levels: PoolLevels) -> None:
        """Decouple one head in each loose pool from the Jacobian."""
        self._head_block_objects.destroy()
        heads = self._head_block_objects(self.indices(1, 2))
        levels.matrix_changed(self._head_block_objects(self.jacobian.createSubMatrix(heads, heads)))
        self.jacobian.zeroRowsColumns((self.first + levels.tied).astype(PETSc.IntType))
        self.decoupled[levels.tied] = True

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        self._velocity_updates = []
        if self._levels:
            self._levels.begin()

    def steady_residual(self, x: np.ndarray, out: np.ndarray) -> None:
        super().steady_residual(x, out)
        if self._levels:
            out[self.blocks[0]] = self._levels.momentum(x) - self.summed_loads(0)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        # The linear solver's norm is dominated by the heads. So each refinement asks for more accuracy, to reach the
        # flow.
        accuracy = min(accuracy, max(0.1 ** len(self._velocity_updates), _MODE_ACCURACY))
        update[:] = self._solve_tied(residual, accuracy)
        if self._levels:
            update[:] = self._levels.with_levels(residual, update, partial(self._solve_tied, accuracy=_MODE_ACCURACY))
            self._levels.keep_rounded_digits(update)
            self._velocity_updates.append(largest(self.comm, np.abs(update[self.blocks[0]])))

    def _solve_tied(self, residual: np.ndarray, accuracy: float) -> np.ndarray:
        update = np.empty(self.size)
        super().solve(residual * ~self.decoupled, update, accuracy)
        return update

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        """Return the residual's sizes with the last refinement's flow added, since no residual shows an eddy of
        round-off in a tight matrix.
        """
        residual_norms = super().residual_norms(x, residual)
        if not self._velocity_updates:
            return residual_norms
        *earlier, last = self._velocity_updates
        contraction = min(max(last / earlier[-1], _BEST_CONTRACTION), 1) if earlier and earlier[-1] else 1
        return replace(residual_norms, local=residual_norms.local + self.opening * last * contraction)
