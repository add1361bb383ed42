"""The resistance between the pipes and their cells. From each strand in a cell, one inflow passes the wall and spreads
radially.

In a plan view of thickness b, the flow is parallel, and converging on a pipe at mid-depth adds ln(b/πD) / 2πK to the
resistance.
"""

import math
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.domain.pipes import Passages, PipeCourse
from darcyx.models.components.context import Context
from darcyx.models.components.pipes.index import normal_basis
from darcyx.models.components.wells.index import wall_widening_factor
from darcyx.models.components.wells.wellbores import MIN_LOGARITHM, mean_direction


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What has been measured of the porous medium around the pipes."""

    tensors: np.ndarray  # the resistivity of each owned cell
    # The cells that pipes pass, in rising order; the next two arrays are what `PipeIndex.falls` gives for them.
    cells: np.ndarray
    falls: np.ndarray
    media: np.ndarray
    neighbours: tuple[np.ndarray, np.ndarray] | None  # in a plan view, the result of `nearest_neighbours`


class PipeWalls:
    """One strand of pipe in each of some cells. `cells` and the six arrays after it mean the same as in a `Wellbore`.

    A strand's wall has a weighted mean of the potentials of some nodes. `coupled_cells`, `coupled_nodes` and
    `coupled_shares` list each such pair of a cell and a node, with the node's share in that mean and in the inflow.
    """

    cells: np.ndarray
    lengths: np.ndarray
    inner: np.ndarray
    logarithms: np.ndarray
    radial: np.ndarray
    directions: np.ndarray
    skins: np.ndarray
    centres: np.ndarray  # the mean point of the pipes' axes in each cell, in the mesh's own coordinates
    # The rest is for a plan view: the parallel flow's part of the logarithms times the thickness, and the nearest
    # neighbours.
    parallel: np.ndarray
    neighbour_strengths: np.ndarray
    neighbour_distances: np.ndarray

    def __init__(self, context: Context, course: PipeCourse, passages: Passages, surroundings: Surroundings) -> None:
        self._passages, domain = passages, context.domain
        self.cells, self._places = np.unique(passages.cells, return_inverse=True)
        lengths, diameters = self._sum_by_cell(passages.lengths), course.network.values("diameter")[passages.links]
        self.lengths, self.inner = (
            lengths / domain.thickness,
            self._sum_by_cell(passages.lengths * diameters / 2) / lengths,
        )
        starts = course.points[course.network.links[passages.links, 0]]
        points = starts + passages.along[:, None] * course.spans[passages.links]
        self.centres = self._sum_by_cell(passages.lengths[:, None] * points) / lengths[:, None]
        if surroundings.neighbours:
            self._average_neighbours(*(values[passages.links] for values in surroundings.neighbours))
        set_radial_flow = self._set_converging_flow_in_plan if domain.dimension == 2 else self._set_radial_flow_in_3d
        own = np.searchsorted(surroundings.cells, self.cells)
        resistivities = set_radial_flow(
            context,
            self._main_axes(course),
            surroundings.tensors[self.cells],
            surroundings.falls[own],
            surroundings.media[own],
        )

        # These are the resistances of a unit length: that of the porous medium under Darcy's law, and that of the wall.
        in_medium = resistivities * self.logarithms / (2 * math.pi)
        in_wall = 1 / (math.pi * diameters * course.network.values("wall_conductance")[passages.links])
        conductances = passages.lengths / domain.thickness / (in_medium[self._places] + in_wall)
        whole = self._sum_by_cell(conductances)
        self.skins = np.maximum(1 / whole - in_medium / self.lengths, 0) * (self._sum_by_cell(in_wall) > 0)
        self._couple_to_nodes(course, conductances / whole[self._places])

    def _average_neighbours(self, strengths: np.ndarray, distances: np.ndarray) -> None:
        lengths = self._passages.lengths
        weights = lengths * (np.abs(strengths) + 1e-12)
        self.neighbour_strengths = self._sum_by_cell(lengths * strengths) / self._sum_by_cell(lengths)
        self.neighbour_distances = np.exp(self._sum_by_cell(weights * np.log(distances)) / self._sum_by_cell(weights))

    def _sum_by_cell(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of some values over the passages through each cell."""
        sums = np.zeros((self.cells.size, *values.shape[1:]))
        np.add.at(sums, self._places, values)
        return sums

    def _main_axes(self, course: PipeCourse) -> np.ndarray:
        """Return the mean direction of the pipes in each cell."""
        spans = course.spans[self._passages.links]
        weights = self._passages.lengths / (spans**2).sum(axis=1)
        return np.asarray(
            np.linalg.eigh(self._sum_by_cell(np.einsum("p,pi,pj->pij", weights, spans, spans)))[1][..., -1]
        )

    def _set_radial_flow_in_3d(
        self, context: Context, axes: np.ndarray, tensors: np.ndarray, falls: np.ndarray, media: np.ndarray
    ) -> np.ndarray:
        """Set the radial flow around the pipes in a 3D mesh, and return the resistivities that it meets."""
        domain, normals = context.domain, normal_basis(axes)
        self.directions, resistivities = mean_direction(normals, tensors)
        self.logarithms = np.maximum(
            2 * math.pi * falls / mean_direction(normals, np.linalg.inv(media))[1], MIN_LOGARITHM
        )
        widths = np.linalg.norm(np.ptp(domain.mesh.geometry.x[domain.cell_nodes[self.cells]], axis=1), axis=1)
        self.inner *= wall_widening_factor(normals, media)
        self.radial = np.clip(np.log(widths / self.inner), MIN_LOGARITHM, self.logarithms)
        return resistivities

    def _set_converging_flow_in_plan(
        self, context: Context, axes: np.ndarray, tensors: np.ndarray, falls: np.ndarray, media: np.ndarray
    ) -> np.ndarray:
        """Set the flow that converges on the pipes in a plan view, and return the resistivities that it meets."""
        domain, depth = context.domain, context.geometry.depth
        depths = values_at_centres(domain, depth, self.cells) if isinstance(depth, Expr) else depth
        if not context.geometry.aquifer and domain.any(2 * self.inner > depths):
            domain.warn("a pipe is wider than the aquifer is thick; check mesh.thickness")
        self.directions = normals = np.cross(axes, [0, 0, 1])[:, :2]
        resistivities, uniform = (
            np.einsum("ci,cij,cj->c", normals, item, normals) for item in (tensors, np.linalg.inv(media))
        )
        self.parallel = np.maximum(2 * math.pi * falls / uniform, MIN_LOGARITHM * self.inner)
        alone = np.maximum(np.log(depths / (2 * math.pi * self.inner)), 0)
        beside = np.minimum(-np.log(-np.expm1(-2 * math.pi * self.neighbour_distances / depths)), alone)
        converging = np.maximum(alone + self.neighbour_strengths * beside, 0)
        self.logarithms = np.maximum(converging + 2 * math.pi * falls / (depths * uniform), MIN_LOGARITHM)
        # Radial flow is as fast as the parallel flow to both sides at the radius b/π.
        self.radial = np.clip(np.log(depths / (math.pi * self.inner)), MIN_LOGARITHM, self.logarithms)
        return np.asarray(resistivities)

    def _couple_to_nodes(self, course: PipeCourse, shares: np.ndarray) -> None:
        """Divide each passage's share of its cell's inflow between the two nodes of its link."""
        passages = self._passages
        pairs = np.column_stack([passages.cells.repeat(2), course.network.links[passages.links].ravel()])
        pairs, again = np.unique(pairs, axis=0, return_inverse=True)
        to_ends = shares[:, None] * np.column_stack([1 - passages.along, passages.along])
        self.coupled_cells, self.coupled_nodes = pairs.T
        self.coupled_shares = np.bincount(again.ravel(), to_ends.ravel(), len(pairs))
