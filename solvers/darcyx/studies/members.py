"""Running one member of a sweep, and the marks that the sweep's folder keeps of it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from darcyx.case.case import Case
from darcyx.formats.errors import CaseError
from darcyx.numerics.errors import SolverError
from darcyx.results.files import read_json, write_text
from darcyx.results.folder import FORMAT
from darcyx.studies.adaptation import Target
from darcyx.studies.designs import Member
from darcyx.studies.running import start_simulation
from darcyx.studies.teams import silenced_logger
from darcyx.studies.trials import Trials

type Summary = dict[str, Any]


def run_member(
    case: Case,
    member: Member,
    path: Path | None,
    interrupted: Callable[[], bool],
    comm: MPI.Comm,
    target: Target | None = None,
    while_setting_up: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Summary:
    """Run a case with one member's values, refined to a target if there is one, and return its summary.

    If it fails, the summary has only the status and the error.
    """
    # Alone, a member can fail in any way and leave the others unharmed; a team must fail together.
    survivable = Exception if comm.size == 1 else (CaseError, SolverError, OSError)
    try:
        with silenced_logger():
            trials = Trials(case.with_values(member), comm, interrupted=interrupted)
            simulation = start_simulation(trials, path, path is not None, False, target, while_setting_up)
            for _ in simulation:
                if interrupted():
                    simulation.stop()
            return simulation.result().summary
    except survivable as error:
        return {"status": "failed", "error": str(error) or type(error).__name__}


def mark_begun(run: Path) -> None:
    """Leave a mark that a member has begun, which outlives a process that dies."""
    with suppress(OSError):
        run.with_suffix(".begun").touch()


def mark_ended(run: Path, summary: Summary) -> None:
    """Remove the mark that a member has begun, and store its error if it has failed."""
    with suppress(OSError):
        run.with_suffix(".begun").unlink(missing_ok=True)
        run.with_suffix(".error").unlink(missing_ok=True)
        if summary["status"] == "failed":
            write_text(run.with_suffix(".error"), summary["error"])


def cut_short_at(run: Path) -> float:
    """Return the time at which an attempt began that never ended, or 0 if there was none."""
    with suppress(OSError):
        return run.with_suffix(".begun").stat().st_mtime
    return 0


def stored_summary(run: Path) -> Summary:
    """Return the summary that a member's folder holds, or one that says it has failed or is pending."""
    with suppress(OSError):
        return {"status": "failed", "error": run.with_suffix(".error").read_text(encoding="utf-8")}
    with suppress(CaseError):
        return read_json(run / "summary.json", FORMAT)
    return {"status": "pending"}
