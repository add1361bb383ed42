"""Continuation methods, which reach a steady state in stages when Newton's method misses it from rest."""

import math
from collections.abc import Callable

import numpy as np

from darcyx.numerics.errors import SolverError
from darcyx.numerics.nonlinear.line_search import LineSearch
from darcyx.numerics.nonlinear.strategy import SolveFrom

_FIRST_REDUCTION = 8  # the factor by which the share of the hard term falls while no solve has succeeded
_MAX_STRIDE, _MIN_STRIDE = 4.0, 1.02  # bounds on the ratio of one share to the last
_MIN_SHARE = 1e-9
_STEP_GROWTH = 4  # the ratio of one pseudo-time step to the last
_MAX_STEPS, _STEPS_PER_STEADY_ATTEMPT = 120, 4


class LineSearchWithContinuation(LineSearch):
    """A line search that approaches a steady state by raising the model's `continuation_factor` from near 0 to 1."""

    max_iterations = 12  # from a good guess, Newton's method needs half as many

    def reach_steady_state(self, solve: SolveFrom, guess: np.ndarray) -> np.ndarray:
        model = self._system.model

        def solve_with_share(start: np.ndarray, share: float) -> np.ndarray:
            model.set_continuation_factor(share)
            try:
                return solve(start, 0.0)
            finally:
                model.set_continuation_factor(1.0)

        return parameter_continuation(solve_with_share, guess)


def parameter_continuation(solve: Callable[[np.ndarray, float], np.ndarray], guess: np.ndarray) -> np.ndarray:
    """Return the solution with the whole of a hard term, by way of solutions with smaller shares of it if need be.

    `solve` takes a guess and the share of that term.
    """
    reached, share = 0.0, 1.0
    while True:
        try:
            guess = solve(guess, share)
        except SolverError as error:
            share = math.sqrt(reached * share) or share / _FIRST_REDUCTION
            if share < max(_MIN_STRIDE * reached, _MIN_SHARE):
                raise SolverError(
                    f"it was solved with {reached:.2%} of its inertia and no more, so it may have no steady flow on"
                    f" this mesh: {error}"
                ) from None
            continue
        if share == 1:
            return guess
        stride = min((share / reached) ** 1.5, _MAX_STRIDE) if reached else 2.0
        reached, share = share, min(share * stride, 1.0)


def pseudo_transient_continuation(
    solve: SolveFrom, start: np.ndarray, easy_inverse_step: Callable[[], float]
) -> np.ndarray:
    """Return the steady state. If a direct solve fails, it is approached by ever longer time steps."""
    try:
        return solve(start, 0.0)
    except SolverError as error:
        failure, inverse_step, successes = error, easy_inverse_step(), 0
    for _ in range(_MAX_STEPS):
        is_steady = successes == _STEPS_PER_STEADY_ATTEMPT
        try:
            start = solve(start, 0.0 if is_steady else inverse_step)
        except SolverError as error:
            failure, inverse_step, successes = error, inverse_step * (1 if is_steady else _STEP_GROWTH), 0
            continue
        if is_steady:
            return start
        inverse_step, successes = inverse_step / _STEP_GROWTH, successes + 1
    raise SolverError(f"it was not reached by time stepping either: {failure}")
