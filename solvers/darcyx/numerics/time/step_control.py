"""Choosing the size of an adaptive step, from the error of its solution and from the course of its data."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.case.problem import Timing
from darcyx.numerics.errors import SolverError
from darcyx.numerics.systems.system import System
from darcyx.numerics.time import schedule
from darcyx.numerics.time.history import History

# A step has missed something if a value departs from a straight line within it by this share of its range.
UNRESOLVED_DEPARTURE = 0.25
# Below this share of a value's range, the solution's own error is the better guide to the step size.
_MIN_DEPARTURE_FROM_LINE = 1e-4
# Errors are measured against at least this share of the change that the data will bring later.
_FORESEEN_CHANGE_SHARE = 1e-6
_SOLVER_NOISE = 1e-10  # a difference below this share of the state is the solver's own error
_SAFETY_FACTOR = 0.8  # a factor on the step that would just meet the tolerance
# The largest ratio of two steps; the next power of two would make BDF2 unstable.
_MAX_GROWTH = {"euler": 4.0, "bdf2": 2.0}
_MIN_STEP_RATIO = 0.1
# A step below this share of the time since the start is accepted, which passes a jump that nothing announced.
_MIN_STEP_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Attempt:
    """One solved time step, which may still be rejected."""

    end: float
    state: np.ndarray
    inverse_step: float
    memory: float  # the weight of the last step in BDF2; it is zero for backward Euler
    reference: np.ndarray  # the state from which the time derivative is measured
    span: float  # the time over which sources are averaged


# It solves up to a time; the flag says that the guess may be poor.
type Solve = Callable[[History, float, bool], Attempt]


class ErrorControl:
    """Controls the error of one time step.

    Errors are measured against `peak`, the largest change from the initial state so far.
    """

    def __init__(
        self, system: System, timing: Timing, history: History, initial: np.ndarray, peak: float, solve: Solve
    ) -> None:
        assert timing.tolerance is not None
        self._model, self._evolving = system.model, system.evolving
        self._timing, self._tolerance = timing, timing.tolerance
        self._history, self._initial, self.peak, self._solve = history, initial, peak, solve
        self._halved: np.ndarray | None = None

    def _evolving_norms(self, *vectors: np.ndarray) -> np.ndarray:
        """Return the norms of the evolving entries of some vectors.

        All cells count alike, so a mesh graded towards a well also resolves it in time.
        """
        parts = [vector[self._evolving] for vector in vectors]
        return np.asarray(np.sqrt(total(self._model.domain.comm, [part @ part for part in parts])))

    def estimate_coming_change(self) -> None:
        """Estimate the change to come, by single steps to the times at which the data are furthest from their start.

        Without it, the tail of a pulse would be followed in detail from the smallest number there is.
        """
        for time in sorted(
            {signal.time_of_largest_change for signal in self._model.values.signals} - {self._history.times[0]}
        ):
            with suppress(SolverError):
                (change,) = self._evolving_norms(self._solve(self._history, time, True).state - self._initial)
                self.peak = max(self.peak, _FORESEEN_CHANGE_SHARE * float(change))

    def following_the_data(self, size: float, goal: float) -> float:
        """Return a step size, up to this one, within which the data are nearly linear in time, since a step sees them
        only at its end.
        """
        time, size = self._history.times[0], schedule.quantized_step(self._timing, size)
        allowed = min(max(2 * self._tolerance, _MIN_DEPARTURE_FROM_LINE), UNRESOLVED_DEPARTURE)
        for signal in self._model.values.signals:
            while signal.departure_from_line(time, schedule.step_end_towards(time, size, goal)) > allowed:
                size /= 2
        return size

    def checked_attempt(self, end: float, is_unforeseen: bool) -> Attempt:
        """Solve a step. At the start or after a jump, also solve it in two halves, since nothing else can show its
        error.
        """
        if len(self._history.times) == 1:
            first = self._solve(self._history, (self._history.times[0] + end) / 2, True)
            self._halved = self._solve(History([first.end], [first.state]), end, True).state
        return self._solve(self._history, end, is_unforeseen)

    def judge(self, attempt: Attempt) -> tuple[bool, float]:
        """Return whether a step is accepted, and the size of the step to try next."""
        times, size = self._history.times, attempt.end - self._history.times[0]
        if self._halved is None:
            order = min(2 if attempt.memory else 1, len(times) - 1)
            miss = self._history.extrapolation_error(attempt.state, attempt.end, order)
            # This share of the miss is the step's own error.
            share = 1 / (1 + attempt.inverse_step * (attempt.end - times[order]))
        else:
            order, miss, share = 1, attempt.state - self._halved, 2.0  # two halves make half the error of the whole
        gap, change, state = self._evolving_norms(miss, attempt.state - self._initial, attempt.state)
        peak = max(self.peak, float(change))
        allowed = self._tolerance * peak + _SOLVER_NOISE * state
        factor = _SAFETY_FACTOR * (allowed / (share * gap)) ** (1 / (order + 1)) if gap else np.inf
        accepted = bool(factor >= _SAFETY_FACTOR or size < _MIN_STEP_SHARE * (attempt.end - self._timing.start))
        # After a sudden start, ever shorter steps look alike. So a rejected one's change sets the scale there too.
        if accepted or self._halved is not None:
            self.peak = peak
        least = 1.0 if accepted else _MIN_STEP_RATIO
        return accepted, schedule.quantized_step(
            self._timing, size * np.clip(factor, least, _MAX_GROWTH[self._timing.scheme])
        )
