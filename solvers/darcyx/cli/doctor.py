"""The command `darcyx doctor`, which tries each part of the installation and reports what it finds."""

import importlib
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable

from darcyx._version import __version__
from darcyx.cli.failures import FAILED
from darcyx.cli.launch import mpirun
from darcyx.cli.messages import say_table
from darcyx.formats.launchers import launched_rank


def _check_dolfinx() -> str:
    importlib.import_module("darcyx.assembly")
    version = importlib.import_module("dolfinx").__version__
    if not version.startswith("0.11"):
        raise ImportError(f"{version} is installed, and darcyx needs 0.11")
    return str(version)


def _check_petsc() -> str:
    from petsc4py import PETSc

    found = [name for name in ("mumps", "superlu_dist", "hypre", "metis") if PETSc.Sys.hasExternalPackage(name)]
    if "mumps" not in found or PETSc.ScalarType.__name__ != "float64":
        raise ImportError("darcyx needs a PETSc with MUMPS and real double precision")
    multigrid = "hypre" if "hypre" in found else "aggregation and GAMG"
    return f"{'.'.join(map(str, PETSc.Sys.getVersion()))} with {', '.join(found)}; multigrid by {multigrid}"


def _check_mpi() -> str:
    from darcyx.assembly.parallel import mpi_library_name, world

    return f"{mpi_library_name()}; {world().size} rank(s) now"


def _check_launcher() -> str:
    """Return the path of mpirun, after checking that it starts ranks of the MPI library in use."""
    if (launcher := mpirun()) is None:
        raise FileNotFoundError("none beside this Python or on the PATH")
    if launched_rank() is None:
        code = "from mpi4py import MPI; raise SystemExit(MPI.COMM_WORLD.size != 2)"
        if subprocess.run(
            [launcher, "-n", "2", sys.executable, "-c", code], capture_output=True, timeout=60, check=False
        ).returncode:
            raise OSError(f"{launcher} does not start two ranks that know of each other")
    other = shutil.which("mpirun")
    return launcher + (
        f" (not {other}, which the PATH gives)" if other and not os.path.samefile(other, launcher) else ""
    )


def _check_compiler() -> str:
    from darcyx.assembly.cache import compiler, compiler_flags

    version = subprocess.run(
        [compiler()[0], "--version"], capture_output=True, text=True, check=True
    ).stdout.splitlines()[0]
    return f"{version}; {' '.join(compiler_flags())}"


def _check_cache() -> str:
    from darcyx.assembly.cache import cache_folder

    return f"{cache_folder()} (DARCYX_CACHE moves it)"


def _check_gmsh() -> str:
    from darcyx.formats.meshes.gmsh_files import gmsh_session

    with gmsh_session() as gmsh:
        return str(gmsh.__version__)


def _check_small_solve() -> str:
    """Solve a small column, and check its flow against Darcy's law."""
    import darcyx

    mesh, ends = {"box": [[0, 0], [2, 1]], "cells": [4, 4]}, {"xmin": {"head": 1}, "xmax": {"head": 0}}
    case = darcyx.Case.from_dict({"model": "darcy", "mesh": mesh, "material": {"conductivity": 1e-6}, "boundary": ends})
    if abs((flow := darcyx.run(case).summary["inflow"]["xmin"]) / 5e-7 - 1) > 1e-9:
        raise ArithmeticError(f"a column passes {flow} m^3/s, not Darcy's 5e-7")
    return "a column gives Darcy's flow"


def examine_installation() -> int:
    """Run all checks, print their results as a table, and return the exit code."""
    checks: dict[str, Callable[[], str]] = {
        "darcyx": lambda: __version__,
        "Python": lambda: f"{platform.python_version()} at {sys.executable}",
        "DOLFINx": _check_dolfinx,
        "PETSc": _check_petsc,
        "MPI": _check_mpi,
        "mpirun": _check_launcher,
        "compiler": _check_compiler,
        "form cache": _check_cache,
        "Gmsh": _check_gmsh,
        "test solve": _check_small_solve,
    }
    rows, code = [], 0
    for name, check in checks.items():
        try:
            rows.append([name, check()])
        except Exception as error:
            optional = name == "Gmsh"
            rows.append(
                [name, f"{'missing; only outlines and .geo files need it' if optional else 'PROBLEM'}: {error}"]
            )
            code = code if optional else FAILED
    say_table(rows)
    return code
