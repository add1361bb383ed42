"""The no-flow boundary, which is also the condition on all facets that no boundary names."""

from darcyx.case.problem import Boundary
from darcyx.models.components.boundaries.condition import BoundaryCondition
from darcyx.models.components.component import Contribution, Solution


class NoFlow(BoundaryCondition):
    """A named boundary through which nothing flows: q·n = 0. It needs no term in any method."""

    @classmethod
    def applies_to(cls, boundary: Boundary) -> bool:
        return boundary.value is None

    def contribute(self, solution: Solution) -> Contribution:
        return Contribution()
