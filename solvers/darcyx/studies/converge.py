"""Convergence studies, which find errors and their orders on finer meshes or with shorter steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.case.case import Case, document_of, problem_of, with_problem
from darcyx.case.problem import Box
from darcyx.formats.errors import CaseError, blame
from darcyx.simulation import Result, Simulation
from darcyx.studies.refining import reported_figures, step_ends, with_step_times

type Level = dict[str, Any]

_DEFAULT_LEVEL_COUNT = 3  # the fewest that show an order without an exact solution
_PLAUSIBLE_ORDERS = (0.5, 4.0)  # an order outside this range is taken as chance, and is clipped for the extrapolation
_SOLVER_NOISE = 1e-9  # changes below this share of a value are the solver's own error


def listed_levels(case: Case) -> list[Case]:
    """Return a case for each level that its [convergence] section lists, or an empty list if it has no such section."""
    problem, section = problem_of(case), document_of(case).convergence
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
    """Return the absolute error norms of a summary, under names such as "head.L2"."""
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
    """Run one level, and return its figures and its result.

    If `errors` is given, it runs the simulation and returns further errors.
    """
    simulation, mesh = Simulation(case, comm=comm), problem_of(case).mesh
    extra = errors(simulation) if errors else {}
    for _ in simulation:
        pass
    result, halvings = simulation.result(), 2 ** problem_of(case).refinements
    level = {
        "cells": [count * halvings for count in mesh.cells] if isinstance(mesh, Box) else [],
        "cell_count": result.summary["cells"],
        "halvings": problem_of(case).refinements,
        "steps": result.summary["steps"],
        "values": reported_figures(result.summary),
        "errors": errors_of(result.summary) | extra,
        "orders": {},
    }
    if previous and (ratio := _refinement_ratio(previous, level)) != 1:
        for name, error in level["errors"].items():
            if error and previous["errors"][name]:
                level["orders"][name] = math.log(previous["errors"][name] / error) / math.log(ratio)
    return level, result


def _refinement_ratio(coarse: Level, fine: Level) -> float:
    """Return the refinement ratio between two levels: that of the cell size if it changes, and else that of the time
    step.
    """
    ratios = [new / old for new, old in zip(fine["cells"], coarse["cells"], strict=True)]
    ratio = max(ratios, key=lambda r: abs(math.log(r)), default=2 ** (fine["halvings"] - coarse["halvings"]))
    return float(fine["steps"] / coarse["steps"] if ratio == 1 and coarse["steps"] else ratio)


def _halved_levels(case: Case, comm: MPI.Comm | None) -> Iterator[Level]:
    """Yield the figures of the case as it is, and then with its cells and steps halved again and again."""
    level, result = measure(case, None, comm)
    problem, ends = problem_of(case), step_ends(result)
    del result
    yield level
    for halvings in range(1, _DEFAULT_LEVEL_COUNT):
        timing = problem.timing and with_step_times(problem.timing, ends, 2**halvings)
        level = measure(with_problem(case, replace(problem, refinements=halvings, timing=timing)), level, comm)[0]
        yield level


def _extrapolate(levels: list[Level]) -> None:
    """Set the errors and orders of all levels against the Richardson extrapolation of the last ones."""
    ratio = _refinement_ratio(*levels[-2:])
    for key in [key for key in levels[0]["values"] if all(key in level["values"] for level in levels)]:
        values = np.array([level["values"][key] for level in levels]).reshape(len(levels), -1)
        changes, order = np.linalg.norm(np.diff(values, axis=0), axis=1), 1.0
        for index in range(2, len(levels)):
            step = _refinement_ratio(*levels[index - 1 : index + 1])
            if changes[index - 2 : index].min() > _SOLVER_NOISE * np.abs(values).max() and step != 1:
                order = levels[index]["orders"][key] = math.log(changes[index - 2] / changes[index - 1], step)
        beyond = 1 / (ratio ** np.clip(order, *_PLAUSIBLE_ORDERS) - 1) if ratio != 1 else 0
        limit = values[-1] + beyond * (values[-1] - values[-2])
        for level, value in zip(levels, values, strict=True):
            level["errors"][key] = float(np.linalg.norm(value - limit))


def converge(case: Case, *, comm: MPI.Comm | None = None) -> list[Level]:
    """Solve a case on ever finer meshes or with ever shorter steps, and measure how its errors fall.

    Args:
        case: The case. Its [convergence] section lists the levels. Without one, cells and steps are halved twice.
        comm: The MPI communicator to run on, by default that of all ranks.

    Returns:
        A dictionary for each level, with `cells`, `cell_count`, `halvings`, `steps`, its flows and probes in SI units
        as `values`, and `errors` and `orders`. With an exact solution, the errors have names such as "head.L2".
        Otherwise they are estimated for each of the values.

    Raises:
        CaseError: If the case is not valid, or has nothing to compare.
        SolverError: If a level cannot be solved.
    """
    levels: list[Level] = []
    with blame(file=case.path):
        problem = problem_of(case)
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
