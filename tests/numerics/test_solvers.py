"""Iteration counts, the stopping test, step control and failure."""

import itertools
import math

import draws
import fronts
import numpy as np
import pytest
from petsc4py import PETSc

import darcyx
from darcyx.numerics.linear.solver import LinearSolver
from darcyx.numerics.systems.blocks.base import BlockSystem
from darcyx.numerics.systems.blocks.stokes_darcy import StokesDarcySystem
from darcyx.numerics.systems.hybrid.system import HybridSystem
from darcyx.results.files import read_columns
from support import COLUMN, TRANSIENT, box, command, make, other_warnings, paper, save, solve, summary_of


@pytest.mark.parametrize(("alpha", "error"), [(0.5, 0.0475), (0.8, 0.068)])
def test_pre_darcy_front(alpha, error):
    """The errors are those of an independent script with Picard's iteration."""
    summary = solve(fronts.pre_darcy(alpha))
    assert summary["iterations"]["nonlinear"] <= 8 * summary["steps"]
    assert summary["errors"]["density"]["relative_L2"] == pytest.approx(error, rel=0.005)
    assert abs(summary["budget"]["stored"]) < 1e-9
    tight = darcyx.run(draws.tightened(make(fronts.pre_darcy(alpha)))).summary
    assert tight["errors"]["density"]["L2"] == pytest.approx(summary["errors"]["density"]["L2"], rel=1e-5)


def test_old_factors_that_keep_failing_are_seldom_tried(monkeypatch):
    attempts = []
    monkeypatch.setattr(LinearSolver, "_iterate", lambda *_: attempts.append(1))
    solves = solve(fronts.pre_darcy(0.5), {"mesh.cells": [16, 16]})["iterations"]["nonlinear"]
    assert 4 < len(attempts) <= 5 + solves / 16  # after pauses of 1, 2, 4 and 8 solves, one in 16


def test_short_steps_need_one_iteration_and_lose_no_accuracy():
    case = make(paper("choi-table6.1", {"mesh.cells": [8, 8], "time.steps": 400}))
    summary, tight = darcyx.run(case).summary, darcyx.run(draws.tightened(case)).summary
    assert summary["iterations"]["nonlinear"] < 1.5 * summary["steps"]
    for field, norms in tight["errors"].items():
        assert summary["errors"][field] == pytest.approx(norms, rel=1e-6)


def test_gas_front_into_vacuum():
    summary = solve(fronts.GAS)
    assert summary["errors"]["density"]["relative_L2"] < 0.04
    assert abs(summary["budget"]["stored"]) < 1e-9
    assert solve(fronts.GAS, {"time.steps": 2})["rejected_steps"] == 0


@pytest.mark.parametrize("first", [12, 24])
def test_random_cases_from_rest(first):
    for seed in range(first, first + 12):
        case = draws.draw(seed)
        summary, tight = darcyx.run(case).summary, darcyx.run(draws.tightened(case)).summary
        assert summary["budget"]["relative_error"] < 1e-8
        assert draws.shift(case, summary, tight) < 1e-5, seed


def test_old_factors_that_only_seem_to_converge_are_replaced():
    """Trusted, they make this solve overflow, and only a larger regularisation saves it."""
    summary = darcyx.run(draws.draw(105)).summary
    assert (summary["rejected_steps"], other_warnings(summary, "cells")) == (0, [])


def test_a_failed_step_is_cut():
    summary = solve(fronts.pre_darcy(0.5), {"time.steps": 1, "solver.max_iterations": 7, "mesh.cells": [16, 16]})
    assert summary["rejected_steps"] > 0
    assert summary["time"] == 1


def test_a_solve_that_overflows_does_not_spoil_the_next(monkeypatch):
    case = TRANSIENT["pre-darcy"]
    expected, calls, solve_system = solve(case), itertools.count(), HybridSystem.solve

    def wild(system, residual, update, accuracy):
        solve_system(system, residual, update, accuracy)
        update *= 1e200 if next(calls) == 0 else 1

    monkeypatch.setattr(HybridSystem, "solve", wild)
    assert solve(case)["inflow"] == pytest.approx(expected["inflow"], rel=1e-5, abs=0)


def test_a_hopeless_step_exits_1_and_keeps_the_results(tmp_path):
    head = {"times": [0, 100], "values": [0, 1]}
    text = command(
        "run", save(TRANSIENT["pre-darcy"], {"solver.max_iterations": 1, "boundary.xmin.head": head}), code=1
    )
    assert all(words in text for words in ("t = 100 s", "law residual", "max_iterations"))
    assert summary_of("case.out")["status"] == "failed"
    assert read_columns(tmp_path / "case.out" / "budget.csv")["time"].tolist() == [50, 100]


@pytest.mark.parametrize("model", ["darcy", "unsteady-darcy", "stokes-darcy"])
def test_a_linear_model_factorises_once(model):
    summary = solve(TRANSIENT[model])
    assert (summary["factorizations"], summary["assemblies"], summary["iterations"]["nonlinear"]) == (1, 1, 8)


def test_adaptive_bdf2_needs_a_tenth_of_eulers_steps():
    adaptive, steps = fronts.shut_in_error({"scheme": "bdf2", "tolerance": fronts.SHUT_IN_TOLERANCE})
    assert adaptive < 1e-3
    assert fronts.shut_in_error({"steps": 10 * steps})[0] > 1e-3


def karst(cells, conductivity):
    return {
        "model": "stokes-darcy",
        "mesh": box((4, 1), (4 * cells, cells)),
        "regions": {"conduit": "abs(y - 0.5) < 0.25"},
        "material": {"conductivity": conductivity, "kinematic_viscosity": 1e-6},
        "boundary": {"xmin": {"head": 1e-6}, "xmax": {"head": 0}, "ymax": {"head": 2e-6}},
    }


def bend(cells, conductivity, dimension=2):
    """A conduit whose wall follows the cells in stair steps."""
    conduit = "abs(y - 0.5 - 0.25*sin(pi*x)) < 0.13" + " and abs(z - 0.5) < 0.25" * (dimension - 2)
    mesh = box((2, 1, 1)[:dimension], (3 * cells, 3 * cells // 2, 3 * cells // 2)[:dimension])
    return karst(cells, conductivity) | {"mesh": mesh, "regions": {"conduit": conduit}}


def porous(model, potential):
    def case(cells, conductivity):
        pattern = f"{conductivity}*exp(sin(3*x)*sin(5*y))"
        material = {"conductivity": pattern} if potential == "head" else {"drag": f"1/({pattern})"}
        return {
            "model": model,
            "mesh": box((4, 1), (4 * cells, cells)),
            "material": material,
            "boundary": {"xmin": {potential: 1}, "xmax": {potential: 0}},
        }

    return case


@pytest.mark.parametrize(
    "case",
    [porous("darcy", "head"), porous("unsteady-darcy", "pressure"), karst, bend],
    ids=["rt0", "dg", "stokes", "stairs"],
)
def test_iterations_stay_level(case):
    def iterations(cells, conductivity):
        summary = solve(case(cells, conductivity), {"solver.linear": "iterative"})
        if cells == 8:
            assert summary["inflow"] == pytest.approx(solve(case(cells, conductivity))["inflow"], rel=1e-6, abs=0)
        return summary["iterations"]["linear"]

    counts = [iterations(cells, 1e-5) for cells in (8, 16, 32, 64)]
    assert max(counts) <= 1.5 * counts[0], counts
    assert max(iterations(8, conductivity) for conductivity in (1e-2, 1e-8)) < 150


@pytest.mark.parametrize("ranks", [1, 2])
def test_stair_steps_in_3d_do_not_stall_the_iteration(ranks):
    """Some of these tetrahedra have all their nodes on the wall. A straight duct takes about 50 iterations."""
    command("run", save(bend(8, 1e-8, 3), {"solver.linear": "iterative", "output.fields": False}), ranks=ranks)
    summary = summary_of("case.out")
    assert summary["iterations"]["linear"] < 75 and summary["budget"]["relative_error"] < 1e-8


def test_a_factorisation_that_outgrows_its_workspace_is_repeated(monkeypatch):
    """Unscaled, MUMPS delays most of this saddle point's pivots."""
    expected, make_solver = solve(karst(8, 1e-2))["inflow"], LinearSolver.__init__

    def cramped(solver, *arguments):
        make_solver(solver, *arguments)
        solver._workspace = 5

    monkeypatch.setattr(LinearSolver, "__init__", cramped)
    monkeypatch.setattr(StokesDarcySystem, "jacobian_changed", BlockSystem.jacobian_changed)
    summary = solve(karst(8, 1e-2))
    assert summary["factorizations"] > 1
    assert summary["inflow"] == pytest.approx(expected, rel=1e-6, abs=0)


def test_petsc_options_reach_the_solver():
    summary = solve(COLUMN, {"solver.petsc": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_typo": 1}})
    assert summary["iterations"]["linear"] > 1 and summary["factorizations"] == 0
    can_tell = hasattr(PETSc.Options, "used")
    assert summary["warnings"] == ["PETSc did not use the option ksp_typo"] * can_tell
    with pytest.raises(darcyx.CaseError, match="PETSc refuses"):
        solve(COLUMN, {"solver.petsc": {"pc_type": "nonsense"}})


def test_a_change_of_numbers_compiles_nothing():
    values = {"material.conductivity": "1e-5*(1 + 0.1*sin(x))", "well": [{"at": [5, 1], "rate": -1e-7}]}
    command("run", save(TRANSIENT["pre-darcy"], values))
    values = {
        "material.conductivity": "3e-5*(2 + 0.7*sin(x))",
        "material.exponent": 0.1,
        "mesh.cells": [7, 2],  # not flat, which would take kernels of their own
        "probe.p.at": [1, 1],
        "time.steps": 3,
        "well": [{"at": [2, 1], "rate": 3e-7}],
    }
    command("run", save(TRANSIENT["pre-darcy"], values), "--overwrite", env={"CC": "false"})


def test_states_stay_valid_and_have_the_cases_coordinates():
    states = list(darcyx.Simulation(make(TRANSIENT["darcy"], {"mesh.box": [[100, 5], [110, 7]], "probe": None})))
    first, last = states[0].fields["head"], states[-1].fields["head"]
    assert [state.step for state in states] == list(range(1, 9))
    assert first.x.array.mean() < 0.6 * last.x.array.mean()
    assert np.allclose(last.function_space.tabulate_dof_coordinates().mean(axis=0), [105, 6, 0])
    # The first Fourier mode of the mean head, under backward Euler.
    assert last.x.array.mean() == pytest.approx(
        0.5 - 4 / math.pi**2 * (1 + 50 * 0.1 * math.pi**2 / 100) ** -8, rel=0.01
    )
