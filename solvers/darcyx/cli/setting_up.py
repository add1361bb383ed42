"""Progress during a long set-up, and an end to it when a signal asks for one."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from darcyx.cli.failures import RESUMABLE
from darcyx.cli.launch import is_first, write_out
from darcyx.formats.stages import stage_log

_PAUSE = 5.0  # seconds between two lines of progress
_GRACE = 2.0  # seconds after a signal, within which a set-up may still end and the run save a checkpoint
_GLANCE = 0.1  # seconds


class _LastStage(logging.Handler):
    text = "reading the case"

    def emit(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage()


@contextmanager
def watched_setup(interrupted: Callable[[], bool] = bool, is_quiet: bool = False) -> Iterator[None]:
    """Watch the block from another thread. Nothing has been computed yet, so a signal may end the process at once."""
    stage, has_ended = _LastStage(), threading.Event()
    stage_log.handlers, stage_log.propagate = [stage], False
    stage_log.setLevel(logging.DEBUG)
    speaks = is_first() and not is_quiet

    def watch() -> None:
        began = said = calm = time.monotonic()
        while not has_ended.wait(_GLANCE):
            now = time.monotonic()
            calm = calm if interrupted() else now
            if now - calm > _GRACE:
                write_out(sys.stderr, "stopped while setting up; add --resume to go on\n" * speaks)
                os._exit(RESUMABLE)
            if speaks and now - said > _PAUSE:
                said = now
                write_out(sys.stderr, f"setting up, {now - began:.0f} s: {stage.text}\n")

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
