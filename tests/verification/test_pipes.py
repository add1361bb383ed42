"""Pipes against closed forms, measured friction, a separate network solution and the resolved conduit."""

import math
from pathlib import Path

import cave
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, fsolve

import darcyx
from darcyx.case.shipped import copy_example
from darcyx.models.components.pipes.friction import Friction
from support import box, make, other_warnings, python, solve

SLAB = {
    "model": "darcy",
    "mesh": box((2000, 1000, 50), (10, 5, 1), cell="hexahedron"),
    "material": {"conductivity": 1e-4},
    "pipe": [{"name": "main", "path": [[0, 500, 25], [2000, 500, 25]], "diameter": 0.8, "roughness": "5 cm"}],
    "boundary": {
        "sinkhole": {"at": [0, 500, 25], "rate": 0.3},
        "spring": {"at": [2000, 500, 25], "head": 0},
        "ymin": {"head": 20},
        "ymax": {"head": 20},
    },
    "probe": [{"name": "middle", "pipe": "main", "at": [1000, 500, 25]}],
}


def slab(cell, cells, **values):
    """The spring's flow, and the heads at the sinkhole and halfway, are from a series solution of the slab."""
    mesh = box((2000, 1000, 50)[: len(cells)], cells, cell=cell) | ({"thickness": 50} if len(cells) == 2 else {})
    summary = solve(SLAB, {"mesh": mesh} | values)
    found = [summary["inflow"]["spring"], summary["potential"]["sinkhole"], summary["probes"]["middle"]["head"]]
    assert found == approx([-0.77623, 10.7775, 7.7060], rel=0.01)


@pytest.mark.parametrize("cells", [(10, 5, 1), (10, 6, 2), (40, 21, 5), (40, 24, 4)])  # even counts put it on edges
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron", "quadrilateral", "triangle"])
def test_a_pipe_in_a_slab(cell, cells):
    slab(cell, cells if cell.endswith("hedron") else cells[:2])


def loss(flow, length, diameter, roughness):
    """Colebrook's equation by bisection, for turbulent water."""
    speed = abs(flow) / (math.pi * diameter**2 / 4)
    x = brentq(lambda x: x + 2 * math.log10(roughness / diameter / 3.7 + 2.51e-6 * x / (speed * diameter)), 0.1, 100)
    return math.copysign(length / diameter * speed**2 / (2 * 9.81 * x**2), flow)


def test_in_a_tight_matrix_the_loss_is_colebrooks():
    summary = solve(SLAB, {"material.conductivity": 1e-14})
    assert summary["potential"]["sinkhole"] == approx(loss(0.3, 2000, 0.8, 0.05), rel=1e-6)
    assert summary["probes"]["middle"]["rate"] == approx(0.3) and summary["reynolds"]["pipe"] == approx(477465)


def test_friction_against_the_measurements_in_oregon(public):
    """McKeon and others' smooth pipe stayed laminar up to 2900, and their slow runs lie a tenth above 64/Re."""
    reynolds, measured = np.loadtxt(public / "karst" / "mckeon2004_oregon.csv", delimiter=",", skiprows=1).T
    misses = np.abs(Friction(np.zeros(1)).drag(reynolds) / reynolds**2 / measured - 1)
    assert misses[reynolds > 3900].max() < 0.05 and misses[reynolds < 2300].max() < 0.16 and misses.max() < 0.25


@pytest.mark.parametrize("roughness", [0, 1e-4, 0.05, 0.9])
def test_the_loss_grows_with_the_flow_and_has_its_inverse(roughness):
    friction, reynolds = Friction(np.array([roughness])), np.geomspace(1e-3, 1e9, 2000)
    assert (np.diff(friction.drag(reynolds)) > 0).all()
    assert friction.reynolds(friction.drag(reynolds)) == approx(reynolds, rel=1e-10)


def drained(values, y=30, z=10, diameter=0.4):
    """The flow per metre into a pipe along a slab 100 m wide and 20 m thick, between two rivers 1 m above it."""
    case = SLAB | {
        "material": {"conductivity": 1e-6},
        "pipe": [{"path": [[0, y, z], [200, y, z]], "diameter": diameter}],
        "boundary": {"spring": {"at": [0, y, z], "head": 100}, "ymin": {"head": 101}, "ymax": {"head": 101}},
        "probe": [],
    }
    return -solve(case, values)["inflow"]["spring"] / 200


def resistance(y=30, z=10, thickness=20, radius=0.2, across=1e-6, upwards=1e-6):
    """Of parallel flow from both rivers, and of its convergence on the pipe, by the method of images."""
    stretch = math.sqrt(across / upwards)
    ratio = thickness * stretch / (math.pi * radius * (1 + stretch) * math.sin(math.pi * z / thickness))
    return y * (100 - y) / (100 * thickness * across) + math.log(ratio) / (2 * math.pi * math.sqrt(across * upwards))


@pytest.mark.parametrize(
    ("cell", "cells", "degree"),
    [
        ("hexahedron", (2, 10, 1), 0),
        ("hexahedron", (3, 43, 9), 0),
        ("tetrahedron", (8, 21, 3), 0),
        ("tetrahedron", (4, 9, 2), 1),
    ],
)
def test_off_centre_and_in_an_anisotropic_medium(cell, cells, degree):
    """A third to a half of the resistance is that of the convergence."""
    mesh = {"mesh": box((200, 100, 20), cells, cell=cell), "discretization.degree": degree}
    assert drained(mesh, z=3) == approx(1 / resistance(z=3), rel=0.015)
    layered = mesh | {"material.conductivity": [3e-6, 1e-6, 2e-7]}
    assert drained(layered) == approx(1 / resistance(upwards=2e-7), rel=0.015)


def test_in_a_bed_between_aquitards():
    rock = {"regions.bed": "z > 8 and z < 12", "material.conductivity": 1e-12, "material.bed.conductivity": 1e-6}
    found = drained(rock | {"mesh": box((200, 100, 20), (4, 5, 5), cell="hexahedron")})
    assert found == approx(1 / resistance(z=2, thickness=4), rel=0.01)


def test_pipes_on_both_sides_of_an_aquitard_do_not_feel_each_other():
    beds = {
        "regions.bed": "abs(abs(z - 10) - 4) < 2",
        "material.conductivity": 1e-12,
        "material.bed.conductivity": 1e-6,
    }
    pipes = {
        "pipe": [{"path": [[0, 30, z], [200, 30, z]], "diameter": 0.4} for z in (6, 14)],
        "boundary.upper": {"at": [0, 30, 14], "head": 99},
    }
    found = drained(beds | pipes | {"mesh": box((200, 100, 20), (4, 5, 5), cell="hexahedron")}, z=6)
    assert found == approx(1 / resistance(z=2, thickness=4), rel=0.01)


@pytest.mark.parametrize("mesh", [box((200, 100, 20), (4, 15, 3)), box((200, 100), (4, 15), thickness=20)])
def test_a_lined_wall_and_a_fast_law(mesh):
    """The wall adds 1 / (πD conductance). Forchheimer's term adds b q²/r / 4π², nearly all of it near the wall."""
    assert drained({"mesh": mesh, "pipe.0.wall_conductance": 1e-6}) == approx(
        1 / (resistance() + 1e6 / (0.4 * math.pi)), rel=0.01
    )
    b = 1e13
    quadratic = b * (1 / 0.2 - math.pi / 20) / (4 * math.pi**2) + b * (0.7**2 * 30) / 20**2
    exact = brentq(lambda q: resistance() * q + quadratic * q**2 - 1, 0, 1)
    assert drained({"mesh": mesh, "model": "forchheimer", "material.quadratic_resistance": b}) == approx(
        exact, rel=0.03
    )


def test_an_oblique_pipe_in_an_outline_of_varying_thickness():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    corners, ends = (
        np.array(points) @ turn for points in ([[0, 0], [200, 0], [200, 100], [0, 100]], [[0, 30], [200, 30]])
    )
    rivers = {"where": "abs(0.8*y - 0.6*x - 50) > 49.99", "head": 101}
    values = {
        "mesh": {"outline": corners.tolist(), "size": 4, "thickness": "20 + 0*x"},
        "pipe.0.path": ends.tolist(),
        "boundary": {"spring": {"at": ends[0].tolist(), "head": 100}, "rivers": rivers},
    }
    assert drained(values) == approx(1 / resistance(), rel=0.01)


def test_in_pressure_under_gravity():
    water = {"permeability": 1e-4 * 1e-6 / 9.81, "viscosity": 1e-3, "density": 1000, "gravity": 9.81}
    sides = {f"boundary.{side}": {"pressure": "9810*(20 - z)"} for side in ("ymin", "ymax")}
    summary = solve(
        SLAB, sides | {"material": water, "boundary.spring": {"at": [2000, 500, 25], "pressure": -25 * 9810}}
    )
    in_head = solve(SLAB)
    assert summary["inflow"] == approx(in_head["inflow"], rel=1e-6)
    assert summary["potential"]["sinkhole"] / 9810 + 25 == approx(in_head["potential"]["sinkhole"], rel=1e-6)
    assert all(
        "below their roof along 100% of their length, by 25.4 m at (2000, 500, 25)" in s["warnings"][0]
        for s in (summary, in_head)
    )


def test_a_slow_thin_pipe_against_the_resolved_conduit():
    resolved = darcyx.load(copy_example("conduit-3d", Path())[0], {"boundary.inlet": None})
    ends = [[0, 0.25, 0.25], [1, 0.25, 0.25]]
    values = {
        "model": "darcy",
        "pipe": [{"path": ends, "diameter": 0.1}],
        "boundary.outlet.at": ends[1],
        "probe": None,
    }
    expected = darcyx.run(resolved).summary["inflow"]["outlet"]
    for cells in ((4, 3, 3), (6, 5, 5), (6, 16, 16)):  # wider than the pipe, as wide, and narrower
        found = darcyx.run(resolved.with_values(values | {"mesh": box((1, 0.5, 0.5), cells)})).summary["inflow"]
        assert found["outlet"] == approx(expected, rel=0.03), cells


STATIONS = [[0, 500], [500, 500], [1000, 900], [1000, 200], [1500, 500], [2000, 500], [1200, 100], [2000, 900]]
LINKS = [[0, 1], [1, 2], [1, 3], [2, 3], [2, 4], [3, 4], [4, 5], [3, 6], [2, 7]]  # two loops, and a blind end at 6
DIAMETERS = [1.0, 0.6, 0.8, 0.3, 0.7, 0.4, 0.9, 0.5, 0.3]
LOOPS = SLAB | {
    "mesh": box((2000, 1000), (13, 7), thickness=50),
    "material": {"conductivity": 1e-14},
    "pipe": [{"name": "main", "nodes": STATIONS, "links": LINKS, "diameter": DIAMETERS, "roughness": 0.02}],
    "boundary": {
        "sinkhole": {"at": STATIONS[0], "rate": 0.9},
        "spring": {"at": STATIONS[5], "head": 0},
        "upper": {"at": STATIONS[7], "head": 1},
    },
    "probe": [{"name": str(node), "pipe": "main", "at": STATIONS[node]} for node in (1, 2, 3, 4, 6)],
}


def loops(**values):
    """Against Kirchhoff's laws for the flows and heads together, solved by MINPACK."""
    flowing = [0, 1, 2, 3, 4, 5, 6, 8]
    links, lengths = np.array(LINKS)[flowing], np.linalg.norm(np.diff(np.array(STATIONS)[LINKS], axis=1)[:, 0], axis=1)

    def equations(unknowns):
        flows, heads = unknowns[:8], np.append(unknowns[8:], [0, 0, 1])
        losses = [loss(flow, lengths[i], DIAMETERS[i], 0.02) for flow, i in zip(flows, flowing, strict=True)]
        outflows = np.bincount(links[:, 0], flows, 8) - np.bincount(links[:, 1], flows, 8)
        return np.append(heads[links[:, 0]] - heads[links[:, 1]] - losses, outflows[:5] - [0.9, 0, 0, 0, 0])

    exact = fsolve(equations, [0.9, 0.4, 0.5, -0.1, 0.5, 0.3, 0.8, 0.1, 9, 8, 6, 7, 2], xtol=1e-12)
    summary = solve(LOOPS, values)
    assert [probe["head"] for probe in summary["probes"].values()] == approx(exact[[9, 10, 11, 12, 11]], rel=1e-6)
    assert [summary["inflow"][name] for name in ("spring", "upper")] == approx(-exact[[6, 7]], rel=1e-6)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_a_looped_network_in_a_tight_matrix(linear):
    loops(**{"solver.linear": linear})


def reversal(**values):
    """A tide at the spring turns the flow round, through the laminar range; the loss is that of each moment's flow."""
    tide = {"boundary.sinkhole": {"at": [0, 500, 25], "head": 0}, "boundary.spring.head": "sin(2*pi*t/12)"}
    rock = {"material": {"conductivity": 1e-14, "storage": 1e-9}, "time": {"end": 24, "steps": 24}}
    result = darcyx.run(make(SLAB, tide | rock | values))
    assert result.summary["rejected_steps"] == 0 and result.summary["iterations"]["nonlinear"] < 5 * 24
    for time, flow in zip(result.budget["time"], result.budget["spring"], strict=True):
        assert (loss(flow, 2000, 0.8, 0.05) if time % 6 else flow) == approx(math.sin(math.pi * time / 6), abs=1e-6)


def test_the_flow_reverses():
    reversal()


def test_a_flood_through_the_sakany_cave(public):
    """The cave carries nearly all of it, so the head that it takes is the same in cells of half the size."""
    coarse, fine = (
        solve(cave.case(public / "karst", cells, 3), {"time.end": "3 h", "solver.linear": linear})
        for cells, linear in (((10, 9, 6), "direct"), ((21, 18, 12), "iterative"))
    )
    assert coarse["potential"]["sinkhole"] - 120 == approx(fine["potential"]["sinkhole"] - 120, rel=0.001)
    assert fine["rejected_steps"] == 0 and not other_warnings(fine, "steps")


def test_on_three_ranks():
    assert python(__file__, ranks=3).count("held") == 3


if __name__ == "__main__":
    for linear in ("direct", "iterative"):
        slab("hexahedron", (10, 6, 2), **{"solver.linear": linear})
        loops(**{"solver.linear": linear})
    slab("triangle", (10, 5))
    reversal()
    print("held")
