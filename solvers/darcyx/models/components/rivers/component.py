"""The rivers and drains of a case as a component.

    inflow = conductance × (stage - max(head, bed)),        and no more than zero in a drain

A line with no conductance is a constant-head boundary. The inflow at each crossing of a cell is one of that cell's
unknowns. The crossings form colour groups with at most one crossing in any cell, and each group has one such unknown.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres, volumes
from darcyx.assembly.parallel import largest
from darcyx.domain.domain import Domain
from darcyx.domain.lines import corners_of
from darcyx.models.algebra import as_matrix
from darcyx.models.components.component import Component, Contribution, Solution, Switch
from darcyx.models.components.context import Context
from darcyx.models.components.rivers.kinks import correlations, find_kinks
from darcyx.models.components.rivers.resolved_kinks import resolve_kinks
from darcyx.models.components.rivers.river import UNLIMITED, River
from darcyx.models.components.terms import Term
from darcyx.models.elements.given_outflows import flux_with_outflows
from darcyx.models.flow_state import Flow
from darcyx.models.protocol.nonlinearity import Gradient, Speed

_COINCIDENT_CORRELATION = 0.99  # the correlation of two crossings from which they count as lying on one line
_MIN_LOSS_SHARE = 0.01  # of a kink's loss, at least this share stays at the line, however the line winds in its cell


@dataclass(frozen=True, eq=False)
class RiverLinks(Term):
    """The flow from one colour group of crossings into their cells, where that inflow is the cell unknown `unknown`.

    Each of its functions but `delivery` has one value in each cell.
    """

    unknown: str
    cells: np.ndarray
    per_volume: fem.Function  # one over the cell's volume, and zero in the cells that the group does not cross
    facet_shares: fem.Function  # a vector with the share of the inflow that leaves the cell through each facet
    delivery: (
        Expr  # the flux that has those shares as its outflows, less the part of the kink that the element resolves
    )
    distance: fem.Function  # the length of porous medium over which the kink in the head adds a loss
    area: fem.Function  # the area of the crossing, through which water leaves on either side
    direction: fem.Function  # the direction of the flux, scaled so that its component across the line is one
    is_per_area: fem.Function  # 1 if the conductance is per area, and 0 if it is per length
    level: fem.Function  # the present stage, as a potential
    resistance: fem.Function  # the present resistance of the bed
    max_inflow: fem.Function
    is_open: fem.Function | None  # 0 where the inflow is at its maximum; None if the form itself switches
    # By the unknown of each other group: the inflow here that raises the head at the line as a unit of that one does.
    interference: dict[str, fem.Function]

    def anchored_cells(self, domain: Domain) -> np.ndarray:
        return self.cells if self.is_open is None else self.cells[:0]

    def equivalent_inflow(self, own: Expr, inflows: Mapping[str, Expr]) -> Expr:
        """Return the inflow that alone would raise the head at the line as much as its own and the other `inflows`."""
        return own + sum(factor * inflows[other] for other, factor in self.interference.items())

    def loss(self, gradient: Gradient, inflow: Expr, speed: Speed) -> Expr:
        """Return the fall of potential from the line into the cell. It and the inflow are vectors of one entry."""
        flux = inflow[0] / (2 * self.area) * self.direction
        return ufl.as_vector([self.distance * ufl.dot(gradient(flux, speed), self.direction)])


class _Crossings(Switch):
    """The crossings of one colour group. A crossing shuts when its inflow would exceed its maximum."""

    def __init__(self, links: RiverLinks, inflows: np.ndarray) -> None:
        assert links.is_open is not None
        self._links, self._inflows, self.cells, self.is_open = links, inflows, links.cells, links.is_open.x.array

    def wanted_open(self, excess_loss: Callable[[str], np.ndarray]) -> np.ndarray:
        cells, wanted = self.cells, np.zeros(self.is_open.size, dtype=bool)
        is_within_limit = self._inflows[cells] <= self._links.max_inflow.x.array[cells]
        wanted[cells] = np.where(self.is_open[cells] > 0, is_within_limit, excess_loss(self._links.unknown)[cells] > 0)
        return wanted

    def inflow_when_shut(self) -> float:
        return float(self._links.max_inflow.x.array[self.cells].sum())


class Rivers(Component):
    """All rivers and drains of a case, and all constant-head lines inside its mesh."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        domain, offsets = context.domain, context.geometry.potential_offsets
        self.members = members = [River(context, boundary, facets) for boundary, facets in context.boundaries.rivers]
        # The next three have an entry for each crossing of any river.
        self._cells = np.concatenate([river.crossings.cells for river in members])
        self._owners = np.repeat(np.arange(len(members)), [river.crossings.cells.size for river in members])
        order, self._groups = np.argsort(self._cells, kind="stable"), np.empty(self._cells.size, dtype=int)
        self._groups[order] = np.arange(order.size) - np.searchsorted(self._cells[order], self._cells[order])
        count = int(largest(domain.comm, np.append(self._groups, 0))) + 1
        self.cell_unknowns = [f"inflow from rivers {group}" for group in range(count)]
        conductivity = as_matrix(context.medium.conductivity, domain.dimension)
        self._kinks = [
            find_kinks(domain, river.crossings, offsets, values_at_centres(domain, conductivity, river.crossings.cells))
            for river in members
        ]
        self._links = [self._make_links(group, factors) for group, factors in enumerate(self._interference())]
        self._levels = np.empty(0)  # the present stages, as `Fluid.level` defines them
        context.values.on_time_change(self._update_stages)

    def _interference(self) -> list[dict[str, fem.Function]]:
        """Return `RiverLinks.interference` for each group, and warn of constant-head lines that lie on one another."""
        domain, members, names, owners = self.context.domain, self.members, self.cell_unknowns, self._owners
        centres, normals, sizes = (
            np.concatenate([getattr(river.crossings, name) for river in members])
            for name in ("centres", "normals", "sizes")
        )
        resistances = np.concatenate([k.resistances / r.areas for k, r in zip(self._kinks, members, strict=True)])
        is_fixed = np.array([not (river.boundary.conductance or river.boundary.outflow_only) for river in members])
        in_cells = np.full((len(names), domain.local_count), -1)
        in_cells[self._groups, self._cells] = np.arange(self._cells.size)
        found, clashes = [dict[str, fem.Function]() for _ in names], set()
        for first, second in itertools.combinations(range(len(names)), 2):
            cells = np.flatnonzero(in_cells[second] >= 0)
            pairs = a, b = in_cells[[first, second]][:, cells]
            likeness = correlations(corners_of(domain, cells), centres[pairs], normals[pairs], sizes[pairs])
            ratios = np.sqrt(resistances[b] / resistances[a])
            found[first][names[second]] = domain.function_in_cells(cells, likeness * ratios)
            found[second][names[first]] = domain.function_in_cells(cells, likeness / ratios)
            clashes |= set(
                map(tuple, owners[pairs].T[(likeness > _COINCIDENT_CORRELATION) & is_fixed[owners[pairs]].all(axis=0)])
            )
        for a, b in sorted(set().union(*domain.comm.allgather(clashes))):
            domain.warn(
                f"boundary.{members[a].boundary.name} and boundary.{members[b].boundary.name} both fix the"
                f" {self.context.problem.physics.potential} on one line, so the flow between them means nothing; give"
                " one a `conductance`"
            )
        return found

    def _make_links(self, group: int, interference: dict[str, fem.Function]) -> RiverLinks:
        domain, members, chosen = self.context.domain, self.members, self._groups == group
        cells, shares = self._cells[chosen], [kinks.shares for kinks in self._kinks]

        def in_cells(arrays: list[np.ndarray], elsewhere: float = 1.0) -> fem.Function:
            return domain.function_in_cells(cells, np.concatenate(arrays)[chosen], elsewhere)

        resistance, conductances = domain.cell_function(0.0), [river.boundary.conductance for river in members]
        resistance.timed = any(value and "t" in value.variables for value in conductances)
        delivery: Expr = flux_with_outflows(domain, cells, np.concatenate(shares)[chosen])
        distance = in_cells([kinks.distances for kinks in self._kinks])
        if group == 0 and self.context.problem.degree and domain.dimension == 2:
            delivery += self._hand_kinks_to_elements(distance)
        return RiverLinks(
            unknown=self.cell_unknowns[group],
            cells=cells,
            per_volume=domain.function_in_cells(cells, 1 / volumes(domain, cells)),
            facet_shares=in_cells(shares, 0.0),
            delivery=delivery,
            distance=distance,
            area=in_cells([river.areas for river in members]),
            direction=in_cells([kinks.directions for kinks in self._kinks]),
            is_per_area=in_cells([np.full(river.areas.size, float(river.is_per_area)) for river in members]),
            level=domain.cell_function(0.0),
            resistance=resistance,
            max_inflow=domain.cell_function(UNLIMITED),
            is_open=None if self.context.geometry.aquifer else domain.function_in_cells(cells, np.ones(cells.size)),
            interference=interference,
        )

    def _hand_kinks_to_elements(self, distance: fem.Function) -> fem.Function:
        """Take what the elements resolve out of the kinks' `distance`, and return what their delivery gains.

        A cell with several crossings keeps its kinks whole, because their interference is known only for those.
        """
        centres, normals, sizes, facets = (
            np.concatenate([getattr(river.crossings, name) for river in self.members])
            for name in ("centres", "normals", "sizes", "facets")
        )
        chosen = (np.bincount(self._cells)[self._cells] == 1) & (facets < 0)
        directions, lowest_order, resistances = (
            np.concatenate([getattr(kinks, name) for kinks in self._kinks])[chosen]
            for name in ("directions", "distances", "resistances")
        )
        resolved = resolve_kinks(self.context, self._cells[chosen], centres[chosen], normals[chosen], directions)
        taken_over = 2 * sizes[chosen] * resolved.resistances * lowest_order / resistances
        distance.x.array[self._cells[chosen]] = np.maximum(
            resolved.distances - taken_over, _MIN_LOSS_SHARE * lowest_order
        )
        return resolved.gain

    def _update_stages(self, time: float) -> None:
        """Evaluate all stages and conductances at a time. That is needed after a change of the datum too."""
        fluid, levels, by_river = self.context.fluid, [], []
        for river in self.members:
            stages, resistances, max_inflows = river.conditions_at(time)
            levels.append(fluid.level(river.boundary.kind, stages, river.heights))
            by_river.append((river.potentials(stages), resistances, max_inflows))
        self._levels, columns = np.concatenate(levels), np.hstack(by_river)
        for group, links in enumerate(self._links):
            for function, values in zip((links.level, links.resistance, links.max_inflow), columns, strict=True):
                function.x.array[links.cells] = values[self._groups == group]

    def _crossed_cells(self, group: int, river: int) -> np.ndarray:
        return np.asarray(self._cells[(self._groups == group) & (self._owners == river)])

    def crossings_of(self, name: str) -> list[tuple[RiverLinks, np.ndarray]]:
        """Return each colour group with the cells in which the river of this name, if there is one, belongs to it."""
        rivers = [number for number, river in enumerate(self.members) if river.boundary.name == name]
        return [
            (links, self._crossed_cells(group, river)) for river in rivers for group, links in enumerate(self._links)
        ]

    def contribute(self, solution: Solution) -> Contribution:
        flows, switches = [], []
        for group, links in enumerate(self._links):
            inflows = solution.cells[links.unknown].values
            for number, river in enumerate(self.members):
                cells = self._crossed_cells(group, number)
                flows.append(Flow(river.boundary.name, cells, partial(inflows.__getitem__, cells)))
            if links.is_open is not None:
                switches.append(_Crossings(links, inflows))
        return Contribution(self._links, flows, switches, present_levels=[lambda: self._levels])
