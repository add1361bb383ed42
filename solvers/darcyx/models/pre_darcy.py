"""Pre-Darcy flow, after Choi, Garcia, Kieu, Kim, Park and Selvaganesan (2024), and Izbash's law for fast flow.

    a |m|^-α m = -ω ∇ρ        φ ∂ρ/∂t + div m = f        in the paper's density, or in head:
    (|q|/q_ref)^-α q = -K ∇h        S ∂h/∂t + div q = s

With 0 < α < 1, slow flow meets more resistance than Darcy's law gives it. With -1 ≤ α < 0, fast flow does; α = -1 is
fully turbulent.
"""

from ufl.core.expr import Expr

from darcyx.models.algebra import power
from darcyx.models.mixed_flow import MixedFlow


class PreDarcy(MixedFlow):
    """Izbash's law, in which the gradient is a power of the flux."""

    skin_follows_law = True  # a Darcy resistance would depend on the arbitrary choice of the reference flux

    def law(self, q: Expr, speed: Expr) -> Expr:
        """Return the left-hand side of Izbash's law, which is equation (1.10) of Choi et al."""
        alpha, q_ref = self.material["exponent"], self.material.get("reference_flux", 1)
        return power(speed / q_ref, -alpha) * q

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        alpha, q_ref = self.material["exponent"], self.material.get("reference_flux", 1)
        return power(size / q_ref, alpha / (1 - alpha)) * w

    def reynolds(self, flux: Expr) -> None:
        """Return None, because the conductivity in Izbash's law does not stand for a permeability."""

    @property
    def norm_exponent(self) -> Expr:
        """Return α, because the paper measures the flux in the norm of L^s with s = 2 - α."""
        return self.material["exponent"]
