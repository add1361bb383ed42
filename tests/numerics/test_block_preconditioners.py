"""The iterative solvers of `unsteady-darcy`, `stokes-darcy` and `navier-stokes-darcy`.

Their counts must stay level under refinement, on flat cells and on several ranks. A factorisation checks the answers.
"""

import itertools
import re

import pytest

from support import box, command, save, solve, summary_of

ITERATIVE = {"solver.linear": "iterative", "output.fields": False}
GROWTH = 1.5  # the most that a count may grow from the coarsest mesh, or from one rank


def extent(dimension, aspect):
    """Return the size of a box that is 1 m high, and as wide as the aspect ratio of its cells."""
    return (aspect,) * (dimension - 1) + (1,)


def inertial(dimension, cells, aspect=1):
    return {
        "model": "unsteady-darcy",
        "mesh": box(extent(dimension, aspect), (cells,) * dimension),
        "material": {"drag": f"exp(sin(9*x/{aspect})*sin(11*{'yz'[dimension - 2]}))"},
        "boundary": {"xmin": {"pressure": 1}, "xmax": {"pressure": 0}},
    }


def duct(dimension, cells, aspect=1):
    """A conduit along x at a Reynolds number of about 30, into which the matrix above it drains."""
    up = "yz"[dimension - 2]
    return {
        "model": "stokes-darcy",
        "mesh": box(extent(dimension, aspect), (cells,) * dimension),
        "regions": {"conduit": f"abs({up} - 0.5) < 0.25" + f" and abs(y/{aspect} - 0.5) < 0.25" * (dimension - 2)},
        "material": {"conductivity": 1e-5, "kinematic_viscosity": 1e-6, "storage": 1e-4},
        "boundary": {"xmin": {"head": 1e-10 * aspect}, "xmax": {"head": 0}, f"{up}max": {"head": 1e-5}},
    }


def convective(*arguments):
    return duct(*arguments) | {"model": "navier-stokes-darcy"}


def count_of(summary):
    """Return the linear iterations of one Newton iteration."""
    assert summary["factorizations"] == 0
    return summary["iterations"]["linear"] / summary["iterations"]["nonlinear"]


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("make_case", [inertial, duct, convective])
def test_counts_stay_level_under_refinement_and_on_flat_cells(make_case, dimension, capfd):
    """The first count is that of the coarsest mesh of well-shaped cells.

    The counts are those of a run's longest solve. Whether a short second solve follows it turns on round-off.
    """
    sizes, counts = (16, 32, 64) if dimension == 2 else (4, 8) if make_case is inertial else (8, 12), []
    for aspect, cells in itertools.product((1, 100), sizes):
        case = make_case(dimension, cells, aspect)
        summary = solve(case, ITERATIVE | {"solver.petsc": {"ksp_converged_reason": True}})
        counts.append(max(map(int, re.findall(r"iterations (\d+)", capfd.readouterr().out))))
        assert count_of(summary) <= 70
        if cells == sizes[0]:
            factorised = solve(case, {"solver.linear": "direct"})
            assert summary["inflow"]["xmin"] == pytest.approx(factorised["inflow"]["xmin"], rel=1e-6, abs=0)
    assert max(counts) <= GROWTH * counts[0], counts


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("stabilization", ["jump", "lifting"])
def test_an_anisotropic_medium_counts_as_flat_cells(degree, stabilization):
    values = {"material.drag": [1e4, 1], "discretization": {"degree": degree, "stabilization": stabilization}}
    summary = solve(inertial(2, 16), ITERATIVE | values)
    assert count_of(summary) < 40
    assert summary["inflow"] == pytest.approx(solve(inertial(2, 16), values)["inflow"], rel=1e-6, abs=0)


@pytest.mark.parametrize("ranks", [2, 4, 8])
@pytest.mark.parametrize("aspect", [1, 100])
@pytest.mark.parametrize(("make_case", "cells"), [(inertial, 6), (duct, 8), (convective, 8)])
def test_counts_stay_level_on_several_ranks(make_case, cells, aspect, ranks):
    case = make_case(3, cells, aspect)
    command("run", save(case, ITERATIVE), ranks=ranks)
    shared, alone = summary_of("case.out"), solve(case, ITERATIVE)
    assert shared["inflow"]["xmin"] == pytest.approx(alone["inflow"]["xmin"], rel=1e-6, abs=0)
    assert count_of(shared) <= GROWTH * count_of(alone)


def test_strong_convection_falls_back_on_a_factorisation():
    """At a Reynolds number of 900 the flow in a straight conduit is still Poiseuille's."""
    values = {"boundary.xmin.head": 3e-9}
    summary = solve(convective(2, 16), ITERATIVE | values)
    assert summary["factorizations"] > 0
    assert summary["inflow"]["xmin"] == pytest.approx(solve(duct(2, 16), values)["inflow"]["xmin"], rel=1e-3)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_the_head_of_an_open_end_may_change_in_time_in_a_tight_matrix(linear):
    """The steps are so long that the flow is Poiseuille's, g H³ Δh / 12 ν L, but for a slip of 1e-6 at the walls."""
    values = {"material.conductivity": 1e-9, "boundary.xmin.head": "1e-10*t/1e10", "time": {"end": 1e10, "steps": 2}}
    inflow = solve(duct(2, 8), values | {"solver.linear": linear})["inflow"]["xmin"]
    assert inflow == pytest.approx(9.81 * 0.5**3 * 1e-10 / 12e-6, rel=1e-3)
