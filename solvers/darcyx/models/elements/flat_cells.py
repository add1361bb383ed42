"""Raviart-Thomas fluxes that do not lock on flat cells or in anisotropic media.

The element carries a cell's source away by the field ξ/d, with ξ = x - centroid: evenly in all directions. In a flat
simplex that meets (length/height)² times the resistance of the way that water takes, straight through the flat sides.
Of all fields Aξ with unit divergence, the least resistance is that of

    A = K C⁻¹ / trace(K C⁻¹)        K: the conductivity, C: the mean of ξ ξᵀ

So where the two differ much, Aξ takes the place of ξ/d. The flux keeps its divergence and its flow through each facet,
and with them its unknowns; only its shape inside the cell changes. Well-shaped cells are left exactly as they are.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.domain.domain import Domain
from darcyx.domain.shapes import reference_covariance, reference_tensors

# A cell counts as flat if the element resists a source this many times more than the best field does. A square's
# triangles have 1.33, and a cube's tetrahedra 1.67.
_MAX_WELL_SHAPED_RATIO = 2.0
_CELLS_PER_CHUNK = 32768  # how many cells are handled at once


def _source_fields(domain: Domain, resistivity: Expr) -> tuple[Expr, Expr, Expr]:
    """Return, on the reference cell: the best matrix A, the element's own matrix, and the ratio of their
    resistances.
    """
    d, covariance = domain.dimension, reference_covariance(domain)
    resistivity, conductivity = reference_tensors(domain, resistivity)
    unscaled = conductivity * ufl.as_matrix(np.linalg.inv(covariance).round(9).tolist())
    best = unscaled / ufl.tr(unscaled)
    # A quadrilateral or hexahedron has every diagonal matrix, and so A itself, unless the medium's axes are turned
    # against it.
    own = ufl.Identity(d) / d if domain.simplices else ufl.diag(best)
    return best, own, ufl.tr(resistivity * own * ufl.as_matrix(covariance.tolist()) * own.T) * ufl.tr(unscaled)


class FluxShape:
    """Maps a flux of the element to the flux that the resistance acts on, and that the results show."""

    def __init__(self, domain: Domain, resistivity: Expr, degree: int) -> None:
        self._domain, self._degree = domain, degree
        # This is the flux to add for each unit of the divergence or, at degree 1, of each component of its gradient.
        self._correction: fem.Function | None = None
        if degree > domain.simplices:  # the divergence then has products of coordinates, which this cannot single out
            return
        best, own, flatness = _source_fields(domain, resistivity)
        flat = domain.cells[values_at_centres(domain, flatness, domain.cells) > _MAX_WELL_SHAPED_RATIO]
        if domain.any([flat.size > 0]):
            # What is left of the element's own field must fall faster than its resistance grows.
            blend = 1 - (_MAX_WELL_SHAPED_RATIO / flatness) ** 2
            self._correction = self._corrections(flat, own, blend * (best - own))

    def __call__(self, q: Expr) -> Expr:
        if self._correction is None:
            return q
        return q + self._correction * (ufl.grad(ufl.div(q)) if self._degree else ufl.div(q))

    @property
    def potential_offset(self) -> np.ndarray | None:
        """Return, at degree 0, the vector from each cell's centroid to the point that its potential belongs to.

        It is None if no cell is flat.
        """
        if self._correction is None or self._degree:
            return None
        nodes = self._domain.cell_nodes.shape[1]
        return np.asarray(-self._correction.x.array.reshape(-1, nodes, self._domain.dimension).mean(axis=1))

    def _corrections(self, cells: np.ndarray, own: Expr, change: Expr) -> fem.Function:
        """Return the correction that gives these cells the source field (own + change) ξ on the reference cell."""
        domain, d = self._domain, self._domain.dimension
        function = fem.Function(domain.discontinuous(self._degree + 1, (d,) * (self._degree + 1)))
        nodes = function.function_space.element.interpolation_points
        by_cell = function.x.array.reshape(-1, len(nodes), *function.ufl_shape)
        beyond = self._interpolation_remainders(nodes)
        kernel = PointKernel(domain, [ufl.Jacobian(domain.mesh), own + change, change], domain.centre)
        for chunk in np.array_split(cells, 1 + cells.size // _CELLS_PER_CHUNK):
            jacobian, field, difference = kernel(chunk).reshape(-1, 3, d, d).swapaxes(0, 1)
            reference = np.tensordot(difference, beyond, 2)
            if self._degree:
                # The divergence of Aξ (g·ξ) has the gradient (I + Aᵀ) g.
                to_g = np.linalg.solve(np.eye(d) + field.swapaxes(1, 2), jacobian.swapaxes(1, 2))
                by_cell[chunk] = np.einsum("cij,cgnj,cgk->cnik", jacobian, reference, to_g, optimize=True)
            else:
                by_cell[chunk] = reference @ jacobian.swapaxes(1, 2)
        return function

    def _interpolation_remainders(self, nodes: np.ndarray) -> np.ndarray:
        """Return the fields e_a ξ_b, times ξ_g at degree 1, less their interpolants.

        The axes are a, b, (g), node and component.
        """
        domain, d = self._domain, self._domain.dimension
        variant = basix.LagrangeVariant.legendre
        element = basix.create_element(basix.ElementFamily.RT, domain.cell_type, self._degree + 1, variant)

        def fields(points: np.ndarray) -> np.ndarray:
            xi = points - domain.centre
            if self._degree:
                return np.asarray(np.einsum("ai,nb,ng->abgni", np.eye(d), xi, xi))
            return np.asarray(np.einsum("ai,nb->abni", np.eye(d), xi))

        moments = element.interpolation_matrix.reshape(element.dim, d, -1)
        basis = element.tabulate(0, nodes)[0]
        return np.asarray(fields(nodes) - np.einsum("mjp,...pj,nmi->...ni", moments, fields(element.points), basis))
