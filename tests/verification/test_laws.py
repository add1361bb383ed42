"""The threshold gradient and Izbash's law for fast flow, against closed forms."""

import numpy as np
import pytest

from support import COLUMN, TRANSIENT, box, other_warnings, solve

K = COLUMN["material"]["conductivity"]
SHAPES = {
    "triangle": box((10, 2), (10, 2)),
    "flat quadrilateral": box((10, 2), (3, 200), cell="quadrilateral"),
    "tetrahedron": box((10, 2, 1), (5, 2, 2)),
    "hexahedron": box((10, 2, 1), (5, 2, 2), cell="hexahedron"),
}
# A pump in a disc of 100 m with the head 0 on its rim, 1 m thick.
ANGLES = np.linspace(0, 2 * np.pi, 96, endpoint=False)
DISC = COLUMN | {
    "mesh": {"outline": (100 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]).tolist(), "size": 7, "size_at_wells": 0.3},
    "boundary": {"rest": {"head": 0}},
    "well": [{"name": "w", "at": [0, 0], "radius": 0.1, "rate": -1e-4}],
    "probe": [{"name": "bore", "at": [0, 0]}, {"name": "p", "at": [6, 8]}],
}
SPREAD = 1e-4 / (2 * np.pi)  # the flux times the radius


def threshold(gradient):
    return {"model": "threshold-gradient", "material.threshold": gradient}


def izbash(exponent):
    return {"model": "pre-darcy", "material.exponent": exponent, "material.reference_flux": 1e-7}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("gradient", [0, 0.03, 0.099, 0.2])
def test_a_column_flows_with_the_excess_over_the_threshold(shape, gradient):
    summary = solve(COLUMN, threshold(gradient) | {"mesh": SHAPES[shape], "probe": None})
    assert summary["inflow"]["xmin"] == pytest.approx(2 * K * max(0.1 - gradient, 0), rel=1e-6, abs=1e-7 * K)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("exponent", [-0.3, -1])
def test_fast_flow_through_a_column(shape, exponent):
    """q = q_ref (K J / q_ref)^(1/(1 - α)), with K J = 10 q_ref."""
    summary = solve(COLUMN, izbash(exponent) | {"mesh": SHAPES[shape], "probe": None})
    assert summary["inflow"]["xmin"] == pytest.approx(2e-7 * 10 ** (1 / (1 - exponent)), rel=1e-7)


@pytest.mark.parametrize(
    ("law", "flow"), [(threshold(0.03), 2 * K * 0.07), (izbash(-1), 2e-7 * 10**0.5)], ids=["threshold", "izbash"]
)
def test_along_the_axis_of_an_anisotropic_medium(law, flow):
    summary = solve(COLUMN, law | {"material.conductivity": [K, K / 30]})
    assert summary["inflow"]["xmin"] == pytest.approx(flow, rel=1e-6)


def test_a_well_must_overcome_the_threshold_all_the_way():
    """Thiem's drawdown, plus G (R - r)."""
    summary = solve(DISC, threshold(0.05))
    assert summary["probes"]["p"]["head"] == pytest.approx(-SPREAD / K * np.log(10) - 0.05 * 90, rel=0.005)
    bore = -SPREAD / K * np.log(1000) - 0.05 * 99.9
    held = solve(DISC, threshold(0.05) | {"well.w.rate": None, "well.w.head": bore})
    assert held["inflow"]["w"] == pytest.approx(-1e-4, rel=0.01)


@pytest.mark.parametrize(("size", "bound"), [(3, 0.01), (0.3, 0.03)], ids=["wide cells", "cells like the bore"])
@pytest.mark.parametrize("exponent", [-0.4, -1])
def test_fast_flow_to_a_well(exponent, size, bound):
    """The integral of q_ref^α (Q/2πr)^(1 - α) / K from r to R. The bounds are those that the manual states."""

    def drawdown(r):
        return 1e-7**exponent * SPREAD ** (1 - exponent) / K * (100**exponent - r**exponent) / exponent

    assert solve(DISC, izbash(exponent))["probes"]["p"]["head"] == pytest.approx(-drawdown(10), rel=0.01)
    held = solve(
        DISC, izbash(exponent) | {"well.w.rate": None, "well.w.head": -drawdown(0.1), "mesh.size_at_wells": size}
    )
    assert held["inflow"]["w"] == pytest.approx(-1e-4, rel=bound)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_front_stops_where_the_gradient_falls_to_the_threshold(scheme):
    """In the end h = 1 - G x up to x = 1/G = 4 m, and the aquifer beyond has felt nothing."""
    probes = [{"name": "behind", "at": [2.03, 1]}, {"name": "ahead", "at": [6, 1]}]
    values = {"mesh": box((10, 2), (100, 2), cell="quadrilateral"), "probe": probes}
    timing = {"time": {"end": 2000, "step": 0.1, "growth": 1.2, "scheme": scheme}}
    summary = solve(TRANSIENT["darcy"], threshold(0.25) | values | timing)
    assert summary["probes"]["behind"]["head"] == pytest.approx(1 - 0.25 * 2.03, abs=1e-3)
    assert summary["probes"]["ahead"]["head"] == pytest.approx(0, abs=1e-6)
    assert summary["budget"]["stored"] == pytest.approx(1e-4 * 2 * 4 / 2, rel=2e-3)


@pytest.mark.parametrize(
    "conductivity", ["1e-6*10**(3*sin(0.13*x)*cos(0.31*y))", [1e-6, 5e-8]], ids=["patchy", "layered"]
)
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 0), ("quadrilateral", 1)])
def test_flow_round_stagnant_zones_converges(cell, degree, conductivity):
    case = COLUMN | {"mesh": box((100, 40), (30, 16), cell=cell), "discretization": {"degree": degree}}
    values = threshold(0.04) | {"material.conductivity": conductivity}
    outlet = {"ymax": {"head": 0, "where": "x > 60"}}
    held = solve(case, values | {"boundary": outlet | {"xmin": {"head": 10}}})
    turned = solve(case, values | {"boundary": outlet | {"xmin": {"head": -10}}})
    darcy = solve(case, {"material.conductivity": conductivity, "boundary": outlet | {"xmin": {"head": 10}}})
    too_coarse = ["cells"] if degree == 0 else []  # for the singular flow at the edge of the outlet
    assert held["iterations"]["nonlinear"] < 30 and not other_warnings(held, *too_coarse)
    assert turned["inflow"]["xmin"] == pytest.approx(-held["inflow"]["xmin"], rel=1e-6)
    # No path is shorter than 60 m, so the threshold takes 2.4 m of the 10 m at least.
    assert 0 < held["inflow"]["xmin"] / darcy["inflow"]["xmin"] < 0.76
