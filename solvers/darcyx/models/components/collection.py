"""All components of a case, placed in the mesh in the order that their unknowns have in checkpoints."""

from collections.abc import Mapping

from darcyx.models.components.boundaries.condition import boundary_conditions
from darcyx.models.components.component import CellUnknown, Contribution, Solution
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNodes
from darcyx.models.components.pipes.component import Pipes
from darcyx.models.components.pipes.placement import place_pipes
from darcyx.models.components.rivers.component import Rivers
from darcyx.models.components.sources.source import sources
from darcyx.models.components.wells.component import Wells


class Components:
    """The boundary conditions, rivers, sources, wells and pipes of a case."""

    def __init__(self, context: Context) -> None:
        placed_pipes = place_pipes(context)
        self.rivers = Rivers(context) if context.boundaries.rivers else None
        self.wells = Wells(context, placed_pipes.dry_levels_of_wells() if placed_pipes else {})
        self.pipes = Pipes(context, placed_pipes) if placed_pipes else None
        members = [*boundary_conditions(context), self.rivers, *sources(context), self.wells, self.pipes]
        self._members = [member for member in members if member is not None]
        self.cell_unknowns = [name for member in self._members for name in member.cell_unknowns]
        self.nodes = LumpedNodes(context.values, context.fluid, [n for member in self._members for n in member.nodes])

    def contribute(self, cell_unknowns: Mapping[str, CellUnknown]) -> Contribution:
        """Return the contributions of all components together, once the model has created their cell unknowns."""
        solution = Solution(cell_unknowns, self.nodes)
        return sum((member.contribute(solution) for member in self._members), Contribution())
