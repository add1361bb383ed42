"""`navier-stokes-darcy`: a manufactured solution, Schäfer and Turek's cylinder, and a chamber at Re 1000."""

import math
from pathlib import Path

from pytest import approx

import darcyx
from support import CHANNEL, make, paper, solve

CYLINDER = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.2, 0.41};
Disk(2) = {0.2, 0.2, 0, 0.05};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; };
Coherence;
Physical Surface("conduit") = {3};
Physical Surface("rock") = {2};
MeshSize{ PointsOf{ Surface{3}; } } = 0.04;
MeshSize{ PointsOf{ Surface{2}; } } = 0.002;
Mesh.ElementOrder = 2;
"""


def test_the_orders_of_a_manufactured_solution():
    """Cao and others' coupled fields, with so little viscosity that inertia matters."""
    case = paper("cao-table1", {"model": "navier-stokes-darcy", "material.kinematic_viscosity": 0.05})
    coarse, fine = (solve(case, {"mesh.cells": [n, n]})["errors"] for n in (8, 16))
    for field, norm, order in (
        ("velocity", "L2", 3),
        ("velocity", "H1", 2),
        ("kinematic_pressure", "L2", 2),
        ("head", "L2", 3),
    ):
        assert math.log2(coarse[field][norm] / fine[field][norm]) > order - 0.2


def test_the_cylinder_at_reynolds_20():
    """The pressure difference of the benchmark 2D-1, as Nabh computed it."""
    Path("cylinder.geo").write_text(CYLINDER)
    case = {
        "model": "navier-stokes-darcy",
        "mesh": {"file": "cylinder.geo"},
        "material": {"kinematic_viscosity": 1e-3, "conductivity": 1e-12},
        "boundary": {"xmin": {"velocity": ["1.2*y*(0.41 - y)/0.41^2", 0]}, "xmax": {"head": 0}},
        "probe": [{"name": "front", "at": [0.15, 0.2]}, {"name": "back", "at": [0.25, 0.2]}],
    }
    probes = solve(case)["probes"]
    assert probes["front"]["kinematic_pressure"] - probes["back"]["kinematic_pressure"] == approx(0.11752, rel=0.002)


def test_a_straight_channel_has_no_inertia():
    assert solve(CHANNEL, {"model": "navier-stokes-darcy"})["inflow"] == approx(solve(CHANNEL)["inflow"], rel=1e-4)


def test_a_jet_through_a_chamber_converges_from_rest():
    """At Re 1000 in the inlet, inertia adds to the viscous loss, but less than the jet's whole kinetic energy."""
    values = {
        "mesh": {"box": [[0, -40], [200, 40]], "unit": "mm", "cells": [50, 32]},
        "regions.conduit": "abs(y) < 0.005 or (abs(x - 0.1) < 0.04 and abs(y) < 0.02)",
        "material.conductivity": 1e-6,
        "boundary": {"xmin": {"rate": 5e-4}, "xmax": {"head": 0}},
        "probe": [{"name": "inlet", "at": [0, 0]}],
    }
    slow, fast = (
        darcyx.run(make(CHANNEL, values | {"model": name})).summary for name in ("stokes-darcy", "navier-stokes-darcy")
    )
    viscous, jet = slow["probes"]["inlet"]["head"], 0.075**2 / (2 * 9.81)
    assert 1.1 * viscous < fast["probes"]["inlet"]["head"] < viscous + jet
    assert "navier-stokes-darcy" in slow["warnings"][0] and "[[pipe]]" in slow["warnings"][0]
