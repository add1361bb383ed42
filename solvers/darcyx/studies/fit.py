"""Calibration: least-squares estimates of a case's keys from its observations."""

import logging
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI
from scipy.optimize import least_squares

from darcyx.assembly.parallel import on_root, together, world
from darcyx.case.case import Case, document_of, portable_data, problem_of
from darcyx.formats.errors import CaseError, blame, match
from darcyx.numerics.errors import SolverError
from darcyx.results.files import json_ready, write_json, write_text
from darcyx.results.folder import FORMAT, Folder
from darcyx.simulation import Simulation, parts_of
from darcyx.studies.estimate import run
from darcyx.studies.parameters import Parameter, read_parameters
from darcyx.studies.sensitivities import observation_residuals, run_with_sensitivities
from darcyx.studies.teams import Team, silenced_logger, team_of

_OUTPUT_FILES = ("fit.json", "case.toml", "fit.png", "report.html", "best")
# The step of a finite difference, which is far above round-off and sets the error of the derivative.
_DIFFERENCE_STEP = 1e-4
# Derivatives are reused within this distance, which moves an estimate by far less than its standard error.
_DERIVATIVE_REUSE_DISTANCE = 0.01


class _Misfit:
    """The weighted residuals and their Jacobian, as functions of the optimiser's variables.

    Every rank runs the optimiser.
    """

    def __init__(self, case: Case, parameters: list[Parameter], comm: MPI.Comm, team: Team) -> None:
        self._case, self._parameters, self._comm, self._team = case, parameters, comm, team
        self.observations = [item for item in problem_of(case).observations if item.series.times.size]
        count = sum(item.series.times.size for item in self.observations)
        if count < len(parameters):
            lost = [text for text in problem_of(case).warnings + problem_of(case).notes if " observations of " in text]
            cause = "; ".join(lost) or "give probes, boundaries or wells `observed`"
            raise CaseError(
                f"{len(parameters)} parameter(s) need as many observations, and there are {count}; {cause}", "fit"
            )
        self.observed = np.concatenate([item.series.values for item in self.observations])
        self.units = np.concatenate([[item.unit] * item.series.times.size for item in self.observations])
        self.weights = self._observation_weights()
        self.lower, self.upper = (
            np.array([p.position(getattr(p, end)) for p in parameters]) for end in ("low", "high")
        )
        # By the variables' bytes: the simulated less the observed values, or the run's error.
        self.known: dict[bytes, np.ndarray | Exception] = {}
        # The points at which derivatives have been found, each with those derivatives.
        self._derivatives: list[tuple[np.ndarray, np.ndarray]] = []
        self.runs, self.warnings = 0, dict[bytes, list[str]]()  # these count only this team's runs

    def _observation_weights(self) -> np.ndarray:
        """Return the weight of each observation.

        Heads and flows are each divided by their own spread, so that neither dominates.
        """
        section = document_of(self._case).fit
        assert section is not None
        names = [item.name for item in self.observations]
        given = {match(name, names, "observed name", "fit.weights"): weight for name, weight in section.weights.items()}
        weights = np.concatenate([[given.get(item.name, 1.0)] * item.series.times.size for item in self.observations])
        if weights.min() < 0 or not weights.any():
            raise CaseError("must be zero or positive, and not all zero", "fit.weights")
        for unit in set(self.units):
            values = self.observed[self.units == unit]
            spread = values.std() if values.std() > 1e-6 * np.abs(values).max() else np.abs(values).max()
            weights[self.units == unit] /= spread or 1.0
        return weights

    def case_at(self, x: np.ndarray) -> Case:
        """Return the case with its fitted keys set to the values that the optimiser's variables stand for."""
        return self._case.with_values(
            {p.key: p.written(float(position)) for p, position in zip(self._parameters, x, strict=True)}
        )

    def _run_case(self, x: np.ndarray, keys: list[int]) -> tuple[np.ndarray | Exception, dict[int, np.ndarray]]:
        """Run the case, and return its simulated less observed values and their derivatives by those of these
        parameters that have any.
        """
        steps = np.where(
            (self.lower < x + _DIFFERENCE_STEP) & (x + _DIFFERENCE_STEP < self.upper),
            _DIFFERENCE_STEP,
            -_DIFFERENCE_STEP,
        )
        neighbours = x + np.diag(steps)
        self.runs += 1
        try:
            with silenced_logger():
                simulation = Simulation(self.case_at(x), comm=self._team.comm)
                changes = run_with_sensitivities(simulation, [self.case_at(neighbours[key]) for key in keys])
                result = simulation.result()
        except (CaseError, SolverError) as error:
            return error.with_traceback(None), {}
        found = observation_residuals(parts_of(simulation).problem, result.probes, result.budget)
        if found.size != self.observed.size:
            return CaseError("moves observations into or out of the run", "fit.parameters"), {}
        self.warnings[x.tobytes()] = result.summary["warnings"]
        slopes: dict[int, np.ndarray] = {}
        for key, change in zip(keys, changes, strict=True):
            for sign in (1, -1) if change is None else ():  # a key that changes the mesh or the steps
                other = self._run_case(x + sign * (neighbours[key] - x), [])[0]
                if not isinstance(other, Exception):
                    change = sign * (other - found)
                    break
            slopes |= {} if change is None else {key: change / steps[key]}
        return found, slopes

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the weighted residuals. The teams also find the derivatives, which the optimiser nearly always asks
        for next.
        """
        if x.tobytes() not in self.known:
            near = self._derivatives_near(x)
            keys = list(range(self._team.number, x.size, self._team.count)) if near is None else []
            mine = self._run_case(x, keys) if keys or self._team.number == 0 else None
            parts = [part for part in self._comm.allgather(mine) if part]
            self.known[x.tobytes()] = parts[0][0]
            if near is None and not isinstance(parts[0][0], Exception):
                slopes = {key: slope for _, found in parts for key, slope in found.items()}
                columns = [slopes.get(key, np.zeros(self.observed.size)) for key in range(x.size)]
                self._derivatives.append((x, np.nan_to_num(np.column_stack(columns))))
        found = self.known[x.tobytes()]
        # The optimiser steps back from values for which the case cannot be solved.
        return np.asarray(self.weights * (np.nan if isinstance(found, Exception) else found))

    def count_runs(self) -> int:
        return int(self._comm.allreduce(self.runs, MPI.MAX))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self(x)
        return np.asarray(self.weights[:, None] * self._derivatives_near(x))

    def _derivatives_near(self, x: np.ndarray) -> np.ndarray | None:
        return next(
            (found for at, found in reversed(self._derivatives) if np.abs(x - at).max() < _DERIVATIVE_REUSE_DISTANCE),
            None,
        )


def fit(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    *,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[dict[str, Any], float], None] | None = None,
    comm: MPI.Comm | None = None,
) -> dict[str, Any]:
    """Estimate the keys that a case lists in [fit] from its observations, by nonlinear least squares.

    Args:
        case: The case, whose values of those keys are the starting guess.
        output: The folder for fit.json, the report and the best run. Without one, nothing is written.
        ranks_per_run: How many MPI ranks solve one run together. It must divide the number of ranks.
        overwrite: Whether to replace a fit that `output` already holds.
        progress: A function that is called on rank 0 after each trial, with its values by key and its RMSE.
        comm: The MPI communicator to run on, by default that of all ranks.

    Returns:
        The content of fit.json, with each parameter's value and standard error in SI units.

    Raises:
        CaseError: If the case is not valid, or has fewer observations than parameters.
        SolverError: If the case cannot be solved with its starting values.
    """
    comm, path, folder = comm or world(), None if output is None else Path(output), None
    try:
        with team_of(comm, ranks_per_run) as team, blame(file=case.path):
            with together(comm):
                parameters = read_parameters(case)
                misfit = _Misfit(case, parameters, comm, team)
                if path and comm.rank == 0:
                    folder = Folder(path, _OUTPUT_FILES, "fit", False, overwrite)
            for note in problem_of(case).notes if comm.rank == 0 else ():
                logging.getLogger("darcyx").info(note)
            x, found = _optimize(case, parameters, misfit, progress if comm.rank == 0 else None)
            best = misfit.case_at(x)
            with together(comm):
                if folder:
                    folder.claim()
                    write_json(folder.path / "fit.json", found)
                    write_text(folder.path / "case.toml", tomli_w.dumps(portable_data(best)))
            with together(comm), silenced_logger():
                warnings = misfit.warnings.get(x.tobytes(), [])
                if path and team.number == 0:
                    warnings = run(best, path / "best", comm=team.comm).summary["warnings"]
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


def _optimize(
    case: Case, parameters: list[Parameter], misfit: _Misfit, progress: Callable[[dict[str, Any], float], None] | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Run SciPy's optimiser, and return its final variables and the content of fit.json."""
    section = document_of(case).fit
    assert section is not None
    main = misfit.units == misfit.units[-1]  # probes come last

    def rmse(x: np.ndarray, chosen: np.ndarray = main) -> float:
        values = misfit.known[x.tobytes()]
        return math.nan if isinstance(values, Exception) else float(np.sqrt(np.mean(values[chosen] ** 2)))

    def residuals(shifted: np.ndarray) -> np.ndarray:
        found = misfit(shifted - origin)
        if progress:
            progress(
                {p.key: p.written(float(x), 6) for p, x in zip(parameters, shifted - origin, strict=True)},
                rmse(shifted - origin),
            )
        return found

    # SciPy takes the length of the start as its first trust radius.
    origin = np.full(len(parameters), len(parameters) ** -0.5)
    misfit(0 * origin)
    if isinstance(failure := misfit.known[(0 * origin).tobytes()], Exception):
        raise failure
    bounds = (misfit.lower + origin, misfit.upper + origin)
    solution = least_squares(
        residuals, origin, lambda shifted: misfit.jacobian(shifted - origin), bounds,
        ftol=1e-4, xtol=1e-6, gtol=1e-10, max_nfev=section.max_runs,
    )  # fmt: skip
    x, runs = solution.x - origin, misfit.count_runs()
    errors, correlation, warnings = _uncertainty(
        parameters,
        misfit.jacobian(x),
        solution.fun,
        int(np.count_nonzero(misfit.weights)),
    )
    if not solution.success:
        warnings.insert(0, f"the fit did not converge in {runs} runs; raise fit.max_runs, or start from these values")
    near = np.minimum(x - misfit.lower, misfit.upper - x) < _DIFFERENCE_STEP
    warnings += [
        f"{p.key} ended at a bound, so its standard error means little"
        for p, is_at_bound in zip(parameters, near, strict=True)
        if is_at_bound
    ]
    keys, names = (
        [p.key for p in parameters],
        np.concatenate([[item.column] * item.series.times.size for item in misfit.observations]),
    )
    found = {
        "format": FORMAT,
        "status": "converged" if solution.success else "not converged",
        "parameters": {
            p.key: {
                "value": p.value(at),
                "standard_error": error * abs(p.slope(at)),
                "start": p.start,
                "text": str(p.written(at, 6)),
            }
            for p, at, error in zip(parameters, x.tolist(), errors, strict=True)
        },
        "correlation": {key: dict(zip(keys, row, strict=True)) for key, row in zip(keys, correlation, strict=True)},
        "rmse": rmse(x),
        "rmse_unit": misfit.units[-1],
        "rmse_by_column": {item.column: rmse(x, names == item.column) for item in misfit.observations},
        "units": {item.column: item.unit for item in misfit.observations},
        "observations": misfit.observed.size,
        "runs": runs,
        "warnings": warnings,
        "notes": problem_of(case).notes,
    }
    return x, dict(json_ready(found))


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
