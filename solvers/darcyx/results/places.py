"""Finding the landmarks of a model, which are the places that its pictures mark."""

import numpy as np

from darcyx.domain.wells import well_ends
from darcyx.models.discretisations.model import Model
from darcyx.results.landmarks import Landmarks, Points

_MAX_KEPT_FACETS = 20_000  # the most facets of one boundary that are kept, since a picture cannot show more


def find_landmarks(model: Model) -> Landmarks:
    """Return the places of a model's wells, probes, boundaries and springs.

    All ranks must call it, and get the same.
    """
    problem, domain = model.problem, model.domain

    def gathered(corners: np.ndarray) -> list[Points]:
        stride = 1 + domain.comm.allreduce(len(corners)) // _MAX_KEPT_FACETS
        return list(np.concatenate(domain.comm.allgather(corners[::stride])).tolist())

    boundaries = {}
    for placed in model.boundaries.on_facets:
        boundary, facets = placed.boundary, placed.facets
        if boundary.value is not None and boundary.value.content is not None:
            boundaries[boundary.name] = gathered(domain.nodes[domain.facet_nodes(facets)])
    for river in model.components.rivers.members if model.components.rivers else ():
        boundaries[river.boundary.name] = gathered(river.crossings.outlines(domain, bool(river.boundary.line)))
    probes = {
        probe.name: domain.position(probe.at, probe.key).tolist() for probe in problem.probes if probe.is_in_cells
    }
    nodes = problem.network.points if problem.network else np.empty((0, 3))
    return Landmarks(
        {well.name: np.array(well_ends(domain, well)).tolist() for well in problem.wells},
        probes | {probe.name: nodes[probe.in_pipe[0]].tolist() for probe in problem.probes if probe.in_pipe},
        boundaries,
        {well.name: list(domain.radial.centre) for well in problem.wells} if domain.radial else {},
        {end.name: nodes[end.node].tolist() for end in problem.pipe_ends},
    )
