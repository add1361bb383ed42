"""What the models of a gas share. Its mass flux m runs down a pseudo-pressure u:

    resistivity m + b |m| m = -∇u        φ ∂ρ/∂t + div m = f

In u the storage has an infinite slope at vacuum. Solving for ρ gives the same discrete solution and a smooth problem.
With nothing stored, the flow is linear in u.
"""

from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.symbolic import expanded
from darcyx.case.physics import NOT_NEGATIVE
from darcyx.formats.errors import CaseError
from darcyx.models.forchheimer import Forchheimer
from darcyx.models.protocol import Nonlinearity, Unknown
from darcyx.models.terms.gases import Gas

# Times the usual density. From vacuum, a first slope of u(ρ) that is too steep does no harm, while one that is too
# flat overfills a cell.
_DENSE = 300


class GasFlow(Forchheimer):
    """A subclass gives `make_fluid`."""

    fluid: Gas
    potential_bounds = NOT_NEGATIVE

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
            generous_size=_DENSE * self.fluid.usual_density,
        )

    def state_of(self, name: str, value: Expr) -> Expr:
        return self.fluid.convert(value, name, self.state_name)

    def in_step(self, rate: Expr) -> Expr:
        """Backward Euler takes f as its mean over the step, as Biswas et al. do."""
        return self.values.step_mean(rate) if self.transient else rate

    def describe_fields(self) -> None:
        super().describe_fields()
        self.parts[0].fields[self.state_name] = self.p
        if self.diffusivity is not None:
            density = ufl.variable(self.p)
            self.diffusivity *= expanded(ufl.diff(self.fluid.potential("density", density), density))

    def float_level(self, unknown: Unknown, test: Expr, dx: ufl.Measure) -> None:
        raise CaseError("steady gas flow needs a pressure on some boundary or well", "boundary")

    def set_start(self, name: str, value: Expr) -> None:
        """As with Biswas et al., it is the cell mean of the quantity that the case names."""
        self._set_density(name, self.projected(value))

    def start_from(self, steady: Self) -> None:
        super().start_from(steady)
        self._set_density("pseudo_pressure", steady.states)

    def _set_density(self, name: str, coefficients: np.ndarray) -> None:
        given = fem.Function(self.domain.discontinuous(self.problem.degree))
        given.x.array[: coefficients.size] = coefficients.ravel()
        nodes = given.function_space.element.interpolation_points
        self.states[:] = PointKernel(self.domain, [self.state_of(name, given)], nodes)(self.domain.cells)[..., 0]
