"""A closed vessel beyond a boundary, as in a laboratory's pulse-decay test."""

from dataclasses import replace

import numpy as np

from darcyx.assembly.parallel import largest
from darcyx.case.problem import Boundary
from darcyx.models.components.boundaries.condition import BoundaryCondition
from darcyx.models.components.component import Contribution, GivenLevel, Solution
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNode
from darcyx.models.components.pumping import capacity_of_volume, present_potential
from darcyx.models.components.terms import NodeOnFacets


class Vessel(BoundaryCondition):
    """A closed `volume` of fluid with one pressure, which starts at the given value and follows what flows out."""

    gives_potential = True

    @classmethod
    def applies_to(cls, boundary: Boundary) -> bool:
        return bool(boundary.volume)

    def __init__(self, context: Context, boundary: Boundary, facets: np.ndarray) -> None:
        super().__init__(context, boundary, facets)
        assert boundary.volume is not None
        domain, cells = context.domain, facets[:, 0]
        top = largest(domain.comm, domain.nodes[domain.facet_nodes(facets), domain.frame.axes[-1]])
        level = present_potential(context, boundary.kind, self.value, top)
        node = LumpedNode(boundary.name, self.key, top, cells, lambda *_: level(), is_in_domain=False)
        if context.transient:
            stored = capacity_of_volume(context, boundary.volume, cells, np.ones(cells.size), f"{self.key}.volume")
            self.nodes = [replace(node, rate=lambda: 0.0, capacity=stored / domain.thickness)]
        else:  # in the steady solve that gives the initial state, the vessel keeps its pressure
            self.nodes = [replace(node, level=level)]

    def contribute(self, solution: Solution) -> Contribution:
        name = self.boundary.name
        return Contribution(
            [NodeOnFacets(name, self.facets, self.conductance())],
            [solution.nodes.budget_entry(name)],
            given_levels=[GivenLevel(self.boundary.kind, self.value, self.facets)],
        )
