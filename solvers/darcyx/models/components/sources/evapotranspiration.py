"""Evapotranspiration from a water table, which falls linearly with the depth of the water below the land surface."""

import ufl
from ufl.core.expr import Expr

from darcyx.case.physics import NOT_NEGATIVE, POSITIVE
from darcyx.formats.errors import CaseError
from darcyx.models.components.component import Contribution, Solution
from darcyx.models.components.sources.land_surface import land_surface
from darcyx.models.components.sources.source import Source
from darcyx.models.components.terms import HeadDependentInflow


class Evapotranspiration(Source):
    """A loss per unit of plan area of `rate` × (1 - depth / `extinction_depth`), where depth = `surface` - head.

    The loss is the whole `rate` while the head is above the surface, and zero below the extinction depth.
    """

    key = "evapotranspiration"

    def contribute(self, solution: Solution) -> Contribution:
        context, values, given = self.context, self.context.values, self.context.problem.source_tables[self.key]
        if context.geometry.aquifer is None:
            raise CaseError("needs a water table; give `material.bottom`", f"source.{self.key}")
        ((plan_area, _),) = land_surface(context)
        max_loss = plan_area * values.averaged(given["rate"], bounds=NOT_NEGATIVE)
        surface = context.fluid.potential("head", values.scalar(given["surface"]))
        extinction_depth = values.scalar(given["extinction_depth"], bounds=POSITIVE)

        def inflow(head: Expr) -> Expr:
            share = 1 - (surface - head) / extinction_depth
            return -max_loss * ufl.min_value(ufl.max_value(share, 0), 1)

        return Contribution([HeadDependentInflow(self.key, inflow)])
