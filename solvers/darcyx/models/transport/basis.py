"""The discontinuous elements in which a concentration is solved for.

They are quadratic by default. Linear ones spread a plume sideways wherever it runs across the mesh, unless their cells
are three times smaller.
"""

import itertools
import math

import basix
import basix.ufl
import numpy as np
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain
from darcyx.formats.meshes.mesh_data import lagrange, reference_facets


class LegendreBasis:
    """Legendre polynomials in each cell, scaled so that the first coefficient is the cell's mean.

    They are orthonormal, so whatever acts evenly on a cell's water, such as storage or decay, has a diagonal matrix.

    Attributes:
        size: The number of coefficients in a cell.
        on_facets: The mean of each basis function over each facet of a cell, with a row for each facet.
        to_control_points: The matrix that gives a polynomial's Bézier control points, between which it lies.
        is_highest: A mask of the basis functions that have the highest degree.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self._domain, self.degree = domain, degree
        if domain.simplices:
            self._element = basix.ufl.element("DG", domain.cell_name, degree, basix.LagrangeVariant.legendre)
        else:
            self._element = basix.ufl.element("DPC", domain.cell_name, degree, dpc_variant=basix.DPCVariant.legendre)
        self.space, self.size = domain.cellwise_space(self._element), int(self._element.dim)
        self._scale = math.sqrt(basix.cell.volume(domain.cell_type))
        self.on_facets = self._facet_means().round(14)
        points = lagrange(domain.cell_name, degree).points
        self.to_control_points = np.linalg.solve(self._bernstein(points), self.at(points))
        of_lower_degree = math.comb(domain.dimension + degree - 1, domain.dimension)
        derivatives = self._element.basix_element.tabulate(degree, domain.centre)[of_lower_degree:, 0, :, 0]
        self.is_highest = np.abs(derivatives).sum(axis=0) > 1e-9

    def at(self, reference_points: np.ndarray) -> np.ndarray:
        """Return the value of each basis function at some points of the reference cell, with a row for each point."""
        return np.asarray(self._scale * self._element.basix_element.tabulate(0, reference_points)[0, :, :, 0])

    def _facet_means(self) -> np.ndarray:
        domain = self._domain
        shape = basix.cell.sub_entity_type(domain.cell_type, domain.dimension - 1, 0)
        points, weights = basix.make_quadrature(shape, self.degree)
        on_vertices = lagrange(shape.name, 1).tabulate(0, points)[0, :, :, 0]
        corners = basix.geometry(domain.cell_type)[reference_facets(domain.cell_name)]
        return np.array([weights @ self.at(on_vertices @ own) / weights.sum() for own in corners])

    def _bernstein(self, points: np.ndarray) -> np.ndarray:
        """Return the Bernstein polynomials at some points. They are not negative, and add up to 1."""

        def of_simplex(coordinates: np.ndarray) -> list[np.ndarray]:
            shares = np.vstack([1 - coordinates.sum(axis=0), coordinates])
            chosen = itertools.combinations_with_replacement(range(len(shares)), self.degree)
            return [len(set(itertools.permutations(rows))) * shares[list(rows)].prod(axis=0) for rows in chosen]

        simplices = [points.T] if self._domain.simplices else points.T[:, None]
        return np.column_stack([np.prod(each, axis=0) for each in itertools.product(*map(of_simplex, simplices))])

    def scaled(self, function: Expr) -> Expr:
        """Return a function, a trial function or a test function of `space` as one of this basis."""
        return self._scale * function

    def from_space(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients in this basis of a function that has these coefficients in `space`."""
        return coefficients / self._scale
