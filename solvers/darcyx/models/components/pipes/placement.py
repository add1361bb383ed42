"""Placing a pipe network in the mesh, and measuring the resistance between its walls and the cells."""

import math
import weakref
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import largest, total
from darcyx.case.network import Network
from darcyx.domain.domain import Domain
from darcyx.domain.pipes import PipeCourse
from darcyx.formats.errors import CaseError
from darcyx.models.algebra import as_matrix
from darcyx.models.components.context import Context
from darcyx.models.components.images.sides import facet_sides
from darcyx.models.components.pipes.index import PipeIndex
from darcyx.models.components.pipes.neighbours import nearest_neighbours
from darcyx.models.components.pipes.strands import assign_inflows
from darcyx.models.components.pipes.walls import PipeWalls, Surroundings

_MAX_SATURATED_THICKNESS = 200.0  # metres; under a water table, neighbouring pipes are sought up to this distance


@dataclass(frozen=True, eq=False)
class PlacedPipes:
    """A pipe network as it lies in the mesh. Each of the `walls` has at most one inflow in any cell."""

    network: Network
    taps: np.ndarray  # pairs of a well's number and a node at which its screen passes through a pipe
    walls: list[PipeWalls]
    dry_levels: np.ndarray  # the potential at each node below which a pump would find no more water

    def dry_levels_of_wells(self) -> dict[int, float]:
        """Return, for the number of each well that cuts a pipe, the lowest level down to which the pipe feeds it."""
        levels: dict[int, float] = {}
        for well, node in self.taps.tolist():
            levels[well] = min(levels.get(well, math.inf), self.dry_levels[node])
        return levels


# A run with a steady initial state builds two models on one domain, and the placing is too costly to repeat.
_placed: weakref.WeakKeyDictionary[Domain, PlacedPipes] = weakref.WeakKeyDictionary()


def place_pipes(context: Context) -> PlacedPipes | None:
    """Return the case's pipe network in the mesh, or None if it has none."""
    if context.problem.network is None:
        return None
    if context.domain not in _placed:
        _check_case(context)
        _placed[context.domain] = _measure_pipe_indices(context, context.problem.network)
    return _placed[context.domain]


def _check_case(context: Context) -> None:
    """Refuse a case whose fluid or geometry does not allow pipes."""
    problem, domain = context.problem, context.domain
    if problem.physics.amount == "kg":
        raise CaseError("pipes carry a liquid, in a model that is written in head or in pressure", "pipe")
    if domain.radial or (domain.dimension == 2 and not context.geometry.is_plan_view):
        raise CaseError("needs a plan view or a 3D mesh; in a section or round an axis it would be a sheet", "pipe")
    if problem.manufactured:
        raise CaseError("cannot stand beside [manufactured], which sets all sources and exact fields", "pipe")
    for name in ("kinematic_viscosity",) if problem.physics.potential == "head" else ("viscosity", "density"):
        numbers = {value.number for _, value in problem.materials.get(name, ())}
        if len(numbers) != 1 or None in numbers:
            raise CaseError("must be given as one number, for the friction in the pipes", f"material.{name}")


def _measure_pipe_indices(context: Context, network: Network) -> PlacedPipes:
    domain = context.domain
    course = PipeCourse(domain, network, context.problem.wells)
    passages = course.passages()
    tensors = values_at_centres(domain, as_matrix(context.medium.resistivity, domain.dimension), domain.cells)
    index = PipeIndex(
        domain, context.method.elements, facet_sides(domain, context.boundaries), course, passages, tensors
    )
    falls, media = index.falls()
    neighbours = _nearest_parallel_pipes(context, course) if domain.dimension == 2 else None
    surroundings = Surroundings(tensors, np.unique(passages.cells), falls, media, neighbours)
    inflows, count, crowded = assign_inflows(domain, course.network, passages)
    if places := [place for places in domain.comm.allgather(domain.midpoints[crowded].tolist()) for place in places]:
        domain.warn(
            f"more than {count} separate networks of pipes share a cell, as at"
            f" {domain.frame.place(np.array(min(places)))}, and their heads may be far off; refine the mesh there"
        )
    walls = [PipeWalls(context, course, passages[inflows == number], surroundings) for number in range(count)]
    return PlacedPipes(course.network, course.taps, walls, _dry_levels(context, course, walls))


def _nearest_parallel_pipes(context: Context, course: PipeCourse) -> tuple[np.ndarray, np.ndarray]:
    """Return the strength and the distance of the nearest parallel pipe or image of each link in a plan view."""
    domain, network, bodies, depth = context.domain, course.network, course.network.bodies(), context.geometry.depth
    signs = np.ones(domain.cell_facets.shape)
    for placed in context.boundaries.with_potential:
        signs[tuple(placed.facets.T)] = 1 if placed.boundary.conductance else -1
    openings = np.array([*(end.node for end in context.problem.pipe_ends), *course.taps[:, 1]], dtype=int)
    is_active = np.isin(bodies[network.links[:, 0]], bodies[openings])
    depths = values_at_centres(domain, depth, domain.cells) if isinstance(depth, Expr) else depth
    reach = _MAX_SATURATED_THICKNESS if context.geometry.aquifer else largest(domain.comm, np.asarray(depths))
    return nearest_neighbours(domain, course, signs[tuple(domain.outer_facets.T)], is_active, reach)


def _dry_levels(context: Context, course: PipeCourse, walls: list[PipeWalls]) -> np.ndarray:
    """Return the potential at each node below which a pump would find no more water under a water table.

    That is the lowest base or overflow spring along its network, or the node's own elevation if that is lower. A
    network with a constant head never runs dry.
    """
    problem, aquifer, network, bodies = (
        context.problem,
        context.geometry.aquifer,
        course.network,
        course.network.bodies(),
    )
    if aquifer is None:
        return np.full(bodies.size, -np.inf)
    lowest = np.full(bodies.max() + 1, np.inf)
    for group in walls:
        np.minimum.at(lowest, bodies[group.coupled_nodes], aquifer.base[group.coupled_cells])
    lowest = total(context.domain.comm, lowest, MPI.MIN)
    lowest[np.isinf(lowest)] = -np.inf
    for end in (end for end in problem.pipe_ends if end.kind != "rate"):
        level = end.value.at_time(context.values.start) if end.outflow_only else -np.inf
        lowest[bodies[end.node]] = min(lowest[bodies[end.node]], level)
    lowest[[bodies[node] for well, node in course.taps if problem.wells[well].kind != "rate"]] = -np.inf
    levels = np.minimum(lowest[bodies], network.points[:, 2]) if network.has_heights else lowest[bodies]
    return np.asarray(levels - float(context.datum.value))
