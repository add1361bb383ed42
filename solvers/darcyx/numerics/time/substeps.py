"""Adaptive steps of second order that need no history, for a linear model whose coefficients may jump at any time.

A step is Alexander's (1977) L-stable Runge-Kutta method. Its two stages are backward Euler solves with one matrix, so
the model sees nothing but the usual ∂w/∂t ≈ inverse_step × (w - reference).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from darcyx.models.flow_state import FlowState
from darcyx.numerics.errors import SolverError
from darcyx.numerics.nonlinear.newton import Newton
from darcyx.numerics.time.loop import TimeLoop

_STAGE = 1 - math.sqrt(0.5)  # the share of a step at which its first stage ends
_SAFETY_FACTOR = 0.9
_LEAST_RATIO, _LARGEST_RATIO = 1 / 16, 2.5  # of a step to the one that was tried before it
_MAX_HALVINGS = 40  # a step that is this many halvings of its interval is accepted, whatever its error
_MAX_SHORTEST_STEPS = 1000  # after so many of those in a row, the run is given up
_ESTIMATE_ACCURACY = 0.01
_MAX_DEPARTURE_FROM_LINE = 0.02  # within a step, the data must follow a straight line to this share of their range

# It takes an error, the state before a step and the state after it, and returns the size of the error relative to them.
type ErrorMeasure = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


@dataclass(frozen=True, eq=False)
class Substep:
    """One solved step. What has flowed during it is the sum over its stages of a duration times their flows."""

    start: float
    end: float
    state: np.ndarray
    stages: tuple[tuple[float, FlowState], ...]
    difference: np.ndarray  # from the solution of first order that the first stage implies


class SubstepLoop(TimeLoop):
    """Crosses given intervals of time in steps that meet a tolerance. The caller decides what becomes of each step."""

    def __init__(self, newton: Newton, tolerance: float, measure: ErrorMeasure) -> None:
        super().__init__(newton)
        self._tolerance, self._measure, self._shortest_steps = tolerance, measure, 0

    def move_to(self, time: float, state: np.ndarray) -> None:
        """Make this the present state."""
        self.history.times, self.history.states = [time], [state]

    def step_within(self, start: float, goal: float) -> Substep:
        """Return the next step in the interval from `start` to `goal`, as long as the tolerance allows."""
        clock, time = self.clock, self.time
        while True:
            end, halvings = _next_end(start, goal, time, clock.size or math.inf)
            size = end - time
            if any(s.departure_from_line(time, end) > _MAX_DEPARTURE_FROM_LINE for s in self._model.values.signals):
                clock.size = size / 2
                continue
            step = self.step_to(end)
            excess = self._error_of(step) / self._tolerance
            ratio = max(_SAFETY_FACTOR / math.sqrt(excess or 1e-300), _LEAST_RATIO)
            if excess <= 1 or halvings >= _MAX_HALVINGS or size < 64 * math.ulp(end):
                self._shortest_steps = self._shortest_steps + 1 if halvings >= _MAX_HALVINGS else 0
                if self._shortest_steps > _MAX_SHORTEST_STEPS:
                    raise SolverError(f"the transport's steps have shrunk to {size:.1g} s at t = {time:g} s")
                # A step that only its interval has kept short does not hold back the next.
                limit = max(_LARGEST_RATIO * size, clock.size or 0.0)
                clock.size = min(size * max(ratio, 1), limit)
                return step
            clock.size, clock.rejected = size * ratio, clock.rejected + 1

    def step_to(self, end: float) -> Substep:
        """Solve one step from the present state to the time `end`."""
        start, before, newton = self.time, self.state, self.newton
        size = end - start
        inverse_step, last = 1 / (_STAGE * size), newton.system.inverse_step
        if abs(inverse_step - last) <= inverse_step * max(1e-12, 8 * math.ulp(end) / size):
            inverse_step = last
        self._model.prepare(start + _STAGE * size)
        first = newton.solve(before, before, inverse_step, is_unforeseen=False)
        stages, change = [((1 - _STAGE) / _STAGE / inverse_step, newton.flow_state)], first - before
        reference = before + (1 - _STAGE) / _STAGE * change
        self._model.prepare(end)
        state = newton.solve(first, reference, inverse_step, is_unforeseen=False)
        return Substep(start, end, state, (*stages, (1 / inverse_step, newton.flow_state)), state - reference - change)

    def _error_of(self, step: Substep) -> float:
        """Return the relative error of a step.

        What settles far faster than the step, as in a conduit, makes a large difference but a small error. A solve with
        the step's matrix damps the one to the size of the other (Hairer and Wanner 1996, IV.8).
        """
        if not self._model.domain.any(step.difference):
            return 0.0
        system, error = self.newton.system, np.empty_like(step.difference)
        system.solve(system.inverse_step * step.difference, error, _ESTIMATE_ACCURACY)
        return self._measure(error, self.state, step.state)


def _next_end(start: float, goal: float, time: float, size: float) -> tuple[float, int]:
    """Return the end of a step from `time` that is no longer than `size`, and how often it halves its interval.

    Each step is a power of one half of the interval, and begins at a multiple of itself. So few matrices are needed.
    """
    length, position = goal - start, (time - start) / (goal - start)
    halvings = max(math.ceil(math.log2(length / min(size, length)) - 0.01), 0)
    slack = 8 * math.ulp(max(abs(start), abs(goal))) / length
    while halvings < _MAX_HALVINGS and abs(position - round(position * 2**halvings) / 2**halvings) > slack:
        halvings += 1
    count = round(position * 2**halvings) + 1
    return goal if count >= 2**halvings else start + length * count / 2**halvings, halvings
