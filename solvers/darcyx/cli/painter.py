"""Loading Matplotlib takes as long as a small run. Where a core is free, a second process does it meanwhile."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from darcyx.cli.launch import launched_rank


@contextmanager
def painter(folder: Path, wanted: bool) -> Iterator[Callable[[], bool]]:
    """Gives a function that has the run's report written, and says whether it was."""
    # A process that has loaded MPI must not fork.
    alone = launched_rank() is None and "mpi4py.MPI" not in sys.modules
    if not (wanted and alone and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1):
        yield lambda: False
        return
    (orders, order), (answer, answers) = os.pipe(), os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.close(order)
            from darcyx.results.report import report_run

            if os.read(orders, 1):
                report_run(folder)
                os.write(answers, b"1")
        finally:
            os._exit(0)  # after any failure the run draws the report itself, and tells what is wrong
    os.close(answers)

    def paint() -> bool:
        os.write(order, b"1")
        return bool(os.read(answer, 1))

    try:
        yield paint
    finally:
        with suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        for end in (orders, order, answer):
            os.close(end)
