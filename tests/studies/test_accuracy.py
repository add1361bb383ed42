"""Refinement to an accuracy, and the check that every run makes of itself."""

import json
import math
from pathlib import Path

import adaptivity
import estimates
import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx
from scipy.special import ellipk, erfc, exp1

import darcyx
from darcyx.case.case import problem_of
from darcyx.results.errors.adjoints import Adjoints
from darcyx.simulation import parts_of
from darcyx.studies.adaptation import Target
from darcyx.studies.refining import reported_figures
from darcyx.studies.running import start_simulation
from darcyx.studies.trials import Trials
from support import COLUMN, TRANSIENT, advice, blamed, box, command, make, save, summary_of

SHEET_PILE = adaptivity.SINGULAR_CASES["a sheet pile's tip"] | {"output": {"report": False}}
# Pavlovsky's conformal map gives K H K(m') / 2K(m) with m = sin²(π s / 2T), and H is twice the half section's head.
UNDER_SHEET_PILE = 1e-5 * ellipk(0.5) / ellipk(0.5)
# The change at xmin spreads 2 m in this time, so the column of 10 m is as good as endless.
SUDDEN_RISE = COLUMN | {"time": {"end": 40, "steps": 4}, "probe": [{"name": "p", "at": [1.3, 0.7]}]}


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_flow_under_a_sheet_pile(cell):
    case = make(SHEET_PILE, {"mesh.cell": cell})
    plain, refined = (darcyx.run(case, accuracy=accuracy).summary for accuracy in (None, 0.005))
    assert plain["inflow"]["ymax"] < 0.95 * UNDER_SHEET_PILE
    (warning,) = advice(plain["warnings"])
    x, y = map(float, warning.partition("at (")[2].partition(")")[0].split(","))
    assert math.dist((x, y), (0, -5)) < 2.5
    error = abs(refined["inflow"]["ymax"] - UNDER_SHEET_PILE)
    assert error < 0.005 * UNDER_SHEET_PILE and error / 3 < refined["accuracy"]["inflow.ymax"] < 3 * error
    # The error of uniform cells is of first order, so they would need 64 × 20² of them.
    assert refined["cells"] < 2500 and not refined["warnings"]


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_probes_whole_history_meets_the_accuracy(scheme):
    """A sudden rise of the head spreads as erfc(x / 2√(Dt))."""
    case, times = make(SUDDEN_RISE, {"time.scheme": scheme}), np.array([10, 20, 30, 40])

    def error(result):
        heads = np.interp(times, result.probes["time"], result.probes["p.head"])
        return np.abs(heads - erfc(1.3 / np.sqrt(4 * 0.1 * times))).max()

    plain, refined = darcyx.run(case), darcyx.run(case, accuracy=0.01)
    assert error(plain) > 0.05 and any("time steps are too long" in text for text in advice(plain.summary["warnings"]))
    assert error(refined) < 0.01 and np.isin(times, refined.probes["time"]).all()
    assert refined.summary["inflow"]["xmin"] == approx(2e-5 / math.sqrt(math.pi * 0.1 * 40), rel=0.01)
    assert refined.summary["accuracy_of_histories"]["probes.p.head"]["error"] < 0.01


def test_a_radial_mesh_gets_more_rings():
    case = {
        "model": "darcy",
        "mesh": {"radius": 3000, "growth": 2.0},
        "material": {"conductivity": 1e-3, "storage": 1e-3},
        "time": {"end": 1e4, "step": 500, "growth": 1.5, "scheme": "bdf2"},
        "well": [{"at": [0, 0], "radius": 0.1, "rate": -0.01}],
        "probe": [{"name": "p", "at": [60, 0]}],
    }
    plain, refined = (darcyx.run(make(case), accuracy=accuracy).summary for accuracy in (None, 0.005))
    theis = -0.01 / (4 * math.pi * 1e-3) * exp1(60**2 / 4e4)
    assert refined["cells"] > plain["cells"] and refined["probes"]["p"]["head"] == approx(theis, rel=0.005)
    assert plain["probes"]["p"]["head"] != approx(theis, rel=0.01)


@pytest.mark.parametrize("name", estimates.FORMS)
def test_each_closed_form_is_met(name, tmp_path):
    """These cover six models, all cell shapes, curved cells and all kinds of steps."""
    case, key, exact = estimates.FORMS[name](estimates.FINENESS["coarse"], tmp_path)
    summary = darcyx.run(make(case), accuracy=0.01).summary
    span = np.ptp(summary["range"][next(iter(summary["units"]))])
    scale = max(abs(exact), span) if key.startswith(("probes", "potential")) else abs(exact)
    assert summary["refinement"]["status"] == "met" and abs(reported_figures(summary)[key] - exact) < 0.01 * scale


def test_a_river_in_3d_keeps_its_width():
    """On the top of a thin slab, a strip of width w adds w/12 to the lengths L/2 on its two sides, which
    are parallel.
    """
    values = {
        "mesh": box((100, 10, 1), (5, 1, 1), cell="hexahedron"),
        "boundary": {
            "xmin": {"head": 0},
            "xmax": {"head": 0},
            "r": {"path": [[50, 0], [50, 10]], "head": 1, "conductance": 1e-7},
        },
        "probe": None,
    }
    summary = darcyx.run(make(COLUMN, values), accuracy=0.002).summary
    assert summary["inflow"]["r"] == approx(10 / (1e7 + (50 / 2 - 20 / 6) / 1e-5), rel=0.004)
    assert any("keeps the width" in text for text in summary["warnings"])


def test_a_held_river_on_top_of_a_deep_layer():
    """A strip of the width w at the height b over a constant head takes 2 K(m') / K(m) times the conductivity and its
    head, with m = sech²(π w / 4b). That is half of Cohn's strip line. Its edges never fall on those of the cells.
    """
    values = {
        "mesh": box((100, 10, 10), (10, 1, 1), cell="hexahedron"),
        "boundary": {"zmin": {"head": 0}, "r": {"path": [[53.3, 0], [53.3, 10]], "head": 1}},
        "probe": None,
    }
    summary, m = darcyx.run(make(COLUMN, values), accuracy=0.01).summary, 1 / math.cosh(math.pi / 4) ** 2
    assert summary["refinement"]["status"] == "met"
    assert summary["inflow"]["r"] == approx(10 * 1e-5 * 2 * ellipk(1 - m) / ellipk(m), rel=0.01)


# A strip of 1000 m by 500 m with a transmissivity of 3e-4 m²/s.
STRIP = {
    "model": "darcy",
    "mesh": box((1000, 500), (10, 5), cell="quadrilateral", thickness=30),
    "material": {"conductivity": 1e-5},
}
LINES = {
    # Converging on the pipe adds the resistance of b ln(b/πD) / 2π of aquifer to the 196 m that lie before it.
    "a pipe off its cells' middles": (
        {
            "boundary": {"xmin": {"head": 0}, "line": {"at": [196, 500], "head": 1}},
            "pipe": [{"path": [[196, 0], [196, 500]], "diameter": 1.0}],
        },
        3e-4 * 500 / (196 + 30 * math.log(30 / math.pi) / (2 * math.pi)),
    ),
    # With a leakage factor λ of 100 m, a side of the length L takes T tanh(L/λ) / λ per unit of head and of width.
    "a river in a leaky aquifer": (
        {
            "boundary": {"line": {"path": [[450, 0], [450, 500]], "head": 1, "conductance": 1e-4}},
            "source": {"leakage": {"resistance": 100**2 / 3e-4, "head": 0}},
        },
        500 / (1e4 + 100 / 3e-4 / (math.tanh(4.5) + math.tanh(5.5))),
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_a_line_in_wide_cells_warns_and_is_refined_to_its_closed_form(name):
    sections, exact = LINES[name]
    plain, refined = (darcyx.run(make(STRIP | sections), accuracy=accuracy).summary for accuracy in (None, 0.01))
    assert plain["inflow"]["line"] != approx(exact, rel=0.05) and advice(plain["warnings"])
    assert refined["inflow"]["line"] == approx(exact, rel=0.01) and not refined["warnings"]


def test_the_cells_at_a_well_are_cut_alike_on_both_sides():
    """The index of a well on a contact needs that. All of the error here lies in the cell west of the well."""
    well = {"name": "w", "at": [500, 230], "radius": 0.1, "rate": 1e-3}
    case = make(STRIP | {"boundary": {"xmin": {"head": 0}}, "well": [well]})

    def errors(data):
        ends = [np.linalg.norm(data.points[:, :2] - (x, 200), axis=1).argmin() for x in (400, 500)]
        return np.array([ends]), np.ones(1)

    trials, problem = Trials(case, MPI.COMM_WORLD), problem_of(case)
    refined, _ = trials.refined(problem, trials.solve(problem, ""), errors, 0.5)
    assert set(np.unique(refined.refined.points[:, 0].round())) == {*range(0, 1001, 100), 450, 550}


def turbulent_well(half):
    """Under a purely quadratic law, the head falls by c (Q / 2π)² (1/r - 1/R), so it is 1 in this well of radius 1."""
    edges = np.union1d(-half, half).tolist()
    case = {
        "model": "forchheimer",
        "mesh": {"edges": [edges, edges], "cell": "quadrilateral"},
        "material": {"conductivity": 1e5, "quadratic_resistance": 1.0},
        "boundary": {"rest": {"head": "1 / sqrt(x**2 + y**2)"}},
        "well": [{"name": "w", "at": [0, 0], "radius": 1.0, "rate": 2 * math.pi}],
    }
    return darcyx.run(make(case)).summary


@pytest.mark.parametrize("width", [0.1, 0.5, 1.0])
def test_a_turbulent_well_in_cells_narrower_than_itself(width, monkeypatch):
    """The limit on the cells of the index's local problem is lowered, so that it would end inside the wellbore."""
    if width < 0.5:
        monkeypatch.setattr("darcyx.models.components.wells.index._PATCH_UNKNOWNS", 200)
    summary = turbulent_well(np.append(np.arange(0, 4, width), 4 * 1.15 ** np.arange(36)))
    assert summary["potential"]["w"] == approx(1, rel=0.03)


@pytest.mark.parametrize("width", [1, 5, 40])
def test_a_turbulent_well_in_cells_that_double_is_right_or_warns(width):
    summary = turbulent_well(np.append(0, width * 2.0 ** np.arange(9)))
    assert summary["potential"]["w"] == approx(1, rel=0.05) or "cells" in blamed(summary)


def test_a_given_head_far_from_all_others_does_not_loosen_the_accuracy():
    """The drain lies a kilometre above the water, so it is dry and changes nothing."""
    well = {"name": "w", "at": [230, 40], "radius": 0.1, "rate": -1e-3}
    drain = {"path": [[800, 0], [800, 500]], "head": 1000, "conductance": 1e-4, "outflow_only": True}
    cases = [STRIP | {"boundary": {"xmin": {"head": 0}} | more, "well": [well]} for more in ({}, {"d": drain})]
    alone, with_drain = (darcyx.run(make(case), accuracy=0.01).summary["potential"]["w"] for case in cases)
    assert with_drain == approx(alone, rel=0.01)


def test_refinement_stops_when_it_makes_a_well_without_a_radius_run_dry():
    """By Dupuit's formula, this rate empties the aquifer about 15 m from the well."""
    case = STRIP | {
        "mesh": box((1000, 500), (10, 5), cell="quadrilateral"),
        "material": {"conductivity": 1e-5, "bottom": 0},
        "boundary": {"rest": {"head": 20}},
        "well": [{"name": "w", "at": [450, 250], "rate": -4e-3}],
    }
    summary = darcyx.run(make(case), accuracy=0.01).summary
    assert summary["refinement"]["status"] == "limited" and summary["cells"] < 1000
    assert any("well.w runs dry in small cells" in text for text in summary["warnings"])


def test_a_limit_of_cells_gives_the_best_answer_and_says_so():
    summary = darcyx.run(make(SHEET_PILE), accuracy=0.001, max_cells=400).summary
    error = 1 - summary["inflow"]["ymax"] / UNDER_SHEET_PILE
    assert 128 < summary["cells"] <= 400 and summary["refinement"]["status"] == "limited"
    assert summary["refinement"]["reached"] == approx(error, rel=0.5)
    (warning,) = summary["warnings"]
    assert "0.1 % was not reached" in warning and "400 cells" in warning


def test_a_limit_of_memory_does_too(monkeypatch):
    monkeypatch.setattr("darcyx.studies.adaptation.available_memory", lambda: 1e7)
    summary = darcyx.run(make(SHEET_PILE), accuracy=0.001).summary
    assert "the memory does not suffice" in summary["warnings"][0] and summary["cells"] > 128


@pytest.mark.parametrize("text", ["1", "0", "-1%", "much", "nan", "100%"])
def test_an_accuracy_that_is_no_percentage_is_refused(text):
    assert "--accuracy" in command("run", save(COLUMN), "--accuracy", text, code=2)


def test_a_folder_is_refused_before_the_work_and_a_plain_run_is_not_replaced():
    darcyx.run(make(SUDDEN_RISE), "out")
    before = summary_of("out")
    with pytest.raises(darcyx.CaseError, match="holds a run already"):
        darcyx.run(make(SUDDEN_RISE), "out", accuracy=0.01)
    with pytest.raises(darcyx.CaseError, match="not refined to this accuracy"):
        darcyx.run(make(SUDDEN_RISE), "out", accuracy=0.01, resume=True)
    assert summary_of("out") == before


def test_two_ranks_refine_alike_and_the_report_shows_the_mesh():
    alone = darcyx.run(make(SHEET_PILE), accuracy=0.01).summary
    text = command("run", save(SHEET_PILE, {"output.report": True}), "--accuracy", "1%", ranks=2)
    summary, page = summary_of("case.out"), Path("case.out/report.html").read_text()
    assert summary["cells"] == alone["cells"] and summary["accuracy"] == approx(alone["accuracy"], rel=1e-5)
    assert "1 % was asked for" in text and "The final mesh" in page and "in each round of refinement" in page
    pieces = [path.stat().st_size for path in Path("case.out/fields").glob("*.vtu")]
    assert len(pieces) == 2 and max(pieces) < 1.3 * min(pieces)


def test_a_stopped_run_resumes_on_the_refined_mesh_and_steps():
    case = make(SUDDEN_RISE)
    whole = darcyx.run(case, accuracy=0.01)
    with start_simulation(Trials(case, MPI.COMM_WORLD), Path("out"), False, False, Target(0.01)) as simulation:
        for state in simulation:
            if state.step == 3:
                simulation.stop()
    assert summary_of("out")["status"] == "stopped" and "accuracy" not in summary_of("out")
    command("run", save(SUDDEN_RISE), "-o", "out", "--resume", ranks=2)
    resumed = summary_of("out")
    assert [resumed[key] for key in ("cells", "steps")] == [whole.summary[key] for key in ("cells", "steps")]
    assert resumed["inflow"] == approx(whole.summary["inflow"]) and resumed["accuracy"] == whole.summary["accuracy"]

    longer = darcyx.run(make(SUDDEN_RISE, {"time": {"end": 60, "step": 10}}), "out", resume=True).summary
    assert (longer["cells"], longer["time"]) == (resumed["cells"], 60) and "accuracy" not in longer
    assert any("no longer known" in text for text in longer["warnings"])


def test_a_damaged_refinement_is_refused_and_nothing_is_lost():
    darcyx.run(make(SHEET_PILE), "out", accuracy=0.05)
    stored, summary = Path("out/refinement.npz"), summary_of("out")
    stored.write_bytes(stored.read_bytes()[:-200])
    with pytest.raises(darcyx.CaseError, match="is damaged"):
        darcyx.run(make(SHEET_PILE), "out", resume=True)
    assert summary_of("out") == summary


def test_a_stopped_refinement_goes_on_from_its_mesh():
    purposes = []
    trials = Trials(
        make(SHEET_PILE), MPI.COMM_WORLD, lambda _, words: purposes.append(words), lambda: len(purposes) > 5
    )
    stopped = start_simulation(trials, Path("out"), False, False, Target(0.005)).result().summary
    assert stopped["status"] == stopped["refinement"]["status"] == "stopped" and stopped["cells"] > 128
    summary = darcyx.run(make(SHEET_PILE), "out", resume=True).summary
    assert [row["cells"] for row in summary["refinement_history"][:2]] == [128, stopped["cells"]]
    assert summary["inflow"]["ymax"] == approx(UNDER_SHEET_PILE, rel=0.005)


def test_each_member_of_a_sweep_is_refined():
    command("sweep", save(SHEET_PILE), "--vary", "material.conductivity=1e-5,2e-5", "--accuracy", "1%")
    rows = darcyx.sweep(make(SHEET_PILE), {"material.conductivity": [1e-5, 2e-5]}, "case.sweep", accuracy=0.01)
    assert [row["inflow.ymax"] for row in rows] == approx([UNDER_SHEET_PILE, 2 * UNDER_SHEET_PILE], rel=0.01)
    assert all(0 < row["accuracy.inflow.ymax"] < 0.01 * row["inflow.ymax"] for row in rows)
    assert "another --accuracy" in command("sweep", "case.toml", "--vary", "material.conductivity=1e-5,2e-5", code=2)


def test_a_resolved_conduit_is_refined_at_its_corner():
    case = adaptivity.SINGULAR_CASES["a conduit with a corner"]
    local, uniform = (adaptivity.rounds_of(case, method)[-1] for method in ("adjoint", "uniform"))
    assert max(local["error"], uniform["error"]) < 0.005 and local["unknowns"] < uniform["unknowns"] / 2


def test_the_adjoint_finds_what_matters_to_a_probe():
    case = adaptivity.SINGULAR_CASES["a probe by a corner, far from nine wells"]
    weighted, unweighted = (adaptivity.rounds_of(case, method, 0.01, 4000)[-1] for method in ("adjoint", "energy"))
    assert weighted["error"] < 0.01 < 0.03 < unweighted["error"] and weighted["cells"] < unweighted["cells"]


@pytest.mark.parametrize(
    ("name", "key", "output"),
    [
        ("xmin", "boundary.xmin.head", "potential.w"),
        ("river", "boundary.river.head", "probes.p.head"),
        ("spring", "boundary.spring.head", "potential.w"),
    ],
)
def test_the_adjoint_of_a_flow_is_the_response_to_its_head(name, key, output):
    """With a well, a river and a laminar pipe the problem is linear, so a second run gives that response exactly."""
    values = {
        "boundary.river": {"path": [[6.2, 0], [6.2, 2]], "head": 0.4, "conductance": 1e-5},
        "boundary.spring": {"at": [9.5, 1.3], "head": 0.1},
        "pipe": [{"path": [[4.5, 1.3], [9.5, 1.3]], "diameter": 0.002}],
        "well": [{"name": "w", "at": [4.4, 0.4], "radius": 0.01, "rate": -1e-7}],
    }
    case, simulation = make(COLUMN, values), darcyx.Simulation(make(COLUMN, values))
    run = parts_of(simulation)
    next(iter(simulation))
    outputs = run.record.reported()
    step = Adjoints(run.model, run.loop, run.record.probes).write_small_step(outputs[f"inflow.{name}"])
    run.record.probes.record(0.0)
    changed = run.model.nodes.fields(0)["head"] if output == "potential.w" else run.record.probes.latest()["p"]["head"]
    raised = darcyx.run(case.with_values({key: case.to_dict()["boundary"][name]["head"] + 0.1})).summary
    expected = (reported_figures(raised)[output] - outputs[output].values[-1]) / 0.1
    assert abs(expected) > 0.01 and (changed - outputs[output].values[-1]) / step == approx(expected, rel=1e-3)


def test_an_adequate_run_has_no_warning_and_its_check_changes_nothing():
    values = {"time.steps": 200, "mesh.cells": [40, 2]}
    summary = darcyx.run(make(TRANSIENT["darcy"], values), "out").summary
    assert not summary["warnings"]
    assert json.loads(Path("out/checkpoint/manifest.json").read_text())["resolution_warnings"] == []


def test_the_warning_is_the_same_on_two_ranks_and_after_resuming():
    """The mesh is large enough to be sampled."""
    values = {
        "mesh": box((10, 2), (50, 12)),
        "time": {"end": 0.4, "steps": 20},
        "probe": [{"name": "p", "at": [0.15, 0.7]}],
    }
    alone = advice(darcyx.run(make(COLUMN, values)).summary["warnings"])
    command("run", save(COLUMN, values), ranks=2)
    assert alone and advice(summary_of("case.out")["warnings"]) == alone
    assert advice(darcyx.run(make(COLUMN, values), "case.out", resume=True).summary["warnings"]) == alone
