"""Running a case, and estimating the error of each flow and probe by solving again with smaller cells and with shorter
steps.
"""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import on_root, total
from darcyx.case.case import Case, problem_of, with_problem
from darcyx.formats.errors import CaseError
from darcyx.numerics.errors import SolverError
from darcyx.report.automatic import draw_report
from darcyx.results.files import write_json
from darcyx.simulation import Result, Simulation, parts_of
from darcyx.studies.refining import reported_figures, step_ends, with_step_times
from darcyx.studies.teams import silenced_logger

# An error of order p is 1 / (1 - 2⁻ᵖ) times the change that halving brings. In space that is 1.33 for a smooth
# solution, and 2 or more at corners and jumps of the conductivity; this lies between them.
_CELL_FACTOR = 1.6
_STEP_FACTORS = {"euler": 2.0, "bdf2": 4 / 3}
# An estimate is at least this share of its larger part, since the parts are too uncertain to cancel wholly.
_LEAST_SHARE = 0.3
# Where each solve starts on the progress bar, and how much of the bar it takes.
_SHARES_OF_WORK = {"cells": (0.0, 0.8), "steps": (0.8, 0.2)}

type Progress = Callable[[float, str], None]


def run(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    estimate: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Solve a case to its end.

    Args:
        case: The case to solve.
        output: The folder for the result files. Without one, nothing is written.
        resume: Whether to continue from the checkpoint in `output`.
        overwrite: Whether to replace a run that `output` already holds.
        estimate: Whether to solve again more finely, and put the error of each flow and probe in `summary["accuracy"]`.
        comm: The MPI communicator to run on, by default that of all ranks.

    Returns:
        The summary, the tables and the final fields of the run, in SI units.

    Raises:
        CaseError: If the case or the output folder is not valid.
        SolverError: If the equations cannot be solved.
    """
    simulation = Simulation(case, output, resume=resume, overwrite=overwrite, comm=comm)
    for _ in simulation:
        pass
    if estimate:
        add_estimate(simulation)
    return simulation.result()


def add_estimate(
    simulation: Simulation,
    progress: Progress = lambda *_: None,
    interrupted: Callable[[], bool] = lambda: False,
) -> bool:
    """Add error estimates to the summary and the folder of a completed run, and return False if that was interrupted.

    If a finer solve fails, the run stands as it was, and the error is raised.
    """
    run, result = parts_of(simulation), simulation.result()
    case, problem, comm = run.case, run.problem, run.comm
    began, timing = time.monotonic(), problem.timing and with_step_times(problem.timing, step_ends(result))
    finer = {"cells": replace(problem, refinements=problem.refinements + 1, timing=timing)}
    factors = {"cells": _CELL_FACTOR}
    if problem.timing:
        finer["steps"] = replace(problem, timing=with_step_times(problem.timing, step_ends(result), parts=2))
        factors["steps"] = _STEP_FACTORS[problem.timing.scheme]
    given = reported_figures(result.summary)
    parts: dict[str, dict[str, np.ndarray]] = {key: {} for key in given}
    for cause, refined in finer.items():
        summary = _solve_refined(with_problem(case, refined), cause, comm, progress, interrupted)
        if summary is None:
            return False
        better = reported_figures(summary)
        for key, value in given.items():
            # A probe on the edge of a region may lose a field when the region is drawn more finely.
            parts[key][cause] = factors[cause] * np.subtract(value, better.get(key, np.nan))
    result.summary.update(
        _accuracy_entries({key: part for key, part in parts.items() if np.isfinite(part["cells"]).all()})
    )
    result.summary["seconds"]["estimate"] = time.monotonic() - began
    if (folder := result.folder) is not None:
        on_root(comm, lambda: write_json(folder / "summary.json", result.summary))
        if comm.rank == 0 and (folder / "report.html").exists():
            draw_report(folder, result.summary["cells"])
    return True


def _solve_refined(
    case: Case, cause: str, comm: MPI.Comm, progress: Progress, interrupted: Callable[[], bool]
) -> dict[str, Any] | None:
    """Return the summary of a case whose cells or steps, as `cause` says, have been halved, or None if it was
    interrupted.
    """
    timing, (begun, share) = problem_of(case).timing, _SHARES_OF_WORK[cause]
    try:
        with silenced_logger():
            simulation = Simulation(case, comm=comm)
            if total(comm, interrupted()):
                simulation.stop()
            for state in simulation:
                if timing:
                    fraction = (state.time - timing.start) / (timing.end - timing.start)
                    progress(begun + share * fraction, f"with the {cause} halved, t = {state.time:.6g} s")
                if interrupted():
                    simulation.stop()
            summary = simulation.result().summary
    except CaseError as error:
        advice = f"{error.cause}\nThat is with the {cause} halved for the error estimate; the run itself is complete"
        raise CaseError(advice, error.key, error.file) from None
    except SolverError as error:
        raise SolverError(f"the run is complete, but with its {cause} halved for the error estimate {error}") from None
    return summary if summary["status"] == "completed" else None


def _accuracy_entries(parts: dict[str, dict[str, np.ndarray]]) -> dict[str, Any]:
    """Return the summary's entries for the errors, from each figure's signed errors by cause.

    That of a vector is a length.
    """
    sizes = {key: {cause: float(np.linalg.norm(x)) for cause, x in part.items()} for key, part in parts.items()}
    return {
        "accuracy": {
            key: max(float(np.linalg.norm(sum(part.values()))), _LEAST_SHARE * max(sizes[key].values()))
            for key, part in parts.items()
        },
        "accuracy_by_cause": sizes,
    }
