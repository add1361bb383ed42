"""Running a case to its end, on its own mesh or on one that has been refined to an accuracy."""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from darcyx.assembly.parallel import on_root, together, world
from darcyx.case.case import Case, portable_data, with_problem
from darcyx.case.problem import Problem
from darcyx.domain.gridded import problem_on_all_ranks
from darcyx.formats.errors import CaseError
from darcyx.numerics.errors import SolverError
from darcyx.results.archive import run_folder
from darcyx.results.stored_refinement import holds_refinement, with_stored_refinement
from darcyx.simulation import Result, Simulation
from darcyx.studies.adaptation import Target, refined_to
from darcyx.studies.estimate import add_estimate
from darcyx.studies.trials import Trials


def run(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    estimate: bool = False,
    accuracy: float | None = None,
    max_cells: int | None = None,
    comm: MPI.Comm | None = None,
) -> Result:
    """Solve a case to its end.

    Args:
        case: The case to solve.
        output: The folder for the result files. Without one, nothing is written.
        resume: Whether to continue from the checkpoint in `output`.
        overwrite: Whether to replace a run that `output` already holds.
        estimate: Whether to solve again more finely, and put the error of each flow and probe in `summary["accuracy"]`.
        accuracy: A relative error, such as 0.01. The cells and the steps are refined until every reported flow and head
            is that accurate, and `summary["accuracy"]` has the errors that remain.
        max_cells: The most cells that this refinement may make. If it stops there, a warning says what was reached.
        comm: The MPI communicator to run on, by default that of all ranks.

    Returns:
        The summary, the tables and the final fields of the run, in SI units.

    Raises:
        CaseError: If the case or the output folder is not valid.
        SolverError: If the equations cannot be solved.
    """
    trials, path = Trials(case, comm or world()), None if output is None else Path(output)
    simulation = start_simulation(trials, path, resume, overwrite, target_of(accuracy, max_cells))
    for _ in simulation:
        pass
    if estimate and "accuracy" not in simulation.result().summary:
        add_estimate(simulation)
    return simulation.result()


def target_of(accuracy: float | None, max_cells: int | None) -> Target | None:
    """Return the target of refinement that a caller's arguments give, or None if they ask for none."""
    if accuracy is None and max_cells is not None:
        raise CaseError("limits the refinement to an accuracy, so give that too", "max_cells")
    return None if accuracy is None else Target(accuracy, max_cells)


def start_simulation(
    trials: Trials,
    path: Path | None,
    resume: bool,
    overwrite: bool,
    target: Target | None,
    while_setting_up: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Simulation:
    """Return a simulation of a case, after refining it to a target if there is one.

    A refinement that was interrupted is kept in the folder, and the simulation then stops at once. Resuming goes on
    with it.
    """
    case, comm = trials.case, trials.comm
    stored = _refined_in_folder(trials, path) if resume and path else None
    earlier = stored.accuracy_entries["refinement"] if stored else {}
    if earlier.get("status") == "stopped":
        target = target or Target(earlier["accuracy"])
    elif target is None or (earlier.get("status") in ("met", "limited") and earlier["accuracy"] <= target.accuracy):
        with while_setting_up():
            return Simulation(case, path, resume=resume, overwrite=overwrite, comm=comm)
    elif resume and path and on_root(comm, (path / "summary.json").exists):
        cause = "holds a run that was not refined to this accuracy, so it cannot be resumed with it"
        raise CaseError(f"{cause}; use --overwrite or another -o", file=str(path))

    problem, folder, began = problem_on_all_ranks(case, comm), None, time.monotonic()
    if stored:
        problem = replace(stored, timing=problem.timing)
    with together(comm):  # a folder that cannot be used is refused before the work, and not after it
        folder = run_folder(path, resume, overwrite) if path and comm.rank == 0 else None
    try:
        # A case that cannot be solved fails again in the run itself, which keeps the results up to then.
        with suppress(SolverError):
            problem = refined_to(target, trials, problem)
            problem.accuracy_entries["refinement"]["seconds"] = time.monotonic() - began
    finally:
        if folder:
            folder.release()
    simulation = Simulation(with_problem(case, problem), path, overwrite=overwrite or bool(stored), comm=comm)
    if problem.accuracy_entries.get("refinement", {}).get("status") == "stopped":
        simulation.stop()
    return simulation


def _refined_in_folder(trials: Trials, path: Path) -> Problem | None:
    """Return the case's problem with the refinement that a folder holds, or None if it holds none."""
    if not on_root(trials.comm, lambda: holds_refinement(path)):
        return None
    problem = problem_on_all_ranks(trials.case, trials.comm)
    return with_stored_refinement(problem, portable_data(trials.case), path, trials.comm)
