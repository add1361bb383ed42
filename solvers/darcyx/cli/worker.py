"""A process that runs a sweep's members for one rank, so that a crash costs one member and no more."""

import os
import pickle
import select
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from darcyx.cli.launch import Interrupts, die_with_parent
from darcyx.formats.launchers import environment_without_launcher

if TYPE_CHECKING:
    from darcyx.case.case import Case
    from darcyx.studies.adaptation import Target

_POLL_INTERVAL = 0.2  # seconds between looks at the signals


class Worker:
    """A child process that runs members of a sweep. It is started when needed, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(
        self,
        case: "Case",
        member: dict[str, Any],
        path: Path | None,
        interrupted: Callable[[], bool],
        target: "Target | None",
    ) -> dict[str, Any]:
        """Run one member in the child process and return its summary, which has the status "failed" after a crash."""
        process = self._process = self._process or _start_process()
        assert process.stdin and process.stdout
        try:
            pickle.dump((case, member, path, target), process.stdin)
            process.stdin.flush()
            while not select.select([process.stdout], [], [], _POLL_INTERVAL)[0]:
                if interrupted():
                    process.send_signal(signal.SIGUSR1)
            return dict(pickle.load(process.stdout))
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self.close()
        if interrupted():  # it had not begun to listen
            return {"status": "pending"}
        return {"status": "failed", "error": _crash_cause(process.returncode)}

    def close(self) -> None:
        """Let the child process end, and wait for it."""
        if self._process:
            with suppress(BrokenPipeError):
                self._process.communicate()
            self._process = None


def _start_process() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "darcyx.cli.worker"],
        env=environment_without_launcher(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        process_group=0,  # Ctrl-C reaches it through the rank
        preexec_fn=die_with_parent,
    )


def _crash_cause(code: int) -> str:
    """Return the words for why a child process ended with this exit code."""
    if code == -signal.SIGKILL:
        return "its process was killed, as happens when memory runs out"
    return f"its process crashed with {signal.Signals(-code).name if code < 0 else f'exit code {code}'}"


def _serve_members() -> None:
    """Run the members that arrive on the standard input, and send their summaries back, until the input ends."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what PETSc prints must not mix with the answers
    interrupted = Interrupts()
    from mpi4py import MPI

    from darcyx.cli.setting_up import watched_setup
    from darcyx.studies.members import run_member

    with suppress(EOFError):
        while True:
            case, member, path, target = pickle.load(sys.stdin.buffer)
            watch = partial(watched_setup, interrupted, is_quiet=True)
            pickle.dump(run_member(case, member, path, interrupted, MPI.COMM_SELF, target, watch), answers)
            answers.flush()


if __name__ == "__main__":
    _serve_members()
