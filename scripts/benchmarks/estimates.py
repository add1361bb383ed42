"""Closed forms on which the estimated error is compared with the true one, each on a coarse and on a fine mesh.

Each function takes a fineness, 1 or 3, and a scratch folder. It gives a case, a key of its summary and the exact value.
"""

import math

import numpy as np
from closed_forms import Draw, Problem
from scipy.special import erfc, exp1

import darcyx
from darcyx.studies.refining import reported_figures

FINENESS = {"coarse": 1, "fine": 3}
FORMS = {}


def form(function):
    FORMS[function.__name__.replace("_", " ")] = function
    return function


def _drawn(key, folder, values=None, **keys):
    problem = Problem(Draw(**keys), folder)
    exact = problem.flows[key] if key in problem.flows else problem.potentials[key]
    path = f"inflow.{key}" if key in problem.flows else f"probes.{key}.{problem.potential}"
    return darcyx.Case.from_dict(problem.case).with_values(values or {}).to_dict(), path, exact


def _terzaghi(n, time):
    """Return 10 m of clay, drained at its top, at the time factor 0.3, with the series for the head at a depth of 4.9
    m.
    """
    case = {
        "model": "darcy",
        "mesh": {"box": [[0, 0], [1000, 10]], "cells": [2 * n, 4 * n]},
        "material": {"conductivity": 1e-9, "storage": 1e-2},
        "initial": {"head": 10},
        "boundary": {"ymax": {"head": 0}},
        "time": {"end": 3e8} | time,
        "probe": [{"name": "p", "at": [513, 5.1]}],
    }
    waves = math.pi * (np.arange(20) + 0.5)
    return case, waves, np.exp(-0.3 * waves**2)


@form
def Terzaghi_drained_volume_on_flat_triangles(n, _):
    case, waves, decay = _terzaghi(n, {"steps": 100, "scheme": "bdf2"})
    return case, "budget.stored", -1000 * (1 - (2 / waves**2 * decay).sum())


@form
def Terzaghi_head_with_Euler_steps(n, _):
    case, waves, decay = _terzaghi(2 * n, {"steps": 4 * n})
    return case, "probes.p.head", (20 / waves * np.sin(0.49 * waves) * decay).sum()


@form
def flood_pulse_with_adaptive_steps(n, _):
    """Return a river that rises and falls, whose head is two error functions with a diffusivity of 10 m²/s."""
    case = {
        "model": "darcy",
        "mesh": {"box": [[0, 0], [9000, 50]], "cells": [200, 1], "cell": "quadrilateral"},
        "material": {"conductivity": 1e-3, "storage": 1e-4},
        "boundary": {"xmin": {"head": "where(t > 1e5 and t < 1.5e5, 1, 0)"}},
        "probe": [{"name": "p", "at": [600, 25]}],
        "time": {"end": 2e5, "tolerance": 1e-2 / n**2},
    }
    return case, "probes.p.head", erfc(300 / math.sqrt(10 * 1e5)) - erfc(300 / math.sqrt(10 * 5e4))


@form
def Theis_on_a_graded_outline(n, _):
    square = [[-3000, -3000], [3000, -3000], [3000, 3000], [-3000, 3000]]
    case = {
        "model": "darcy",
        "mesh": {"outline": square, "size": 1500 / n, "size_at_wells": 12 / n, "growth": 0.6 / n},
        "material": {"conductivity": 1e-3, "storage": 1e-4},
        "well": [{"at": [0, 0], "rate": -0.01}],
        "probe": [{"name": "p", "at": [60, 10]}],
        "time": {"end": 3600, "steps": 6 * n, "growth": 1.5 ** (1 / n)},
    }
    return case, "probes.p.head", -0.01 / (4 * math.pi * 1e-3) * exp1(3700 * 1e-4 / (4 * 1e-3 * 3600))


@form
def recharge_mound_on_quadrilaterals(n, folder):
    return _drawn("p0", folder, form="recharge", cell="quadrilateral", fineness=0.2 * n)


@form
def leaky_aquifer_on_Gmsh_triangles(n, folder):
    return _drawn("near", folder, form="leakage", mesher="free", block_angle=0.4, fineness=0.2 * n)


@form
def leaky_aquifer_on_flat_tetrahedra(n, folder):
    return _drawn("near", folder, form="leakage", cell="tetrahedron", aspect=50, fineness=0.375 * n)


@form
def gas_in_a_leaky_layer_of_Gmsh_hexahedra(n, folder):
    keys = {"model": "isentropic-gas", "cell": "hexahedron", "mesher": "layers", "aspect": 20}
    return _drawn("near", folder, form="leakage", fineness=0.375 * n, **keys)


@form
def Izbash_flow_through_a_ring(n, folder):
    """Return radial flow under Izbash's law, for which K Δh = (Q/2π)^(1-α) (outer^α - inner^α) / α."""
    case, key, _ = ring_of_curved_cells(n, folder)
    case |= {"model": "pre-darcy", "material": {"conductivity": 1e-5, "exponent": 0.4}}
    return case, key, 2 * math.pi * (0.4e-5 / (10**0.4 - 2**0.4)) ** (1 / 0.6)


@form
def Forchheimer_mound(n, folder):
    return _drawn("p1", folder, form="recharge", model="forchheimer", cell="quadrilateral", fineness=0.2 * n)


@form
def rock_draining_into_a_conduit(n, folder):
    values = {"time.scheme": "euler", "time.steps": 4 * n}
    return _drawn("near", folder, values, form="consolidation", model="stokes-darcy", degree=2, fineness=0.2 * n)


@form
def start_up_in_gravel(n, _):
    """Return a flow that starts from rest as u = u∞ (1 - exp(-t/τ)), with τ = inertia / drag."""
    case = {
        "model": "unsteady-darcy",
        "mesh": {"box": [[0, 0], [10, 2]], "cells": [5, 1]},
        "material": {"drag": 1e4, "inertia": 2500},
        "boundary": {"xmin": {"pressure": 10}, "xmax": {"pressure": 0}},
        "time": {"end": 0.3, "steps": 6 * n, "scheme": "bdf2"},
    }
    return case, "inflow.xmin", 2e-4 * (1 - math.exp(-1.2))


@form
def checkerboard(n, _):
    """Return a checkerboard, with Keller's and Dykhne's conductivity √(K₁K₂) and a singular flow at its middle."""
    case = {
        "model": "darcy",
        "mesh": {"box": [[-1, -1], [1, 1]], "cells": [4 * n] * 2, "cell": "quadrilateral"},
        "material": {"conductivity": "where(x*y > 0, 1e-5, 1e-6)"},
        "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
    }
    return case, "inflow.xmin", math.sqrt(1e-11)


@form
def square_between_two_corners(n, _):
    """Return a square whose shape factor is 1, since a quarter turn exchanges its open and its no-flow sides."""
    corners = {"low": {"where": "x < 1 and y < 1", "pressure": 1}, "high": {"where": "x > 1 and y > 1", "pressure": 0}}
    case = {
        "model": "unsteady-darcy",
        "mesh": {"box": [[0, 0], [2, 2]], "cells": [4 * n] * 2},
        "material": {"drag": 1e5},
        "boundary": corners,
    }
    return case, "inflow.low", 1e-5


@form
def ring_of_curved_cells(n, folder):
    """Return a ring of curved cells, with Thiem's flow 2πK / ln(outer / inner)."""
    (folder / "ring.geo").write_text(
        'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 10};\nDisk(2) = {0, 0, 0, 2};\n'
        "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};\n"
        'Physical Surface("rock") = {3};\nPhysical Curve("bore") = Curve In BoundingBox{-3, -3, -1, 3, 3, 1};\n'
        "Mesh.ElementOrder = 2;\n"
    )
    case = {
        "model": "darcy",
        "mesh": {"file": folder / "ring.geo", "size": 2 / n},
        "material": {"conductivity": 1e-5},
        "boundary": {"bore": {"head": 1}, "rest": {"head": 0}},
    }
    return case, "inflow.bore", 2 * math.pi * 1e-5 / math.log(5)


def errors(name, fineness, folder):
    """Return the true error and the estimated one."""
    case, key, exact = FORMS[name](FINENESS[fineness], folder)
    summary = darcyx.run(darcyx.Case.from_dict(case), estimate=True).summary
    return abs(reported_figures(summary)[key] - exact), summary["accuracy"][key]


def ratios_at_random_probes(folder, count=100):
    """Return the estimated over the true error of the head in a recharge mound, on three kinds of cell."""
    ratios = []
    for keys in ({"cell": "quadrilateral"}, {"cell": "triangle"}, {"cell": "triangle", "mesher": "free"}):
        places = np.random.default_rng(1).uniform(0.02, 0.98, (count, 3)).tolist()
        problem = Problem(Draw("recharge", fineness=0.5, places=places, **keys), folder)
        summary = darcyx.run(darcyx.Case.from_dict(problem.case), estimate=True).summary
        for name, head in problem.potentials.items():
            ratios.append(summary["accuracy"][f"probes.{name}.head"] / abs(summary["probes"][name]["head"] - head))
    return np.array(ratios)
