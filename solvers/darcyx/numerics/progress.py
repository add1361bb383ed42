"""Progress messages from a solve that takes a long time."""

import logging
import time

from mpi4py import MPI

_REPORT_INTERVAL = 5.0  # the seconds of silence after which a message is due


class ProgressLogger:
    """Sends messages to the logger `darcyx.progress` from the first rank."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._is_first = comm.rank == 0
        self.begin()

    def begin(self) -> None:
        """Start to count the time of silence."""
        self._last = time.monotonic()

    def report(self, text: str) -> None:
        """Log a message at once."""
        self.begin()
        if self._is_first:
            logging.getLogger("darcyx.progress").info(text)

    def report_if_due(self, text: str) -> None:
        """Log a message if none has been logged for a while."""
        if time.monotonic() - self._last > _REPORT_INTERVAL:
            self.report(text)
