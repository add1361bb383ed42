"""Fields sampled on a regular grid in a coordinate plane: a 2D mesh itself, or a slice of a 3D one."""

from dataclasses import dataclass

import numpy as np

from darcyx.results.frames import Piece

# In VTK's numbering.
_SIMPLICES = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}
_EDGES = np.array([[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]])


@dataclass(frozen=True, eq=False)
class Plane:
    axes: tuple[int, int]
    x: np.ndarray  # centres of the pixels
    y: np.ndarray
    normal: int | None = None  # the third axis of a 3D mesh
    level: float = 0.0


def rasterize(pieces: list[Piece], plane: Plane) -> dict[str, np.ndarray]:
    """Each field by row and column, NaN outside the mesh; "part" numbers the parts in order of their names."""
    images: dict[str, np.ndarray] = {}
    parts = sorted({piece.part for piece in pieces})
    for piece in pieces:
        rows, columns, cells, nodes, weights = _locate(piece, plane)
        samples = {"part": np.full(rows.size, parts.index(piece.part))}
        for name, values in piece.values.items():
            samples[name] = np.einsum("pn,pn...->p...", weights, values[nodes]) if piece.on_points else values[cells]
        for name, values in samples.items():
            images.setdefault(name, np.full((plane.y.size, plane.x.size, *values.shape[1:]), np.nan))[rows, columns] = (
                values
            )
    return images


def _locate(piece: Piece, plane: Plane) -> tuple[np.ndarray, ...]:
    """For each pixel inside the piece: its row, column and cell, and the nodes and weights that interpolate there."""
    axes = [*plane.axes, *([] if plane.normal is None else [plane.normal])]
    count = len(axes) + 1
    pattern = _SIMPLICES.get(piece.cell_type, [list(range(piece.cells.shape[1]))])
    spacing = [plane.x[1] - plane.x[0], plane.y[1] - plane.y[0], 1.0][: len(axes)]
    points = (piece.points[:, axes] - [plane.x[0], plane.y[0], plane.level][: len(axes)]) / spacing
    cells = np.arange(len(piece.cells))
    if plane.normal is not None:
        heights = points[piece.cells, 2]
        cells = cells[(heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)]
    nodes, cells = piece.cells[cells][:, pattern].reshape(-1, len(pattern[0])), np.repeat(cells, len(pattern))
    corners = points[nodes[:, :count]]
    lower = np.maximum(np.ceil(corners[..., :2].min(axis=1)), 0).astype(int)
    sizes = np.maximum(
        np.minimum(np.floor(corners[..., :2].max(axis=1)) + 1, [plane.x.size, plane.y.size]).astype(int) - lower, 0
    )
    sides = corners[:, 1:] - corners[:, :1]
    kept = np.flatnonzero((sizes.prod(axis=1) > 0) & (np.linalg.det(sides) != 0))
    pixels = sizes[kept].prod(axis=1)
    owner = np.repeat(np.arange(kept.size), pixels)
    offset, simplex = np.arange(owner.size) - (np.cumsum(pixels) - pixels)[owner], kept[owner]
    places = np.zeros((owner.size, len(axes)), dtype=int)
    places[:, 1], places[:, 0] = np.divmod(offset, sizes[simplex, 0])
    places[:, :2] += lower[simplex]
    local = np.einsum("pi,pij->pj", places - corners[simplex, 0], np.linalg.inv(sides[kept])[owner])
    weights = np.column_stack([1 - local.sum(axis=1), local])
    inside = np.flatnonzero(weights.min(axis=1) > -1e-9)
    weights, simplex = weights[inside], simplex[inside]
    if nodes.shape[1] > count:
        weights = np.hstack(
            [weights * (2 * weights - 1), 4 * weights[:, _EDGES[: nodes.shape[1] - count]].prod(axis=2)]
        )
    return places[inside, 1], places[inside, 0], cells[simplex], nodes[simplex], weights
