"""The mesh with its regions, boundaries, wells and coefficient fields."""

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
