"""How the pipes meet the rock. From each strand in a cell, one inflow passes the wall and spreads radially.

In a plan view of thickness b, the flow is parallel, and converging on a pipe at mid-depth adds ln(b/πD) / 2πK.
"""

import math
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import at_centres
from darcyx.assembly.parallel import largest
from darcyx.case.network import Network
from darcyx.domain.pipes import Course, Passages
from darcyx.models.base import Model
from darcyx.models.terms.algebra import as_matrix
from darcyx.models.terms.pipes.index import PipeIndex, across
from darcyx.models.terms.pipes.neighbours import nearest_neighbours
from darcyx.models.terms.pipes.strands import assign_inflows
from darcyx.models.terms.wells.bores import LEAST_LOGARITHM, facet_sides, mean_direction
from darcyx.models.terms.wells.index import widening
from darcyx.models.terms.wells.local_flow import Elements

_DEEPEST = 200.0  # m: the saturated thickness under a water table up to which neighbouring conduits are sought


@dataclass(frozen=True, eq=False)
class Conduits:
    """The network as it lies in the mesh. Each of the `walls` has at most one inflow in any cell."""

    network: Network
    taps: np.ndarray  # pairs of a well and a node at which its screen passes through a conduit
    walls: list["Walls"]


@dataclass(frozen=True, eq=False)
class _Surroundings:
    """What is known of the porous medium round the conduits."""

    tensors: np.ndarray  # the resistivity of each owned cell
    cells: np.ndarray  # that conduits pass, in rising order; the next two are for these, from `PipeIndex.falls`
    falls: np.ndarray
    rocks: np.ndarray
    neighbours: tuple[np.ndarray, np.ndarray] | None  # in a plan view, from `nearest_neighbours`


def measure_conduits(model: Model, network: Network, elements: Elements) -> Conduits:
    """Place the network in the mesh, and measure the resistance between its walls and the cells."""
    domain = model.domain
    course = Course(domain, network, model.problem.wells)
    passages = course.passages()
    tensors = at_centres(domain, as_matrix(model.rock.resistivity, domain.dimension), domain.cells)
    falls, rocks = PipeIndex(domain, elements, facet_sides(model), course, passages, tensors).falls()
    neighbours = _neighbours(model, course) if domain.dimension == 2 else None
    surroundings = _Surroundings(tensors, np.unique(passages.cells), falls, rocks, neighbours)
    inflows, count, crowded = assign_inflows(domain, course.network, passages)
    if places := [place for places in domain.comm.allgather(domain.midpoints[crowded].tolist()) for place in places]:
        model.cautions.append(
            f"more than {count} separate networks of pipes share a cell, as at"
            f" {domain.frame.place(np.array(min(places)))}, and their heads may be far off; refine the mesh there"
        )
    walls = [Walls(model, course, passages[inflows == number], surroundings) for number in range(count)]
    return Conduits(course.network, course.taps, walls)


def _neighbours(model: Model, course: Course) -> tuple[np.ndarray, np.ndarray]:
    domain, network, bodies = model.domain, course.network, course.network.bodies()
    signs = np.ones(domain.cell_facets.shape)
    for boundary, facets in model.boundaries:
        signs[tuple(facets.T)] = -1 if model.is_potential(boundary) and not boundary.conductance else 1
    openings = np.array([*(end.node for end in model.problem.pipe_ends), *course.taps[:, 1]], dtype=int)
    is_active = np.isin(bodies[network.links[:, 0]], bodies[openings])
    depths = at_centres(domain, model.depth, domain.cells) if isinstance(model.depth, Expr) else model.depth
    reach = _DEEPEST if model.problem.physics.has_water_table else largest(domain.comm, np.asarray(depths))
    return nearest_neighbours(domain, course, signs[tuple(domain.outer_facets.T)], is_active, reach)


class Walls:
    """One strand of conduit in each of some cells. `cells` and the six arrays after it are those of a `Bore`.

    A strand's wall has the potential of some nodes: a tie is a cell, a node, and the share that the node has in that
    potential and in the strand's inflow.
    """

    cells: np.ndarray
    lengths: np.ndarray
    inner: np.ndarray
    logarithms: np.ndarray
    radial: np.ndarray
    directions: np.ndarray
    skins: np.ndarray
    # In a plan view: the parallel flow's part of the logarithms, times the thickness; and the nearest neighbours.
    parallel: np.ndarray
    neighbour_strengths: np.ndarray
    neighbour_distances: np.ndarray

    def __init__(self, model: Model, course: Course, passages: Passages, surroundings: _Surroundings) -> None:
        self._model, self._passages, domain = model, passages, model.domain
        self.cells, self._places = np.unique(passages.cells, return_inverse=True)
        lengths, diameters = self._sums(passages.lengths), course.network.values("diameter")[passages.links]
        self.lengths, self.inner = lengths / domain.thickness, self._sums(passages.lengths * diameters / 2) / lengths
        if surroundings.neighbours:
            self._average_neighbours(*(values[passages.links] for values in surroundings.neighbours))
        join = self._in_plan if domain.dimension == 2 else self._in_space
        own = np.searchsorted(surroundings.cells, self.cells)
        resistivities = join(
            self._main_axes(course), surroundings.tensors[self.cells], surroundings.falls[own], surroundings.rocks[own]
        )

        # For each length: the rock's resistance under Darcy's law, and the wall's.
        in_rock = resistivities * self.logarithms / (2 * math.pi)
        in_wall = 1 / (math.pi * diameters * course.network.values("wall_conductance")[passages.links])
        conductances = passages.lengths / domain.thickness / (in_rock[self._places] + in_wall)
        whole = self._sums(conductances)
        self.skins = np.maximum(1 / whole - in_rock / self.lengths, 0) * (self._sums(in_wall) > 0)
        self._tie(course, conductances / whole[self._places])

    def _average_neighbours(self, strengths: np.ndarray, distances: np.ndarray) -> None:
        lengths = self._passages.lengths
        weights = lengths * (np.abs(strengths) + 1e-12)
        self.neighbour_strengths = self._sums(lengths * strengths) / self._sums(lengths)
        self.neighbour_distances = np.exp(self._sums(weights * np.log(distances)) / self._sums(weights))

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
        alone = np.maximum(np.log(depths / (2 * math.pi * self.inner)), 0)
        beside = np.minimum(-np.log(-np.expm1(-2 * math.pi * self.neighbour_distances / depths)), alone)
        converging = np.maximum(alone + self.neighbour_strengths * beside, 0)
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
