"""Dividing the MPI ranks into teams, each of which runs one case at a time."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

from darcyx.assembly.parallel import on_root
from darcyx.formats.errors import CaseError


@dataclass(frozen=True)
class Team:
    """This rank's team: its communicator, its number, and how many teams there are."""

    comm: MPI.Comm
    number: int
    count: int


@contextmanager
def team_of(everyone: MPI.Comm, ranks_per_run: int) -> Iterator[Team]:
    """Split a communicator into teams of this many ranks, and yield this rank's team."""
    if ranks_per_run < 1 or everyone.size % ranks_per_run:
        raise CaseError(f"must divide the number of ranks, {everyone.size}", "--ranks-per-run")
    number = everyone.rank // ranks_per_run
    comm = everyone.Split(number)
    yield Team(comm, number, everyone.size // ranks_per_run)
    comm.Free()


def claimed_in_turn(names: list[str], everyone: MPI.Comm, team: Team, folder: Path) -> Iterator[str]:
    """Yield the names that fall to this team, where each goes to the first team that is free. All teams must iterate to
    the end.

    A team claims one by making a file, which needs no attention from a rank that is busy.
    """
    if team.count == 1:
        yield from names
        return
    claims = Path(on_root(everyone, lambda: tempfile.mkdtemp(prefix=".claims-", dir=folder)))

    def claim(name: str) -> bool:
        try:
            (claims / name).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    # Each team begins with its own share, so that the teams seldom try the same file.
    own = names[team.number :: team.count]
    yield from (name for name in dict.fromkeys([*own, *reversed(names)]) if on_root(team.comm, partial(claim, name)))
    everyone.Barrier()
    if everyone.rank == 0:
        shutil.rmtree(claims, ignore_errors=True)


@contextmanager
def silenced_logger() -> Iterator[None]:
    """Silence the logger `darcyx` within a block.

    The runs of a study keep their notes and warnings in their summaries.
    """
    logger = logging.getLogger("darcyx")
    disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = disabled
