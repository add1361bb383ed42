"""A line search that shortens a Newton step which passes the minimum of the flow's energy."""

import math
from collections.abc import Callable

import numpy as np

from darcyx.numerics.nonlinear.strategy import AdjustedStep, StepStrategy
from darcyx.numerics.systems.system import System

# Slopes of the energy are relative to the slope at the start of the step. So they are 1 there, and 0 at the minimum.
_OVERSHOOT_SLOPE = -0.5  # with a final slope above this, the full step still lowers a quadratic energy by 75 %
_ACCEPTED_SLOPE = 0.3
_BRACKET_MARGIN = 0.1  # the share of the bracket by which a trial stays away from its ends
_MAX_TRIALS = 30
_MIN_VISIBLE_CHANGE = 1e-6  # the energy is quadratic in the change of flux, so round-off hides smaller changes


class LineSearch(StepStrategy):
    """Takes each step up to near the minimum of the energy, which is convex once the mass balance holds."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._point, self._residual = np.empty(system.size), np.empty(system.size)

    def adjust(self, x: np.ndarray, residual: np.ndarray, step: np.ndarray, is_first: bool) -> AdjustedStep:
        system = self._system
        first_slope = system.energy_slope(residual, step) or 1.0

        def slope_at(length: float) -> float:
            np.subtract(x, step if length == 1 else length * step, out=self._point)
            system.residual(self._point, self._residual)
            return system.energy_slope(self._residual, step) / first_slope

        length, slope = 1.0, slope_at(1.0)
        change = system.relative_change(self._point, step)
        # The negations make a slope or a change that is NaN count as too large.
        if not is_first and first_slope > 0 and not slope > _OVERSHOOT_SLOPE and not change[0] < _MIN_VISIBLE_CHANGE:
            length = step_length(slope_at, slope)
            step *= length
        return AdjustedStep(float(change.max()), length < 1, length < 1, self._residual)


def step_length(slope_at: Callable[[float], float], at_end: float) -> float:
    """Return the share of a step at which the energy's relative slope is nearly zero, found by regula falsi.

    `at_end` is the slope after the full step. The last call of `slope_at` is for the length that is returned.
    """
    (short, short_slope), (long, long_slope) = (0.0, 1.0), (1.0, at_end)
    for _ in range(_MAX_TRIALS):
        fraction = short_slope / (short_slope - long_slope) if math.isfinite(long_slope) else 0.0
        length = short + (long - short) * min(max(fraction, _BRACKET_MARGIN), 1 - _BRACKET_MARGIN)
        slope = slope_at(length)
        if abs(slope) < _ACCEPTED_SLOPE:
            break
        if slope > 0:
            short, short_slope = length, slope
        else:
            long, long_slope = length, slope
    return length
