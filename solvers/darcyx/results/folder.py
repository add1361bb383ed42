"""An output folder, which has one writer at a time, and in which nothing is overwritten unless the user asks."""

import errno
import fcntl
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from darcyx.formats.errors import CaseError

FORMAT = 1
# The first marks the folder as holding a run, so it is written first and removed last.
RUN_FILES = (
    "summary.json", "checkpoint", "case.toml", "budget.csv", "probes.csv", "observations.csv", "steps.csv",
    "fields.pvd", "fields", "landmarks.json", "fields.png", "report.html", "refinement.npz", "breakthrough.csv",
)  # fmt: skip


class Folder:
    """A locked output folder. `names` are the files and folders that its writer makes, and no others are ever touched.

    `holds` names the kind of content in messages. With `keep`, earlier content may stay. With `shared`, several writers
    may lock it.
    """

    def __init__(
        self, path: Path, names: Sequence[str], holds: str, keep: bool, overwrite: bool, shared: bool = False
    ) -> None:
        self.path, self._names, self._holds, self._keep, self._overwrite = path, names, holds, keep, overwrite
        self._mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        self._lock: IO[bytes] | None = None
        if keep and overwrite:
            raise CaseError("give --resume or --overwrite, not both")
        if path.exists() and not path.is_dir():
            raise CaseError("is a file; the output needs a folder", file=str(path))
        if (path / ".lock").exists():
            self.lock()
        try:
            self._check_contents()
        except CaseError:
            self.release()
            raise

    @property
    def has_output(self) -> bool:
        """Return whether the folder already holds output of this kind."""
        return (self.path / self._names[0]).exists()

    def _check_contents(self) -> None:
        if self.has_output and not (self._keep or self._overwrite):
            resume = ", --resume to go on with it" if self._holds == "run" else ""
            raise CaseError(
                f"holds a {self._holds} already; use --overwrite to replace it{resume}, or another -o",
                file=str(self.path),
            )
        others = [name for name in self._names if (self.path / name).exists()]
        if others and not self.has_output:
            raise CaseError(
                f"holds {others[0]}, which is not from a {self._holds}; choose another -o", file=str(self.path)
            )

    def lock(self) -> None:
        """Create and lock the folder. The system drops the lock when the process dies, so no lock is ever stale."""
        if self._lock:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("a+b")
        except OSError as error:
            raise CaseError(f"cannot write here: {error.strerror}", file=str(self.path)) from None
        try:
            fcntl.flock(self._lock, self._mode | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):  # any other means a file system without locks
                self.release()
                raise CaseError(f"another {self._holds} is writing to this folder", file=str(self.path)) from None

    def claim(self) -> None:
        """Lock the folder, and clear it if it is to be overwritten.

        Call it only when the input is known to be valid.
        """
        self.lock()
        self._check_contents()
        if self._overwrite:
            self.clear()

    def clear(self) -> None:
        """Remove all that a writer has made in the folder."""
        for path in [*(self.path / name for name in (*self._names[1:], self._names[0])), *self.path.glob(".*.partial")]:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def release(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None
