"""The time loop. Backward Euler and BDF2 are both ∂w/∂t ≈ inverse_step × (w - reference), so no model knows which one
runs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from darcyx.case.problem import LARGEST_BDF2_RATIO
from darcyx.numerics.errors import SolverError, StalledRun
from darcyx.numerics.nonlinear.newton import Newton
from darcyx.numerics.time import schedule
from darcyx.numerics.time.collapse import CollapseWatch
from darcyx.numerics.time.history import History
from darcyx.numerics.time.step_control import UNRESOLVED_DEPARTURE, Attempt, ErrorControl

MAX_CUTS = 12  # how often a step that fails may be halved
# Steps whose relative difference is below this, or is round-off, count as equal and share a matrix.
_STEP_SIZE_TOLERANCE = 1e-12
_USUAL_ADAPTIVE_STEP = 0.01  # a normal adaptive step, as a share of the time since the data last jumped
_FAILURE_ADVICE = (
    "Check the case with `darcyx check`. Then try a larger solver.max_iterations or solver.regularization, or"
    ' solver.linear = "direct"; for a steady case, a transient run towards it.'
)


@dataclass
class Clock:
    """The counters and the step size that the next step depends on, beside the `History`. Checkpoints store them."""

    steps: int = 0
    size: float | None = None  # the step to try next, where it is not the planned one
    peak: float = 0.0  # the largest change from the initial state so far
    rejected: int = 0


@dataclass(frozen=True)
class Step:
    """The record of one time step that the budget needs.

    The amount that the scheme conserves is flow / inverse_step + memory × (the last step's amount).
    """

    inverse_step: float
    memory: float
    unresolved: tuple[str, ...] = ()  # the keys whose values change more within the step than it can follow


class TimeLoop:
    """Advances a model in time from the values that its unknowns hold, or solves for its steady state."""

    last: Attempt  # the newest step

    def __init__(self, newton: Newton) -> None:
        self.newton, self._model = newton, newton.system.model
        self.initial = newton.system.read()
        if not self.initial.any():
            self.initial = np.zeros(self.initial.size)  # untouched zeros take no memory
        self.history, self.clock = History([self._model.values.start], [self.initial]), Clock()
        self._timing = self._model.problem.timing
        self._watch = CollapseWatch()
        self._order = 0  # the order of the extrapolation that gives the first guess

    @property
    def time(self) -> float:
        return self.history.times[0]

    @property
    def state(self) -> np.ndarray:
        return self.history.states[0]

    def start_from_unknowns(self) -> None:
        """Take the present values of the model's unknowns as the initial state."""
        self.initial = self.newton.system.read()
        self.history.states = [self.initial]
        self.newton.system.write(self.initial)  # this updates the ghost entries

    def solve_steady(self) -> Step:
        """Solve for the steady state, and make it the present state."""
        self._model.prepare(self.time)
        try:
            self.history.states = [self.newton.solve(self.state, self.state, 0.0, is_unforeseen=True)]
        except SolverError as error:
            raise SolverError(f"the steady solve failed: {error}\n{_FAILURE_ADVICE}") from None
        self.last = Attempt(self.time, self.state, 0.0, 0.0, self.initial, 0.0)
        return Step(0.0, 0.0)

    def hold_until(self, time: float) -> None:
        """Count a step in which the steady state stays as it is, while something else moves in it."""
        self.history.times = [time]
        self.clock.steps += 1

    def advance(self) -> Step:
        """Take one time step, which is cut until it converges and meets `time.tolerance`."""
        timing, time = self._timing, self.time
        assert timing is not None
        if timing.jumps_at(time):
            self.history.restart()
            self.clock.size = None
        attempt = self._adaptive_step() if timing.tolerance else self._planned_step()
        if self.newton.last_iterations > 1:
            # The next guess takes the order that would have been best for this step.
            misses = (
                self.history.extrapolation_error(attempt.state, attempt.end, order)
                for order in range(len(self.history.times))
            )
            self._order = int(
                np.argmin([self.newton.system.relative_change(attempt.state, miss).max() for miss in misses])
            )
        self.history.add(attempt.end, attempt.state)
        self.last = attempt
        self.clock.steps += 1
        missed = [
            signal.key
            for signal in self._model.values.signals
            if signal.departure_from_line(time, attempt.end) > UNRESOLVED_DEPARTURE
        ]
        return Step(attempt.inverse_step, attempt.memory, tuple(missed))

    def _planned_step(self) -> Attempt:
        """Take the next step of the plan. After a cut, the steps double until they meet the plan again."""
        assert self._timing is not None
        goal, rejected = schedule.next_planned_time(self._timing, self.time), self.clock.rejected
        attempt = self._step_until_converged(self.clock.size or math.inf, goal, goal - self.time, self._step_to)
        size = attempt.end - self.time
        self.clock.size = size if self.clock.rejected > rejected else None if attempt.end == goal else 2 * size
        return attempt

    def _adaptive_step(self) -> Attempt:
        """Take the next step under error control, repeating it with shorter steps until one is accepted."""
        timing, clock = self._timing, self.clock
        assert timing is not None
        control = ErrorControl(self.newton.system, timing, self.history, self.initial, clock.peak, self._attempt_step)
        if not clock.steps:
            control.estimate_coming_change()
        goal = schedule.next_landing(timing, self.time)
        size = control.following_the_data(clock.size or timing.step, goal)
        since_jump = self.time - timing.last_jump(self.time)
        usual = min(max(timing.step, _USUAL_ADAPTIVE_STEP * since_jump), goal - self.time)
        while True:
            attempt = self._step_until_converged(size, goal, usual, control.checked_attempt)
            accepted, size = control.judge(attempt)
            if accepted:
                if cause := self._watch.after_adaptive_step(attempt.end, timing.end - timing.start):
                    raise StalledRun(f"the time steps collapse at t = {self.time:.9g} s: {cause}", attempt.state)
                clock.size, clock.peak = size, control.peak
                return attempt
            clock.rejected += 1

    def _step_until_converged(
        self, size: float, goal: float, intended: float, step_to: Callable[[float, bool], Attempt]
    ) -> Attempt:
        """Take a step of about this size towards the goal, halving it for as long as its solve fails.

        `intended` is the size that the step would have if no solve had ever failed.
        """
        time, cuts = self.time, 0
        while True:
            end = schedule.step_end_towards(time, size, goal)
            try:
                return step_to(end, cuts > 0)
            except SolverError as error:
                cuts, size, verdict = cuts + 1, (end - time) / 2, None
                if cuts > (1 if self._model.linear else MAX_CUTS) or time + size == time:
                    verdict = f"the step from t = {time:.9g} s failed, even when cut to {end - time:.3g} s"
                elif cause := self._watch.after_failure(time, end - time, intended):
                    verdict = f"the time steps collapse at t = {time:.9g} s: {cause}"
                if verdict:
                    last_iterate = self.newton.system.read()
                    self.newton.system.write(self.state)
                    raise StalledRun(f"{verdict}: {error}\n{_FAILURE_ADVICE}", last_iterate) from None
            self.clock.rejected += 1

    def _step_to(self, end: float, is_unforeseen: bool) -> Attempt:
        return self._attempt_step(self.history, end, is_unforeseen)

    def _attempt_step(self, history: History, end: float, is_unforeseen: bool) -> Attempt:
        """Solve one step from the newest state of a history to the time `end`."""
        assert self._timing is not None
        times, states = history.times, history.states
        size, bdf2 = end - times[0], self._timing.scheme == "bdf2"
        inverse_step, memory, reference = 1 / size, 0.0, states[0]
        if bdf2 and len(times) > 1 and (ratio := size / (times[0] - times[1])) <= LARGEST_BDF2_RATIO:
            share = ratio**2 / (1 + 2 * ratio)
            if self.newton.strategy.can_start_from(carried := states[0] + share * (states[0] - states[1]), states[0]):
                inverse_step, memory, reference = (1 + 2 * ratio) / (1 + ratio) / size, share, carried
        last = self.newton.system.inverse_step
        if abs(inverse_step - last) <= inverse_step * max(_STEP_SIZE_TOLERANCE, 8 * math.ulp(end) / size):
            inverse_step = last
        self._model.prepare(end, span := 0.0 if bdf2 else size)
        is_unforeseen = is_unforeseen or len(times) == 1
        guess = history.extrapolated(end, 0 if is_unforeseen else self._order)
        state = self.newton.solve(guess, reference, inverse_step, is_unforeseen)
        return Attempt(end, state, inverse_step, memory, reference, span)
