"""Pipes with the rest of the product: wells, restarts, fits, files and mistakes."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import darcyx
from darcyx.results.frames import read_frame, read_series
from support import EVERY_MODEL, box, command, make, save, solve, summary_of

ENDS = [[0, 500], [2000, 500]]
FLOOD = {
    "model": "darcy",
    "mesh": box((2000, 1000), (10, 5), thickness=50),
    "material": {"conductivity": 1e-4, "storage": 1e-5},
    "pipe": [{"name": "main", "path": ENDS, "diameter": 0.8, "roughness": 0.05, "wall_conductance": 1e-5}],
    "boundary": {
        "sinkhole": {
            "at": ENDS[0],
            "rate": {"times": [0, 2e4, 8e4], "values": [0.01, 0.5, 0.05], "interpolation": "linear"},
        },
        "spring": {"at": ENDS[1], "head": 0},
    },
    "probe": [{"name": "cave", "pipe": "main", "at": [500, 500]}, {"name": "rock", "at": [500, 150]}],
    "time": {"end": 8e4, "steps": 8, "scheme": "bdf2"},
}
WELL = {"well": [{"name": "w", "at": [700, 850], "radius": 0.1, "rate": -0.01, "casing_radius": 0.2}]}


@pytest.mark.parametrize("kind", ["vtu", "vtkhdf"])
def test_a_run_with_a_well_resumes_on_two_ranks(kind):
    values = WELL | {"output.format": kind, "initial.steady": True}
    whole = darcyx.run(make(FLOOD, values)).summary
    darcyx.run(make(FLOOD, values | {"time.end": 4e4, "time.steps": 4}), "case.out")
    command("run", save(FLOOD, values), "--resume", ranks=2)
    resumed = summary_of("case.out")
    for key in ("inflow", "potential"):
        assert resumed[key] == approx(whole[key], rel=1e-6)
    assert resumed["budget"]["relative_error"] < 1e-8 and Path("case.out/report.html").exists()
    (pipes,) = (
        piece for piece in read_frame(Path("case.out"), read_series(Path("case.out"))[-1]) if piece.part == "pipes"
    )
    last = pipes.points[pipes.cells].mean(axis=1)[:, 0].argmax()
    assert pipes.values["rate"][last] == approx(-whole["inflow"]["spring"], rel=0.01)
    with pytest.raises(darcyx.CaseError, match="cannot resume"):
        darcyx.run(make(FLOOD, values | {"pipe.main.diameter": 0.7}), "case.out", resume=True)


def test_the_budget_shows_what_the_pipes_give_the_matrix():
    budget = darcyx.run(make(FLOOD)).budget
    assert budget["exchange"] == approx(budget["sinkhole"] + budget["spring"])
    assert budget["exchange"] == approx(budget["storage"])
    assert budget["exchange"][1] > 0 > budget["exchange"][-1]


def test_a_fit_finds_diameter_roughness_and_wall():
    """A laminar flow at the start tells the diameter from the roughness, as the turbulent flood alone cannot."""
    rate = {"boundary.sinkhole.rate": {"times": [0, 2e4, 4e4], "values": [1e-3, 0.5, 0.05]}}
    truth = darcyx.run(make(FLOOD, rate)).probes
    seen = {
        f"probe.{name}.observed": {"times": truth["time"], "values": truth[f"{name}.head"]} for name in ("cave", "rock")
    }
    start = {"pipe.main.diameter": 0.9, "pipe.main.roughness": 0.1, "pipe.main.wall_conductance": 3e-5}
    found = darcyx.fit(make(FLOOD, rate | seen | start | {"fit.parameters": list(start)}))
    assert [item["value"] for item in found["parameters"].values()] == approx([0.8, 0.05, 1e-5], rel=0.01)


@pytest.mark.parametrize("model", ["pre-darcy", "threshold-gradient"])
def test_singular_laws_converge_from_rest_with_both_solvers(model):
    material = EVERY_MODEL[model]["material"] | FLOOD["material"] | ({"threshold": 1e-3} if "thr" in model else {})
    direct, iterative = (
        solve(FLOOD, {"model": model, "material": material, "solver.linear": linear})
        for linear in ("direct", "iterative")
    )
    assert direct["inflow"] == approx(iterative["inflow"], rel=1e-5) and direct["rejected_steps"] == 0


def test_a_blind_cave_joins_two_blocks_of_matrix():
    """The second has no given head of its own, so all its rain leaves through the pipe and the first."""
    values = {"mesh.active": "abs(x - 1000) > 200", "boundary": {"xmin": {"head": 0}}, "source.recharge": 1e-8}
    summary = solve(FLOOD, values | {"time": None, "probe": None})
    assert summary["inflow"]["xmin"] == approx(-1e-8 * 1600 * 1000)
    assert "m of pipe lie outside the mesh" in summary["notes"][-1]


def test_the_forms_hold_the_pipes_potentials():
    from dolfinx import fem

    simulation = darcyx.Simulation(make(FLOOD, {"time": None}))
    list(simulation)
    forms = simulation.forms
    inflows = forms.unknowns[0].function_space.sub(1).collapse()[1]
    assert np.abs(fem.assemble_vector(fem.form(forms.residual)).array[inflows]).max() < 1e-9


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"pipe.main.diameter": None}, "pipe.main.diameter: is missing"),
        ({"pipe.main.diameter": "1 - x/1000"}, "diameter: must be positive"),
        ({"pipe.main.roughness": 5}, "below the diameter"),
        ({"pipe.main.diameter": [1, 2]}, "has 2 values, but the pipe has 1 link"),
        ({"pipe.main.path": [ENDS[0], *ENDS]}, "zero length"),
        ({"pipe.main.file": "cave.3d"}, "needs one of"),
        ({"pipe.main.wall_conductance": 0, "boundary.spring": None}, "sealed from the porous medium"),
        ({"mesh": box((2000, 1000, 50), (2, 2, 1)), "probe": None}, "needs heights in a 3D mesh"),
        ({"pipe": None, "probe": None}, "there is none"),
        ({"boundary.spring.conductance": 1}, "has no meaning on a pipe"),
        ({"boundary.other": {"at": ENDS[1], "head": 1}}, "same node as boundary.spring"),
        ({"probe.cave.pipe": "mian"}, "did you mean"),
        ({"model": "stokes-darcy", "regions.conduit": "y > 800", "material.kinematic_viscosity": 1e-6}, "has no pipes"),
    ],
)
def test_mistakes(values, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        darcyx.run(make(FLOOD, values))
