"""Calibration: least-squares estimates of a case's keys from its observations."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI
from scipy.optimize import least_squares

from darcyx.assembly.parallel import on_root, together, world
from darcyx.case.case import Case, document_of, portable_data, problem_of
from darcyx.formats.errors import CaseError, blame
from darcyx.numerics.errors import SolverError
from darcyx.results.files import json_ready, write_json, write_text
from darcyx.results.folder import FORMAT, Folder
from darcyx.studies.adaptation import Target
from darcyx.studies.estimate import combined
from darcyx.studies.fit_errors import refine_runs, shifts_by_cause
from darcyx.studies.misfit import Misfit
from darcyx.studies.parameters import Parameter, read_parameters
from darcyx.studies.running import run, target_of
from darcyx.studies.teams import silenced_logger, team_of

_OUTPUT_FILES = ("fit.json", "case.toml", "fit.png", "report.html", "best")


_MAX_RESTARTS = 3  # how often a fit that has stopped short on a rough misfit goes on from a full Gauss-Newton step
_SHORTEST_ROUGH_STEP = 1e-3  # shorter steps of the optimiser would only home in on a jump of a rough misfit
_MAX_REFINEMENTS = 5  # how often a fit with an accuracy refines its runs and fits again
# A change of a parameter below this share of its value needs no warning, however small its standard error is.
_NEGLIGIBLE_SHIFT = 0.005
_NEGLIGIBLE_SHARE_OF_ERROR = 0.1  # nor is a change below this share of the standard error worth a finer mesh

_ROUGH_MISFIT = (
    "the fit did not converge: a parameter changes the mesh or the time steps, and the jumps that this makes in the"
    " misfit hide the way to the optimum; refine them, or add --accuracy 1%"
)

type FitProgress = Callable[[dict[str, Any], float], None]


def fit(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    *,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    estimate: bool = False,
    accuracy: float | None = None,
    max_cells: int | None = None,
    progress: FitProgress | None = None,
    comm: MPI.Comm | None = None,
) -> dict[str, Any]:
    """Estimate the keys that a case lists in [fit] from its observations, by nonlinear least squares.

    Args:
        case: The case, whose values of those keys are the starting guess.
        output: The folder for fit.json, the report and the best run. Without one, nothing is written.
        ranks_per_run: How many MPI ranks solve one run together. It must divide the number of ranks.
        overwrite: Whether to replace a fit that `output` already holds.
        estimate: Whether to give each parameter a `discretization_error`, which is how far finer cells and steps would
            move it. Without this, a warning still says if that is more than its standard error.
        accuracy: A relative error, such as 0.01. The cells and the steps are refined until the results of the best run
            and the parameters are that accurate.
        max_cells: The most cells that this refinement may make.
        progress: A function that is called on rank 0 after each trial, with its values by key and its RMSE.
        comm: The MPI communicator to run on, by default that of all ranks.

    Returns:
        The content of fit.json, with each parameter's value and standard error in SI units.

    Raises:
        CaseError: If the case is not valid, or has fewer observations than parameters.
        SolverError: If the case cannot be solved with its starting values.
    """
    comm, path, folder = comm or world(), None if output is None else Path(output), None
    target = target_of(accuracy, max_cells)
    try:
        with team_of(comm, ranks_per_run) as team, blame(file=case.path):
            with together(comm):
                parameters = read_parameters(case)
                misfit = Misfit(case, parameters, comm, team)
                if path and comm.rank == 0:
                    folder = Folder(path, _OUTPUT_FILES, "fit", False, overwrite)
            for note in problem_of(case).notes if comm.rank == 0 else ():
                logging.getLogger("darcyx").info(note)
            optimum = _optimum_to(target, _Optimizer(case, misfit, progress if comm.rank == 0 else None))
            x, found = optimum.x, _content_of_fit(case, misfit, optimum, target, estimate)
            best = misfit.case_at(x)
            with together(comm):
                if folder:
                    folder.claim()
                    write_json(folder.path / "fit.json", found)
                    write_text(folder.path / "case.toml", tomli_w.dumps(portable_data(best)))
            with together(comm), silenced_logger():
                warnings = misfit.warnings.get(x.tobytes(), [])
                if path and team.number == 0:
                    warnings = run(misfit.whole_case_at(x), path / "best", comm=team.comm).summary["warnings"]
        found["warnings"][:0] = comm.bcast(warnings)  # a fault in the data is the cause of the others
        if path:
            on_root(comm, lambda: _write_results(path, found))
    finally:
        if folder:
            folder.release()
    for warning in found["warnings"] if comm.rank == 0 else ():
        logging.getLogger("darcyx").warning(warning)
    return found


def _write_results(path: Path, found: dict[str, Any]) -> None:
    from darcyx.report.pages import report_fit

    write_json(path / "fit.json", found)
    report_fit(path)


@dataclass(frozen=True, eq=False)
class _Optimum:
    """The optimiser's last variables, with what the linearised problem says of them."""

    x: np.ndarray
    cost: float  # the sum of the squared weighted residuals
    errors: np.ndarray  # the standard errors of the variables
    correlation: np.ndarray
    warnings: list[str]
    is_converged: bool
    # By their cause, how far the variables would move without the errors of the discretisation.
    shifts: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def shift(self) -> np.ndarray:
        """Return the size of the whole of those shifts."""
        return combined([shift[:, None] for shift in self.shifts.values()])


class _Optimizer:
    """Runs SciPy's least-squares optimiser on a misfit."""

    def __init__(self, case: Case, misfit: Misfit, progress: FitProgress | None) -> None:
        section = document_of(case).fit
        assert section is not None
        self.misfit, self._progress, self._max_runs = misfit, progress, section.max_runs

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        found = self.misfit(x)
        if self._progress:
            values = {p.key: p.written(float(at), 6) for p, at in zip(self.misfit.parameters, x, strict=True)}
            self._progress(values, _rmse(self.misfit, x))
        return found

    def _descend(self, start: np.ndarray) -> _Optimum:
        misfit = self.misfit
        unit = np.full(start.size, start.size**-0.5)  # SciPy takes the length of its start as its first trust radius

        def variables(shifted: np.ndarray) -> np.ndarray:
            return np.asarray(start + (shifted - unit))

        solution = least_squares(
            lambda shifted: self._residuals(variables(shifted)),
            unit,
            lambda shifted: misfit.jacobian(variables(shifted)),
            (misfit.lower - start + unit, misfit.upper - start + unit),
            ftol=1e-4, xtol=_SHORTEST_ROUGH_STEP if misfit.is_rough else 1e-6, gtol=1e-10, max_nfev=self._max_runs,
        )  # fmt: skip
        x, count = variables(solution.x), int(np.count_nonzero(misfit.weights))
        return _Optimum(
            x,
            2 * solution.cost,
            *_uncertainty(misfit.parameters, misfit.jacobian(x), solution.fun, count),
            solution.success,
        )

    def optimum_from(self, start: np.ndarray) -> _Optimum:
        """Return the optimum that is reached from some variables, with the shifts that the discretisation causes.

        Where a key moves the mesh, the misfit has small jumps, at which the optimiser may stop. Its end is accepted
        only if the derivatives, which are taken across those jumps, point no further than the standard errors.
        """
        misfit = self.misfit
        misfit(start)
        if isinstance(failure := misfit.known[start.tobytes()], Exception):
            raise failure
        best = self._descend(start)
        for restart in range(_MAX_RESTARTS + 1) if misfit.is_rough and best.is_converged else ():
            step = misfit.free_step(best.x, misfit.jacobian(best.x), -misfit(best.x))
            if not (np.abs(step) > np.maximum(best.errors, _NEGLIGIBLE_SHIFT)).any():
                break
            further = np.clip(best.x + step.clip(-1, 1) / 2**restart, misfit.lower, misfit.upper)
            if restart == _MAX_RESTARTS:
                best = replace(best, is_converged=False, warnings=[_ROUGH_MISFIT, *best.warnings])
            elif np.isfinite(misfit(further)).all():
                best = min(best, self._descend(further), key=lambda optimum: optimum.cost)
        try:
            return replace(best, shifts=shifts_by_cause(misfit, best.x))
        except (CaseError, SolverError) as error:
            warning = f"the optimum could not be checked on finer cells and steps: {str(error).splitlines()[0]}"
            return replace(best, warnings=[*best.warnings, warning])


def _optimum_to(target: Target | None, optimizer: _Optimizer) -> _Optimum:
    """Return the optimum of a fit, with its runs refined until their results and the parameters meet any target."""
    misfit = optimizer.misfit
    optimum, tighter = optimizer.optimum_from(np.zeros(len(misfit.parameters))), target
    for _ in range(_MAX_REFINEMENTS) if target and tighter else ():
        assert target and tighter
        if refine_runs(misfit, optimum.x, tighter):
            optimum = optimizer.optimum_from(optimum.x)
        excess = _excess(misfit, optimum, target.accuracy).max()
        refinement = problem_of(misfit.case_at(optimum.x)).accuracy_entries["refinement"]
        if excess <= 1 or refinement["status"] != "met" or refinement["reached"] == 0:
            break
        # Parameters that have nearly the same effect magnify the errors of the results.
        tighter = replace(tighter, accuracy=refinement["reached"] / min(excess, 10))
    return optimum


def _excess(misfit: Misfit, optimum: _Optimum, accuracy: float) -> np.ndarray:
    """Return the shift of each parameter by the discretisation, relative to what an accuracy allows."""
    if not optimum.shifts:
        return np.zeros(optimum.x.size)
    allowed = accuracy * _sizes(misfit, optimum.x)
    return np.asarray(optimum.shift / np.fmax(allowed, _NEGLIGIBLE_SHARE_OF_ERROR * optimum.errors))


def _sizes(misfit: Misfit, x: np.ndarray) -> np.ndarray:
    """Return the change of each variable that would change its parameter by its own size, or by its scale near zero."""
    return np.array([max(abs(p.value(at) / p.slope(at)), 1) for p, at in zip(misfit.parameters, x, strict=True)])


def _rmse(misfit: Misfit, x: np.ndarray, chosen: np.ndarray | None = None) -> float:
    """Return the root mean square error of some observations, by default of those in the unit of the probes."""
    values, chosen = misfit.known[x.tobytes()], misfit.units == misfit.units[-1] if chosen is None else chosen
    return math.nan if isinstance(values, Exception) else float(np.sqrt(np.mean(values[chosen] ** 2)))


def _shift_warnings(misfit: Misfit, optimum: _Optimum, target: Target | None) -> list[str]:
    """Return a warning for each parameter that the discretisation moves by more than its standard error or a target."""
    if not optimum.shifts:
        return []
    sizes, found = _sizes(misfit, optimum.x), []
    is_moved = optimum.shift > np.fmax(optimum.errors, (target.accuracy if target else _NEGLIGIBLE_SHIFT) * sizes)
    is_missed = _excess(misfit, optimum, target.accuracy) > 1 if target else np.zeros_like(is_moved)
    for index in np.flatnonzero(is_moved | is_missed):
        parameter, at = misfit.parameters[index], float(optimum.x[index])
        cause = max(optimum.shifts, key=lambda cause: abs(optimum.shifts[cause][index]))
        moved = at + math.copysign(min(optimum.shift[index], 5), sum(part[index] for part in optimum.shifts.values()))
        limit = "its standard error" if is_moved[index] else "the accuracy allows"
        found.append(
            f"{parameter.key} would move from {parameter.written(at, 4)} to about {parameter.written(moved, 4)} with"
            f" {'finer cells' if cause == 'cells' else 'shorter time steps'}, which is more than {limit}"
            + ("" if target else "; --accuracy 1% refines the fit's runs")
        )
    return found


def _content_of_fit(
    case: Case, misfit: Misfit, optimum: _Optimum, target: Target | None, estimate: bool
) -> dict[str, Any]:
    """Return the content of fit.json."""
    x, parameters, runs, warnings = optimum.x, misfit.parameters, misfit.count_runs(), list(optimum.warnings)
    if not optimum.is_converged and _ROUGH_MISFIT not in warnings:
        warnings.insert(0, f"the fit did not converge in {runs} runs; raise fit.max_runs, or start from these values")
    warnings += [
        f"{p.key} ended at a bound, so its standard error means little"
        for p, is_at_bound in zip(parameters, misfit.is_at_bound(x), strict=True)
        if is_at_bound
    ]
    estimates = {}
    for index, (p, at) in enumerate(zip(parameters, x.tolist(), strict=True)):
        slope = abs(p.slope(at))
        estimates[p.key] = {
            "value": p.value(at),
            "standard_error": optimum.errors[index] * slope,
            "start": p.start,
            "text": str(p.written(at, 6)),
        }
        if optimum.shifts and (estimate or target):
            estimates[p.key]["discretization_error"] = optimum.shift[index] * slope
    names = np.concatenate([[item.column] * item.series.times.size for item in misfit.observations])
    found = {
        "format": FORMAT,
        "status": "converged" if optimum.is_converged else "not converged",
        "parameters": estimates,
        "correlation": {
            key: dict(zip(estimates, row, strict=True)) for key, row in zip(estimates, optimum.correlation, strict=True)
        },
        "rmse": _rmse(misfit, x),
        "rmse_unit": misfit.units[-1],
        "rmse_by_column": {item.column: _rmse(misfit, x, names == item.column) for item in misfit.observations},
        "units": {item.column: item.unit for item in misfit.observations},
        "observations": misfit.observed.size,
        "runs": runs,
        "warnings": warnings + _shift_warnings(misfit, optimum, target),
        "notes": problem_of(case).notes,
    }
    return dict(json_ready(found))


def _uncertainty(
    parameters: list[Parameter], jacobian: np.ndarray, residuals: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the standard errors and correlations of the linearised problem, and warnings.

    The observations' errors are taken as independent and equal.
    """
    sensitivities = np.linalg.norm(jacobian, axis=0)
    has_effect = sensitivities > 1e-5 * math.sqrt(count)
    inverse = np.full((len(parameters),) * 2, np.nan)
    _, singular, directions = np.linalg.svd(jacobian[:, has_effect] / sensitivities[has_effect], full_matrices=False)
    inverse[np.ix_(has_effect, has_effect)] = (directions.T / np.maximum(singular, 1e-12) ** 2) @ directions
    inflation = np.sqrt(np.diag(inverse))  # the factor by which similar effects of the parameters enlarge each error
    variance = residuals @ residuals / (count - len(parameters)) if count > len(parameters) else math.nan
    errors = np.sqrt(variance) * inflation / np.where(has_effect, sensitivities, np.nan)
    warnings = ["there are as many parameters as observations, so no standard errors"] if math.isnan(variance) else []
    for parameter, seen, inflated, error in zip(parameters, has_effect, inflation, errors, strict=True):
        if not seen or inflated > 1000 or (error > 1 and parameter.scale is None):
            cause = "its standard error exceeds its value"
            if not seen:
                cause = "the observations do not respond to it"
            elif inflated > 30:
                cause = "other parameters have nearly the same effect"
            warnings.append(f"{parameter.key} is not identifiable: {cause}")
    return errors, inverse / np.outer(inflation, inflation), warnings
