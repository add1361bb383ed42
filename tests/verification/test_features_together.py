"""Cases in which wells, rivers, conduits or gases meet, held to their right values on 1 and 2 ranks.

The comment in each file of tests/faults/physics says how its value is known.
"""

import json
import math

import combinations
import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import exp1

from references import colebrook_loss
from support import ROOT, blamed, other_warnings, python

DAY = 86400
BACKWARDS = [[0, 510, 200], [0, 510, 0], [2000, 510, 0]]
DRAINED = {"path": [[600, 300, 60], [900, 300, 40]], "diameter": 0.3, "roughness": 0.01}
RUNS = {
    **{path.stem: (path.stem, {}) for path in (ROOT / "tests" / "faults" / "physics").glob("*.toml")},
    "radial-roof-stalls": ("radial-roof-stalls", {"time.end": "0.9 d", "probe": [{"name": "p", "at": [10, 0]}]}),
    "stiff aquifer": ("radial-roof-stalls", {"material.storage": 1e-7}),
    "basin in finer cells": ("basin-loses-recharge", {"mesh.cells": [80, 80]}),
    "no loose passage": ("loose-passage", {"pipe": [DRAINED], "probe": None}),
    "shaft backwards": ("shaft-in-plan", {"pipe.m.path": BACKWARDS, "pipe.m.diameter": [0.3, 0.8]}),
    "spring in the sea": ("pipe-ends-in-sea", {"boundary.spring": {"at": [2000, 510], "head": 0}}),
    "skin rewritten": ("pre-darcy-skin", {"material.reference_flux": 1e-7, "material.conductivity": 1e-6}),
    "both limits": ("limit-inject-first", {"well.w.limit": [-3, 2]}),
    "pump with a limit": ("conduit-pumped-dry", {"boundary.pump.limit": -6}),
}
SCRIPT = """
import json, sys, darcyx, support
from mpi4py import MPI
found = {}
for name, (file, values) in json.loads(sys.argv[2]).items():
    result = darcyx.run(darcyx.load(f"{sys.argv[1]}/{file}.toml", values))
    found[name] = result.summary | {"rows": {key: list(rows) for key, rows in (result.budget | result.probes).items()}}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def of_co2(name, pressure, temperature):
    return PropsSI(name, "P", pressure, "T", temperature, "CO2")


def check_that_every_run_ends(runs):
    test = runs["radial-roof-stalls"]
    assert [12 - test["potential"]["w"], 12 - test["probes"]["p"]["head"]] == approx([7.78, 2.83], rel=0.005)
    assert test["rejected_steps"] == runs["stiff aquifer"]["rejected_steps"] == 0
    for name, floor, cause in (("conduit-pumped-dry", -10, "runs dry"), ("pump with a limit", -6, "throttled")):
        pump = runs[name]
        assert pump["potential"]["pump"] == approx(floor) and -0.05 < pump["inflow"]["pump"] < 0
        assert pump["rows"]["pump"][0] == approx(-0.05)
        (warning,) = other_warnings(pump, "cells")
        assert warning.startswith("boundary.pump cannot draw") and cause in warning


def check_the_networks(runs):
    def sink(name):
        return runs[name]["potential"]["sink"]

    whole = colebrook_loss(0.3, 0.8, 2000)
    assert sink("sealed-pipe-refused") == approx(whole, rel=1e-6)
    assert sink("constriction-missed") == approx(whole * 0.995 + colebrook_loss(0.3, 0.25, 10), rel=1e-4)
    narrow = brentq(lambda flow: colebrook_loss(flow, 0.5, 1) - colebrook_loss(0.3 - flow, 0.8, 1), 0.01, 0.15)
    assert sink("parallel-links") == approx(colebrook_loss(narrow, 0.5, 2000), rel=1e-4)
    for name in ("shaft-in-plan", "shaft backwards"):
        assert sink(name) == approx(200 + whole + colebrook_loss(0.3, 0.3, 200), rel=1e-5)
        assert "fits both (0, 510, 200) and (0, 510, 0)" in runs[name]["warnings"][0]
    assert "boundary.xmax, as at (2000, 510), but are plugged" in runs["pipe-ends-in-sea"]["warnings"][0]
    assert 0.9 * whole < sink("spring in the sea") < whole
    assert runs["well-through-pipe"]["potential"]["w"] == approx(100, abs=1e-3)
    loose, (lowest, highest) = runs["loose-passage"], runs["no loose passage"]["range"]["head"]
    assert lowest < loose["probes"]["in_loose"]["head"] < highest
    assert loose["range"]["head"] == approx([lowest, highest], abs=0.03 * (highest - 130))


def check_shared_places(runs):
    lines = runs["two-lines-one-cell"]
    assert [lines["inflow"][name] * DAY for name in "rd"] == approx([-25, -75], rel=1e-5)
    assert lines["probes"]["p"]["head"] == approx(math.sqrt(6.5**2 + 1e-4 * (510**2 - 25**2)), abs=0.01)
    assert runs["river-on-step"]["probes"]["p"]["head"] == approx(
        math.sqrt(6.5**2 + 1e-4 * (500**2 - 475**2)), abs=0.01
    )
    half = 2e4 / (300 / 1e-4 + math.log(100 / (2 * math.pi)) / (math.pi * 1e-6))
    assert runs["pipe-on-closed-edge"]["inflow"]["ymax"] == approx(half, rel=0.01)
    storage, both = runs["limit-inject-first"], runs["both limits"]
    assert storage["rows"]["w"][:10] == approx([800 / DAY] * 10) and storage["potential"]["w"] == approx(-3)
    assert "throttled at the floor" in storage["warnings"][0] and "taken as a floor" in storage["warnings"][1]
    assert 0 < both["rows"]["w"][9] < 0.9 * 800 / DAY and both["potential"]["w"] == approx(-3)
    assert "throttled at the ceiling" in both["warnings"][0] and "throttled at the floor" in both["warnings"][1]
    # Cells of 10 m spread the water of those that the basin's edge halves, which lowers the mound by 2 %.
    for name, tolerance in (("basin-loses-recharge", 0.03), ("basin in finer cells", 0.01)):
        assert runs[name]["budget"]["total_inflow"]["recharge"] == approx(450, rel=1e-4)
        assert runs[name]["probes"]["p"]["head"] - 15 == approx(0.604, rel=tolerance)


def check_gases_and_laws(runs):
    mobility = quad(lambda p: of_co2("D", p, 295) / of_co2("V", p, 295), 100e5, 120e5)[0]
    assert runs["dense-co2-refused"]["inflow"]["xmin"] == approx(1e-17 * mobility / 0.05 * 0.025**2, rel=1e-4)

    pressures = np.linspace(40e5, 120e5, 801)
    densities, viscosities = (of_co2(name, pressures, 313) for name in "DV")

    def length(flux):
        return np.trapezoid(densities / (viscosities * flux / 1e-13 + 5 * flux**2 / math.sqrt(1e-13)), pressures)

    flux = brentq(lambda flux: length(flux) - 0.05, 1, 1e3)
    assert runs["gas-forchheimer-viscosity"]["inflow"]["xmin"] == approx(flux * 0.025**2, rel=1e-3)

    density, viscosity, compressibility = (of_co2(name, 1e7, 308) for name in ("D", "V", "isothermal_compressibility"))
    u = 100**2 * 0.2 * viscosity * compressibility / (4e-13 * DAY)
    rise = 2 / density * viscosity / (4 * math.pi * 1e-13 * 20) * exp1(u)
    assert runs["gas-knots-one-pressure"]["probes"]["o"]["pressure"] - 1e7 == approx(rise, rel=0.01)

    # The gradient falls as r^-0.6, and the skin adds five times r × that at the wall.
    at_wall = 0.1 * (1e-4 / (2 * math.pi * 0.1 * 10)) ** 0.6 / 6.309573e-4
    for name in ("pre-darcy-skin", "skin rewritten"):
        assert runs[name]["potential"]["w"] == approx(-at_wall * ((2000**0.4 - 1) / 0.4 + 5), rel=1e-3)

    times, pressures = (np.array(runs["inertia-well"]["rows"][name][10:]) for name in ("time", "b.pressure"))
    wave = 1e-5 * (1e4 + 2500j * math.pi) * math.log(10 / 0.05) / (4 * math.pi)
    assert pressures == approx((wave * np.exp(1j * math.pi * times)).imag, abs=0.015 * abs(wave))


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_gives_its_right_value(ranks):
    runs = json.loads(python("-c", SCRIPT, ROOT / "tests" / "faults" / "physics", json.dumps(RUNS), ranks=ranks))
    for check in (check_that_every_run_ends, check_the_networks, check_shared_places, check_gases_and_laws):
        check(runs)
    too_coarse = {name: blamed(run) for name, run in runs.items() if blamed(run)}
    assert too_coarse == {
        "conduit-pumped-dry": {"cells"},
        "pump with a limit": {"cells"},
        "inertia-well": {"cells", "steps"},
        "vtkhdf-kill": {"cells"},
    }
    others = {name: other_warnings(run, *too_coarse.get(name, ())) for name, run in runs.items()}
    warned = {name for name, warnings in others.items() if any("Reynolds" not in warning for warning in warnings)}
    assert warned == {
        *("conduit-pumped-dry", "pump with a limit", "limit-inject-first", "both limits"),
        *("shaft-in-plan", "shaft backwards", "pipe-ends-in-sea"),
    }
    assert max(run["budget"]["relative_error"] for run in runs.values()) < 1e-8


def test_other_descriptions_of_random_models_give_the_same_answer():
    """A water table, a confined aquifer, a gas, a liquid in pressure, and layers. A benchmark takes 300 draws."""
    seeds = [6, 3, 4, 5, 86]
    on_two_ranks = json.loads(
        python("-c", f"import support, combinations; combinations.print_answers({seeds})", ranks=2)
    )
    for seed, answer in zip(seeds, on_two_ranks, strict=True):
        assert not combinations.faults(combinations.draw(seed, has_solute=True), answer), seed


def test_a_well_that_leaves_the_base_under_forchheimers_law():
    """Its first iterate lies below the base. A transient so long that it ends in the steady state must find that."""
    case = combinations.draw(186)
    steady = combinations.answer({key: section for key, section in case.items() if key not in ("time", "initial")})
    in_time = combinations.answer(case | {"time": {"end": 1e12, "steps": 3}})
    assert combinations.difference(steady, in_time)[0] < 1e-5
    assert combinations.answer(case)["flows"]["w0"] == approx(case["well"][0]["rate"])
