"""How conduits join wells, pumps and one another. Losses are from Colebrook's formula, or laminar."""

import math

import cave
import numpy as np
import pytest
from pytest import approx

import darcyx
from references import colebrook_loss
from support import box, make, solve

TIGHT = {
    "model": "darcy",
    "mesh": box((2000, 1000), (10, 5), thickness=50),
    "material": {"conductivity": 1e-12},
    "pipe": [{"name": "m", "path": [[0, 510], [2000, 510]], "diameter": 0.4, "roughness": 0.05}],
    "boundary": {"spring": {"at": [2000, 510], "head": 0}},
}
PER_METRE = colebrook_loss(0.1, 0.4, 1)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("well", [{"radius": 0.1}, {}], ids=["wellbore", "line"])
def test_a_well_draws_from_the_conduit_that_it_cuts(well, linear):
    values = {"well": [{"name": "w", "at": [730, 510.15], "rate": -0.1} | well], "solver.linear": linear}
    summary = solve(TIGHT, values | {"probe": [{"name": "p", "pipe": "m", "at": [100, 510]}]})
    assert summary["probes"]["p"]["head"] == approx(-1270 * PER_METRE, rel=1e-4)


def test_a_well_beside_a_conduit_is_not_joined():
    well = {"name": "w", "at": [730, 510.35], "radius": 0.1, "head": -1}
    assert abs(solve(TIGHT, {"well": [well]})["inflow"]["w"]) < 1e-8


def test_a_wellbore_carries_water_from_one_sealed_conduit_to_another():
    pipe = {"diameter": 0.4, "roughness": 0.05, "wall_conductance": 0}
    values = {
        "mesh": box((2000, 1000, 60), (5, 3, 2), cell="hexahedron"),
        "pipe": [pipe | {"path": [[0, 510, 50], [900, 510, 50]]}, pipe | {"path": [[700, 0, 10], [700, 900, 10]]}],
        "well": [{"name": "w", "at": [700, 510], "radius": 0.1, "rate": 0}],
        "boundary": {"sink": {"at": [0, 510, 50], "rate": 0.1}, "spring": {"at": [700, 0, 10], "head": 100}},
    }
    assert solve(TIGHT, values)["potential"]["sink"] == approx(100 + 1210 * PER_METRE, abs=1e-3)


@pytest.mark.parametrize("wall", [1e-3, 0], ids=["open", "sealed"])
def test_a_pump_gives_way_at_its_limit(wall):
    values = {
        "pipe.m.wall_conductance": wall,
        "boundary.pump": {"at": [0, 510], "rate": -1, "limit": -2000 * PER_METRE},
    }
    summary = solve(TIGHT, values)
    assert summary["inflow"]["pump"] == approx(-0.1, rel=1e-4)
    assert "throttled at the floor" in summary["warnings"][0]


def test_a_sealed_conduit_keeps_its_heads_while_the_aquifer_has_none_given():
    values = {
        "material.conductivity": 1e-4,
        "pipe.m.wall_conductance": 0,
        "boundary": {
            "spring": {"at": [2000, 510], "head": 7},
            "sink": {"at": [0, 510], "rate": 0.1, "limit": 1e3},
            "xmin": {"rate": 0.01},
            "xmax": {"rate": -0.01},
        },
    }
    summary = solve(TIGHT, values)
    assert summary["potential"] == approx({"spring": 7, "sink": 7 + 2000 * PER_METRE}, rel=1e-4)
    assert summary["range"]["head"][1] == approx(-summary["range"]["head"][0]) == approx(2 * 14 / 15)  # at centroids


def test_a_sealed_conduit_that_only_overflows_cannot_be_pumped():
    values = {"pipe.m.wall_conductance": 0, "boundary.spring.outflow_only": True, "boundary.xmin.head": 0}
    values["pipe.m.path"] = [[100, 510], [2000, 510]]
    with pytest.raises(darcyx.CaseError, match="more is drawn from it than flows in"):
        solve(TIGHT, values | {"boundary.pump": {"at": [100, 510], "rate": -0.1}})
    summary = solve(TIGHT, values | {"boundary.pump": {"at": [100, 510], "rate": -0.1, "limit": -5}})
    assert summary["inflow"]["pump"] == approx(0, abs=1e-12) and summary["potential"]["pump"] == approx(-5)


@pytest.mark.parametrize("diameter", ["0.3 + 0.0004*x", "0.8 - 0.6*exp(-((x - 777)/2)^2)"], ids=["taper", "neck"])
def test_a_link_has_the_resistance_of_its_whole_length(diameter):
    x = np.unique(np.append(np.linspace(0, 2000, 401), np.linspace(765, 789, 241)))
    widths = 0.3 + 0.0004 * x if "exp" not in diameter else 0.8 - 0.6 * np.exp(-(((x - 777) / 2) ** 2))
    summary = solve(TIGHT, {"pipe.m.diameter": diameter, "boundary.sink": {"at": [0, 510], "rate": 0.1}})
    assert summary["potential"]["sink"] == approx(
        np.trapezoid([colebrook_loss(0.1, d, 1) for d in widths], x), rel=3e-3
    )


def test_identical_links_are_one():
    pipe = {
        "name": "m",
        "nodes": [[0, 510], [2000, 510]],
        "links": [[1, 2], [2, 1]],
        "diameter": 0.4,
        "roughness": 0.05,
    }
    summary = solve(TIGHT, {"pipe": [pipe], "boundary.sink": {"at": [0, 510], "rate": 0.1}})
    assert summary["potential"]["sink"] == approx(2000 * PER_METRE, rel=1e-5)


def test_a_thin_side_branch_stays_within_the_heads_of_the_aquifer():
    branch = {"name": "b", "path": [[1030, 510], [1030, 590]], "diameter": 0.004}
    values = {"material.conductivity": 1e-5, "boundary.ymax.head": 10, "pipe": [*TIGHT["pipe"], branch]}
    summary = solve(TIGHT, values | {"probe": [{"name": "p", "pipe": "b", "at": [1030, 590]}]})
    converging = 50 * math.log(50 / (0.4 * math.pi)) / (2 * math.pi)  # as a length of parallel flow
    assert summary["probes"]["p"]["head"] == approx(10 * (80 + converging) / (490 + converging), rel=0.1)


@pytest.mark.parametrize("distance", [0, 3, 20])
@pytest.mark.parametrize("is_confined", [True, False], ids=["confined", "water table"])
def test_a_conduit_near_a_no_flow_side(distance, is_confined):
    """A line at mid-depth of a slab, and its image, add -ln(1 - exp(-2πd/b)) / 2πK at the distance d between them."""
    values = {
        "mesh": box((2000, 300), (8, 6), cell="quadrilateral") | ({"thickness": 100} if is_confined else {}),
        "material": {"conductivity": 1e-6} | ({} if is_confined else {"bottom": -100}),
        "pipe.m.path": [[0, distance], [2000, distance]],
        "pipe.m.diameter": 2,
        "boundary": {"spring": {"at": [2000, distance], "head": 0}, "ymax": {"head": 0.1}},
    }
    own = math.log(100 / (2 * math.pi))
    image = -math.log(-math.expm1(-4 * math.pi * distance / 100)) if distance else own
    resistance = (300 - distance) / 1e-4 + (own + image) / (2 * math.pi * 1e-6)
    assert solve(TIGHT, values)["inflow"]["ymax"] == approx(200 / resistance, rel=0.01)


def test_a_conduit_that_ends_at_a_river_is_plugged():
    river = {"path": [[0, 0], [0, 1000]], "head": 0, "conductance": 1e-5}
    assert "end on boundary.river, as at (0, 510)" in solve(TIGHT, {"boundary.river": river})["warnings"][0]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"boundary.spring.limit": 1}, "goes with a `rate`"),
        ({"boundary.xmin": {"rate": 1, "limit": 1}}, "is for a pump"),
        ({"boundary.pump": {"at": [0, 510], "rate": 1, "limit": [2, 1]}}, "lower one first"),
        ({"boundary.pump": {"at": [0, 510], "rate": 1, "limit": [1, 2, 3]}}, "a list of two"),
        ({"boundary.pump": {"at": [0, 510], "rate": 1, "limit": "x"}}, "in time only"),
    ],
)
def test_limits_that_make_no_sense(values, words):
    with pytest.raises(darcyx.CaseError, match=words):
        darcyx.run(make(TIGHT, values))


@pytest.mark.parametrize("cells", [(2, 2, 1), (5, 5, 4)])
def test_a_real_cave_on_a_coarse_mesh(public, cells):
    """Dozens of passages share each cell. All heads lie between those of the spring and the sinkhole."""
    summary = solve(cave.case(public / "karst", cells), {"time": None, "initial": None, "source": None})
    assert 120 <= summary["range"]["head"][0] < summary["range"]["head"][1] <= summary["potential"]["sinkhole"]


@pytest.mark.parametrize("is_well", [False, True], ids=["pump", "well"])
def test_a_conduit_that_a_lake_feeds_gives_water_below_a_dry_aquifer(is_well):
    pump = {"at": [730, 510], "rate": -0.1}
    values = {"mesh.thickness": None, "material": {"conductivity": 1e-6, "bottom": 30}, "boundary.ymin.head": 30}
    summary = solve(
        TIGHT, values | ({"well": [pump | {"name": "pump", "radius": 0.1}]} if is_well else {"boundary.pump": pump})
    )
    assert summary["potential"]["pump"] == approx(-1270 * PER_METRE, rel=1e-3)


def test_a_spring_above_the_water_table_stays_dry_when_a_river_alone_drains_the_aquifer():
    """Dupuit's mound beside the river is below 10.5 m, far under the spring, so the river takes all the recharge."""
    case = {
        "model": "darcy",
        "mesh": box((400, 200), (8, 4), cell="quadrilateral"),
        "material": {"conductivity": 1e-4, "bottom": 0},
        "boundary": {
            "river": {"path": [[230, 0], [280, 200]], "head": 10, "conductance": 1e-4},
            "spring": {"at": [20, 60], "head": 15, "outflow_only": True},
        },
        "pipe": [{"path": [[20, 60], [180, 85]], "diameter": 0.2}],
        "source": {"recharge": 1e-8},
    }
    summary = solve(case)
    assert summary["inflow"] == approx({"river": -1e-8 * 400 * 200, "spring": 0}, abs=1e-11)
    assert summary["range"]["head"][1] < 10.5
