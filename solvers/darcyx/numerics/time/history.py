"""The latest states of a run, and what can be extrapolated from them."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

_KEPT_STATES = 3  # BDF2 needs two states, and the estimate of its error one more


@dataclass(eq=False)
class History:
    """The last few times and states, with the newest first.

    They go back no further than the start or the last jump in the data.
    """

    times: list[float]
    states: list[np.ndarray]

    def add(self, time: float, state: np.ndarray) -> None:
        """Add the newest state, and forget the oldest if there are too many."""
        self.times, self.states = [time, *self.times[: _KEPT_STATES - 1]], [state, *self.states[: _KEPT_STATES - 1]]

    def restart(self) -> None:
        """Forget all but the newest state."""
        del self.times[1:], self.states[1:]

    def _lagrange_weights(self, time: float, order: int) -> list[float]:
        times = self.times[: order + 1]
        return [math.prod((time - other) / (own - other) for other in times if other != own) for own in times]

    def extrapolated(self, time: float, order: int) -> np.ndarray:
        """Return the state at some time, by polynomial extrapolation of this order."""
        return _weighted_sum(self._lagrange_weights(time, order), self.states) if order else self.states[0]

    def extrapolation_error(self, state: np.ndarray, time: float, order: int) -> np.ndarray:
        """Return the error that an extrapolation of this order makes in a state which is known at that time."""
        return _weighted_sum([-1, *self._lagrange_weights(time, order)], [state, *self.states])


def _weighted_sum(weights: list[float], vectors: list[np.ndarray]) -> np.ndarray:
    """Return a weighted sum of the first vectors, in one pass through memory where NumPy would make several."""
    result = np.zeros_like(vectors[0])
    into, *terms = (PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF) for x in [result, *vectors[: len(weights)]])
    into.maxpy(weights, terms)
    return result
