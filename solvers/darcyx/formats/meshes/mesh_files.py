"""The choice of a reader for a mesh, by the kind of file."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.account import comma_list
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes import gmsh_files
from darcyx.formats.meshes.conversion import from_meshio
from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.formats.meshes.vtk_files import read_vtk
from darcyx.formats.meshes.xdmf_files import read_xdmf
from darcyx.formats.text import read_text


def read_mesh_file(path: Path, size: float | None = None, scales_size: bool = False) -> MeshData:
    """Read a mesh file of any supported kind. The last two arguments are those of `mesh_script`."""
    suffix = path.suffix.lower()
    if suffix == ".geo":
        return from_meshio(gmsh_files.mesh_script(path, size, scales_size))
    if suffix == ".msh":
        return _read_msh(path)
    readers: dict[str, Callable[[Path], Any]] = dict.fromkeys((".vtu", ".pvtu", ".pvd", ".vtkhdf"), read_vtk)
    readers |= {".xdmf": read_xdmf, ".xmf": read_xdmf, ".vtk": _meshio_reader("vtk")}
    if suffix not in readers:
        raise CaseError(f"cannot read '{suffix}' files; use .msh, .geo, {', '.join(readers)} or an Eclipse .DATA file")
    return from_meshio(_read_or_refuse(readers[suffix], path))


def _meshio_reader(kind: str) -> Callable[[Path], Any]:
    import meshio

    return lambda path: getattr(meshio, kind).read(str(path))


def _read_or_refuse(read: Callable[[Path], Any], path: Path) -> Any:
    """Call a reader, and turn whatever it raises or complains of into a CaseError."""
    try:
        with contextlib.redirect_stderr(io.StringIO()) as printed:
            mesh = read(path)
    except CaseError:
        raise
    except Exception as error:  # the parsers raise whatever they run into
        raise CaseError(f"cannot read {path.name}: {error or type(error).__name__}") from None
    if "cannot handle" in printed.getvalue():
        raise CaseError(f"{path.name} has cells of a type that cannot be read; save it as .vtu, or triangulate it")
    return mesh


def _read_msh(path: Path) -> MeshData:
    """Read a .msh file: format 2 with meshio, and otherwise with Gmsh.

    Format 2 gives each cell its own group, which meshio keeps. Gmsh would give all cells of an entity the same group.
    """
    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch) / path.name  # Gmsh would also run a file of options beside the original
        content = _cleaned_content(path)
        clean.write_bytes(content)
        with_meshio = _meshio_reader("gmsh")
        if re.search(rb"\$MeshFormat\s+[12]", content[:4096]) and _data_follow_cells(content):
            with contextlib.suppress(CaseError):
                return _noting_empty_groups(from_meshio(_read_or_refuse(with_meshio, clean)))
        try:
            return _noting_empty_groups(from_meshio(gmsh_files.read_msh(clean, _entities_in_order(content))))
        except OSError as error:
            data = from_meshio(_read_or_refuse(with_meshio, clean))
            return data.with_warnings(f"{path.name} is read without Gmsh, so a part of a group may be lost. {error}")


def _cleaned_content(path: Path) -> bytes:
    """Return a .msh file's content in plain UTF-8, without blank lines and leading comments."""
    with path.open("rb") as file:
        binary = re.match(rb"\$MeshFormat\s+\S+ 1 ", file.read(4096))
    lines = [] if binary else filter(None, map(str.strip, read_text(path).split("\n")))
    content = path.read_bytes() if binary else "\n".join([*lines, ""]).encode()
    content = re.sub(rb"(?s)\A\$Comments.*?\$EndComments\n", b"", content)
    if not content.startswith(b"$MeshFormat") or b"$EndElements" not in content:
        raise CaseError(f"{path.name} is not a whole Gmsh mesh: it must hold $MeshFormat and $EndElements")
    return content


def _data_follow_cells(content: bytes) -> bool:
    """Return whether all cell data come in the order of the cells, which meshio assumes without checking."""
    sections = re.findall(rb"(?s)\$Element(?:s|Data)\n(.*?)\n\$End", content) if b"$ElementData" in content else []
    numbers = [re.findall(rb"(?m)^(\d+) \S", section) for section in sections]
    return all(np.array_equal(numbers[0], other) for other in numbers[1:]) or bool(re.match(rb"\S+\s+\S+ 1 ", content))


def _entities_in_order(content: bytes) -> list[tuple[int, int]]:
    """Return the entities in the order in which a text file of format 4.1 lists their cells.

    A user's list of cell values relies on that order, but Gmsh sorts the entities.
    """
    if not re.match(rb"\$MeshFormat\s+4\.1 0 ", content):
        return []
    lines = content.partition(b"$Elements\n")[2].partition(b"\n$EndElements")[0].split(b"\n")
    entities, index = [], 1
    while index < len(lines) and (block := re.fullmatch(rb"(\d)\s+(\d+)\s+\d+\s+(\d+)", lines[index])):
        entities.append((int(block[1]), int(block[2])))
        index += int(block[3]) + 1
    return entities


def _noting_empty_groups(data: MeshData) -> MeshData:
    """Return the mesh with a warning if it names groups but no cell belongs to any."""
    named = [*data.region_numbers.values(), *data.boundary_numbers.values()]
    if named and not data.regions and not data.facet_groups:
        return replace(data, region_numbers={}, boundary_numbers={}).with_warnings(
            f"the mesh names the groups {comma_list(named)}, but no cell is in any; Gmsh loses them when it saves"
            " format 2 with SaveAll, so use format 4.1"
        )
    return data
