"""The conversion of a meshio mesh, with its blocks of cells of any kind, to `MeshData`."""

import itertools
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np

from darcyx.formats.account import comma_list
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import MeshData, row_labels, rows_among
from darcyx.formats.meshes.splitting import as_tetrahedra, as_triangles

_CELL_SHAPES = {"triangle": "triangle", "quad": "quadrilateral", "tetra": "tetrahedron", "hexahedron": "hexahedron"}
_VERTEX_COUNTS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_SECOND_ORDER_CELL_TYPES = ("triangle6", "quad9", "tetra10", "hexahedron27")
# Cell data that number the groups, as Gmsh, OpenGeoSys, FEniCS and others name them.
_MATERIAL_ARRAY_NAMES = ("materialids", "material_ids")
_TAG_ARRAY_NAMES = ("gmsh:physical", *_MATERIAL_ARRAY_NAMES, "cell_tags", "name_to_read", "subdomains", "cellentityids")
_FLOW_FEATURE_NAME = re.compile(r"(?i)fract|fault|fissure|joint|kluft|conduit|pipe|drain|well|river|barrier|pile|wall")


def _block_shape(block: Any) -> str:
    return str(block.type.rstrip("0123456789"))


def _block_vertices(block: Any) -> np.ndarray:
    return np.asarray(block.data[:, : _VERTEX_COUNTS[_block_shape(block)]], dtype=np.int64)


def tag_data(names: Collection[str]) -> str | None:
    """Return the name of the cell data that number a mesh's regions, or None."""
    return next((name for tag in _TAG_ARRAY_NAMES for name in names if name.lower() == tag), None)


def _group_names(mesh: Any, dimension: int) -> dict[str, str]:
    """Return the names of the physical groups of one dimension, by their numbers."""
    entries = ((name, entry) for name, entry in mesh.field_data.items() if np.shape(entry) == (2,))
    return {str(int(entry[0])): name.partition("\n")[0] for name, entry in entries if entry[1] == dimension}


def _group_masks(mesh: Any, blocks: list[int], dimension: int) -> dict[str, np.ndarray]:
    """Return a mask of the cells of these blocks for each group, keyed by its name or else its number."""
    groups, names = {}, _group_names(mesh, dimension)
    if source := tag_data(mesh.cell_data):
        tags = np.concatenate([np.ravel(mesh.cell_data[source][i]) for i in blocks]).astype(int)
        tags = np.abs(tags) if source == "gmsh:physical" else tags  # the sign is an orientation
        for tag in np.unique(tags[tags >= (source == "gmsh:physical")]).tolist():
            groups[names.get(str(tag), str(tag))] = tags == tag
    for name, members in mesh.cell_sets.items():
        chosen = [np.isin(np.arange(len(mesh.cells[i])), [] if members[i] is None else members[i]) for i in blocks]
        if not name.startswith("gmsh:") and (mask := np.concatenate(chosen)).any():
            groups[name] = mask
    return groups


def from_meshio(mesh: Any) -> MeshData:
    """Return a meshio mesh's cells of highest dimension, with their groups and the groups of their facets."""
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dimension < 2:
        raise CaseError(
            "it has no 2D or 3D cells. Gmsh saves only what is in a physical group: add the surface or volume to one"
        )
    if unknown := {block.type for block in mesh.cells if block.dim and _block_shape(block) not in _VERTEX_COUNTS}:
        raise CaseError(f"it has cells of type {', '.join(sorted(unknown))}; triangulate it first")
    blocks = [i for i, block in enumerate(mesh.cells) if block.dim == dimension and len(block)]
    data = _cells_of_one_shape(mesh, blocks)

    # Gmsh 2.2 repeats a cell for each group that it is in.
    labels = row_labels(data.vertices)
    regions = _group_masks(mesh, blocks, dimension)
    for members in regions.values():
        members[data.rows] = np.isin(labels, labels[members[data.rows]])
    data = data.keep(np.sort(np.unique(labels, return_index=True)[1]))
    kept, rows = np.unique(data.rows, return_inverse=True)
    cell_data = {name: np.concatenate([arrays[i] for i in blocks])[kept] for name, arrays in mesh.cell_data.items()}
    data = replace(
        data.straightened() if data.curved and data.is_straight() else data,
        rows=rows,
        regions={name: members[kept] for name, members in regions.items()},
        cell_data={name: values for name, values in cell_data.items() if not name.startswith("gmsh:")},
        facet_groups=_facet_groups(mesh, data),
        region_numbers=_group_names(mesh, dimension),
        boundary_numbers=_group_names(mesh, dimension - 1),
    )
    for lower in range(1, dimension):
        data = _account_for_inner_cells(mesh, data, lower)
    return data


def _cells_of_one_shape(mesh: Any, blocks: list[int]) -> MeshData:
    """Return the cells of these blocks in one shape. If the file has several shapes, all are cut into simplices."""
    points = np.pad(np.asarray(mesh.points, dtype=float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    kinds, shapes = {mesh.cells[i].type for i in blocks}, {_block_shape(mesh.cells[i]) for i in blocks}
    curved = len(kinds) == 1 and kinds <= set(_SECOND_ORDER_CELL_TYPES)
    cut = len(shapes) > 1 or not shapes <= set(_CELL_SHAPES)
    parts, start = [], 0
    for block in (mesh.cells[i] for i in blocks):
        nodes = np.asarray(block.data, dtype=np.int64) if curved else _block_vertices(block)
        if nodes.min() < 0 or nodes.max() >= len(points) or not np.isfinite(points[nodes]).all():
            raise CaseError("its cells name nodes that are missing or not finite")
        if cut and block.dim == 3 and nodes.shape[1] > 4:
            tetrahedra, parents = as_tetrahedra(nodes)
            part = MeshData("tetrahedron", points, tetrahedra, start + parents)
        else:
            cell = _CELL_SHAPES[_block_shape(block)]
            order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell), nodes.shape[1])
            part = MeshData(cell, points, nodes[:, order], start + np.arange(len(nodes)))
        parts.append(part.as_triangles() if cut and part.cell == "quadrilateral" else part)
        start += len(nodes)
    data = MeshData(parts[0].cell, points, np.vstack([p.cells for p in parts]), np.concatenate([p.rows for p in parts]))
    if not curved and kinds != shapes:
        data = data.with_notes("the mesh's higher-order cells are taken as straight")
    if cut and data.dimension == 2:
        return data.with_notes("the mesh mixes triangles and quadrilaterals; each quadrilateral is cut in two")
    others = ", ".join(sorted(shapes - {"tetra"})).replace("wedge", "prism")
    return data.with_notes(f"each {others} of the mesh is cut into tetrahedra") if cut else data


def _block_as_facets(block: Any, data: MeshData) -> np.ndarray:
    """Return, for each cell of a lower-dimensional block, the one or two facets of the mesh that it would be."""
    return (
        as_triangles(_block_vertices(block))
        if data.cell == "tetrahedron" and block.dim == 2
        else _block_vertices(block)[:, None]
    )


def _facet_groups(mesh: Any, data: MeshData) -> dict[str, np.ndarray]:
    """Return the vertices of the facets in each group."""
    sides = [i for i, block in enumerate(mesh.cells) if block.dim == data.dimension - 1 and len(block)]
    sides = [i for i in sides if data.cell != "hexahedron" or _block_shape(mesh.cells[i]) == "quad"]
    if not sides:
        return {}
    pieces = [_block_as_facets(mesh.cells[i], data) for i in sides]
    facets = np.vstack([piece.reshape(-1, piece.shape[2]) for piece in pieces])
    counts = np.concatenate([np.full(len(piece), piece.shape[1]) for piece in pieces])
    return {
        name: facets[members.repeat(counts)] for name, members in _group_masks(mesh, sides, data.dimension - 1).items()
    }


def _account_for_inner_cells(mesh: Any, data: MeshData, dimension: int) -> MeshData:
    """Note that lines or surfaces inside the mesh carry no flow, and refuse them if the file gives them materials."""
    blocks = [i for i, block in enumerate(mesh.cells) if block.dim == dimension and len(block)]
    if not blocks:
        return data
    outer = data.facets[data.is_outer]
    if dimension < data.dimension - 1:
        outer = np.vstack([outer[:, pair] for pair in itertools.combinations(range(outer.shape[1]), 2)])
    firsts = [_block_as_facets(mesh.cells[i], data)[:, 0] for i in blocks]
    firsts = [np.resize(first.T, (outer.shape[1], len(first))).T for first in firsts]  # a triangle among hexahedra
    inner = ~rows_among(np.vstack(firsts), outer)
    if not inner.any():
        return data
    place = data.place(data.points[np.vstack(firsts)[inner.argmax()]].mean(axis=0))
    what = f"{inner.sum()} {('line', 'surface')[dimension - 1]} cell(s) inside the mesh, the first at {place}"
    cure = "Such cells carry no flow: mesh a fracture as a thin region of whole cells, or take them out of the file"
    if (tag_data(mesh.cell_data) or "").lower() in _MATERIAL_ARRAY_NAMES:
        raise CaseError(f"{what}, have materials of their own. {cure}")
    refused = {
        name: f"'{name}' has values on {what}. {cure}"
        for name in data.cell_data
        if np.nan_to_num(np.concatenate([mesh.cell_data[name][i] for i in blocks])[inner]).any()
    }
    data = replace(data, refused_data=data.refused_data | refused)
    names = [name for name, members in _group_masks(mesh, blocks, dimension).items() if members[inner].any()]
    remark = f"{what}, in the group(s) {comma_list(names)}, neither carry nor block any flow"
    if any(map(_FLOW_FEATURE_NAME.search, names)):
        return data.with_warnings(remark)
    return data.with_notes(remark) if names else data
