"""Signs of life from a long solve."""

import logging
import time

from mpi4py import MPI

_PAUSE = 5.0  # seconds


class Pulse:
    """It goes to the logger `darcyx.progress`, from the first rank."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._is_first = comm.rank == 0
        self.begin()

    def begin(self) -> None:
        self._last = time.monotonic()

    def say(self, text: str) -> None:
        self.begin()
        if self._is_first:
            logging.getLogger("darcyx.progress").info(text)

    def beat(self, text: str) -> None:
        """Say it, if nothing has been said for a while."""
        if time.monotonic() - self._last > _PAUSE:
            self.say(text)
