"""Free flow beside a porous medium: velocity, its pressure, and the medium's head."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import largest
from darcyx.models.protocol import ConduitEquations
from darcyx.numerics.conduit import ConduitPreconditioner
from darcyx.numerics.levels import PoolLevels
from darcyx.numerics.linear import LinearSolver
from darcyx.numerics.linear_blocks import LinearBlockSystem, squared
from darcyx.numerics.owned import Owned
from darcyx.numerics.system import EPSILON, Defect

_LIMITS = {2: (1_000_000, 2_000_000), 3: (60_000, 150_000)}
# The medium's conductance over the conduit's, between neighbouring nodes. Round-off in the velocity is 1e-16 over this.
_TIGHT = 1e-7
_BEST_CONTRACTION = 1e-3  # to count on: a refinement that removes one eddy may bring another
_MODE_ACCURACY = 1e-7  # a level's response serves many solves, and each refinement leaves this share of its error


class CoupledSystem(LinearBlockSystem):
    def __init__(self, model: ConduitEquations) -> None:
        super().__init__(model)
        preconditioners = [lambda pc, options: ConduitPreconditioner(self, model, pc, options)]
        self.solver = LinearSolver(model, self.right.size, _LIMITS, preconditioners)
        self._weights = np.ones(self.size)
        self._levels = PoolLevels(self, model) if self._is_tighter(self.steady, _TIGHT) else None
        self._rock = self.owned(Owned())
        self._velocity_updates: list[float] = []  # the largest of each refinement of this solve

    def _pivots(self, matrix: PETSc.Mat, *order: int) -> np.ndarray:
        """The size of each diagonal entry once the blocks before its own in this order are eliminated, roughly."""
        vector, squares = matrix.getDiagonal(), squared(matrix)
        pivots = np.abs(vector.array_r)
        for earlier, block in itertools.pairwise(self.blocks[index] for index in order):
            vector.array[:], vector.array[earlier] = 0, 1 / pivots[earlier]
            squares.mult(vector, self.right)
            pivots[block] += self.right.array_r[block]
        Owned([vector, squares]).destroy()
        return np.asarray(pivots)

    def _is_tighter(self, matrix: PETSc.Mat, ratio: float) -> bool:
        alone, beside_conduit = (self._pivots(matrix, *order)[self.blocks[2]] for order in ((), (0, 2)))
        return self.model.domain.any(alone < ratio * beside_conduit)

    def changed(self) -> None:
        """In physical units the blocks differ by many decades, and MUMPS would delay most pivots of the conduit."""
        if self._levels:
            self._tie(self._levels)
        if self.solver.direct:
            pivots = np.maximum(self._pivots(self.jacobian, 0, 1), self._pivots(self.jacobian, 0, 2))
            if self._levels and self._is_tighter(self.jacobian, EPSILON):
                # Whichever side is eliminated first would drown the other in round-off; midway, neither does.
                pivots = np.sqrt(pivots * self._pivots(self.jacobian, 2, 0, 1))
            scales = self.jacobian.createVecLeft()
            scales.array[:] = self._weights = 2.0 ** -(np.frexp(pivots)[1] // 2)
            self.jacobian.diagonalScale(scales, scales)
            scales.destroy()
        super().changed()

    def _tie(self, levels: PoolLevels) -> None:
        self._rock.destroy()
        heads = self._rock(self.indices(1, 2))
        levels.matrix_changed(self._rock(self.jacobian.createSubMatrix(heads, heads)))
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
        # A solver's norm is that of the heads. While it takes refinements, the flow is what it has passed over.
        accuracy = min(accuracy, max(0.1 ** len(self._velocity_updates), _MODE_ACCURACY))
        update[:] = self._solve_tied(residual, accuracy)
        if self._levels:
            update[:] = self._levels.with_levels(residual, update, partial(self._solve_tied, accuracy=_MODE_ACCURACY))
            self._levels.keep_digits(update)
            self._velocity_updates.append(largest(self.comm, np.abs(update[self.blocks[0]])))

    def _solve_tied(self, residual: np.ndarray, accuracy: float) -> np.ndarray:
        update = np.empty(self.size)
        super().solve(residual * self._weights * ~self.decoupled, update, accuracy)
        return update * self._weights

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        """In tight rock no residual shows an eddy of round-off, so the refinements' own progress must."""
        defect = super().defect(x, residual)
        if not self._velocity_updates:
            return defect
        *earlier, last = self._velocity_updates
        contraction = min(max(last / earlier[-1], _BEST_CONTRACTION), 1) if earlier and earlier[-1] else 1
        return replace(defect, local=defect.local + self.opening * last * contraction)
