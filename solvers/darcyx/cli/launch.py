"""The start of a command under MPI, and the signals that ask a run to stop."""

import codecs
import importlib
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO, TextIO

from darcyx.formats.errors import CaseError
from darcyx.formats.launchers import is_under_mpirun, launched_rank

# A hang-up that nohup ignores stays ignored.
_HANG_UP_SIGNALS = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else (signal.SIGHUP,)
SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, *_HANG_UP_SIGNALS)


def write_out(stream: TextIO, text: str) -> None:
    """Write to a stream, and carry on if nobody reads it any more, as after `| head` or when the terminal
    has closed.
    """
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def is_first_rank() -> bool:
    """Return whether this process is rank 0, which prints for all. It does not need MPI to be loaded."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and (mpi.COMM_WORLD.size > 1 or os.environ.get("DARCYX_INDEPENDENT")):
        return bool(mpi.COMM_WORLD.rank == 0)
    return not launched_rank()


def mpirun() -> str | None:
    """Return the path of mpirun, or None.

    The one installed beside this Python is preferred, since it belongs to the MPI that DOLFINx was built with.
    """
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpirun", path=path) or shutil.which("mpiexec", path=path)


def relaunch(ranks: int) -> None:
    """Run this same command on that many ranks, and exit as it does."""
    if ranks == 1 or os.environ.get("DARCYX_LAUNCHED"):
        return
    if is_under_mpirun():
        raise CaseError("starts mpirun itself; leave it out when you start mpirun", "-n")
    if (launcher := mpirun()) is None:
        raise CaseError("there is no mpirun beside this Python or on the PATH", "-n")
    # In a session of its own: on Ctrl-C or SIGTERM mpirun would kill the ranks, while it passes SIGUSR1 on.
    # With -P, a darcyx.py in the working folder is not taken for the package.
    command = [launcher, "-n", str(ranks), sys.executable, "-P", "-m", "darcyx.cli", *sys.argv[1:]]
    columns = shutil.get_terminal_size().columns if sys.stderr.isatty() else 0
    environment = os.environ | {"DARCYX_LAUNCHED": str(os.getpid()), "DARCYX_TERMINAL": str(columns)}
    child = subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=die_with_parent,
    )
    pipes = ((child.stdout, sys.stdout), (child.stderr, sys.stderr))
    relays = [threading.Thread(target=_relay_output, args=pair, daemon=True) for pair in pipes]
    for relay in relays:
        relay.start()
    interrupts = []

    def forward(number: int, _: object) -> None:
        interrupts.append(number)
        child.send_signal(signal.SIGTERM if interrupts.count(signal.SIGINT) > 1 else signal.SIGUSR1)

    for number in SIGNALS:
        signal.signal(number, forward)
    code = child.wait()
    for relay in relays:
        relay.join(timeout=5)
    sys.exit(code if code in (0, 1, 2, 75) else 75 if interrupts else 1)


def _relay_output(source: IO[bytes], target: TextIO) -> None:
    """Copy mpirun's output to a stream.

    It is read through a pipe, since mpirun kills the ranks if its output closes.
    """
    decoder = codecs.getincrementaldecoder(target.encoding)("backslashreplace")
    while chunk := os.read(source.fileno(), 65536):
        write_out(target, decoder.decode(chunk))


def die_with_parent() -> None:
    """Ask Linux to kill this process when its parent ends."""
    import ctypes

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG


class Interrupts:
    """Records the signals that ask for a stop, so that the current step can finish. Calling it tells whether one came.

    A second Ctrl-C ends the process at once.
    """

    def __init__(self) -> None:
        self.received: list[int] = []
        # PETSc takes the signals over as it loads.
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        self._install_handlers()
        importlib.import_module("darcyx.simulation")
        self._install_handlers()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)

    def _install_handlers(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._record_signal)

    def _record_signal(self, number: int, _: object) -> None:
        self.received.append(number)
        if self.received.count(signal.SIGINT) > 1:
            os._exit(75)

    def __call__(self) -> bool:
        return bool(self.received)
