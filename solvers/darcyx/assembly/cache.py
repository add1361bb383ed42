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
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.assembly.choice import BuildError
from darcyx.assembly.parallel import together

_ABANDONED_BUILD_AGE = 86400  # a build folder that is older than this many seconds was left by a killed job
_loaded: dict[Path, ctypes.CDLL] = {}

type Flags = Callable[[str], Sequence[str]]  # it returns further compiler flags for a piece of code


def cache_folder() -> Path:
    """Return the folder of the cache: DARCYX_CACHE, else the user's cache folder, else a private temporary folder."""
    if chosen := os.environ.get("DARCYX_CACHE"):
        return Path(chosen).expanduser().absolute()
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
    """Return the command of the C compiler, as a list of words."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def compiler_flags(further: Sequence[str] = ()) -> list[str]:
    """Return the compiler's flags. They are part of each entry's name, so a node never loads instructions that it
    lacks.
    """
    flags = ["-std=c17", "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros"]
    if {"avx2", "fma"} <= set(_instruction_sets()):
        flags += ["-mavx2", "-mfma", "-ffp-contract=fast"]
    if {"avx512f", "avx512dq"} <= set(_instruction_sets()):
        flags += ["-mavx512f", "-mavx512dq"]
    return [*flags, *further, *shlex.split(os.environ.get("DARCYX_CFLAGS", ""))]


@functools.cache
def _instruction_sets() -> list[str]:
    """Return the names of this processor's instruction sets."""
    with suppress(OSError), open("/proc/cpuinfo") as cpu:
        return next((line.split() for line in cpu if line.startswith(("flags", "Features"))), [])
    return []


def compiled_library(comm: MPI.Comm, key: str, source: Callable[[], str], flags: Flags = lambda _: ()) -> ctypes.CDLL:
    """Return the shared library of some C code.

    `key` identifies the code, and `source` is called for it only if it is not cached.
    """
    entry = _entry_path(key)
    # Rank 0 builds; the others build only if they see another folder or have another processor.
    for turn in (comm.rank == 0, comm.rank != 0):
        with together(comm):
            if turn and entry not in _loaded:
                try:
                    _loaded[entry] = ctypes.CDLL(str(entry))
                except OSError:  # missing or damaged
                    _build(entry, source, flags)
                    _loaded[entry] = ctypes.CDLL(str(entry))
    return _loaded[entry]


def _entry_path(key: str) -> Path:
    """Return the path of a cache entry.

    A user's own CC may build for this processor alone, so its entries serve no other processor.
    """
    text = f"{key}{compiler_flags()} {platform.machine()} {platform.libc_ver()}"
    usual, own = (
        cache_folder() / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.so"
        for name in (text, f"{text} {compiler()} {_instruction_sets()}")
    )
    return own if os.environ.get("CC") and not usual.exists() else usual


def _build(entry: Path, source: Callable[[], str], flags: Flags) -> None:
    """Compile some C code in a private folder, and move the library into the cache."""
    if not shutil.which(compiler()[0]):
        raise FileNotFoundError(f"the C compiler '{compiler()[0]}' is missing; install gcc, or set CC")
    entry.parent.mkdir(parents=True, exist_ok=True)
    for leftover in entry.parent.glob("building-*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_BUILD_AGE:
                shutil.rmtree(leftover)
    with tempfile.TemporaryDirectory(prefix="building-", dir=entry.parent) as private:
        code, library = Path(private, "code.c"), Path(private, "code.so")
        try:
            text = source()
        except Exception as error:  # whatever a generator raises when FFCx's insides have changed
            raise BuildError(f"no code could be generated: {error!r}") from error
        code.write_text(text, encoding="utf-8")
        command = [*compiler(), *compiler_flags(flags(text)), "-shared", "-fPIC", str(code), "-o", str(library), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise BuildError(f"the C compiler failed: {done.stderr.strip()[-2000:]}")
        with library.open("rb") as file:
            os.fsync(file.fileno())  # a library cut short by a crash would kill whoever loads it
        library.replace(entry)


def c_library(comm: MPI.Comm, path: Path) -> ctypes.CDLL:
    """Return the shared library of one of the package's own C files."""
    return compiled_library(comm, path.read_text(), path.read_text)


def call_c(function: Any, *arguments: np.ndarray | int) -> None:
    """Call a C function that takes only pointers and 64-bit integers."""
    function.argtypes = function.argtypes or [ctypes.c_int64] * len(arguments)
    function(*[a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments])
