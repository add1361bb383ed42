"""The wells of a case as a component."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.integrals import values_at_centres, volumes
from darcyx.assembly.parallel import total
from darcyx.case.problem import RadialMesh, Well
from darcyx.domain.boundaries import wall_facets
from darcyx.domain.points import Locator, PointsInCells
from darcyx.domain.wells import Screen, place_well, well_ends
from darcyx.formats.stages import announce_stage
from darcyx.models.components.component import Component, Contribution, Solution
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNode
from darcyx.models.components.terms import GivenInflow, Term
from darcyx.models.components.wells.near_well import NearWellCorrection, any_near_in_plan, near_hits
from darcyx.models.components.wells.well_node import well_node
from darcyx.models.components.wells.wellbores import Wellbore, WellboreBuilder, colour_groups
from darcyx.models.elements.local_flow import MixedElements
from darcyx.models.protocol.nonlinearity import Gradient


@dataclass(frozen=True, eq=False)
class WellboreLinks(Term):
    """Radial flow from some wellbores into their cells. A mixed method has that inflow as the cell unknown `unknown`.

    The wellbores of one such term then share no cell. Each is the lumped node that has its well's name.
    """

    unknown: str
    wellbores: Sequence[Wellbore]


@dataclass(frozen=True, eq=False)
class AxialWell(Term):
    """The well on the axis of a radial mesh, whose screen is these outer facets. It is the lumped node of its name."""

    well: Well
    facets: np.ndarray


@dataclass(frozen=True, eq=False)
class _LineSource:
    """A well without a radius, which gives a fixed share of its rate to each cell along its screen."""

    well: Well
    screen: Screen
    shares: np.ndarray


class Wells(Component):
    """All wells of a case. One with a radius has a head or pressure of its own, and one without is a line source.

    `in_pipes` has the numbers of the wells that cut a pipe, each with the level at which that pipe runs dry.
    """

    def __init__(self, context: Context, in_pipes: Mapping[int, float]) -> None:
        super().__init__(context)
        self.wellbores: list[Wellbore] = []
        self._line_sources: list[_LineSource] = []
        self._links: list[WellboreLinks | AxialWell] = []
        if context.domain.radial:
            self._place_on_axis(context.domain.radial)
        elif context.problem.wells:
            self._place_in_cells(in_pipes)

    def _place_on_axis(self, radial: RadialMesh) -> None:
        domain, (well,) = self.context.domain, self.context.problem.wells
        facets = wall_facets(domain)
        heights = np.ptp(domain.nodes[domain.facet_nodes(facets), 2], axis=1)
        self._links = [AxialWell(well, facets)]
        self.nodes = [well_node(self.context, well, facets[:, 0], heights, radial.screen[1])]

    def _place_in_cells(self, in_pipes: Mapping[int, float]) -> None:
        context, domain, wells = self.context, self.context.domain, self.context.problem.wells
        locator = Locator(domain)
        self._builder = WellboreBuilder(context, locator)
        for number, well in enumerate(wells):
            announce_stage(f"placing well {number + 1} of {len(wells)}")
            screen = place_well(domain, locator, well, self._builder.is_porous)
            if well.radius:
                self.wellbores.append(self._builder.make(well, screen))
            elif number not in in_pipes:
                self._line_sources.append(_LineSource(well, screen, self._shares_by_transmissivity(screen)))
        is_mixed = isinstance(context.method.elements, MixedElements)
        groups = colour_groups(domain, self.wellbores) if is_mixed else [self.wellbores]
        links = [WellboreLinks(f"inflow from wells {number}", group) for number, group in enumerate(groups)]
        self._links, self.cell_unknowns = [*links], [term.unknown for term in links if is_mixed]
        dry_levels = {wells[number].name: level for number, level in in_pipes.items()}
        self.nodes = [
            self._wellbore_node(item, dry_levels.get(item.well.name, math.inf)) for group in groups for item in group
        ]

    def _wellbore_node(self, wellbore: Wellbore, pipe_dry_level: float) -> LumpedNode:
        domain, well = self.context.domain, wellbore.well
        top = max(end[domain.frame.axes[-1]] for end in well_ends(domain, well))
        return well_node(self.context, well, wellbore.cells, wellbore.conductances, top, pipe_dry_level)

    def _shares_by_transmissivity(self, screen: Screen) -> np.ndarray:
        """Return the share of a line source's rate that each of its cells gives, per unit thickness of the domain."""
        domain = self.context.domain
        conductivities = np.linalg.inv(values_at_centres(domain, self._builder.resistivity, screen.cells))
        shares = screen.lengths * np.sqrt(np.linalg.det(screen.across @ conductivities @ screen.across.T))
        return np.asarray(shares / (total(domain.comm, shares.sum()) * domain.thickness))

    def contribute(self, solution: Solution) -> Contribution:
        domain, terms = self.context.domain, list[Term]()
        for source in self._line_sources:
            well, cells = source.well, source.screen.cells
            per_volume = domain.function_in_cells(cells, source.shares / volumes(domain, cells))
            rate = self.context.values.scalar(well.value, cells)
            terms.append(GivenInflow(well.name, well.key, rate * per_volume, cells))
        return Contribution([*terms, *self._links], [solution.nodes.budget_entry(node.name) for node in self.nodes])

    def corrections_near(
        self, hits: PointsInCells, inflows: Mapping[str, Callable[[], np.ndarray]], gradient: Gradient | None
    ) -> list[NearWellCorrection]:
        """Return a correction for each well that some of these probes lie near.

        `inflows` gives, by a well's name, the present flows from its wellbore into its cells. `gradient` is the flow
        law, or None for Darcy's.
        """
        domain, found = self.context.domain, []
        with_radius = ((wellbore, inflows[wellbore.well.name]) for wellbore in self.wellbores)
        # Each line source is measured only when it is needed, because the well index keeps just its last solution.
        without_radius = (
            (self._builder.make(source.well, source.screen), self._inflows_of(source))
            for source in self._line_sources
            if any_near_in_plan(domain, hits, source.screen.cells)
        )
        for wellbore, flows in itertools.chain(with_radius, without_radius):
            if domain.any(near := near_hits(domain, hits, wellbore.screen_for_index.cells)):
                found.append(NearWellCorrection(self.context, self._builder, wellbore, flows, hits[near], gradient))
        return found

    def _inflows_of(self, source: _LineSource) -> Callable[[], np.ndarray]:
        """Return a function for the inflows that shape a line source's drawdown. With inertia, their change counts."""
        context, rate, timing = self.context, source.well.value, self.context.problem.timing
        relaxation = context.method.relaxation_time
        lags = None if relaxation is None else values_at_centres(context.domain, relaxation, source.screen.cells)

        def inflows() -> np.ndarray:
            now = context.values.present_time
            if lags is None or timing is None or now <= timing.start:
                return source.shares * rate.at_time(now)
            instant = 1e-6 * (now - timing.start)
            change = (rate.at_time(now) - rate.at_time(now - instant)) / instant
            return np.asarray(source.shares * (rate.at_time(now) + lags * change))

        return inflows
