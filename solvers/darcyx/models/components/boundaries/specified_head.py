"""Boundaries with a given head or pressure: the constant-head and the general-head boundary of groundwater models."""

import ufl
from ufl import dot

from darcyx.case.physics import POTENTIALS
from darcyx.case.problem import Boundary
from darcyx.models.components.boundaries.condition import BoundaryCondition
from darcyx.models.components.component import Contribution, GivenLevel, Solution
from darcyx.models.components.terms import GivenPotential


class SpecifiedHead(BoundaryCondition):
    """A given head or pressure h_b: either h = h_b, or with a `conductance` C, an inflow per area of C (h_b - h)."""

    gives_potential = True

    @classmethod
    def applies_to(cls, boundary: Boundary) -> bool:
        return boundary.kind in (*POTENTIALS, "manufactured") and not boundary.volume

    def contribute(self, solution: Solution) -> Contribution:
        context, name, kind, conductance = self.context, self.boundary.name, self.boundary.kind, self.conductance()
        if exact := self.exact:
            outflow = dot(exact.flux, ufl.FacetNormal(context.domain.mesh))
            potential = exact.potential if conductance is None else exact.potential - outflow / conductance
            return Contribution([GivenPotential(name, self.facets, potential, conductance, is_manufactured=True)])
        potential = context.fluid.potential(
            kind, context.values.scalar(self.value, self.facets, context.potential_bounds)
        )
        return Contribution(
            [GivenPotential(name, self.facets, potential, conductance)],
            given_levels=[GivenLevel(kind, self.value, self.facets)],
        )
