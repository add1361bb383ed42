"""The sampling of fields on a grid of pixels in a coordinate plane: that of a 2D mesh, or a slice of a 3D one."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from darcyx.results.vtu import Piece

# In VTK's numbering.
_SIMPLICES_OF_CELLS = {
    "quad": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}
_SIMPLEX_EDGES = np.array([[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]])
_LINES_PER_PART = 500_000  # how many vertical lines through cells are held at once


@dataclass(frozen=True, eq=False)
class Plane:
    """A grid of pixels in a coordinate plane."""

    axes: tuple[int, int]
    x: np.ndarray  # centres of the pixels
    y: np.ndarray
    normal: int | None = None  # the third axis of a 3D mesh
    level: float = 0.0

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Return the left, right, bottom and top edges of the grid."""
        x, y = self.x, self.y
        return 1.5 * x[0] - 0.5 * x[1], 1.5 * x[-1] - 0.5 * x[-2], 1.5 * y[0] - 0.5 * y[1], 1.5 * y[-1] - 0.5 * y[-2]

    def coarsened(self, factor: int) -> "Plane":
        """Return a grid over the same area, whose pixels are about this many times as wide."""
        left, right, bottom, top = self.extent
        columns, rows = (max(2, round(centres.size / factor)) for centres in (self.x, self.y))
        x = left + (np.arange(columns) + 0.5) / columns * (right - left)
        return replace(self, x=x, y=bottom + (np.arange(rows) + 0.5) / rows * (top - bottom))

    def fractions(self, points: np.ndarray) -> np.ndarray:
        """Return the positions of points in the plane as fractions of its width and its height."""
        left, right, bottom, top = self.extent
        return np.asarray((points - [left, bottom]) / [right - left, top - bottom])


class Rasterizer:
    """Samples fields on planes. It remembers where the pixels lie in the cells, for later frames."""

    def __init__(self) -> None:
        self._located: dict[tuple[Plane, int, bool], tuple[Piece, tuple[np.ndarray, ...]]] = {}

    def images(self, pieces: list[Piece], plane: Plane) -> dict[str, np.ndarray]:
        """Return an image of each field, with NaN outside the mesh. The image "part" numbers the parts by name."""
        images: dict[str, np.ndarray] = {}
        parts = sorted({piece.part for piece in pieces})
        for number, piece in enumerate(pieces):
            pixels, cells, nodes, weights = self._locate(number, piece, plane)
            samples = {"part": np.full(pixels.size, parts.index(piece.part))}
            for name, values in piece.values.items():
                samples[name] = (
                    np.einsum("pn,pn...->p...", weights, values[nodes])
                    if piece.on_points
                    else values.take(cells, axis=0)
                )
            for name, values in samples.items():
                if name not in images:
                    images[name] = np.full((plane.y.size, plane.x.size, *values.shape[1:]), np.nan)
                images[name].reshape(-1, *values.shape[1:])[pixels] = values
        return images

    def _locate(self, number: int, piece: Piece, plane: Plane) -> tuple[np.ndarray, ...]:
        key = plane, number, piece.on_points
        known = self._located[key][0] if key in self._located else None
        # A run that was resumed on other ranks has other pieces from then on.
        if not (known and np.array_equal(known.cells, piece.cells) and np.array_equal(known.points, piece.points)):
            self._located[key] = piece, _locate_pixels(piece, plane)
        return self._located[key][1]


def rasterize(pieces: list[Piece], plane: Plane) -> dict[str, np.ndarray]:
    """Return the images of a single frame, as `Rasterizer.images` does."""
    return Rasterizer().images(pieces, plane)


def _indices_in_intervals(first: np.ndarray, last: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval and the index of every index below `size` that lies in one of these intervals."""
    first, last = np.ceil(np.clip(first - 1e-6, 0, size)).astype(int), np.floor(np.clip(last + 1e-6, -1, size - 1))
    counts = np.maximum(last.astype(int) - first + 1, 0)
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) + np.repeat(first - np.cumsum(counts) + counts, counts)


def _simplices_of_cell(piece: Piece) -> list[list[int]]:
    """Return the nodes of the simplices that make up each cell of a piece."""
    return _SIMPLICES_OF_CELLS.get(piece.cell_type, [list(range(piece.cells.shape[1]))])


def _weight_gradients(sides: np.ndarray) -> np.ndarray:
    """Return the gradients of the barycentric weights of simplices, from the sides at their first corners."""
    gradients = np.linalg.inv(sides)
    return np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)


def _stretch_inside(starts: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where lines enter and leave their simplices. Each weight is linear along a line, and positive inside."""
    with np.errstate(all="ignore"):
        zeros = -starts / slopes
    first = np.where(slopes > 0, zeros, np.where((slopes == 0) & (starts < 0), np.inf, -np.inf)).max(axis=1)
    return first, np.where(slopes < 0, zeros, np.inf).min(axis=1)


def _locate_pixels(piece: Piece, plane: Plane) -> tuple[np.ndarray, ...]:
    """Return the pixels inside a piece and their cells, and for a field on points, their nodes and weights."""
    axes = [*plane.axes, *([] if plane.normal is None else [plane.normal])]
    count = len(axes) + 1
    pattern = _simplices_of_cell(piece)
    spacing = [plane.x[1] - plane.x[0], plane.y[1] - plane.y[0], 1.0][: len(axes)]
    points = (piece.points[:, axes] - [plane.x[0], plane.y[0], plane.level][: len(axes)]) / spacing
    cells = np.arange(len(piece.cells))
    if plane.normal is not None:
        heights = points[piece.cells, 2]
        cells = cells[(heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)]
    nodes, cells = piece.cells[cells][:, pattern].reshape(-1, len(pattern[0])), np.repeat(cells, len(pattern))
    corners = points[nodes[:, :count]]
    sides = corners[:, 1:] - corners[:, :1]
    simplex, rows = _indices_in_intervals(corners[..., 1].min(axis=1), corners[..., 1].max(axis=1), plane.y.size)
    solid = np.linalg.det(sides) != 0
    sides[~solid] = np.eye(len(axes))
    simplex, rows = simplex[solid[simplex]], rows[solid[simplex]]
    gradients = _weight_gradients(sides)
    origins = np.eye(count)[0] - np.einsum("si,sij->sj", corners[:, 0], gradients)
    starts, slopes = origins[simplex] + rows[:, None] * gradients[simplex, 1], gradients[simplex, 0]
    run, columns = _indices_in_intervals(*_stretch_inside(starts + 1e-9, slopes), plane.x.size)
    pixels, simplex = rows[run] * plane.x.size + columns, simplex[run]
    if not piece.on_points:
        return pixels, cells[simplex], np.empty(0), np.empty(0)
    weights = starts[run] + columns[:, None] * slopes[run]
    return pixels, cells[simplex], nodes[simplex], _node_weights(weights, nodes.shape[1])


def _node_weights(barycentric: np.ndarray, node_count: int) -> np.ndarray:
    """Return the weights of the nodes of a linear or a quadratic simplex at some points."""
    if node_count == barycentric.shape[1]:
        return barycentric
    edges = _SIMPLEX_EDGES[: node_count - barycentric.shape[1]]
    return np.hstack([barycentric * (2 * barycentric - 1), 4 * barycentric[:, edges].prod(axis=2)])


def sums_in_plan(piece: Piece, plane: Plane, bands: np.ndarray, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the thickness of a piece under each pixel of a plan view, and the integral of each field over it.

    Each cell adds to the image that `bands` gives for it, of which there are `count`. A 2D cell has the thickness 1.
    The integrals have a last axis for the components.
    """
    shape = (count, plane.y.size, plane.x.size)
    fields = {name: values[:, None] if values.ndim == 1 else values for name, values in piece.values.items()}
    thickness = np.zeros(math.prod(shape))
    sums = {name: np.zeros((thickness.size, values.shape[1])) for name, values in fields.items()}
    is_solid = piece.cell_type.startswith(("tetra", "hexa"))
    parts: Iterable[tuple[np.ndarray, ...]] = (
        _vertical_lines(piece, plane) if is_solid else [(*_locate_pixels(piece, plane), np.ones(1))]
    )
    for pixels, cells, nodes, weights, lengths in parts:
        index = pixels + bands[cells] * plane.x.size * plane.y.size
        np.add.at(thickness, index, lengths)
        for name, values in fields.items():
            found = np.einsum("pn,pnk->pk", weights, values[nodes]) if piece.on_points else values[cells]
            np.add.at(sums[name], index, found * np.reshape(lengths, (-1, 1)))
    return thickness.reshape(shape), {name: values.reshape(*shape, -1) for name, values in sums.items()}


def _vertical_lines(piece: Piece, plane: Plane) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield, a part at a time, where the vertical lines through the pixels cross the cells of a 3D piece.

    Each crossing has its pixel, its cell, the nodes and their weights at its middle, and its length.
    """
    pattern = _simplices_of_cell(piece)
    spacing = [plane.x[1] - plane.x[0], plane.y[1] - plane.y[0], 1.0]
    # The odd shift keeps the lines out of vertical facets, where they would count twice.
    points = (piece.points - [plane.x[0], plane.y[0], 0]) / spacing + [1.3e-6, 0.7e-6, 0]
    nodes = piece.cells[:, pattern].reshape(-1, len(pattern[0]))
    areas = (np.ptp(points[nodes[:, :4], :2], axis=1) + 1).prod(axis=1)
    for part in np.split(np.arange(len(nodes)), 1 + np.flatnonzero(np.diff(areas.cumsum() // _LINES_PER_PART))):
        part = part[np.linalg.det(np.diff(points[nodes[part, :4]], axis=1)) != 0]
        corners = points[nodes[part, :4]]
        lower, upper = corners.min(axis=1), corners.max(axis=1)
        simplex, rows = _indices_in_intervals(lower[:, 1], upper[:, 1], plane.y.size)
        run, columns = _indices_in_intervals(lower[simplex, 0], upper[simplex, 0], plane.x.size)
        simplex, rows = simplex[run], rows[run]
        gradients = _weight_gradients(corners[:, 1:] - corners[:, :1])[simplex]
        arms = np.column_stack([columns, rows]) - corners[simplex, 0, :2]
        starts, slopes = np.eye(4)[0] + np.einsum("pi,pij->pj", arms, gradients[:, :2]), gradients[:, 2]
        bottom, top = _stretch_inside(starts, slopes)
        hit = np.flatnonzero(top > bottom)
        weights = _node_weights(starts[hit] + slopes[hit] * (bottom[hit] + top[hit])[:, None] / 2, nodes.shape[1])
        owners = part[simplex[hit]]
        yield (
            rows[hit] * plane.x.size + columns[hit],
            owners // len(pattern),
            nodes[owners],
            weights,
            top[hit] - bottom[hit],
        )
