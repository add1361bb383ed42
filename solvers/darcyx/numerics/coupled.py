"""Free flow beside a porous medium: velocity, its pressure, and the medium's head."""

import numpy as np

from darcyx.models.base import LinearModel
from darcyx.numerics.blocks import BlockSystem, squared
from darcyx.numerics.conduit import ConduitPreconditioner
from darcyx.numerics.linear import LinearSolver
from darcyx.numerics.multigrid import Owned

_LIMITS = {2: (1_000_000, 2_000_000), 3: (60_000, 150_000)}


class CoupledSystem(BlockSystem):
    def __init__(self, model: LinearModel) -> None:
        super().__init__(model)
        preconditioners = [lambda pc, options: ConduitPreconditioner(self, pc, options)]
        self.solver = LinearSolver(model, self.right.size, _LIMITS, preconditioners)
        self._weights = np.ones(self.size)

    def changed(self) -> None:
        """In physical units the blocks differ by many decades, and MUMPS would delay most pivots of the conduit."""
        assert self.jacobian is not None
        if self.solver.direct:
            velocities, diagonal = self.blocks[0], self.jacobian.getDiagonal()
            pivots = np.abs(diagonal.array_r)
            squares = squared(self.jacobian)
            diagonal.array[:], diagonal.array[velocities] = 0, 1 / pivots[velocities]
            squares.mult(diagonal, self.right)
            pivots[velocities.stop :] += self.right.array_r[velocities.stop :]  # once the velocities are eliminated
            diagonal.array[:] = self._weights = 2.0 ** -(np.frexp(pivots)[1] // 2)
            self.jacobian.diagonalScale(diagonal, diagonal)
            Owned([diagonal, squares]).destroy()
        super().changed()

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        super().solve(residual * self._weights, update, accuracy)
        update *= self._weights
