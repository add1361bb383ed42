"""Reaching a steady solution that Newton's method misses from rest, by stages."""

import math
from collections.abc import Callable

import numpy as np

from darcyx.numerics.errors import SolverError

PATIENCE = 12  # iterations; from a good guess, Newton's method needs half as many
_RETREAT = 8  # the factor on the share while no solve has succeeded
_LONGEST, _SHORTEST = 4.0, 1.02  # factors from one share to the next
_LEAST_SHARE = 1e-9
_GROWTH = 4  # of the steps in time
_STEPS, _STEPS_TO_A_TRY = 120, 4


def approached(solve: Callable[[np.ndarray, float], np.ndarray], guess: np.ndarray) -> np.ndarray:
    """`solve` takes a guess and the share of the hard term. The whole of it is tried first."""
    reached, share = 0.0, 1.0
    while True:
        try:
            guess = solve(guess, share)
        except SolverError as error:
            share = math.sqrt(reached * share) or share / _RETREAT
            if share < max(_SHORTEST * reached, _LEAST_SHARE):
                raise SolverError(
                    f"it was solved with {reached:.2%} of its inertia and no more, so it may have no steady flow on"
                    f" this mesh: {error}"
                ) from None
            continue
        if share == 1:
            return guess
        stride = min((share / reached) ** 1.5, _LONGEST) if reached else 2.0
        reached, share = share, min(share * stride, 1.0)


def in_time(
    solve: Callable[[np.ndarray, float], np.ndarray], start: np.ndarray, first_pace: Callable[[], float]
) -> np.ndarray:
    """By ever longer time steps, if it must be. `solve` takes a start and the inverse of a step, or zero."""
    try:
        return solve(start, 0.0)
    except SolverError as error:
        failure, pace, streak = error, first_pace(), 0
    for _ in range(_STEPS):
        is_last = streak == _STEPS_TO_A_TRY
        try:
            start = solve(start, 0.0 if is_last else pace)
        except SolverError as error:
            failure, pace, streak = error, pace * (1 if is_last else _GROWTH), 0
            continue
        if is_last:
            return start
        pace, streak = pace / _GROWTH, streak + 1
    raise SolverError(f"it was not reached in time either: {failure}")
