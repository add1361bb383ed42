"""The weighted residuals of a fit and their derivatives, as functions of the optimiser's variables."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from darcyx.case.case import Case, document_of, problem_of, with_problem
from darcyx.case.problem import Problem
from darcyx.domain.gridded import problem_on_all_ranks
from darcyx.formats.errors import CaseError, match
from darcyx.numerics.errors import SolverError
from darcyx.simulation import Simulation, parts_of
from darcyx.studies.parameters import Parameter
from darcyx.studies.sensitivities import observation_residuals, run_with_sensitivities
from darcyx.studies.teams import Team, silenced_logger

# The step of a finite difference, which is far above round-off and sets the error of the derivative.
DIFFERENCE_STEP = 1e-4
# Derivatives are reused within this distance, which moves an estimate by far less than its standard error.
_DERIVATIVE_REUSE_DISTANCE = 0.01
# The step to either side for a key that changes the mesh or the time steps. The results then jump a little from one
# value to the next, which would swamp a shorter step.
_ROUGH_DIFFERENCE_STEP = 0.05


class Misfit:
    """The weighted residuals and their Jacobian, as functions of the optimiser's variables.

    Every rank runs the optimiser.
    """

    def __init__(self, case: Case, parameters: list[Parameter], comm: MPI.Comm, team: Team) -> None:
        self._case, self.parameters, self.comm, self.team = case, parameters, comm, team
        self._refined: Problem | None = None  # a problem whose refined mesh and steps all runs take
        self._is_rough = False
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
        case = self._case.with_values(
            {p.key: p.written(float(position)) for p, position in zip(self.parameters, x, strict=True)}
        )
        if (refined := self._refined) is None:
            return case
        own = problem_of(case)
        timing = own.timing
        if timing and refined.timing and not refined.timing.planned:
            timing = timing.with_further_landings(refined.timing.landings)
            timing = replace(timing, solute_tolerance=refined.timing.solute_tolerance)
        return with_problem(
            case,
            replace(
                own,
                refined=refined.refined,
                refinements=refined.refinements,
                timing=timing,
                accuracy_entries=refined.accuracy_entries,
            ),
        )

    def use_discretisation(self, refined: Problem, is_changed: bool) -> None:
        """Give all further runs the mesh and the steps of a refined problem, and forget the earlier runs if those are
        new.
        """
        # A fitted key may move the case's mesh, which is then refined to the same sizes.
        self._refined = replace(refined, refined=refined.refined and replace(refined.refined, is_pattern=True))
        if is_changed:
            self.known, self.warnings, self._derivatives = {}, {}, []

    @property
    def is_rough(self) -> bool:
        """Return whether a fitted key has changed the mesh or the steps, so that the misfit has small jumps."""
        return bool(self.comm.allreduce(self._is_rough, MPI.LOR))

    def small_steps(self, x: np.ndarray, size: float) -> np.ndarray:
        """Return a row for each variable, with a step of this size in it that stays within the bounds."""
        return np.diag(np.where((self.lower < x + size) & (x + size < self.upper), size, -size))

    def free_step(self, x: np.ndarray, jacobian: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the step that best makes this change of the weighted residuals, in the variables that are off their
        bounds.
        """
        step, is_free = np.zeros(x.size), ~self.is_at_bound(x)
        step[is_free] = np.linalg.lstsq(jacobian[:, is_free], change, rcond=1e-6)[0]
        return step

    def is_at_bound(self, x: np.ndarray) -> np.ndarray:
        """Return a mask of the variables that lie on one of their bounds."""
        return np.asarray(np.minimum(x - self.lower, self.upper - x) < DIFFERENCE_STEP)

    def _run_case(self, x: np.ndarray, keys: list[int]) -> tuple[np.ndarray | Exception, dict[int, np.ndarray]]:
        """Run the case, and return its simulated less observed values and their derivatives by those of these
        parameters that have any.
        """
        steps = self.small_steps(x, DIFFERENCE_STEP)
        self.runs += 1
        try:
            with silenced_logger():
                simulation = Simulation(self._trial_case_at(x), comm=self.team.comm)
                changes = run_with_sensitivities(simulation, [self.case_at(x + steps[key]) for key in keys])
                result = simulation.result()
        except (CaseError, SolverError) as error:
            return error.with_traceback(None), {}
        found = observation_residuals(parts_of(simulation).problem, result.probes, result.budget, result.breakthrough)
        if found.size != self.observed.size:
            return CaseError("moves observations into or out of the run", "fit.parameters"), {}
        self.warnings[x.tobytes()] = result.summary["warnings"]
        slopes = {
            key: self._rough_slope(x, key, found) if change is None else change / steps[key, key]
            for key, change in zip(keys, changes, strict=True)
        }
        return found, slopes

    def _trial_case_at(self, x: np.ndarray) -> Case:
        """Return `case_at` with only what the observations need. The fit checks the errors of its optimum itself."""
        case = self.case_at(x)
        return with_problem(case, replace(problem_on_all_ranks(case, self.team.comm).as_observed, checks_itself=False))

    def whole_case_at(self, x: np.ndarray) -> Case:
        """Return `case_at` for the run that the user gets. It checks itself if it has a transport that no trial had."""
        problem = problem_on_all_ranks(case := self.case_at(x), self.team.comm)
        return with_problem(case, replace(problem, checks_itself=problem.as_observed is not problem))

    def _rough_slope(self, x: np.ndarray, key: int, at_x: np.ndarray) -> np.ndarray:
        """Return the derivative by a variable that changes the mesh or the steps, from a run to either side of x."""
        self._is_rough, known = True, {x[key]: at_x}
        for step in (-_ROUGH_DIFFERENCE_STEP, _ROUGH_DIFFERENCE_STEP):
            other = x.copy()
            other[key] = np.clip(x[key] + step, self.lower[key], self.upper[key])
            if other[key] != x[key] and not isinstance(found := self._run_case(other, [])[0], Exception):
                known[other[key]] = found
        low, high = min(known), max(known)
        return np.asarray((known[high] - known[low]) / (high - low or 1))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the weighted residuals. The teams also find the derivatives, which the optimiser nearly always asks
        for next.
        """
        if x.tobytes() not in self.known:
            near = self._derivatives_near(x)
            keys = list(range(self.team.number, x.size, self.team.count)) if near is None else []
            mine = self._run_case(x, keys) if keys or self.team.number == 0 else None
            parts = [part for part in self.comm.allgather(mine) if part]
            self.known[x.tobytes()] = parts[0][0]
            if near is None and not isinstance(parts[0][0], Exception):
                slopes = {key: slope for _, found in parts for key, slope in found.items()}
                columns = [slopes.get(key, np.zeros(self.observed.size)) for key in range(x.size)]
                self._derivatives.append((x, np.nan_to_num(np.column_stack(columns))))
        found = self.known[x.tobytes()]
        # The optimiser steps back from values for which the case cannot be solved.
        return np.asarray(self.weights * (np.nan if isinstance(found, Exception) else found))

    def count_runs(self) -> int:
        return int(self.comm.allreduce(self.runs, MPI.MAX))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self(x)
        return np.asarray(self.weights[:, None] * self._derivatives_near(x))

    def _derivatives_near(self, x: np.ndarray) -> np.ndarray | None:
        return next(
            (found for at, found in reversed(self._derivatives) if np.abs(x - at).max() < _DERIVATIVE_REUSE_DISTANCE),
            None,
        )
