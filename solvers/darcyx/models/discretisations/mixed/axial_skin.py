"""The skin of the well on the axis of a radial mesh, under a nonlinear flow law."""

import math

import ufl
from ufl.core.expr import Expr

from darcyx.models.components.context import Context
from darcyx.models.components.wells.component import AxialWell
from darcyx.models.protocol.nonlinearity import Evaluation, Gradient, Nonlinearity, Speed


class AxialSkin:
    """A skin across which the head falls by skin × radius × the gradient that the law needs for the flux at the wall.

    The solver linearises laws within cells, so the term stands in the cells beside the wall, with their values on it.
    """

    def __init__(
        self, context: Context, term: AxialWell, gradient: Gradient, flux: Expr, test: Expr, thickness: Expr | int
    ) -> None:
        domain, well = context.domain, term.well
        assert domain.radial is not None
        self._degree, self._distance = context.problem.degree + 1, ufl.SpatialCoordinate(domain.mesh)[0]
        cells, radius = term.facets[:, 0].copy(), context.values.constant(domain.radial.inner)
        widths = domain.function_in_cells(cells, domain.mesh.geometry.x[domain.cell_nodes[cells], 0].max(axis=1), 1.0)
        skin, weight = context.values.constant(well.skin), context.geometry.weight * radius / (radius + self._distance)

        def fall(at_wall: Expr, speed: Speed) -> Expr:
            return ufl.as_vector([skin * radius * gradient(ufl.as_vector([at_wall[0], 0]), speed)[0]])

        at_wall = ufl.as_vector([self._value_on_wall(flux[0]) / (weight * thickness)])
        self.loss = Nonlinearity(fall, at_wall, domain.dx(2 * self._degree, cells))
        self._test = thickness * self._value_on_wall(test[0]) / widths

    def _value_on_wall(self, polynomial: Expr) -> Expr:
        """Return the value on the wall by Taylor's series, which is exact for the flux of a cell."""
        value = derivative = polynomial
        for order in range(1, self._degree + 1):
            derivative = derivative.dx(0)
            value += (-self._distance) ** order / math.factorial(order) * derivative
        return value

    def form(self, evaluation: Evaluation) -> ufl.Form:
        """Return the skin's term in the equation of the flux."""
        return evaluation.value(self.loss)[0] * self._test * self.loss.dx
