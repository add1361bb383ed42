"""Finding the cells that contain a point, and its reference coordinates in them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from darcyx.domain.domain import Domain

_TOUCH_TOLERANCE = 1e-7  # a point touches a cell if it lies within this share of the cell's size from it


@dataclass(frozen=True, eq=False)
class PointsInCells:
    """Some points, and the pairs on this rank of one of those points and a cell that touches it."""

    points: np.ndarray  # three coordinates for each point, the same on all ranks
    numbers: np.ndarray  # the index of the point in each pair
    cells: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "PointsInCells":
        return PointsInCells(self.points, self.numbers[chosen], self.cells[chosen])


class Locator:
    """Finds points in a domain's owned cells, which may be curved."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        nodes = np.ascontiguousarray(domain.geometry_nodes[: domain.cells.size].T)  # NumPy reduces long rows far faster
        spans = [(along.min(axis=0), along.max(axis=0)) for along in (x.take(nodes) for x in domain.nodes.T.copy())]
        lower, upper = np.transpose(spans, (1, 2, 0))
        margin = (upper - lower) * (0.1 if domain.curved else 10 * _TOUCH_TOLERANCE) + domain.frame.slack
        self._lower, self._upper = lower - margin, upper + margin

    def find(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each owned cell that touches some of the points, with the indices and the reference coordinates of
        those points.
        """
        domain, geometry = self._domain, self._domain.mesh.geometry
        near: set[int] = set()
        for stretch in np.array_split(points, 1 + len(points) // 128):  # neighbours in the list lie close together
            overlap = (self._lower <= stretch.max(axis=0)) & (self._upper >= stretch.min(axis=0))
            near.update(np.flatnonzero(overlap.all(axis=1)).tolist())
        local = (points - domain.origin)[:, domain.frame.axes]
        for cell in sorted(near):
            chosen = np.flatnonzero(((points >= self._lower[cell]) & (points <= self._upper[cell])).all(axis=1))
            nodes = geometry.x[domain.geometry_nodes[cell], : domain.dimension]
            size = np.ptp(nodes, axis=0)
            reference = self._pull_back((local[chosen] - nodes[0]) / size, (nodes - nodes[0]) / size)
            far_side = reference.sum(axis=1) if domain.simplices else reference.max(axis=1)
            slack = _TOUCH_TOLERANCE + 1e-15 * np.abs(points).max() / size.min()
            inside = (reference.min(axis=1) >= -slack) & (far_side <= 1 + slack)
            if inside.any():
                yield cell, chosen[inside], reference[inside]

    def _pull_back(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(self._domain.mesh.geometry.cmaps[0].pull_back(np.ascontiguousarray(points), nodes))
        except RuntimeError:  # Newton's method diverges for some points outside a curved cell
            if len(points) == 1:
                return np.full(points.shape, -1.0)
            return np.vstack([self._pull_back(half, nodes) for half in np.array_split(points, 2)])


def points_on_facets(domain: Domain, hits: PointsInCells, facets: np.ndarray) -> list[int]:
    """Return the indices of the points that lie on these flat facets, on any rank."""
    hit, facet = np.nonzero(hits.cells[:, None] == facets[:, 0])
    corners = domain.nodes[domain.facet_nodes(facets[facet])][..., domain.frame.axes]
    arms = hits.points[hits.numbers[hit]][:, domain.frame.axes] - corners[:, 0]
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
    depths = np.einsum("fi,fi->f", domain.midpoints[facets[facet, 0]][:, domain.frame.axes] - corners[:, 0], normals)
    touching = (
        np.abs(np.einsum("fi,fi->f", arms, normals)) <= 10 * _TOUCH_TOLERANCE * np.abs(depths) + domain.frame.slack
    )
    return sorted(set(np.concatenate(domain.comm.allgather(hits.numbers[hit[touching]])).tolist()))
