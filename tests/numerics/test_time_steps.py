"""Step control, on a tank whose head obeys h' = outer - h."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import darcyx
from support import box, make, other_warnings, solve

# One cell that leaks towards a given head, with the time constant 1 s: h' = outer - h.
TANK = {
    "model": "darcy",
    "mesh": box((1, 1), (1, 1), cell="quadrilateral"),
    "material": {"conductivity": 1e-9, "storage": 1},
    "source": {"leakage": {"resistance": 1, "head": 1}},
    "probe": [{"name": "p", "at": [0.5, 0.5]}],
}


def heads(outer, time):
    result = darcyx.run(make(TANK, {"source.leakage.head": outer, "time": time}))
    return result.probes["time"], result.probes["p.head"], result.summary


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_large_first_step_is_checked(scheme):
    times, found, _ = heads(1, {"end": 20, "step": 20, "tolerance": 1e-5, "scheme": scheme})
    assert np.abs(found - (1 - np.exp(-times))).max() < 2e-3


def test_the_step_after_a_jump_is_checked():
    outer = {"times": [0, 100], "values": [0, 1], "time_unit": "s"}
    times, found, _ = heads(outer, {"end": 200, "step": 20, "tolerance": 1e-4, "scheme": "bdf2"})
    assert np.abs(found - np.maximum(1 - np.exp(100 - times), 0)).max() < 2e-3


@pytest.mark.parametrize(
    ("outer", "shape"),
    [
        ("where(t > 700.1 and t < 700.6, 1, 0)", lambda t: 700.1 < t < 700.6),
        ("where(t >= 700.1 and t <= 700.6, 1, 0)", lambda t: 700.1 < t < 700.6),
        ("1e3*(abs(t - 700.3) < 1e-4)", None),
        ("exp(-((t - 700.3)/0.1)^2)", lambda t: math.exp(-(((t - 700.3) / 0.1) ** 2))),
        ("exp(-((t - 700.3 - x/1e9)/0.1)^2)", lambda t: math.exp(-(((t - 700.3) / 0.1) ** 2))),
        ("max(0, 1 - ((t - 700.3)/0.2)^2)", lambda t: max(0, 1 - ((t - 700.3) / 0.2) ** 2)),
        (lambda t: float(700.1 < t < 700.6), lambda t: 700.1 < t < 700.6),
    ],
    ids=["switch", "closed switch", "spike", "bell", "bell in space", "parabola", "function"],
)
def test_adaptive_steps_find_a_pulse(outer, shape):
    """Duhamel's integral; the spike is so short that only its area counts."""
    expected = 0.2 * math.exp(-0.7)
    if shape:
        expected = quad(lambda t: shape(t) * math.exp(t - 701), 699, 701, points=[700.1, 700.3, 700.5, 700.6])[0]
    _, found, summary = heads(outer, {"end": 701, "tolerance": 1e-4, "scheme": "bdf2"})
    assert found[-1] == approx(expected, rel=5e-3)
    assert summary["steps"] < 600 and not summary["warnings"]


@pytest.mark.parametrize("condition", ["t > 13 and t < 17", "t >= 13 and t <= 17"])
def test_fixed_steps_land_on_a_formulas_switches(condition):
    result = darcyx.run(make(TANK, {"source": {"rate": f"where({condition}, 2, 0)"}, "time": {"end": 30, "steps": 3}}))
    assert result.budget["time"].tolist() == [10, 13, 17, 20, 30]
    assert result.summary["budget"]["stored"] == approx(8)


def test_fixed_steps_that_miss_a_pulse_say_so():
    (warning,) = other_warnings(heads("exp(-(t - 15)^2)", {"end": 30, "steps": 3})[2], "steps")
    assert "source.leakage.head changes faster than the steps can follow, first between t = 10 and 20 s" in warning
    assert not other_warnings(heads("sin(t/10)", {"end": 30, "steps": 3})[2], "steps")


def test_bdf2_keeps_to_its_stable_step_ratio():
    times, _, _ = heads(1, {"end": 1e3, "tolerance": 1e-2, "scheme": "bdf2"})
    steps = np.diff(times)
    assert (steps[1:] / steps[:-1]).max() < 1 + math.sqrt(2)
    growing = {"end": 100, "step": 0.01, "growth": 4}
    summary = solve(TANK, {"time": growing | {"scheme": "bdf2"}, "time.end": 0.85})
    assert summary["probes"] == solve(TANK, {"time": growing, "time.end": 0.85})["probes"]
    assert any("BDF2 is not stable" in note for note in summary["notes"])
