"""Sizes of the facets between cells."""

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.cells import Cells


def facet_size(domain: Cells) -> Expr:
    """h_e: an edge's length, or the root of a face's area."""
    size = ufl.FacetArea(domain.mesh)("+")
    return size if domain.dimension == 2 else ufl.sqrt(size)
