"""The cutting of prisms, pyramids and hexahedra into tetrahedra that match across their faces.

Every quadrilateral is cut from its lowest-numbered vertex, so the two cells beside it agree. A cell's tetrahedra then
join its own lowest vertex to the triangles that do not hold it.
"""

import numpy as np

_CELL_FACES = {  # by the number of vertices, which are in VTK's order
    5: ([0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]),
    6: ([0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]),
    8: ([0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]),
}


def as_triangles(faces: np.ndarray) -> np.ndarray:
    """Return the one or two triangles of each face, whose three or four vertices are given in cyclic order."""
    if faces.shape[1] == 3:
        return faces[:, None]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def has_distinct_vertices(rows: np.ndarray) -> np.ndarray:
    """Mark the rows that name no vertex twice. The other rows are collapsed cells."""
    return np.asarray(np.diff(np.sort(rows, axis=-1), axis=-1).all(axis=-1))


def as_tetrahedra(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the tetrahedra that these cells are cut into, and the cell that each comes from."""
    triangles = np.concatenate([as_triangles(cells[:, face]) for face in _CELL_FACES[cells.shape[1]]], axis=1)
    apex = np.broadcast_to(cells.min(axis=1)[:, None, None], (*triangles.shape[:2], 1))
    tetrahedra = np.concatenate([apex, triangles], axis=2)
    real = has_distinct_vertices(tetrahedra)
    return tetrahedra[real], np.nonzero(real)[0]
