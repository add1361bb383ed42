"""Small UFL helpers that keep their derivatives finite at rest."""

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.symbolic import TINY, norm

__all__ = ["TINY", "as_matrix", "inverse", "mean", "norm", "power", "signed_power"]


def power(base: Expr, exponent: Expr) -> Expr:
    """Of a positive base. Unlike UFL's power, its derivative needs no second evaluation."""
    return ufl.exp(exponent * ufl.ln(base))


def signed_power(x: Expr, exponent: Expr) -> Expr:
    """Odd in x, since the density of a gas dips below zero ahead of a front."""
    return ufl.conditional(x < 0, -1.0, 1.0) * abs(x) ** exponent


def inverse(tensor: Expr) -> Expr:
    """A tensor here is a matrix, or a scalar that stands for a multiple of the identity."""
    return ufl.inv(tensor) if tensor.ufl_shape else 1 / tensor


def mean(tensor: Expr) -> Expr:
    return ufl.tr(tensor) / tensor.ufl_shape[0] if tensor.ufl_shape else tensor


def as_matrix(tensor: Expr, dimension: int) -> Expr:
    return tensor if tensor.ufl_shape else tensor * ufl.Identity(dimension)
