"""Choosing the size of an adaptive step, from the error of its solution and from the course of its data."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.case.problem import Timing
from darcyx.numerics import schedule
from darcyx.numerics.errors import SolverError
from darcyx.numerics.history import History
from darcyx.numerics.system import System

UNRESOLVED = 0.25  # of a value's range: a step within which it bends by more has missed something
_LEAST_BEND = 1e-4  # of its range; finer than this, the solution's own error is the better guide
_FORESEEN = 1e-6  # of the change that the data will bring: less than this is no change yet
_NOISE = 1e-10  # of the state, below which a gap is the solver's
_SAFETY = 0.8  # on the step that would just meet the tolerance
_MOST_GROWTH = {"euler": 4.0, "bdf2": 2.0}  # rungs of the ladder; the next would make BDF2 unstable
_MOST_SHRINKING = 0.1
_SHORTEST = 1e-9  # of the time since the start; it takes a step across a jump that nothing announced


@dataclass(frozen=True, eq=False)
class Attempt:
    end: float
    state: np.ndarray
    inverse_step: float
    memory: float  # zero in a step of Euler's
    reference: np.ndarray  # from which the time derivative is measured
    span: float  # over which sources are averaged


type Solve = Callable[[History, float, bool], Attempt]  # to a time; the flag says that the guess may be poor


class ErrorControl:
    """For one step. Errors count against `peak`, the largest change from the initial state so far."""

    def __init__(
        self, system: System, timing: Timing, history: History, initial: np.ndarray, peak: float, solve: Solve
    ) -> None:
        assert timing.tolerance is not None
        self._model, self._evolving = system.model, system.evolving
        self._timing, self._tolerance = timing, timing.tolerance
        self._history, self._initial, self.peak, self._solve = history, initial, peak, solve
        self._halved: np.ndarray | None = None

    def _sizes(self, *vectors: np.ndarray) -> np.ndarray:
        """Norms of what evolves. Cells count alike, so a mesh graded towards a well also resolves it in time."""
        parts = [vector[self._evolving] for vector in vectors]
        return np.asarray(np.sqrt(total(self._model.domain.comm, [part @ part for part in parts])))

    def foresee(self) -> None:
        """Take a rough change to come, from single steps to where the data are furthest from their start.

        Without it, the tail of a pulse would be followed in detail from the smallest number there is.
        """
        for time in sorted({signal.furthest for signal in self._model.values.signals} - {self._history.times[0]}):
            with suppress(SolverError):
                (change,) = self._sizes(self._solve(self._history, time, True).state - self._initial)
                self.peak = max(self.peak, _FORESEEN * float(change))

    def following_the_data(self, size: float, goal: float) -> float:
        """A step sees the data at its end only, so it must be short enough for them to be straight within it."""
        time, size = self._history.times[0], schedule.on_ladder(self._timing, size)
        allowed = min(max(2 * self._tolerance, _LEAST_BEND), UNRESOLVED)
        for signal in self._model.values.signals:
            while signal.bend(time, schedule.towards(time, size, goal)) > allowed:
                size /= 2
        return size

    def checked_attempt(self, end: float, surprise: bool) -> Attempt:
        """At the start or after a jump, nothing but two half steps can show a step's error."""
        if len(self._history.times) == 1:
            first = self._solve(self._history, (self._history.times[0] + end) / 2, True)
            self._halved = self._solve(History([first.end], [first.state]), end, True).state
        return self._solve(self._history, end, surprise)

    def judge(self, attempt: Attempt) -> tuple[bool, float]:
        """Whether it is accepted, and the size of the step to try next."""
        times, size = self._history.times, attempt.end - self._history.times[0]
        if self._halved is None:
            order = min(2 if attempt.memory else 1, len(times) - 1)
            miss = self._history.miss(attempt.state, attempt.end, order)
            share = 1 / (1 + attempt.inverse_step * (attempt.end - times[order]))  # of that gap is the step's own error
        else:
            order, miss, share = 1, attempt.state - self._halved, 2.0  # two halves make half the error of the whole
        gap, change, state = self._sizes(miss, attempt.state - self._initial, attempt.state)
        peak = max(self.peak, float(change))
        allowed = self._tolerance * peak + _NOISE * state
        factor = _SAFETY * (allowed / (share * gap)) ** (1 / (order + 1)) if gap else np.inf
        accepted = bool(factor >= _SAFETY or size < _SHORTEST * (attempt.end - self._timing.start))
        # After a sudden start, ever shorter steps look alike. So a rejected one's change sets the scale there too.
        if accepted or self._halved is not None:
            self.peak = peak
        least = 1.0 if accepted else _MOST_SHRINKING
        return accepted, schedule.on_ladder(
            self._timing, size * np.clip(factor, least, _MOST_GROWTH[self._timing.scheme])
        )
