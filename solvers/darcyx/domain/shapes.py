"""The shapes of cells as the flow feels them: anisotropic rock stretches a cell just as its geometry does."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain
from darcyx.domain.kernels import PointKernel

_CHUNK = 32768  # cells, so that their small matrices take little memory


def reference_covariance(domain: Domain) -> np.ndarray:
    """The mean of ξ ξᵀ over the reference cell, with ξ measured from its centre."""
    points, weights = domain.quadrature(2)
    offsets = points - domain.centre
    return np.asarray(offsets.T * weights @ offsets / weights.sum())


def trace_of_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...ij,...ji->...", a, b))


@dataclass(frozen=True, eq=False)
class Shapes:
    """Some cells at their centres. The two tensors are the medium's, in the coordinates of the reference cell."""

    cells: np.ndarray
    jacobian: np.ndarray
    resistivity: np.ndarray
    conductivity: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Shapes":
        return Shapes(self.cells[chosen], self.jacobian[chosen], self.resistivity[chosen], self.conductivity[chosen])


def shapes(domain: Domain, resistivity: Expr, cells: np.ndarray) -> Iterator[Shapes]:
    """In chunks. `resistivity` is a scalar or a matrix."""
    jacobian, inverse = ufl.Jacobian(domain.mesh), ufl.JacobianInverse(domain.mesh)
    tensor = resistivity if resistivity.ufl_shape else ufl.Identity(domain.dimension)  # its size does not matter
    conductivity = ufl.inv(tensor) if resistivity.ufl_shape else tensor
    matrices = [jacobian, jacobian.T * tensor * jacobian, inverse * conductivity * inverse.T]
    kernel = PointKernel(domain, matrices, domain.centre)
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        values = kernel(chunk).reshape(len(chunk), len(matrices), domain.dimension, domain.dimension)
        yield Shapes(chunk, *values.swapaxes(0, 1))


def skewness(domain: Domain, chunk: Shapes) -> np.ndarray:
    """About 1 for a cell with right angles, however flat; it grows as all its facets turn to face one way.

    It is 1/√λ, where λ is the least eigenvalue of Σ n nᵀ over the facets' unit normals in the stretched medium.
    """
    normals = basix.cell.facet_outward_normals(domain.cell_type) if domain.simplices else np.eye(domain.dimension)
    products = normals @ chunk.conductivity @ normals.T
    lengths = np.sqrt(np.einsum("cii->ci", products))
    cosines = products / lengths[:, :, None] / lengths[:, None]
    least = np.linalg.eigvalsh(cosines)[:, -domain.dimension]
    return np.asarray(np.maximum(least, 1e-16) ** -0.5)
