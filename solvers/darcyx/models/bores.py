"""Wells with a given potential in the mixed form, under any law."""

import math
from collections.abc import Callable

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.case.errors import CaseError
from darcyx.domain.domain import Domain
from darcyx.domain.integrals import volumes
from darcyx.domain.parallel import together
from darcyx.models.sources import Sources


class BoreTerms:
    """In each cell of a well: loss(inflow) + potential = the well's potential. Elsewhere the inflow is zero."""

    def __init__(self, domain: Domain, sources: Sources, resistance: Callable[[Expr], Expr], degree: int) -> None:
        cells = np.concatenate([bore.cells for bore in sources.bores])
        with together(domain.comm):
            if np.unique(cells).size < cells.size:
                raise CaseError("two wells with a given potential share a cell; refine the mesh there", "well")
        self._resistance, self.dx, self._everywhere = resistance, domain.dx(degree, cells), domain.dx(degree)
        self._length, self._inner, self._outer, self._direction = (
            sources.in_cells(cells, np.concatenate([getattr(bore, name) for bore in sources.bores]), 1.0)
            for name in ("lengths", "inner", "outer", "directions")
        )
        self.share = sources.in_cells(cells, 1 / volumes(domain, cells))

    def loss(self, inflow: Expr) -> Expr:
        """The fall of potential from the wall to the cell, by Gauss's rule in log r; both are vectors of one entry."""
        span, loss = ufl.ln(self._outer / self._inner), 0
        for point, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            r = self._inner * ufl.exp(span * float(1 + point) / 2)
            flux = inflow[0] / (2 * math.pi * r * self._length) * self._direction
            loss += float(weight) / 2 * span * r * ufl.dot(self._resistance(flux), self._direction)
        return ufl.as_vector([loss])

    def form(self, inflow: Expr, loss: Expr, potential: Expr, test: Expr, balance_test: Expr) -> ufl.Form:
        unused = ufl.conditional(self.share > 0, 0, 1) * inflow[0] * test * self._everywhere
        return self.share * ((loss[0] + potential) * test - inflow[0] * balance_test) * self.dx + unused
