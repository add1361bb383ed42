"""The pipe network of a case as a component."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from ufl.core.expr import Expr

from darcyx.case.problem import PipeEnd
from darcyx.case.values import Value
from darcyx.models.components.component import Component, Contribution, Solution, Switch
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNode
from darcyx.models.components.pipes.network_flow import NetworkFlow
from darcyx.models.components.pipes.placement import PlacedPipes
from darcyx.models.components.pipes.plugs import warn_of_plugged_ends
from darcyx.models.components.pipes.walls import PipeWalls
from darcyx.models.components.pumping import pumped_node, signs_of
from darcyx.models.components.terms import Term
from darcyx.models.flow_state import EXCHANGE, Flow


@dataclass(frozen=True, eq=False)
class PipeLinks(Term):
    """Radial flow from the walls of pipes into their cells, where that inflow is the cell unknown `unknown`."""

    unknown: str
    walls: PipeWalls


class Pipes(Component):
    """All pipes of a case, with their sinkholes, springs and pumps.

    A pump whose rate may give way is a lumped node, like a wellbore. So is a well without a radius that cuts a pipe.
    """

    network_flow: NetworkFlow  # set by `contribute`

    def __init__(self, context: Context, placed: PlacedPipes) -> None:
        super().__init__(context)
        self._placed, problem, network = placed, context.problem, placed.network
        self.cell_unknowns = [f"inflow from pipes {number}" for number in range(len(placed.walls))]
        self._taps: list[tuple[str, int]] = []  # the name of a lumped node, and the network's node that it joins
        pumps: dict[str, LumpedNode] = {}
        for number, node in placed.taps.tolist():
            well = problem.wells[number]
            if not well.radius and well.name not in pumps:
                pumps[well.name] = self._pump_node(well.name, well.key, node, well.value, ())
            self._taps.append((well.name, node))
            context.domain.note(
                f"{well.key} passes through a pipe at {network.place(network.points[node])}, and is joined to it"
            )
        for end in filter(self._may_be_throttled, problem.pipe_ends):
            pumps[end.name] = self._pump_node(end.name, f"boundary.{end.name}", end.node, end.value, end.limit)
            self._taps.append((end.name, end.node))
        self.nodes = list(pumps.values())
        self._plain_ends = [end for end in problem.pipe_ends if end.name not in pumps]
        for end in self._plain_ends:
            context.values.scalar(end.value, context.domain.cells[:1])  # this checks it, and makes the steps follow it
        if separate := network.bodies().max():
            context.domain.note(f"the pipes form {separate + 1} networks that do not meet")

    def _may_be_throttled(self, end: PipeEnd) -> bool:
        """Return whether an end of a pipe is a pump with a limit, or one that may run dry."""
        has_dry_level = np.isfinite(self._placed.dry_levels[end.node])
        may_run_dry = has_dry_level and -1 in signs_of(end.value, self.context.problem.timing)
        return end.kind == "rate" and bool(end.limit or may_run_dry)

    def _pump_node(self, name: str, key: str, node: int, rate: Value, limit: tuple[Value, ...]) -> LumpedNode:
        """Return the lumped node of a pump that draws from one node of the network."""
        cells = self.context.domain.cells

        def initial_potential(around: Expr | float) -> float:
            return float(self.network_flow.potentials[node]) if isinstance(around, Expr) else around

        pump = LumpedNode(
            name,
            key,
            self._placed.network.points[node, 2],
            cells[:0],
            initial_potential,
            dry_level=self._placed.dry_levels[node],
            shift=lambda: float(self.network_flow.datum_shifts(node)),
        )
        return pumped_node(self.context, pump, rate, limit, cells)

    def contribute(self, solution: Solution) -> Contribution:
        context, placed, nodes = self.context, self._placed, solution.nodes
        taps = np.array([(nodes.number(name), node) for name, node in self._taps], dtype=int).reshape(-1, 2)
        inflows = [solution.cells[name] for name in self.cell_unknowns]
        self.network_flow = flow = NetworkFlow(context, placed, self._plain_ends, taps, inflows, nodes)
        warn_of_plugged_ends(context, placed.network, [*(end.node for end in context.problem.pipe_ends), *taps[:, 1]])
        flows = [nodes.budget_entry(node.name) for node in self.nodes]
        flows += [Flow(end.name, None, partial(flow.inflow_at, end)) for end in self._plain_ends]
        flows += [
            Flow(EXCHANGE, walls.cells, partial(inflow.values.__getitem__, walls.cells), is_internal=True)
            for walls, inflow in zip(placed.walls, inflows, strict=True)
        ]
        terms = [PipeLinks(name, walls) for name, walls in zip(self.cell_unknowns, placed.walls, strict=True)]
        return Contribution(terms, flows, [_Springs(flow)], present_levels=[flow.fixed_levels])


class _Springs(Switch):
    """The nodes of the network that have a given head. An overflow spring among them shuts when it would take water."""

    def __init__(self, flow: NetworkFlow) -> None:
        self._flow, self.is_open = flow, flow.is_fixed

    def wanted_open(self, excess_loss: Callable[[str], np.ndarray]) -> np.ndarray:
        return self._flow.should_be_fixed()

    def fixes_level(self, is_open: np.ndarray) -> bool:
        return bool((is_open & ~self._flow.bodies.sealed_nodes).any())
