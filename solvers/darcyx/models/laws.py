"""Flow laws. Each maps a flux q to the flux that Darcy's law would give for the same gradient: law(q) = -K ∇h."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl import dot, exp, ln, max_value, min_value, sqrt
from ufl.core.expr import Expr

TINY = 1e-280  # under a root, it keeps derivatives at rest finite and changes no value

type Curve = Callable[[Expr], Expr]


@dataclass(frozen=True)
class Law:
    curve: Curve | None = None  # None: Darcy's law
    inverse: Curve | None = None  # with a guess in its place the solver only needs more iterations
    exact: Curve | None = None  # the inverse without regularisation, where it has a closed form
    gradient: Curve | None = None  # a further loss, as a gradient, for anisotropic media

    @property
    def linear(self) -> bool:
        return self.curve is None and self.gradient is None


def norm(q: Expr) -> Expr:
    return sqrt(dot(q, q) + TINY)


def speed(q: Expr, floor: Expr) -> Expr:
    """|q|, but at least `floor`."""
    return sqrt(max_value(dot(q, q), floor * floor))


def _power(base: Expr, exponent: Expr) -> Expr:
    return exp(exponent * ln(base))  # unlike a power, its derivative needs no second evaluation


def darcy() -> Law:
    return Law(exact=lambda w: w)


def izbash(alpha: Expr, q_ref: Expr, floor: Expr) -> Law:
    """Pre-Darcy flow, (|q|/q_ref)^-α q (Izbash 1931). Below `floor` it is linear, so its slope at rest is finite."""

    def curve(q: Expr) -> Expr:
        return _power(speed(q, floor) / q_ref, -alpha) * q

    def exact(w: Expr) -> Expr:
        return _power(norm(w) / q_ref, alpha / (1 - alpha)) * w

    def inverse(w: Expr) -> Expr:
        return exp(alpha * max_value(ln(norm(w) / q_ref) / (1 - alpha), ln(floor / q_ref))) * w

    return Law(curve, inverse, exact)


def forchheimer(kappa: Expr) -> Law:
    """Inertial losses, (1 + κ|q|) q (Forchheimer 1901)."""

    def inverse(w: Expr) -> Expr:
        return 2 * w / (1 + sqrt(1 + 4 * kappa * norm(w)))

    return Law(lambda q: (1 + kappa * norm(q)) * q, inverse, inverse)


def mixed_regime(alpha: Expr, q_t: Expr, kappa: Expr, floor: Expr) -> Law:
    """Izbash's law below the flux q_t and Darcy's above it, with Forchheimer's term throughout."""

    def curve(q: Expr) -> Expr:
        return (_power(min_value(speed(q, floor) / q_t, 1), -alpha) + kappa * norm(q)) * q

    def guess(w: Expr) -> Expr:
        slow = exp(alpha * min_value(max_value(ln(norm(w) / q_t) / (1 - alpha), ln(floor / q_t)), 0))
        return min_value(slow, 2 / (1 + sqrt(1 + 4 * kappa * norm(w)))) * w

    return Law(curve, guess)


def regime(q: Expr, q_t: Expr, kappa: Expr) -> Expr:
    """0 pre-Darcy, 1 Darcy, 2 Forchheimer: its term takes more than a tenth of the gradient."""
    return ufl.conditional(9 * kappa * norm(q) > 1, 2.0, ufl.conditional(norm(q) < q_t, 0.0, 1.0))
