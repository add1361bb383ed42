"""Refining a whole mesh where that pays, by halving some of its edges.

Simplices are bisected by DOLFINx. Quadrilaterals and hexahedra stay conforming only if a whole row or sheet of them is
cut, which in a box gives graded edges. A layered mesh is refined in plan, and gets more levels between its surfaces.
"""

import itertools
from dataclasses import replace

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from darcyx.case.problem import Box, Problem, RefinedMesh
from darcyx.domain import box
from darcyx.domain.partition import distribute
from darcyx.domain.refinement import Children, mesh_of_children
from darcyx.domain.whole_mesh import WholeMesh, mesh_hash, with_cells_of
from darcyx.formats.meshes.mesh_data import MeshData, connected_components, reference_edges, row_labels

# Bisection would give angles near 180° to the simplices of a box whose cells are flatter than this.
_MAX_ASPECT_FOR_BISECTION = 2.5
_CELLS_PER_BISECTION = {2: 3, 3: 10}  # about how many cells one halved edge adds, by dimension
_MAX_LENGTH_OVER_PATTERN = 1.75  # how much longer than those of a pattern's cell an edge may stay
_MAX_PASSES_FOR_PATTERN = 30


class _Bisections:
    """The possible cuts of a mesh of simplices: each edge by itself. `stretch` makes the medium isotropic."""

    def __init__(self, data: MeshData, stretch: np.ndarray) -> None:
        self._data, axes = data, data.axes()
        x = (data.points - data.points[data.cells[0, 0]])[:, axes] @ stretch[np.ix_(axes, axes)]
        self._mesh = mesh = distribute(MPI.COMM_SELF, data.cell, 1, np.array(data.vertices), x, ghosts=False)
        mesh.topology.create_connectivity(1, data.dimension)
        self._x, self.cut_of_edge = x, np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, 1, self.cut_of_edge)
        self.edges = np.asarray(mesh.geometry.input_global_indices)[nodes]
        self.costs = np.full(len(self.edges), _CELLS_PER_BISECTION[data.dimension])

    def made(self, is_chosen: np.ndarray) -> MeshData:
        """Return the mesh after the chosen cuts, and after the further ones that keep it conforming."""
        data = self._data
        fine, parents, _ = dolfinx.mesh.refine(self._mesh, self.cut_of_edge[is_chosen])
        parents = np.asarray(self._mesh.topology.original_cell_index)[parents[fine.topology.original_cell_index]]
        corners = self._x[data.vertices[parents]]
        arms = fine.geometry.x[fine.geometry.dofmaps[0], : data.dimension] - corners[:, :1]
        # Each reference coordinate of a child's vertex is 0, 1/2 or 1, and so is one digit of a number in base 3.
        digits = (2 * arms @ np.linalg.inv(corners[:, 1:] - corners[:, :1])).round().astype(int)
        places = 3 ** np.arange(data.dimension)
        shapes, shape_of_child = np.unique(np.sort(digits @ places, axis=1), axis=0, return_inverse=True)
        return mesh_of_children(
            data,
            [
                Children(parents[shape_of_child == i], shape[:, None] // places % 3 / 2)
                for i, shape in enumerate(shapes)
            ],
        )


class _Sheets:
    """The possible cuts of quadrilaterals or hexahedra: all edges that lie opposite one another, from cell to cell."""

    def __init__(self, data: MeshData) -> None:
        self._data, local = data, reference_edges(data.cell)
        axes = np.log2(local[:, 1] - local[:, 0]).astype(int)  # a vertex's number has one bit for each axis
        self.edges = data.vertices[:, local].reshape(-1, 2)
        directions = (np.arange(len(data.cells))[:, None] * data.dimension + axes).ravel()
        labels, count = row_labels(self.edges), len(data.cells) * data.dimension
        sheets = connected_components(count + labels.max() + 1, np.column_stack([directions, count + labels]))[1]
        self.cut_of_edge, self.costs = sheets[directions], np.bincount(sheets[:count])
        self._sheets_of_cells = sheets[:count].reshape(-1, data.dimension)

    def made(self, is_chosen: np.ndarray) -> MeshData:
        """Return the mesh after the chosen cuts."""
        corners, is_cut = basix.geometry(basix.CellType[self._data.cell]), is_chosen[self._sheets_of_cells]
        families = []
        for pattern in np.unique(is_cut, axis=0):
            parents = np.flatnonzero((is_cut == pattern).all(axis=1))
            shifts = itertools.product(*(range(1 + cut) for cut in pattern))
            families += [Children(parents, (corners + shift) / (1 + pattern)) for shift in shifts]
        return mesh_of_children(self._data, families)


class MeshCutter:
    """Halves edges of a problem's whole mesh. An edge is a pair of numbers of that mesh's points.

    `stretch` is the 3 × 3 matrix that makes the porous medium about isotropic. The cells keep good angles after it.
    """

    def __init__(self, problem: Problem, whole: WholeMesh, stretch: np.ndarray) -> None:
        assert whole.base and whole.own
        self._base, self._levels, self._source = whole.base, whole.levels, mesh_hash(whole.own)
        self._stretch = stretch
        if _needs_graded_edges(problem, stretch):
            assert isinstance(problem.mesh, Box)
            self._base = box.grid_of(problem.mesh, self._base)
        is_simplex = self._base.cell in ("triangle", "tetrahedron")
        self._cuts = _Bisections(self._base, stretch) if is_simplex else _Sheets(self._base)
        self._costs = self._cuts.costs  # the cuts of the levels follow those in plan
        if self._levels is not None:
            intervals = self._levels.size - 1
            self._costs = np.append(self._costs * intervals, np.full(intervals, len(self._base.cells)))
        self._groups = np.arange(self._costs.size)  # cuts with the same number are made together

    def tie(self, edges: np.ndarray, labels: np.ndarray) -> None:
        """Let edges that have the same label be halved only together."""
        cuts, count = self._cuts_of(edges), self._costs.size
        links = np.column_stack([cuts, count + labels])[cuts >= 0]
        self._groups = connected_components(count + labels.size, links)[1][:count]

    def _cuts_of(self, edges: np.ndarray) -> np.ndarray:
        """Return the cut that halves each edge, or -1 for a diagonal that a later split of the cells has added."""
        levels, in_base = np.divmod(edges, len(self._base.points))
        known = self._cuts.edges
        labels = row_labels(np.vstack([known, in_base]))
        by_label = np.full(labels.max() + 1, -1)
        by_label[labels[: len(known)]] = self._cuts.cut_of_edge
        is_vertical = in_base[:, 0] == in_base[:, 1]
        return np.where(is_vertical, self._cuts.costs.size + levels.max(axis=1) - 1, by_label[labels[len(known) :]])

    def refined(self, edges: np.ndarray, errors: np.ndarray, share: float, kept: np.ndarray) -> RefinedMesh | None:
        """Return the mesh in which the edges that have this share of the errors are halved, or None if none can be.

        The cuts with the most error for each new cell come first (Dörfler's marking). The edges in `kept` stay whole.
        """
        cuts, blocked = np.split(self._cuts_of(np.vstack([edges, kept])), [len(edges)])
        costs = np.bincount(self._groups, self._costs)
        gains = np.bincount(self._groups[cuts[cuts >= 0]], errors[cuts >= 0], costs.size)
        gains[self._groups[blocked[blocked >= 0]]] = 0
        if not gains.any():
            return None
        merits = gains / costs.clip(min=1)
        order = np.argsort(-merits)
        last = order[np.searchsorted(np.cumsum(gains[order]), (1 - 1e-9) * share * gains.sum())]
        # Cuts that tie are all made, so that a symmetric mesh stays symmetric, on any number of ranks.
        in_base, of_levels = np.split(merits[self._groups] >= (1 - 1e-3) * merits[last], [self._cuts.costs.size])
        base, levels = self._cuts.made(in_base) if in_base.any() else self._base, self._levels
        if levels is not None:
            levels = np.union1d(levels, (levels[:-1] + levels[1:])[of_levels] / 2)
        return RefinedMesh(
            self._source, base.cell, base.points, base.cells, base.rows, base.facet_groups, levels, self._stretch
        )

    def growth(self, refined: RefinedMesh) -> float:
        """Return the factor by which one of this cutter's refined meshes multiplies the number of cells."""
        in_height = (
            1 if self._levels is None or refined.levels is None else (refined.levels.size - 1) / (self._levels.size - 1)
        )
        return len(refined.cells) / len(self._base.cells) * in_height


def refined_like(pattern: RefinedMesh, problem: Problem, whole: WholeMesh) -> RefinedMesh:
    """Return a problem's unrefined mesh after cutting it until its cells are about as small as a pattern's."""
    assert whole.own
    own, source = whole.own, mesh_hash(whole.own)
    if pattern.source == source:
        return pattern
    refined = RefinedMesh(source, own.cell, own.points, own.cells, own.rows, own.facet_groups, None, pattern.stretch)
    sizes, base = _CellSizes(with_cells_of(pattern, own)), own
    for _ in range(_MAX_PASSES_FOR_PATTERN):
        edges, cutter = sizes.longer_edges(base), MeshCutter(problem, replace(whole, base=base), pattern.stretch)
        if (finer := cutter.refined(edges, np.ones(len(edges)), 1.0, edges[:0])) is None:
            break
        refined, problem, base = finer, replace(problem, refined=finer), with_cells_of(finer, own)
    return replace(refined, levels=pattern.levels)


class _CellSizes:
    """The size of a mesh's cells at any place and in any direction."""

    def __init__(self, data: MeshData) -> None:
        from scipy.spatial import KDTree

        self._centres, edges = KDTree(data.midpoints()), _edge_vectors(data)
        # In this metric, all edges of a simplex or a brick have the length 1, however flat it is.
        self._metrics = np.linalg.pinv(edges.mT @ edges, rtol=1e-14) * edges.shape[1] / data.dimension

    def longer_edges(self, other: MeshData) -> np.ndarray:
        """Return the edges of another mesh that are clearly longer than the nearest cell of this one."""
        metrics, edges = self._metrics[self._centres.query(other.midpoints())[1]], _edge_vectors(other)
        is_longer = (edges @ metrics * edges).sum(axis=2) > _MAX_LENGTH_OVER_PATTERN**2
        return np.asarray(other.vertices[:, reference_edges(other.cell)][is_longer])


def _edge_vectors(data: MeshData) -> np.ndarray:
    ends = data.points[data.vertices[:, reference_edges(data.cell)]]
    return np.asarray(ends[:, :, 1] - ends[:, :, 0])


def _needs_graded_edges(problem: Problem, stretch: np.ndarray) -> bool:
    """Return whether a problem has a box of flat simplices, whose grid is refined in their place."""
    shape = problem.mesh
    if (
        problem.refined
        or problem.refinements
        or not (isinstance(shape, Box) and shape.simplices and shape.diagonal != "crossed")
    ):
        return False
    if problem.active and not problem.layers:  # some of a grid cell's simplices may be inactive
        return False
    widths = (
        [np.diff(along) for along in shape.edges]
        if shape.edges
        else np.subtract(shape.upper, shape.lower) / shape.cells
    )
    stretched = np.hstack([width * np.linalg.norm(row) for width, row in zip(widths, stretch, strict=False)])
    return bool(stretched.max() > _MAX_ASPECT_FOR_BISECTION * stretched.min())
