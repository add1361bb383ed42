"""The shapes of cells as the flow feels them: anisotropic rock stretches a cell just as its geometry does."""

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain


def reference_covariance(domain: Domain) -> np.ndarray:
    """The mean of ξ ξᵀ over the reference cell, with ξ measured from its centre."""
    points, weights = domain.quadrature(2)
    offsets = points - domain.centre
    return np.asarray(offsets.T * weights @ offsets / weights.sum()).round(14)


def reference_tensors(domain: Domain, resistivity: Expr) -> tuple[Expr, Expr]:
    """The resistivity and the conductivity in the coordinates of the reference cell, but for a common scale."""
    jacobian, inverse = ufl.Jacobian(domain.mesh), ufl.JacobianInverse(domain.mesh)
    if not resistivity.ufl_shape:
        return jacobian.T * jacobian, inverse * inverse.T
    return jacobian.T * resistivity * jacobian, inverse * ufl.inv(resistivity) * inverse.T


def skewness(domain: Domain, resistivity: Expr) -> Expr:
    """1 for a cell with right angles, however flat. It grows as an angle nears 180°: 3 at 152° in a parallelogram.

    No element keeps its accuracy then. The measure is how nearly all the cell's edges lie in one line or plane:
    about 1/√λ, where λ is the least eigenvalue of Σ e eᵀ over their unit vectors in the stretched medium.
    """
    d, (metric, inverse_metric) = domain.dimension, reference_tensors(domain, resistivity)
    corners = basix.geometry(domain.cell_type)
    edges = [corners[b] - corners[a] for a, b in basix.topology(domain.cell_type)[1]] if domain.simplices else np.eye(d)
    vectors = [ufl.as_vector(edge.tolist()) for edge in edges]
    spread = sum((ufl.outer(e, e) / ufl.dot(e, metric * e) for e in vectors), ufl.zero(d, d))
    return ufl.sqrt(ufl.max_value(ufl.tr(inverse_metric * ufl.inv(spread)) - (d - 1), 1))
