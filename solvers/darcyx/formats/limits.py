"""Refuse at once what cannot fit in memory."""

import os
from pathlib import Path

from darcyx.formats.errors import CaseError

MAX_VALUES = 200_000_000  # in one data array, repeats written out
MAX_STEPS = 10_000_000
BYTES_PER_CELL = 1000  # less than any model needs


def available_memory() -> float:
    """Bytes that this process may use: the machine's, or its container's or job's limit."""
    memory = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            memory = min(memory, float(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return memory


def check_cells(cells: float, nodes: int, key: str) -> None:
    needed, memory = cells * BYTES_PER_CELL, nodes * available_memory()
    if needed > memory:
        raise CaseError(
            f"about {cells:.3g} cells need more than {needed / 1e9:.3g} GB of memory,"
            f" and there are {memory / 1e9:.3g} GB; use a coarser mesh or more nodes",
            key,
        )
