"""The mesh with its regions, boundaries, wells and coefficient fields."""

import importlib.util
import os

# Ranks, not threads, share the cores. The libraries read these when they load.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", os.environ["OMP_NUM_THREADS"])

# The DOLFINx wheel must load MPI before anything else does; other installations have no such module.
if importlib.util.find_spec("dolfinx_solver"):
    importlib.import_module("dolfinx_solver")
