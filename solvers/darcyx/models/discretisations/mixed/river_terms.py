"""The terms of rivers and drains in the mixed form of a confined medium.

A crossing is either open, or shut at its largest inflow. It is switched between solves, so that each solve is of a
symmetric system, and of a linear one under Darcy's law.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.models.components.rivers.component import RiverLinks
from darcyx.models.discretisations.mixed.unknowns import CellUnknowns
from darcyx.models.protocol.nonlinearity import Gradient, Nonlinearity


class RiverTerms:
    """The equation of one colour group's inflow, and that inflow's term in the mass balance."""

    loss: Nonlinearity  # set by `declare_loss`

    def __init__(self, domain: Domain, links: RiverLinks, degree: int, unknowns: CellUnknowns) -> None:
        assert links.is_open is not None
        self._domain, self.links, self._dx = domain, links, domain.dx(degree, links.cells)
        self.unknown, test = unknowns.expression[links.unknown], unknowns.test[links.unknown]
        self._balance_test = unknowns.balance_test
        when_shut = ufl.conditional(links.per_volume > 0, links.max_inflow, 0)
        self.inflow, self.test = ufl.conditional(links.is_open > 0, self.unknown, when_shut), links.is_open * test
        self._while_shut = (1 - links.is_open) * (self.unknown - when_shut) * test * domain.dx(1)

    def declare_loss(self, gradient: Gradient, inflows: Mapping[str, Expr]) -> None:
        """Set `loss` to the fall of potential from the line into its cell, given the inflows of all groups."""
        argument = ufl.as_vector([self.links.equivalent_inflow(self.inflow, inflows)])
        self.loss = Nonlinearity(partial(self.links.loss, gradient), argument, self._dx)

    def _excess_loss(self, loss: Expr, potential: Expr) -> Expr:
        """Return the fall of potential that the inflow needs less the fall there is, without that within the cell."""
        links = self.links
        return links.per_volume * (loss + links.resistance * self.inflow + potential - links.level)

    def form(self, loss: Expr, potential: Expr) -> ufl.Form:
        """Return the group's terms of the residual, for this value of its loss."""
        into_cell = self.links.per_volume * self.inflow * self._balance_test
        return (self._excess_loss(loss, potential) * self.test - into_cell) * self._dx + self._while_shut

    def excess_loss_kernel(
        self, loss: Expr, potential: Expr, work: Callable[[Expr, np.ndarray], ufl.Form]
    ) -> FormKernel:
        """Return a kernel for the whole fall of potential that each crossing's inflow needs, less the fall there is.

        `work` integrates the cell's resistance, less the body force, against a flux in some cells.
        """
        test = ufl.TestFunction(self._domain.discontinuous(0))
        within_cell = work(-self.links.delivery * test, self.links.cells)
        return FormKernel(self._domain, self._excess_loss(loss, potential) * test * self._dx + within_cell)
