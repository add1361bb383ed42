"""The reading of meshes and .geo scripts through Gmsh, which is imported only here and only when needed."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_cells
from darcyx.formats.text import find_file, read_text

_QUOTED_TEXT = re.compile(r'"[^"\n]*"')
_REWRITTEN_STATEMENT = re.compile(
    r"""//[^\n]*|/\*.*?\*/|"[^"\n]*"|(?P<exit>\bExit\b[^;\n]*;)|(?P<folder>\bCurrentDir(?:ectory)?\b)"""
    r"""|\b(?P<command>Include|Merge|Save|Print)\s*"(?P<name>[^"\n]*)"\s*;"""
    r"""|\b(?:Include|Merge)\s+(?P<built>(?![^;]*(?:CurrentDir|"/))[A-Za-z_][^;]*);"""
    r"""|\bShapeFromFile\s*\(\s*"(?P<shape>[^"\n]*)"\s*\)""",
    re.DOTALL,
)
_MESH_EDITING_COMMAND = re.compile(r"\b(?:Plugin|RefineMesh|RecombineMesh|SetOrder|TransformMesh|Coherence\s+Mesh)\b")
_DEEPEST_INCLUDE = 10


@contextmanager
def gmsh_session() -> Iterator[Any]:
    """Yield the Gmsh module with an empty model, and turn Gmsh's errors into CaseErrors."""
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


def current_mesh(gmsh: Any, first: Sequence[tuple[int, int]] = ()) -> Any:
    """Return Gmsh's current mesh, groups and cell data as a meshio mesh, with the entities in `first` at its start."""
    import meshio
    from meshio.gmsh.common import _gmsh_to_meshio_order

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    blocks, entities, numbers = [], [], []
    for dimension, entity in dict.fromkeys([*first, *gmsh.model.getEntities()]):
        # The seams between the parts of a partitioned mesh inherit the groups of the cells around them.
        if gmsh.model.getParent(dimension, entity)[0] > dimension:
            continue
        for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            name = meshio.gmsh.gmsh_to_meshio_type[kind]
            cells = np.searchsorted(tags[order], nodes).reshape(len(elements), -1)
            blocks.append((name, _gmsh_to_meshio_order(name, cells)))
            entities.append((dimension, entity))
            numbers.append(elements)
    sets: dict[str, list[np.ndarray]] = {}
    names = {}
    for dimension, group in gmsh.model.getPhysicalGroups():
        if name := gmsh.model.getPhysicalName(dimension, group):
            names[f"{name}\n{dimension} {group}"] = np.array([group, dimension])  # a name may serve several
        members = sets.setdefault(name or str(group), [np.arange(0)] * len(blocks))
        owned = {(dimension, entity) for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, group)}
        for i in (i for i, owner in enumerate(entities) if owner in owned):
            members[i] = np.arange(len(blocks[i][1]))
    points = coordinates.reshape(-1, 3)[order]
    return meshio.Mesh(points, blocks, cell_data=_cell_data(gmsh, numbers), field_data=names, cell_sets=sets)


def _cell_data(gmsh: Any, numbers: list[np.ndarray]) -> dict[str, list[np.ndarray]]:
    """Return the last values of each view that has one for each cell, for the cells with these numbers in
    each block.
    """
    found = {}
    for view in gmsh.view.getTags():
        try:
            last = int(gmsh.view.option.getNumber(view, "NbTimeStep")) - 1
            kind, tags, values, _, components = gmsh.view.getHomogeneousModelData(view, last)
        except Exception:  # a view with its own points, such as a field of cell sizes
            continue
        if kind == "ElementData" and len(tags):
            order, values = np.argsort(tags), np.reshape(values, (-1, components))
            rows = [order[np.searchsorted(tags[order], block).clip(max=len(tags) - 1)] for block in numbers]
            found[gmsh.view.option.getString(view, "Name")] = [
                np.where((tags[row] == block)[:, None], values[row], np.nan)
                for row, block in zip(rows, numbers, strict=True)
            ]
    return found


def read_msh(path: Path, first: Sequence[tuple[int, int]]) -> Any:
    """Return a .msh file as a meshio mesh, with the cells of the entities in `first` at its start."""
    with gmsh_session() as gmsh:
        gmsh.merge(str(path))
        return current_mesh(gmsh, first)


def mesh_script(path: Path, size: float | None, scales_size: bool = False) -> Any:
    """Return the mesh that Gmsh would save from a .geo script, with cells no larger than `size` if that is given.

    `size` is in the unit of the output. With `scales_size`, the script's own factor on all sizes widens it too.
    """
    text = _self_contained_script(path)
    if re.search(r"\b(NonBlockingSystemCall|SystemCall|System|OnelabRun)\b", _QUOTED_TEXT.sub("", text)):
        raise CaseError(f"{path.name} starts other programs; mesh it with Gmsh yourself and give the .msh file")
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / path.name).write_text(text + "\n", encoding="utf-8")  # Gmsh reads plain UTF-8 only
        try:
            gmsh.merge(str(Path(scratch) / path.name))
        except Exception as error:
            raise CaseError(f"Gmsh: {str(error).replace(f'{scratch}/', '')}") from None
        dimension, factor = gmsh.model.getDimension(), gmsh.option.getNumber("Mesh.ScalingFactor")
        meshed = dimension > 1 and len(gmsh.model.mesh.getElementTypes(dimension))
        if size and meshed and _MESH_EDITING_COMMAND.search(_QUOTED_TEXT.sub("", text)):
            raise CaseError(f"{path.name} makes and changes its own mesh, so the size must be set there", "mesh.size")
        if size and dimension > 0:
            extent = np.sort(np.diff(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)[0])[-dimension:]
            check_cells(np.prod(extent * factor / size), 1, "mesh.size")
            widening = 1 if scales_size else max(gmsh.option.getNumber("Mesh.MeshSizeFactor"), 1)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size / factor / widening)
        if size or not meshed:
            gmsh.model.mesh.generate(max(dimension, 2))
        # As when Gmsh saves: if any cells are in a group, those in none are not part of the mesh.
        if gmsh.model.getPhysicalGroups(dimension) and not gmsh.option.getNumber("Mesh.SaveAll"):
            for entity in gmsh.model.getEntities(dimension):
                if not len(gmsh.model.getPhysicalGroupsForEntity(*entity)):
                    gmsh.model.mesh.removeElements(*entity)
        mesh = current_mesh(gmsh)
    mesh.points *= factor
    return mesh


def _self_contained_script(path: Path, depth: int = 0) -> str:
    """Return a script with its includes written out, changed to run from any folder, write no file and never exit."""
    if depth > _DEEPEST_INCLUDE:
        raise CaseError(f"{path.name} includes itself")

    def replaced(found: re.Match[str]) -> str:
        command, name = found["command"], found["name"]
        if found["exit"]:
            return "Abort;"
        if command in ("Save", "Print"):
            return ""
        if command in ("Include", "Merge") and name.lower().endswith(".geo"):
            return _self_contained_script(find_file(name, path.parent), depth + 1) + "\n"
        if found["folder"]:
            return f'"{path.parent}/"'
        if command:
            return f'{command} "{find_file(name, path.parent)}";'
        if found["built"]:
            return f'Merge StrCat("{path.parent}/", {found["built"]});'
        if found["shape"]:
            return f'ShapeFromFile("{find_file(found["shape"], path.parent)}")'
        return "\n" * found[0].count("\n") if found[0].startswith("/") else found[0]

    return _REWRITTEN_STATEMENT.sub(replaced, read_text(path))
