"""Freeing memory that is no longer used.

Finished runs hold communicators and arrays in cycles, which Python itself collects too seldom. And the C library keeps
freed blocks for later ones that may never fit into them.
"""

import ctypes
import gc

_MIN_CELLS_PER_RUN = 4000  # even the smallest run counts for this many cells
# Garbage is collected after runs of this many cells, whose set-up takes about as long as a collection.
_CELLS_PER_COLLECTION = 20_000


class _CellsSinceCollection:
    """The number of cells in the runs that have been set up since the last collection."""

    cells = 0


def collect_if_due() -> None:
    """Collect Python's garbage if enough runs have finished. Call it before a run is set up."""
    if _CellsSinceCollection.cells >= _CELLS_PER_COLLECTION:
        _CellsSinceCollection.cells = 0
        gc.collect()


def count_run(cells: int) -> None:
    """Count a run of this many cells towards the next collection."""
    _CellsSinceCollection.cells += max(cells, _MIN_CELLS_PER_RUN)


def return_freed_memory() -> None:
    """Return freed memory to the system before a large allocation. Only the GNU C library has a call for that."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
