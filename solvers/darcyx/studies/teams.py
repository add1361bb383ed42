"""Ranks in teams, each of which runs one case at a time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from darcyx.formats.errors import CaseError


@dataclass(frozen=True)
class Team:
    comm: MPI.Comm
    number: int
    count: int


@contextmanager
def team_of(everyone: MPI.Comm, ranks_per_run: int) -> Iterator[Team]:
    if ranks_per_run < 1 or everyone.size % ranks_per_run:
        raise CaseError(f"must divide the number of ranks, {everyone.size}", "--ranks-per-run")
    number = everyone.rank // ranks_per_run
    comm = everyone.Split(number)
    yield Team(comm, number, everyone.size // ranks_per_run)
    comm.Free()


@contextmanager
def quiet() -> Iterator[None]:
    """A study's runs keep their notes and warnings in their summaries."""
    logger = logging.getLogger("darcyx")
    disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = disabled
