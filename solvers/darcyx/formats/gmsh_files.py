"""Meshes and scripts through Gmsh, which is imported only here and only when needed."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_cells
from darcyx.formats.text import read_text


@contextmanager
def gmsh_session() -> Iterator[Any]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise OSError(
            f"Gmsh does not load ({error}). On Debian or Ubuntu: apt-get install libglu1-mesa libgl1 libxcursor1"
            " libxft2 libxinerama1 libgomp1"
        ) from None
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("darcyx")
    try:
        yield gmsh
    except CaseError:
        raise
    except Exception as error:  # Gmsh raises plain Exceptions
        raise CaseError(f"Gmsh: {error}") from None
    finally:
        gmsh.finalize() if ours else gmsh.model.remove()


def extract(gmsh: Any) -> Any:
    """The current model's mesh and physical groups, as a meshio mesh."""
    import meshio
    from meshio.gmsh.common import _gmsh_to_meshio_order

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    blocks, entities = [], []
    for dimension, entity in gmsh.model.getEntities():
        for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            name = meshio.gmsh.gmsh_to_meshio_type[kind]
            cells = np.searchsorted(tags[order], nodes).reshape(len(elements), -1)
            blocks.append((name, _gmsh_to_meshio_order(name, cells)))
            entities.append((dimension, entity))
    sets: dict[str, list[np.ndarray]] = {}
    for dimension, group in gmsh.model.getPhysicalGroups():
        members = sets.setdefault(
            gmsh.model.getPhysicalName(dimension, group) or str(group), [np.arange(0)] * len(blocks)
        )
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, group):
            for i in (i for i, owner in enumerate(entities) if owner == (dimension, entity)):
                members[i] = np.arange(len(blocks[i][1]))
    return meshio.Mesh(coordinates.reshape(-1, 3)[order], blocks, cell_sets=sets)


def read_msh(path: Path) -> Any:
    with gmsh_session() as gmsh:
        gmsh.merge(str(path))
        return extract(gmsh)


def mesh_script(path: Path, size: float | None) -> Any:
    text = read_text(path)
    if re.search(r"\b(NonBlockingSystemCall|SystemCall|System|OnelabRun)\b", re.sub(r"//.*", "", text)):
        raise CaseError(f"{path.name} starts other programs; mesh it with Gmsh yourself and give the .msh file")
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as scratch:
        if path.read_bytes().replace(b"\r\n", b"\n") != text.encode():  # Gmsh reads plain UTF-8 only
            path = Path(scratch) / path.name
            path.write_text(text + "\n", encoding="utf-8")
        gmsh.merge(str(path))
        dimension = gmsh.model.getDimension()
        if size and dimension > 0:
            extent = np.sort(np.diff(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)[0])[-dimension:]
            check_cells(np.prod(extent / size), 1, "mesh.size")
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(max(dimension, 2))
        # As when Gmsh saves: if any cells are in a group, those in none are not part of the mesh.
        if gmsh.model.getPhysicalGroups(dimension):
            spare = [
                entity
                for entity in gmsh.model.getEntities(dimension)
                if not len(gmsh.model.getPhysicalGroupsForEntity(*entity))
            ]
            for entity in spare:
                gmsh.model.mesh.removeElements(*entity)
        return extract(gmsh)
