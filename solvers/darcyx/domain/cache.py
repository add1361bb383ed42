"""The cache of compiled code.

Each entry is built in a private folder and then renamed into place. So there are no locks: a killed job leaves
nothing that others wait for, and any number of jobs can share one cache.
"""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from darcyx.domain.parallel import together

_ABANDONED_AFTER = 86400  # seconds
_loaded: dict[Path, Any] = {}


def cache_folder() -> Path:
    """DARCYX_CACHE, else the user's cache folder, else one for this user among the temporary files."""
    if chosen := os.environ.get("DARCYX_CACHE"):
        return Path(chosen).expanduser()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "darcyx"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return folder
    folder = Path(tempfile.gettempdir()) / f"darcyx-cache-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user; set DARCYX_CACHE to a folder of your own")
    return folder


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


@functools.cache
def compiler_flags() -> list[str]:
    """They are part of each entry's name, so a node never loads instructions that it lacks."""
    flags = ["-O3", "-g0", "-fno-math-errno"]
    with suppress(OSError), open("/proc/cpuinfo") as cpu:
        features = next((line.split() for line in cpu if line.startswith("flags")), [])
        if "avx2" in features and "fma" in features:
            flags += ["-mavx2", "-mfma"]
    return flags


def cached[T](comm: MPI.Comm, key: str, use: Callable[[Path], T], markers: tuple[str, ...]) -> T:
    """Call `use` on the entry's folder: it builds into an empty one and loads from one that has the `markers`."""
    system = (compiler_flags(), platform.machine(), platform.libc_ver(), *sysconfig.get_config_vars("SOABI", "CFLAGS"))
    entry = cache_folder() / hashlib.sha256(f"{key}{system}".encode()).hexdigest()[:32]

    def whole() -> bool:
        return all(any(entry.glob(marker)) for marker in markers)

    def obtain() -> T:
        if whole():
            with suppress(ImportError, OSError):  # a damaged entry is built again
                return use(entry)
        if not shutil.which(compiler()[0]):
            raise FileNotFoundError(f"the C compiler '{compiler()[0]}' is missing; install gcc, or set CC")
        entry.parent.mkdir(parents=True, exist_ok=True)
        damaged = entry.exists()
        _sweep(entry.parent)
        private = Path(tempfile.mkdtemp(prefix="building-", dir=entry.parent))
        try:
            result = use(private)
            private.chmod(0o755)
            if damaged:
                shutil.rmtree(entry, ignore_errors=True)
            with suppress(OSError):  # another job was first
                private.rename(entry)
        finally:
            shutil.rmtree(private, ignore_errors=True)
        return result

    # Rank 0 builds; the others build only if they see another folder or have another processor.
    for turn in (comm.rank == 0, comm.rank != 0):
        with together(comm):
            if turn:
                _loaded[entry] = _loaded.get(entry) or obtain()
    return _loaded[entry]


def _sweep(folder: Path) -> None:
    for leftover in folder.glob("building-*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(leftover)


def c_library(comm: MPI.Comm, source: Path) -> ctypes.CDLL:
    """Compile one of the package's own C files."""

    def use(folder: Path) -> ctypes.CDLL:
        library = folder / f"{source.stem}.so"
        if not library.exists():
            command = [*compiler(), *compiler_flags(), "-std=c11", "-shared", "-fPIC", str(source), "-o", str(library)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise OSError(f"the C compiler failed: {done.stderr.strip()}")
        return ctypes.CDLL(str(library))

    return cached(comm, source.read_text(), use, ("*.so",))
