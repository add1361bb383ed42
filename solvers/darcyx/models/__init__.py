"""One file a model, with its equations in its paper's symbols. Physics only: no solver, no loop and no file."""

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
