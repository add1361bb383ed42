"""The limits on sizes, by which input that cannot fit in memory is refused at once."""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from darcyx.formats.errors import CaseError

MAX_VALUES = 200_000_000  # in one data array, repeats written out
MAX_STEPS = 10_000_000
BYTES_PER_CELL = 1000  # less than any model needs
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked
MAX_WORKBOOK_CELLS = 30_000_000  # in the rectangle around a sheet's cells, all of which its reader fills
MAX_GIS_BYTES = 200_000_000
MAX_XML_BYTES = 100_000_000  # of a logger's file
MAX_CORNERS = 200_000  # in one outline
MAX_LINE_POINTS = 2_000_000  # in the lines of one map
_MEMORY_PER_VALUE = 32  # bytes, with the copies that reading makes
_MEMORY_PER_CHARACTER = 20


def available_memory() -> float:
    """Return the bytes that this process may use: the least of the machine's, its job's and its own limit."""
    machine = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([machine, *(limit for limit in own if limit != resource.RLIM_INFINITY), *cgroup_memory_limits()])


def cgroup_memory_limits(
    membership: Path = Path("/proc/self/cgroup"), groups: Path = Path("/sys/fs/cgroup")
) -> Iterator[float]:
    """Yield the memory limits of this process's control groups and of all above them, as Slurm nests them."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group at the root
    with suppress(OSError):
        lines += membership.read_text().splitlines()
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (groups / "memory", "memory.limit_in_bytes") if controllers else (groups, "memory.max")
        for group in (Path(place.lstrip("/")), *Path(place.lstrip("/")).parents):
            with suppress(OSError, ValueError):  # no such group here, or no limit
                yield float((root / group / name).read_text())


@contextmanager
def blaming_file_for_memory(name: str) -> Iterator[None]:
    """Blame a file, and not the mesh, if memory runs out while it is read."""
    try:
        yield
    except MemoryError:
        raise CaseError(
            f"{name} does not fit in the {available_memory() / 1e9:.3g} GB of memory that this process may use;"
            " cut it to what the case needs, or make it coarser"
        ) from None


def check_values(count: float, what: str) -> None:
    """Raise a CaseError if an array of this many values would not fit in memory."""
    if count > 1_000_000 and count > (limit := min(MAX_VALUES, int(available_memory() / _MEMORY_PER_VALUE))):
        raise CaseError(f"{what} has {count:.4g} values, more than the limit of {limit:,}; cut it or make it coarser")


def check_bytes(name: str, size: int, limit: float | None = None) -> None:
    """Raise a CaseError if a file is larger than the limit, by default that of a text file that fits in memory."""
    limit = limit or available_memory() / _MEMORY_PER_CHARACTER
    if size > limit:
        raise CaseError(
            f"{name} takes {size / 1e6:,.0f} MB, more than the limit of {limit / 1e6:,.0f} MB;"
            " cut it to what the case needs"
        )


def check_cells(cells: float, nodes: int, key: str) -> None:
    """Raise a CaseError if a mesh of this many cells cannot fit in the memory of so many compute nodes."""
    needed, memory = cells * BYTES_PER_CELL, nodes * available_memory()
    if needed > memory:
        raise CaseError(
            f"about {cells:.3g} cells need more than {needed / 1e9:.3g} GB of memory,"
            f" and there are {memory / 1e9:.3g} GB; use a coarser mesh or more nodes",
            key,
        )
