"""Pre-Darcy, Darcy and Forchheimer flow in one domain.

max(1, (|q|/q_t)^-α) q/K + b |q| q = -∇h        S ∂h/∂t + div q = s
"""

import ufl
from ufl.core.expr import Expr

from darcyx.assembly.symbolic import norm
from darcyx.models.algebra import power
from darcyx.models.forchheimer import Forchheimer


class MixedRegime(Forchheimer):
    """Izbash's law below a transition flux, and Darcy's above it, with Forchheimer's term added to both."""

    def law(self, q: Expr, speed: Expr) -> Expr:
        alpha, q_t = self.material["exponent"], self.material["transition_flux"]
        return power(ufl.min_value(speed / q_t, 1), -alpha) * q + self.inertial_loss(q, speed)

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        """Return a guess of the flux: the smaller of those that the slow law and the fast law would give alone."""
        alpha, q_t = self.material["exponent"], self.material["transition_flux"]
        slow = power(ufl.min_value(size / q_t, 1), alpha / (1 - alpha))
        return ufl.min_value(slow, self.share_of_darcy(w, size)) * w

    @property
    def inverse_is_exact(self) -> bool:
        return False

    def derived_fields(self, flux: Expr) -> dict[str, Expr]:
        """Return the field `regime`. It is 0 for pre-Darcy flow, 1 for Darcy flow, and 2 where inertia takes over a
        tenth of the gradient.
        """
        speed = norm(flux)
        slow = ufl.conditional(speed < self.material["transition_flux"], 0.0, 1.0)
        return {"regime": ufl.conditional(9 * self.kappa(flux) * speed > 1, 2.0, slow)}
