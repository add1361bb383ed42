"""Cells and facets as sets of segments, triangles or tetrahedra, in true coordinates."""

import math

import numpy as np

from darcyx.assembly.cells import are_facets
from darcyx.domain.domain import Domain

# The simplices of a quadrilateral and of a hexahedron, by dimension, with the vertices in Basix's order.
_SIMPLICES_OF_BOXES = {
    2: [[0, 1, 3], [0, 3, 2]],
    3: [[0, 1, 3, 7], [0, 3, 2, 7], [0, 2, 6, 7], [0, 6, 4, 7], [0, 4, 5, 7], [0, 5, 1, 7]],
}


def vertices_of(domain: Domain, where: np.ndarray) -> np.ndarray:
    """Return the true coordinates of the vertices of some cells or facets."""
    return np.asarray(domain.nodes[domain.facet_nodes(where) if are_facets(where) else domain.cell_nodes[where]])


def sizes_of(domain: Domain, corners: np.ndarray) -> np.ndarray:
    """Return the length, area or volume of each simplex.

    In a radial mesh, it is multiplied by the distance from the axis.
    """
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / math.factorial(edges.shape[1])
    return np.asarray(sizes * radii_of(domain, corners.mean(axis=1)))


def radii_of(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Return the distances from the axis of a radial mesh, or else ones."""
    return points[..., 0] - domain.radial.centre[0] if domain.radial else np.ones(points.shape[:-1])


def split(domain: Domain, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the simplices that make up some cells or facets, and the index into `where` of each."""
    vertices, dimension = vertices_of(domain, where), domain.dimension - are_facets(where)
    if vertices.shape[1] == dimension + 1:
        return vertices, np.arange(len(where))
    pattern = _SIMPLICES_OF_BOXES[dimension]
    return vertices[:, pattern].reshape(-1, dimension + 1, 3), np.arange(len(where)).repeat(len(pattern))
