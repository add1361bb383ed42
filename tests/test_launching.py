"""What shells, launchers and batch systems do to a run."""

import os
import pty
import signal
import subprocess
from pathlib import Path

import pytest

from darcyx.assembly import cache
from darcyx.cli import main
from support import COLUMN, DARCYX, ROOT, TRANSIENT, command, save, summary_of


def started(*words, steps=600):
    case = save(TRANSIENT["darcy"], {"time.steps": steps, "output.fields": False})
    process = subprocess.Popen(
        [*words[:1], DARCYX, "run", case, *words[1:]], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    assert any(b"cells" in line for line in process.stdout)
    return process


@pytest.mark.parametrize("ranks", ["1", "2"])
@pytest.mark.parametrize(("prefix", "code", "status"), [("nohup", 0, "completed"), ("env", 75, "stopped")])
def test_a_hang_up(prefix, code, status, ranks):
    with started(prefix, "-n", ranks) as process:
        process.send_signal(signal.SIGHUP)
        process.communicate(timeout=200)
    assert (process.returncode, summary_of("case.out")["status"]) == (code, status)
    assert Path("case.out/checkpoint/manifest.json").exists()


@pytest.mark.parametrize("ranks", ["1", "2"])
def test_a_closed_pipe(ranks):
    with started("env", "-n", ranks, steps=300) as process:
        process.stdout.close()
        assert process.wait(timeout=200) == 0
    assert summary_of("case.out")["steps"] == 300


@pytest.mark.parametrize("ranks", [1, 2])
def test_in_an_interactive_step_of_slurm(ranks):
    """These are its variables, and srun is a script that would fail. A darcyx.py lies in the way too."""
    step = {"SLURM_PTY_PORT": "1", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "PMI_RANK": "0", "PMI_SIZE": "2"}
    job = {"SLURM_JOBID": "1", "SLURM_NODELIST": "localhost", "SLURM_NNODES": "1", "SLURM_TASKS_PER_NODE": "2"}
    Path("darcyx.py").write_text("raise SystemExit(3)")
    Path("srun").write_text("#!/bin/sh\nexit 1\n")
    Path("srun").chmod(0o755)
    environment = os.environ | step | job | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    terminal, shell = pty.openpty()
    words = ["setsid", "--ctty", "--wait", DARCYX, "run", save(COLUMN), "-n", str(ranks)]
    done = subprocess.run(words, stdin=shell, env=environment, capture_output=True, timeout=200)
    os.close(terminal), os.close(shell)
    assert done.returncode == 0, done.stderr
    assert summary_of("case.out")["ranks"] == ranks


def test_the_launcher_of_open_mpi_is_refused_in_words():
    told = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0", "PMIX_NAMESPACE": "1"}
    pytest.importorskip("dolfinx_solver")
    assert "each is alone" in command("run", save(COLUMN), env=told, code=2)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("2-0", 172800),
        ("1-2", 93600),
        ("1-2:30", 95400),
        ("1-0:0:5", 86405),
        ("3:20", 200),
        ("1:00:00", 3600),
        ("90", 90),
        ("2 h", 7200),
    ],
)
def test_wall_times(text, seconds):
    assert main._deadline(text) - main._START_TIME == pytest.approx(seconds)


def test_what_the_users_compiler_builds_serves_no_other(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    usual = cache._entry_path("never built")
    monkeypatch.setenv("CC", "gcc -march=native")
    own = cache._entry_path("never built")
    monkeypatch.setattr(cache, "_instruction_sets", lambda: ["another processor"])
    assert len({usual, own, cache._entry_path("never built")}) == 3


def test_one_task_of_an_array_is_submitted_again():
    told = {
        "SLURM_ARRAY_TASK_ID": "3",
        "SLURM_ARRAY_TASK_COUNT": "1",
        "PATH": f"{Path(DARCYX).parent}:{os.environ['PATH']}",
    }
    words = ["bash", ROOT / "scripts" / "slurm-array.sbatch", save(COLUMN), "--vary", "boundary.xmin.head=1:25:25"]
    done = subprocess.run(words, env=os.environ | told, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "head=4" in done.stdout and "2 completed" in done.stdout


def test_a_slow_member_idles_no_other_rank():
    """In fixed shares, the third and the fifth would wait behind the first."""
    case = save(TRANSIENT["darcy"])
    lines = command("sweep", case, "--vary", "time.steps=1500,1,2,3,4,5", "-n", 2).splitlines()
    assert "steps=1500" in lines[5] and not list(Path("case.sweep/runs").glob(".claims*"))
