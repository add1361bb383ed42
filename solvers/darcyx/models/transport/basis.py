"""The discontinuous quadratic elements in which a concentration is solved for.

Linear ones would spread a plume sideways wherever it runs across the mesh, unless their cells were three times smaller.
"""

import itertools
import math

import basix
import basix.ufl
import numpy as np
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain
from darcyx.formats.meshes.mesh_data import lagrange, reference_facets

DEGREE = 2


class QuadraticBasis:
    """Legendre polynomials in each cell, scaled so that the first coefficient is the cell's mean.

    They are orthonormal, so whatever acts evenly on a cell's water, such as storage or decay, has a diagonal matrix.

    Attributes:
        size: The number of coefficients in a cell.
        on_facets: The mean of each basis function over each facet of a cell, with a row for each facet.
        to_control_points: The matrix that gives a polynomial's Bézier control points, between which it lies.
        is_quadratic: A mask of the basis functions that are not linear.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        if domain.simplices:
            self._element = basix.ufl.element("DG", domain.cell_name, DEGREE, basix.LagrangeVariant.legendre)
        else:
            self._element = basix.ufl.element("DPC", domain.cell_name, DEGREE, dpc_variant=basix.DPCVariant.legendre)
        self.space, self.size = domain.cellwise_space(self._element), int(self._element.dim)
        self._scale = math.sqrt(basix.cell.volume(domain.cell_type))
        self.on_facets = self._facet_means().round(14)
        points = lagrange(domain.cell_name, DEGREE).points
        self.to_control_points = np.linalg.solve(self._bernstein(points), self.at(points))
        curvatures = self._element.basix_element.tabulate(2, domain.centre)[1 + domain.dimension :, 0, :, 0]
        self.is_quadratic = np.abs(curvatures).sum(axis=0) > 1e-9

    def at(self, reference_points: np.ndarray) -> np.ndarray:
        """Return the value of each basis function at some points of the reference cell, with a row for each point."""
        return np.asarray(self._scale * self._element.basix_element.tabulate(0, reference_points)[0, :, :, 0])

    def _facet_means(self) -> np.ndarray:
        domain = self._domain
        shape = basix.cell.sub_entity_type(domain.cell_type, domain.dimension - 1, 0)
        points, weights = basix.make_quadrature(shape, DEGREE)
        on_vertices = lagrange(shape.name, 1).tabulate(0, points)[0, :, :, 0]
        corners = basix.geometry(domain.cell_type)[reference_facets(domain.cell_name)]
        return np.array([weights @ self.at(on_vertices @ own) / weights.sum() for own in corners])

    def _bernstein(self, points: np.ndarray) -> np.ndarray:
        """Return the Bernstein polynomials of degree 2 at some points, which are not negative and add up to 1."""
        if self._domain.simplices:
            shares = [1 - points.sum(axis=1), *points.T]
            pairs = itertools.combinations_with_replacement(shares, 2)
            return np.column_stack([first * second * (1 if first is second else 2) for first, second in pairs])
        by_axis = [((1 - x) ** 2, 2 * x * (1 - x), x**2) for x in points.T]
        return np.column_stack([np.prod(factors, axis=0) for factors in itertools.product(*by_axis)])

    def scaled(self, function: Expr) -> Expr:
        """Return a function, a trial function or a test function of `space` as one of this basis."""
        return self._scale * function

    def from_space(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients in this basis of a function that has these coefficients in `space`."""
        return coefficients / self._scale
