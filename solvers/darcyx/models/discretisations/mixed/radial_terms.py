"""The terms of the mixed form for the radial flow from wellbores and pipes into their cells."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import volumes
from darcyx.domain.domain import Domain
from darcyx.models.components.pipes.walls import PipeWalls
from darcyx.models.components.wells.wellbores import RadialFlow, Wellbore
from darcyx.models.discretisations.mixed.unknowns import CellUnknowns
from darcyx.models.protocol.nonlinearity import Gradient, Nonlinearity, Speed


class RadialTerms:
    """The equation loss(inflow) + potential = the wall's potential, in each cell that one of the `members` passes.

    The inflow is the cell unknown `unknown`, which is zero in all other cells.
    """

    loss: Nonlinearity  # set by `declare_loss`

    def __init__(
        self, domain: Domain, members: Sequence[Wellbore | PipeWalls], degree: int, unknowns: CellUnknowns, unknown: str
    ) -> None:
        self._domain, self.cells = domain, (cells := np.concatenate([member.cells for member in members]))
        self.unknown, self.inflow, self.test = unknown, unknowns.expression[unknown], unknowns.test[unknown]
        self._balance_test, self.dx, self._everywhere = (
            unknowns.balance_test,
            domain.dx(degree, cells),
            domain.dx(degree),
        )
        self._length, self._inner, self._logarithm, self._radial, self._direction, self._skin = (
            domain.function_in_cells(cells, np.concatenate([getattr(member, name) for member in members]), 1.0)
            for name in ("lengths", "inner", "logarithms", "radial", "directions", "skins")
        )
        self.per_volume = domain.function_in_cells(cells, 1 / volumes(domain, cells))
        self._skin_factor: Expr | int = 0

    def let_skin_follow_law(self, wellbores: Sequence[Wellbore]) -> None:
        """Take each well's skin as that much more of ln r at its wall, in the place of a Darcy resistance."""
        self._skin.x.array[:] = 0
        factors = np.concatenate([np.full(item.cells.size, max(item.well.skin, 0.0)) for item in wellbores])
        self._skin_factor = self._domain.function_in_cells(self.cells, factors)

    def submerge(self, walls: PipeWalls, thickness: Expr) -> None:
        """Let the pipes lie in a saturated thickness that changes. The loss then takes the inflow per unit of it."""
        beyond, strength, distance = (
            self._domain.function_in_cells(walls.cells, values, 1.0)
            for values in (walls.parallel, walls.neighbour_strengths, walls.neighbour_distances)
        )
        alone, radial = (ufl.ln(thickness / (factor * math.pi * self._inner)) for factor in (2, 1))
        alone = ufl.max_value(alone, 0)
        beside = ufl.min_value(-ufl.ln(1 - ufl.exp(-2 * math.pi * distance / thickness)), alone)
        self._logarithm = ufl.max_value(alone + strength * beside, 0) + beyond / thickness
        self._radial = ufl.min_value(ufl.max_value(radial, 0), self._logarithm)
        self._length, self._skin = self._length / thickness, self._skin * thickness

    def declare_loss(self, gradient: Gradient, has_threshold: bool, thickness: Expr | int = 1) -> None:
        """Set `loss` to the fall of potential from the wall to the cell, under a flow law and for some thickness."""

        def fall(inflow: Expr, speed: Speed) -> Expr:
            flow = RadialFlow(gradient, speed, inflow[0] / self._length, self._inner, self._radial, self._direction)
            across_skin = self._skin * inflow[0] + self._skin_factor * flow.fall_per_log_radius(0.0)
            return ufl.as_vector([flow.fall(self._logarithm) + across_skin])

        weight = ufl.as_ufl(1) if has_threshold else None
        self.loss = Nonlinearity(fall, ufl.as_vector([self.inflow / thickness]), self.dx, threshold_weight=weight)

    def form(self, loss: Expr, potential: Expr) -> ufl.Form:
        """Return the inflow's equation and its term of the mass balance, without the load of the wall's potential."""
        unused = ufl.conditional(self.per_volume > 0, 0, 1) * self.inflow * self.test * self._everywhere
        return self.per_volume * ((loss + potential) * self.test - self.inflow * self._balance_test) * self.dx + unused
