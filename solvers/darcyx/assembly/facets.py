"""The size of the facets between cells, as a UFL expression."""

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.cells import Cells


def facet_size(domain: Cells) -> Expr:
    """Return the size h of an inner facet, which is the length of an edge or the square root of the area of a face."""
    size = ufl.FacetArea(domain.mesh)("+")
    return size if domain.dimension == 2 else ufl.sqrt(size)
