"""A solute with each feature of the flow, against mixing rules and simple closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import darcyx
from darcyx.simulation import parts_of
from plain_diffusion import PLAIN_DIFFUSION
from solute_cases import COLUMN, CONDUIT, DAY, at_probes, column, column_curve, front, misfit, plume_case, probes, run
from support import CHANNEL, EVERY_MODEL, box, make, other_warnings

LIQUIDS = [name for name in EVERY_MODEL if not name.endswith("-gas")]
WELL = {"name": "w", "at": [7, 1.2], "radius": 0.01, "rate": "2e-6*cos(t/70)", "casing_radius": 0.005}
PIPE = {"path": [[1, 0.5], [9, 1.5]], "diameter": 0.01, "wall_conductance": 1e-4}
VARIED = {"material.conductivity": "1e-5*exp(sin(x)*cos(3*y))", "source.rate": "2e-7*sin(x + t/100)"}
FLOWS = {name: (name, {}) for name in LIQUIDS} | {
    "a well with storage, and a pipe": ("darcy", VARIED | {"well": [WELL], "pipe": [PIPE], "time.scheme": "bdf2"}),
    "degree 2": ("darcy", VARIED | {"discretization.degree": 2}),
    "tetrahedra": ("darcy", VARIED | {"mesh": box((10, 2, 0.1), (5, 2, 2), cell="tetrahedron"), "probe": []}),
    "a steady conduit": ("stokes-darcy", {"time": None}),
}


def unlimited_range(case):
    """Return the extremes of the concentration before the limiter, which would hide any error of a uniform one."""
    with darcyx.Simulation(case) as simulation:
        solute, means = parts_of(simulation).transport.solute, []
        for _ in simulation:
            means.append(solute.unlimited[solute.model.holders.means][solute.model.is_watched])
    assert simulation.result().summary["transport"]["relative_error"] < 1e-8
    return np.concatenate(means).min(), np.concatenate(means).max()


@pytest.mark.parametrize("name", FLOWS)
def test_a_uniform_concentration_stays_uniform(name):
    model, values = FLOWS[name]
    case = make(EVERY_MODEL[model], values).to_dict()
    for section in (*case["boundary"].values(), *case.get("well", ()), *filter(None, [case.get("source")])):
        section["concentration"] = 3
    case["transport"] = {"porosity": 0.3, "initial": 3, "dispersivity": [1e-3, 1e-4]}
    assert unlimited_range(make(case)) == approx((3, 3), rel=1e-5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_sharp_front_leaves_by_a_constant_head_without_overshoot(cell):
    """With no dispersion, the front passes the outlet at 500 d. The results are 250 d apart."""
    values = {"transport": {"porosity": 0.25, "time": {"end": "1000 d", "steps": 4}}, "mesh.cell": cell}
    result = run(COLUMN, values)
    days, leaving = result.breakthrough["time"] / DAY, result.breakthrough["xmax"]
    assert np.interp([460, 500, 540], days, leaving) == approx([0, 0.5, 1], abs=0.03)
    assert result.summary["range"]["concentration"][1] <= 1 + 1e-12
    assert result.summary["transport"]["recovered"]["xmax"] == approx(0.8 * 500, rel=1e-4)


def test_a_fast_decay_leaves_no_negative_value():
    """The solute falls by e in 0.4 m, a tenth of a cell. So the column holds what enters in 1/λ."""
    result = run(COLUMN, {"transport.decay": "0.5 1/d", "transport.dispersivity": 0, "transport.time.steps": 1})
    assert result.summary["transport"]["mass"] == approx(0.8 / 0.5, rel=1e-4)
    assert at_probes(result) == approx(0, abs=1e-6)


def test_a_front_follows_a_flow_that_turns_back():
    """The flux is 0.1 m/d × cos(t/T). The front is where the water is, and spreads with the whole way travelled."""
    turn = 200 * DAY
    values = {
        "boundary.xmin": {"head": f"2*cos(t/{turn})"},
        "material.storage": 1e-12,
        "initial.head": "2 - x/100",
        "transport": {"porosity": 0.25, "dispersivity": [0.5, 0.05], "initial": "x < 60"},
        "time": {"end": math.pi * turn, "steps": 60, "scheme": "bdf2"},
        "probe": probes((x, 3) for x in range(40, 85, 5)),
    }
    found = at_probes(run(COLUMN, values))
    assert misfit(found, front(np.arange(40, 85, 5) - 60 + 160, 160, 0.5)) < 0.01


BASIN = {
    "model": "darcy",
    "mesh": box((100, 100), (2, 2)),
    "material": {"conductivity": "10 m/d", "bottom": 0, "specific_yield": 0.1},
    "initial": {"head": 10},
    "transport": {"porosity": 0.3, "initial": 1, "retardation": 2},
    "time": {"end": "150 d", "steps": 30},
    "probe": probes([(30, 40)]),
}


def test_what_a_falling_water_table_leaves_behind_returns_as_it_rises():
    """It falls from 10 m to 2 m, and clean rain lifts it to 9 m. A metre holds θR = 0.6, of which 0.1 drains."""
    result = run(BASIN, {"source.recharge": f"(t > {80 * DAY})*0.02/{DAY} - 0.01/{DAY}"})
    assert at_probes(result, "head") == approx(9) and at_probes(result) == approx((0.6 * 2 + 0.5 * 7) / (0.6 * 9))
    assert result.summary["transport"]["above_water_table"] == approx(0.5 * 1 * 100**2, rel=1e-3)


def test_no_mass_is_lost_as_cells_dry_and_rewet():
    """A lake falls by 9 m and rises again, beside a slope. All the water has c = 1."""
    values = {
        "mesh": box((100, 50), (20, 1)),
        "material.bottom": "0.09*x",
        "boundary.xmin": {"head": f"5.5 + 4.5*cos(2*pi*t/{150 * DAY})", "concentration": 1},
    }
    halfway = run(BASIN, values | {"time": {"end": "75 d", "steps": 15}}).summary
    assert halfway["dry"]["share"] > 0.3
    assert halfway["transport"]["stored"] == approx(halfway["budget"]["stored"], rel=1e-6)
    assert unlimited_range(make(BASIN, values)) == approx((1, 1), rel=1e-5)


def test_evapotranspiration_leaves_the_solute_behind():
    """Three quarters of the rain evaporate, so the rest has four times its concentration."""
    source = {"rate": "0.75 mm/d", "surface": 0, "extinction_depth": 1}
    values = {
        "source": {"recharge": "1 mm/d", "concentration": "10 mg/L", "evapotranspiration": source},
        "boundary.xmax.head": 10,
        "time": None,
    }
    result = run(BASIN, values)
    assert at_probes(result) == approx(0.04) and result.summary["transport"]["inflow"]["evapotranspiration"] == 0


def test_a_river_the_rain_and_leakage_bring_their_own_concentrations():
    river = {"path": [[0, 20], [100, 30]], "head": 12, "conductance": "0.01 m/d", "concentration": 5}
    values = {
        "source": {"recharge": "1 mm/d", "concentration": 2},
        "source.leakage": {"head": 13, "resistance": "1000 d", "concentration": 7},
        "boundary": {"ymax": {"head": 10}, "brook": river},
        "time": None,
    }
    result = run(BASIN, values)
    summary, water = result.summary, {name: rates[-1] for name, rates in result.budget.items()}
    given = {"brook": 5, "recharge": 2, "leakage": 7}
    masses = {name: value * water[name] for name, value in given.items()}
    assert {name: summary["transport"]["inflow"][name] for name in given} == approx(masses)
    assert summary["transport"]["concentration"]["ymax"] == approx(-sum(masses.values()) / water["ymax"])


LAYERS = {
    "model": "darcy",
    "mesh": {"box": [[0, 0, 0], [100, 100, 30]], "cells": [5, 5, 3], "cell": "hexahedron"},
    "regions": {"lower": "z < 10", "upper": "z > 20"},
    "material": {"conductivity": 1e-13, "lower": {"conductivity": 3e-4}, "upper": {"conductivity": 1e-4}},
    "boundary": {
        "deep": {"where": "z < 10 and x < 0.01", "head": 0, "concentration": 8},
        "shallow": {"where": "z > 20 and x < 0.01", "head": 0, "concentration": 4},
    },
    "well": [{"name": "w", "at": [50, 50], "radius": 0.1, "rate": -1e-3}],
    "transport": {"porosity": 0.2},
    "probe": [{"name": "bore", "well": "w"}],
}


def test_a_wellbore_mixes_what_its_layers_give():
    result = run(LAYERS)
    assert at_probes(result) == approx((3 * 8 + 4) / 4, rel=1e-4)
    assert result.summary["transport"]["concentration"]["w"] == approx(7, rel=1e-4)


def test_an_idle_well_carries_the_solute_from_one_aquifer_to_another():
    summary = run(LAYERS, {"well.w.rate": 0, "boundary.deep.head": 1}).summary
    assert summary["transport"]["concentration"]["shallow"] == approx(8, rel=1e-4)


def test_a_spill_near_a_well_in_coarse_cells_is_all_recovered():
    """It is far narrower than a cell, so its polynomials are negative at the well. Only the well takes water."""
    values = {
        "mesh": box((400, 300), (8, 6), thickness=10, cell="quadrilateral"),
        "boundary": {"xmin": {"head": 4}},
        "well": [{"name": "w", "at": [310, 170], "rate": "-400 m3/d", "radius": 0.1}],
        "transport": {"porosity": 0.25, "dispersivity": 3, "time": {"end": "5000 d", "steps": 10}},
        "release": [{"at": [62, 143], "mass": 1}],
    }
    result = run(COLUMN, values)
    assert result.summary["transport"]["recovered"]["w"] == approx(1, rel=1e-3)
    assert result.summary["transport"]["steps"] < 1000 and result.breakthrough["w"].min() >= 0


def test_a_junction_mixes_its_conduits():
    branch = CONDUIT["pipe"][0] | {"name": "branch", "path": [[500, 190], [500, 90]]}
    values = {
        "pipe": [CONDUIT["pipe"][0] | {"path": [[0, 90], [500, 90], [1000, 90]]}, branch],
        "boundary.sinkhole.fixed_concentration": 2,
        "boundary.doline": {"at": [500, 190], "rate": 0.3, "concentration": 6},
        "probe": [{"pipe": "cave", "at": [x, 90]} for x in (250, 750)],
    }
    result = run(CONDUIT, values)
    assert at_probes(result) == approx([2, 5], rel=1e-3)
    assert result.summary["transport"]["concentration"]["spring"] == approx(5, rel=1e-3)


def test_a_conduit_does_not_force_its_steps_on_the_matrix():
    """The conduit is crossed in two hours, and 30 years hold 130,000 of those."""
    values = {
        "pipe.cave.wall_conductance": 1e-9,
        "boundary.sinkhole.concentration": 1,
        "transport": {"porosity": 0.1, "dispersivity": 10, "time": {"end": "30 yr", "steps": 10}},
    }
    result = run(CONDUIT, values)
    assert result.summary["transport"]["steps"] < 1000
    assert 0.01 < result.breakthrough["ymin"][-1] < 0.99 and result.breakthrough["spring"][-1] == approx(1)


@pytest.mark.parametrize("model", ["stokes-darcy", "navier-stokes-darcy"])
def test_a_resolved_conduit_disperses_as_taylor_and_aris_found(model):
    """In a slit of width h, D = D_m (1 + Pe²/210), with Pe = U h / D_m. The variance of the arrivals is 2 D L / U³."""
    values = {
        "model": model,
        "mesh": {"box": [[0, -0.0625], [200, 1]], "unit": "mm", "cells": [80, 17]},
        "probe": [],
        "material.conductivity": 1e-9,
        "boundary.xmin.head": "100.25 mm",
        "transport": {"porosity": 0.3, "conduit": {"diffusion": 5e-8}, "time": {"end": 300, "steps": 10}},
        "release": [{"boundary": "xmin", "mass": 1}],
    }
    result = run(CHANNEL, values)
    speed, (times, leaving) = result.summary["inflow"]["xmin"] / 1e-3, map(result.breakthrough.get, ("time", "xmax"))
    mass, first, second = (np.trapezoid(leaving * times**power, times) for power in range(3))
    dispersion = 5e-8 * (1 + (speed * 1e-3 / 5e-8) ** 2 / 210)
    assert first / mass == approx(0.2 / speed, rel=0.005)
    assert second / mass - (first / mass) ** 2 == approx(2 * dispersion * 0.2 / speed**3, rel=0.03)
    assert not result.summary["warnings"]
    coarse = run(CHANNEL, values | {"mesh.box": [[0, -0.25], [200, 1]], "mesh.cells": [40, 5]})
    assert "spreads too little along the conduit" in " ".join(coarse.summary["warnings"])


def test_regions_have_their_own_medium():
    """The age at the outlet is the pore volume over the flow, and sorption does not change it."""
    values = {"regions.fine": "x > 120", "transport.fine": {"porosity": 0.4}, "transport.age": True}
    summary = run(COLUMN, values | {"transport.time": None}).summary
    assert summary["transport"]["age"]["xmax"] == approx((120 * 0.25 + 80 * 0.4) / 0.1 * DAY)


def test_the_age_in_a_transient_flow_relaxes_to_that_of_the_new_flow():
    """The flow doubles, so after 100 d the water at 60 m has entered since, and that at 95 m was at 15 m then."""
    values = {
        "boundary.xmin.head": "2 + 2*(t > 0)",
        "material.storage": 1e-12,
        "initial.steady": True,
        "transport": {"porosity": 0.25, "age": True},
        "time": {"end": "100 d", "steps": 4},
    }
    for steps, tolerance in ((4, 0.01), (40, 0.005)):
        ages = at_probes(run(COLUMN, values | {"time.steps": steps}), "age")[[0, 2]] / DAY
        assert ages == approx([60 / 0.8, 100 + 15 / 0.4], rel=tolerance)


def test_a_well_that_is_switched_off_captures_nothing():
    """While it pumps, it takes more than the column's flow of 0.8 m³/d, and so all the water upstream of it."""
    rate = {"times": [0, 2], "values": [-3, 0], "time_unit": "d", "unit": "m3/d"}
    values = {
        "material.storage": 1e-9,
        "well": [{"name": "w", "at": [150, 3], "rate": rate}],
        "transport": {"porosity": 0.25, "capture": ["w"]},
        "time": {"end": "4 d", "steps": 4},
    }
    assert run(COLUMN, values).probes["p0.capture.w"][1:] == approx([1, 1, 0, 0], abs=1e-6)


def test_a_users_own_model_carries_a_solute():
    assert column({"model": PLAIN_DIFFUSION})[0] < 0.002


def test_immobile_water():
    values = {"transport.immobile_porosity": 0.15, "transport.exchange_rate": "2e-3 1/d"}
    assert column(values, immobile=0.15, exchange=2e-3)[0] < 0.01


def test_cells_that_are_too_coarse_warn():
    error, result = column({"mesh.cells": [5, 1]})
    assert error > 0.05 and not other_warnings(result.summary, "cells")
    assert not column()[1].summary["warnings"]


def test_linear_elements_warn_on_the_axis_of_a_plume_that_they_have_smeared():
    """The exact peak is M / (4π θ t √(α_L α_T) v)."""
    centre = probes([np.array([62.3, 57.1]) + 100 / 2**0.5])
    result = run(plume_case((32, 32), "quadrilateral") | {"probe": centre}, {"transport.degree": 1})
    assert at_probes(result)[0] < 0.9 / (4 * math.pi * 0.25 * 100 * 10**0.5)
    assert "p0.concentration may be more than 5 % off" in " ".join(result.summary["warnings"])


def test_the_flow_is_that_of_the_case_without_transport():
    case = make(EVERY_MODEL["forchheimer"], {"well": [WELL], "time.scheme": "bdf2"})
    alone = darcyx.run(case)
    joined = darcyx.run(case.with_values({"transport": {"porosity": 0.2, "age": True}, "well.w.concentration": 1}))
    for heading, values in alone.budget.items():
        assert joined.budget[heading] == approx(values, rel=1e-12)
    assert joined.summary["transport"]["entered"] > 0


def test_a_pulse_from_a_file(tmp_path):
    """A pulse is the difference of two steps."""
    (tmp_path / "dye.csv").write_text("time (d),dye (mg/L)\n0,1000\n50,0\n400,0\n")
    result = run(COLUMN, {"boundary.xmin.concentration": {"file": "dye.csv", "interpolation": "step"}})
    exact = [np.subtract(*column_curve(x, [400, 350])) for x in (60, 80, 95)]
    assert misfit(at_probes(result), np.array(exact)) < 0.01


MISTAKES = [
    ({"transport.porosity": None}, "transport.porosity: is missing"),
    ({"transport.porosity": 25}, "transport.porosity: must be"),
    ({"transport.dispersivity": "1 m/d"}, "transport.dispersivity: .* needs a unit like m"),
    ({"transport.decay": -1}, "transport.decay: must be"),
    ({"transport.immobile_porosity": 0.1}, "transport.exchange_rate: is missing"),
    ({"transport.immobile_porosity": 0.9, "transport.exchange_rate": 1}, "add up to more than 1"),
    ({"transport.capture": ["xmas"]}, "did you mean 'xmax'"),
    ({"transport": None}, "boundary.xmin.concentration: needs a .transport. section"),
    ({"time": {"end": 1, "steps": 1}, "material.storage": 1}, "transport.time: is for a steady flow"),
    ({"boundary.xmin.head": "2 + t"}, "boundary.xmin.head"),
    ({"boundary.xmin.fixed_concentration": 1}, "not both"),
    ({"boundary.xmin.concentration": -1}, "boundary.xmin.concentration: must be"),
    ({"release": [{"at": [300, 1], "mass": 1}]}, "outside the mesh"),
    ({"release": [{"at": [3, 1], "mass": 1}], "transport.time": None}, "needs time to pass"),
]


@pytest.mark.parametrize(("values", "words"), MISTAKES)
def test_a_mistake_is_named(values, words):
    with pytest.raises(darcyx.CaseError, match=words):
        darcyx.run(make(COLUMN, values))


@pytest.mark.parametrize("model", ["isentropic-gas", "real-gas"])
def test_a_gas_is_refused(model):
    with pytest.raises(darcyx.CaseError, match="transport: needs a liquid"):
        darcyx.run(make(EVERY_MODEL[model], {"transport": {"porosity": 0.1}}))
