"""Gmsh, XDMF and VTU files, read through meshio into `MeshData`."""

import contextlib
import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from darcyx.formats import gmsh_files
from darcyx.formats.errors import CaseError
from darcyx.formats.mesh_data import MeshData, row_labels, vertex_count
from darcyx.formats.text import read_text

_SHAPES = {"triangle": "triangle", "quad": "quadrilateral", "tetra": "tetrahedron", "hexahedron": "hexahedron"}
_FACET_VERTICES = {"line": 2, "triangle": 3, "quad": 4}
_SECOND_ORDER = ("triangle6", "quad9", "tetra10", "hexahedron27")
# Cell data that number the groups, as Gmsh, OpenGeoSys, FEniCS and others name them.
_TAGS = ("gmsh:physical", "materialids", "material_ids", "cell_tags", "name_to_read", "subdomains", "cellentityids")


def read_mesh_file(path: Path, size: float | None = None) -> MeshData:
    """`size` is the largest cell of a .geo file, in its own unit."""
    suffix = path.suffix.lower()
    if suffix not in (".msh", ".geo", ".xdmf", ".xmf", ".vtu", ".vtk"):
        raise CaseError(f"cannot read '{suffix}' files; use .msh, .geo, .xdmf or .vtu")
    if suffix == ".geo":
        return convert(gmsh_files.mesh_script(path, size))
    with tempfile.TemporaryDirectory() as scratch:
        if suffix != ".msh":
            return convert(_read_with_meshio(path, {".xmf": "xdmf"}.get(suffix, suffix[1:])))
        clean = _clean_msh(path, Path(scratch))
        try:
            return convert(_read_with_meshio(clean, "gmsh"))
        except CaseError:
            # meshio fails on valid files in which only some entities have a group.
            return convert(gmsh_files.read_msh(clean))


def _clean_msh(path: Path, scratch: Path) -> Path:
    with path.open("rb") as file:
        start = file.read(4096)
    if re.match(rb"\$MeshFormat\s+\S+ 1 ", start):
        return path
    text = "\n".join(filter(None, map(str.strip, read_text(path).split("\n")))) + "\n"
    if not text.startswith(("$MeshFormat", "$Comments")) or "$EndElements" not in text:
        raise CaseError(f"{path.name} is not a whole Gmsh mesh: it must hold $MeshFormat and $EndElements")
    (scratch / path.name).write_text(text, encoding="utf-8")
    return scratch / path.name


def _read_with_meshio(path: Path, kind: str) -> Any:
    import meshio

    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return _read_xdmf(path) if kind == "xdmf" else getattr(meshio, kind).read(str(path))
    except Exception as error:  # its parsers raise whatever they run into
        raise CaseError(f"cannot read {path.name}: {error or type(error).__name__}") from None


def _read_xdmf(path: Path) -> Any:
    """DOLFINx writes its tags as further grids, which meshio refuses."""
    from xml.etree import ElementTree

    import meshio
    from meshio.xdmf.main import XdmfReader

    grids = ElementTree.parse(path).getroot().findall("Domain/Grid")
    if len(grids) == 1:
        return meshio.xdmf.read(str(path))
    reader = XdmfReader(str(path))

    def data(grid: Any, name: str) -> np.ndarray:
        return np.asarray(reader._read_data_item(grid.find(f"{name}/DataItem")))

    def block(grid: Any) -> tuple[str, np.ndarray]:
        shape = grid.find("Topology").get("TopologyType")
        return "line" if shape == "PolyLine" else meshio.xdmf.common.xdmf_to_meshio_type[shape], data(grid, "Topology")

    tagged = [grid for grid in grids[1:] if grid.find("Topology") is not None and grid.find("Attribute") is not None]
    tags = [np.full(len(block(grids[0])[1]), -1), *(data(grid, "Attribute").ravel() for grid in tagged)]
    return meshio.Mesh(data(grids[0], "Geometry"), list(map(block, [grids[0], *tagged])), cell_data={"cell_tags": tags})


def _groups(mesh: Any, blocks: list[int], dimension: int) -> dict[str, np.ndarray]:
    """For each group, by name and by number, which cells of these blocks it has."""
    groups = {}
    names = {int(v[0]): name for name, v in mesh.field_data.items() if np.shape(v) == (2,) and v[1] == dimension}
    source = next((name for tag in _TAGS for name in mesh.cell_data if name.lower() == tag), None)
    if source:
        tags = np.concatenate([np.ravel(mesh.cell_data[source][i]) for i in blocks]).astype(int)
        for tag in np.unique(tags[tags >= (source == "gmsh:physical")]).tolist():
            groups[names.get(tag, str(tag))] = tags == tag
    for name, members in mesh.cell_sets.items():
        chosen = [np.isin(np.arange(len(mesh.cells[i])), [] if members[i] is None else members[i]) for i in blocks]
        if not name.startswith("gmsh:") and (mask := np.concatenate(chosen)).any():
            groups[name] = mask
    return groups


def convert(mesh: Any) -> MeshData:
    """Take the cells of highest dimension from a meshio mesh, with their groups and those of their facets."""
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dimension < 2:
        raise CaseError(
            "it has no 2D or 3D cells. Gmsh saves only what is in a physical group: add the surface or volume to one"
        )
    points = np.pad(np.asarray(mesh.points, dtype=float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    blocks = [i for i, block in enumerate(mesh.cells) if block.dim == dimension and len(block)]
    kinds = {mesh.cells[i].type for i in blocks}
    shapes = {kind.rstrip("0123456789") for kind in kinds}
    if not shapes <= set(_SHAPES) or (dimension == 3 and len(shapes) > 1):
        raise CaseError(
            f"it has cells of type {', '.join(sorted(kinds))}; a 3D mesh must be all tetrahedra or all hexahedra"
        )
    curved = len(kinds) == 1 and kinds <= set(_SECOND_ORDER)
    notes = [] if curved or kinds == shapes else ["the mesh's higher-order cells are taken as straight"]

    parts, start = [], 0
    for block in (mesh.cells[i] for i in blocks):
        cell = _SHAPES[block.type.rstrip("0123456789")]
        nodes = np.asarray(block.data[:, : None if curved else vertex_count(cell)], dtype=np.int64)
        if nodes.min() < 0 or nodes.max() >= len(points) or not np.isfinite(points[nodes]).all():
            raise CaseError("its cells name nodes that are missing or not finite")
        order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell), nodes.shape[1])
        part = MeshData(cell, points, nodes[:, order], start + np.arange(len(nodes)))
        parts.append(part.as_triangles() if cell == "quadrilateral" and len(shapes) > 1 else part)
        start += len(nodes)
    if len(shapes) > 1:
        notes.append("the mesh mixes triangles and quadrilaterals; each quadrilateral is cut in two")
    data = MeshData(parts[0].cell, points, np.vstack([p.cells for p in parts]), np.concatenate([p.rows for p in parts]))

    # Gmsh 2.2 repeats a cell for each group that it is in.
    labels = row_labels(data.vertices)
    regions = _groups(mesh, blocks, dimension)
    for members in regions.values():
        members[data.rows] = np.isin(labels, labels[members[data.rows]])
    data = data.keep(np.sort(np.unique(labels, return_index=True)[1]))
    kept, rows = np.unique(data.rows, return_inverse=True)
    cell_data = {name: np.concatenate([arrays[i] for i in blocks])[kept] for name, arrays in mesh.cell_data.items()}

    corners = 2 if dimension == 2 else 3 if data.cell == "tetrahedron" else 4
    sides = [i for i, block in enumerate(mesh.cells) if _FACET_VERTICES.get(block.type.rstrip("0123456789")) == corners]
    facet_groups = {}
    if sides:
        facets = np.vstack([mesh.cells[i].data[:, :corners] for i in sides]).astype(np.int64)
        facet_groups = {name: facets[members] for name, members in _groups(mesh, sides, dimension - 1).items()}
    return replace(
        data.straightened() if curved and data.is_straight() else data,
        rows=rows,
        regions={name: members[kept] for name, members in regions.items()},
        cell_data={name: values for name, values in cell_data.items() if not name.startswith("gmsh:")},
        facet_groups=facet_groups,
        notes=tuple(notes),
    )
