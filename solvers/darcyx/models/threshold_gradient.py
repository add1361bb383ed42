"""Flow that starts only above a threshold gradient G, as in clays, tight sands and for heavy oils.

q/K + G q/|q| = -∇h    where |∇h| > G,        q = 0    elsewhere;        S ∂h/∂t + div q = s
"""

import ufl
from ufl.core.expr import Expr

from darcyx.models.mixed import MixedFlow
from darcyx.models.terms.algebra import mean

# With no flow at all, any head within the threshold would do. So below it, this share of the conductivity stays.
CREEP = 1e-8


class ThresholdGradient(MixedFlow):
    has_threshold = True

    def law(self, q: Expr, speed: Expr) -> Expr:
        K, G = self.rock.conductivity, self.material["threshold"]
        return q + G * (K * q) / ufl.max_value(speed, CREEP * mean(K) * G)

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        """Darcy's law in the excess over the threshold."""
        K = self.rock.conductivity if self.is_isotropic else 1 / self.rock.along(self.rock.resistivity * w)
        return ufl.max_value(1 - K * self.material["threshold"] / size, CREEP / (1 + CREEP)) * w

    def has_symmetric_law(self) -> bool:
        return True

    @property
    def inverse_is_exact(self) -> bool:
        return self.is_isotropic
