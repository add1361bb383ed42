"""Deciding when a run writes its fields, when it checks them, and when it saves a checkpoint."""

import math
import time

import numpy as np

from darcyx.case.problem import Output, Timing

DEFAULT_FRAMES = 20


class Cadence:
    """The schedule of a transient run's output."""

    def __init__(self, timing: Timing, output: Output) -> None:
        self._timing, self._output, self._saved_at = timing, output, time.monotonic()

    def is_regular(self, before: float, now: float) -> bool:
        """Return whether a step has passed one of the evenly spaced times at which the fields are checked."""
        start, interval = self._timing.start, (self._timing.end - self._timing.start) / DEFAULT_FRAMES
        last, this = (math.floor((t + 1e-9 * (now - before) - start) / interval) for t in (before, now))
        return last < this

    def is_frame(self, before: float, now: float, steps: int) -> bool:
        """Return whether the fields are to be written after the step that has just ended."""
        output, span = self._output, self._timing.end - self._timing.start
        if output.every:
            return steps % output.every == 0
        if output.times is not None:
            return bool((np.abs(output.times - now) <= 1e-11 * span + 2 * math.ulp(now)).any())
        return self.is_regular(before, now)

    def is_checkpoint(self, steps: int) -> bool:
        """Return whether a checkpoint is due, by the count of steps or by this rank's clock."""
        every = self._output.checkpoint_every
        overdue = time.monotonic() - self._saved_at > self._output.checkpoint_interval
        return overdue or bool(every and steps and steps % every == 0)

    def saved(self) -> None:
        """Restart the wall-clock interval, because a checkpoint has just been written."""
        self._saved_at = time.monotonic()
