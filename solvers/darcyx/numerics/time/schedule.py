"""Choosing the time at which the next step ends. A landing is a time that a step must hit, such as an output time."""

import math

import numpy as np

from darcyx.case.problem import Timing

_LANDING_TOLERANCE = 1e-6  # a planned time within this share of a step from a landing is moved to that landing
# Round-off in a short step late in a run must not halve it, so this much is added to its binary logarithm.
_ROUNDING_MARGIN = 0.01
LARGEST_ADAPTIVE_STEP = 0.1  # as a share of the whole run, so that a quiet spell cannot hide what follows it


def next_landing(timing: Timing, time: float) -> float:
    """Return the first time after this one that a step must hit."""
    return float(timing.landings[np.searchsorted(timing.landings, time, side="right")])


def next_planned_time(timing: Timing, time: float) -> float:
    """Return the next time of the uniform or growing sequence of steps, or a landing before it.

    A resumed run finds the same.
    """
    if not timing.planned:
        return next_landing(timing, time)
    origin, growth = timing.last_jump(time) if timing.regrow else timing.start, timing.growth
    elapsed = (time - origin) / timing.step
    count = elapsed if growth == 1 else math.log1p(elapsed * (growth - 1)) / math.log(growth)
    count = math.floor(count + max(_LANDING_TOLERANCE, 4 * math.ulp(time) / timing.step)) + 1
    target = origin + timing.step * (count if growth == 1 else math.expm1(count * math.log(growth)) / (growth - 1))
    landing = next_landing(timing, time)
    return landing if target >= landing - _LANDING_TOLERANCE * (target - time) else target


def step_end_towards(time: float, size: float, goal: float) -> float:
    """Return the end of a step of about this size that does not pass the goal and leaves no sliver before it."""
    if goal - time <= size * (1 + _LANDING_TOLERANCE):
        return goal
    return (time + goal) / 2 if goal - time < 1.4 * size else time + size


def quantized_step(timing: Timing, size: float) -> float:
    """Return the largest step up to this size that is the first step times a power of two, so that many steps share a
    factorisation.
    """
    size = min(size, LARGEST_ADAPTIVE_STEP * (timing.end - timing.start))
    return float(timing.step * 2.0 ** math.floor(math.log2(size / timing.step) + _ROUNDING_MARGIN))
