"""Reductions over the MPI ranks, and ways for all ranks to fail together."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.formats.errors import CaseError
from darcyx.formats.launchers import launched_process_count

_IN_TURN_TAG = 1204  # the MPI tag of the messages that `gathered_in_turn` sends
_BUSY_WAIT, _LONGEST_SLEEP = 0.002, 0.005  # seconds


def world() -> MPI.Comm:
    """Return the communicator of all ranks.

    It raises an error in one of several copies that the wrong launcher has started alone.
    """
    copies, variable = launched_process_count()
    if MPI.COMM_WORLD.size == 1 and copies > 1 and not os.environ.get("DARCYX_INDEPENDENT"):
        raise CaseError(
            f"{copies} copies were started ({variable}), but each is alone: the launcher is not that of this"
            f" installation's MPI ({mpi_library_name()}). Use `darcyx run -n {copies}`, or the mpirun that"
            " `darcyx doctor` names. If the copies are meant to be separate runs, set DARCYX_INDEPENDENT=1"
        )
    return MPI.COMM_WORLD


def mpi_library_name() -> str:
    """Return the name and version of the MPI library."""
    return " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())


def _wait_for_all(comm: MPI.Comm) -> None:
    """Wait until all ranks arrive, and sleep if that takes long, as it does while one rank compiles or draws.

    MPI's own waits keep a core busy, which slows the working rank wherever cores are shared.
    """
    if comm.size > 1:
        request, start = comm.Ibarrier(), time.monotonic()
        while not request.Test():
            if (waited := time.monotonic() - start) > _BUSY_WAIT:
                time.sleep(min(waited / 20, _LONGEST_SLEEP))


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except (CaseError, OSError) as error:
        failure = error
    _wait_for_all(comm)
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failures[0]


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Call a function on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = result if comm.size == 1 else comm.bcast(result)  # type: ignore[assignment]
    return shared


@contextmanager
def gathered_in_turn[T](comm: MPI.Comm, mine: T) -> Iterator[Iterator[T]]:
    """Give rank 0 an iterator over the objects of all ranks, so that it never holds them all at once.

    The other ranks get an empty one.
    """

    def arriving() -> Iterator[T]:
        if comm.rank == 0:
            yield mine
            yield from (comm.recv(source=rank, tag=_IN_TURN_TAG) for rank in range(1, comm.size))

    if comm.rank:
        comm.ssend(mine, 0, _IN_TURN_TAG)
    items = arriving()
    try:
        yield items
    finally:
        for _ in items:  # after an error, no rank is left waiting
            pass


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Return the sum over all ranks of a number, or of an array entry by entry. `op` chooses another reduction."""
    values = np.array(local, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op)
    return values if values.ndim else float(values)


def largest(comm: MPI.Comm, local: np.ndarray) -> float:
    """Return the largest entry of an array on all ranks, or minus infinity if it has none."""
    return float(total(comm, np.asarray(local, dtype=float).max(initial=-np.inf), MPI.MAX))


def extremes(comm: MPI.Comm, local: np.ndarray) -> tuple[float, float]:
    """Return the smallest and the largest entry of an array on all ranks."""
    local = np.asarray(local, dtype=float)
    low, high = total(comm, [-local.min(initial=np.inf), local.max(initial=-np.inf)], MPI.MAX)
    return -float(low), float(high)


def count_nodes(comm: MPI.Comm) -> int:
    """Return the number of machines on which the ranks run."""
    return len(set(comm.allgather(MPI.Get_processor_name())))
