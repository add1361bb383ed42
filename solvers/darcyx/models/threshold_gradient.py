"""Flow that starts only above a threshold gradient G, as in clays, tight sands and for heavy oils.

q/K + G q/|q| = -∇h    where |∇h| > G,        q = 0    elsewhere;        S ∂h/∂t + div q = s
"""

import ufl
from ufl.core.expr import Expr

from darcyx.models.algebra import mean
from darcyx.models.mixed_flow import MixedFlow

# With no flow at all, any head within the threshold would be a solution. So this share of the conductivity remains
# below it.
CREEP = 1e-8


class ThresholdGradient(MixedFlow):
    """Darcy's law in the excess of the gradient over a threshold, with a very slow creep below that."""

    has_threshold = True

    def law(self, q: Expr, speed: Expr) -> Expr:
        K, G = self.medium.conductivity, self.material["threshold"]
        return q + G * (K * q) / ufl.max_value(speed, CREEP * mean(K) * G)

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        """Return the flux that Darcy's law gives for the excess of the gradient over the threshold."""
        K = (
            self.medium.conductivity
            if self.is_isotropic
            else 1 / self.medium.resistivity_along(self.medium.resistivity * w)
        )
        return ufl.max_value(1 - K * self.material["threshold"] / size, CREEP / (1 + CREEP)) * w

    def has_symmetric_law(self) -> bool:
        return True

    @property
    def inverse_is_exact(self) -> bool:
        return self.is_isotropic
