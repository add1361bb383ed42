"""Rivers and drains in the mixed form of a saturated medium.

A crossing is open, or shut at its largest inflow. Between solves it is switched to whichever the last solution asks
for, so that each solve is of a symmetric system, and of a linear one under Darcy's law.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.models.protocol import Evaluation, Nonlinearity
from darcyx.models.terms.rivers import Turn
from darcyx.models.terms.wells.bores import Gradient

type Work = Callable[[Evaluation, Expr, np.ndarray], ufl.Form]  # of the resistance less the force, on a flux in cells


class ConfinedTurn:
    """`unknown` and `test` are those of its column, and `inflows` is a view of the first's values."""

    def __init__(self, domain: Domain, turn: Turn, unknown: Expr, test: Expr, inflows: np.ndarray) -> None:
        self._domain, self.turn, self.unknown, self._inflows = domain, turn, unknown, inflows
        self.is_open = domain.in_cells(turn.cells, np.ones(turn.cells.size))
        when_shut = ufl.conditional(turn.share > 0, turn.most, 0)
        self.inflow, self.test = ufl.conditional(self.is_open > 0, unknown, when_shut), self.is_open * test
        self._shut = (1 - self.is_open) * (unknown - when_shut) * test * domain.dx(1)
        self._needs: FormKernel | None = None

    def loss(self, gradient: Gradient, inflows: Sequence[Expr]) -> Nonlinearity:
        """Return the fall of potential from the line into its cell, given the inflows of all turns."""
        felt = self.turn.felt(self.inflow, inflows)
        return Nonlinearity(partial(self.turn.loss, gradient), ufl.as_vector([felt]), self.turn.dx)

    def _lacking(self, loss: Expr, potential: Expr) -> Expr:
        """The fall of potential that the inflow needs, less what there is; but for the way through the cell."""
        return self.turn.share * (loss[0] + self.turn.resistance * self.inflow + potential - self.turn.level)

    def form(self, loss: Expr, potential: Expr, balance_test: Expr) -> ufl.Form:
        in_cell = self._lacking(loss, potential) * self.test - self.turn.share * self.inflow * balance_test
        return in_cell * self.turn.dx + self._shut

    def should_be_open(
        self, evaluation: Evaluation, loss: Expr, potential: Expr, work: Work, slack: float
    ) -> np.ndarray:
        """For each crossing. One that is shut opens if it lacks more than `slack` for its largest inflow."""
        turn, cells = self.turn, self.turn.cells
        if self._needs is None:
            test = ufl.TestFunction(self._domain.discontinuous(0))
            through_cell = work(evaluation, -turn.delivery * test, cells)
            self._needs = FormKernel(self._domain, self._lacking(loss, potential) * test * turn.dx + through_cell)
        lacking = self._needs.write_to(np.empty((self._domain.cells.size, 1)))[cells, 0]
        is_within = self._inflows[cells] <= turn.most.x.array[cells]
        return np.where(self.is_open.x.array[cells] > 0, is_within, lacking > slack)
