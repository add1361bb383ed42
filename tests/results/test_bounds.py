"""The warnings of the maximum principle, and probes that add no overshoot."""

import re

import numpy as np
import pytest
from pytest import approx

import darcyx
from support import COLUMN, GAS, GRAVEL, box, command, make, other_warnings, save, solve, summary_of

# Clay that drains at its top, on steps far shorter than the diffusion time of a cell.
CLAY = {
    "model": "darcy",
    "mesh": box((2, 10), (2, 20), cell="quadrilateral"),
    "material": {"conductivity": 1e-9, "storage": 1e-2},
    "initial": {"head": 10},
    "boundary": {"ymax": {"head": 0}},
    "time": {"end": 86400, "steps": 10},
    "output": {"fields": False},
}


@pytest.mark.parametrize("values", [{}, {"discretization.degree": 1}, {"discretization.degree": 1, "mesh.cell": None}])
def test_the_advice_of_an_overshoot_cures_it(values):
    (warning,) = other_warnings(solve(CLAY, values), "steps" if values else "cells")
    size, step = map(float, re.search(r"cells under (\S+) m there, or steps over (\S+) s", warning).groups())
    assert not other_warnings(solve(CLAY, values | {"mesh.cells": [2, int(np.ceil(10 / size))]}), "steps")
    assert not other_warnings(solve(CLAY, values | {"time": {"end": 10 * step, "steps": 10}}), "steps")


def test_an_overshoot_is_remembered_by_a_checkpoint_and_found_on_two_ranks():
    values = {"time": {"end": 3e6, "step": 5e4}, "output.every": 1, "output.fields": True, "output.report": False}
    whole = solve(CLAY, values)
    assert whole["range"]["head"][1] < 10.01 and whole["warnings"]
    command("run", save(CLAY, values | {"time.end": 2e6}), ranks=2)
    (warning,) = other_warnings(darcyx.run(make(CLAY, values), "case.out", resume=True).summary, "cells")
    assert warning.partition(" at t")[2] == whole["warnings"][0].partition(" at t")[2]
    assert other_warnings(summary_of("case.out"), "cells") == [warning]


def test_a_given_inflow_lifts_only_the_upper_bound():
    fed = {"boundary.ymax": {"flux": 1e-8}}
    assert "below the lowest" in solve(CLAY, fed)["warnings"][0]
    assert not solve(CLAY, fed | {"time.end": 1e7})["warnings"]


def test_under_gravity_the_bound_is_on_the_piezometric_level():
    """The pressure at depth far exceeds the one that is given, and rightly."""
    material = GRAVEL | {"gravity": 9.81, "permeability": 1e-13}
    assert not solve(COLUMN | {"material": material, "boundary": {"ymax": {"pressure": "1 bar"}}})["warnings"]


@pytest.mark.parametrize(
    ("model", "material", "rate"), [("isentropic-gas", GAS, -1e-4), ("darcy", GRAVEL | {"permeability": 1e-13}, -1e-4)]
)
def test_a_negative_absolute_pressure(model, material, rate):
    case = COLUMN | {"model": model, "material": material, "boundary": {"xmin": {"pressure": "2 bar"}}}
    (warning,) = solve(case, {"well": [{"at": [8.5, 0.7], "rate": rate}]})["warnings"]
    assert re.search(r"absolute pressure falls to -.* More is drawn than can flow", warning)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_probe_stays_within_the_cells_around_it(cell):
    """The far boundary widens the bounds of the data, so that only a local limit can hold the probes."""
    probes = [{"at": [x, y]} for x in (0, 0.7, 1.9) for y in np.linspace(8.5, 10, 16)]
    result = darcyx.run(make(CLAY, {"mesh.cell": cell, "probe": probes, "boundary.ymin.head": 50}))
    field = result.fields["head"]
    highest = field.x.array[field.function_space.tabulate_dof_coordinates()[:, 1] > 5].max()
    heads = [probe["head"] for probe in result.summary["probes"].values()]
    assert min(heads) >= 0 and max(heads) <= highest + 1e-6


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"mesh.cells": [2, 40]},
        {"material.conductivity": [[3e-5, 1e-5], [1e-5, 2e-5]]},
        {"time": {"end": 1e-3, "steps": 1}, "initial.head": "1 + 0.3*x - 0.7*y", "mesh.cells": [2, 40]},
    ],
    ids=["square", "flat", "tensor", "flat start"],
)
def test_probes_of_a_linear_field_are_exact_up_to_the_corners(values):
    places = [(0, 0), (10, 2), (10, 0), (0.1, 1.95), (3.3, 0.7), (3.4, 0.72), (5, 0)]
    given = {"boundary": {"rest": {"head": "1 + 0.3*x - 0.7*y"}}, "probe": [{"at": at} for at in places]}
    heads = [probe["head"] for probe in solve(COLUMN, values | given)["probes"].values()]
    assert heads == approx([1 + 0.3 * x - 0.7 * y for x, y in places], abs=1e-8)


def test_dg_probes_of_degree_0_follow_an_accelerating_flow():
    """In a uniform column the pressure is linear at all times, while inertia takes nearly all of its gradient."""
    case = COLUMN | {"model": "unsteady-darcy", "material": GRAVEL, "discretization": {"degree": 0}}
    ends = {"xmin": {"pressure": 10}, "xmax": {"pressure": 0}}
    summary = solve(case, {"boundary": ends, "time": {"end": 0.01, "steps": 3}})
    assert summary["probes"]["p"]["pressure"] == approx(6.7, rel=1e-3)
