"""The one time loop. Both schemes are ∂w/∂t ≈ inverse_step × (w - reference), so no model knows which one runs."""

import math
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from darcyx.domain.parallel import total
from darcyx.numerics import schedule
from darcyx.numerics.errors import SolverError
from darcyx.numerics.newton import Newton

MAX_CUTS = 12  # halvings of a step that fails
_LARGEST_RATIO = 5  # of one step to the last, for BDF2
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
        if schedule.jumps_at(timing, time):
            del clock.times[1:], self.states[1:]
            clock.size = None
        goal = schedule.next_landing(timing, time) if timing.tolerance else schedule.planned(timing, time)
        size = clock.size or (timing.step if timing.tolerance else math.inf)
        cuts = 0
        while True:
            end = schedule.towards(time, size, goal)
            try:
                state, memory = self._attempt(end, surprise=cuts > 0)
            except SolverError as error:
                cuts, size = cuts + 1, (end - time) / 2
                if cuts > (1 if self._model.linear else MAX_CUTS) or time + size == time:
                    self.newton.system.write(self.states[0])
                    raise SolverError(
                        f"the step from t = {time:.9g} s failed, even when cut to {end - time:.3g} s:"
                        f" {error}\n{_ADVICE}"
                    ) from None
            else:
                factor = self._step_factor(state, end) if timing.tolerance else 2.0
                if factor >= 0.8 or end - time < 1e-9 * (end - timing.start):
                    break
                size = schedule.on_ladder(timing, (end - time) * max(factor, 0.1))
            clock.rejected += 1
        if timing.tolerance:
            clock.size = schedule.on_ladder(timing, (end - time) * min(max(factor, 1.0), 4.0))
        else:
            clock.size = end - time if cuts else None if end == goal else 2 * (end - time)
        self._accept(state, end)
        return Step(float(self._model.inverse_step.value), memory)

    def _attempt(self, end: float, surprise: bool) -> tuple[np.ndarray, float]:
        assert self._timing is not None
        model, times, states = self._model, self.clock.times, self.states
        size, reference, memory = end - times[0], states[0], 0.0
        inverse_step = 1 / size
        if (
            self._timing.scheme == "bdf2"
            and len(times) > 1
            and (ratio := size / (times[0] - times[1])) <= _LARGEST_RATIO
        ):
            inverse_step, memory = (1 + 2 * ratio) / (1 + ratio) / size, ratio**2 / (1 + 2 * ratio)
            reference = states[0] + memory * (states[0] - states[1])
        # Steps that differ by round-off only are one size, and share a matrix.
        if abs(inverse_step - model.inverse_step.value) > inverse_step * max(1e-12, 8 * math.ulp(end) / size):
            model.inverse_step.value = inverse_step
        self._scheme_order = 2 if memory else 1
        model.prepare(end, size if self._timing.scheme == "euler" else 0.0)
        surprise = surprise or len(times) == 1
        guess = self._extrapolated(end, 0 if surprise else self._order)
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

    def _step_factor(self, state: np.ndarray, end: float) -> float:
        """By how much the step could have been longer, from the gap between its result and an extrapolation."""
        assert self._timing is not None and self._timing.tolerance
        times = self.clock.times
        order = min(self._scheme_order, len(times) - 1)
        gap, change, size = self._sizes(self._miss(state, end, order), state - self.initial, state)
        self._peak = max(self.clock.peak, change)
        if order == 0:
            return 1.0
        share = 1 / (1 + float(self._model.inverse_step.value) * (end - times[order]))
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
