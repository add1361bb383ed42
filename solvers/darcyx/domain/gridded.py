"""Large gridded data under MPI: rank 0 alone reads a file, and each rank gets the values at its own cells."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import gathered_in_turn, on_root, together
from darcyx.case.case import Case, problem_of, problem_with_grids
from darcyx.case.problem import Problem
from darcyx.case.readers.problem import is_on_one_rank
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid


def problem_on_all_ranks(case: Case, comm: MPI.Comm) -> Problem:
    """Return a case's problem on every rank. Only rank 0 has the values of its large grids."""

    def outlines() -> tuple[dict[str, Grid], list[str], list[str]]:
        problem = problem_of(case)
        grids = {
            name: grid.without_values() for name, grid in problem.files.grids.items() if is_on_one_rank(name, grid)
        }
        return grids, problem.notes, problem.warnings

    if comm.size == 1:
        return problem_of(case)
    grids, notes, warnings = on_root(comm, outlines)
    with together(comm):
        return (
            problem_of(case)
            if comm.rank == 0
            else replace(problem_with_grids(case, grids), notes=notes, warnings=warnings)
        )


def grid_values_at_own_cells(domain: Domain, problem: Problem) -> dict[Grid, np.ndarray]:
    """Return the values of each large grid at this rank's cells.

    Rank 0 answers the ranks in turn, which bounds its memory.
    """
    comm, grids = domain.comm, problem.large_grids
    if not grids or comm.size == 1:
        return {}

    def answer(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray] | CaseError:
        try:
            return [domain.frame.grid_values_at(key, grid, grid.values, points, rows) for grid, key in grids.items()]
        except CaseError as error:
            return error

    with gathered_in_turn(comm, (domain.midpoints, domain.rows)) as questions:
        for rank, question in enumerate(questions):
            if rank:
                comm.send(answer(*question), rank)
    found = comm.recv(source=0) if comm.rank else answer(domain.midpoints, domain.rows)
    with together(comm):
        if isinstance(found, CaseError):
            raise found
    return dict(zip(grids, found, strict=True))
