"""Inertial losses, after Forchheimer (1901); equation (1.4) of Choi et al. (2024).

    q/K + b |q| q = -∇h        S ∂h/∂t + div q = s

In pressure, K is k/μ and b is c_F ρ/√k.
"""

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.symbolic import TINY, norm
from darcyx.models.materials.media import MassFluxMedium
from darcyx.models.mixed_flow import MixedFlow


class Forchheimer(MixedFlow):
    """Darcy's law with a further loss that grows with the square of the flux."""

    def law(self, q: Expr, speed: Expr) -> Expr:
        return q + self.inertial_loss(q, speed)

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        return self.share_of_darcy(w, size) * w

    def share_of_darcy(self, w: Expr, size: Expr) -> Expr:
        """Return the ratio of the flux to Darcy's flux w, which is |q|/|w| at the root of (1 + κ|q|) |q| = |w|."""
        return 2 / (1 + ufl.sqrt(1 + 4 * self.kappa(w) * size))

    @property
    def inverse_is_exact(self) -> bool:
        return self.is_isotropic

    def inertial_loss(self, q: Expr, speed: Expr) -> Expr:
        """Return the inertial gradient b|q|q, expressed as the flux that it would drive under Darcy's law."""
        return self.b(q) * speed * (self.medium.conductivity * q)

    def kappa(self, q: Expr) -> Expr:
        """Return κ = bK, Forchheimer's coefficient times the conductivity in the direction of a flux."""
        return self.b(q) / (self.medium.resistivity if self.is_isotropic else self.medium.resistivity_along(q))

    def b(self, q: Expr) -> Expr:
        """Return Forchheimer's coefficient. In an anisotropic medium, it uses the permeability along the flux."""
        if not isinstance(self.medium, MassFluxMedium):
            return self.material["quadratic_resistance"]
        constant, k = self.material["forchheimer_constant"] * self.medium.inertia, self.material["permeability"]
        if k.ufl_shape:
            return constant * ufl.sqrt(ufl.dot(q, ufl.inv(k) * q) + TINY) / norm(q)
        return constant / ufl.sqrt(k)
