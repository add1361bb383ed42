"""The templates under a Slurm of the test's own, on loopback."""

import os
import pty
import subprocess
import time
from pathlib import Path

import pandas
import pytest

from support import COLUMN, ROOT, TRANSIENT, save, solve, summary_of

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=cred_expire=5,socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/control.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName=localhost CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""
ENDLESS = {"time.steps": 1_000_000, "output.fields": False}


def slurm(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True, timeout=200).stdout.strip()


def wait_until(holds, seconds=200):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, [path.read_text() for path in Path().glob("slurm-*.out")]
        time.sleep(0.5)


def wait_for_the_queue():
    wait_until(lambda: not slurm("squeue", "--noheader"))


@pytest.fixture(scope="module", autouse=True)
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
    (folder / "munge.key").write_bytes(os.urandom(64))
    (folder / "munge.key").chmod(0o600)
    files = (
        f"--{name}={folder}/munge.{name.partition('-')[0]}" for name in ("socket", "key-file", "pid-file", "seed-file")
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        daemons = [subprocess.Popen(["munged", "--foreground", "--force", *files])]
        try:
            wait_until((folder / "munge.socket").exists, 20)
            daemons += [subprocess.Popen(words) for words in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"])]
            wait_until(
                lambda: "idle\n" in subprocess.run(["sinfo", "-ho%t"], capture_output=True, text=True).stdout, 40
            )
            yield
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(timeout=60)


def submit(template, *arguments, options=()):
    return slurm("sbatch", "--parsable", *options, ROOT / "scripts" / f"slurm-{template}.sbatch", *arguments)


def steps_done():
    path = Path("out/steps.csv")
    return len(path.read_text().splitlines()) - 1 if path.exists() else 0


def test_a_run_requeues_itself_at_the_time_limit_and_saves_when_it_is_cancelled():
    job = submit("run", save(TRANSIENT["darcy"], ENDLESS), "out", options=["--ntasks=2", "--time=1"])
    log = Path(f"slurm-{job}.out")
    wait_until(lambda: log.exists() and "resuming after step" in log.read_text())
    first = steps_done()
    wait_until(lambda: steps_done() > first + 50)
    slurm("scancel", job)
    wait_for_the_queue()
    shown, summary = slurm("scontrol", "show", "job", job), summary_of("out")
    assert "JobState=CANCELLED" in shown and "Restarts=1" in shown
    assert (summary["status"], summary["ranks"], summary["steps"]) == ("stopped", 2, steps_done())
    alone = solve(TRANSIENT["darcy"], {"time": {"end": summary["time"], "steps": summary["steps"]}})
    assert summary["inflow"]["xmin"] == pytest.approx(alone["inflow"]["xmin"], rel=1e-6)


def test_an_array_and_one_of_its_tasks_again():
    arguments = [save(COLUMN), "-o", "out", "--vary", "boundary.xmin.head=1:22:22"]
    submit("array", *arguments, options=["--array=0-2,4-19"])
    wait_for_the_queue()
    assert pandas.read_csv("out/sweep.csv")["status"].tolist().count("pending") == 1
    submit("array", *arguments, options=["--array=3"])
    wait_for_the_queue()
    assert pandas.read_csv("out/sweep.csv")["inflow.xmin"].tolist() == pytest.approx([2e-6 * h for h in range(1, 23)])


def test_srun_starts_the_ranks_of_a_run_and_of_a_sweep():
    slurm("srun", "-n", 2, "darcyx", "run", save(COLUMN))
    assert summary_of("case.out")["ranks"] == 2
    assert "3 completed" in slurm("srun", "-n", 2, "darcyx", "sweep", "case.toml", "--vary", "boundary.xmin.head=1,2,3")


def test_in_an_interactive_step():
    typed = f"darcyx run {save(COLUMN)} -o one && darcyx run case.toml -o two -n 2; exit\n"
    terminal, shell = pty.openpty()
    words = ["setsid", "--ctty", "--wait", "srun", "-n", "2", "--pty", "bash", "--norc"]
    os.write(terminal, typed.encode())
    code = subprocess.run(words, stdin=shell, stdout=shell, stderr=shell, timeout=60).returncode
    assert code == 0, os.read(terminal, 4096).decode()
    os.close(terminal), os.close(shell)
    assert [summary_of(folder)["ranks"] for folder in ("one", "two")] == [1, 2]
