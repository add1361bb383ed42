"""Cutting every cell of a mesh in two along each edge. Groups, cell data and curved shapes carry over.

DOLFINx refines neither curved cells nor the numbering that data files and checkpoints refer to.
"""

import itertools
from dataclasses import replace

import basix
import numpy as np

from darcyx.formats.meshes.mesh_data import MeshData, lagrange

_WEIGHT_DENOMINATOR = 64  # a new node's weights on the old vertices are multiples of one over this number
# The three pairs of a tetrahedron's edges that do not meet.
_OPPOSITE_EDGES = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))


def _child_vertices(cell: str, diagonal: int = 0) -> np.ndarray:
    """Return the reference vertices of each child of a cell.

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


def _child_nodes(cell: str, degree: int, diagonal: int = 0) -> np.ndarray:
    """Return the reference coordinates of the nodes of a cell's children, one child after another."""
    weights = lagrange(cell, 1).tabulate(0, lagrange(cell, degree).points)[0, :, :, 0]
    return np.concatenate(weights @ _child_vertices(cell, diagonal))


def _node_hashes(cell: str, nodes: np.ndarray, vertex_hashes: np.ndarray) -> np.ndarray:
    """Return a hash for each new node of each cell, on which all cells with that node agree.

    `vertex_hashes` are random numbers for the vertices.
    """
    weights = (_WEIGHT_DENOMINATOR * lagrange(cell, 1).tabulate(0, nodes)[0, :, :, 0]).round().astype(np.uint64)
    return np.asarray(vertex_hashes @ weights.T)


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


def refined_mesh(data: MeshData) -> MeshData:
    """Return a mesh in which every edge has been halved."""
    degree, count, width = 1 + data.curved, 2**data.dimension, data.cells.shape[1]
    vertex_hashes = np.random.default_rng(0).integers(2**64, size=len(data.points), dtype=np.uint64)
    names = np.empty((len(data.cells), count * width), dtype=np.uint64)
    points = np.empty((*names.shape, 3))
    diagonals = _shortest_diagonals(data)
    for diagonal in np.unique(diagonals):
        chosen, nodes = diagonals == diagonal, _child_nodes(data.cell, degree, diagonal)
        names[chosen] = _node_hashes(data.cell, nodes, vertex_hashes[data.vertices[chosen]])
        parents = data.points[data.cells[chosen]]
        # From the first vertex, so that a coordinate that the whole cell shares stays exact.
        weights = lagrange(data.cell, degree).tabulate(0, nodes)[0, :, :, 0].round(12)
        points[chosen] = parents[:, :1] + weights @ (parents - parents[:, :1])
    known, first, cells = np.unique(names, return_index=True, return_inverse=True)

    def refined_facets(facets: np.ndarray) -> np.ndarray:
        shape = {2: "interval", 3: "triangle", 4: "quadrilateral"}[facets.shape[1]]
        # In a group, the vertices go around the facet.
        order = [0, 1, 3, 2] if shape == "quadrilateral" else slice(None)
        found = _node_hashes(shape, _child_nodes(shape, 1), vertex_hashes[facets[:, order]]).reshape(
            -1, facets.shape[1]
        )[:, order]
        return np.searchsorted(known, found[np.isin(found, known).all(axis=1)])

    return replace(
        data,
        points=points.reshape(-1, 3)[first],
        cells=cells.reshape(-1, width),
        rows=np.repeat(data.rows, count),
        facet_groups={name: refined_facets(facets) for name, facets in data.facet_groups.items()},
    )
