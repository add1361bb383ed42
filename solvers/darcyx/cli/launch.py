"""Starting under MPI, and the signals that ask a run to stop."""

import importlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from darcyx.formats.errors import CaseError

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")


def launched_rank() -> int | None:
    """What an MPI launcher has told this process, known without loading MPI."""
    names = (*_RANKS, *(["SLURM_PROCID"] if "SLURM_STEP_NUM_TASKS" in os.environ else []))
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def is_first() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and (mpi.COMM_WORLD.size > 1 or os.environ.get("DARCYX_INDEPENDENT")):
        return bool(mpi.COMM_WORLD.rank == 0)
    return not launched_rank()


def mpirun() -> str | None:
    """The one installed beside this Python comes first: it belongs to the MPI that DOLFINx was built with."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpirun", path=path) or shutil.which("mpiexec", path=path)


def relaunch(ranks: int) -> None:
    """Run this same command on that many ranks, and exit as it does."""
    if ranks == 1 or os.environ.get("DARCYX_LAUNCHED"):
        return
    if any(name in os.environ for name in _RANKS):
        raise CaseError("starts mpirun itself; leave it out when you start mpirun", "-n")
    if (launcher := mpirun()) is None:
        raise CaseError("there is no mpirun beside this Python or on the PATH", "-n")
    # In a session of its own: on Ctrl-C or SIGTERM mpirun would kill the ranks, while it passes SIGUSR1 on.
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "darcyx.cli", *sys.argv[1:]]
    columns = shutil.get_terminal_size().columns if sys.stderr.isatty() else 0
    environment = os.environ | {"DARCYX_LAUNCHED": str(os.getpid()), "DARCYX_TERMINAL": str(columns)}
    child = subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=_die_with_parent
    )
    interrupts = []

    def forward(number: int, _: object) -> None:
        interrupts.append(number)
        child.send_signal(signal.SIGTERM if interrupts.count(signal.SIGINT) > 1 else signal.SIGUSR1)

    for number in SIGNALS:
        signal.signal(number, forward)
    code = child.wait()
    sys.exit(code if code in (0, 1, 2, 75) else 75 if interrupts else 1)


def _die_with_parent() -> None:
    import ctypes

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG


class Interrupts:
    """Notes the signals, so that the step under way can finish. A second Ctrl-C ends the process at once."""

    def __init__(self) -> None:
        self.received: list[int] = []
        # PETSc takes the signals over as it loads.
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        self._listen()
        importlib.import_module("darcyx.simulation")
        self._listen()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)

    def _listen(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        self.received.append(number)
        if self.received.count(signal.SIGINT) > 1:
            os._exit(75)

    def __call__(self) -> bool:
        return bool(self.received)
