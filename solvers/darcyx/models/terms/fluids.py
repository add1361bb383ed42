"""How the quantities that a case names relate to the potential that flow runs down."""

from typing import Protocol

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.domain.coefficients import Coefficients


class Fluid(Protocol):
    weight: float  # per volume, if it is uniform and under gravity; the potential then includes it
    buoyancy: Expr  # what remains of gravity
    is_gas: bool
    usual_density: float  # of a gas

    def potential(self, name: str, value: Expr) -> Expr:
        """From the value of a named quantity."""

    def fields(self, potential: Expr) -> dict[str, Expr]:
        """The named quantities."""

    def potential_at(self, name: str, values: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        """`potential` for numbers, at this elevation."""

    def fields_at(self, potentials: np.ndarray, height: np.ndarray | float) -> dict[str, np.ndarray]:
        """`fields` for numbers, at this elevation."""

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """`potential` for numbers, but in the unit of the model's first field and with no datum."""


class Liquid:
    """The potential is the head, density or pressure above the datum, plus the weight of a uniform fluid.

    Taking that weight in makes a fluid at rest an exact solution.
    """

    is_gas, usual_density = False, 0.0

    def __init__(self, values: Coefficients, datum: Expr) -> None:
        materials, domain = values.problem.materials, values.domain
        self._name, self._offset = values.problem.physics.potential, -datum
        self._datum, self._origin = datum, domain.origin[domain.frame.axes[-1]]
        self._bottom = domain.frame.lower[domain.frame.axes[-1]]
        self.weight, self.buoyancy = 0.0, ufl.zero(domain.dimension)
        if "gravity" in materials and "density" in materials:
            densities = {value.number for _, value in materials["density"]}
            gravity = materials["gravity"][0][1].number or 0.0
            if len(densities) == 1 and (density := densities.pop()):
                self.weight = density * gravity
                self._offset += values.constant(self.weight) * ufl.SpatialCoordinate(domain.mesh)[domain.dimension - 1]
            else:
                up = ufl.unit_vector(domain.dimension - 1, domain.dimension)
                self.buoyancy = -values.material("density") * values.constant(gravity) * up

    def potential(self, name: str, value: Expr) -> Expr:
        return value + self._offset

    def fields(self, potential: Expr) -> dict[str, Expr]:
        return {self._name: potential - self._offset}

    def potential_at(self, name: str, values: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        return np.asarray(values - self._datum.value + self.weight * (height - self._origin))

    def fields_at(self, potentials: np.ndarray, height: np.ndarray | float) -> dict[str, np.ndarray]:
        return {self._name: potentials - self.potential_at(self._name, np.zeros(()), height)}

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return np.asarray(values + self.weight * (heights - self._bottom))
