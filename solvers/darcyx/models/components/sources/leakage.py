"""Leakage through an aquitard that lies on the aquifer and stores no water."""

from darcyx.case.physics import POSITIVE
from darcyx.models.components.component import Contribution, GivenLevel, Solution
from darcyx.models.components.sources.land_surface import land_surface
from darcyx.models.components.sources.source import Source
from darcyx.models.components.terms import LinearExchange


class AquitardLeakage(Source):
    """An inflow per unit of plan area of (head above the aquitard - head) / `resistance`."""

    key = "leakage"

    def contribute(self, solution: Solution) -> Contribution:
        context, values, leakage = self.context, self.context.values, self.context.problem.leakage
        assert leakage is not None
        terms, levels = [], []
        for plan_area, where in land_surface(context):
            outer = context.fluid.potential(leakage.kind, values.scalar(leakage.value, where))
            leakance = values.averaged(leakage.resistance, where, POSITIVE, reciprocal=True)
            terms.append(LinearExchange(self.key, plan_area * leakance, outer, where))
            levels.append(GivenLevel(leakage.kind, leakage.value, context.domain.cells if where is None else where))
        return Contribution(terms, given_levels=levels)
