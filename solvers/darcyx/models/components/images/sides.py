"""Which kind of image each outer facet makes of a source near it."""

import numpy as np

from darcyx.domain.domain import Domain
from darcyx.models.components.context import Boundaries
from darcyx.models.components.images.mirrors import Side


def facet_sides(domain: Domain, boundaries: Boundaries) -> np.ndarray:
    """Return the `Side` of each facet of each owned cell."""
    sides = np.zeros(domain.cell_facets[domain.cells].shape, dtype=np.int8)
    sides[tuple(domain.outer_facets.T)] = Side.NO_FLOW
    for placed in boundaries.with_potential:
        if (value := placed.boundary.value) and not placed.boundary.conductance:
            sides[tuple(placed.facets.T)] = Side.OTHER if value.variables - {"t"} else Side.CONSTANT_HEAD
    return sides
