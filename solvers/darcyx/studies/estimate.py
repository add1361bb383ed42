"""Estimating the error of each flow and head of a run, by solving again with smaller cells and with shorter steps.

Halving all cells may leave the error of a well index as it was: a well at a cell's centre comes to lie on a vertex, and
draws from the same area. So the cells at wells, pipes and probes are cut further.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from darcyx.assembly.parallel import on_root
from darcyx.case.problem import Problem
from darcyx.domain.features import Segments
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.numerics.errors import SolverError
from darcyx.report.automatic import draw_report
from darcyx.results.files import write_json
from darcyx.simulation import Simulation, parts_of
from darcyx.studies.refining import reported_figures, with_step_times
from darcyx.studies.trials import Interrupted, Progress, Solved, Trials

# An error of order p is 1 / (1 - 2⁻ᵖ) times the change that halving brings. In space that is 1.33 for a smooth
# solution, and 2 or more at corners and jumps of the conductivity; this lies between them.
CELL_FACTOR = 1.6
STEP_FACTORS = {"euler": 2.0, "bdf2": 4 / 3}
# An estimate is at least this share of its larger part, since the parts are too uncertain to cancel wholly.
_LEAST_SHARE = 0.3
_EXTRA_CUTS = 2  # how often the cells at wells, pipes and probes are cut before all cells are halved
# Those cuts may bring the mesh to this many times its cells, and this many more.
_EXTRA_GROWTH, _EXTRA_CELLS = 1.5, 1500
_MAX_CELLS_FOR_EXTRA_CUTS = 1_000_000  # one rank makes them, so a larger mesh is only halved


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two solutions that differ only in their cells or only in their steps. The error is `factor` times the change."""

    coarse: Solved
    fine: Solved
    factor: float

    def of_figures(self) -> dict[str, np.ndarray]:
        """Return the signed error of each figure in the summary."""
        given, better = reported_figures(self.coarse.summary), reported_figures(self.fine.summary)
        # A probe on the edge of a region may lose a field when the region is drawn more finely.
        return {key: self.factor * np.subtract(value, better[key]) for key, value in given.items() if key in better}

    def of_output(self, key: str, times: np.ndarray) -> np.ndarray:
        """Return the signed error of an output at some times."""
        coarse = self.coarse.outputs[key]
        return self.factor * (coarse.at(times) - self.fine.outputs.get(key, coarse).at(times))


def combined(parts: list[np.ndarray]) -> np.ndarray:
    """Return the size of an error from its signed parts. The last axis has the components of a vector."""
    sizes = np.linalg.norm([sum(parts), *parts], axis=-1)
    return np.asarray(np.maximum(sizes[0], _LEAST_SHARE * sizes[1:].max(axis=0)))


def with_finer_cells(trials: Trials, solved: Solved) -> Problem:
    """Return a solved problem with its cells halved, and cut further at its wells, pipes and probes."""
    problem, cells = solved.problem, float(solved.cells)
    for segments in solved.features.values() if solved.cells <= _MAX_CELLS_FOR_EXTRA_CUTS else ():
        for _ in range(_EXTRA_CUTS if segments.radii.size else 0):
            cut = trials.refined(problem, solved, partial(_edges_across, segments), share=1.0)
            if cut is None or cells * cut[1] > _EXTRA_GROWTH * solved.cells + _EXTRA_CELLS:
                break
            problem, cells = cut[0], cells * cut[1]
    timing = problem.timing and with_step_times(problem.timing, solved.step_ends)
    return replace(problem, refinements=problem.refinements + 1, timing=timing)


def _edges_across(segments: Segments, mesh: MeshData) -> tuple[np.ndarray, np.ndarray]:
    edges, _ = segments.edges_across(mesh)
    return edges, np.ones(len(edges))


def compare_cells(trials: Trials, solved: Solved) -> Comparison:
    """Solve a problem again on finer cells."""
    return Comparison(solved, trials.solve(with_finer_cells(trials, solved), "with the cells halved"), CELL_FACTOR)


def compare_steps(trials: Trials, solved: Solved) -> Comparison:
    """Solve a transient problem again with each step halved."""
    timing = solved.problem.timing
    assert timing is not None
    problem = replace(solved.problem, timing=with_step_times(timing, solved.step_ends, parts=2))
    return Comparison(solved, trials.solve(problem, "with the steps halved"), STEP_FACTORS[timing.scheme])


def compare_by_cause(
    trials: Trials, solved: Solved, during: Callable[[str], AbstractContextManager[None]] = lambda _: nullcontext()
) -> dict[str, Comparison]:
    """Solve a problem again on finer cells, and with shorter steps if it has any. `during` wraps each solve."""
    with during("cells"):
        causes = {"cells": compare_cells(trials, solved)}
    with during("steps"):
        return causes | ({"steps": compare_steps(trials, solved)} if solved.problem.timing else {})


def error_entries(solved: Solved, causes: dict[str, Comparison], step_ends: np.ndarray) -> dict[str, Any]:
    """Return the summary's entries for the errors of a solution. The probes' histories count at these ends of steps."""
    by_cause = {cause: comparison.of_figures() for cause, comparison in causes.items()}
    keys = [key for key in reported_figures(solved.summary) if all(key in errors for errors in by_cause.values())]
    parts = {key: {cause: np.atleast_1d(errors[key]) for cause, errors in by_cause.items()} for key in keys}
    entries: dict[str, Any] = {
        "accuracy": {key: float(combined(list(part.values()))) for key, part in parts.items()},
        "accuracy_by_cause": {
            key: {cause: float(np.linalg.norm(error)) for cause, error in part.items()} for key, part in parts.items()
        },
    }
    for key, output in solved.outputs.items() if solved.problem.timing else ():
        if (times := output.times_to_check(step_ends)).size > 1 and key in keys:
            signed = {cause: comparison.of_output(key, times)[:, None] for cause, comparison in causes.items()}
            worst = int((errors := combined(list(signed.values()))).argmax())
            found = {"error": errors[worst], "time": times[worst], "value": output.at(times)[worst]}
            found |= {cause: abs(error[worst, 0]) for cause, error in signed.items()}
            entries.setdefault("accuracy_of_histories", {})[key] = {name: float(x) for name, x in found.items()}
    return entries


def add_estimate(
    simulation: Simulation,
    progress: Progress = lambda *_: None,
    interrupted: Callable[[], bool] = lambda: False,
) -> bool:
    """Add error estimates to the summary and the folder of a completed run, and return False if that was interrupted.

    If a finer solve fails, the run stands as it was, and the error is raised.
    """
    run, result, began = parts_of(simulation), simulation.result(), time.monotonic()
    trials, solved = Trials(run.case, run.comm, progress, interrupted), Solved.of(simulation)
    try:
        causes = compare_by_cause(trials, solved, _blaming_the_estimate)
    except Interrupted:
        return False
    result.summary.update(error_entries(solved, causes, solved.step_ends))
    result.summary["seconds"]["estimate"] = time.monotonic() - began
    if (folder := result.folder) is not None:
        on_root(run.comm, lambda: write_json(folder / "summary.json", result.summary))
        if run.comm.rank == 0 and (folder / "report.html").exists():
            draw_report(folder, result.summary["cells"])
    return True


@contextmanager
def _blaming_the_estimate(cause: str) -> Iterator[None]:
    """Say in an error that it came with the cells or the steps halved, and that the run itself is complete."""
    try:
        yield
    except CaseError as error:
        advice = f"{error.cause}\nThat is with the {cause} halved for the error estimate; the run itself is complete"
        raise CaseError(advice, error.key, error.file) from None
    except SolverError as error:
        raise SolverError(f"the run is complete, but with its {cause} halved for the error estimate {error}") from None
