"""The one time loop. Both schemes are ∂w/∂t ≈ inverse_step × (w - reference), so no model knows which one runs."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.case.problem import LARGEST_BDF2_RATIO
from darcyx.numerics import schedule
from darcyx.numerics.errors import SolverError
from darcyx.numerics.newton import Newton

MAX_CUTS = 12  # halvings of a step that fails
_UNRESOLVED = 0.25  # of a value's range: a step within which it bends by more has missed something
_FORESEEN = 1e-6  # of the change that the data will bring: less than this is no change yet
_LEAST_BEND = 1e-4  # of its range; finer than this, the solution's own error is the better guide
_ADVICE = (
    "Check the case with `darcyx check`. Then try a larger solver.max_iterations or solver.regularization, or"
    ' solver.linear = "direct"; for a steady case, a transient run towards it.'
)


@dataclass
class Clock:
    """With the states, all that the next step depends on."""

    times: list[float]  # of the latest states, newest first, back to the start or a jump of the data
    steps: int = 0
    size: float | None = None  # the step to try next, where it is not the planned one
    peak: float = 0.0  # largest change from the initial state so far
    rejected: int = 0


@dataclass(frozen=True)
class Step:
    """Summing flow / inverse_step + memory × (the last step's sum) gives amounts that the scheme conserves."""

    inverse_step: float
    memory: float
    unresolved: tuple[str, ...] = ()  # keys whose formulas do more within the step than it can follow


def _combination(weights: list[float], vectors: list[np.ndarray]) -> np.ndarray:
    """Of as many vectors as there are weights, in one pass through memory where NumPy would make several."""
    result = np.zeros_like(vectors[0])
    into, *terms = (PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF) for x in [result, *vectors[: len(weights)]])
    into.maxpy(weights, terms)
    return result


@dataclass(eq=False)
class TimeLoop:
    newton: Newton
    clock: Clock
    states: list[np.ndarray]  # at the clock's times
    initial: np.ndarray
    _order: int = field(default=0, init=False)  # of the extrapolation that gives the first guess

    def __post_init__(self) -> None:
        self._model = self.newton.system.model
        self._timing = self._model.problem.timing

    @property
    def time(self) -> float:
        return self.clock.times[0]

    def solve_steady(self) -> Step:
        self._model.prepare(self.time)
        try:
            self.states = [self.newton.solve(self.states[0], self.states[0], surprise=True)]
        except SolverError as error:
            raise SolverError(f"the steady solve failed: {error}\n{_ADVICE}") from None
        return Step(0.0, 0.0)

    def advance(self) -> Step:
        """Take one step; it is cut until it converges and meets `time.tolerance`."""
        timing, clock, time = self._timing, self.clock, self.time
        assert timing is not None
        if timing.jumps_at(time):
            del clock.times[1:], self.states[1:]
            clock.size = None
        if timing.tolerance and not clock.steps:
            clock.peak = _FORESEEN * self._change_to_come()
        goal = schedule.next_landing(timing, time) if timing.tolerance else schedule.planned(timing, time)
        size = self._following_the_data(clock.size or timing.step, goal) if timing.tolerance else clock.size or math.inf
        cuts = 0
        while True:
            end = schedule.towards(time, size, goal)
            try:
                halved = self._in_two_halves(end) if timing.tolerance and len(clock.times) == 1 else None
                state, memory = self._attempt(end, clock.times, self.states, surprise=cuts > 0)
            except SolverError as error:
                cuts, size = cuts + 1, (end - time) / 2
                if cuts > (1 if self._model.linear else MAX_CUTS) or time + size == time:
                    self.newton.system.write(self.states[0])
                    raise SolverError(
                        f"the step from t = {time:.9g} s failed, even when cut to {end - time:.3g} s:"
                        f" {error}\n{_ADVICE}"
                    ) from None
            else:
                factor = self._step_factor(state, end, halved) if timing.tolerance else 2.0
                if factor >= 0.8 or end - time < 1e-9 * (end - timing.start):
                    break
                size = schedule.on_ladder(timing, (end - time) * max(factor, 0.1))
            clock.rejected += 1
        if timing.tolerance:
            most = 2.0 if timing.scheme == "bdf2" else 4.0  # the ladder's rung below the limit of BDF2's stability
            clock.size = schedule.on_ladder(timing, (end - time) * min(max(factor, 1.0), most))
        else:
            clock.size = end - time if cuts else None if end == goal else 2 * (end - time)
        self._accept(state, end)
        missed = [signal.key for signal in self._model.values.signals if signal.bend(time, end) > _UNRESOLVED]
        return Step(float(self._model.inverse_step.value), memory, tuple(missed))

    def _change_to_come(self) -> float:
        """A rough one, from a single step to where the data are furthest from their start.

        Without it, the tail of a pulse would be followed in detail from the smallest number there is.
        """
        changes = [0.0]
        for time in {signal.furthest for signal in self._model.values.signals} - {self.time}:
            with suppress(SolverError):
                state, _ = self._attempt(time, self.clock.times, self.states, surprise=True)
                changes.append(self._sizes(state - self.initial)[0])
        return float(max(changes))

    def _following_the_data(self, size: float, goal: float) -> float:
        """A step sees the data at its end only, so it must be short enough for them to be straight within it."""
        timing, time = self._timing, self.time
        assert timing is not None and timing.tolerance
        size, allowed = schedule.on_ladder(timing, size), min(max(2 * timing.tolerance, _LEAST_BEND), _UNRESOLVED)
        for signal in self._model.values.signals:
            while signal.bend(time, schedule.towards(time, size, goal)) > allowed:
                size /= 2
        return size

    def _in_two_halves(self, end: float) -> np.ndarray:
        """The state after two steps of Euler's. At the start or after a jump, nothing else shows a step's error."""
        middle = (self.time + end) / 2
        halfway, _ = self._attempt(middle, [self.time], self.states, surprise=True)
        return self._attempt(end, [middle], [halfway], surprise=True)[0]

    def _attempt(
        self, end: float, times: list[float], states: list[np.ndarray], surprise: bool
    ) -> tuple[np.ndarray, float]:
        """One step from the newest of these states."""
        assert self._timing is not None
        model = self._model
        size, reference, memory = end - times[0], states[0], 0.0
        inverse_step = 1 / size
        if (
            self._timing.scheme == "bdf2"
            and len(times) > 1
            and (ratio := size / (times[0] - times[1])) <= LARGEST_BDF2_RATIO
        ):
            inverse_step, memory = (1 + 2 * ratio) / (1 + ratio) / size, ratio**2 / (1 + 2 * ratio)
            reference = states[0] + memory * (states[0] - states[1])
        # Steps that differ by round-off only are one size, and share a matrix.
        if abs(inverse_step - model.inverse_step.value) > inverse_step * max(1e-12, 8 * math.ulp(end) / size):
            model.inverse_step.value = inverse_step
        self._scheme_order = 2 if memory else 1
        model.prepare(end, size if self._timing.scheme == "euler" else 0.0)
        surprise = surprise or len(times) == 1
        guess = states[0] if surprise else self._extrapolated(end, self._order)
        return self.newton.solve(guess, reference, surprise), memory

    def _weights(self, time: float, order: int) -> list[float]:
        times = self.clock.times[: order + 1]
        return [math.prod((time - other) / (own - other) for other in times if other != own) for own in times]

    def _extrapolated(self, time: float, order: int) -> np.ndarray:
        return _combination(self._weights(time, order), self.states) if order else self.states[0]

    def _miss(self, state: np.ndarray, time: float, order: int) -> np.ndarray:
        """What an extrapolation to that state's time is off by."""
        return _combination([-1, *self._weights(time, order)], [state, *self.states])

    def _sizes(self, *vectors: np.ndarray) -> np.ndarray:
        """Norms of what evolves. Cells count alike, so a mesh graded towards a well also resolves it in time."""
        parts = [vector[self._model.evolving] for vector in vectors]
        return np.asarray(np.sqrt(total(self.newton.system.comm, [part @ part for part in parts])))

    def _step_factor(self, state: np.ndarray, end: float, halved: np.ndarray | None) -> float:
        """By how much the step could have been longer, from its result's gap to an extrapolation or to `halved`."""
        assert self._timing is not None and self._timing.tolerance
        times = self.clock.times
        if halved is None:
            order = min(self._scheme_order, len(times) - 1)
            miss = self._miss(state, end, order)
            share = 1 / (1 + float(self._model.inverse_step.value) * (end - times[order]))
        else:
            order, miss, share = 1, state - halved, 2.0  # two halves make half the error of the whole
        gap, change, size = self._sizes(miss, state - self.initial, state)
        self._peak = max(self.clock.peak, change)
        if halved is not None:
            # After a sudden start, ever shorter steps look alike. The change that is sure to come sets the scale.
            self.clock.peak = self._peak
        allowed = self._timing.tolerance * self._peak + 1e-10 * size
        return 4.0 if gap == 0 else float(0.8 * (allowed / (share * gap)) ** (1 / (order + 1)))

    def _accept(self, state: np.ndarray, end: float) -> None:
        clock = self.clock
        if self.newton.last_iterations > 1:
            # The next guess takes the order that would have been best for this step.
            misses = (self._miss(state, end, order) for order in range(len(clock.times)))
            self._order = int(np.argmin([self.newton.system.change(state, miss).max() for miss in misses]))
        if self._timing and self._timing.tolerance:
            clock.peak = self._peak
        clock.times, self.states = [end, *clock.times[:2]], [state, *self.states[:2]]
        clock.steps += 1
