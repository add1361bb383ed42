"""The progress lines during a long set-up, and its end when a signal asks for a stop."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from darcyx.cli.failures import RESUMABLE
from darcyx.cli.launch import is_first_rank, write_out
from darcyx.formats.stages import stage_log

_PROGRESS_INTERVAL = 5.0  # seconds between two lines of progress
_GRACE_PERIOD = 2.0  # seconds after a signal, within which a set-up may still end and the run save a checkpoint
_POLL_INTERVAL = 0.1  # seconds between two looks for a signal


class _LastStage(logging.Handler):
    """A log handler that remembers which stage of the set-up was announced last."""

    text = "reading the case"

    def emit(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage()


@contextmanager
def watched_setup(interrupted: Callable[[], bool] = bool, is_quiet: bool = False) -> Iterator[None]:
    """Print the progress of the enclosed set-up from another thread, and end the process if it is interrupted.

    Nothing has been computed yet, so ending at once loses nothing.
    """
    stage, has_ended = _LastStage(), threading.Event()
    stage_log.handlers, stage_log.propagate = [stage], False
    stage_log.setLevel(logging.DEBUG)
    speaks = is_first_rank() and not is_quiet

    def watch() -> None:
        began = said = calm = time.monotonic()
        while not has_ended.wait(_POLL_INTERVAL):
            now = time.monotonic()
            calm = calm if interrupted() else now
            if now - calm > _GRACE_PERIOD:
                write_out(sys.stderr, "stopped while setting up; add --resume to go on\n" * speaks)
                os._exit(RESUMABLE)
            if speaks and now - said > _PROGRESS_INTERVAL:
                said = now
                write_out(sys.stderr, f"setting up, {now - began:.0f} s: {stage.text}\n")

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
