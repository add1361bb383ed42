"""Estimates of an output's errors that its own history shows: those of long steps, and those of wide cells early on.

Backward Euler gives the true history averaged over a spread of times, whose variance is the sum of the squared steps.
A cell that holds one potential makes the history lag or lead by a share of the time that a change takes to cross it.
"""

import numpy as np

from darcyx.case.problem import Timing

_LAG_SHARE = 1 / 8  # of the time that a change takes to cross a cell; it follows from Theis's solution around a well
# The part of a well's first drawdown that is not due to its index, which has no lag.
_LAGGING_SHARE_OF_FIRST_DRAWDOWN = 0.1


def _since_jumps(timing: Timing, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for the end of each step, the time since the data last jumped, and whether the step is the
    first after.
    """
    origins = np.append(timing.start, timing.jumps)
    latest = origins[origins.searchsorted(ends - timing.slack).clip(1) - 1]
    return ends - latest, np.diff(latest, prepend=-np.inf) > 0


def errors_from_steps(timing: Timing, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the error that the time steps cause in a history, at each of its times. The first is the run's start.

    A value of NaN at the start stands for a flow, which has none there. The error is zero where too few steps follow a
    jump of the data to tell.
    """
    steps, rises = np.diff(times), np.diff(values)
    elapsed, is_first = _since_jumps(timing, times[1:])
    squares = np.cumsum(steps**2)
    variances = squares - np.maximum.accumulate(np.where(is_first, squares - steps**2, 0))
    slopes = rises / steps
    # These have an entry for each time but the first and the last, from the steps to either side of it.
    curvatures = np.where(is_first[1:], np.nan, np.abs(np.diff(slopes)) / (steps[1:] + steps[:-1]) * 2)
    # The curvature is zero where a history turns from rising faster to rising slower, but the error is not.
    nearby = np.maximum(curvatures, np.nan_to_num(np.append(curvatures[1:], 0)[: curvatures.size]))
    inner = np.minimum(variances[:-1] * nearby, steps[:-1] * np.abs(slopes[1:])) / 2
    last = np.nan
    if steps.size > 1:
        decay = min(abs(slopes[-1]) / max(abs(slopes[-2]), 1e-300), 1)
        last = np.minimum(variances[-1] * curvatures[-1] * decay, abs(rises[-1]) * max(decay, 0.3) * 1.5) / 2
    errors = np.nan_to_num(np.append(inner, last))
    return np.append(0, errors * (steps / elapsed if timing.scheme == "bdf2" else 1))


def errors_from_cells(
    timing: Timing, times: np.ndarray, values: np.ndarray, crossing_time: float, is_at_well: bool
) -> np.ndarray:
    """Return the error that cells with this crossing time cause in a probe's history, at each of its times."""
    elapsed, is_first = _since_jumps(timing, times[1:])
    slopes = np.abs(np.diff(values)) / np.diff(times)
    slopes[is_first] *= _LAGGING_SHARE_OF_FIRST_DRAWDOWN if is_at_well else 1
    return np.append(0, slopes * elapsed * np.log1p(_LAG_SHARE * crossing_time / elapsed))
