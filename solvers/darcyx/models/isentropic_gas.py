"""Isentropic gas, after Biswas, Bavera, Baek, Kovi, Kieu and Selvaganesan (2023).

    p = c ρ^γ        u = c γ ρ^(γ+1) / (γ+1)        (μ/k) m + (c_F/√k) |m| m = -∇u        φ ∂ρ/∂t + div m = f

The paper has Darcy's law, c_F = 0, and solves for the pseudo-pressure u, whose storage has an infinite slope at vacuum.
Solving for ρ gives the same discrete solution and a smooth problem. With nothing stored, the flow is linear in u.
"""

from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.kernels import PointKernel
from darcyx.case.physics import NOT_NEGATIVE
from darcyx.formats.errors import CaseError
from darcyx.models.forchheimer import Forchheimer
from darcyx.models.protocol import Nonlinearity, Unknown
from darcyx.models.terms.algebra import signed_power
from darcyx.models.terms.rock import Materials

# Times the reference density. From vacuum, a first slope of u(ρ) that is too steep does no harm, while one that is too
# flat overfills a cell.
_DENSE = 300


class Gas:
    """Each quantity is its reference value times a power of the relative density."""

    weight = 0.0

    def __init__(self, material: Materials, dimension: int) -> None:
        self.buoyancy = ufl.zero(dimension)
        self._state = [material[name] for name in ("gamma", "reference_pressure", "reference_density")]

    @staticmethod
    def _powers[T: (Expr, float)](gamma: T, pressure: T, density: T) -> dict[str, tuple[T, T | int]]:
        return {
            "pressure": (pressure, gamma),
            "density": (density, 1),
            "pseudo_pressure": (gamma / (gamma + 1) * pressure * density, gamma + 1),
        }

    def convert(self, value: Expr, source: str, target: str) -> Expr:
        if source == target:
            return value
        (unit, power), (new_unit, new_power) = (self._powers(*self._state)[name] for name in (source, target))
        return new_unit * signed_power(value / unit, new_power / power)

    def potential(self, name: str, value: Expr) -> Expr:
        return self.convert(value, name, "pseudo_pressure")

    def fields(self, potential: Expr) -> dict[str, Expr]:
        return {name: self.convert(potential, "pseudo_pressure", name) for name in self._powers(*self._state)}

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        powers = self._powers(*(float(constant.value) for constant in self._state))
        (unit, power), (pressure, gamma) = powers[name], powers["pressure"]
        return np.asarray(pressure * np.sign(values) * np.abs(values / unit) ** (gamma / power))


class IsentropicGas(Forchheimer):
    fluid: Gas
    potential_bounds = NOT_NEGATIVE

    def make_fluid(self) -> Gas:
        return Gas(self.material, self.domain.dimension)

    def choose_datum(self) -> None:
        """None: the pressure is absolute."""

    @property
    def is_darcian(self) -> bool:
        return "forchheimer_constant" not in self.material

    @property
    def state_name(self) -> str:
        return "density" if self.transient else "pseudo_pressure"

    def equation_of_state(self, dx: ufl.Measure) -> Nonlinearity | None:
        """u(ρ)."""
        if not self.transient:
            return None
        return Nonlinearity(
            curve=lambda rho, _: ufl.as_vector([self.fluid.potential("density", rho[0])]),
            argument=ufl.as_vector([self.p]),
            dx=dx,
            inverse=lambda u, _: ufl.as_vector([self.fluid.convert(u[0], "pseudo_pressure", "density")]),
            inverse_is_exact=True,
            generous_size=_DENSE * float(self.material["reference_density"].value),
        )

    def state_of(self, name: str, value: Expr) -> Expr:
        return self.fluid.convert(value, name, self.state_name)

    def in_step(self, rate: Expr) -> Expr:
        """The paper's backward Euler takes f as its mean over the step."""
        return self.values.step_mean(rate) if self.transient else rate

    def describe_fields(self) -> None:
        super().describe_fields()
        self.parts[0].fields[self.state_name] = self.p
        if self.diffusivity is not None:
            self.diffusivity *= (self.material["gamma"] + 1) * self.potential / self.p  # du/dρ

    def float_level(self, unknown: Unknown, test: Expr, dx: ufl.Measure) -> None:
        raise CaseError("steady gas flow needs a pressure on some boundary or well", "boundary")

    def set_start(self, name: str, value: Expr) -> None:
        """As in the paper, it is the cell mean of the quantity that the case names."""
        self._set_density(name, self.projected(value))

    def start_from(self, steady: Self) -> None:
        super().start_from(steady)
        self._set_density("pseudo_pressure", steady.states)

    def _set_density(self, name: str, coefficients: np.ndarray) -> None:
        given = fem.Function(self.domain.discontinuous(self.problem.degree))
        given.x.array[: coefficients.size] = coefficients.ravel()
        nodes = given.function_space.element.interpolation_points
        self.states[:] = PointKernel(self.domain, [self.state_of(name, given)], nodes)(self.domain.cells)[..., 0]
