"""Where water that crosses the land surface enters the mesh: in the cells of a plan view, or through the top facets."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import volumes
from darcyx.domain.boundaries import remaining_outer_facets
from darcyx.domain.surface import top_facets
from darcyx.models.components.context import Context


def land_surface(context: Context) -> list[tuple[Expr, np.ndarray | None]]:
    """Return pairs of a factor and the cells or facets that it holds in, where None stands for all cells.

    The factor turns a flow per unit of plan area into the inflow that a term needs in those places.
    """
    domain, geometry, porous = context.domain, context.geometry, context.geometry.porous_cells
    if geometry.is_plan_view:
        per_depth = 1 / geometry.depth
        per_depth = per_depth if isinstance(per_depth, Expr) else context.values.constant(per_depth)
        return [(geometry.weight * per_depth, porous)]
    facets, plan_areas, uncovered = top_facets(domain)
    if porous is not None:
        is_porous = np.isin(facets[:, 0], porous)
        facets, plan_areas, uncovered = facets[is_porous], plan_areas[is_porous], uncovered[is_porous]
    if domain.dimension == 2 and not domain.radial:
        domain.note("the mesh is a vertical section, so recharge and leakage enter through its top")
    without_head = remaining_outer_facets(domain, [placed.facets for placed in context.boundaries.with_potential])
    is_free = np.isin(domain.facet_numbers(facets), domain.facet_numbers(without_head))

    def by_cell(areas: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, index = np.unique(facets[chosen, 0], return_inverse=True)
        return cells, np.bincount(index, areas[chosen], cells.size)

    found: list[tuple[Expr, np.ndarray | None]] = []
    if domain.any(is_free) or not domain.any(~is_free):
        (cells, whole), (_, share) = by_cell(plan_areas, is_free), by_cell(uncovered, is_free)
        upwards = ufl.FacetNormal(domain.mesh)[domain.dimension - 1]
        found.append((geometry.weight * domain.function_in_cells(cells, share / whole) * upwards, facets[is_free]))
    if domain.any(~is_free):  # a facet with a given head takes no second condition, so its cell gets the water
        cells, areas = by_cell(uncovered, ~is_free)
        found.append((geometry.weight * domain.function_in_cells(cells, areas / volumes(domain, cells)), cells))
    return found
