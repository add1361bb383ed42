"""Stopping, killing and resuming. The expected results are those of an unbroken run."""

import os
import random
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import darcyx
from darcyx.results import frames
from darcyx.results.files import read_columns
from support import DARCYX, ROOT, TRANSIENT, command, make, save, summary_of

LONG = {"time.steps": 400, "time.scheme": "bdf2", "output.every": 5, "output.checkpoint_every": 2}


def assert_same_run(folder, whole, since=0):
    for name in ("budget.csv", "probes.csv"):
        got, expected = (read_columns(Path(place) / name) for place in (folder, whole))
        scale = max((np.abs(values).max() for column, values in expected.items() if column != "time"), default=0)
        for column, values in expected.items():
            np.testing.assert_allclose(
                got[column][since:], values[since:], rtol=1e-6, atol=1e-6 * scale, err_msg=column
            )
    series = frames.read_series(Path(folder))
    assert [frame.time for frame in series] == pytest.approx([frame.time for frame in frames.read_series(Path(whole))])
    assert all(frames.read_frame(Path(folder), frame) for frame in series)
    assert summary_of(folder)["budget"]["stored"] == pytest.approx(summary_of(whole)["budget"]["stored"], rel=1e-6)
    assert summary_of(folder)["budget"]["relative_error"] < 1e-8


def run_some(case, folder, steps):
    with darcyx.Simulation(case, folder, resume=True) as simulation:
        for _ in zip(range(steps), simulation, strict=False):
            pass


@pytest.mark.parametrize("model", TRANSIENT)
def test_resuming_on_other_ranks(model):
    values = {"time.scheme": "bdf2", "output.every": 2}
    case = make(TRANSIENT[model], values)
    darcyx.run(case, "whole")
    run_some(case, "out", 3)
    command("run", save(TRANSIENT[model], values), "-o", "out", "--resume", "--walltime", 0.01, ranks=3, code=75)
    assert summary_of("out")["steps"] == 4
    darcyx.run(case, "out", resume=True)
    assert_same_run("out", "whole")


def test_step_control_is_resumed():
    case = make(TRANSIENT["darcy"], {"time": {"end": 400, "scheme": "bdf2", "tolerance": 1e-2}})
    darcyx.run(case, "whole")
    run_some(case, "out", 15)
    darcyx.run(case, "out", resume=True)
    assert_same_run("out", "whole")


def test_a_later_end_extends_a_run_and_other_changes_are_refused():
    case = make(TRANSIENT["darcy"], {"time.step": 50, "output.every": 2})
    darcyx.run(case, "out")
    for values, words in (
        ({"mesh.cells": [2, 10]}, "mesh differs"),
        ({"material.storage": 1}, "material differs"),
        ({"time.end": 100}, "already"),
    ):
        with pytest.raises(darcyx.CaseError, match=words):
            darcyx.run(case.with_values(values), "out", resume=True)
    with pytest.raises(darcyx.CaseError, match="holds a run already"):
        darcyx.run(case, "out")
    darcyx.run(case.with_values({"time.end": 700}), "out", resume=True)
    darcyx.run(case.with_values({"time.end": 700}), "whole")
    assert_same_run("out", "whole")
    warnings = darcyx.run(case.with_values({"time.end": 800, "boundary.xmin.head": 2}), "out", resume=True).summary[
        "warnings"
    ]
    assert "boundary.xmin.head changed" in warnings[0]


def start_until_it_writes(*arguments):
    budget = Path("out/budget.csv")
    size = budget.stat().st_size if budget.exists() else 200
    process = subprocess.Popen(
        [DARCYX, "run", "case.toml", "-o", "out", "--resume", *arguments], stdout=subprocess.DEVNULL
    )
    deadline = time.monotonic() + 200
    while not budget.exists() or budget.stat().st_size <= size:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)
    return process


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)]
)
def test_signals_checkpoint_and_exit_75(number, ranks):
    save(TRANSIENT["darcy"], {"time.steps": 10**6})
    process = start_until_it_writes("-n", str(ranks))
    process.send_signal(number)
    assert process.wait(60) == 75
    steps = summary_of("out")["steps"]
    assert next(iter(darcyx.Simulation(darcyx.load("case.toml"), "out", resume=True))).step == steps + 1


@pytest.mark.parametrize("kills", [3, 20])
def test_kills_at_random_moments(kills):
    """Most of this run's time goes into writing, so many of the kills fall inside a write."""
    darcyx.run(darcyx.load(save(TRANSIENT["darcy"], LONG)), "whole")
    moments = random.Random(6)
    for _ in range(kills):
        process = start_until_it_writes()
        time.sleep(moments.uniform(0, 0.02))
        process.kill()
        process.wait()
        assert summary_of("out")["status"] == "running"
        assert frames.read_frame(Path("out"), frames.read_series(Path("out"))[-1])
    darcyx.run(darcyx.load("case.toml"), "out", resume=True)
    assert_same_run("out", "whole")


def test_a_write_that_finds_no_room_loses_nothing():
    """A limit on the size of files cuts a write short and then fails it, as a full disk does."""
    darcyx.run(darcyx.load(save(TRANSIENT["darcy"], LONG)), "whole")
    process = start_until_it_writes()
    os.kill(process.pid, signal.SIGSTOP)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (30_000, 30_000))
    os.kill(process.pid, signal.SIGCONT)
    assert process.wait(120) == 1
    assert 0 < read_columns(Path("out/budget.csv"))["time"].size < 400
    darcyx.run(darcyx.load("case.toml"), "out", resume=True)
    assert_same_run("out", "whole")


@pytest.mark.parametrize("model", TRANSIENT)
def test_run_folders_of_format_1_open(model):
    """The fixtures were stopped after three steps. Never make them again: users hold folders like these."""
    shutil.copytree(ROOT / "tests" / "format1" / model, "out")
    case = darcyx.load("out/case.toml")
    darcyx.run(case, "whole")
    assert darcyx.run(case, "out", resume=True).summary["factorizations"] >= 2
    # The rows that were stored stay as they are, even where later releases read a probe more accurately.
    for name in ("budget.csv", "probes.csv"):
        assert Path("out", name).read_text().startswith((ROOT / "tests" / "format1" / model / name).read_text())
    assert_same_run("out", "whole", since=3)
    assert darcyx.report("out").exists()


SECOND_RELEASE = ROOT / "tests" / "format1-13ee3ba"


@pytest.mark.parametrize("name", sorted(path.name for path in SECOND_RELEASE.iterdir()))
def test_run_folders_of_the_second_release_open(name):
    """Never make these again either. Where a later release is more accurate, later steps can only come near."""
    shutil.copytree(SECOND_RELEASE / name, "out")
    case, stored = darcyx.load("out/case.toml"), read_columns(Path("out/budget.csv"))
    assert frames.read_frame(Path("out"), frames.read_series(Path("out"))[0])
    whole, resumed = darcyx.run(case, "whole"), darcyx.run(case, "out", resume=True)
    assert all(list(resumed.budget[column][:3]) == list(rows[:3]) for column, rows in stored.items())
    assert ("joined or cut these pipes in another way" in str(resumed.summary["warnings"])) == ("tangled" in name)
    assert darcyx.report("out").exists()
    if name in ("wellbores", "water-table", "killed-in-a-frame"):
        assert_same_run("out", "whole", since=3)
        return
    assert resumed.summary["budget"]["relative_error"] < 1e-8
    assert resumed.summary["inflow"] == pytest.approx(whole.summary["inflow"], rel=1e-3)
    assert resumed.summary["potential"] == pytest.approx(whole.summary["potential"], rel=1e-3)
    if name == "inertia-well":  # its inflow had no history, and must not seem to start anew
        assert resumed.probes["in_w.pressure"][4] == pytest.approx(whole.probes["in_w.pressure"][4], rel=0.01)
