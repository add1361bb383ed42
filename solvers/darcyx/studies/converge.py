"""Errors and their orders over finer meshes or shorter steps."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from darcyx.case.case import Case
from darcyx.case.errors import CaseError, blame
from darcyx.case.problem import Box
from darcyx.simulation import Simulation, run

type Level = dict[str, Any]


def level_cases(case: Case) -> list[Case]:
    """Those of [convergence]; without it, the case with cells and steps doubled twice."""
    problem, section = case._problem, case._document.convergence
    if not (problem.manufactured or problem.exact):
        raise CaseError("errors need a [manufactured] or an [exact] section")
    cells, steps = (section.cells, section.steps) if section else (None, None)
    if not cells and not steps:
        if isinstance(problem.mesh, Box):
            cells = [[count * factor for count in problem.mesh.cells] for factor in (1, 2, 4)]
        if timing := problem.timing:
            steps = (
                [math.ceil((timing.end - timing.start) / timing.step - 1e-9) * factor for factor in (1, 2, 4)]
                if timing.growth == 1 and not timing.tolerance
                else None
            )
    if not cells and not steps:
        raise CaseError("needs a box mesh or uniform time steps to refine", "convergence")
    if cells and not isinstance(problem.mesh, Box):
        raise CaseError("needs a box mesh", "convergence.cells")
    if steps and (not problem.timing or problem.timing.tolerance):
        raise CaseError("needs a [time] section without `tolerance`", "convergence.steps")
    if cells and steps and len(cells) != len(steps):
        raise CaseError(f"has {len(cells)} levels of cells and {len(steps)} of steps", "convergence")
    levels: list[dict[str, Any]] = [{} for _ in cells or steps or ()]
    for level, counts in zip(levels, cells or (), strict=False):
        assert isinstance(problem.mesh, Box)
        level["mesh.cells"] = counts if isinstance(counts, list) else [counts] * len(problem.mesh.cells)
    for level, count in zip(levels, steps or (), strict=False):
        level["time.steps"] = count
    return [case.with_values(level) for level in levels]


def errors_of(summary: dict[str, Any]) -> dict[str, float]:
    return {
        f"{name}.{norm}": value
        for name, norms in summary["errors"].items()
        for norm, value in norms.items()
        if norm != "relative_L2"
    }


def measure(
    case: Case,
    previous: Level | None,
    comm: MPI.Comm | None,
    errors: Callable[[Simulation], dict[str, float]] | None = None,
) -> Level:
    """Orders are in the mesh size where it changes, and else in the step."""
    mesh = case._problem.mesh
    if errors:
        simulation = Simulation(case, comm=comm)
        extra = errors(simulation)
        summary = simulation.result().summary
    else:
        extra, summary = {}, run(case, comm=comm).summary
    level = {
        "cells": list(mesh.cells) if isinstance(mesh, Box) else [],
        "steps": summary["steps"],
        "errors": errors_of(summary) | extra,
        "orders": {},
    }
    if previous:
        refinement = max(
            (new / old for new, old in zip(level["cells"], previous["cells"], strict=True)),
            key=lambda r: abs(math.log(r)),
            default=1,
        )
        if refinement == 1 and previous["steps"]:
            refinement = level["steps"] / previous["steps"]
        for name, error in level["errors"].items():
            if error and previous["errors"][name] and refinement != 1:
                level["orders"][name] = math.log(previous["errors"][name] / error) / math.log(refinement)
    return level


def converge(case: Case, *, comm: MPI.Comm | None = None) -> list[Level]:
    """For each level: its `cells` and `steps`, its `errors` by "field.norm", and their `orders`."""
    levels: list[Level] = []
    with blame(file=case.path):
        for refined in level_cases(case):
            levels.append(measure(refined, levels[-1] if levels else None, comm))
    return levels
