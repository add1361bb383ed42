"""Finding the facets of each boundary, and telling the plain conditions from the rivers and drains."""

import numpy as np

from darcyx.case.problem import Boundary, Problem
from darcyx.case.values import Value
from darcyx.domain.boundaries import inner_group, place_boundaries, remaining_outer_facets
from darcyx.domain.domain import Domain
from darcyx.models.components.boundaries.condition import condition_class
from darcyx.models.components.context import Boundaries, PlacedBoundary


def find_boundaries(problem: Problem, domain: Domain, allows_inner_facets: bool) -> Boundaries:
    """Return the places of a case's boundaries.

    With `allows_inner_facets`, a group of facets inside the mesh that is given a head becomes a river.
    """
    rivers: dict[str, np.ndarray | None] = {}
    for boundary in problem.boundaries:
        may_be_inner = allows_inner_facets and boundary.kind in problem.physics.potentials and not boundary.volume
        if boundary.line:
            rivers[boundary.name] = None
        elif may_be_inner and (inner := inner_group(domain, boundary)) is not None:
            rivers[boundary.name] = inner
    facets = place_boundaries(domain, [boundary for boundary in problem.boundaries if boundary.name not in rivers])
    rivers |= {item.name: facets.pop(item.name) for item in problem.boundaries if item.is_river and item.name in facets}
    plain = [(boundary, facets[boundary.name]) for boundary in problem.boundaries if boundary.name in facets]
    no_flow = remaining_outer_facets(domain, list(facets.values()))
    if problem.manufactured and domain.any([len(no_flow) > 0]):
        name = "rest" if "rest" not in facets else "unnamed"
        plain.append((Boundary(name, None, "manufactured", Value("manufactured", None)), no_flow))
        no_flow = no_flow[:0]
    return Boundaries(
        [PlacedBoundary(boundary, own, condition_class(boundary).gives_potential) for boundary, own in plain],
        [(boundary, rivers[boundary.name]) for boundary in problem.boundaries if boundary.name in rivers],
        no_flow,
    )
