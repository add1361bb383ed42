"""The unpivoted factors of a transient run on one rank, against MUMPS's."""

import pytest

from darcyx.numerics.linear import cached_lu
from darcyx.numerics.linear.solver import LinearSolver
from support import TRANSIENT, box, solve

MUMPS = {"solver.petsc": {"pc_factor_mat_solver_type": "mumps"}}


@pytest.fixture
def turns(monkeypatch):
    """How many factorisations had been made at each turn to MUMPS."""
    made, turn = [], LinearSolver._turn_to_mumps
    monkeypatch.setattr(LinearSolver, "_turn_to_mumps", lambda self: (made.append(self.factorizations), turn(self)))
    return made


def karst(conductivity, end):
    return {
        "model": "stokes-darcy",
        "mesh": box((40, 10), (24, 12)),
        "regions": {"conduit": "abs(y - 5 - 2*sin(x/6)) < 1.7"},
        "material": {"conductivity": conductivity, "kinematic_viscosity": 1e-6, "storage": 1e-5},
        "boundary": {"xmin": {"head": 1e-9}, "xmax": {"head": 0}, "ymax": {"head": 1}},
        "time": {"end": end, "steps": 3},
    }


@pytest.mark.parametrize("conductivity", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("end", [1e-3, 1, 1e3])
def test_a_saddle_point_needs_no_pivoting(conductivity, end, turns):
    case = karst(conductivity, end)
    summary, expected = solve(case), solve(case, MUMPS)
    assert (summary["factorizations"], turns) == (1, [])
    largest = max(map(abs, expected["inflow"].values()))
    assert summary["inflow"] == pytest.approx(expected["inflow"], rel=0, abs=1e-8 * largest)


@pytest.mark.parametrize(("case", "weak"), [(karst(1e-5, 1e3), 0), (karst(1e-12, 1e12), cached_lu._WEAK_PIVOT_SHARE)])
def test_factors_with_a_zero_pivot_or_a_large_error_are_replaced(case, weak, turns, monkeypatch):
    monkeypatch.setattr(cached_lu, "_WEAK_PIVOT_SHARE", weak)
    summary = solve(case)
    assert (summary["factorizations"], turns) == (2, [1])
    assert summary["inflow"] == pytest.approx(solve(case, MUMPS)["inflow"], rel=1e-12, abs=0)


def test_factors_that_serve_one_step_each_are_left_to_mumps(turns):
    values = {"mesh.cells": [72, 72], "time": {"end": 1e3, "step": 1e-6, "growth": 8}}
    summary = solve(TRANSIENT["darcy"], values)
    assert len(turns) == 1 and turns[0] < summary["factorizations"]
    assert summary["inflow"] == pytest.approx(solve(TRANSIENT["darcy"], values | MUMPS)["inflow"], rel=1e-6, abs=0)
