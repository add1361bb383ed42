"""Pre-Darcy, Darcy and Forchheimer flow in one domain.

max(1, (|q|/q_t)^-α) q/K + b |q| q = -∇h        S ∂h/∂t + div q = s
"""

import ufl
from ufl.core.expr import Expr

from darcyx.models.forchheimer import Forchheimer
from darcyx.models.terms.algebra import norm, power


class MixedRegime(Forchheimer):
    def law(self, q: Expr, speed: Expr) -> Expr:
        alpha, q_t = self.material["exponent"], self.material["transition_flux"]
        return power(ufl.min_value(speed / q_t, 1), -alpha) * q + self.inertial_loss(q, speed)

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        """A guess: the smaller of what the slow law and the fast one would give alone."""
        alpha, q_t = self.material["exponent"], self.material["transition_flux"]
        slow = power(ufl.min_value(size / q_t, 1), alpha / (1 - alpha))
        return ufl.min_value(slow, self.share_of_darcy(w, size)) * w

    @property
    def inverse_is_exact(self) -> bool:
        return False

    def describe_fields(self) -> None:
        """`regime` is 0 for pre-Darcy flow, 1 for Darcy's, and 2 where inertia takes over a tenth of the gradient."""
        super().describe_fields()
        speed, (part,) = norm(self.flux), self.parts
        slow = ufl.conditional(speed < self.material["transition_flux"], 0.0, 1.0)
        part.fields["regime"] = ufl.conditional(9 * self.kappa(self.flux) * speed > 1, 2.0, slow)
        part.degrees["regime"] = 0
