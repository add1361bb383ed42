"""From UFL to numbers: the plain DOLFINx back end, the fast kernels, and their cache."""

import importlib.util
import os
import warnings

# Ranks, not threads, share the cores. The libraries read these when they load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ["OMP_NUM_THREADS"])

# mpi4py's guess that the launcher is another MPI's; `parallel.world` says so in words that help.
warnings.filterwarnings("ignore", "suspicious MPI execution environment")

# The DOLFINx wheel must load MPI before anything else does; other installations have no such module.
if importlib.util.find_spec("dolfinx_solver"):
    importlib.import_module("dolfinx_solver")
