"""When a solve is done, and how accurately each of its linear systems needs solving. No test depends on the units."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from darcyx.numerics.system import EPSILON, Defect

CLOSURE = 1e-10  # of the throughput: the imbalance that one solve may leave
# Where round-off stalls the iteration, these of the flow will do: for the cells' residuals, and for their sum.
_STALLED_LOCAL, _STALLED_NET = 1e-7, 1e-8
_STILL = 4  # iterations in a row that change next to nothing, after which only round-off is left
_EXACT_LAW = 50 * EPSILON  # a residual that is nothing but round-off
_NOISE = 1e3 * EPSILON  # a relative change that is
_SLOWEST = 0.9  # the rate of contraction that is assumed at worst; the changes to come add up to ten times the last
_AGEING = 1.1  # a step, of what a second iteration would change; so one is soon taken again
_LOOSEST = 0.01  # accuracy of a linear solve
_ROUGH, _ROUGH_ACCURACY = 0.1, 1e-6  # far from the solution the secants span many decades, and need this of a solve
_SAFETY = 0.1  # on the tolerance, wherever a guess stands for a measurement
_TINY = 1e-300


@dataclass
class Precedent:
    """The last solve that took exactly two iterations. It tells whether a like one can stop after its first."""

    progress: np.ndarray  # after the first: its change, and the residuals of the law and of the mass
    second_change: float


class Progress:
    """The course of the present solve, and what the last ones suggest of it."""

    def __init__(self, tolerance: float, linear: bool, sections: float) -> None:
        """`sections` is about how many layers of cells the flow crosses; each may leave a residual."""
        self._tolerance, self._linear, self._sections = tolerance, linear, sections
        self._expected = 1.0  # change in the first iteration
        self._precedent: Precedent | None = None
        self.begin(surprise=True)

    def begin(self, surprise: bool) -> None:
        """With `surprise`, the last solves say nothing about how good the first guess is."""
        self.changes: list[float] = []  # the relative size of each update; none in a linear solve
        self.defects: list[Defect] = []  # before the first iteration, and after each
        self._excess = math.inf  # of the mass residuals over what they may be
        self._damped = False
        if surprise:
            self._expected, self._precedent = 1.0, None

    def end(self) -> None:
        if self.changes:
            self._expected = self.changes[0]
        if len(self.changes) > 1:
            self._precedent = Precedent(self._first_progress(), self.changes[1]) if len(self.changes) == 2 else None
        elif self._precedent:
            self._precedent.second_change *= _AGEING

    @property
    def change(self) -> float:
        """The last one, or that expected of the first."""
        return self.changes[-1] if self.changes else self._expected

    def add_change(self, change: float, damped: bool) -> None:
        self.changes.append(change)
        self._damped = damped

    def linear_accuracy(self) -> float:
        """Enough to keep convergence quadratic, or to reach the tolerance."""
        tolerance, first = self._tolerance, not self.changes
        if self._linear:
            return min(max(_SAFETY / self._excess, _SAFETY * tolerance), _LOOSEST)
        coming = max(self.change if first else self.change**2, 1e-30)  # the change that this solve will make
        goal = tolerance * (_SAFETY**2 if first else _SAFETY)  # a first iteration that goes further may be the last
        accuracy = _ROUGH_ACCURACY if self.change > _ROUGH else min(max(coming, goal / coming), _LOOSEST)
        if first and self._precedent and self._precedent.second_change < tolerance:  # it nearly was
            return min(accuracy, tolerance / 2 / coming)
        return accuracy

    def is_done(self, defect: Defect, flow: float) -> bool:
        """After an iteration that left this defect. `flow` is the largest there is."""
        stalled = len(self.defects) > 1 and defect.local > self.defects[-1].local / 2
        self.defects.append(defect)
        through_all = self._sections * flow
        self._excess = max(
            defect.local / (self._tolerance * through_all + defect.round_off),
            abs(defect.net) / (CLOSURE * flow + defect.round_off),
        )
        stands_still = len(self.changes) >= _STILL and max(self.changes[-_STILL:]) < _SAFETY * self._tolerance
        least_net = max(_STALLED_NET * flow * stalled, defect.resolution * stands_still)
        near_enough = defect.local < _STALLED_LOCAL * through_all and abs(defect.net) < least_net
        if not (self._excess <= 1 or near_enough):
            return False
        exact = defect.law is not None and defect.law <= _EXACT_LAW
        return self._linear or exact or not self.changes or self._is_settled(defect.law or 0.0)

    def _first_progress(self) -> np.ndarray:
        return np.maximum([self.changes[0], self.defects[1].law or 0.0, self.defects[1].local], _TINY)

    def _is_settled(self, law: float) -> bool:
        """Whether what the iteration would still change is within the tolerance."""
        tolerance, change = self._tolerance, self.changes[-1]
        if len(self.changes) == 1 and self._precedent and law <= tolerance:
            worse = (self._first_progress() / self._precedent.progress).max()
            if worse * max(self._precedent.second_change, _SAFETY * tolerance) <= tolerance / 2:
                return True
        if len(self.changes) == 1 or self._damped:  # no rate of contraction is known
            return max(change, law) <= tolerance
        previous = max(self.changes[-2], _TINY)
        # Where nothing flows, a flux far below any other still leaves a residual in a singular law. Two small
        # changes in a row show that it moves neither field.
        if change <= max(_SAFETY * tolerance, _NOISE) and previous <= tolerance / _SAFETY**2:
            return True
        rate = min(max(change / previous, law / max(self.defects[-2].law or 0.0, _TINY)), 1)
        return max(change * rate / (1 - min(rate, _SLOWEST)), law) <= tolerance

    def table(self) -> list[str]:
        """The last iterations, for the message of a failure."""
        lines = [
            f"  {number:9d}  {f'{change:9.2e}' if change is not None else '':9}"
            f"  {defect.law or 0:12.2e}  {defect.local:13.2e}"
            for number, (defect, change) in enumerate(itertools.zip_longest(self.defects[1:], self.changes), 1)
            if defect
        ]
        return ["  iteration     change  law residual  mass residual", *lines[-8:]] if lines else []
