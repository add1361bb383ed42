"""The shapes of cells as the flow sees them, since an anisotropic medium stretches a cell just as its geometry does."""

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain


def reference_covariance(domain: Domain) -> np.ndarray:
    """Return the mean of ξ ξᵀ over the reference cell, with ξ measured from its centre."""
    points, weights = domain.quadrature(2)
    offsets = points - domain.centre
    return np.asarray(offsets.T * weights @ offsets / weights.sum()).round(14)


def reference_tensors(domain: Domain, resistivity: Expr) -> tuple[Expr, Expr]:
    """Return the resistivity and the conductivity in the coordinates of the reference cell, up to a common factor."""
    jacobian, inverse = ufl.Jacobian(domain.mesh), ufl.JacobianInverse(domain.mesh)
    if not resistivity.ufl_shape:
        return jacobian.T * jacobian, inverse * inverse.T
    return jacobian.T * resistivity * jacobian, inverse * ufl.inv(resistivity) * inverse.T


def skewness(domain: Domain, resistivity: Expr) -> Expr:
    """Return a cell's skewness: 1 with right angles, however flat the cell is, and 3 for a parallelogram with an angle
    of 152°.

    It grows as an angle nears 180°, where no element keeps its accuracy. It is about 1/√λ, where λ is the least
    eigenvalue of Σ e eᵀ over the unit vectors e of the cell's edges in the stretched medium.
    """
    d, (metric, inverse_metric) = domain.dimension, reference_tensors(domain, resistivity)
    corners = basix.geometry(domain.cell_type)
    edges = [corners[b] - corners[a] for a, b in basix.topology(domain.cell_type)[1]] if domain.simplices else np.eye(d)
    vectors = [ufl.as_vector(edge.tolist()) for edge in edges]
    spread = sum((ufl.outer(e, e) / ufl.dot(e, metric * e) for e in vectors), ufl.zero(d, d))
    return ufl.sqrt(ufl.max_value(ufl.tr(inverse_metric * ufl.inv(spread)) - (d - 1), 1))
