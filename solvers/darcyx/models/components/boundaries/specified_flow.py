"""Boundaries with a given flow: an inflow per area, a total rate, or a velocity."""

from abc import abstractmethod
from typing import ClassVar

import ufl
from ufl import dot
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Functional
from darcyx.case.problem import Boundary
from darcyx.models.components.boundaries.condition import BoundaryCondition
from darcyx.models.components.component import Contribution, Solution
from darcyx.models.components.terms import GivenInflow


class SpecifiedFlow(BoundaryCondition):
    """A boundary whose inflow does not depend on the solution. A subclass gives its `kind` and its `inflow`."""

    kind: ClassVar[str]

    @classmethod
    def applies_to(cls, boundary: Boundary) -> bool:
        return boundary.kind == cls.kind

    @abstractmethod
    def inflow(self) -> Expr:
        """Return the inflow per unit of true area, in m/s or kg/m²/s. A vector stands for the whole flux."""

    def contribute(self, solution: Solution) -> Contribution:
        given = self.exact.flux if self.exact else self.inflow()
        velocity = given if given.ufl_shape else None
        inflow = given if velocity is None else -dot(velocity, ufl.FacetNormal(self.context.domain.mesh))
        term = GivenInflow(
            self.boundary.name,
            self.key,
            self.context.geometry.weight * inflow,
            self.facets,
            is_source=False,
            velocity=velocity,
            varies_in_space=bool(self.value.variables - {"t"}),
        )
        return Contribution([term])


class SpecifiedFlux(SpecifiedFlow):
    """A given inflow per area: -q·n = `flux`."""

    kind = "flux"

    def inflow(self) -> Expr:
        return self.context.values.averaged(self.value, self.facets)


class SpecifiedRate(SpecifiedFlow):
    """A given total inflow, spread evenly over the boundary's area A: -q·n = `rate` / A."""

    kind = "rate"

    def inflow(self) -> Expr:
        domain, values = self.context.domain, self.context.values
        true_area = Functional(domain, self.context.geometry.weight * domain.ds(2, self.facets)).total()
        return values.averaged(self.value, self.facets) / values.constant(true_area * domain.thickness)


class SpecifiedVelocity(SpecifiedFlow):
    """A given velocity vector. A resolved conduit takes all of it, and a porous medium its normal component."""

    kind = "velocity"

    def inflow(self) -> Expr:
        return self.context.values.vector(self.value, self.facets)
