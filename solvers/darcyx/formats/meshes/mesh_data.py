"""A whole mesh as arrays, and the repairs that meshes from files need."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import basix
import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.splitting import as_tetrahedra, as_triangles

_MIN_JACOBIAN_RATIO = 0.4  # the smallest allowed Jacobian of a curved cell, relative to that of the straight cell


def lagrange(cell: str, degree: int) -> Any:
    """Return Basix's equispaced Lagrange element, which describes the geometry of a cell."""
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced)


def reference_facets(cell: str) -> np.ndarray:
    """Return the vertices of each facet of the reference cell."""
    return np.array(basix.topology(basix.CellType[cell])[-2])


def reference_edges(cell: str) -> np.ndarray:
    """Return the two vertices of each edge of the reference cell."""
    return np.array(basix.topology(basix.CellType[cell])[1])


def plane_axes(spread: np.ndarray) -> tuple[int, ...]:
    """Return the two axes of the coordinate plane that holds points of this extent, or () if no such plane does."""
    if spread.min() > 1e-7 * spread.max():
        return ()
    return tuple(axis for axis in range(3) if axis != 2 - spread[::-1].argmin())


def vertex_count(cell: str) -> int:
    return len(basix.topology(basix.CellType[cell])[0])


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Number the rows from 0, giving the same number to rows that hold the same set of integers."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(np.diff(rows[order], axis=0, prepend=rows[order[:1]]).any(axis=1))
    return labels


def rows_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the rows that hold the same set of integers as one of the `others`."""
    labels = row_labels(np.vstack([rows, others]))
    return np.isin(labels[: len(rows)], labels[len(rows) :])


def connected_components(count: int, pairs: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of connected components of a graph with these edges, and the component of each node."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return csgraph.connected_components(links, directed=False) if count else (0, np.arange(0))


@dataclass(frozen=True, eq=False)
class MeshData:
    """A whole mesh of one cell shape as NumPy arrays, with its groups, its cell data and its reader's remarks."""

    cell: str
    points: np.ndarray  # three coordinates each
    cells: np.ndarray  # nodes in Basix's order
    rows: np.ndarray  # the file's cell that each cell comes from, which indexes `regions` and `cell_data`
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    facet_groups: dict[str, np.ndarray] = field(default_factory=dict)  # vertices of each facet
    region_numbers: dict[str, str] = field(default_factory=dict)  # the names of groups, by their numbers
    boundary_numbers: dict[str, str] = field(default_factory=dict)
    refused_data: dict[str, str] = field(default_factory=dict)  # cell data that cannot be used, with the reason
    # The midpoints of each group's facets that lie inside the mesh.
    inner_facets: dict[str, np.ndarray] = field(default_factory=dict)
    # The counts of cells along each axis, if `rows` number the cells of a structured grid.
    structure: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return 2 if self.cell in ("triangle", "quadrilateral") else 3

    @property
    def vertices(self) -> np.ndarray:
        return self.cells[:, : vertex_count(self.cell)]

    @property
    def curved(self) -> bool:
        return self.cells.shape[1] > vertex_count(self.cell)

    @functools.cached_property
    def facets(self) -> np.ndarray:
        """Return the vertices of every facet of every cell, one cell after another."""
        corners = reference_facets(self.cell)
        return self.cells[:, corners].reshape(-1, corners.shape[1])

    @functools.cached_property
    def facet_labels(self) -> np.ndarray:
        """Return a number for each of `facets`, which is the same for the two sides of one facet."""
        return row_labels(self.facets)

    @functools.cached_property
    def is_outer(self) -> np.ndarray:
        """Mark those of `facets` that belong to one cell only."""
        return np.asarray(np.bincount(self.facet_labels)[self.facet_labels] == 1)

    def with_inner_facets(self) -> Self:
        """Return the mesh with `inner_facets` filled in from its facet groups."""
        inner = self.facets[~self.is_outer] if self.facet_groups else self.cells[:0]
        found: dict[str, np.ndarray] = {}
        for name, facets in self.facet_groups.items():
            facets = facets[rows_among(facets, inner[np.isin(inner, facets).all(axis=1)])]
            found |= {name: self.points[facets].mean(axis=1)} if len(facets) else {}
        return replace(self, inner_facets=found)

    def with_notes(self, *notes: str) -> Self:
        """Return the mesh with more notes for the user."""
        return replace(self, notes=(*self.notes, *notes))

    def with_warnings(self, *warnings: str) -> Self:
        """Return the mesh with more warnings for the user."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def place(self, point: np.ndarray) -> str:
        """Return a point's coordinates as text for a message."""
        return "(" + ", ".join(f"{point[axis]:.9g}" for axis in self.axes()) + ")"

    def midpoints(self) -> np.ndarray:
        return np.asarray(self.points[self.vertices].mean(axis=1))

    def keep(self, cells: np.ndarray) -> Self:
        """Return the mesh of these cells only."""
        return replace(self, cells=self.cells[cells], rows=self.rows[cells])

    def straightened(self) -> Self:
        """Return the mesh without its second-order nodes."""
        return replace(self, cells=self.vertices)

    def _straight_nodes(self, cells: np.ndarray) -> np.ndarray:
        """Return where the nodes of these second-order cells would lie if the cells were straight."""
        weights = lagrange(self.cell, 1).tabulate(0, lagrange(self.cell, 2).points)[0, :, :, 0]
        return np.asarray(weights @ self.points[cells[:, : weights.shape[1]]])

    def is_straight(self) -> bool:
        """Return whether all second-order cells are in fact straight."""
        x = self.points[self.cells]
        gaps = np.abs(self._straight_nodes(self.cells) - x).max(axis=(1, 2))
        return bool((gaps <= 1e-7 * np.ptp(x, axis=1).max(axis=1) + 1e-14 * np.abs(x).max()).all())

    def untangled(self) -> Self:
        """Return the mesh with those curved cells straightened that are folded or nearly so.

        No quadrature rule is accurate on such cells.
        """
        lattice = basix.create_lattice(basix.CellType[self.cell], 3, basix.LatticeType.equispaced, True)
        slopes = lagrange(self.cell, 2).tabulate(1, lattice)[1:, :, :, 0].transpose(1, 0, 2)
        points, axes = self.points.copy(), self.axes()
        mended, suspects = np.zeros(len(self.cells), dtype=bool), np.arange(len(self.cells))
        while suspects.size:
            cells = self.cells[suspects]
            straight = self._straight_nodes(cells)
            shapes = [(x - x[:, :1])[..., axes] for x in (points[cells], straight)]
            bad = np.zeros(suspects.size, dtype=bool)
            for slope in slopes:
                volume, straight_volume = (np.linalg.det(slope @ x) for x in shapes)
                bad |= volume * straight_volume < _MIN_JACOBIAN_RATIO * straight_volume**2
            points[cells[bad]], mended[suspects[bad]] = straight[bad], True
            suspects = np.flatnonzero(np.isin(self.cells, cells[bad]).any(axis=1) & ~mended)
        note = f"{mended.sum()} curved cell(s) are folded or nearly so, and are taken as straight"
        return replace(self, points=points).with_notes(note) if mended.any() else self

    def as_triangles(self) -> Self:
        """Return the mesh with each quadrilateral cut along a diagonal that lies inside it; the shorter if both do."""
        quads = self.vertices
        a, b, c, d = (self.points[quads[:, i]] for i in range(4))

        def quality(start: np.ndarray, end: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
            inside = (np.cross(end - start, left - start) * np.cross(end - start, right - start)).sum(axis=1) < 0
            return np.asarray(inside / np.linalg.norm(end - start, axis=1))

        first = quality(a, d, b, c) >= quality(b, c, a, d) * (1 - 1e-6)
        cells = np.where(first[:, None], quads[:, [0, 1, 3, 0, 2, 3]], quads[:, [0, 1, 2, 1, 2, 3]]).reshape(-1, 3)
        return replace(self, cell="triangle", cells=cells, rows=np.repeat(self.rows, 2))

    def as_tetrahedra(self) -> Self:
        """Return the mesh with each hexahedron cut into tetrahedra."""
        cells, parents = as_tetrahedra(self.vertices[:, [0, 1, 3, 2, 4, 5, 7, 6]])
        groups = {name: as_triangles(facets).reshape(-1, 3) for name, facets in self.facet_groups.items()}
        return replace(self, cell="tetrahedron", cells=cells, rows=self.rows[parents], facet_groups=groups)

    def axes(self) -> tuple[int, ...]:
        """Return which of x, y and z the mesh extends in."""
        if self.dimension == 3:
            return (0, 1, 2)
        axes = plane_axes(np.ptp(self.points[np.unique(self.cells)], axis=0))
        if not axes:
            raise CaseError(
                "its cells are surfaces, but not in a coordinate plane."
                " For a 3D model, put the volume in a physical group"
            )
        return axes

    def invalid_cells(self) -> np.ndarray:
        """Return the cells that have no volume or are folded. The vertices may run clockwise or anticlockwise."""
        kind = basix.CellType[self.cell]
        corners = basix.geometry(kind)[: 1 if self.cell in ("triangle", "tetrahedron") else None]
        slopes = lagrange(self.cell, 1).tabulate(1, corners)[1:, :, :, 0]
        x = self.points[:, self.axes()][self.vertices]
        jacobians = np.einsum("rpv,cvi->cpri", slopes, x - x[:, :1])
        shape = np.linalg.det(jacobians) / np.maximum(np.linalg.norm(jacobians, axis=3).prod(axis=2), 1e-300)
        signed = shape * np.sign(shape.sum(axis=1, keepdims=True))
        return np.flatnonzero(~((signed.min(axis=1) > -1e-9) & (signed.max(axis=1) > 1e-13)))

    def pieces(self) -> np.ndarray:
        """Return, for each cell, the number of the part of the mesh that it is connected to through facets."""
        labels, count = self.facet_labels, len(self.cells)
        pairs = np.column_stack([np.arange(labels.size) // len(reference_facets(self.cell)), count + labels])
        return connected_components(count + labels.max() + 1, pairs)[1][:count]


def structured_mesh(points: np.ndarray, counts: tuple[int, ...]) -> MeshData:
    """Return the mesh of quadrilaterals or hexahedra on a lattice of points, with x running fastest."""
    nodes = np.arange(math.prod(np.add(counts, 1))).reshape(np.add(counts, 1)[::-1])
    first, lowest = nodes[(slice(2),) * len(counts)].ravel(), nodes[(slice(-1),) * len(counts)].ravel()
    cell = "quadrilateral" if len(counts) == 2 else "hexahedron"
    return MeshData(cell, points, lowest[:, None] + first, np.arange(lowest.size), structure=counts)
