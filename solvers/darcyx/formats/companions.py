"""The search for the files that belong to a data file: those that it names, and those that lie beside it."""

import re
from contextlib import suppress
from pathlib import Path

from darcyx.formats.eclipse.deck import SUFFIXES as DECK_SUFFIXES
from darcyx.formats.eclipse.syntax import included_files
from darcyx.formats.errors import CaseError
from darcyx.formats.maps.sidecars import SIDECARS, sidecar
from darcyx.formats.text import find_file, read_text

_UNHASHED_SIDECARS = ("{stem}.cpg", "{stem}.shx")  # they change no number, and stored sweeps do not list them
_XDMF_FILE_REFERENCE = r">\s*([^<>:]+?):/"
_FILE_REFERENCE_PATTERNS = {
    ".geo": r'(?:Include|Merge|ShapeFromFile)[\s(]*"([^"]+)"',
    ".pvd": r'file="([^"]+)"',
    ".pvtu": r'Source="([^"]+)"',
    ".xdmf": _XDMF_FILE_REFERENCE,
    ".xmf": _XDMF_FILE_REFERENCE,
}


def companions(path: Path) -> list[Path]:
    """Return the files that belong to a data file, directly or through one another, in a fixed order.

    A missing file is left out here, since its reader reports it.
    """
    found = [path]
    for file in found:
        found += [other for other in dict.fromkeys(_direct_companions(file)) if other not in found]
    return found[1:]


def _direct_companions(path: Path) -> list[Path]:
    """Return the files that one file names, or that lie beside it with the same stem."""
    found = list(filter(None, (sidecar(path, name) for name in SIDECARS if name not in _UNHASHED_SIDECARS)))
    suffix = path.suffix.lower()
    for name in (
        re.findall(_FILE_REFERENCE_PATTERNS[suffix], read_text(path)) if suffix in _FILE_REFERENCE_PATTERNS else ()
    ):
        with suppress(CaseError):
            found.append(find_file(name, path.parent))
    with suppress(CaseError):
        found += included_files(path) if suffix in DECK_SUFFIXES else []
    return found
