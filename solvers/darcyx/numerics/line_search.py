"""Shortening a Newton step that passes the minimum of the energy."""

import math
from collections.abc import Callable

# All slopes are relative to that at the start of the step, which is 1; at the minimum it is 0.
OVERSHOT = -0.5  # at the step's end. Any less, and the full step still lowers a quadratic energy by three quarters
_NEAR_ENOUGH = 0.3
_MARGIN = 0.1  # of the bracket, within which a trial stays off its ends
_TRIALS = 30


def step_length(slope_at: Callable[[float], float], at_end: float) -> float:
    """By regula falsi. The last call of `slope_at` is for the length that is returned."""
    (short, short_slope), (long, long_slope) = (0.0, 1.0), (1.0, at_end)
    for _ in range(_TRIALS):
        fraction = short_slope / (short_slope - long_slope) if math.isfinite(long_slope) else 0.0
        length = short + (long - short) * min(max(fraction, _MARGIN), 1 - _MARGIN)
        slope = slope_at(length)
        if abs(slope) < _NEAR_ENOUGH:
            break
        if slope > 0:
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope
    return length
