"""The physics and its discretisation, with one file for each model in the symbols of its paper.

Nothing here solves or writes files.
"""

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
