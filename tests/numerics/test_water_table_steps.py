"""The undamped steps under a water table: they keep their Jacobian, and give the answers of the damped ones."""

import everyday
import numpy as np
import pytest

import darcyx
from darcyx.numerics.nonlinear.dry_cells import DryCellDamping
from support import command, make, save, solve, summary_of

MONTHS = {"time": {"end": "60 d", "steps": 60}}
# The base rises out of the water in the north, where cells are wetted by rain and drain again.
SHORE = {"material.bottom": "36*(y/4000)^4", "material.specific_yield": 0.02}
# This well is throttled at its limit in dry spells, and takes up its rate again after rain.
THROTTLED = {"well": [{"name": "w", "at": [1010, 2950], "radius": 0.2, "rate": "-800 m3/d", "limit": 30.4}]}
CAVE = {
    "pipe": [{"name": "cave", "path": [[300, 3500], [3700, 2600]], "diameter": 0.3, "roughness": 0.01}],
    "boundary.spring": {"at": [3700, 2600], "head": 33.05, "outflow_only": True},
}
VARIANTS = {
    "plain": {},
    "shore": SHORE,
    "throttled": THROTTLED,
    "overflow spring": CAVE,
    "triangles, BDF2, a roof": {"mesh.cell": "triangle", "time.scheme": "bdf2"}
    | {"material.top": 33.05, "material.storage": 1e-5},
}


@pytest.fixture
def valley(tmp_path):
    return everyday.Valley("unconfined", 20).case(tmp_path) | MONTHS


def test_one_jacobian_serves_many_steps(valley):
    """The heads move by 1 % of the saturated thickness, so a Jacobian serves for ten steps or more."""
    summary = solve(valley)
    assert summary["assemblies"] <= summary["steps"] / 10
    assert summary["iterations"]["nonlinear"] <= 3 * summary["steps"]
    assert summary["budget"]["relative_error"] < 1e-10


@pytest.mark.parametrize("values", VARIANTS.values(), ids=VARIANTS)
def test_undamped_steps_give_the_damped_answer(valley, values, monkeypatch):
    """The damped steps, with a hundredth of the tolerance, find the flows anew for every iterate."""
    found = darcyx.run(make(valley, values))
    monkeypatch.setattr(DryCellDamping, "shortcut", lambda _: None)
    expected = darcyx.run(make(valley, values | {"solver.tolerance": 1e-9}))
    assert found.summary["assemblies"] < expected.summary["assemblies"]
    for name, heads in expected.probes.items():
        assert found.probes[name] == pytest.approx(heads, abs=1e-5), name
    scale = np.abs(expected.budget["river"]).max()
    for name in expected.summary["inflow"]:
        assert found.budget[name] == pytest.approx(expected.budget[name], abs=1e-5 * scale), name


def test_two_ranks_keep_and_renew_their_jacobians_together(valley):
    values = SHORE | THROTTLED | CAVE
    command("run", save(valley, values), ranks=2)
    assert summary_of("case.out")["inflow"] == pytest.approx(solve(valley, values)["inflow"], rel=1e-5, abs=1e-9)
