"""How the quantities that a case names relate to the potential that flow runs down."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.models.base import Model


def signed_power(x: Expr, exponent: Expr) -> Expr:
    """Odd in x, since the density of a gas dips below zero ahead of a front."""
    return ufl.conditional(x < 0, -1.0, 1.0) * abs(x) ** exponent


class Liquid:
    """The potential is the head, density or pressure above the datum, plus the weight of a uniform fluid.

    Taking that weight in makes a fluid at rest an exact solution. `buoyancy` is what remains of gravity.
    """

    def __init__(self, model: Model) -> None:
        materials, domain = model.problem.materials, model.domain
        self._name, self._offset = model.problem.physics.potential, -model.datum
        self.buoyancy = ufl.zero(domain.dimension)
        if "gravity" in materials:
            densities = {value.number for _, value in materials["density"]}
            gravity = materials["gravity"][0][1].number or 0.0
            if len(densities) == 1 and (density := densities.pop()):
                model.weight = weight = density * gravity
                self._offset += model.values.constant(weight) * ufl.SpatialCoordinate(domain.mesh)[domain.dimension - 1]
            else:
                up = ufl.unit_vector(domain.dimension - 1, domain.dimension)
                self.buoyancy = -model.values.material("density") * model.values.constant(gravity) * up
        model.choose_datum()

    def potential(self, name: str, value: Expr) -> Expr:
        return value + self._offset

    def fields(self, potential: Expr) -> dict[str, Expr]:
        return {self._name: potential - self._offset}


class Gas:
    """p = c ρ^γ, with the pseudo-pressure u = c γ ρ^(γ+1) / (γ+1) as its potential."""

    def __init__(self, model: Model) -> None:
        gamma, pressure, density = map(model.values.material, ("gamma", "reference_pressure", "reference_density"))
        self._numbers = [float(constant.value) for constant in (gamma, pressure, density)]
        # Each quantity is its reference value times a power of the relative density.
        self._powers = {
            "pressure": (pressure, gamma),
            "density": (density, None),
            "pseudo_pressure": (gamma / (gamma + 1) * pressure * density, gamma + 1),
        }
        self.buoyancy = ufl.zero(model.domain.dimension)

    def convert(self, value: Expr, source: str, target: str) -> Expr:
        if source == target:
            return value
        (unit, power), (new_unit, new_power) = self._powers[source], self._powers[target]
        exponent = (1 if new_power is None else new_power) / (1 if power is None else power)
        return new_unit * signed_power(value / unit, exponent)

    def pressures(self, name: str, values: np.ndarray) -> np.ndarray:
        """`convert` for numbers."""
        gamma, pressure, density = self._numbers
        unit = {"pressure": pressure, "density": density}.get(name, gamma / (gamma + 1) * pressure * density)
        power = {"pressure": 1, "density": gamma}.get(name, gamma / (gamma + 1))
        return np.asarray(pressure * np.sign(values) * np.abs(values / unit) ** power)

    def potential(self, name: str, value: Expr) -> Expr:
        return self.convert(value, name, "pseudo_pressure")

    def fields(self, potential: Expr) -> dict[str, Expr]:
        return {name: self.convert(potential, "pseudo_pressure", name) for name in self._powers}
