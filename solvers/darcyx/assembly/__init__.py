"""Turning UFL into numbers: the plain DOLFINx back end, the fast kernels, and the cache of compiled code."""

import importlib.util
import os
import signal
import threading
import warnings

from darcyx.formats import launchers

# Ranks, not threads, share the cores. The libraries read these when they load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ["OMP_NUM_THREADS"])

# mpi4py warns if the launcher seems to be that of another MPI. `parallel.world` says so in more helpful words.
warnings.filterwarnings("ignore", "suspicious MPI execution environment")

launchers.leave_interactive_step()

# The DOLFINx wheel must load MPI before anything else does; other installations have no such module.
if importlib.util.find_spec("dolfinx_solver"):
    # Its MPICH aborts on these variables; without them, `parallel.world` can give a clear error.
    launchers.remove_variables("PMIX_")
    importlib.import_module("dolfinx_solver")

# As it loads, PETSc makes a hang-up or a closed pipe crash the process, even under nohup. This undoes that.
importlib.import_module("mpi4py.MPI")
importlib.import_module("petsc4py.PETSc")
for _number in (signal.SIGHUP, signal.SIGPIPE) if threading.current_thread() is threading.main_thread() else ():
    signal.signal(_number, signal.getsignal(_number) or signal.SIG_DFL)
