"""How the pipes meet the rock. In each of their cells, one inflow passes the wall and spreads radially, as a well's.

In a plan view of thickness b, the flow is parallel, and converging on a pipe at mid-depth adds ln(b/πD) / 2πK.
"""

import math

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import at_centres
from darcyx.domain.pipes import Course
from darcyx.models.base import Model
from darcyx.models.terms.algebra import as_matrix
from darcyx.models.terms.pipes.index import PipeIndex, across
from darcyx.models.terms.wells.bores import LEAST_LOGARITHM, facet_sides, mean_direction
from darcyx.models.terms.wells.index import widening
from darcyx.models.terms.wells.local_flow import Elements


class Walls:
    """`cells` and the six arrays after it are those of a `Bore`. A cell's wall has the potential of some nodes: a
    tie is a cell, a node, and the share that the node has in the cell's potential and in its inflow."""

    cells: np.ndarray
    lengths: np.ndarray
    inner: np.ndarray
    logarithms: np.ndarray
    radial: np.ndarray
    directions: np.ndarray
    skins: np.ndarray
    parallel: np.ndarray  # in a plan view: the parallel flow's part of the logarithms, times the thickness

    def __init__(self, model: Model, course: Course, elements: Elements) -> None:
        self._model, self.network, domain = model, course.network, model.domain
        self._passages = passages = course.passages()
        self.cells, self._places = np.unique(passages.cells, return_inverse=True)
        tensors = at_centres(domain, as_matrix(model.rock.resistivity, domain.dimension), domain.cells)
        falls, rocks = PipeIndex(domain, elements, facet_sides(model), course, passages, tensors).falls()
        lengths, diameters = self._sums(passages.lengths), course.network.values("diameter")[passages.links]
        self.lengths, self.inner = lengths / domain.thickness, self._sums(passages.lengths * diameters / 2) / lengths
        join = self._in_plan if domain.dimension == 2 else self._in_space
        resistivities = join(self._main_axes(course), tensors[self.cells], falls, rocks)

        # For each length: the rock's resistance under Darcy's law, and the wall's.
        in_rock = resistivities * self.logarithms / (2 * math.pi)
        in_wall = 1 / (math.pi * diameters * course.network.values("wall_conductance")[passages.links])
        conductances = passages.lengths / domain.thickness / (in_rock[self._places] + in_wall)
        whole = self._sums(conductances)
        self.skins = np.maximum(1 / whole - in_rock / self.lengths, 0) * (self._sums(in_wall) > 0)
        self._tie(course, conductances / whole[self._places])

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Over the passages of each cell."""
        sums = np.zeros((self.cells.size, *values.shape[1:]))
        np.add.at(sums, self._places, values)
        return sums

    def _main_axes(self, course: Course) -> np.ndarray:
        spans = course.spans[self._passages.links]
        weights = self._passages.lengths / (spans**2).sum(axis=1)
        return np.asarray(np.linalg.eigh(self._sums(np.einsum("p,pi,pj->pij", weights, spans, spans)))[1][..., -1])

    def _in_space(self, axes: np.ndarray, tensors: np.ndarray, falls: np.ndarray, rocks: np.ndarray) -> np.ndarray:
        domain, normals = self._model.domain, across(axes)
        self.directions, resistivities = mean_direction(normals, tensors)
        self.logarithms = np.maximum(
            2 * math.pi * falls / mean_direction(normals, np.linalg.inv(rocks))[1], LEAST_LOGARITHM
        )
        widths = np.linalg.norm(np.ptp(domain.mesh.geometry.x[domain.cell_nodes[self.cells]], axis=1), axis=1)
        self.inner *= widening(normals, rocks)
        self.radial = np.clip(np.log(widths / self.inner), LEAST_LOGARITHM, self.logarithms)
        return resistivities

    def _in_plan(self, axes: np.ndarray, tensors: np.ndarray, falls: np.ndarray, rocks: np.ndarray) -> np.ndarray:
        model, depth = self._model, self._model.depth
        depths = at_centres(model.domain, depth, self.cells) if isinstance(depth, Expr) else depth
        if not model.problem.physics.has_water_table and model.domain.any(2 * self.inner > depths):
            model.cautions.append("a pipe is wider than the aquifer is thick; check mesh.thickness")
        self.directions = normals = np.cross(axes, [0, 0, 1])[:, :2]
        resistivities, uniform = (
            np.einsum("ci,cij,cj->c", normals, item, normals) for item in (tensors, np.linalg.inv(rocks))
        )
        self.parallel = np.maximum(2 * math.pi * falls / uniform, LEAST_LOGARITHM * self.inner)
        converging = np.maximum(np.log(depths / (2 * math.pi * self.inner)), 0)
        self.logarithms = np.maximum(converging + 2 * math.pi * falls / (depths * uniform), LEAST_LOGARITHM)
        # Radial flow is as fast as the parallel flow to both sides at the radius b/π.
        self.radial = np.clip(np.log(depths / (math.pi * self.inner)), LEAST_LOGARITHM, self.logarithms)
        return np.asarray(resistivities)

    def _tie(self, course: Course, shares: np.ndarray) -> None:
        passages = self._passages
        pairs = np.column_stack([passages.cells.repeat(2), course.network.links[passages.links].ravel()])
        ties, again = np.unique(pairs, axis=0, return_inverse=True)
        to_ends = shares[:, None] * np.column_stack([1 - passages.along, passages.along])
        self.tied_cells, self.tied_nodes = ties.T
        self.tied_shares = np.bincount(again.ravel(), to_ends.ravel(), len(ties))
