"""All the ways by which water passes between the cells, the mixing nodes and the outside, and the flows along them."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from darcyx.assembly.cells import are_facets
from darcyx.assembly.parallel import total
from darcyx.domain.neighbours import values_across_facets
from darcyx.models.discretisations.model import Model
from darcyx.models.flow_state import EXCHANGE, Flow, FlowState
from darcyx.models.transport.mixing_nodes import MixingNodes


@dataclass(frozen=True, eq=False)
class WaterFlows:
    """The flows along all `Waterways`, in m³/s per unit thickness."""

    facets: np.ndarray  # into each owned cell through each of its facets
    places: np.ndarray  # into the cell of each place
    ends: np.ndarray  # from the outside into the node of each end
    links: np.ndarray  # along the flow model's links and taps

    def times(self, factor: float) -> Self:
        """Return all flows multiplied by a number. With -1, they run backwards."""
        return replace(self, **{item.name: factor * getattr(self, item.name) for item in fields(self)})

    def __add__(self, other: Self) -> Self:
        return replace(
            self, **{item.name: getattr(self, item.name) + getattr(other, item.name) for item in fields(self)}
        )


@dataclass(frozen=True, eq=False)
class _Group:
    """The places of one of the flow model's flows. Each has the share `shares` of the flow's rate `rates`."""

    flow: Flow
    where: np.ndarray
    rates: np.ndarray | slice
    shares: np.ndarray | float
    nodes: np.ndarray | int


class Waterways:
    """The places and the ends at which a flow model's components give water or take it.

    A *place* is a cell or an outer facet, whose water comes from the outside or from a mixing node. An *end* is a
    mixing node whose water comes from the outside, as at a sinkhole or the top of a well.

    Attributes:
        names: The entries of the flow's budget.
        cells: The cell of each place.
        facets: The number in that cell of the place's facet, or -1 for the cell itself.
        nodes: The mixing node behind each place, or -1 for the outside.
        entries: For each place, the index of its name, or -1 if it has a node behind it.
        outer_groups: The name, the cells or facets and the range of places of each flow from the outside.
        end_nodes: The node of each end.
        end_entries: For each end, the index of its name.
    """

    def __init__(self, flow: Model, mixing: MixingNodes) -> None:
        self._flow, self._domain, self._mixing, self.names = flow, flow.domain, mixing, list(flow.ledger.names)
        self._wellbores = {node.name: i for i, node in enumerate(flow.nodes.members) if node.is_in_domain}
        end_nodes = {end.name: mixing.first_pipe_node + end.node for end in flow.problem.pipe_ends} | self._wellbores
        self._ends = [item for item in flow.ledger.flows if item.where is None and item.name in end_nodes]
        self.end_nodes = np.array([end_nodes[item.name] for item in self._ends], dtype=int)
        self.end_entries = np.array([self.names.index(item.name) for item in self._ends], dtype=int)
        self._groups = self._find_groups()
        columns: list[np.ndarray] = [np.empty((4, 0), dtype=int)]
        self.outer_groups: list[tuple[str, np.ndarray, slice]] = []
        for group in self._groups:
            where, first = group.where, sum(block.shape[1] for block in columns)
            is_outer = np.ndim(group.nodes) == 0 and group.nodes == -1
            entry = self.names.index(group.flow.name) if is_outer else -1
            facets = where[:, 1] if are_facets(where) else -1
            columns.append(np.array(np.broadcast_arrays(self._domain.cells_of(where), facets, group.nodes, entry)))
            self.outer_groups += [(group.flow.name, where, slice(first, first + len(where)))] * bool(is_outer)
        self.cells, self.facets, self.nodes, self.entries = np.hstack(columns)
        self._is_inner = ~np.isnan(values_across_facets(self._domain, np.zeros(1)))
        # Only a manufactured source acts on an inner facet.
        self.facets[self._is_inner[self.cells, self.facets]] = -1

    def _find_groups(self) -> list[_Group]:
        flow, groups = self._flow, []
        walls = iter(flow.pipes.wall_groups if flow.pipes else ())
        for item in (item for item in flow.ledger.flows if item.where is not None):
            assert item.where is not None
            if not (item.is_internal and item.name == EXCHANGE):
                owned = np.flatnonzero(self._domain.cells_of(item.where) < self._domain.cells.size)
                node = self._wellbores.get(item.name, -1) if item.is_internal else -1
                groups.append(_Group(item, item.where[owned], owned, 1.0, node))
            elif flow.pipes:  # the exchange with a resolved conduit is among the flows through the facets
                wall = next(walls)
                nodes = wall.coupled_nodes + self._mixing.first_pipe_node
                rates = wall.cells.searchsorted(wall.coupled_cells)
                groups.append(_Group(item, wall.coupled_cells, rates, wall.coupled_shares, nodes))
        return groups

    def read(self, state: FlowState, own_shares: np.ndarray | float = 0.5) -> WaterFlows:
        """Return the flows of a solution. All ranks must call it.

        Where the two sides of a facet have different flows through it, each counts by its share in `own_shares`.
        """
        places = np.concatenate([[], *(g.shares * state.rates_of(g.flow)[g.rates] for g in self._groups)])
        own = own_shares * state.facet_inflows
        facets = np.nan_to_num(own - values_across_facets(self._domain, own)) + self.on_outer_facets(places)
        ends = total(self._domain.comm, [state.rates_of(item).sum() for item in self._ends])
        return WaterFlows(facets, places, ends, np.append(state.conduit_flows, state.tap_flows))

    def on_outer_facets(self, values: np.ndarray) -> np.ndarray:
        """Return the sums of some values by place on each facet of each owned cell."""
        sums, chosen = np.zeros(self._is_inner.shape), self.facets >= 0
        np.add.at(sums, (self.cells[chosen], self.facets[chosen]), values[chosen])
        return sums

    def within_cells(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of some values by place in each owned cell, without those of its facets."""
        return np.bincount(self.cells, values * (self.facets < 0), self._domain.cells.size)

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over all ranks of some values by place at each mixing node."""
        sums = np.bincount(self.nodes + 1, values, len(self._mixing) + 1)[1:]
        return np.asarray(total(self._domain.comm, sums))

    def cell_balances(self, flows: WaterFlows) -> tuple[np.ndarray, np.ndarray]:
        """Return the net inflow of each owned cell, and the flow through it."""
        net = flows.facets.sum(axis=1) + self.within_cells(flows.places)
        return net, (np.abs(flows.facets).sum(axis=1) + self.within_cells(np.abs(flows.places))) / 2

    def node_balances(self, flows: WaterFlows) -> tuple[np.ndarray, np.ndarray]:
        """Return the net inflow of each mixing node, and the flow through it. All ranks must call it."""
        along, (starts, ends) = flows.links[self._mixing.parents], self._mixing.links.T
        nodes, inflows = np.concatenate([self.end_nodes, ends, starts]), np.concatenate([flows.ends, along, -along])
        net, gross = (np.bincount(nodes, values, len(self._mixing)) for values in (inflows, np.abs(inflows)))
        return net - self.at_nodes(flows.places), (gross + self.at_nodes(np.abs(flows.places))) / 2
