"""Recognising time steps that have become too short for a run ever to reach its end."""

from collections import deque

from darcyx.formats.limits import MAX_STEPS

_MIN_STEP_SHARE = 2.0**-14  # a step may be cut down to this share of its intended size
# For each count, that many steps that had to be cut must cover this share of one intended step.
_MIN_ADVANCE_BY_CUT_COUNT = {12: 0.02, 40: 1.0}
_ADAPTIVE_STEPS = 1000  # the pace of this many steps is compared with the largest number of steps that a run may plan
# The steps count as growing if their later half covers this many times the time of the earlier half.
_RECOVERY_RATIO = 1.1


class CollapseWatch:
    """Follows the steps of one run. Its methods return why the run should stop, or None while it may go on."""

    def __init__(self) -> None:
        # The times at which the steps that had to be cut began.
        self._troubled: deque[float] = deque(maxlen=max(_MIN_ADVANCE_BY_CUT_COUNT))
        self._ends: deque[float] = deque(maxlen=_ADAPTIVE_STEPS + 1)

    def after_failure(self, time: float, size: float, intended: float) -> str | None:
        """Record that a step of this size from `time` did not converge, where one of size `intended` was wanted."""
        if time not in self._troubled:
            self._troubled.append(time)
        if size < _MIN_STEP_SHARE * intended:
            return f"they have shrunk from {intended:.3g} to {size:.3g} s, and still fail"
        for count, share in _MIN_ADVANCE_BY_CUT_COUNT.items():
            if len(self._troubled) >= count and (advance := time - self._troubled[-count]) < share * intended:
                return f"{count} had to be cut within {advance:.3g} s, and one should take {intended:.3g} s"
        return None

    def after_adaptive_step(self, end: float, span: float) -> str | None:
        """Record an accepted step that error control chose, in a run of this length."""
        self._ends.append(end)
        if len(self._ends) <= _ADAPTIVE_STEPS:
            return None
        first, middle = self._ends[0], self._ends[_ADAPTIVE_STEPS // 2]
        is_growing = end - middle > _RECOVERY_RATIO * (middle - first)
        if is_growing or (end - first) / _ADAPTIVE_STEPS >= span / MAX_STEPS:
            return None
        return f"to meet time.tolerance, the last {_ADAPTIVE_STEPS} of them covered only {end - first:.3g} s"
