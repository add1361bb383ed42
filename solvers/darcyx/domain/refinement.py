"""Cutting the cells of a mesh into children. Groups, cell data and curved shapes carry over.

DOLFINx refines neither curved cells nor the numbering that data files and checkpoints refer to.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np

from darcyx.formats.meshes.mesh_data import MeshData, lagrange, reference_facets, row_labels, rows_among

_WEIGHT_DENOMINATOR = 64  # a new node's weights on the old vertices are multiples of one over this number
# The three pairs of a tetrahedron's edges that do not meet.
_OPPOSITE_EDGES = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))


@dataclass(frozen=True, eq=False)
class Children:
    """New cells that all lie in the same way within their `parents`."""

    parents: np.ndarray
    vertices: np.ndarray  # in the reference coordinates of the parent


def refined_mesh(data: MeshData) -> MeshData:
    """Return a mesh in which every edge has been halved."""
    diagonals = _shortest_diagonals(data)
    return mesh_of_children(
        data,
        [
            Children(np.flatnonzero(diagonals == diagonal), vertices)
            for diagonal in np.unique(diagonals)
            for vertices in _halved_cell(data.cell, diagonal)
        ],
    )


def _halved_cell(cell: str, diagonal: int) -> np.ndarray:
    """Return the reference vertices of each child of a cell whose edges are all halved.

    A tetrahedron's four inner children share one of three diagonals.
    """
    corners = basix.geometry(basix.CellType[cell])
    pairs = [[(own, other) for other in range(len(corners))] for own in range(len(corners))]
    if cell == "triangle":
        pairs.append([(1, 2), (0, 2), (0, 1)])
    elif cell == "tetrahedron":
        a, b, c, d = _OPPOSITE_EDGES[diagonal]
        ring = itertools.pairwise([(a, c), (a, d), (b, d), (b, c), (a, c)])
        pairs += [[(a, b), (c, d), first, second] for first, second in ring]
    return np.asarray(corners[np.array(pairs)].mean(axis=2))


def _shortest_diagonals(data: MeshData) -> np.ndarray:
    """Return the shortest inner diagonal of each tetrahedron.

    Cutting along it keeps the cells' shapes from getting worse.
    """
    if data.cell != "tetrahedron":
        return np.zeros(len(data.cells), dtype=int)
    x = data.points[data.vertices] - data.points[data.vertices[:, :1]]
    lengths = np.array(
        [np.linalg.norm(x[:, a] + x[:, b] - x[:, c] - x[:, d], axis=1) for a, b, c, d in _OPPOSITE_EDGES]
    )
    return np.asarray((lengths <= lengths.min(axis=0) * (1 + 1e-9)).argmax(axis=0))


def mesh_of_children(data: MeshData, families: Sequence[Children]) -> MeshData:
    """Return the mesh of these children, whose vertices lie at their parents' vertices or halfway between them."""
    linear, shape = lagrange(data.cell, 1), lagrange(data.cell, 1 + data.curved)
    # A node's hash is a weighted sum of random numbers for the old vertices, on which all cells with that node agree.
    vertex_hashes = np.random.default_rng(0).integers(2**64, size=len(data.points), dtype=np.uint64)
    hashes, points = [], []
    for family in families:
        nodes = linear.tabulate(0, shape.points)[0, :, :, 0] @ family.vertices
        on_vertices = (_WEIGHT_DENOMINATOR * linear.tabulate(0, nodes)[0, :, :, 0]).round().astype(np.uint64)
        hashes.append(vertex_hashes[data.vertices[family.parents]] @ on_vertices.T)
        parents = data.points[data.cells[family.parents]]
        # From the first vertex, so that a coordinate that the whole cell shares stays exact.
        points.append(parents[:, :1] + shape.tabulate(0, nodes)[0, :, :, 0].round(12) @ (parents - parents[:, :1]))
    _, first, numbers = np.unique(np.concatenate(hashes), return_index=True, return_inverse=True)
    cells, parents = numbers.reshape(-1, data.cells.shape[1]), np.concatenate([family.parents for family in families])
    order = np.argsort(parents, kind="stable")
    return replace(
        data,
        points=np.concatenate(points).reshape(-1, 3)[first],
        cells=cells[order],
        rows=data.rows[parents[order]],
        facet_groups=_facet_groups_of_children(data, families, cells),
    )


def _facet_groups_of_children(data: MeshData, families: Sequence[Children], cells: np.ndarray) -> dict[str, np.ndarray]:
    """Return the groups of those facets of the children that lie in their parents' groups.

    `cells` has the nodes of the children, one family after another.
    """
    if not data.facet_groups:
        return {}
    corners = reference_facets(data.cell)
    grouped = np.concatenate(list(data.facet_groups.values()))
    is_candidate = np.isin(data.facets, grouped).all(axis=1)
    around = corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners  # a group's vertices go around the facet
    new_facets, old_facets, start = [], [], 0
    for family in families:
        weights = lagrange(data.cell, 1).tabulate(0, family.vertices)[0, :, :, 0]
        lies_on = weights[:, corners].sum(axis=2) > 1 - 1e-9  # by the child's vertex and the parent's facet
        for new, old in np.argwhere(lies_on[corners].all(axis=1)):
            members = np.flatnonzero(is_candidate[family.parents * len(corners) + old])
            new_facets.append(cells[start + members][:, around[new]])
            old_facets.append(family.parents[members] * len(corners) + old)
        start += family.parents.size
    facets, parents = np.concatenate(new_facets), np.concatenate(old_facets)
    once = np.unique(row_labels(facets), return_index=True)[1]  # an inner facet has come from both of its sides
    return {
        name: facets[once][rows_among(data.facets[parents[once]], group)] for name, group in data.facet_groups.items()
    }
