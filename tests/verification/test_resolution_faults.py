"""Cases whose cells or steps are too coarse near a well, a river or a conduit.

Each file says where its value is from.
"""

import numpy as np
import pytest
from pytest import approx

import darcyx
from darcyx.studies.refining import reported_figures
from support import ROOT, advice

RIGHT = {
    "leaky-well-estimate": {"potential.w": -2.9945, "probes.r10.head": -0.997, "probes.r30.head": -0.508},
    "well-near-river": {"potential.w": -4.77, "probes.p.head": -0.21},
    "flood-bank-storage": {"budget.stored": 4798},
    "forchheimer-anisotropic-well": {"potential.w": -36.88},
    "pipe-under-aquifer": {"inflow.spring": -0.96e-3},
    "layered-default-bore": {"potential.w": -3.401},
}
DRAWDOWN, READ_AT = 1.98, 0.24 * 86400  # in the dug well


def load(name, values=None):
    return darcyx.load(ROOT / "tests" / "faults" / "resolution" / name / "case.toml", values)


def drawdown(result):
    return 4 - np.interp(READ_AT, result.probes["time"], result.probes["b.head"])


@pytest.mark.parametrize("name", RIGHT)
def test_an_accuracy_gives_the_right_value(name):
    summary = darcyx.run(load(name), accuracy=0.01).summary
    assert {key: reported_figures(summary)[key] for key in RIGHT[name]} == approx(RIGHT[name], rel=0.02)
    assert summary["refinement"]["status"] == "met" and not summary["warnings"]


@pytest.mark.parametrize("name", RIGHT)
def test_a_plain_run_is_right_or_warns_and_its_estimate_is_honest(name):
    summary = darcyx.run(load(name), estimate=True).summary
    for key, right in RIGHT[name].items():
        error = abs(reported_figures(summary)[key] - right)
        assert error < 0.05 * abs(right) or advice(summary["warnings"]), key
        assert error / 3 < summary["accuracy"][key] < 3 * error, key


def test_a_dug_well_that_is_read_early_is_refined_for_its_history():
    assert drawdown(darcyx.run(load("dug-well-early"), accuracy=0.01)) == approx(DRAWDOWN, rel=0.02)


def test_a_dug_well_that_is_read_early_warns_and_its_history_has_an_error_bar():
    result = darcyx.run(load("dug-well-early"), estimate=True)
    (warning,) = advice(result.summary["warnings"])
    assert warning.startswith("probes.b.head") and "by well.w" in warning
    error, found = abs(drawdown(result) - DRAWDOWN), result.summary["accuracy_of_histories"]["probes.b.head"]
    assert error / 3 < found["error"] < 3 * error and found["time"] < 1.1 * READ_AT


def test_the_aquifer_stores_nothing_inside_a_wide_well():
    """Cells much finer than the well must agree with the radial solution, in which the aquifer begins at the wall."""
    radii = np.geomspace(0.25, 105, 16)
    edges = [*-radii[::-1], 0, *radii]
    values = {"mesh": {"edges": [edges, edges], "cell": "quadrilateral"}, "time.end": "0.25 d", "time.growth": 1.4}
    assert drawdown(darcyx.run(load("dug-well-early", values))) == approx(DRAWDOWN, rel=0.015)


TRUE_PARAMETERS = {
    "fit-step-bias": {"material.conductivity": 10 / 86400, "material.storage": 1e-4, "well.w.skin": 4},
    "fit-stalls": {"material.conductivity": 1e-3, "material.storage": 3.9e-3, "parameters.L": 155},
}


@pytest.mark.parametrize("name", TRUE_PARAMETERS)
def test_a_fit_says_how_far_its_cells_and_steps_move_it(name):
    found = darcyx.fit(load(name), estimate=True)
    assert found["status"] == "converged"
    for key, right in TRUE_PARAMETERS[name].items():
        item = found["parameters"][key]
        assert abs(item["value"] - right) == approx(item["discretization_error"], rel=0.5), key
        assert any(text.startswith(f"{key} would move") for text in found["warnings"])


@pytest.mark.parametrize("name", TRUE_PARAMETERS)
def test_a_fit_with_an_accuracy_finds_the_true_parameters(name):
    found = darcyx.fit(load(name), "out", accuracy=0.01)
    assert {key: item["value"] for key, item in found["parameters"].items()} == approx(TRUE_PARAMETERS[name], rel=0.02)
    assert found["status"] == "converged" and not found["warnings"]
