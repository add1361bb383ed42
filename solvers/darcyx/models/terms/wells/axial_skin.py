"""The skin of the well on the axis of a radial mesh, under a nonlinear flow law."""

import math

import ufl
from ufl.core.expr import Expr

from darcyx.domain.boundaries import wall_facets
from darcyx.models.base import Model
from darcyx.models.protocol import Evaluation, Nonlinearity, Speed
from darcyx.models.terms.wells.bores import Gradient


class AxialSkin:
    """The head falls across the skin by skin × radius × the gradient that the law needs for the flux at the wall.

    The solver linearises laws within cells, so this stands in the cells beside the wall, with their values on it.
    """

    def __init__(self, model: Model, gradient: Gradient, flux: Expr, test: Expr, thickness: Expr | int) -> None:
        domain, (well,) = model.domain, model.problem.wells
        assert domain.radial is not None
        self._degree, self._distance = model.problem.degree + 1, ufl.SpatialCoordinate(domain.mesh)[0]
        cells, radius = wall_facets(domain)[:, 0].copy(), model.values.constant(domain.radial.inner)
        widths = domain.in_cells(cells, domain.mesh.geometry.x[domain.cell_nodes[cells], 0].max(axis=1), 1.0)
        skin, weight = model.values.constant(well.skin), model.weight * radius / (radius + self._distance)

        def fall(at_wall: Expr, speed: Speed) -> Expr:
            return ufl.as_vector([skin * radius * gradient(ufl.as_vector([at_wall[0], 0]), speed)[0]])

        at_wall = ufl.as_vector([self._on_wall(flux[0]) / (weight * thickness)])
        self.loss = Nonlinearity(fall, at_wall, domain.dx(2 * self._degree, cells))
        self._test = thickness * self._on_wall(test[0]) / widths

    def _on_wall(self, polynomial: Expr) -> Expr:
        """Return the value on the wall by Taylor's series, which is exact for the flux of a cell."""
        value = derivative = polynomial
        for order in range(1, self._degree + 1):
            derivative = derivative.dx(0)
            value += (-self._distance) ** order / math.factorial(order) * derivative
        return value

    def form(self, evaluation: Evaluation) -> ufl.Form:
        return evaluation.value(self.loss)[0] * self._test * self.loss.dx
