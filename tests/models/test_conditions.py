"""Boundaries, sources, wells, series and gravity. Expected values follow from Darcy's law or from conservation."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import darcyx
from support import CHANNEL, COLUMN, GRAVEL, TRANSIENT, box, make, solve

# The same column in each model, so that 1 unit of potential drives 2e-6 m³/s.
COLUMNS = {
    "head": COLUMN,
    "pressure": COLUMN | {"model": "unsteady-darcy", "material": {"drag": 1e5}},
}


@pytest.mark.parametrize("potential", COLUMNS)
@pytest.mark.parametrize("kind", ["flux", "rate", "velocity", "conductance"])
def test_each_boundary_kind_drives_the_same_flow(potential, kind):
    inlet = {
        "flux": {"flux": 1e-6},
        "rate": {"rate": 6e-6},
        "velocity": {"velocity": [1e-6, 5]},
        "conductance": {potential: 3, "conductance": 5e-7},
    }[kind]
    summary = solve(COLUMNS[potential], {"boundary": {"xmin": inlet, "xmax": {potential: 0}}, "mesh.thickness": 3})
    assert summary["inflow"] == approx({"xmin": 6e-6, "xmax": -6e-6}, rel=1e-9, abs=0)
    assert summary["probes"]["p"][potential] == approx(0.67)


@pytest.mark.parametrize("inlet", [{"rate": 1e-6}, {"flux": 2e-4}, {"velocity": [2e-4, 0]}])
def test_conduit_inlets_pass_their_flow(inlet):
    summary = solve(CHANNEL, {"boundary.xmin": inlet})
    assert summary["inflow"] == approx({"xmin": 1e-6, "xmax": -1e-6}, rel=1e-8, abs=0)


def test_conduit_and_matrix_each_balance_with_the_exchange():
    boundary = {
        "inlet": {"where": "x == 0 and y > 0", "rate": 1e-6},
        "ymin": {"head": 0},
        "bank": {"where": "x == 0.01 and y < 0", "head": 0},
    }
    summary = solve(CHANNEL, {"boundary": boundary})
    assert summary["budget"]["exchange"] == approx(1e-6, rel=1e-8)
    assert summary["inflow"]["ymin"] + summary["inflow"]["bank"] == approx(-1e-6, rel=1e-8)


@pytest.mark.parametrize("model", TRANSIENT)
def test_budget_lists_every_term_and_closes_at_every_step(model):
    case = TRANSIENT[model]
    potential, gas = next(iter(case["boundary"]["xmax"])), model == "isentropic-gas"
    level, size = case["boundary"]["xmax"][potential], 1e-3 if model == "stokes-darcy" else 1
    wells = [
        {"name": "rated", "at": [2 * size, -size if size < 1 else 1], "rate": -1e-7},
        {"name": "held", "at": [7.3 * size, -2 * size if size < 1 else 0.6], potential: level, "radius": 0.01 * size},
    ]
    source = {"rate": 1e-8, "recharge": 1e-8, "leakage": {"resistance": 1e13 if gas else 1e6, potential: level}}
    result = darcyx.run(make(case, {"well": wells, "source": source, "time.scheme": "bdf2"}))
    terms = np.array(
        [result.budget[name] for name in ("xmin", "xmax", "rated", "held", "source", "recharge", "leakage")]
    )
    assert terms[:, -1].all()
    assert (np.abs(terms.sum(axis=0) - result.budget["storage"]) < 1e-8 * np.abs(terms).max(axis=0)).all()
    assert result.summary["budget"]["relative_error"] < 1e-8


def test_recharge_mound():
    """h = R x (L - x) / (2 K b)."""
    summary = solve(
        COLUMN, {"boundary.xmin.head": 0, "source.recharge": 1e-6, "mesh.thickness": 5, "mesh.cells": [40, 8]}
    )
    assert summary["probes"]["p"]["head"] == approx(1e-6 * 3.3 * 6.7 / (2e-5 * 5), rel=1e-3)


def test_recharge_in_3d_enters_over_the_plan_area():
    summary = solve(COLUMN, {"mesh": box((10, 2, 3), (4, 2, 2)), "probe": None, "source.recharge": 1e-7})
    assert sum(summary["inflow"].values()) == approx(-2e-6, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "density"), [("darcy", 1000), ("darcy", "where(y > 1, 1000, 1025)"), ("unsteady-darcy", 1000)]
)
def test_a_fluid_at_rest_stays_at_rest(model, density):
    case = COLUMN | {
        "model": model,
        "material": GRAVEL | {"density": density, "gravity": 9.81},
        "boundary": {"ymax": {"pressure": "1 bar"}},
    }
    summary = solve(case)
    assert summary["range"]["flux" if model == "darcy" else "velocity"][1] < 1e-12  # buoyancy alone would give 1 m/s
    assert summary["probes"]["p"]["pressure"] == approx(1e5 + 9.81 * (1000 + 0.3 * (1000 if density == 1000 else 1025)))


@pytest.mark.parametrize("potential", COLUMNS)
def test_without_a_given_potential_the_mean_is_zero(potential):
    case = COLUMNS[potential] | {"boundary": {"xmin": {"flux": 1e-6}, "xmax": {"flux": -1e-6}}}
    assert solve(case)["probes"]["p"][potential] == approx(0.17)
    with pytest.raises(darcyx.CaseError, match="must balance"):
        solve(case, {"boundary.xmax.flux": -2e-6})


def test_stokes_darcy_without_a_given_head():
    summary = solve(
        CHANNEL, {"boundary": {"xmin": {"rate": 1e-6}, "xmax": {"rate": -1e-6}}, "probe.p.at": [0.005, -0.002]}
    )
    assert abs(summary["probes"]["p"]["head"]) < 0.02 * summary["range"]["head"][1]  # the flow is antisymmetric


def test_steps_land_on_changes_and_output_times(tmp_path):
    (tmp_path / "rates.csv").write_text("minutes;rate\n0;-1,5\n1,7;0\n4,1;2\n")
    well = {"name": "w", "at": [5, 1], "rate": {"file": "rates.csv", "time_unit": "min", "unit": "L/min"}}
    result = darcyx.run(make(TRANSIENT["darcy"], {"well": [well], "output.times": [77]}))
    assert {77, 102, 246} <= set(result.budget["time"].round(9))
    assert result.summary["budget"]["total_inflow"]["w"] == approx(1e-3 * (-1.5 * 1.7 + 2 * (400 / 60 - 4.1)))


def test_other_units_and_map_coordinates_give_the_same_answer():
    def case(shift, foot, **keys):
        corners = [[(shift + x) / foot, (shift + y) / foot] for x, y in ((0, 0), (300, 0), (250, 200), (0, 150))]
        return {
            "model": "darcy",
            "mesh": {"outline": corners, "size": 40, "size_at_wells": 3, "unit": "m" if foot == 1 else "ft"},
            "material": {"conductivity": keys["conductivity"]},
            "boundary": {"rest": {"head": 2}},
            "well": [{"name": "w", "at": [shift + 100, shift + 80], "rate": keys["rate"]}],
            "probe": [{"name": "p", "at": [shift + 120, shift + 85]}],
        }

    plain = solve(case(0, 1, conductivity=1e-4, rate=-1e-3))["probes"]["p"]["head"]
    moved = solve(case(1e6, 0.3048, conductivity="8.64 m/d", rate="-86.4 m3/d"))["probes"]["p"]["head"]
    assert moved == approx(plain, rel=1e-7)


def test_the_default_penalty_follows_the_units():
    def flow(length, drag):
        case = {"model": "unsteady-darcy", "mesh": box((length, length), (3, 3)), "material": {"drag": drag}}
        return solve(case, {"boundary": {"xmin": {"pressure": 1}, "ymax": {"pressure": 0}}})["inflow"]["xmin"] * drag

    assert flow(1e3, 1e9) == approx(flow(1, 1), rel=1e-9)


def test_reynolds_number_and_its_warning():
    summary = solve(COLUMN, {"material.conductivity": 0.1})
    assert summary["reynolds"]["pore"] == approx(0.01 * (0.1 * 1e-6 / 9.81) ** 0.5 / 1e-6)
    assert "Reynolds" in summary["warnings"][0]
    assert not solve(COLUMN)["warnings"]


def test_python_functions_as_values():
    summary = solve(
        COLUMN,
        {"material.conductivity": lambda x: np.where(x[0] < 5, 1e-5, 3e-5), "boundary.xmin.head": lambda t: 2 + t},
    )
    assert summary["inflow"]["xmin"] == approx(4 / (5 / 1e-5 + 5 / 3e-5))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("potential", COLUMNS)
def test_recharge_and_leakage_pass_through_the_top(potential, degree):
    """In series with the aquifer: q = (outer + R c) / (c + b/K), however few the layers."""
    source = {"recharge": 1e-6, "leakage": {"resistance": 2e5, potential: 3}}
    values = {"mesh": box((10, 2, 3), (2, 1, 1)), "probe": None, "source": source, "discretization.degree": degree}
    summary = solve(COLUMNS[potential], values | {"boundary": {"zmin": {potential: 0}}})
    exact = degree or potential == "head"  # DG leaks a little through its jumps
    assert summary["inflow"]["zmin"] == approx(-20 * 3.2 / 5e5, rel=1e-9 if exact else 1e-2)


@pytest.mark.parametrize("top", [{}, {"zmax": {"head": 0}}], ids=["free top", "held top"])
def test_an_overhang_shelters_what_lies_under_it(top):
    """A section like a C: its lower arm reaches x = 10, and the upper one ends at x = 6.3, between two of its nodes."""
    corners = [(0, 0), (10, 0), (10, 1), (1, 1), (1, 2), (6.3, 2), (6.3, 3), (0, 3)]
    points = "".join(f"Point({i + 1}) = {{{x}, 0, {z}, 1}};\n" for i, (x, z) in enumerate(corners))
    lines = "".join(f"Line({i + 1}) = {{{i + 1}, {(i + 1) % 8 + 1}}};\n" for i in range(8))
    Path("c.geo").write_text(points + lines + "Curve Loop(1) = {1:8};\nPlane Surface(1) = {1};\n")
    values = {"mesh": {"file": "c.geo", "thickness": 2}, "probe": None, "source.recharge": 1e-7}
    summary = solve(COLUMN, values | {"boundary": {"xmin": {"head": 0}} | top})
    assert sum(summary["inflow"].values()) == approx(-1e-7 * 10 * 2, rel=1e-3)


def test_with_gravity_a_2d_mesh_is_a_section():
    material = GRAVEL | {"gravity": 9.81, "permeability": 1e-12}
    summary = solve(
        COLUMN | {"material": material, "boundary": {"ymin": {"pressure": 0}}, "source": {"recharge": 1e-7}}
    )
    assert summary["inflow"]["ymin"] == approx(-1e-7 * 10)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("outlet", [{"head": 0}, {"head": 0, "conductance": "K/10"}, {"rate": "-K"}])
def test_conduits_in_a_tight_matrix(outlet, linear):
    """Once the conduits' own resistance is negligible, every flow is proportional to the aquifer's conductivity."""
    case = {
        "model": "stokes-darcy",
        "mesh": box((100, 50), (25, 25)),
        "regions": {"conduit": "(abs(y - 15) < 1 and x > 20 and x < 80) or (abs(y - 35) < 1 and x > 40)"},
        "material": {"kinematic_viscosity": 1e-6, "conductivity": "K"},
        "boundary": {"xmin": {"head": 1}, "xmax": outlet},
        "probe": [{"at": [71, 35]}, {"at": [50, 15]}],
        "solver": {"linear": linear},
    }

    def speeds(conductivity):
        probes = solve(case | {"parameters": {"K": conductivity}})["probes"].values()
        return [probe["velocity"][0] / conductivity for probe in probes]

    assert speeds(1e-13) == approx(speeds(1e-5), rel=1e-4)
