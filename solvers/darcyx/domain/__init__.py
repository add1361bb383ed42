"""The mesh, and the places in it of a case's regions, boundaries, wells, rivers, pipes and coefficients."""

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
