"""A run whose steps collapse ends at once, with its results so far, the place and the cause."""

from pathlib import Path

import pytest

import darcyx
from darcyx.numerics.time.collapse import CollapseWatch
from darcyx.results.files import read_columns
from support import COLUMN, GAS, box, command, make, save, summary_of


def test_steps_that_keep_failing_but_get_on_are_let_be():
    watch = CollapseWatch()
    assert not any(watch.after_failure(5.0 * time, 10.0, 100.0) for time in range(200))


def test_steps_that_keep_failing_in_one_place_are_not():
    watch = CollapseWatch()
    verdicts = [watch.after_failure(0.1 * number, 0.2, 100.0) for number in range(12)]
    assert not any(verdicts[:-1]) and "had to be cut" in verdicts[-1]
    watch = CollapseWatch()
    assert any(watch.after_failure(float(time), 2.0, 100.0) for time in range(40))
    assert "have shrunk" in CollapseWatch().after_failure(0.0, 1e-3, 100.0)


@pytest.mark.parametrize(("growth", "collapses"), [(1.0, True), (0.99, True), (1.002, False)])
def test_tiny_adaptive_steps_may_go_on_while_they_grow(growth, collapses):
    watch, time, verdicts = CollapseWatch(), 1e6, []
    for number in range(1200):
        time += 1e-5 * growth**number
        verdicts.append(watch.after_adaptive_step(time, 1e7))
    assert any(verdicts) == collapses


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_well_whose_rate_swings_a_million_times_a_second(ranks):
    """The error control would follow it for ever."""
    well = {"name": "w", "at": [5.3, 1.1], "radius": 0.01, "rate": "where(t > 300, 1e-6*sin(6e6*t), 0)"}
    values = {"well": [well], "time": {"end": 1e9, "step": 1, "tolerance": 1e-2}, "output.fields": False}
    said = command("run", save(COLUMN, values), "-o", "out", ranks=ranks, code=1)
    assert "the time steps collapse at t = " in said and "changes most in well.w" in said
    summary = summary_of("out")
    assert summary["status"] == "failed" and 300 < summary["time"] < 2e4
    assert read_columns(Path("out/budget.csv"))["time"][-1] == pytest.approx(summary["time"])


def test_a_step_that_cannot_be_solved_names_the_place():
    case = COLUMN | {"model": "isentropic-gas", "material": GAS, "mesh": box((10, 2), (10, 2)), "probe": []}
    values = {"boundary": {"xmax": {"pressure": 1e8}}, "time": {"end": 1e6, "steps": 2}, "solver.max_iterations": 1}
    with pytest.raises(darcyx.SolverError, match=r"The pressure changes most at \(9\.[36]"):
        darcyx.run(make(case, values))
