"""The iterative solver on the cells and the materials of real aquifers: its counts, its answers, and its ways out."""

import logging

import numpy as np
import pytest
from pytest import approx

import darcyx
from darcyx.numerics import progress
from darcyx.numerics.preconditioners import aggregation
from support import GAS, box, command, save, solve, summary_of

CELLS = {"triangle": (48, 48), "quadrilateral": (64, 64), "tetrahedron": (8, 8, 8), "hexahedron": (16, 16, 16)}
MOST = 60


def aquifer(cell, degree=0, aspect=1, decades=0, turned=0):
    """The contrast is between blocks, whose conductivities are drawn evenly in the logarithm."""
    counts = [count // (1 + degree) for count in CELLS[cell]]
    # A uniform conductivity is a grid too, so that both share their kernels.
    exponents = np.random.default_rng(0).uniform(*((-3 - decades, -3) if decades else (-5, -5)), (4,) * len(counts))
    np.save("k.npy", 10**exponents)
    conductivity = {"file": "k.npy", "grid": [4] * len(counts)}
    if turned:
        axis = np.array([1, 0.6, 0.45][: len(counts)])
        conductivity = 1e-5 * (np.eye(len(counts)) + (turned - 1) * np.outer(axis, axis) / (axis @ axis))
    return {
        "model": "darcy",
        "mesh": box([1000] * (len(counts) - 1) + [1000 / aspect], counts, cell=cell),
        "material": {"conductivity": conductivity},
        "boundary": {"xmin": {"head": 1}, "xmax": {"head": "y/1000"}},
        "discretization": {"degree": degree},
        "solver": {"linear": "iterative"},
        "output": {"fields": False},
    }


def iterations_checked_by_the_direct_solver(case, values=None):
    summary = solve(case, values)
    direct = solve(case, (values or {}) | {"solver.linear": "direct"})
    assert summary["factorizations"] == 0
    assert summary["inflow"] == approx(direct["inflow"], rel=1e-6, abs=0)
    assert summary["potential"] == approx(direct["potential"], rel=1e-6)
    return summary["iterations"]["linear"] / summary["iterations"]["nonlinear"]


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("cell", CELLS)
def test_flat_cells_contrast_and_turned_axes(cell, degree):
    kinds = [
        {"aspect": 30},
        {"aspect": 1000},
        {"decades": 6},
        {"aspect": 1000, "decades": 6},
        {"turned": 10},
        {"turned": 100},
    ]
    counts = [iterations_checked_by_the_direct_solver(aquifer(cell, degree, **kind)) for kind in kinds]
    assert max(counts) < MOST, counts


LAWS = {
    "pre-darcy": {"material.exponent": 0.5, "material.reference_flux": 1e-8},
    "forchheimer": {"material.quadratic_resistance": 1e12},
    "threshold-gradient": {"material.threshold": 1e-4},
    "isentropic-gas": {
        "material": GAS,
        "boundary": {"xmin": {"pressure": 5e6}, "xmax": {"pressure": 1e6}},
        "initial.pressure": 1e6,
        "time": {"end": 1e8, "steps": 2},
    },
}


@pytest.mark.parametrize("model", LAWS)
def test_nonlinear_laws_in_flat_hexahedra(model):
    assert (
        iterations_checked_by_the_direct_solver(
            aquifer("hexahedron", aspect=1000, decades=6), {"model": model} | LAWS[model]
        )
        < MOST
    )


WELLS = {
    "well": [
        {"name": "pumped", "at": [310, 5.2], "radius": 0.1, "rate": -1e-6},
        {"name": "held", "at": [700, 2.2], "radius": 0.1, "head": 3},
    ],
    "source.leakage": {"resistance": 1e12, "head": 2},
}


@pytest.mark.parametrize("cell", CELLS)
def test_wells_and_leakage(cell):
    assert iterations_checked_by_the_direct_solver(aquifer(cell, aspect=100, decades=6), WELLS) < MOST


def test_a_floating_level_and_a_vessel():
    rates = {"boundary": {"xmin": {"rate": 1e-5}, "xmax": {"rate": -1e-5}}}
    assert iterations_checked_by_the_direct_solver(aquifer("hexahedron", aspect=100), rates) < MOST
    vessel = LAWS["isentropic-gas"] | {"model": "isentropic-gas", "boundary.xmin.volume": 1e5}
    assert iterations_checked_by_the_direct_solver(aquifer("hexahedron", aspect=100), vessel) < MOST


@pytest.mark.parametrize(
    ("values", "ranks"),
    [(WELLS, 2), ({"mesh.cells": [12, 12, 48]}, 3), ({"discretization.degree": 1, "mesh.cells": [8] * 3}, 2)],
)
def test_ranks_that_cut_across_the_layers(values, ranks):
    """With `active`, a partitioner cuts the mesh, and knows nothing of the strong couplings."""
    case, values = aquifer("hexahedron", aspect=100, decades=6), values | {"mesh.active": "x > 0"}
    command("run", save(case, values), ranks=ranks)
    summary = summary_of("case.out")
    assert summary["inflow"] == approx(solve(case, values)["inflow"], rel=1e-6, abs=0)
    assert summary["iterations"]["linear"] < MOST and summary["factorizations"] == 0


def test_earlier_steps_spare_most_iterations():
    steps = {"material.storage": 1e-5, "initial.head": 0, "time": {"end": 1e6, "steps": 40}}
    case = aquifer("hexahedron", aspect=100)
    assert iterations_checked_by_the_direct_solver(case, steps) < 0.4 * iterations_checked_by_the_direct_solver(
        case, steps | {"time.steps": 1}
    )


def test_levels_that_fill_in_are_given_up_aloud(monkeypatch, caplog):
    monkeypatch.setattr(aggregation, "_MAX_COMPLEXITY", 1.01)
    monkeypatch.setattr("darcyx.numerics.preconditioners.multigrid._HAS_HYPRE", False)
    case = aquifer("hexahedron", aspect=1000)
    with caplog.at_level(logging.INFO, "darcyx.progress"), pytest.raises(darcyx.SolverError, match="levels fill in"):
        solve(case)
    monkeypatch.setattr("darcyx.numerics.systems.hybrid.system._DIRECT_SOLVER_LIMITS", {3: (0, 0)})
    with caplog.at_level(logging.INFO, "darcyx.progress"):
        summary = solve(case, {"solver.linear": "auto"})
    assert summary["linear_solver"] == "direct" and summary["inflow"]["xmin"] == approx(0.5e-5, rel=0.01)
    assert "levels fill in; trying a factorisation" in caplog.text


def test_a_long_solve_shows_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_REPORT_INTERVAL", 0)
    with caplog.at_level(logging.INFO, "darcyx.progress"):
        solve(aquifer("hexahedron"), {"model": "forchheimer"} | LAWS["forchheimer"])
    assert "linear iteration 2, residual" in caplog.text and "Newton iteration 2" in caplog.text
