"""The transport in restarts, sweeps, error estimates, refinements and fits. The references are the column's."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from pytest import approx

import darcyx
from central_differences import slopes_and_whole_runs
from darcyx.results.files import read_columns
from solute_cases import COLUMN, DAY, at_probes, column_curve, misfit, probes
from support import box, command, make, other_warnings, save, summary_of

EXACT = np.array([column_curve(x, [400])[0] for x in (60, 80, 95)])
COARSE = {"mesh.cells": [5, 1], "transport.time.steps": 10}
# A water table falls and rises beside a conduit, and a well with storage pumps.
EVERYTHING = {
    "model": "darcy",
    "mesh": box((200, 100), (8, 4)),
    "material": {"conductivity": "10 m/d", "bottom": "0.02*x", "specific_yield": 0.1},
    "boundary": {
        "xmin": {"head": f"8 + 2*cos(t/{30 * DAY})", "fixed_concentration": 0.3},
        "sinkhole": {"at": [170, 30], "rate": "1 L/s"},
        "spring": {"at": [20, 40], "head": 9.5},
    },
    "pipe": [{"path": [[170, 30], [20, 40]], "diameter": 0.2, "dispersivity": 5}],
    "well": [{"name": "w", "at": [110, 70], "radius": 0.1, "casing_radius": 0.1, "rate": "-30 m3/d"}],
    "source": {"recharge": "1 mm/d", "concentration": 0.1},
    "initial": {"steady": True},
    "transport": {
        "porosity": 0.2,
        "dispersivity": [10, 1],
        "immobile_porosity": 0.1,
        "exchange_rate": "1e-3 1/d",
        "age": True,
        "capture": ["w"],
    },
    "release": [{"at": [120, 60], "mass": 50, "time": "25 d"}, {"boundary": "sinkhole", "mass": 5, "time": "45 d"}],
    "probe": probes([(100, 55)]),
    "time": {"end": "80 d", "steps": 8, "scheme": "bdf2"},
    "output": {"report": False},
}
STEADY_FLOW = {"time": None, "initial": None, "boundary.xmin.head": 10, "transport.time": {"end": "80 d", "steps": 8}}


@pytest.mark.parametrize("values", [{}, STEADY_FLOW], ids=["transient", "steady"])
def test_resuming_on_other_ranks(values):
    case = make(EVERYTHING, values)
    darcyx.run(case, "whole")
    with darcyx.Simulation(case, "out") as simulation:
        for _ in zip(range(3), simulation, strict=False):
            pass
    command("run", save(EVERYTHING, values), "-o", "out", "--resume", "--walltime", 0.01, ranks=2, code=75)
    darcyx.run(case, "out", resume=True)
    for name in ("breakthrough.csv", "probes.csv", "budget.csv"):
        found, expected = (read_columns(Path(folder) / name) for folder in ("out", "whole"))
        for heading, column in expected.items():
            assert found[heading] == approx(column, abs=1e-5 * np.abs(column).max() + 1e-15), heading
    found, expected = (summary_of(folder)["transport"] for folder in ("out", "whole"))
    assert found["total_inflow"] == approx(expected["total_inflow"], rel=1e-5) and found["relative_error"] < 1e-8


def test_a_later_end_extends_a_run():
    darcyx.run(make(COLUMN, {"transport.time": {"end": "200 d", "step": "20 d"}}), "out")
    result = darcyx.run(make(COLUMN, {"transport.time": {"end": "400 d", "step": "20 d"}}), "out", resume=True)
    assert misfit(at_probes(result), EXACT) < 0.01


def test_a_sweep_of_the_porosity():
    """A porosity of 0.5 without sorption acts like 0.25 with a retardation of 2."""
    arguments = ["--vary", "transport.porosity=0.25,0.5", "--vary", "transport.retardation=1,2"]
    command("sweep", save(COLUMN, {"transport.time.steps": 4}), *arguments, "-o", "out")
    (table,) = map(pandas.read_csv, Path("out").glob("*.csv"))
    assert table["probes.p1.concentration"][1:3].tolist() == approx([EXACT[1]] * 2, abs=0.005)


def test_the_estimate_is_within_a_factor_of_three():
    result = darcyx.run(make(COLUMN, COARSE), estimate=True)
    true = np.abs(at_probes(result) - EXACT).max()
    estimated = max(result.summary["accuracy"][f"probes.p{number}.concentration"] for number in range(3))
    assert true > 0.02 and true / 3 < estimated < 3 * true


def test_an_accuracy_refines_for_the_solute():
    """The flow is exact on any cells, so only the solute can ask for finer ones."""
    assert not other_warnings(darcyx.run(make(COLUMN, COARSE)).summary, "cells")
    result = darcyx.run(make(COLUMN, COARSE), accuracy=0.005)
    assert misfit(at_probes(result), EXACT) < 0.005 and not result.summary["warnings"]


def test_the_commands_show_the_transport():
    checked = command("check", save(EVERYTHING))
    assert "transport.longitudinal_dispersivity" in checked and "WARNING" not in checked
    assert "p1.concentration" in command("converge", save(COLUMN, COARSE))
    assert "transport.total_inflow.decay" in command("run", "case.toml", "--estimate")


@pytest.mark.parametrize("values", [{}, STEADY_FLOW], ids=["transient", "steady"])
def test_sensitivities_against_central_differences(values):
    observed = {"field": "concentration", "times": np.array([40, 60, 80]) * DAY, "values": [0, 0, 0]}
    keys = {"material.conductivity": 1e-4, "transport.porosity": 0.2, "well.w.rate": -4e-4}
    plain = {"release": None, "transport.age": False, "transport.capture": None}
    case = make(EVERYTHING, values | keys | plain | {"probe.p0.observed": observed, "well.w.observed": observed})
    for key, slope, above, below in slopes_and_whole_runs(case, keys, 0.02):
        assert misfit(slope, 25 * (above - below)) < 0.03, key


def test_the_best_run_of_a_fit_to_flows_alone_has_the_transport_too():
    """A flow of 0.8 m³/d needs the column's own conductivity, so the solute moves as in its closed form."""
    values = {
        "material.conductivity": "7 m/d",
        "boundary.xmin.observed": "0.8 m3/d",
        "fit.parameters": ["material.conductivity"],
    }
    darcyx.fit(
        make(COLUMN, values | {"transport.time": None, "material.storage": 1e-9, "time": {"end": "400 d", "steps": 4}}),
        "out",
    )
    assert summary_of("out/best")["probes"]["p1"]["concentration"] == approx(EXACT[1], abs=0.005)


def test_a_fit_to_a_breakthrough_curve():
    days = np.arange(250, 401, 10)
    observed = {"field": "concentration", "times": days * DAY, "values": column_curve(80, days)}
    values = {"probe.p1.observed": observed, "transport.porosity": 0.3, "transport.dispersivity": [3, 0.1]}
    values |= {"fit.parameters": ["transport.porosity", "transport.dispersivity.0"], "transport.time.steps": 10}
    found = darcyx.fit(make(COLUMN, values), "out")
    assert [item["value"] for item in found["parameters"].values()] == approx([0.25, 1], rel=0.02)
    assert Path("out/report.html").exists()
