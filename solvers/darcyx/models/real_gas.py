"""A real gas at one temperature, after Al-Hussainy, Ramey and Crawford (1966).

    ρ = p M / (Z R T)        u = 2 ∫ (p + b) / (μ Z) dp        (2RT/M) (m/k + c_F |m| m / (μ √k)) = -∇u

Z and μ follow the pressure, and b is Klinkenberg's. Inertia does not depend on the viscosity, so its term must divide
by the μ that u has in it. The solver takes that μ from its last iterate.
"""

from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.models.gas_flow import GasFlow
from darcyx.models.protocol import Speed
from darcyx.models.terms.gases import Tabulated
from darcyx.models.terms.rock import InRealGas
from darcyx.models.terms.wells.bores import Gradient

_NEAR_A_WELL = 16  # points between a wellbore and its cell at which the viscosity is taken


class RealGas(GasFlow):
    rock: InRealGas

    def make_fluid(self) -> Tabulated:
        assert self.problem.gas is not None
        return Tabulated(self.domain, self.problem.gas)

    @cached_property
    def _viscosities_near_wells(self) -> list[fem.Function]:
        """Return a field for each group of wells, to hold the gas's mean viscosity between a wellbore and its cell."""
        return [self.domain.cell_function(1.0) for _ in self._wells]

    def gradient_near_wells(self, group: int) -> Gradient:
        if self.is_darcian:
            return super().gradient_near_wells(group)
        return partial(self._gradient_at, self._viscosities_near_wells[group])

    def _gradient_at(self, viscosity: Expr, q: Expr, speed: Speed) -> Expr:
        return self.rock.resistivity * (q + self.rock.viscosity / viscosity * self.inertial_loss(q, speed(q)))

    def follow_solution(self) -> None:
        if self.is_darcian:
            return
        potentials = self.fluid.convert(self.states, self.state_name, "pseudo_pressure")
        self.rock.viscosity.x.array[: potentials.size] = self._viscosities(potentials).ravel()
        walls, shares = self.nodes.walls(), (np.arange(_NEAR_A_WELL)[:, None] + 0.5) / _NEAR_A_WELL
        for group, (bores, viscosity) in enumerate(zip(self._wells, self._viscosities_near_wells, strict=True)):
            for bore in bores:
                # Darcy's part of the fall grows with ln r, and inertia's with -1/r. The points split the latter evenly.
                inflows, in_cells = self.bore_inflows(group, bore.cells), potentials[bore.cells].mean(axis=1)
                at_wall = walls[self.lumps.numbers[bore.well.name]] - bore.skins * inflows
                by_darcy = inflows * (1 / bore.conductances - bore.skins)
                logarithms = -np.log1p(shares * np.expm1(-bore.radial))
                between = at_wall - by_darcy * logarithms / bore.logarithms - shares * (at_wall - in_cells - by_darcy)
                between = between.clip(np.minimum(at_wall, in_cells), np.maximum(at_wall, in_cells))
                viscosity.x.array[bore.cells] = 1 / (1 / self._viscosities(between)).mean(axis=0)

    def _viscosities(self, potentials: np.ndarray) -> np.ndarray:
        assert self.problem.gas is not None
        return self.problem.gas.viscosities(self.fluid.convert(potentials, "pseudo_pressure", "pressure"))

    def frozen(self) -> dict[str, str]:
        inertia = {"material.gas": "the viscosity in Forchheimer's term, at the present pressures"}
        return super().frozen() | ({} if self.is_darcian else inertia)
