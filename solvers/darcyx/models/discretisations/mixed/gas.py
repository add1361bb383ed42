"""The Raviart-Thomas method for a gas, whose mass flux m runs down the gradient of a pseudo-pressure u:

    resistivity m + b |m| m = -∇u        φ ∂ρ/∂t + div m = f

As a function of u, the storage has an infinite slope at vacuum. Solving for the density ρ gives the same discrete
solution and a smooth problem. A steady flow stores nothing, and is solved for u.
"""

from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.symbolic import with_derivatives_expanded
from darcyx.formats.errors import CaseError
from darcyx.models.discretisations.mixed.confined import ConfinedModel
from darcyx.models.materials.gases import Gas
from darcyx.models.mixed_flow import MixedFlow
from darcyx.models.protocol.nonlinearity import Nonlinearity

# The density at which the first slope of u(ρ) is taken in a start from vacuum, over the usual density. A slope that is
# too steep does no harm, while one that is too flat overfills a cell.
_FIRST_DENSITY_FACTOR = 300


class GasModel(ConfinedModel):
    """A flow law for a gas. The state of a cell is its density in a transient run, and else its pseudo-pressure."""

    fluid: Gas

    def __init__(self, law: MixedFlow) -> None:
        super().__init__(law)
        self.parts[0].fields[self.state_name] = self.cell.state
        if self.diffusivity is not None:
            density = ufl.variable(self.cell.state)
            self.diffusivity *= with_derivatives_expanded(ufl.diff(self.fluid.potential("density", density), density))

    @property
    def state_name(self) -> str:
        """Return the name of the field that the cells have as their state."""
        return "density" if self.transient else "pseudo_pressure"

    def choose_datum(self) -> float:
        """Return zero, because the pressure of a gas is absolute."""
        return 0.0

    def equation_of_state(self) -> Nonlinearity | None:
        if not self.transient:
            return None
        return Nonlinearity(
            curve=lambda rho, _: ufl.as_vector([self.fluid.potential("density", rho[0])]),
            argument=ufl.as_vector([self.cell.state]),
            dx=self.domain.dx(self.potential_degree),
            inverse=lambda u, _: ufl.as_vector([self.fluid.convert(u[0], "pseudo_pressure", "density")]),
            inverse_is_exact=True,
            generous_size=_FIRST_DENSITY_FACTOR * self.fluid.usual_density,
        )

    def state_of(self, name: str, value: Expr) -> Expr:
        return self.fluid.convert(value, name, self.state_name)

    def source_in_step(self, rate: Expr) -> Expr:
        """Return a source's mean over the time step, as Biswas et al. (2023) take it for backward Euler."""
        return self.values.step_mean(rate) if self.transient else rate

    def check_level_may_float(self) -> None:
        raise CaseError("steady gas flow needs a pressure on some boundary or well", "boundary")

    def set_initial_state(self, name: str, value: Expr) -> None:
        """Start from the cell means of the quantity that the case names, as Biswas et al. (2023) do."""
        self._set_density(name, self.projected(value))

    def start_from(self, steady: Self) -> None:
        super().start_from(steady)
        self._set_density("pseudo_pressure", steady.states)

    def _set_density(self, name: str, coefficients: np.ndarray) -> None:
        """Set the cells' densities from the coefficients of the pressure, the density or the pseudo-pressure."""
        given = fem.Function(self.domain.discontinuous(self.problem.degree))
        given.x.array[: coefficients.size] = coefficients.ravel()
        nodes = given.function_space.element.interpolation_points
        self.states[:] = PointKernel(self.domain, [self.state_of(name, given)], nodes)(self.domain.cells)[..., 0]
