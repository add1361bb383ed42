"""Where the next time step ends."""

import math

import numpy as np

from darcyx.case.problem import Timing

_SNAP = 1e-6  # of a step: a planned time this near to a landing is that landing
_SAME_RUNG = 0.01  # a short step late in a run loses digits, and must not fall to the rung below for that
LARGEST_ADAPTIVE_STEP = 0.1  # of the whole span, so that a quiet spell cannot hide what follows it


def next_landing(timing: Timing, time: float) -> float:
    return float(timing.landings[np.searchsorted(timing.landings, time, side="right")])


def planned(timing: Timing, time: float) -> float:
    """The next time of the uniform or growing sequence, or a landing before it. A resumed run finds the same."""
    if not timing.planned:
        return next_landing(timing, time)
    origin, growth = timing.last_jump(time) if timing.regrow else timing.start, timing.growth
    elapsed = (time - origin) / timing.step
    count = elapsed if growth == 1 else math.log1p(elapsed * (growth - 1)) / math.log(growth)
    count = math.floor(count + max(_SNAP, 4 * math.ulp(time) / timing.step)) + 1
    target = origin + timing.step * (count if growth == 1 else math.expm1(count * math.log(growth)) / (growth - 1))
    landing = next_landing(timing, time)
    return landing if target >= landing - _SNAP * (target - time) else target


def towards(time: float, size: float, goal: float) -> float:
    """A step of about this size that does not pass the goal and leaves no sliver before it."""
    if goal - time <= size * (1 + _SNAP):
        return goal
    return (time + goal) / 2 if goal - time < 1.4 * size else time + size


def on_ladder(timing: Timing, size: float) -> float:
    """Adaptive steps are the first times a power of two, so that runs of them share a factorisation."""
    size = min(size, LARGEST_ADAPTIVE_STEP * (timing.end - timing.start))
    return float(timing.step * 2.0 ** math.floor(math.log2(size / timing.step) + _SAME_RUNG))
