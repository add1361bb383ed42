"""When a solve has converged, and how accurately each of its linear systems must be solved.

No test depends on the units.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.system import ResidualNorms

MAX_IMBALANCE = 1e-10  # the imbalance that one solve may leave, as a share of the throughput
# Where round-off stalls the iteration, these shares of the flow are accepted: for the cells' residuals, and for their
# sum.
_STALLED_LOCAL, _STALLED_NET = 1e-7, 1e-8
_STANDSTILL_ITERATIONS = 4  # after this many iterations in a row that change next to nothing, only round-off is left
_ROUND_OFF_LAW_RESIDUAL = 50 * EPSILON  # a residual of the flow law below this is nothing but round-off
_ROUND_OFF_CHANGE = 1e3 * EPSILON  # a relative change below this is nothing but round-off
# The worst rate of contraction that is assumed; the changes to come then add up to ten times the last.
_SLOWEST_CONTRACTION = 0.9
# The expected second change grows by this factor at each step, so that a second iteration is soon taken again.
_EXPECTATION_GROWTH = 1.1
_LOOSEST_ACCURACY = 0.01  # the loosest relative accuracy of a linear solve
# After a change above the first of these, the secants span many decades, and a linear solve needs the second as its
# accuracy.
_ROUGH_CHANGE, _ROUGH_ACCURACY = 0.1, 1e-6
_SAFETY_FACTOR = 0.1  # a factor on the tolerance, wherever an estimate stands in for a measurement
_TINY = 1e-300


@dataclass
class TwoIterationSolve:
    """The last solve that took exactly two iterations. It tells whether a similar solve can stop after its first."""

    progress: np.ndarray  # the change, the law's residual and the mass residual after the first iteration
    second_change: float


class ConvergenceTest:
    """Follows the iterations of a solve and decides when it is done, with the help of what earlier solves did."""

    def __init__(self, tolerance: float, linear: bool, sections: float) -> None:
        """Set the test up. `sections` is about how many layers of cells the flow crosses, each of which may leave a
        residual.
        """
        self._tolerance, self._linear, self._sections = tolerance, linear, sections
        self._expected = 1.0  # the relative change that is expected of a first iteration
        self._two_iteration_solve: TwoIterationSolve | None = None
        self.begin(is_unforeseen=True)

    def begin(self, is_unforeseen: bool) -> None:
        """Start a new solve. With `is_unforeseen`, the earlier solves say nothing about how good its first guess is."""
        self.changes: list[float] = []  # the relative size of each update; it stays empty in a linear solve
        self.residuals: list[ResidualNorms] = []  # before the first iteration, and after each
        self._excess = math.inf  # the ratio of the mass residuals to the values that they may have
        self._damped = False
        if is_unforeseen:
            self._expected, self._two_iteration_solve = 1.0, None

    def end(self) -> None:
        """Remember how the solve that has just converged went."""
        if self.changes:
            self._expected = self.changes[0]
        if len(self.changes) > 1:
            self._two_iteration_solve = (
                TwoIterationSolve(self._state_after_first_iteration(), self.changes[1])
                if len(self.changes) == 2
                else None
            )
        elif self._two_iteration_solve:
            self._two_iteration_solve.second_change *= _EXPECTATION_GROWTH

    @property
    def change(self) -> float:
        """Return the relative change of the last iteration, or the change that is expected of the first."""
        return self.changes[-1] if self.changes else self._expected

    def add_change(self, change: float, damped: bool) -> None:
        self.changes.append(change)
        self._damped = damped

    def linear_accuracy(self) -> float:
        """Return the accuracy of the next linear solve, which is just enough to converge quadratically or to reach the
        tolerance.
        """
        tolerance, first = self._tolerance, not self.changes
        if self._linear:
            return min(max(_SAFETY_FACTOR / self._excess, _SAFETY_FACTOR * tolerance), _LOOSEST_ACCURACY)
        coming = max(self.change if first else self.change**2, 1e-30)  # the change that this solve will make
        # A first iteration that goes further may be the last.
        goal = tolerance * (_SAFETY_FACTOR**2 if first else _SAFETY_FACTOR)
        accuracy = (
            _ROUGH_ACCURACY if self.change > _ROUGH_CHANGE else min(max(coming, goal / coming), _LOOSEST_ACCURACY)
        )
        # The last solve was nearly done after one iteration.
        if first and self._two_iteration_solve and self._two_iteration_solve.second_change < tolerance:
            return min(accuracy, tolerance / 2 / coming)
        return accuracy

    def is_done(self, residual: ResidualNorms, flow: float) -> bool:
        """Record the residual after an iteration, and return whether the solve has converged.

        `flow` is the largest flow in the model.
        """
        stalled = len(self.residuals) > 1 and residual.local > self.residuals[-1].local / 2
        self.residuals.append(residual)
        through_all = self._sections * flow
        self._excess = max(
            residual.local / (self._tolerance * through_all + residual.round_off),
            abs(residual.net) / (MAX_IMBALANCE * flow + residual.round_off),
        )
        stands_still = (
            len(self.changes) >= _STANDSTILL_ITERATIONS
            and max(self.changes[-_STANDSTILL_ITERATIONS:]) < _SAFETY_FACTOR * self._tolerance
        )
        least_net = max(_STALLED_NET * flow * stalled, residual.resolution * stands_still)
        near_enough = residual.local < _STALLED_LOCAL * through_all and abs(residual.net) < least_net
        if not (self._excess <= 1 or near_enough):
            return False
        exact = residual.law is not None and residual.law <= _ROUND_OFF_LAW_RESIDUAL
        return self._linear or exact or not self.changes or self._is_settled(residual.law or 0.0)

    def _state_after_first_iteration(self) -> np.ndarray:
        return np.maximum([self.changes[0], self.residuals[1].law or 0.0, self.residuals[1].local], _TINY)

    def _is_settled(self, law: float) -> bool:
        """Return whether all that further iterations would change is within the tolerance."""
        tolerance, change = self._tolerance, self.changes[-1]
        if len(self.changes) == 1 and self._two_iteration_solve and law <= tolerance:
            worse = (self._state_after_first_iteration() / self._two_iteration_solve.progress).max()
            if worse * max(self._two_iteration_solve.second_change, _SAFETY_FACTOR * tolerance) <= tolerance / 2:
                return True
        if len(self.changes) == 1 or self._damped:  # no rate of contraction is known
            return max(change, law) <= tolerance
        previous = max(self.changes[-2], _TINY)
        # Where nothing flows, a flux far below any other still leaves a residual in a singular law. Two small
        # changes in a row show that it moves neither field.
        if change <= max(_SAFETY_FACTOR * tolerance, _ROUND_OFF_CHANGE) and previous <= tolerance / _SAFETY_FACTOR**2:
            return True
        rate = min(max(change / previous, law / max(self.residuals[-2].law or 0.0, _TINY)), 1)
        return max(change * rate / (1 - min(rate, _SLOWEST_CONTRACTION)), law) <= tolerance

    def table(self) -> list[str]:
        """Return the last iterations as the lines of a table, for the message of a failure."""
        lines = [
            f"  {number:9d}  {f'{change:9.2e}' if change is not None else '':9}"
            f"  {residual.law or 0:12.2e}  {residual.local:13.2e}"
            for number, (residual, change) in enumerate(itertools.zip_longest(self.residuals[1:], self.changes), 1)
            if residual
        ]
        return ["  iteration     change  law residual  mass residual", *lines[-8:]] if lines else []
