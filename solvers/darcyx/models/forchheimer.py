"""Inertial losses, after Forchheimer (1901); equation (1.4) of Choi et al. (2024).

    q/K + b |q| q = -∇h        S ∂h/∂t + div q = s

In pressure, K is k/μ and b is c_F ρ/√k.
"""

import ufl
from ufl.core.expr import Expr

from darcyx.models.mixed import MixedFlow
from darcyx.models.terms.algebra import TINY, norm
from darcyx.models.terms.rock import InMassFlux


class Forchheimer(MixedFlow):
    def law(self, q: Expr, speed: Expr) -> Expr:
        return q + self.inertial_loss(q, speed)

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        return self.share_of_darcy(w, size) * w

    def share_of_darcy(self, w: Expr, size: Expr) -> Expr:
        """|q|/|w| at the root of (1 + κ|q|) |q| = |w|, with κ = bK."""
        return 2 / (1 + ufl.sqrt(1 + 4 * self.kappa(w) * size))

    @property
    def inverse_is_exact(self) -> bool:
        return self.is_isotropic

    def inertial_loss(self, q: Expr, speed: Expr) -> Expr:
        """b|q|q, as the flux that this gradient would drive under Darcy's law."""
        return self.b(q) * speed * (self.rock.conductivity * q)

    def kappa(self, q: Expr) -> Expr:
        """bK in the direction of a flux."""
        return self.b(q) / (self.rock.resistivity if self.is_isotropic else self.rock.along(q))

    def b(self, q: Expr) -> Expr:
        """In an anisotropic medium it takes the permeability along the flow."""
        if not isinstance(self.rock, InMassFlux):
            return self.material["quadratic_resistance"]
        constant, k = self.material["forchheimer_constant"] * self.rock.inertia, self.material["permeability"]
        if k.ufl_shape:
            return constant * ufl.sqrt(ufl.dot(q, ufl.inv(k) * q) + TINY) / norm(q)
        return constant / ufl.sqrt(k)
