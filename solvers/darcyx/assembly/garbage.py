"""Memory that is no longer used.

Finished runs hold communicators and arrays in cycles, which Python itself collects too seldom. And the C library keeps
freed blocks for later ones that may never fit into them.
"""

import ctypes
import gc

_LEAST_COST = 4000  # cells that even the smallest run counts for
_ALLOWANCE = 20_000  # cells of finished runs; a collection takes about as long as setting those up


class _Ledger:
    cells = 0


def collect_if_due() -> None:
    """Before a run is set up."""
    if _Ledger.cells >= _ALLOWANCE:
        _Ledger.cells = 0
        gc.collect()


def count_run(cells: int) -> None:
    _Ledger.cells += max(cells, _LEAST_COST)


def return_freed_memory() -> None:
    """Before a large allocation. Only the GNU C library has a call for it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
