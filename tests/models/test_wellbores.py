"""The wellbore as an unknown, in every model: its controls, its storage and its checkpoints.

And meshes with a weight.
"""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.special import k0

import darcyx
from plain_diffusion import PLAIN_DIFFUSION
from support import CHANNEL, GAS, GRAVEL, box, command, make, save, solve, summary_of

SQUARE = {
    "model": "darcy",
    "mesh": box((1000, 1000), (9, 9), cell="quadrilateral", thickness=10),
    "material": {"conductivity": 1e-4, "storage": 1e-5},
    "boundary": {"rest": {"head": 0}},
    "well": [{"name": "w", "at": [500, 500], "radius": 0.1, "rate": -1e-3}],
    "probe": [{"name": "bore", "well": "w"}],
    "output": {"report": False},
}
RADIAL = SQUARE | {"mesh": {"radius": 539.4, "thickness": 10}}  # a square acts like a circle of 0.5394 times its side
THIEM = math.log(5394) / (2 * math.pi * 1e-3)  # metres for each m³/s


@pytest.mark.parametrize("case", [SQUARE, RADIAL], ids=["plan", "radial"])
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_skin_and_quadratic_loss_at_a_rate_and_at_a_head(case, linear):
    for skin in (4, -2):
        values = {"well.w.skin": skin, "well.w.quadratic_loss": 5e5, "solver.linear": linear}
        head = -1e-3 * (THIEM + skin / (2 * math.pi * 1e-3)) - 0.5
        assert solve(case, values)["potential"]["w"] == approx(head, rel=3e-3)
        assert solve(case, values | {"well.w.rate": None, "well.w.head": head})["inflow"]["w"] == approx(
            -1e-3, rel=3e-3
        )


@pytest.mark.parametrize("case", [SQUARE, RADIAL], ids=["plan", "radial"])
@pytest.mark.parametrize(
    ("rate", "limit", "flow"),
    [(-1e-3, -5, -1e-3), (-1e-3, -1, -1 / THIEM), (1e-3, 1, 1 / THIEM), (-1e-3, 1, 0)],
    ids=["not reached", "a producer's floor", "an injector's ceiling", "the rock is beyond it"],
)
def test_a_rate_gives_way_at_its_limit(case, rate, limit, flow):
    summary = solve(case, {"well.w.rate": rate, "well.w.limit": limit})
    assert (summary["inflow"]["w"], summary["potential"]["w"] / THIEM) == approx((flow, flow), rel=3e-3, abs=1e-12)


STEPPED = {
    "well.w.rate": {"times": [0, 2000], "values": [-2e-3, -5e-4]},
    "well.w.limit": -2,
    "well.w.casing_radius": 0.2,
    "well.w.quadratic_loss": 1e4,
    "initial.head": 0,
    "time": {"end": 4000, "steps": 20, "scheme": "bdf2"},
}


def test_a_rate_takes_over_again():
    result = darcyx.run(make(RADIAL, STEPPED))
    heads, flows = result.probes["bore.head"][1:], result.budget["w"]
    held = np.isclose(heads, -2)
    assert held[5:10].all() and not held[0] and not held[10:].any() and heads.min() > -2 - 1e-9
    assert flows[~held] == approx(np.where(result.budget["time"] > 2001, -5e-4, -2e-3)[~held])
    assert (flows[held] > -2e-3).all() and result.summary["budget"]["relative_error"] < 1e-9


@pytest.mark.parametrize("case", [SQUARE, RADIAL], ids=["plan", "radial"])
def test_a_wellbore_is_resumed_on_other_ranks(case):
    whole = darcyx.run(make(case, STEPPED))
    with darcyx.Simulation(make(case, STEPPED), "out") as simulation:
        for _ in zip(range(7), simulation, strict=False):
            pass
    command("run", save(case, STEPPED), "-o", "out", "--resume", "--walltime", 0.01, ranks=2, code=75)
    resumed = darcyx.run(make(case, STEPPED), "out", resume=True)
    assert resumed.probes["bore.head"] == approx(whole.probes["bore.head"], rel=1e-7)
    assert resumed.summary["budget"]["stored"] == approx(whole.summary["budget"]["stored"], rel=1e-7)


CONE = "log(max(sqrt((x - 500)^2 + (y - 500)^2), 0.1)/0.1)"
OTHER_MODELS = {
    "unsteady-darcy": ({"material": {"drag": 1e4}, "boundary.rest": {"pressure": CONE}}, "pressure"),
    PLAIN_DIFFUSION: ({"boundary.rest.head": CONE}, "head"),
    "stokes-darcy": (
        {
            "regions.conduit": "x < 100 and y < 100",
            "material.kinematic_viscosity": 1e6,  # so that it conducts about as the aquifer does
            "boundary.rest.head": CONE,
        },
        "head",
    ),
}


@pytest.mark.parametrize("model", OTHER_MODELS)
def test_the_wellbore_in_the_other_models(model):
    """The boundary has the cone of this rate, which is zero on the wall. Skin and loss lower the wellbore by 2 + 1."""
    rate, (values, field) = -2 * math.pi * 1e-3, OTHER_MODELS[model]
    values = values | {
        "model": model,
        "mesh.cell": "triangle",
        "well.w": SQUARE["well"][0] | {"rate": rate, "skin": 2, "quadratic_loss": 1 / rate**2},
        "probe": [{"name": "near", "at": [503, 504]}],
    }
    summary = solve(SQUARE, values)
    assert summary["potential"]["w"] == approx(-3, abs=0.08)  # a hundredth of the cone
    assert summary["probes"]["near"][field] == approx(math.log(50), abs=0.08)
    if model != PLAIN_DIFFUSION:
        command("run", save(SQUARE, values | {"well.w.limit": -2}), ranks=2)
        held = solve(SQUARE, values | {"well.w.limit": -2})
        assert summary_of("case.out")["inflow"] == approx(held["inflow"], rel=1e-6)
        assert held["potential"]["w"] == approx(-2) and 0.88 * rate > held["inflow"]["w"] > rate


def test_a_closed_wellbore_of_gas_empties_as_a_vessel_does():
    """In a medium that gives nothing, V dρ/dt is the rate."""
    values = {
        "model": "isentropic-gas",
        "material": GAS | {"permeability": 1e-30, "porosity": 1e-12},
        "boundary": {},
        "initial.pressure": "10 bar",
        "well.w.volume": 2,
        "time": {"end": 5000, "steps": 5},
    }
    density = 1.2 * 10 ** (1 / 1.4) - 1e-3 * 5000 / 2
    assert solve(RADIAL, values)["probes"]["bore"]["density"] == approx(density, rel=1e-6)


def test_the_pressure_in_a_wellbore_is_that_at_the_top_of_its_screen():
    values = {
        "mesh": {"radius": 100, "surfaces": [0, 20]},
        "material": GRAVEL | {"gravity": 10},
        "boundary.rest": {"pressure": "1e5 + 1e4*(20 - z)"},
        "well.w": {"name": "w", "at": [0, 0], "top": 15, "bottom": 5, "radius": 0.1, "rate": 0},
    }
    assert solve(RADIAL, values)["potential"]["w"] == approx(1.5e5, rel=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_wedge(cell):
    """Through a thickness b = 1 + x/10, the flow is K W Δh / ∫ dx/b, and recharge adds to it by the plan's area."""
    case = {
        "model": "darcy",
        "mesh": box((100, 20), (20, 2), cell=cell, thickness="1 + x/10"),
        "material": {"conductivity": 1e-4},
        "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
        "probe": [{"name": "p", "at": [42, 7]}],
    }
    summary = solve(case)
    assert summary["inflow"]["xmin"] == approx(1e-4 * 20 / (10 * math.log(11)), rel=1e-3)
    assert summary["probes"]["p"]["head"] == approx(1 - math.log(5.2) / math.log(11), rel=1e-2)
    assert solve(case, {"source.recharge": 1e-8, "boundary.xmin": None})["inflow"]["xmax"] == approx(-2e-5)


def test_thiem_in_an_aquifer_that_thickens():
    """b = 10 √(r/100), so the drawdown is Q/(π K) (1/b(r_w) - 1/b(R))."""
    head = solve(RADIAL, {"mesh.thickness": "sqrt(abs(x - 500))"})["potential"]["w"]
    assert head == approx(-1e-3 / (math.pi * 1e-4) * (0.1**-0.5 - 539.4**-0.5), rel=1e-3)


def test_a_well_in_a_plan_view_takes_the_thickness_at_its_place():
    summary = solve(SQUARE, {"mesh.thickness": "10 + 1e-9*x"})
    assert summary["potential"]["w"] == approx(-1e-3 * THIEM, rel=3e-3)


@pytest.mark.parametrize("mesh", [{"thickness": 10}, {"surfaces": [0, 4, 10]}], ids=["plan", "layers"])
def test_hantush_and_recharge_on_a_radial_mesh(mesh):
    values = {
        "mesh": {"radius": 5000, **mesh},
        "boundary": {"rim": {"head": 0}},
        "source": {"leakage": {"resistance": 1e8, "head": 0}},
        "probe": [{"name": "p", "at": [530, 540, 5]}],
    }
    result = darcyx.run(make(RADIAL, values | {"output.report": True}), "out")
    assert result.summary["probes"]["p"]["head"] == approx(-k0(50 / math.sqrt(1e5)) / (2 * math.pi), rel=0.01)
    assert Path("out/fields.png").exists()
    rain = solve(RADIAL, values | {"source": {"recharge": 1e-9}})
    assert rain["inflow"]["rim"] == approx(1e-3 - 1e-9 * math.pi * 5000**2)


def test_manufactured_flow_through_a_varying_thickness_is_of_second_order():
    values = {
        "mesh": box((1, 1), (6, 6), thickness="1 + x + y^2"),
        "well": None,
        "boundary": {},
        "probe": None,
        "manufactured.head": "sin(3*x)*cos(2*y)",
        "discretization.degree": 1,
    }
    finer = {"mesh.cells": [12, 12]}
    coarse, fine = (solve(RADIAL, values | more)["errors"] for more in ({}, finer))
    assert [coarse[field]["L2"] / fine[field]["L2"] for field in ("head", "flux")] == approx([4, 4], rel=0.1)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"initial.head": 0, "time": {"end": 0.5, "steps": 2}}, "by well.w, are too coarse"),
        ({"well": [*SQUARE["well"], {"at": [504, 500], "radius": 0.1, "rate": 0}]}, "by well.w, are too coarse"),
        ({"well.w.radius": None, "probe": [{"at": [500, 500]}]}, "infinite without a `radius`"),
    ],
)
def test_warnings(values, words):
    assert words in " ".join(solve(SQUARE, values)["warnings"])


@pytest.mark.parametrize(
    ("case", "values", "words"),
    [
        (SQUARE, {"well.w.radius": None}, "reads the level in its wellbore"),
        (SQUARE, {"probe.bore.well": "v"}, "unknown well"),
        (SQUARE, {"well.w.limit": -1, "boundary.rest": {"rate": 1e-3}}, "no head is given anywhere"),
        (SQUARE, {"well.w.slug": 1}, "casing_radius"),
        (SQUARE, {"well.w.quadratic_loss": -1}, "zero or positive"),
        (SQUARE, {"boundary.rest.volume": 1}, r"needs a \[time\]"),
        (SQUARE, {"mesh.thickness": "x - 100"}, "must be positive"),
        (RADIAL, {"mesh.radius": 0.05}, "must exceed"),
        (RADIAL, {"well": None, "probe": None}, "exactly one"),
        (RADIAL, {"material.conductivity": [1e-4, 1e-5]}, "same in all horizontal"),
        (RADIAL, {"probe": [{"at": [1200, 500]}]}, "outside the mesh"),
        (CHANNEL, {"mesh.thickness": "1 + x"}, "no varying thickness"),
    ],
)
def test_refusals(case, values, words):
    with pytest.raises(darcyx.CaseError, match=words):
        solve(case, values)


@pytest.mark.parametrize("case", [SQUARE, RADIAL], ids=["plan", "radial"])
@pytest.mark.parametrize("exponent", [0.4, -0.5])
def test_a_skin_under_izbashs_law(case, exponent):
    """It adds skin × radius × the gradient at the wall, however the law is written."""
    at_wall = 1e-6 * (1e-3 / (2 * math.pi * 0.1 * 10) / 1e-6) ** (1 - exponent) / 1e-4
    for factor in (1, 1e4):
        law = {"exponent": exponent, "reference_flux": 1e-6 * factor, "conductivity": 1e-4 * factor**exponent}
        heads = [
            solve(case, {"model": "pre-darcy", "material": law, "well.w.skin": skin})["potential"]["w"]
            for skin in (0, 5)
        ]
        assert heads[0] - heads[1] == approx(5 * 0.1 * at_wall, rel=1e-5)


def test_a_well_in_layers_with_inertia():
    """Each layer has its own impedance, (μ/k + iωρ/φ) ln(R/r)/2πb; the boundary has the same pressure in both."""
    ring = [[10 * math.cos(angle), 10 * math.sin(angle)] for angle in np.linspace(0, 2 * math.pi, 25)[:-1]]
    gravel = {"viscosity": 1e-3, "density": 1000, "porosity": 0.4}
    case = {
        "model": "unsteady-darcy",
        "mesh": {"outline": ring, "size": 3, "size_at_wells": 2, "surfaces": [0, 2, 4]},
        "material": gravel | {"layer1": {"permeability": 1e-6}, "layer2": {"permeability": 5e-8}},
        "boundary": {"sides": {"pressure": 0}},
        "well": [{"name": "w", "at": [0, 0], "radius": 0.05, "rate": "1e-5*sin(pi*t)"}],
        "time": {"end": 8, "step": 0.04, "scheme": "bdf2"},
        "probe": [{"name": "bore", "well": "w"}],
    }
    probes = darcyx.run(make(case)).probes
    wave = 1e-5 * math.log(200) / (4 * math.pi) / sum(1 / (1e-3 / k + 2500j * math.pi) for k in (1e-6, 5e-8))
    expected = (wave * np.exp(1j * math.pi * probes["time"])).imag
    assert probes["bore.pressure"][-50:] == approx(expected[-50:], abs=0.04 * abs(wave))
