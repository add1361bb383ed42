"""The check that cells meet facet to facet. Where they do not, the gap would act as an unintended no-flow barrier."""

from dataclasses import dataclass
from typing import Self

import basix
import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import MeshData, lagrange, reference_facets, rows_among

# Another cell is looked for at these distances beyond an outer facet, as fractions of the way from its cell's middle.
_TOUCHING_OFFSET, _NEAR_OFFSET, _OVERLAP_OFFSET = 1e-6, 2e-3, -0.05
_CELLS_PER_CHUNK = 20_000  # cells whose neighbourhoods are searched at once


@dataclass(frozen=True, eq=False)
class Surface:
    """Some outer facets of a mesh, each with its cell and its midpoint."""

    cells: np.ndarray
    middles: np.ndarray
    outwards: np.ndarray  # the vector from the middle of the cell to that of the facet

    @classmethod
    def of(cls, data: MeshData, points: np.ndarray, facets: np.ndarray) -> Self:
        """Return the surface of these facets, which are numbered through all cells as in `MeshData.facets`."""
        corners = reference_facets(data.cell)
        cells, local = np.divmod(facets, len(corners))
        middles = points[data.cells[cells[:, None], corners[local]]].mean(axis=1)
        return cls(cells, middles, middles - points[data.vertices[cells]].mean(axis=1))

    @classmethod
    def joined(cls, surfaces: list[Self], own: int) -> Self:
        """Return the surfaces of several parts of a mesh as one, with cell numbers for the part `own` only."""
        cells = [part.cells if i == own else np.full_like(part.cells, -1) for i, part in enumerate(surfaces)]
        middles, outwards = np.vstack([p.middles for p in surfaces]), np.vstack([p.outwards for p in surfaces])
        return cls(np.concatenate(cells), middles, outwards)

    def other_cells(self, data: MeshData, points: np.ndarray) -> np.ndarray:
        """Return three masks of the facets: whether another cell overlaps each, touches it, or lies near it."""
        probes = np.concatenate(
            [self.middles + share * self.outwards for share in (_OVERLAP_OFFSET, _TOUCHING_OFFSET, _NEAR_OFFSET)]
        )
        return _lies_in_another_cell(data, points, probes, np.tile(self.cells, 3)).reshape(3, -1)


def check_conformity(data: MeshData) -> MeshData:
    """Refuse overlapping cells and hanging nodes, and return the mesh with a note or a warning about any cut."""
    from scipy.spatial import KDTree

    points = data.points[:, data.axes()] - data.points[data.cells[0, 0], data.axes()]
    _check_sides(data, points)
    outer = np.flatnonzero(data.is_outer)
    surface = Surface.of(data, points, outer)
    middles, outwards = surface.middles, surface.outwards
    overlapping, touching, near = surface.other_cells(data, points)

    def where(chosen: np.ndarray) -> str:
        first = data.points[data.facets[outer[chosen.argmax()]]].mean(axis=0)
        return f"{chosen.sum()} facet(s), the first at {data.place(first)}"

    if overlapping.any():
        raise CaseError(f"its cells overlap at {where(overlapping)}; in Gmsh, BooleanFragments joins the parts")
    gaps, partners = KDTree(middles).query(middles, k=[2])
    coincident = gaps[:, 0] <= 1e-5 * np.linalg.norm(outwards, axis=1)
    sizes = np.ptp(points[data.facets[outer]], axis=1)
    coincident &= np.isclose(sizes, sizes[partners[:, 0]], 0, 1e-4 * sizes.max(axis=1, keepdims=True)).all(axis=1)
    grouped = rows_among(data.facets[outer], np.vstack([data.facets[:0], *data.facet_groups.values()]))
    if (hanging := touching & ~coincident & ~grouped).any():
        raise CaseError(
            f"it has hanging nodes: cells touch without matching at {where(hanging)}, so nothing would flow there."
            " Give neighbours the same nodes; in Gmsh, BooleanFragments does"
        )
    meant = coincident & (grouped | grouped[partners[:, 0]])  # as the two sides of a crack are
    if (cut := (touching | near | coincident) & ~meant).any():
        return data.with_warnings(
            f"cells touch or nearly so, but share no nodes, at {where(cut)}. Nothing flows across there;"
            " if it should, merge the nodes"
        )
    return data.with_notes(f"the mesh is cut along {where(meant)}; nothing flows across") if meant.any() else data


def _check_sides(data: MeshData, points: np.ndarray) -> None:
    """Raise a CaseError unless the two cells of every inner facet lie on opposite sides of it."""
    order = np.argsort(data.facet_labels, kind="stable")
    paired = np.diff(data.facet_labels[order]) == 0
    one, other = order[:-1][paired], order[1:][paired]
    corners = points[data.facets[one]]
    if data.dimension == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * (1, -1)
    else:  # of a quadrilateral, from its diagonals
        normals = np.cross(
            corners[:, -1] - corners[:, 0], corners[:, 2 if corners.shape[1] == 4 else 0] - corners[:, 1]
        )
    centres, middles = points[data.vertices].mean(axis=1), corners.mean(axis=1)
    per_cell = len(reference_facets(data.cell))
    heights = [((centres[side // per_cell] - middles) * normals).sum(axis=1) for side in (one, other)]
    wrong = np.append(one[heights[0] * heights[1] > 0], order[:-2][paired[:-1] & paired[1:]])
    if wrong.size:
        place = data.place(data.points[data.facets[wrong[0]]].mean(axis=0))
        raise CaseError(f"its cells overlap at {wrong.size} facet(s), the first at {place}; the mesh is tangled there")


def _lies_in_another_cell(data: MeshData, points: np.ndarray, probes: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Mark the probe points that lie in a cell other than their owner."""
    from scipy.spatial import KDTree

    found = np.zeros(len(probes), dtype=bool)
    scale = np.median(np.ptp(points[data.vertices[:: len(data.cells) // 1000 + 1]], axis=1), axis=0)  # for flat cells
    tree = KDTree(probes / scale)
    for start in range(0, len(data.cells), _CELLS_PER_CHUNK):
        corners = points[data.vertices[start : start + _CELLS_PER_CHUNK]]
        low, high = corners.min(axis=1), corners.max(axis=1)
        near = tree.query_ball_point((low + high) / (2 * scale), ((high - low) / scale).max(axis=1) * 0.5001, np.inf)
        cell, probe = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near).astype(int)
        slack = 1e-9 * (high - low)[cell]
        boxed = ((probes[probe] >= low[cell] - slack) & (probes[probe] <= high[cell] + slack)).all(axis=1)
        boxed &= owners[probe] != start + cell
        found[probe[boxed][cells_contain(data.cell, corners[cell[boxed]], probes[probe[boxed]])]] = True
    return found


def cells_contain(cell: str, corners: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return whether each cell contains its point, by Newton's method for the point's reference coordinates."""
    element, simplex = lagrange(cell, 1), cell in ("triangle", "tetrahedron")
    corners, targets = corners - corners[:, :1], targets - corners[:, 0]
    reference = np.tile(basix.geometry(basix.CellType[cell]).mean(axis=0), (len(targets), 1))
    step = np.zeros_like(reference)
    for _ in range((1 if simplex else 6) * bool(len(targets))):
        mapped = np.einsum("dpv,pvi->pid", element.tabulate(1, reference)[..., 0], corners)
        slopes = mapped[..., 1:]
        slopes[np.linalg.det(slopes) == 0] = np.eye(slopes.shape[1])
        step = np.linalg.solve(slopes, (targets - mapped[..., 0])[..., None])[..., 0]
        reference = np.clip(reference + step, -1, 2)
    beyond = reference.sum(axis=1) if simplex else reference.max(axis=1, initial=0)
    settled = simplex | (np.abs(step).max(axis=1, initial=0) < 1e-8)
    return np.asarray((reference.min(axis=1, initial=1) > -1e-9) & (beyond < 1 + 1e-9) & settled)
