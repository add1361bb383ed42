"""Errors and their orders over finer meshes or shorter steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.case.case import Case, varied
from darcyx.case.problem import Box
from darcyx.formats.errors import CaseError, blame
from darcyx.simulation import Result, Simulation
from darcyx.studies.refining import figures, on_times, step_ends

type Level = dict[str, Any]

_LEVELS = 3  # the fewest that show an order without an exact solution
_ORDERS = (0.5, 4.0)  # beyond these, an order that three levels show is chance, and no guide to the limit
_SETTLED = 1e-9  # of a value: changes below it are the solver's


def listed_levels(case: Case) -> list[Case]:
    """Those of [convergence], if it has any."""
    problem, section = case._problem, case._document.convergence
    cells, steps = (section.cells, section.steps) if section else (None, None)
    if cells and not isinstance(problem.mesh, Box):
        raise CaseError("needs a box mesh; leave it out, and every cell is halved twice", "convergence.cells")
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
) -> tuple[Level, Result]:
    """`errors` runs the simulation itself, and measures further ones on the way."""
    simulation, mesh = Simulation(case, comm=comm), case._problem.mesh
    extra = errors(simulation) if errors else {}
    for _ in simulation:
        pass
    result, halvings = simulation.result(), 2**case._problem.refinements
    level = {
        "cells": [count * halvings for count in mesh.cells] if isinstance(mesh, Box) else [],
        "cell_count": result.summary["cells"],
        "halvings": case._problem.refinements,
        "steps": result.summary["steps"],
        "values": figures(result.summary),
        "errors": errors_of(result.summary) | extra,
        "orders": {},
    }
    if previous and (ratio := _refinement(previous, level)) != 1:
        for name, error in level["errors"].items():
            if error and previous["errors"][name]:
                level["orders"][name] = math.log(previous["errors"][name] / error) / math.log(ratio)
    return level, result


def _refinement(coarse: Level, fine: Level) -> float:
    """Of the mesh size where it changes, and else of the step."""
    ratios = [new / old for new, old in zip(fine["cells"], coarse["cells"], strict=True)]
    ratio = max(ratios, key=lambda r: abs(math.log(r)), default=2 ** (fine["halvings"] - coarse["halvings"]))
    return float(fine["steps"] / coarse["steps"] if ratio == 1 and coarse["steps"] else ratio)


def _halved_levels(case: Case, comm: MPI.Comm | None) -> Iterator[Level]:
    """The case as it is, and then with its cells and steps halved again and again."""
    level, result = measure(case, None, comm)
    problem, ends = case._problem, step_ends(result)
    del result
    yield level
    for halvings in range(1, _LEVELS):
        timing = problem.timing and on_times(problem.timing, ends, 2**halvings)
        level = measure(varied(case, replace(problem, refinements=halvings, timing=timing)), level, comm)[0]
        yield level


def _extrapolate(levels: list[Level]) -> None:
    """With no exact solution, errors are measured from Richardson's limit of the last levels."""
    ratio = _refinement(*levels[-2:])
    for key in [key for key in levels[0]["values"] if all(key in level["values"] for level in levels)]:
        values = np.array([level["values"][key] for level in levels]).reshape(len(levels), -1)
        changes, order = np.linalg.norm(np.diff(values, axis=0), axis=1), 1.0
        for index in range(2, len(levels)):
            step = _refinement(*levels[index - 1 : index + 1])
            if changes[index - 2 : index].min() > _SETTLED * np.abs(values).max() and step != 1:
                order = levels[index]["orders"][key] = math.log(changes[index - 2] / changes[index - 1], step)
        beyond = 1 / (ratio ** np.clip(order, *_ORDERS) - 1) if ratio != 1 else 0
        limit = values[-1] + beyond * (values[-1] - values[-2])
        for level, value in zip(levels, values, strict=True):
            level["errors"][key] = float(np.linalg.norm(value - limit))


def converge(case: Case, *, comm: MPI.Comm | None = None) -> list[Level]:
    """For each level: its `cells`, `cell_count` and `steps`, its flows and probes as `values`, `errors` and `orders`.

    Errors go by "field.norm" if the case has an exact solution, and else are estimated for each of the values.
    """
    levels: list[Level] = []
    with blame(file=case.path):
        problem = case._problem
        exact = bool(problem.manufactured or problem.exact)
        if not (exact or problem.boundaries or problem.wells or problem.probes or problem.timing):
            raise CaseError("there is nothing to compare: give a probe, a named boundary or an [exact] section")
        for listed in listed_levels(case):
            levels.append(measure(listed, levels[-1] if levels else None, comm)[0])
        levels = levels or list(_halved_levels(case, comm))
        if not exact and len(levels) < 2:
            raise CaseError("needs two levels or more, since the case has no exact solution", "convergence")
    if not exact:
        _extrapolate(levels)
    return levels
