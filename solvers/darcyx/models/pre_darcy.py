"""Pre-Darcy flow, after Choi, Garcia, Kieu, Kim, Park and Selvaganesan (2024), and Izbash's law for fast flow.

    a |m|^-α m = -ω ∇ρ        φ ∂ρ/∂t + div m = f        in the paper's density, or in head:
    (|q|/q_ref)^-α q = -K ∇h        S ∂h/∂t + div q = s

With 0 < α < 1, slow flow meets more resistance than Darcy's law gives it. With -1 ≤ α < 0, fast flow does; α = -1 is
fully turbulent.
"""

from ufl.core.expr import Expr

from darcyx.models.mixed import MixedFlow
from darcyx.models.terms.algebra import power


class PreDarcy(MixedFlow):
    skin_follows_law = True  # since its conductivity depends on the choice of the reference flux

    def law(self, q: Expr, speed: Expr) -> Expr:
        """Izbash's law, the paper's (1.10)."""
        alpha, q_ref = self.material["exponent"], self.material.get("reference_flux", 1)
        return power(speed / q_ref, -alpha) * q

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        alpha, q_ref = self.material["exponent"], self.material.get("reference_flux", 1)
        return power(size / q_ref, alpha / (1 - alpha)) * w

    def reynolds(self) -> None:
        """None, since its conductivity is no permeability."""

    def describe_fields(self) -> None:
        """The paper measures the flux in the norm of L^s, with s = 2 - α."""
        super().describe_fields()
        self.norms["flux"], self.exponent = ("div", "Ls"), self.material["exponent"]
