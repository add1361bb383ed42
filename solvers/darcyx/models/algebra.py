"""Small UFL helpers whose derivatives stay finite when the fluid is at rest.

A tensor here is a matrix, or a scalar that stands for a multiple of the identity.
"""

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.symbolic import TINY, norm

__all__ = ["TINY", "as_matrix", "inverse", "mean", "norm", "power", "signed_power"]


def power(base: Expr, exponent: Expr) -> Expr:
    """Return a positive base to some power. Unlike UFL's own power, its derivative reuses the value."""
    return ufl.exp(exponent * ufl.ln(base))


def signed_power(x: Expr, exponent: Expr) -> Expr:
    """Return |x| to some power with the sign of x, which suits a gas whose density dips below zero ahead of a front."""
    return ufl.conditional(x < 0, -1.0, 1.0) * abs(x) ** exponent


def inverse(tensor: Expr) -> Expr:
    """Return the inverse of a matrix or of a scalar."""
    return ufl.inv(tensor) if tensor.ufl_shape else 1 / tensor


def mean(tensor: Expr) -> Expr:
    """Return the mean of a matrix's eigenvalues, or a scalar as it is."""
    return ufl.tr(tensor) / tensor.ufl_shape[0] if tensor.ufl_shape else tensor


def as_matrix(tensor: Expr, dimension: int) -> Expr:
    """Return a matrix as it is, and a scalar as that multiple of the identity."""
    return tensor if tensor.ufl_shape else tensor * ufl.Identity(dimension)
