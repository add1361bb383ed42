"""The relation between the quantities that a case names and the potential whose gradient drives the flow."""

from typing import Protocol

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.domain.coefficients import Coefficients


class Fluid(Protocol):
    """Converts between a case's quantities, such as the pressure, and the potential that the model solves for."""

    weight: float  # the fluid's weight per volume if that is uniform, and then part of the potential; otherwise zero
    buoyancy: Expr  # the force of gravity that the potential does not include
    is_gas: bool
    usual_density: float  # a typical density of a gas in this case

    def potential(self, name: str, value: Expr) -> Expr:
        """Return the potential for a value of the named quantity."""

    def fields(self, potential: Expr) -> dict[str, Expr]:
        """Return all of the fluid's quantities for a potential, by their names."""

    def potential_at(self, name: str, values: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        """Return the potentials for an array of values of the named quantity, at this elevation."""

    def fields_at(self, potentials: np.ndarray, height: np.ndarray | float) -> dict[str, np.ndarray]:
        """Return all of the fluid's quantities for an array of potentials, at this elevation."""

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """Return the head, or the pressure at the elevation of the mesh's bottom, for values of the named quantity at
        some heights.
        """


class Liquid:
    """A liquid, whose potential is its head, density or pressure above the datum, plus its weight if that is uniform.

    Including the weight makes a liquid at rest an exact solution.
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
