"""From UFL to numbers: the plain DOLFINx back end, the fast kernels, and their cache."""

import importlib.util
import os
import signal
import threading
import warnings

from darcyx.formats import launchers

# Ranks, not threads, share the cores. The libraries read these when they load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ["OMP_NUM_THREADS"])

# mpi4py's guess that the launcher is another MPI's; `parallel.world` says so in words that help.
warnings.filterwarnings("ignore", "suspicious MPI execution environment")

launchers.leave_interactive_step()

# The DOLFINx wheel must load MPI before anything else does; other installations have no such module.
if importlib.util.find_spec("dolfinx_solver"):
    launchers.forget("PMIX_")  # its MPICH aborts on these; without them `parallel.world` can refuse in words
    importlib.import_module("dolfinx_solver")

# As it loads, PETSc makes a crash of a hang-up, even under nohup, and of a closed pipe.
importlib.import_module("mpi4py.MPI")
importlib.import_module("petsc4py.PETSc")
for _number in (signal.SIGHUP, signal.SIGPIPE) if threading.current_thread() is threading.main_thread() else ():
    signal.signal(_number, signal.getsignal(_number) or signal.SIG_DFL)
