"""Studies that take many runs: convergence, error estimates, verification, sweeps and fits."""

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
