"""Fits to real records, against TTim's published values, and to synthetic ones, against the truth."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import darcyx
from support import CHANNEL, COLUMN, ROOT, TRANSIENT, command, make, save

K, S = "material.conductivity", "material.storage"


def pumping_test(files, time_unit, thickness, rate, end):
    return {
        "model": "darcy",
        "mesh": {
            "outline": [[-8e3, -8e3], [8e3, -8e3], [8e3, 8e3], [-8e3, 8e3]],
            "size": 2000,
            "size_at_wells": 2,
            "growth": 0.2,
            "thickness": thickness,
        },
        "material": {"conductivity": "6.6 m/d", "storage": 2.5e-4},
        "boundary": {"rest": {"head": 0}},
        "well": [{"at": [0, 0], "rate": rate}],
        "probe": [
            {"name": f"p{r}", "at": [r, 0], "observed": {"file": file, "time_unit": time_unit}}
            for r, file in files.items()
        ],
        "time": {"end": end, "step": 1, "growth": 1.15, "scheme": "bdf2"},
        "fit": {"parameters": [K, S]},
    }


def test_oude_korendijk(public):
    files = {r: public / "pumping" / f"piezometer_h{r}.txt" for r in (30, 90)}
    found = darcyx.fit(make(pumping_test(files, "min", 7, "-788 m3/d", "845 min")))
    assert found["parameters"][K]["value"] == approx(66.089 / 86400, rel=0.02)
    assert found["parameters"][S]["value"] == approx(2.541e-5, rel=0.05)
    assert found["rmse"] <= 0.051 and not found["warnings"]


def test_dalem(public):
    files = {r: public / "pumping" / f"dalem_p{r}.txt" for r in (30, 60, 90, 120)}
    values = {
        "source.leakage": {"resistance": "1000 d", "head": 0},
        "fit.parameters": [K, S, "source.leakage.resistance"],
        "time.step": 20,
    }
    found = darcyx.fit(make(pumping_test(files, "d", 37, "-761 m3/d", "0.34 d"), values))
    assert found["parameters"][K]["value"] == approx(45.33 / 86400, rel=0.03)
    assert found["rmse"] <= 0.0062


def test_an_izbash_exponent_on_two_ranks():
    command("fit", ROOT / "problems" / "examples" / "tight-well.toml", "-o", "out", "-n", 2)
    exponent = json.loads(Path("out/fit.json").read_text())["parameters"]["material.exponent"]
    assert abs(exponent["value"] - 0.3) < 2 * exponent["standard_error"] < 0.02
    assert "Correlations" in Path("out/report.html").read_text()


def test_a_slip_coefficient_from_flows_and_velocities():
    case = make(CHANNEL, {"initial.head": 0.1, "time": {"end": 0.5, "steps": 20}})
    truth, noise = darcyx.run(case), np.random.default_rng(0)

    def noisy(table, column):
        return {
            "times": table["time"][-20:],
            "values": table[column][-20:] + 0.01 * table[column][-1] * noise.normal(size=20),
        }

    values = {
        "boundary.xmax.observed": noisy(truth.budget, "xmax"),
        "probe.p.observed": noisy(truth.probes, "p.velocity_x") | {"field": "velocity_x"},
    }
    slip = darcyx.fit(case.with_values(values | {"interface.slip": 3, "fit.parameters": ["interface.slip"]}))[
        "parameters"
    ]["interface.slip"]
    assert abs(slip["value"] - 0.5) < 2 * slip["standard_error"] < 0.02


def test_standard_errors_are_those_of_linear_regression():
    """Heads are linear in the boundary's, with the slopes 1 - x/10."""
    x, heads = np.array([1.5, 4.2, 6.1, 8.3]), np.array([1.72, 1.13, 0.8, 0.33])
    probes = [{"at": [position, 1.1], "observed": head} for position, head in zip(x, heads, strict=True)]
    found = darcyx.fit(make(COLUMN, {"probe": probes, "fit.parameters": ["boundary.xmin.head"]}))["parameters"][
        "boundary.xmin.head"
    ]
    (best,), (squares,), *_ = np.linalg.lstsq((1 - x / 10)[:, None], heads)
    assert (found["value"], found["standard_error"]) == approx(
        (best, np.sqrt(squares / 3 / ((1 - x / 10) ** 2).sum())), rel=1e-4
    )


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"fit.parameters": [K, S]}, "not identifiable"),  # heads tell only their ratio
        ({"fit.parameters": [K], "fit.bounds": {K: [9e-6, 1.1e-5]}}, "at a bound"),
        ({"fit.parameters": [K], "fit.max_runs": 2}, "did not converge"),
    ],
)
def test_warnings(values, words):
    observed = {"times": [100, 200, 300, 400], "values": [0.2, 0.35, 0.43, 0.5]}
    assert words in " ".join(darcyx.fit(make(TRANSIENT["darcy"], values | {"probe.p.observed": observed}))["warnings"])


def test_nothing_to_fit_to():
    assert "observations" in command("fit", save(COLUMN, {"fit.parameters": [K]}), code=2)
