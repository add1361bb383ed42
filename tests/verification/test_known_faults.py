"""Cases that once gave a wrong answer with no warning, or none at all, held to their right values on 1 and 2 ranks."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import erfc, exp1

import darcyx
from support import ROOT, command, python

WAVES = math.pi * (np.arange(20) + 0.5)
TERZAGHI = np.exp(-0.3 * WAVES**2)  # at the time factor 0.3
THIEM = -2 * math.pi * 1e-3
THEIS = -500 / (4 * math.pi * 240) * exp1(0.1**2 * 6e-4 / (4 * 240 * 0.25))  # in metres and days
FLOOD = np.linspace(1, 5e4, 500)  # seconds after its end; 600 m from the river, with a diffusivity of 10 m²/s

# By file: the keys to set, and values with their relative tolerances.
FAULTS = {
    "flat-cells/case": (
        {},
        {
            "probes.mid.head": ((20 / WAVES * np.sin(0.49 * WAVES) * TERZAGHI).sum(), 2e-3),
            "budget.stored": (-1000 * (1 - (2 / WAVES**2 * TERZAGHI).sum()), 2e-3),
        },
    ),
    "flat-cells/leakage3d": ({}, {"inflow.zmin": (-2 * 9e4 / 2e8, 1e-8)}),  # two resistances in series
    "well-in-tetrahedra/case": ({}, {"inflow.w": (THIEM, 0.01)}),
    "well-index/case": ({}, {"inflow.w": (THIEM, 0.01)}),
    "well-index/partial": ({}, {"inflow.w": (-1.20e-2, 0.02)}),  # from a separate axisymmetric solution
    "adaptive-skips-pulse/case": (
        {},
        {"peak.p.head": ((erfc(300 / np.sqrt(10 * (FLOOD + 5e4))) - erfc(300 / np.sqrt(10 * FLOOD))).max(), 5e-3)},
    ),
    "dg-penalty-ignores-inertia/case": ({}, {"inflow.a": (1.73e-6, 0.015)}),  # the steady shape factor × t / inertia
    "conduit-velocity-low-k/case": ({}, {"probes.a.velocity.0": (0.70e-11, 5e-3)}),  # 0.70 K, as in an open matrix
    "two-conduits-diverge/case": ({}, {"inflow.xmin": (1.3656e-8, 1e-4)}),  # likewise
    "head-in-pumped-well/case": ({}, {"potential.w": (THEIS, 0.003), "probes.bore.head": (THEIS, 0.003)}),
    "crossflow/case": (  # Thiem's cones in both aquifers, to one head in the wellbore
        {},
        {"potential.w": (14.32, 1e-3), "probes.upper.head": (18.82, 1e-3), "probes.lower.head": (10.90, 2e-3)},
    ),
    "leakage-equilibrium/case": ({"mesh.cell": "quadrilateral"}, {"range.head.0": (10, 1e-10)}),
    "step-in-initial-state/case": ({"time.end": 100}, {"range.head.0": (1.5, 1e-4)}),  # the mean of its start
    "step-in-initial-state/pulse-decay": ({"time.end": 3e6}, {"probes.d.pressure": (1e6 + 5e4 * 20 / 42.5, 1e-5)}),
    "recharge-below-cavity/case": ({}, {"inflow.xmin": (-1e-8 * 1e4, 1e-9)}),  # rate × plan area
    "recharge-on-section/case": ({}, {"inflow.xmin": (-1e-8 * 100, 1e-9)}),
    "early-time-overshoot/case": ({}, {}),
}
SCRIPT = """
import json, sys, darcyx, support
summaries = {}
for name, values in json.loads(sys.argv[2]).items():
    result = darcyx.run(darcyx.load(f"{sys.argv[1]}/{name}.toml", values))
    summaries[name] = result.summary | {"peak": {"p": {"head": max(result.probes.get("p.head", [0]))}}}
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summaries))
"""


def value_at(summary, path):
    for word in path.split("."):
        summary = summary[int(word) if word.isdigit() else word]
    return summary


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_gives_its_right_value(ranks):
    settings = json.dumps({name: values for name, (values, _) in FAULTS.items()})
    summaries = json.loads(python("-c", SCRIPT, ROOT / "tests" / "faults", settings, ranks=ranks))
    for name, (_, expected) in FAULTS.items():
        for path, (value, tolerance) in expected.items():
            assert value_at(summaries[name], path) == approx(value, rel=tolerance, abs=0), f"{name}: {path}"

    # Its cells overshoot, which it must say; the probe may add nothing to that.
    early = summaries["early-time-overshoot/case"]
    assert 10 < early["probes"]["p"]["head"] <= early["range"]["head"][1] + 1e-12
    assert "above the highest that the data allow, 10 m" in early["warnings"][0]
    warned = {name: summary["warnings"] for name, summary in summaries.items() if summary["warnings"]}
    # A run's own check also doubts the well in triangles that are ten times as long as wide in its anisotropic medium.
    assert warned.keys() == {"early-time-overshoot/case", "well-index/case"}, warned


@pytest.mark.parametrize(("name", "ranks"), [("case", 1), ("box", 2)])
def test_a_gas_rate_that_cannot_be_delivered(name, ranks):
    """The absolute open flow is π k b ρ p / (μ ln(215.7 / 0.1))."""
    case = ROOT / "tests" / "faults" / "gas-undeliverable-rate" / f"{name}.toml"
    assert "at most 0.157 kg/s" in command("run", case, "-o", "out", ranks=ranks, code=2)


def test_a_fit_to_the_head_in_a_pumped_well():
    """The storage enters the head by its logarithm only, so a tenth of a percent there is 2 % of it."""
    times = np.geomspace(300, 21600, 15)
    heads = -500 / (4 * math.pi * 240) * exp1(0.1**2 * 6e-4 * 86400 / (4 * 240 * times))
    values = {
        "probe.bore.observed": {"times": times, "values": heads},
        "material.storage": 1e-3,
        "fit.parameters": ["material.conductivity", "material.storage"],
    }
    found = darcyx.fit(darcyx.load(ROOT / "tests" / "faults" / "head-in-pumped-well" / "case.toml", values))
    assert [item["value"] for item in found["parameters"].values()] == approx([20 / 86400, 5e-5], rel=0.05)
