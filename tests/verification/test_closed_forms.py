"""Each model against a closed form, in physical units."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

import darcyx
from support import CHANNEL, COLUMN, GAS, GRAVEL, box, make, solve

MILLIDARCY = 9.869233e-16


def exactly(value, rel=1e-8):
    return approx(value, rel=rel, abs=0)


def pseudo_pressure(p, gamma=1.4):
    return gamma / (gamma + 1) * p * 1.2 * (p / 1e5) ** (1 / gamma)


@pytest.mark.parametrize("c_f", [None, 5e4])
def test_gas_core_at_a_hundredth_of_a_millidarcy(c_f):
    """Δu/L = μ m/k + c_F m²/√k."""
    k = 0.01 * MILLIDARCY
    case = {
        "model": "isentropic-gas",
        "mesh": box((0.05, 0.025), (10, 2), thickness="2 cm"),
        "material": GAS | {"permeability": "0.01 mD", "forchheimer_constant": c_f},
        "boundary": {"xmin": {"pressure": "50 bar"}, "xmax": {"pressure": "1 bar"}},
    }
    gradient = (pseudo_pressure(50e5) - pseudo_pressure(1e5)) / 0.05
    flux = brentq(lambda m: 1.8e-5 * m / k + (c_f or 0) * m * m / math.sqrt(k) - gradient, 0, 10, xtol=1e-16)
    assert solve(case)["inflow"]["xmin"] == exactly(flux * 0.025 * 0.02, 1e-6)


def test_two_layer_izbash_clay_column():
    """In series, q^(1-α) Σ L/K = Δh."""
    case = COLUMN | {"model": "pre-darcy", "regions": {"tight": "x > 4"}}
    summary = solve(case, {"material": {"conductivity": 4e-7, "exponent": 0.5, "tight": {"conductivity": 7e-8}}})
    flux = (1 / (4 / 4e-7 + 6 / 7e-8)) ** 2
    assert 5e-17 < flux < 2e-16
    assert summary["inflow"]["xmin"] == exactly(2 * flux, 1e-6)
    assert summary["probes"]["p"]["head"] == exactly(1 - 3.3 * math.sqrt(flux) / 4e-7, 1e-6)


def test_start_up_flow_in_gravel():
    """u = u∞ (1 - exp(-t/τ)) with τ = ρk/(φμ)."""
    case = COLUMN | {
        "model": "unsteady-darcy",
        "material": GRAVEL,
        "boundary": {"xmin": {"pressure": "2 bar"}, "xmax": {"pressure": 199_990}},
    }
    summary = solve(case, {"time": {"end": 0.3, "steps": 150, "scheme": "bdf2"}})
    assert summary["inflow"]["xmin"] == exactly(2 * 1e-4 * (1 - math.exp(-0.3 / 0.25)), 2e-4)


@pytest.mark.parametrize("law", ["beavers-joseph", "saffman"])
def test_beavers_joseph_channel(law):
    """u(y) is a parabola with u'(0) = α (u(0) - q)/√k."""
    drive, depth, root_k, alpha, seepage = 9.81e-3 / 1e-6, 1e-3, 1e-4, 0.5, 9.81e-5
    slip = (drive * depth / 2 + alpha / root_k * seepage * (law != "saffman")) / (1 / depth + alpha / root_k)
    summary = solve(CHANNEL, {"interface.law": law})
    assert summary["probes"]["p"]["velocity"][0] == exactly(slip)
    assert summary["inflow"]["xmin"] == exactly(drive * depth**3 / 12 + slip * depth / 2 + 4e-3 * seepage)


AQUIFER = {
    "model": "darcy",
    "mesh": {
        "outline": [[500 * math.cos(a), 500 * math.sin(a)] for a in np.linspace(0, 2 * math.pi, 49)[:-1].tolist()],
        "size": 70,
        "size_at_wells": 1,
        "thickness": 10,
    },
    "material": {"conductivity": 1e-4, "storage": 1e-5},
    "boundary": {"rest": {"head": 0}},
    "well": [{"name": "w", "at": [0, 0], "rate": -0.01}],
    "probe": [{"name": "p", "at": [20, 0]}],
}


def test_hantush_leaky_well():
    transmissivity, storativity, resistance, r, t = 1e-3, 1e-4, 1e7, 20, 600
    u, leakage = r * r * storativity / (4 * transmissivity * t), r * r / (4 * transmissivity * resistance)
    well_function = quad(lambda y: math.exp(-y - leakage / y) / y, u, np.inf)[0]
    values = {
        "source.leakage": {"resistance": resistance, "head": 0},
        "time": {"end": t, "step": 0.5, "growth": 1.1, "scheme": "bdf2"},
    }
    assert solve(AQUIFER, values)["probes"]["p"]["head"] == exactly(
        -0.01 / (4 * math.pi * transmissivity) * well_function, 0.01
    )


@pytest.mark.parametrize(
    ("model", "keys", "gradient"),
    [
        ("darcy", {}, lambda q: q / 1e-4),
        ("pre-darcy", {"exponent": 0.4, "reference_flux": 1e-5}, lambda q: (q / 1e-5) ** -0.4 * q / 1e-4),
        ("forchheimer", {"quadratic_resistance": 1e7}, lambda q: q / 1e-4 + 1e7 * q * q),
        (
            "mixed-regime",
            {"exponent": 0.4, "transition_flux": 2e-6, "quadratic_resistance": 1e7},
            lambda q: max(1, (q / 2e-6) ** -0.4) * q / 1e-4 + 1e7 * q * q,
        ),
    ],
)
def test_radial_flow_to_a_well_with_a_given_head(model, keys, gradient):
    """The drawdown for 0.01 m³/s is the law's integral from the wellbore outwards."""
    drawdown = quad(
        lambda s: gradient(1e-3 / (2 * math.pi * math.exp(s))) * math.exp(s), math.log(0.1), math.log(500), limit=200
    )[0]
    case = AQUIFER | {
        "model": model,
        "material": AQUIFER["material"] | keys,
        "well": [{"name": "w", "at": [0, 0], "head": -drawdown, "radius": 0.1}],
    }
    summary = solve(case)
    assert summary["inflow"]["w"] == exactly(-0.01, 0.02)
    if model == "mixed-regime":
        assert summary["range"]["regime"] == [0, 2]
        assert summary["probes"]["p"]["regime"] == approx(1)


@pytest.mark.parametrize("permeability", [1e-9, [1e-9, 3e-10]])
def test_forchheimer_column_in_pressure(permeability):
    material = {"permeability": permeability, "viscosity": 1e-3, "density": 1000, "forchheimer_constant": 0.55}
    case = COLUMN | {
        "model": "forchheimer",
        "material": material,
        "boundary": {"xmin": {"pressure": 1e8}, "xmax": {"pressure": 0}},
    }
    a, b = 1e6, 550 / math.sqrt(1e-9)
    assert solve(case)["inflow"]["xmin"] == exactly(2 * (math.sqrt(a * a + 4 * b * 1e7) - a) / (2 * b), 1e-6)


def test_a_law_from_python():
    """A cubic law, q + q³/q₀² = K Δh/L = 2 q₀, has the root q₀."""
    summary = solve(COLUMN | {"law": lambda q, speed: (1 + (speed / 5e-7) ** 2) * q})
    assert summary["inflow"]["xmin"] == exactly(1e-6, 1e-6)


def test_screened_well_in_two_layers():
    """Thiem's formula with the sum of the transmissivities; a square's equivalent radius is 0.5394 of its side."""
    case = {
        "model": "darcy",
        "mesh": box((100, 100, 8), (21, 21, 2), cell="hexahedron"),
        "material": {"conductivity": "where(z > 4, 1e-4, 3e-5)"},
        "boundary": {side: {"head": 0} for side in ("xmin", "xmax", "ymin", "ymax")},
        "well": [{"name": "w", "top": [50, 50, 8], "bottom": [50, 50, 0], "head": -5, "radius": 0.1}],
    }
    assert solve(case)["inflow"]["w"] == exactly(-2 * math.pi * 4 * 1.3e-4 * 5 / math.log(53.94 / 0.1), 0.03)


def test_spe10_model_1(public):
    """An independent RT0 script gives 123.4782 mD."""
    permeability = {"file": public / "spe10" / "PERM_SPE10MODEL1.INC", "keyword": "PERMX", "unit": "mD"}
    case = {
        "model": "darcy",
        "mesh": box((2500, 50), (100, 20), unit="ft", cell="quadrilateral", thickness="25 ft"),
        "material": {"permeability": permeability, "viscosity": "1 cP"},
        "boundary": {"xmin": {"pressure": "101 bar"}, "xmax": {"pressure": "100 bar"}},
    }
    assert solve(case)["inflow"]["xmin"] == exactly(1.85720e-6, 1e-4)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_spe10_layer_85(public, linear):
    """An independent RT0 script gives 102.0901 mD."""
    permeability = {"file": public / "spe10" / "model2_layer85_kx_ky_kz.csv", "column": 1, "unit": "mD"}
    case = {
        "model": "darcy",
        "mesh": box((1200, 2200), (60, 220), unit="ft", cell="quadrilateral", thickness="2 ft"),
        "material": {"permeability": permeability, "viscosity": "1 cP"},
        "boundary": {"ymin": {"pressure": "101 bar"}, "ymax": {"pressure": "100 bar"}},
    }
    assert darcyx.run(make(case, {"solver.linear": linear})).summary["inflow"]["ymin"] == exactly(3.35020e-6, 1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_formula_that_jumps_on_the_facets_of_tetrahedra(degree):
    """Along layers, their transmissivities add up. No quadrature point may lie where the formula has either value."""
    case = COLUMN | {
        "mesh": box((10, 2, 3), (2, 1, 3), cell="tetrahedron"),
        "material": {"conductivity": "where(z > 1 and z < 2, 1e-4, 1e-7)"},
        "discretization": {"degree": degree},
    }
    assert solve(case, {"probe": None})["inflow"]["xmin"] == exactly(2 * (1e-4 + 2e-7) / 10, 1e-6)
