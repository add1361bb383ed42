"""Well tests and core tests against their closed forms, on coarse meshes. As a script, it takes them all in turn."""

import functools
import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import exp1, kve

import darcyx
from references import axisymmetric_inflow, from_laplace
from support import box, make, python

K, STORAGE, THICKNESS, RADIUS, RATE = 2e-4, 1e-5, 10, 0.1, 5e-3
T, S = K * THICKNESS, STORAGE * THICKNESS
SIDE = 4000
RIM = 0.5394 * SIDE  # a square acts like this circle
SQUARE = [[-SIDE / 2, -SIDE / 2], [SIDE / 2, SIDE / 2]]
GRADED = np.sort(np.outer([-1, 1], np.geomspace(0.5, SIDE / 2, 26)).ravel()).tolist()
MESHES = {
    "radial": {"radius": RIM, "thickness": THICKNESS},
    "triangles": {
        "outline": [[x * SIDE / 2, y * SIDE / 2] for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))],
        "size": 500,
        "size_at_wells": 1,
        "thickness": THICKNESS,
    },
    "bricks": {"edges": [GRADED, GRADED, [0, THICKNESS]], "cell": "hexahedron"},
}
COARSE = {"radial": MESHES["radial"] | {"growth": 1}} | {
    cell: {"box": SQUARE, "cells": [21, 21], "cell": cell, "thickness": THICKNESS}
    for cell in ("triangle", "quadrilateral")
}
CHECKS = {}


def check(*variants):
    def register(function):
        for variant in variants:
            CHECKS[f"{function.__name__} {variant}"] = functools.partial(function, variant)

    return register


def run(case, values=None):
    result = darcyx.run(make(case, values))
    assert result.summary["budget"]["relative_error"] < 1e-8
    assert [text for text in result.summary["warnings"] if "Reynolds" not in text] == []
    return result


def pumped(mesh, times, **well):
    return {
        "model": "darcy",
        "mesh": MESHES[mesh],
        "material": {"conductivity": K, "storage": STORAGE},
        "initial": {"head": 0},
        "well": [{"name": "w", "at": [0, 0], "radius": RADIUS, **well}],
        "probe": [{"name": "bore", "well": "w"}],
        "time": {"end": times[-1], "step": times[0] / 100, "growth": 1.12, "scheme": "bdf2"},
        "output": {"times": list(times)},
    }


def at(table, column, times):
    return np.interp(times, table["time"], table[column])


def impedance(p, skin=0):
    """The head in the wellbore for a unit flow into the aquifer, in Laplace's domain."""
    x = RADIUS * np.sqrt(p * S / T)
    return (kve(0, x) / (x * kve(1, x)) + skin) / (2 * math.pi * T)


@check(*MESHES)
def theis_in_the_wellbore_and_beside_it(mesh):
    times, radii = np.array([100, 1000, 10000]), np.array([RADIUS, 0.4, 5])
    case = pumped(mesh, times, rate=-RATE)
    case["probe"] += [
        {"name": f"r{i}", "at": [0.6 * r, -0.8 * r, 5][: 2 + (mesh == "bricks")]} for i, r in enumerate(radii)
    ]
    result = run(case)
    for name, r in zip(("bore", "r0", "r1", "r2"), (RADIUS, *radii), strict=True):
        theis = -RATE / (4 * math.pi * T) * exp1(r**2 * S / (4 * T * times))
        assert at(result.probes, f"{name}.head", times) == approx(theis, rel=0.01)
    assert result.summary["potential"] == {"w": result.probes["bore.head"][-1]}


@check(*itertools.product(MESHES, (5,)), ("radial", -1))
def papadopulos_and_cooper_with_skin(variant):
    (mesh, skin), times, casing = variant, np.array([30, 300, 3000, 20000]), 0.5
    result = run(pumped(mesh, times, rate=-RATE, skin=skin, casing_radius=casing))
    expected = from_laplace(lambda p: -RATE / p / (1 / impedance(p, skin) + math.pi * casing**2 * p), times)
    assert at(result.probes, "bore.head", times) == approx(expected, rel=0.01)


@check(*MESHES)
def jacob_and_lohman(mesh):
    times = np.array([100, 1000, 10000])
    expected = from_laplace(lambda p: -3 / p / impedance(p), times)
    assert at(run(pumped(mesh, times, head=-3)).budget, "w", times) == approx(expected, rel=0.01)


@check(*MESHES)
def cooper_bredehoeft_and_papadopulos(mesh):
    times, area = np.array([30, 100, 300]), math.pi * 0.3**2
    result = run(pumped(mesh, times, slug=0.5, casing_radius=0.3), {"time.growth": 1.05})
    expected = from_laplace(lambda p: 0.5 * area / (1 / impedance(p) + area * p), times)
    assert result.probes["bore.head"][0] == approx(0.5)
    assert at(result.probes, "bore.head", times) == approx(expected, rel=0.01)


@check("radial", "hexahedron", "tetrahedron")
def crossflow(cell):
    """Two aquifers at 20 and 10 m, the upper three times as conductive, each with Thiem's cone to one head."""
    layers = {"box": [[*SQUARE[0], 0], [*SQUARE[1], 30]], "cells": [11, 11, 3], "cell": cell}
    case = {
        "model": "darcy",
        "mesh": {"radius": RIM, "surfaces": [0, 10, 20, 30], "layers": 1} if cell == "radial" else layers,
        "material": {"conductivity": f"where(z > 20, {3 * K}, where(z > 10, 1e-15, {K}))"},
        "boundary": {"far": {"where": "abs(x) > 1999 or abs(y) > 1999", "head": "where(z > 15, 20, 10)"}},
        "well": [{"name": "w", "at": [0, 0], "radius": RADIUS, "rate": -RATE}],
        "probe": [{"name": "upper", "at": [20, 0, 25]}, {"name": "lower", "at": [20, 0, 5]}],
    }
    summary = run(case).summary
    bore = 17.5 - RATE * math.log(RIM / RADIUS) / (2 * math.pi * 4 * T)
    assert 17.5 - summary["potential"]["w"] == approx(17.5 - bore, rel=0.01)
    for name, far in (("upper", 20), ("lower", 10)):
        expected = (bore - far) * math.log(RIM / 20) / math.log(RIM / RADIUS)
        assert summary["probes"][name]["head"] - far == approx(expected, rel=0.01)


@check("radial", "hexahedron", "tetrahedron")
def partial_penetration(cell):
    layers = {"box": [[-500, -500, 0], [500, 500, 50]], "cells": [9, 9, 10], "cell": cell}
    case = {
        "model": "darcy",
        "mesh": {"radius": 539.4, "surfaces": [0, 50]} if cell == "radial" else layers,
        "material": {"conductivity": K},
        "boundary": {"far": {"where": "abs(x) > 499.9 or abs(y) > 499.9", "head": 0}},
        "well": [{"name": "w", "at": [0, 0], "top": 43, "bottom": 35, "radius": RADIUS, "rate": RATE}],
    }
    if cell == "radial":
        case["boundary"] = {"rim": {"head": 0}}
    expected = RATE / axisymmetric_inflow(lambda z: np.full(z.size, K), 35, 43, 50, 539.4, RADIUS)
    assert run(case).summary["potential"]["w"] == approx(expected, rel=0.01 if cell == "radial" else 0.05)


def radial_flow(mesh, model, material, fall):
    """`fall(r)` is the head at r above that in the wellbore, as a formula.

    The wellbore and a probe near it must have it.
    """
    case = {
        "model": model,
        "mesh": COARSE[mesh],
        "material": {"conductivity": K, **material},
        "boundary": {"rest": {"head": fall(f"max(sqrt(x^2 + y^2), {RADIUS})")}},
        "well": [{"name": "w", "at": [0, 0], "radius": RADIUS, "rate": -RATE}],
        "probe": [{"name": "near", "at": [0, 1]}],
    }
    summary = run(case).summary
    near, far = (eval(fall(r).replace("^", "**"), {"log": math.log}) for r in (1, RIM))
    assert summary["potential"]["w"] == approx(0, abs=0.01 * far)
    assert summary["probes"]["near"]["head"] == approx(near, abs=0.01 * far)


@check(*COARSE)
def forchheimer(mesh):
    """∇h = q/K + β q², with q = Q/(2π r b); the second term takes half the drawdown."""
    line, beta = RATE / (2 * math.pi * THICKNESS), 6e7
    radial_flow(
        mesh,
        "forchheimer",
        {"quadratic_resistance": beta},
        lambda r: f"{line / K}*log({r}/{RADIUS}) + {beta * line**2}*(1/{RADIUS} - 1/{r})",
    )


@check(*itertools.product(COARSE, (-0.5, 0.3)))
def izbash(variant):
    """∇h = q_ref (q/q_ref)^(1 - α) / K"""
    (mesh, alpha), line = variant, RATE / (2 * math.pi * THICKNESS)
    factor = 1e-5 * (line / 1e-5) ** (1 - alpha) / K / alpha
    material = {"exponent": alpha, "reference_flux": 1e-5}
    radial_flow(mesh, "pre-darcy", material, lambda r: f"{factor}*({r}^{alpha} - {RADIUS}^{alpha})")


LENGTH, AREA, VISCOSITY, DENSITY = 0.05, 1e-3, 1.8e-5, 1.15e-5  # the last for each pascal
CORE = {
    "model": "isentropic-gas",
    "material": {
        "permeability": 1e-18,
        "porosity": 0.1,
        "viscosity": VISCOSITY,
        "gamma": 1,
        "reference_pressure": 1e5,
        "reference_density": 1e5 * DENSITY,
    },
}
CORES = {
    "quadrilateral": box((LENGTH, 0.02), (20, 1), cell="quadrilateral", thickness=AREA / 0.02),
    "tetrahedron": box((LENGTH, 0.02, AREA / 0.02), (16, 2, 2)),
}


@check(*CORES)
def pulse_decay(mesh):
    """The series of Hsieh et al. (1981), for a pulse of a thousandth of the pressure and pores as large as a vessel."""
    pressure, upstream, downstream, pores = 5e6, 5e-6, 1e-5, 0.1 * LENGTH * AREA
    a, b = pores / upstream, pores / downstream
    diffusivity = 1e-18 * pressure / (VISCOSITY * 0.1)
    case = CORE | {
        "mesh": CORES[mesh],
        "initial": {"pressure": pressure},
        "boundary": {
            "xmin": {"pressure": 1.001 * pressure, "volume": upstream},
            "xmax": {"pressure": pressure, "volume": downstream},
        },
        "probe": [{"name": "in", "at": [0, 0.01, 0.01][: 2 + (mesh == "tetrahedron")]}],
    }
    times = np.array([0.1, 0.3, 1]) * LENGTH**2 / diffusivity
    case |= {"time": {"end": times[-1], "step": times[0] / 1000, "growth": 1.07, "scheme": "bdf2"}}
    result = run(case, {"output.times": times})
    roots = np.array(
        [
            brentq(
                lambda x: (x**2 - a * b) * np.sin(x) - (a + b) * x * np.cos(x), n * math.pi + 1e-6, (n + 0.9) * math.pi
            )
            for n in range(9)
        ]
    )
    # Their β and γ are a and a/b.
    gamma = a / b
    weights = (a + gamma**2 * roots**2 / a) / (
        gamma**2 * roots**4 / a**2 + (gamma**2 * a + gamma**2 + gamma + a) * roots**2 / a + (a**2 + gamma * a + a)
    )
    expected = 1 / (1 + a + gamma) + 2 * np.exp(-np.outer(diffusivity * times / LENGTH**2, roots**2)) @ weights
    assert (at(result.probes, "in.pressure", times) / pressure - 1) * 1000 == approx(expected, rel=0.01)
    assert (result.summary["potential"]["xmin"] / pressure - 1) * 1000 == approx(expected[-1], rel=0.01)


@check(*itertools.product(CORES, ("isentropic-gas", "real-gas")))
def klinkenberg(variant):
    """The flow is that of the permeability k (1 + b / the mean pressure)."""
    (mesh, model), high, low, b = variant, 4e5, 1e5, 3e5
    ideal = {"pressure": [1e5, 1e6], "z": [1, 1], "viscosity": [VISCOSITY] * 2}
    real = {"permeability": 1e-18, "gas": ideal, "temperature": 300, "molar_mass": DENSITY * 8.314462618 * 300}
    case = {
        "model": model,
        "mesh": CORES[mesh],
        "material": (real if model == "real-gas" else CORE["material"]) | {"klinkenberg": b},
        "boundary": {"xmin": {"pressure": high}, "xmax": {"pressure": low}},
    }
    expected = 1e-18 * (1 + 2 * b / (high + low)) * AREA * DENSITY * (high**2 - low**2) / (2 * VISCOSITY * LENGTH)
    assert run(case).summary["inflow"]["xmin"] == approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", CHECKS)
def test_on_one_rank(name):
    CHECKS[name]()


def test_on_two_ranks():
    assert python(__file__, ranks=2).count("held") == 2 * len(CHECKS)


if __name__ == "__main__":
    for name, held in CHECKS.items():
        held()
        print(name, "held", flush=True)
