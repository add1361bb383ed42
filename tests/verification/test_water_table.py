"""A water table against closed forms, and against 1D solutions that SciPy integrates."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import water_tables
from scipy.integrate import solve_ivp
from scipy.special import beta, betaincinv

import darcyx
from support import box, command, make, other_warnings, save, solve, summary_of

K, LENGTH, WIDTH, RAIN, BASE = 1e-4, 1000.0, 100.0, 1e-8, 100.0
PLACES = np.array([110.0, 500.0, 830.0])
CELLS = ["quadrilateral", "triangle"]
STRIP = {
    "model": "darcy",
    "mesh": box((LENGTH, WIDTH), (20, 2), cell="quadrilateral"),
    "material": {"conductivity": K, "bottom": BASE, "specific_yield": 0.2},
    "boundary": {"xmin": {"head": BASE + 10}, "xmax": {"head": BASE + 5}},
    "source": {"recharge": RAIN},
    "probe": [{"at": [x, 30]} for x in PLACES.tolist()],
    "output": {"report": False},
}


def at_probes(summary, field="saturated_thickness"):
    return np.array([probe[field] for probe in summary["probes"].values()])


def raster(name, values):
    """Rows run along y."""
    np.save(f"{name}.npy", values)
    return {"file": str(Path(f"{name}.npy").resolve()), "grid": list(np.shape(values)[::-1])}


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"mesh.cell": "triangle"},
        {"mesh.cell": "triangle", "mesh.cells": [20, 100]},
        {"mesh.cell": "triangle", "material.conductivity": [K, 100 * K]},
    ],
    ids=["squares", "triangles", "flat cells", "anisotropic"],
)
@pytest.mark.parametrize(("left", "right"), [(10, 5), (0, -3)], ids=["between lakes", "between seepage faces"])
def test_dupuits_mound(values, left, right):
    """b² = b₀² + (b₁² - b₀²) x/L + N x (L - x)/K. A level below the base acts as one at it."""
    summary = solve(STRIP, values | {"boundary.xmin.head": BASE + left, "boundary.xmax.head": BASE + right})
    rise = max(right, 0) ** 2 - left**2
    exact = np.sqrt(left**2 + rise * PLACES / LENGTH + RAIN / K * PLACES * (LENGTH - PLACES))
    assert at_probes(summary) == pytest.approx(exact, rel=0.01)
    assert at_probes(summary, "head") - BASE == pytest.approx(at_probes(summary))
    assert summary["inflow"]["xmin"] == pytest.approx(-WIDTH * (K * rise / LENGTH + RAIN * LENGTH) / 2, rel=1e-3)
    # The run's own check takes the steep water table in such long triangles for an error.
    false_alarms = ["cells"] if left == 0 and "material.conductivity" in values else []
    assert not other_warnings(summary, *false_alarms) and summary["dry"]["share"] == 0


@pytest.mark.parametrize("mesh", ["radial", *CELLS])
def test_a_well_draws_the_water_below_the_roof(mesh):
    """Girinskii's potential, ½b² below the roof and T(b - T/2) above it, falls as Q ln(R/r)/2πK. The head meets the
    roof at 40 m from the well."""
    roof, outer, reach, rate, radius = 20.0, 24.0, 500.0, 0.02, 0.15
    at_rim = roof * (outer - roof / 2)

    def depth(r):
        potential = at_rim - rate / (2 * math.pi * K) * math.log(reach / r)
        return math.sqrt(2 * potential) if potential < roof**2 / 2 else potential / roof + roof / 2

    distances = [3, 20, 60, 200]
    rim = f"{BASE + outer} - {rate / (2 * math.pi * K * roof)}*log({reach}/sqrt(x^2 + y^2))"
    case = {
        "model": "darcy",
        "mesh": {"radius": reach},
        "material": {"conductivity": K, "bottom": BASE, "top": BASE + roof},
        "boundary": {"rim": {"head": BASE + outer}},
        "well": [{"name": "w", "at": [0, 0], "radius": radius, "rate": -rate}],
        "probe": [{"at": [0.6 * r, 0.8 * r]} for r in distances],
    }
    if mesh != "radial":
        case["mesh"] = {"box": [[-310, -310], [310, 310]], "cells": [31, 31], "cell": mesh}
        case["boundary"] = {"rest": {"head": rim}}
    summary = solve(case)
    drawdowns = BASE + outer - np.append(at_probes(summary, "head"), summary["potential"]["w"])
    assert drawdowns == pytest.approx([outer - depth(r) for r in (*distances, radius)], rel=0.01)
    assert at_probes(summary)[-2:] == pytest.approx(roof) and at_probes(summary)[1] < roof

    # Asked for more, it gives what flows with its water at the base.
    summary = solve(case, {"well.w.rate": -1})
    if mesh == "radial":
        most = 2 * math.pi * K * at_rim / math.log(reach / radius)
        assert summary["inflow"]["w"] == pytest.approx(-most, rel=0.01)
    assert summary["potential"]["w"] == pytest.approx(BASE)
    assert any("well.w cannot draw its rate" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("cell", CELLS)
def test_boussinesqs_recession(cell):
    """His solution of 1904 keeps its shape, x/L = I(b³/D³; 2/3, 1/2), and falls as 1/(1 + at)."""
    depth, porosity, shape = 10.0, 0.2, beta(2 / 3, 1 / 2)
    pace = shape**2 / 6 * K * depth / (porosity * LENGTH**2)

    def start(x, y):
        return BASE + depth * betaincinv(2 / 3, 1 / 2, np.clip(x / LENGTH, 0, 1)) ** (1 / 3)

    case = STRIP | {"boundary": {"xmin": {"head": BASE}}, "source": {"recharge": 0}, "initial": {"head": start}}
    timing = {"end": 3 / pace, "steps": 60, "scheme": "bdf2"}
    result = darcyx.run(make(case, {"mesh.cell": cell, "mesh.cells": [40, 2], "time": timing}))
    later = result.budget["time"] * pace > 0.5
    outflows = WIDTH * shape / 3 * K * depth**2 / LENGTH / (1 + pace * result.budget["time"]) ** 2
    assert -result.budget["xmin"][later] == pytest.approx(outflows[later], rel=0.01)
    assert at_probes(result.summary) == pytest.approx((start(PLACES, 0) - BASE) / 4, rel=0.01)
    assert result.summary["budget"]["relative_error"] < 1e-8


def test_a_front_runs_into_a_dry_aquifer():
    """Polubarinova-Kochina's similarity solution has taken in 0.8875 √(K H³ Sy t) for each width. A single step
    carries the front across a hundred cells."""
    case = STRIP | {"source": {"recharge": 0}, "boundary": {"xmin": {"head": BASE + 10}}, "initial": {"head": 0}}
    taken_in = 0.8875 * math.sqrt(K * 10**3 * 0.2 * 4e7) * WIDTH
    for steps, within in ((20, 0.01), (1, 0.1)):
        summary = solve(case, {"mesh.cells": [200, 1], "time": {"end": 4e7, "steps": steps}})
        assert summary["budget"]["stored"] == pytest.approx(taken_in, rel=within) and not summary["rejected_steps"]


def thickness_by_scipy(slope, at_outlet, gradient=lambda q: q / K):
    """From the outlet at x = 0 up to the divide, where all the rain between passes each place."""

    def rise(x, b):
        return gradient(RAIN * (LENGTH - x) / b) - slope

    found = solve_ivp(rise, (0, PLACES[-1]), [at_outlet], "Radau", PLACES, rtol=1e-9, atol=1e-12)
    return found.y[0]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("slope", "as_raster"), [(0.01, False), (-0.003, False), (0.01, True), (0.3, False), (0.3, True)]
)
def test_a_sloping_base(cell, slope, as_raster):
    """On the steepest, the sheet is a tenth as thick as its base falls across a cell, and of first order."""
    count = 100 if slope < 0.1 else 600
    centres = (np.arange(count) + 0.5) * LENGTH / count
    bottom = raster("base", np.tile(BASE + slope * centres, (2, 1))) if as_raster else f"{BASE} + {slope}*x"
    if as_raster and cell == "triangle":  # the two halves of a raster's cell would be level with each other
        bottom = raster("base", np.tile(BASE + slope * (np.arange(9 * count) + 0.5) * LENGTH / (9 * count), (2, 1)))
    values = {"mesh.cell": cell, "mesh.cells": [count, 2], "material.bottom": bottom}
    summary = solve(STRIP | {"boundary": {"xmin": {"head": BASE + 4}}}, values)
    uneven = 0.003 * (cell == "triangle" and slope > 0.1)  # the sheet differs between the halves of a rectangle
    assert at_probes(summary) == pytest.approx(thickness_by_scipy(slope, 4), rel=0.01, abs=uneven)
    assert not summary["warnings"]


@pytest.mark.parametrize(("cell", "cells"), [("triangle", [200, 2]), ("quadrilateral", [600, 2])])
def test_a_sheet_on_the_stairs_of_a_coarse_raster_is_far_off_and_warns(cell, cells):
    bottom = raster("base", np.tile(BASE + 0.3 * (np.arange(200) + 0.5) * LENGTH / 200, (2, 1)))
    values = {"mesh.cell": cell, "mesh.cells": cells, "material.bottom": bottom}
    summary = solve(STRIP | {"boundary": {"xmin": {"head": BASE + 4}}}, values)
    assert np.abs(at_probes(summary) / thickness_by_scipy(0.3, 4) - 1).max() > 0.3
    assert summary["warnings"][0].startswith("material.bottom is a flight of level steps")


@pytest.mark.parametrize("step", [2, 30], ids=["drowned", "a waterfall"])
def test_a_step_in_the_base_stays_a_step(step):
    """On either side ½b² falls by N (L - x) dx / K. The head is the same at the step, unless it is below the edge."""
    bottom = raster("base", np.tile(BASE + step * (np.arange(20) >= 8), (2, 1)))
    summary = solve(STRIP | {"boundary": {"xmin": {"head": BASE + 4}}}, {"material.bottom": bottom})

    def gain(start, x):
        return RAIN / K * ((LENGTH - start) ** 2 - (LENGTH - x) ** 2)

    at_edge = max(math.sqrt(16 + gain(0, 400)) - step, 0)
    exact = np.sqrt(np.where(PLACES < 400, 16 + gain(0, PLACES), at_edge**2 + gain(400, PLACES)))
    assert at_probes(summary) == pytest.approx(exact, rel=0.01) and not summary["warnings"]


LAWS = {
    "forchheimer": ({"quadratic_resistance": 1e10}, lambda q: q / K + 1e10 * q**2),
    "pre-darcy": ({"exponent": 0.5, "reference_flux": 1e-6}, lambda q: (q / 1e-6) ** -0.5 * q / K),
    "threshold-gradient": ({"threshold": 0.004}, lambda q: q / K + 0.004),
}


@pytest.mark.parametrize("model", LAWS)
def test_other_laws(model):
    keys, gradient = LAWS[model]
    case = STRIP | {"model": model, "material": STRIP["material"] | keys, "boundary": {"xmin": {"head": BASE + 4}}}
    summary = solve(case, {"mesh.cells": [50, 2], "material.bottom": f"{BASE} + 0.005*x"})
    assert at_probes(summary) == pytest.approx(thickness_by_scipy(0.005, 4, gradient), rel=0.01)


def test_a_law_of_ones_own():
    """Forchheimer's, as above."""
    case = STRIP | {"law": lambda q, speed: (1 + 1e10 * K * speed) * q, "boundary": {"xmin": {"head": BASE + 4}}}
    summary = solve(case, {"mesh.cells": [50, 2], "material.bottom": f"{BASE} + 0.005*x"})
    assert at_probes(summary) == pytest.approx(thickness_by_scipy(0.005, 4, LAWS["forchheimer"][1]), rel=0.01)


ROUGH = f"{BASE} + 3*sin(x/70)*cos(y/20) + 2*sin(x/31 + y/45)"


@pytest.mark.parametrize("cell", CELLS)
def test_lakes_at_rest_stay_so_between_their_shores(cell):
    case = STRIP | {"boundary": {}, "source": {"recharge": 0}, "initial": {"head": BASE}}
    values = {"mesh.cell": cell, "mesh.cells": [40, 6], "material.bottom": ROUGH, "time": {"end": 1e9, "steps": 2}}
    result = darcyx.run(make(case, values))
    heads, thicknesses = (result.fields[name].x.array for name in ("head", "saturated_thickness"))
    assert 0.3 < result.summary["dry"]["share"] < 0.7
    assert heads[thicknesses > 1e-9] == pytest.approx(BASE, abs=1e-9)


def test_rain_fills_a_closed_basin_through_its_roof():
    """All of it stays: Sy T below the roof, and S T for each metre of head above."""
    material = STRIP["material"] | {"top": BASE + 2, "storage": 1e-3}
    case = STRIP | {"material": material, "boundary": {}, "initial": {"head": 0}, "time": {"end": 5e7, "steps": 5}}
    result = darcyx.run(make(case))
    fallen = RAIN * result.probes["time"]
    assert result.probes["probe1.head"] - BASE == pytest.approx(
        np.where(fallen > 0.4, 2 + (fallen - 0.4) / 2e-3, fallen / 0.2)
    )
    assert result.summary["budget"]["stored"] == pytest.approx(0.5 * LENGTH * WIDTH)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_evaporation_takes_only_what_there_is_and_rain_wets_it_again(scheme):
    rain = {"times": [0, 1e8], "values": [-RAIN, RAIN]}
    case = STRIP | {"boundary": {}, "source": {"recharge": rain}, "initial": {"head": BASE + 1}}
    result = darcyx.run(make(case, {"time": {"end": 1.5e8, "steps": 15, "scheme": scheme}}))
    thickness = result.probes["probe1.saturated_thickness"]
    assert thickness[[1, 10, 15]] == pytest.approx([0.5, 0, 2.5], abs=1e-3) and thickness.min() >= 0
    assert result.summary["budget"]["relative_error"] < 1e-8
    (warning,) = other_warnings(result.summary, "steps")  # its own check takes the kink at drying for a curve
    assert warning.startswith("source.recharge cannot draw its rate ")


def test_a_boundary_gives_its_rate_or_what_it_can():
    """At most K b²/2L passes a width, with the far end dry."""
    most = K * 10**2 / (2 * LENGTH) * WIDTH
    case = STRIP | {"source": {"recharge": 0}, "boundary": {"xmin": {"head": BASE + 10}, "xmax": {"rate": -most / 2}}}
    assert at_probes(solve(case)) == pytest.approx(10 * np.sqrt(1 - PLACES / LENGTH / 2), rel=1e-3)
    summary = solve(case, {"boundary.xmax.rate": -2 * most})
    assert summary["inflow"]["xmax"] == pytest.approx(-most, rel=1e-3)
    assert summary["warnings"][0].startswith("boundary.xmax cannot draw its rate")


def test_a_hollow_that_nothing_feeds_is_dry():
    bottom = raster("base", np.tile(BASE + 50 * (np.arange(20) == 12) - 5 * (np.arange(20) > 12), (2, 1)))
    case = STRIP | {"source": {"recharge": 0}, "boundary": {"xmin": {"head": BASE + 10}}}
    summary = solve(case, {"material.bottom": bottom})
    assert at_probes(summary) == pytest.approx([10, 10, 0], abs=1e-3)
    assert summary["dry"]["share"] == pytest.approx(0.4)


@pytest.mark.parametrize("cell", CELLS)
def test_a_river_and_a_drain_beside_a_water_table(cell):
    """All the rain goes to the line at x = 370, which then stands N L / C above its level."""
    river = {"path": [[370, -5], [370, 105]], "head": BASE + 2, "conductance": 5e-6, "outflow_only": True}
    summary = solve(STRIP | {"boundary": {"river": river}}, {"mesh.cell": cell, "mesh.cells": [40, 4]})
    divides = np.where(PLACES < 370, 0, LENGTH)
    exact = np.sqrt(4**2 + RAIN / K * ((370 - divides) ** 2 - (PLACES - divides) ** 2))
    assert at_probes(summary) == pytest.approx(exact, rel=0.01)

    # Perched above the water table, a river loses C (head - bed) to a ditch at x = 0.
    river |= {"head": BASE + 31, "bed": BASE + 30, "outflow_only": False}
    case = STRIP | {"boundary": {"river": river, "xmin": {"head": BASE}}, "source": {"recharge": 0}}
    summary = solve(case, {"mesh.cell": cell, "mesh.cells": [40, 4]})
    assert summary["inflow"]["river"] == pytest.approx(5e-6 * WIDTH)
    assert at_probes(summary) == pytest.approx(np.sqrt(2 * 5e-6 / K * np.minimum(PLACES, 370)), rel=0.01)


def test_a_pipe_drains_the_water_table():
    """Dupuit's mound on both sides; the convergence on a pipe at mid-depth adds ln(b/πD)/2πK for its inflow N L."""
    pipe = {"path": [[370, 0], [370, WIDTH]], "diameter": 0.3, "roughness": 0}
    case = STRIP | {"pipe": [pipe], "boundary": {"spring": {"at": [370, 0], "head": BASE + 8}}}
    summary = solve(case, {"mesh.cells": [50, 5], "source.recharge": 4 * RAIN})
    beside = 8 + 4 * RAIN * LENGTH * math.log(8 / (math.pi * 0.3)) / (2 * math.pi * K)
    divides = np.where(PLACES < 370, 0, LENGTH)
    exact = np.sqrt(beside**2 + 4 * RAIN / K * ((370 - divides) ** 2 - (PLACES - divides) ** 2))
    assert at_probes(summary) - 8 == pytest.approx(exact - 8, rel=0.01)


def check_draw(case):
    result = darcyx.run(make(case))
    summary, thickness = result.summary, result.fields["saturated_thickness"].x.array
    assert summary["budget"]["relative_error"] < 1e-8 and thickness.min() >= 0
    for well in case["well"]:
        share = result.budget[well["name"]] / well["rate"]
        assert ((share > -1e-6) & (share < 1 + 1e-6)).all()
        assert (share.min() < 0.999) <= any(f"well.{well['name']} cannot" in text for text in summary["warnings"])
    return summary


@pytest.mark.parametrize("cell", CELLS)
def test_random_aquifers_from_a_dry_start(cell):
    for seed in range(2, 8):
        check_draw(water_tables.draw(seed, Path.cwd(), "darcy", cell))


def test_a_drain_at_the_level_of_a_steep_base_under_a_law_that_is_steep_at_rest():
    case = water_tables.draw(170, Path.cwd())
    assert case["model"] == "pre-darcy" and case["boundary"]["river"]["outflow_only"]
    assert check_draw(case)["inflow"]["river"] < 0


def test_two_ranks_a_restart_an_estimate_and_the_report():
    case = water_tables.draw(7, Path.cwd(), "darcy", "quadrilateral") | {"output": {"checkpoint_every": 1}}
    case |= {"initial": {"head": 0}, "time": {"end": 4e7, "steps": 4}, "probe": [{"name": "p", "at": [20, 100]}]}
    case["source"] = {"recharge": 1e-8}
    whole = solve(case)
    with darcyx.Simulation(make(case), "out") as simulation:
        next(iter(simulation))
    command("run", save(case), "-o", "out", "--resume", "--estimate", ranks=2)
    resumed = summary_of("out")
    assert resumed["steps"] == 4 and resumed["ranks"] == 2
    assert resumed["inflow"] == pytest.approx(whole["inflow"], rel=1e-6, abs=1e-12)
    assert resumed["probes"]["p"]["head"] == pytest.approx(whole["probes"]["p"]["head"], abs=1e-6)
    assert resumed["accuracy"]["probes.p.saturated_thickness"] > 0
    assert "dry share of the area" in Path("out/report.html").read_text()
    assert json.loads(Path("out/landmarks.json").read_text())["boundaries"]["river"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mesh": box((10, 10, 10), (2, 2, 2))}, "In 3D or in a section it is a free surface"),
        ({"mesh.thickness": 5}, "cannot stand beside `material.bottom`"),
        ({"material.top": f"{BASE} + 5 - x/100"}, "must lie above `bottom`"),
        ({"material.top": 200, "time": {"end": 1, "steps": 1}}, "material.storage: is missing"),
        ({"material": {"conductivity": K, "specific_yield": 0.1}}, "material.bottom: is missing"),
        ({"material": {"conductivity": K, "bottom": 0}, "time": {"end": 1, "steps": 1}}, "specific_yield: is missing"),
        ({"discretization.degree": 1}, "must be 0 for a water table"),
        ({"boundary.xmin": {"flux": 1e-6}}, "give the boundary's whole `rate`"),
        ({"source.rate": 1e-9}, "give `recharge`"),
        ({"boundary": {}}, "a steady water table needs a head"),
    ],
)
def test_what_has_no_meaning_is_refused(values, message):
    with pytest.raises(darcyx.CaseError, match=message):
        darcyx.run(make(STRIP | {"probe": []}, values))
