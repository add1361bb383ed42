"""A real gas at one temperature, in the pseudo-pressure of Al-Hussainy, Ramey and Crawford (1966).

    ρ = p M / (Z R T)        u = 2 ∫ (p + b) / (μ Z) dp        (2RT/M) (m/k + c_F |m| m / (μ √k)) = -∇u

Z and μ depend on the pressure, and b is Klinkenberg's slip factor. Inertia does not depend on the viscosity, so its
term must divide by the μ that u has in it. The solver takes that μ from its last iterate.
"""

from functools import partial

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.models.components.wells.component import WellboreLinks
from darcyx.models.components.wells.wellbores import Wellbore
from darcyx.models.discretisations.mixed.gas import GasModel
from darcyx.models.gas_flow import GasFlow
from darcyx.models.materials.gases import TabulatedGas
from darcyx.models.materials.media import RealGasMedium
from darcyx.models.protocol.nonlinearity import Gradient, Speed

_POINTS_NEAR_WELL = 16  # the number of points between a wellbore and its cell at which the viscosity is evaluated


class RealGas(GasFlow):
    """The flow law of a gas whose density and viscosity come from a table."""

    medium: RealGasMedium

    def make_fluid(self) -> TabulatedGas:
        assert self.problem.gas is not None
        return TabulatedGas(self.domain, self.problem.gas)

    def gradient_at_viscosity(self, viscosity: Expr, q: Expr, speed: Speed) -> Expr:
        """Return the gradient that drives the flux q where the gas has another viscosity than that of the cell."""
        return self.medium.resistivity * (q + self.medium.viscosity / viscosity * self.inertial_loss(q, speed(q)))


class RealGasModel(GasModel):
    """The Raviart-Thomas method for `RealGas`, which updates the viscosity in the inertial term at each iteration."""

    law: RealGas

    def __init__(self, law: RealGas) -> None:
        self._viscosities_near_wells: dict[WellboreLinks, fem.Function] = {}
        super().__init__(law)

    def gradient_near(self, term: WellboreLinks) -> Gradient:
        if self.law.is_darcian:
            return self.law.gradient
        self._viscosities_near_wells[term] = viscosity = self.domain.cell_function(1.0)
        return partial(self.law.gradient_at_viscosity, viscosity)

    def update_lagged_coefficients(self) -> None:
        if self.law.is_darcian:
            return
        potentials, walls = self.fluid.convert(self.states, self.state_name, "pseudo_pressure"), self.nodes.walls()
        self.law.medium.viscosity.x.array[: potentials.size] = self._viscosities(potentials).ravel()
        for term, viscosity in self._viscosities_near_wells.items():
            for wellbore in term.wellbores:
                wall, in_cells = walls[self.nodes.number(wellbore.well.name)], potentials[wellbore.cells].mean(axis=1)
                viscosity.x.array[wellbore.cells] = self._mean_viscosity(wellbore, wall, in_cells)

    def _mean_viscosity(self, wellbore: Wellbore, wall: float, in_cells: np.ndarray) -> np.ndarray:
        """Return the harmonic mean of the viscosity between a wellbore and each of its cells, from their potentials."""
        # Darcy's part of the fall grows with ln r, and inertia's with -1/r. The points split the latter evenly.
        shares = (np.arange(_POINTS_NEAR_WELL)[:, None] + 0.5) / _POINTS_NEAR_WELL
        inflows = self.wellbore_inflows[wellbore.well.name]()
        at_wall, by_darcy = wall - wellbore.skins * inflows, inflows * (1 / wellbore.conductances - wellbore.skins)
        logarithms = -np.log1p(shares * np.expm1(-wellbore.radial))
        between = at_wall - by_darcy * logarithms / wellbore.logarithms - shares * (at_wall - in_cells - by_darcy)
        between = between.clip(np.minimum(at_wall, in_cells), np.maximum(at_wall, in_cells))
        return np.asarray(1 / (1 / self._viscosities(between)).mean(axis=0))

    def _viscosities(self, potentials: np.ndarray) -> np.ndarray:
        assert self.problem.gas is not None
        return self.problem.gas.viscosities(self.fluid.convert(potentials, "pseudo_pressure", "pressure"))

    def frozen_coefficients(self) -> dict[str, str]:
        inertia = {"material.gas": "the viscosity in Forchheimer's term, at the present pressures"}
        return super().frozen_coefficients() | ({} if self.law.is_darcian else inertia)
