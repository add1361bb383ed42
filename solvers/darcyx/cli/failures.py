"""The end of a command that fails: one message, the right exit code, and no rank left waiting."""

import os
import sys
import time
import traceback
from typing import Any, NoReturn

from darcyx.cli.launch import is_first_rank
from darcyx.formats.errors import CaseError
from darcyx.numerics.errors import SolverError

FAILED, BAD_INPUT, RESUMABLE = 1, 2, 75
_WAIT_FOR_OTHER_RANKS = 3.0  # seconds to wait for the other ranks to fail too


def fail(error: BaseException) -> NoReturn:
    """Print an error once, however many ranks met it, and end all ranks with the exit code for its kind."""
    code = BAD_INPUT if isinstance(error, CaseError) else FAILED
    if isinstance(error, KeyboardInterrupt):
        code, message = RESUMABLE, "interrupted"
    elif isinstance(error, MemoryError):
        message = "out of memory; use a coarser mesh, or more nodes"
    elif isinstance(error, CaseError | SolverError | OSError):
        message = str(error)
    else:
        message = "a fault in darcyx itself:\n" + "".join(traceback.format_exception(error)).rstrip()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1 and not _all_failed(mpi.COMM_WORLD):
        # The others wait in some collective call. Of several that failed, the lowest rank speaks first.
        time.sleep(2 * mpi.COMM_WORLD.rank / mpi.COMM_WORLD.size)
        print(f"error: on rank {mpi.COMM_WORLD.rank}: {message}", file=sys.stderr, flush=True)
        time.sleep(0.1)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        mpi.COMM_WORLD.Abort(code)
    if is_first_rank():
        print(f"error: {message}", file=sys.stderr, flush=True)
    elif not mpi or mpi.COMM_WORLD.size == 1:
        time.sleep(0.5)  # a launcher may kill the first copy, which has the message, when another exits
    sys.exit(code)


def _all_failed(comm: Any) -> bool:
    """Return whether all other ranks fail too within a few seconds.

    The ranks tell each other by messages with a tag of their own, which cannot be mistaken for an unfinished collective
    call.
    """
    tag, deadline = 32000, time.monotonic() + _WAIT_FOR_OTHER_RANKS
    others = [rank for rank in range(comm.size) if rank != comm.rank] if comm.rank == 0 else [0]
    if comm.rank:
        comm.isend(None, 0, tag)
    for rank in others:
        while not comm.iprobe(rank, tag):
            if time.monotonic() > deadline + bool(comm.rank):
                return False
            time.sleep(0.005)
        comm.recv(source=rank, tag=tag)
    for rank in others if comm.rank == 0 else ():
        comm.send(None, rank, tag)
    return True
