"""All that is kept of a run in memory while it goes on: its tables, its extremes, its warnings and its summary."""

from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx._version import __version__
from darcyx.case.problem import Problem
from darcyx.formats.dates import date_text
from darcyx.models.discretisations.model import Model
from darcyx.numerics.time.loop import Step, TimeLoop
from darcyx.results.agreement import opposed_observations
from darcyx.results.bounds import BoundsWatch, Readings
from darcyx.results.budget import Budget
from darcyx.results.errors.reported import Reported, reported_outputs
from darcyx.results.errors.self_check import resolution_warnings
from darcyx.results.fields import PartSampler
from darcyx.results.files import Columns, Log, json_ready
from darcyx.results.folder import FORMAT
from darcyx.results.grouping import grouped_messages
from darcyx.results.norms import error_norms
from darcyx.results.pipes import pipe_piece, unfilled_pipes
from darcyx.results.probes import Probes, simulated_values
from darcyx.results.quality import skewed_cells
from darcyx.results.shortfalls import describe_shortfall, shortfall_opening
from darcyx.results.vtu import Piece
from darcyx.results.water_table import dry_area, ponding_on_stairs

if TYPE_CHECKING:
    from darcyx.results.solutes.record import SoluteRecord

BUDGET_LIMIT = 1e-8
_CELLS_FOR_SPAN = 20_000  # about how many cells are read for the span of the heads that errors are measured against
_SOLVER_COUNT_NAMES = ("nonlinear", "linear", "factorizations", "assemblies")


def versions() -> dict[str, str]:
    """Return the versions of darcyx and of the main libraries, for the summary."""
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return {"darcyx": __version__, "dolfinx": dolfinx.__version__, "petsc": petsc, "numpy": np.__version__}


def solutes_in(model: Model, problem: Problem) -> "SoluteRecord | None":
    """Return the record of a new transport in a flow model, or None if the run's problem has no transport."""
    if problem.transport is None:
        return None
    # They load SciPy, which a small run without transport would notice.
    from darcyx.results.solutes.record import SoluteRecord
    from darcyx.transport.run import TransportRun

    return SoluteRecord(TransportRun(model, problem))


class Record:
    """Collects the budget, the probes, the solver's counts and the warnings of a run, step by step.

    `problem` is that of the whole run, which has time steps even if only its transport needs them.
    """

    def __init__(self, problem: Problem, model: Model, loop: TimeLoop, solutes: "SoluteRecord | None" = None) -> None:
        self.problem, self._loop, self._model, self._system = problem, loop, model, loop.newton.system
        self.solutes = solutes
        self.budget = Budget(model, loop)
        self.probes = Probes(model, self._system.regularization.evaluation, solutes.probes if solutes else None)
        if model.problem.degree == 0:
            hits = self.probes.porous  # in a well's own cell, the flux comes to rest on the axis
            self._system.watch(hits.cells[~self.probes.near_wells(hits)])
        self.steps = Log(["time", "step", *_SOLVER_COUNT_NAMES])  # the counts are cumulative
        self.samplers = [PartSampler(model, solutes.fields.added_to(part) if solutes else part) for part in model.parts]
        self.ranges: dict[str, tuple[float, float]] = {}
        self.reynolds: dict[str, float] = {}
        self.warnings: list[str] = []
        self.resolution_warnings: list[str] = []  # those of `check_resolution`, which hold only for the run's end
        self.bounds = BoundsWatch(self._model)
        self._counted = np.zeros(len(_SOLVER_COUNT_NAMES))

    @property
    def logs(self) -> dict[str, Log]:
        """Return the run's tables by the names of their files."""
        logs = {"budget.csv": self.budget.log, "probes.csv": self.probes.log, "steps.csv": self.steps}
        return logs | ({"breakthrough.csv": self.solutes.log} if self.solutes else {})

    @property
    def breakthrough(self) -> Columns:
        """Return the columns of breakthrough.csv, of which a run without transport has none."""
        return self.solutes.log.columns if self.solutes else {}

    def add_values(self) -> None:
        """Record the present values at the probes, and take the present concentrations for the fields."""
        if self.solutes:
            self.solutes.update_fields()
        self.probes.record(self._loop.time)

    def add(self, step: Step | None) -> None:
        """Record the step that has just been solved, and check it. With None, a steady flow has only been held."""
        loop, solver = self._loop, self._loop.newton.system.solver
        counts = np.array([loop.newton.iterations, solver.iterations, solver.factorizations, solver.assemblies])
        before = (
            self.steps.rows[-1]
            if self.steps.rows
            else [self.problem.timing.start if self.problem.timing else 0.0, 0, *np.zeros(len(_SOLVER_COUNT_NAMES))]
        )
        self.steps.append([loop.time, loop.time - before[0], *(counts - self._counted + before[2:])])
        self._counted = counts
        self.add_values()
        if step is None:
            return
        self.budget.record(loop.time, step)
        self._watch_pipes()
        for shortfall in self._model.shortfalls():
            if not self._has_warned(shortfall_opening(shortfall)):
                self.warnings.append(describe_shortfall(self._model, shortfall))
        if not self._model.problem.manufactured:
            self.bounds.follow_data()
            if self._model.problem.probes:
                self._check_bounds(self.probes.readings())
        for key in step.unresolved:
            if not self._has_warned(f"{key} changes"):
                self.warnings.append(
                    f"{key} changes faster than the steps can follow, first between t = {before[0]:g} and"
                    f" {loop.time:g} s; take shorter steps, or set time.tolerance"
                )

    def _has_warned(self, opening: str) -> bool:
        """Return whether a warning begins with these words. A checkpoint keeps nothing but the text of a warning."""
        return any(warning.startswith(opening) for warning in self.warnings)

    def _watch_pipes(self) -> None:
        if pipes := self._model.pipes:
            self.reynolds["pipe"] = max(float(pipes.reynolds.max()), self.reynolds.get("pipe", 0.0))
            if not self._has_warned("pipes are"):
                self.warnings += filter(None, [unfilled_pipes(self._model, self._loop.time)])

    def _check_bounds(self, readings: Readings) -> None:
        if self.budget.log.rows:
            time, step, *_ = self.steps.rows[len(self.budget.log.rows) - 1]
            self.bounds.check(readings, time, step)

    def potentials(self, values: dict[str, np.ndarray] | None = None) -> Readings:
        """Return the head or pressure in this rank's porous cells, from this sample of the fields or from a new one."""
        model, sampler = self._model, self.samplers[0]
        return sampler.readings((values or sampler.sample())[model.problem.physics.potential], bool(model.fluid.weight))

    def check_and_sample_fields(self, names: tuple[str, ...] = ()) -> list[Piece]:
        """Check the whole present solution, and return this rank's pieces of the named fields."""
        pieces, self.ranges = [], {}
        for sampler in self.samplers:
            values = sampler.sample()
            for name, (lowest, highest) in sampler.ranges(values).items():
                known = self.ranges.setdefault(name, (lowest, highest))
                if name not in self.problem.physics.fields:  # a solute's field spans all parts
                    self.ranges[name] = min(known[0], lowest), max(known[1], highest)
            if (reynolds := sampler.reynolds(values)) is not None:
                kind = "conduit" if sampler.part.name == "conduit" else "pore"
                self.reynolds[kind] = max(reynolds, self.reynolds.get(kind, 0.0))
            if sampler is self.samplers[0]:
                self._check_bounds(self.potentials(values))
            if set(names) & set(sampler.part.fields):
                pieces.append(sampler.piece(values, names))
        if not self._has_warned("material.bottom is"):
            self.warnings += filter(None, [ponding_on_stairs(self._model)])
        if names and self._model.pipes:
            pieces.append(pipe_piece(self._model, self.solutes.fields.in_pipes() if self.solutes else {}))
        return pieces

    def comparisons(self) -> list[list[Any]]:
        """Return a row for each observation, with its column, its time, and its observed and simulated values."""
        tables = self.probes.log.columns, self.budget.log.columns, self.breakthrough
        return [
            [item.column, *values]
            for item in self._model.problem.observations
            for values in zip(item.series.times, item.series.values, simulated_values(item, *tables), strict=True)
        ]

    def summary(self, status: str, whole: bool = True) -> dict[str, Any]:
        """Return the content of summary.json.

        With `whole`, all ranks must call it, and only after `check_and_sample_fields`.
        """
        model, loop, problem = self._model, self._loop, self.problem
        counts = dict(
            zip(
                _SOLVER_COUNT_NAMES,
                map(int, self.steps.rows[-1][2:] if self.steps.rows else [0] * len(_SOLVER_COUNT_NAMES)),
                strict=True,
            )
        )
        summary: dict[str, Any] = {
            "format": FORMAT,
            "status": status,
            "model": problem.model,
            "ranks": model.domain.comm.size,
            "cells": model.domain.cell_count,
            "unknowns": model.unknown_count(),
            "time": loop.time,
            "steps": loop.clock.steps,
            "rejected_steps": loop.clock.rejected,
            "iterations": {name: counts.pop(name) for name in _SOLVER_COUNT_NAMES[:2]},
            **counts,
            "linear_solver": "direct" if loop.newton.system.solver.direct else "iterative",
            "assembly": model.domain.back_end,
            "inflow": self.budget.rates(),
            "potential": self._potentials_in_nodes(),
            "probes": self.probes.latest(),
            "units": problem.fields | {"rate": problem.physics.unit("rate")},
        }
        if problem.origin:
            summary |= {"start_date": date_text(problem.origin), "date": date_text(problem.origin, loop.time)}
        if problem.output.units:
            summary["shown_units"] = problem.output.units
        if whole:
            summary |= {"budget": self.budget.summary(), "range": self.ranges, "reynolds": self.reynolds}
            summary["errors"] = error_norms(model) if status == "completed" else {}
            summary |= {"dry": dry_area(model)} if model.geometry.aquifer else {}
            summary |= {"transport": self.solutes.summary()} if self.solutes else {}
            gaps = np.array([row[3] - row[2] for row in self.comparisons()])
            if np.isfinite(gaps).any():
                summary["rmse"] = np.sqrt(np.nanmean(gaps**2))
                quantities = {item.quantity for item in problem.observations}
                summary |= {"rmse_of": quantities.pop()} if len(quantities) == 1 else {}
            of_refinement = dict(problem.accuracy_entries)
            found = [*self.warnings, *self._warnings(summary), *of_refinement.pop("warnings", [])]
            summary["warnings"] = grouped_messages(found)
            summary |= {
                key: item
                for key, item in of_refinement.items()
                if status == "completed" or key.startswith("refinement")
            }
        return dict(
            json_ready(
                summary | {"notes": grouped_messages(problem.notes + model.domain.notes), "versions": versions()}
            )
        )

    def reported(self) -> dict[str, Reported]:
        """Return the flows, amounts and heads of a completed run, by their dotted paths in its summary.

        All ranks must call it.
        """
        sampler, stride = self.samplers[0], 1 + self._model.domain.cell_count // _CELLS_FOR_SPAN
        summary = {
            "time": self._loop.time,
            "inflow": self.budget.rates(),
            "potential": self._recent_potentials_in_nodes(),
            "budget": self.budget.summary(),
            "range": sampler.ranges(sampler.sample(stride)),
        }
        outputs = reported_outputs(self._model, summary, self.budget, self.probes.log.columns, self.bounds.seen)
        return outputs | (self.solutes.reported(self.probes.log.columns) if self.solutes else {})

    def _recent_potentials_in_nodes(self) -> dict[str, np.ndarray]:
        """Return `_potentials_in_nodes` at the end of each step, with NaN where the time loop has no state any more."""
        found = {name: np.full(len(self.budget.log.rows), np.nan) for name in self._potentials_in_nodes()}
        states = self._loop.history.states[: len(self.budget.log.rows)] if found else []
        for age, state in reversed(list(enumerate(states))):
            self._system.write(state)
            for name, value in self._potentials_in_nodes().items():
                found[name][-1 - age] = value
        return found

    def check_resolution(self) -> None:
        """Find out whether the cells or the steps have probably spoilt an output, unless the errors are measured."""
        problem = self._model.problem
        if problem.checks_itself and not (problem.manufactured or "accuracy" in problem.accuracy_entries):
            outputs = self.reported()
            self.resolution_warnings = resolution_warnings(self._model, self._loop, self.probes, outputs)
            self.resolution_warnings += self.solutes.check.warnings(outputs) if self.solutes else []

    def _potentials_in_nodes(self) -> dict[str, float]:
        """Return the head or pressure in each vessel, each well with a radius, and each boundary on a pipe, by their
        names.
        """
        nodes, problem = self._model.nodes, self._model.problem
        lines = {well.name for well in problem.wells if not well.radius}
        named = ((index, node.name) for index, node in enumerate(nodes.members) if node.name not in lines)
        field, pipes = problem.physics.potential, self._model.pipes
        at_ends = {end.name: float(pipes.fields(end.node)[field]) for end in problem.pipe_ends if pipes}
        in_nodes = {name: nodes.fields(index)[field] for index, name in named}
        return in_nodes | {name: value for name, value in at_ends.items() if name not in in_nodes}

    def _warnings(self, summary: dict[str, Any]) -> list[str]:
        model, problem = self._model, self._model.problem
        found = opposed_observations(problem.observations, self.probes.log.columns, self.budget.log.columns)
        found += (
            problem.warnings + model.domain.warnings + self._system.regularization.warnings() + self.bounds.warnings()
        )
        found += skewed_cells(model, self.probes.porous.cells)
        found += self.resolution_warnings if summary["status"] == "completed" else []
        if problem.gas:
            lowest, highest = self.bounds.seen.solution
            pressures = [*summary["range"]["pressure"], *summary["potential"].values()]
            found += problem.gas.range_warnings(min(-lowest, *pressures), max(highest, *pressures))
        for part in model.parts if not model.exact else ():  # a case with an exact solution is not physical
            kind = "conduit" if part.name == "conduit" else "pore"
            if part.reynolds_limit and self.reynolds.get(kind, 0) > part.reynolds_limit:
                reached = f"the {kind} Reynolds number reaches {self.reynolds[kind]:.3g}"
                found.append(f"{reached}, above {part.reynolds_limit}: {part.beyond_limit}")
        is_mid_step = summary["status"] == "failed" and self.solutes  # the flow is then ahead of its totals
        if (error := summary["budget"]["relative_error"]) > BUDGET_LIMIT and not is_mid_step:
            found.append(
                f"the budget closes to {error:.1e} only; the contrast of the materials may be beyond double precision"
            )
        found += self.solutes.warnings(summary["transport"], BUDGET_LIMIT) if self.solutes else []
        if summary["steps"] or not model.transient:
            found += [
                f"PETSc did not use the option {name}"
                for name in self._loop.newton.unused_options()
                if name in model.problem.solver.petsc
            ]
        return found
