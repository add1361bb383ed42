"""Refining a case's cells and steps until every reported flow and head has a given accuracy.

Each round measures the errors as `--estimate` does. If they are too large, the steps before the times at fault are cut,
and so are the cells that an indicator blames. A transient run has one mesh for its whole history.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from darcyx.assembly.parallel import count_nodes
from darcyx.case.problem import Problem
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import available_memory
from darcyx.formats.meshes.mesh_data import MeshData, reference_edges
from darcyx.numerics.errors import SolverError
from darcyx.studies.estimate import Comparison, combined, compare_cells, compare_steps, error_entries
from darcyx.studies.indicator import Goal, Indicator
from darcyx.studies.refining import with_step_times
from darcyx.studies.trials import EdgeErrors, Interrupted, Solved, Trials

_SAFETY = 0.7  # an estimated error must be below this share of the accuracy, since the estimate is itself uncertain
# The share of the accuracy that refining the cells aims at, without and with an error from the time steps.
_AIM, _AIM_WITH_STEPS = 0.55, 0.4
_MARKED_SHARES = (0.25, 0.5)  # the least and the largest share of the indicator that one cut of the mesh addresses
_MAX_GOALS = 6  # how many outputs get an adjoint
_MAX_CUTS_PER_ROUND = 5
_MAX_GROWTH_PER_ROUND = 4  # of the cells
_MAX_STEP_GROWTH_PER_ROUND = 16
_MAX_ROUNDS = 20
_MAX_STEP_PARTS = 1024  # into how many steps one of the case's own may be cut
_MAX_STEPS = 200_000
# The error of the cells hardly depends on the steps, so it is measured with the case's own cut into at most this many.
_STEP_PARTS_FOR_CELLS = 2
_STALLED_RATIO = 0.8  # an error that two rounds have not brought below this share has a cause that the indicator misses
# Refinement gives up if that holds while the mesh grows by this factor, to at least this many cells.
_GROWTH_IN_VAIN, _MIN_CELLS_IN_VAIN = 12, 10_000
_BYTES_PER_UNKNOWN = 2500  # a generous figure, with the factors of a direct solver
_MAX_UNKNOWNS_PER_RANK = 4_000_000  # in the halved mesh; more would take too long unless the user asks for it

type Method = Literal["adjoint", "energy", "uniform"]
log = logging.getLogger("darcyx")


@dataclass(frozen=True)
class Target:
    """The relative accuracy that is asked for, and the most cells that the final mesh may have.

    `method` says which cells are cut: by the adjoints of the outputs, by the solution's own errors, or all of them.
    """

    accuracy: float
    max_cells: int | None = None
    method: Method = "adjoint"

    def __post_init__(self) -> None:
        if isinstance(self.accuracy, bool) or not isinstance(self.accuracy, int | float) or not 0 < self.accuracy < 1:
            raise CaseError(f"must be a fraction between 0 and 1, such as 0.01, not {self.accuracy!r}", "accuracy")
        if self.max_cells is not None and self.max_cells < 1:
            raise CaseError("must be positive", "max_cells")


@dataclass(frozen=True, eq=False)
class _Round:
    """A solution with its measured errors. Each table has, by output, relative errors at the output's `times`."""

    solved: Solved
    causes: dict[str, Comparison]
    times: dict[str, np.ndarray]
    by_cause: dict[str, dict[str, np.ndarray]]
    errors: dict[str, float]  # the largest of the whole error and of its parts, which must not just happen to cancel

    @classmethod
    def of(cls, solved: Solved, causes: dict[str, Comparison], step_ends: np.ndarray) -> "_Round":
        times, by_cause, errors = {}, {cause: dict[str, np.ndarray]() for cause in causes}, {}
        for key, output in solved.outputs.items():
            if all(key in comparison.coarse.outputs for comparison in causes.values()):
                times[key] = output.times_to_check(step_ends)
                parts = [
                    comparison.of_output(key, times[key])[:, None] / output.scale for comparison in causes.values()
                ]
                for cause, part in zip(causes, parts, strict=True):
                    by_cause[cause][key] = np.abs(part[:, 0])
                errors[key] = float(max(combined(parts).max(), np.abs(parts).max()))
        return cls(solved, causes, times, by_cause, errors)

    @property
    def error(self) -> float:
        return max(self.errors.values(), default=0.0)

    @property
    def worst(self) -> str:
        """Return the key of the output with the largest relative error."""
        return max(self.errors, key=self.errors.__getitem__, default="")

    def error_from(self, cause: str) -> float:
        return float(max((errors.max() for errors in self.by_cause.get(cause, {}).values()), default=0.0))

    @property
    def is_complete(self) -> bool:
        """Return whether all causes of error have been measured."""
        return "steps" in self.causes or not self.solved.problem.timing

    def description(self) -> str:
        """Return a line on the round for the log."""
        steps = f" and {self.solved.summary['steps']:,} steps" if "steps" in self.causes else ""
        error = f"the largest error{' from them' * (not self.is_complete)} is {_percent(self.error)}"
        return f"with {self.solved.cells:,} cells{steps}, {error}" + f", in {self.worst}" * bool(self.error)

    def history_row(self) -> dict[str, Any]:
        """Return the round's entry in the summary's `refinement_history`."""
        counts = {name: self.solved.summary[name] for name in ("cells", "unknowns", "steps")}
        causes = {f"error_from_{cause}": self.error_from(cause) for cause in self.causes}
        return counts | {"error": self.error, "worst": self.worst} | causes


class _Limit(Exception):
    """Refinement cannot go on. The message completes a sentence that begins with "because"."""


def refined_to(target: Target, trials: Trials, problem: Problem) -> Problem:
    """Return a problem with the cells and steps that meet an accuracy, or else with the best ones that were found.

    Its `accuracy_entries` have the errors and the history of refinement. If `problem` has been refined before, that
    mesh is the start.

    Raises:
        CaseError: If the problem is not valid.
        SolverError: If it cannot be solved as it is given.
    """
    return _Adaptation(target, trials, problem).run()


class _Adaptation:
    """The state of one refinement: the present mesh, the parts into which each step is cut, and the rounds so far."""

    def __init__(self, target: Target, trials: Trials, problem: Problem) -> None:
        self._target, self._trials, self._problem = target, trials, replace(problem, accuracy_entries={})
        self._history: list[dict[str, Any]] = list(problem.accuracy_entries.get("refinement_history", []))
        self._rounds: list[_Round] = []
        self._own_ends, self._parts = np.zeros(0), np.zeros(0, dtype=int)  # the ends of the case's own steps
        self._limits: dict[str, str] = {}  # by "cells" or "steps", the reason why they cannot be cut further
        # The present mesh's solutions and comparisons, by the parts of the steps that they were made with.
        self._solved: dict[bytes, Solved] = {}
        self._cell_comparisons: dict[bytes, Comparison] = {}

    def run(self) -> Problem:
        try:
            first = self._trials.solve(self._problem, "on the first mesh")
        except Interrupted:
            return self._outcome("stopped")
        self._own_ends, self._parts = first.step_ends, np.ones(first.step_ends.size, dtype=int)
        self._solved[self._parts.tobytes()] = first
        try:
            if first.cells > self._cells_that_fit(first):
                raise _Limit("the memory does not suffice to solve on finer cells")
            while (latest := self._measure()).error > _SAFETY * self._target.accuracy:
                self._refine(latest)
        except Interrupted:
            return self._outcome("stopped")
        except _Limit as limit:
            return self._outcome("limited", str(limit))
        except (SolverError, CaseError, MemoryError) as error:
            cause = "memory ran out" if isinstance(error, MemoryError) else str(error).splitlines()[0]
            return self._outcome("limited", f"a finer solve failed: {cause}")
        return self._outcome("met")

    def _use_mesh_of(self, problem: Problem) -> None:
        self._problem, self._solved, self._cell_comparisons = problem, {}, {}

    def _solution(self, parts: np.ndarray) -> Solved:
        """Return the solution on the present mesh, with each of the case's own steps cut into so many parts."""
        if parts.tobytes() not in self._solved:
            timing = self._problem.timing
            problem = replace(self._problem, timing=timing and with_step_times(timing, self._own_ends, parts))
            self._solved[parts.tobytes()] = self._trials.solve(problem, f"round {len(self._history) + 1}")
        return self._solved[parts.tobytes()]

    def _measure(self) -> _Round:
        """Estimate the errors on the present mesh and steps, and record them as a round.

        Short steps are costly, so they are left alone for as long as the cells must be cut anyway.
        """
        trials, few_parts = self._trials, self._parts.clip(max=_STEP_PARTS_FOR_CELLS)
        if few_parts.tobytes() not in self._cell_comparisons:
            self._cell_comparisons[few_parts.tobytes()] = compare_cells(trials, self._solution(few_parts))
        causes = {"cells": self._cell_comparisons[few_parts.tobytes()]}
        latest = _Round.of(causes["cells"].coarse, causes, self._own_ends)
        if self._problem.timing and (latest.error <= _SAFETY * self._target.accuracy or "cells" in self._limits):
            solved = self._solution(self._parts)
            latest = _Round.of(solved, causes | {"steps": compare_steps(trials, solved)}, self._own_ends)
        self._rounds.append(latest)
        self._history.append(latest.history_row())
        if trials.comm.rank == 0 and not trials.is_quiet:
            log.info(latest.description())
        return latest

    def _refine(self, latest: _Round) -> None:
        """Cut the steps, the cells or both, as far as each is at fault and can be cut."""
        if len(self._rounds) >= _MAX_ROUNDS:
            raise _Limit(f"{_MAX_ROUNDS} rounds of refinement did not suffice")
        errors = {cause: latest.error_from(cause) for cause in latest.causes}
        # A part below half of what is allowed is never the only cause, and the steps are cheaper to cut than the cells.
        half = _SAFETY * self._target.accuracy / 2
        is_at_fault = {
            "steps": errors.get("steps", 0) > max(half, errors["cells"] / 2 * ("cells" in self._limits)),
            "cells": errors["cells"] > half
            and (errors["cells"] > _SAFETY**2 * self._target.accuracy or errors.get("steps", 0) <= half),
        }
        has_cut = False
        for cause, cut in (("steps", self._cut_steps), ("cells", self._cut_cells)):
            if is_at_fault[cause] and cause not in self._limits:
                try:
                    cut(latest)
                    has_cut = True
                except _Limit as limit:
                    self._limits[cause] = str(limit)
        if not has_cut and latest.is_complete:
            raise _Limit(" and ".join(self._limits.values()))
        if not has_cut and (best := self._best_of(self._rounds)) is not latest:  # its steps are still to be measured
            self._use_mesh_of(replace(best.solved.problem, timing=self._problem.timing))

    def _best_of(self, rounds: list[_Round]) -> _Round:
        """Return the most accurate of some rounds. The latest is the finest, so another must be clearly better."""
        return min(rounds, key=lambda item: item.error * (1 if item is self._rounds[-1] else 2))

    def _cut_steps(self, latest: _Round) -> None:
        """Cut each step as finely as the errors at its own and at all later times demand."""
        assert self._problem.timing is not None
        excess = np.zeros(self._own_ends.size)
        for key, errors in latest.by_cause["steps"].items():
            steps = self._own_ends.searchsorted(latest.times[key]).clip(max=excess.size - 1)
            np.maximum.at(excess, steps, errors / (_SAFETY * self._target.accuracy / 2))
        order = 2 if self._problem.timing.scheme == "bdf2" else 1
        needed = np.maximum.accumulate(excess[::-1])[::-1].clip(min=1) ** (1 / order)
        parts = self._parts * (2 ** np.ceil(np.log2(needed))).clip(max=_MAX_STEP_GROWTH_PER_ROUND).astype(int)
        for step in range(1, parts.size):  # BDF2 is stable only while the steps grow slowly
            parts[step] = max(parts[step], parts[step - 1] // 2)
        parts = parts.clip(max=_MAX_STEP_PARTS)
        if parts.sum() > max(_MAX_STEPS, 2 * parts.size) or (parts == self._parts).all():
            raise _Limit("the time steps cannot be cut further")
        self._parts = parts

    def _goals(self, latest: _Round) -> list[Goal]:
        """Return the outputs whose errors from the cells are largest, each at its worst time."""
        aim = (_AIM_WITH_STEPS if self._problem.timing else _AIM) * self._target.accuracy
        goals = [
            Goal(latest.solved.outputs[key], float(latest.times[key][errors.argmax()]), float(errors.max() / aim))
            for key, errors in latest.by_cause["cells"].items()
            if errors.max() > aim / 2
        ]
        return sorted(goals, key=lambda goal: -goal.excess)[:_MAX_GOALS]

    def _cut_cells(self, latest: _Round) -> None:
        """Refine the mesh until the indicator expects the errors to be small enough, or until it has grown much."""
        solved, goals = latest.causes["cells"].coarse, self._goals(latest)
        if self._target.method == "uniform":
            self._check_size(solved, solved.cells * 2**solved.dimension)
            self._use_mesh_of(replace(self._problem, refinements=self._problem.refinements + 1))
            return
        self._check_wells_without_radius()
        if self._is_in_vain():
            raise _Limit("finer cells no longer make the error smaller")
        if self._has_stalled():
            self._cut_once(solved, solved.cells, _all_edges, 1.0)
            return
        parts = np.diff(solved.step_ends.searchsorted(self._own_ends, side="right"), prepend=0)
        excesses, cells, first_sums = np.array([goal.excess for goal in goals]), float(solved.cells), None
        enough = solved.cells * min(excesses.max() ** (solved.dimension / 2), _MAX_GROWTH_PER_ROUND)
        for count in range(_MAX_CUTS_PER_ROUND):
            indicator, problem = (
                Indicator(goals, self._target.method == "adjoint"),
                replace(self._problem, timing=solved.problem.timing),
            )
            self._solved[parts.tobytes()] = self._trials.solve(
                problem, "finding the cells to cut", indicator.after_step
            )
            first_sums = indicator.sums.clip(1e-300) if first_sums is None else first_sums
            expected = (excesses * indicator.sums / first_sums).max() if count else excesses.max()
            if count and expected <= 1:
                return
            # Halving an edge removes about half of the error that it causes.
            share = float(np.clip(2 * (1 - 1 / expected), *_MARKED_SHARES))
            try:
                cells = self._cut_once(solved, cells, indicator.edge_errors, share)
            except _Limit:
                if count:
                    return
                raise
            if cells >= enough:
                return

    def _check_wells_without_radius(self) -> None:
        """Stop if finer cells keep cutting the rate of a well that has no radius.

        Such a well is a point, at which a water table falls without limit as the cells shrink.
        """
        for well in self._problem.wells if len(self._rounds) > 1 else ():
            is_point = not well.radius and well.name not in self._rounds[-1].solved.summary["potential"]
            before, now = (np.max(item.by_cause["cells"].get(f"inflow.{well.name}", 0)) for item in self._rounds[-2:])
            if is_point and now > max(self._target.accuracy, _STALLED_RATIO * before):
                raise _Limit(f"{well.key} runs dry in small cells, as any well without a `radius` does; give it one")

    def _is_in_vain(self) -> bool:
        """Return whether the mesh has grown manyfold without making the error of the cells smaller."""
        cells, errors = np.array([(item.solved.cells, item.error_from("cells")) for item in self._rounds]).T
        is_coarse = cells * _GROWTH_IN_VAIN <= cells[-1]
        if cells[-1] < _MIN_CELLS_IN_VAIN or not is_coarse.any():
            return False
        return bool(errors[~is_coarse].min() > _STALLED_RATIO * errors[is_coarse][-1])

    def _has_stalled(self) -> bool:
        """Return whether the mesh has grown in the last two rounds without making the error of the cells smaller."""
        if len(self._rounds) < 3:
            return False
        before, *_, now = rounds = self._rounds[-3:]
        has_grown = (
            np.diff([item.solved.cells for item in rounds]).all()
            and now.solved.cells < 2**now.solved.dimension * before.solved.cells
        )
        return bool(has_grown and now.error_from("cells") > _STALLED_RATIO * before.error_from("cells"))

    def _cut_once(self, like: Solved, cells: float, errors: EdgeErrors, share: float) -> float:
        """Cut the edges with a share of some errors, or all if none has any, and return about how many cells that
        gives.
        """
        cut = self._trials.refined(self._problem, like, errors, share)
        cut = cut or self._trials.refined(self._problem, like, _all_edges, 1.0)
        if cut is None:
            raise _Limit("finer cells would be narrower than the wells or the pipes in them")
        self._check_size(like, cells * cut[1])
        self._use_mesh_of(cut[0])
        return cells * cut[1]

    def _cells_that_fit(self, like: Solved) -> int:
        """Return the most cells whose errors can still be measured, on a mesh with all of them halved."""
        comm = self._trials.comm
        unknowns = count_nodes(comm) * comm.bcast(available_memory()) / _BYTES_PER_UNKNOWN
        return int(unknowns / like.summary["unknowns"] * like.cells / 2**like.dimension)

    def _check_size(self, like: Solved, cells: float) -> None:
        by_time = (
            _MAX_UNKNOWNS_PER_RANK * self._trials.comm.size / like.summary["unknowns"] * like.cells / 2**like.dimension
        )
        if cells > self._cells_that_fit(like):
            raise _Limit("the memory does not suffice for more cells")
        if cells > (limit := self._target.max_cells or int(by_time)):
            raise _Limit(f"a finer mesh would pass the limit of {limit:,} cells, which --max-cells sets")

    def _outcome(self, status: str, reason: str = "") -> Problem:
        """Return the problem of the best round, or the present one if refinement is to be resumed."""
        accuracy = self._target.accuracy
        entries: dict[str, Any] = {
            "refinement": {"status": status, "accuracy": accuracy},
            "refinement_history": self._history,
        }
        missed = f"the accuracy of {_percent(accuracy)} was not reached, because {reason}"
        if status == "stopped" or not self._rounds:
            return replace(self._problem, accuracy_entries=entries | {"warnings": [missed] if reason else []})
        best = self._best_of([item for item in self._rounds if item.is_complete] or self._rounds)
        is_met = best.is_complete and best.error <= accuracy
        entries["refinement"] |= {"reached": best.error, "status": "met" if is_met else status}
        entries |= error_entries(best.solved, best.causes, self._own_ends)
        if not is_met:
            error = f"The largest error{' from the cells' * (not best.is_complete)} is about {_percent(best.error)}"
            entries["warnings"] = [f"{missed}. {error}, in {best.worst}"]
        return replace(best.solved.problem, accuracy_entries=entries)


def _all_edges(mesh: MeshData) -> tuple[np.ndarray, np.ndarray]:
    edges = mesh.vertices[:, reference_edges(mesh.cell)].reshape(-1, 2)
    return edges, np.ones(len(edges))


def _percent(share: float) -> str:
    return f"{100 * share:.{2 if share < 1 else 3}g} %"
