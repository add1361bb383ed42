"""Placing pipes in the mesh: cutting them to the size of its cells, and finding the length of each link
in each cell.
"""

import math
from dataclasses import dataclass

import dolfinx
import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import total
from darcyx.case.network import Network
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.well_taps import with_wells_joined
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.conformity import cells_contain

_LINKS_PER_CELL = 2  # the least number of links in the length of a cell
_MAX_CUTS = 8  # the most parts that a link is cut into at once, since the cells may be smaller at one of its ends
_RINGS_PER_LINK = 4  # the number of rings of points around a link, whose points are counted by cell
_POINTS_PER_RING = (4, 32)  # the least and the most points in a ring
_SMALL_CELL_RADII = 6  # a cell counts as small if it is narrower than this many radii of the pipe
_GENERIC_DIRECTION = np.array([1, math.pi / 7, math.e / 9])  # no link is likely to be normal to this
# In plan, the points lie this share of a link's length to either side, so that two cells share a link on their edge.
_SIDEWAYS_OFFSET = 1e-3


@dataclass(frozen=True, eq=False)
class Passages:
    """Points on the pipes' walls, each with the owned cell that it lies in.

    In a plan view, lengths are measured in plan.
    """

    cells: np.ndarray
    links: np.ndarray
    along: np.ndarray  # the place on the link, from 0 at its start to 1 at its end
    lengths: np.ndarray  # the length of pipe that each point stands for

    def __getitem__(self, chosen: np.ndarray) -> "Passages":
        return Passages(self.cells[chosen], self.links[chosen], self.along[chosen], self.lengths[chosen])


class PipeCourse:
    """A pipe network that has been cut to fit a mesh. Each link feeds the cells at the radius `rings` from its axis.

    `taps` has the pairs of a well and a node at which its screen passes through a conduit.
    """

    def __init__(self, domain: Domain, network: Network, wells: list[Well]) -> None:
        self._domain, mesh = domain, domain.mesh
        if domain.dimension == 3 and not network.has_heights:
            raise CaseError("needs heights in a 3D mesh: points [x, y, z], or an `elevation`", network.pipes[0].key)
        self._tree = dolfinx.geometry.bb_tree(mesh, domain.dimension, padding=domain.frame.slack, entities=domain.cells)
        self.network = network
        self._check_stations()
        self.network, self.taps = with_wells_joined(domain, network.cut_where_properties_change(), wells)
        while (counts := np.ceil(_LINKS_PER_CELL * (sizes := self._cell_sizes())[0] - 1e-6)).max() > 1:
            self.network = self.network.cut(counts.clip(1, _MAX_CUTS).astype(int))
        self.network.check()
        # A cell as small as the pipe would have a potential beyond the wall's, so there the pipe feeds a wider ring.
        self._widths, radii = sizes[1], self.network.values("diameter") / 2
        self.rings = radii + (self._widths < _SMALL_CELL_RADII * radii) * self._widths / 2

    @property
    def points(self) -> np.ndarray:
        """Return the network's nodes in the mesh's own coordinates."""
        return np.asarray((self.network.points - self._domain.origin) * (np.arange(3) < self._domain.dimension))

    @property
    def spans(self) -> np.ndarray:
        """Return the vector from the start to the end of each link, in the mesh's own coordinates."""
        return np.asarray(np.diff(self.points[self.network.links], axis=1)[:, 0])

    def _touching_cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a point and an owned cell that touches it.

        Unlike `Locator`, it is fast for millions of points, and takes cells as straight.
        """
        domain, d = self._domain, self._domain.dimension
        if not domain.cells.size:
            return np.arange(0), domain.cells
        near = dolfinx.geometry.compute_collisions_points(self._tree, np.ascontiguousarray(points))
        numbers, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), np.asarray(near.array)
        inside = cells_contain(
            domain.cell_name, domain.mesh.geometry.x[domain.cell_nodes[cells], :d], points[numbers, :d]
        )
        return numbers[inside], cells[inside]

    def _touch_counts(self, numbers: np.ndarray, size: int) -> np.ndarray:
        return np.asarray(total(self._domain.comm, np.bincount(numbers, minlength=size)))

    def _check_stations(self) -> None:
        network, frame = self.network, self._domain.frame
        if (outside := self._touch_counts(self._touching_cells(self.points)[0], len(network.points)) == 0).any():
            raise CaseError(
                f"{outside.sum()} station(s) lie outside the mesh, the first at"
                f" {network.place(network.points[outside][0])}; the mesh spans"
                f" {frame.span}",
                network.key_at(int(outside.argmax())),
            )

    def _points_on_axes(self, along: np.ndarray) -> np.ndarray:
        """Return the points at these fractions of the length of each link."""
        return np.asarray(self.points[self.network.links[:, :1]] + along[:, None] * self.spans[:, None])

    def _cell_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how many cells long each link is, and the width of its cells across it."""
        domain, d, along = self._domain, self._domain.dimension, np.linspace(0.01, 0.99, 5)
        numbers, cells = self._touching_cells(self._points_on_axes(along).reshape(-1, 3))
        links, found = numbers // along.size, np.zeros((len(self.network.links), 2))
        sizes, spans = np.ptp(domain.mesh.geometry.x[domain.cell_nodes[cells], :d], axis=1), self.spans[links, :d]
        sines = np.sqrt(1 - spans**2 / np.maximum((spans**2).sum(axis=1, keepdims=True), 1e-300))
        np.maximum.at(found, links, np.column_stack([(np.abs(spans) / sizes).max(axis=1), (sizes * sines).max(axis=1)]))
        crossed, widths = total(domain.comm, found, MPI.MAX).T
        return crossed, widths

    def _vectors_to_wall(self, lengths: np.ndarray) -> np.ndarray:
        """Return the vectors from the axis to the points of the rings, by link, ring and point."""
        axes = self.spans / np.maximum(lengths, 1e-300)[:, None]
        if self._domain.dimension == 2:
            aside = _SIDEWAYS_OFFSET * np.cross(self.spans, [0, 0, 1])
            return np.asarray(aside[:, None, None] * np.array([[-1], [1]]))
        # The points must not depend on the direction in which a link was given.
        is_backwards = axes @ _GENERIC_DIRECTION < 0
        axes[is_backwards] *= -1
        first = np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        cells_round = 2 * math.pi * self.rings[self._widths > 0] / self._widths[self._widths > 0]
        count = np.clip(4 * math.ceil(cells_round.max(initial=0) / 4), *_POINTS_PER_RING)
        angles = (np.arange(count) + (np.arange(_RINGS_PER_LINK)[:, None] % 2 + 0.5) / 2) * 2 * math.pi / count
        rings = np.einsum("rp,li->lrpi", np.cos(angles), first) + np.einsum(
            "rp,li->lrpi", np.sin(angles), np.cross(axes, first)
        )
        rings[is_backwards] = rings[is_backwards, ::-1]
        return np.asarray(rings * self.rings[:, None, None, None])

    def passages(self) -> Passages:
        """Return the points of all links with their cells.

        A ring gives all its length to those of its points that lie in the mesh.
        """
        along, lengths = (np.arange(_RINGS_PER_LINK) + 0.5) / _RINGS_PER_LINK, np.linalg.norm(self.spans, axis=1)
        points = self._points_on_axes(along)[:, :, None] + self._vectors_to_wall(lengths)
        numbers, cells = self._touching_cells(points.reshape(-1, 3))
        counts = self._touch_counts(numbers, points[..., 0].size)
        rings = numbers // points.shape[2]
        inside = np.count_nonzero(counts.reshape(-1, points.shape[2]), axis=1)
        if outside := (np.repeat(lengths, _RINGS_PER_LINK) / _RINGS_PER_LINK)[inside == 0].sum():
            self._domain.note(f"about {outside:.3g} m of pipe lie outside the mesh, and exchange nothing")
        links = rings // _RINGS_PER_LINK
        shares = lengths[links] / (_RINGS_PER_LINK * inside[rings] * counts[numbers])
        kept = (shares > 0) & (self.network.values("wall_conductance")[links] > 0)
        return Passages(cells, links, along[rings % _RINGS_PER_LINK], shares)[kept]
