"""Water in a Stokes-Darcy model, for which a case may give either a head or a kinematic pressure."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain


class ConduitWater:
    """A `Fluid` whose potential is the head above the datum, with g as the acceleration of gravity."""

    weight, is_gas, usual_density = 0.0, False, 0.0

    def __init__(self, domain: Domain, g: Expr, datum: Expr) -> None:
        self._g, self._z, self._datum, self.buoyancy = g, domain.elevation, datum, ufl.zero(domain.dimension)

    def potential(self, name: str, value: Expr) -> Expr:
        return (value / self._g + self._z if name == "kinematic_pressure" else value) - self._datum

    def fields(self, potential: Expr) -> dict[str, Expr]:
        head = potential + self._datum
        return {"kinematic_pressure": self._g * (head - self._z), "head": head}

    def potential_at(self, name: str, values: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.level(name, values, height) - self._datum.value)

    def fields_at(self, potentials: np.ndarray, height: np.ndarray | float) -> dict[str, np.ndarray]:
        return {"head": potentials + self._datum.value}

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return values if name == "head" else np.asarray(values / float(self._g.value) + heights)
