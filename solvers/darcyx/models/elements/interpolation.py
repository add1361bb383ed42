"""Interpolating an initial velocity for the discontinuous Galerkin method."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.domain.domain import Domain


def bdm_interpolant(domain: Domain, velocity: Expr, space: fem.FunctionSpace) -> np.ndarray:
    """Return the Brezzi-Douglas-Marini interpolant of a velocity, at the nodes of a discontinuous space in each owned
    cell.
    """
    element = basix.create_element(
        basix.ElementFamily.BDM, domain.cell_type, space.ufl_element().degree, basix.LagrangeVariant.legendre
    )
    pulled_back = PointKernel(domain, [ufl.JacobianInverse(domain.mesh) * velocity], element.points)(domain.cells)
    moments = np.einsum(
        "mip,cpi->cm", element.interpolation_matrix.reshape(element.dim, domain.dimension, -1), pulled_back
    )
    basis = element.tabulate(0, space.element.interpolation_points)[0]
    return np.asarray(
        np.einsum(
            "cij,nmj,cm->cni",
            values_at_centres(domain, ufl.Jacobian(domain.mesh), domain.cells),
            basis,
            moments,
            optimize=True,
        )
    )
