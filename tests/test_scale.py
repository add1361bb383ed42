"""What keeps a large case manageable: progress, signals, grouped warnings and limits of memory."""

import signal
import subprocess
from pathlib import Path

import crowds
import numpy as np
import pytest

import darcyx
from darcyx.case.readers import grids as read_grids
from darcyx.formats.boxes import bounding_boxes, overlapping
from darcyx.formats.limits import cgroup_memory_limits
from darcyx.results.grouping import grouped_messages
from support import COLUMN, DARCYX, make, save, solve


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_long_set_up_shows_progress_and_obeys_sigterm(ranks):
    command = [DARCYX, "run", save(crowds.wells(5000, Path())), "-o", "out", "-n", str(ranks)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert next(line for line in process.stderr if "placing well" in line).startswith("setting up, ")
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 75
    assert not Path("out").exists()


def test_like_warnings_are_one():
    wells = [{"name": f"w{i}", "at": [i + 0.7, 0.3], "radius": 0.01, "rate": -1, "limit": -0.1} for i in range(6)]
    (warning,) = solve(COLUMN, {"well": wells})["warnings"]
    assert warning.startswith("well.w0 cannot draw") and warning.endswith(
        "5 more like this, for " + ", ".join(f"well.w{i}" for i in range(1, 6)) + ")"
    )
    few = ["well.a is 1 m off", "the budget is off", "well.b is 2.5 m off"]
    assert sorted(grouped_messages(few)) == sorted(few)


def test_overlapping_boxes_are_those_that_a_full_search_finds():
    random = np.random.default_rng(0)
    boxes, others = (
        bounding_boxes(random.uniform(0, 10, (count, 1, 3)), random.uniform(0, 1, count)) for count in (60, 90)
    )
    meet = ((boxes[:, None, 0] <= others[:, 1]) & (boxes[:, None, 1] >= others[:, 0])).all(axis=2)
    assert meet.any() and np.array_equal(overlapping(boxes, others), np.nonzero(meet))


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_job_is_found_above_its_step(membership, file):
    Path("cgroup").write_text(membership + "\n")
    (limit := Path("groups", file)).with_name("step_0").mkdir(parents=True)
    limit.write_text("4000000000\n")
    (limit.with_name("step_0") / limit.name).write_text("max\n")
    assert list(cgroup_memory_limits(Path("cgroup"), Path("groups"))) == [4e9]


def test_a_raster_beyond_the_process_s_limit_is_refused_by_name():
    np.lib.format.open_memmap("k.npy", "w+", np.float32, (13000, 13000)).flush()  # a sparse file
    case = save(COLUMN, {"material.conductivity": {"file": "k.npy"}})
    done = subprocess.run(f"ulimit -v 4000000; exec {DARCYX} check {case}", shell=True, capture_output=True, text=True)
    assert done.returncode == 2 and "k.npy has 1.69e+08 values, more than the limit of 128,000,000" in done.stderr


def test_a_file_that_exhausts_the_memory_takes_the_blame(monkeypatch):
    def exhaust(*_):
        raise MemoryError

    Path("k.asc").write_text("")
    monkeypatch.setattr(read_grids, "read_grid", exhaust)
    with pytest.raises(darcyx.CaseError, match=r"k\.asc does not fit in the .* GB of memory"):
        darcyx.run(make(COLUMN, {"material.conductivity": {"file": "k.asc"}}))
