"""The flow in a network of full pipes, with a potential at each node and a flow in each link.

    in each link:    potential at its start - potential at its end = friction loss(flow)
    at each node:    what the links carry away + what the porous medium takes = rate,  or the potential is given

A well or a pump is a lumped node that is joined to the network by a short link, which is called a tap. Every rank
holds the whole network. Flows are per unit thickness, like those in the porous medium.
"""

import math

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import total
from darcyx.case.problem import PipeEnd
from darcyx.models.components.component import CellUnknown
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNodes
from darcyx.models.components.pipes.bodies import ConnectedBodies
from darcyx.models.components.pipes.friction import Friction
from darcyx.models.components.pipes.placement import PlacedPipes
from darcyx.models.components.pipes.walls import PipeWalls
from darcyx.models.materials.media import GRAVITY
from darcyx.models.protocol.lumped import PipeCoupling

# The rise above a dry spring's level, relative to the potentials, from which it flows again.
_SPRING_OPENING_TOLERANCE = 1e-10
_TAP_LENGTH = 0.1  # in diameters of the pipe; the loss in such a tap is far below that of a real inlet
_MIN_SECANT_DISTANCE = 1e-6  # the relative distance from which two flows give a secant with digits to spare


class NetworkFlow:
    """The unknowns and the equations of a pipe network, as `PipeEquations` describes them.

    `ends` are the sinkholes and springs that are not lumped nodes. `taps` pairs a lumped node with a network node.
    `inflows` are the cells' unknowns for their flows from the pipes, one for each of the groups of walls.
    """

    def __init__(
        self,
        context: Context,
        placed: PlacedPipes,
        ends: list[PipeEnd],
        taps: np.ndarray,
        inflows: list[CellUnknown],
        lumped: LumpedNodes,
    ) -> None:
        self._context, self._ends, self._inflows, self._lumped = context, ends, inflows, lumped
        self.network = network = placed.network
        self.links, self.diameters, self.heights = network.links, network.values("diameter"), network.points[:, 2]
        self.wall_groups, count, first_node = placed.walls, len(network.points), len(lumped)
        pairs = [
            (
                walls.coupled_cells,
                walls.coupled_nodes,
                walls.coupled_shares,
                np.full(walls.coupled_cells.size, inflow.column),
            )
            for walls, inflow in zip(placed.walls, inflows, strict=True)
        ]
        self.coupling = PipeCoupling(*map(np.concatenate, zip(*pairs, strict=True)))
        self._first_datum = float(context.datum.value)
        self.walls_of_links = np.vstack([self.links + first_node, taps + np.array([0, first_node])])
        self.values = np.zeros(count + len(self.walls_of_links))
        self.potentials, self.flows = np.split(self.values, [count])
        self._set_friction(taps[:, 1])
        self._rates, self._levels = np.zeros((2, count))
        self.is_fixed = np.isin(np.arange(count), [end.node for end in ends if end.kind != "rate"])
        self._overflow_nodes = [end.node for end in ends if end.outflow_only]
        self.bodies = ConnectedBodies(context.domain, network, lumped, self.walls_of_links, self.coupling)
        self.bodies.check_levels_are_fixed(self.is_fixed, context.problem.physics.potential)

    def _set_friction(self, tapped_nodes: np.ndarray) -> None:
        """Compute the friction coefficients of all links. A tap is smooth, and as wide as the widest link it meets."""
        network, (viscosity, density) = self.network, self._viscosity_and_density()
        widest = np.zeros(len(network.points))
        np.maximum.at(widest, self.links, self.diameters[:, None])
        diameters = np.append(self.diameters, widest[tapped_nodes])
        lengths = np.append(network.lengths * network.values("tortuosity"), _TAP_LENGTH * widest[tapped_nodes])
        self._friction = Friction(np.append(network.values("roughness"), np.zeros(tapped_nodes.size)) / diameters)
        self._reynolds_per_flow = 4 * self._context.domain.thickness / (math.pi * diameters * viscosity)
        self._loss_per_drag = density * viscosity**2 * lengths / (2 * diameters**3)

    def _viscosity_and_density(self) -> tuple[float, float]:
        """Return the liquid's kinematic viscosity and its density.

        In a model in head, 1/g takes the density's place.
        """
        problem = self._context.problem
        numbers = {name: pieces[0][1].number or 0.0 for name, pieces in problem.materials.items()}
        if problem.physics.potential == "head":
            return numbers["kinematic_viscosity"], 1 / GRAVITY
        return numbers["viscosity"] / numbers["density"], numbers["density"]

    def datum_shifts(self, nodes: np.ndarray | int) -> np.ndarray:
        """Return how far the potentials of these nodes lie above potentials that are measured from the present datum.

        A porous medium with no given head moves the datum after each solve, while a sealed pipe keeps the first one.
        """
        moved = float(self._context.datum.value) - self._first_datum
        return np.asarray(moved * self.bodies.sealed_nodes[nodes])

    def _present_value(self, end: PipeEnd) -> float:
        """Return the rate per unit thickness, or the potential, that the case gives at an end at the present time."""
        context = self._context
        value = end.value.at_time(context.values.present_time)
        if end.kind == "rate":
            return value / context.domain.thickness
        potential = context.fluid.potential_at(end.kind, np.array(value), self.heights[end.node])
        return float(potential + self.datum_shifts(end.node))

    def begin(self) -> None:
        self._rates[:] = 0
        for end in self._ends:
            if end.kind == "rate":
                self._rates[end.node] += self._present_value(end)
            else:
                self._levels[end.node] = self._present_value(end)
        self.potentials[self.is_fixed] = self._levels[self.is_fixed]

    def _coupled_inflows(self) -> np.ndarray:
        """Return the flow from the node into the cell of each pair in `coupling`."""
        groups = zip(self.wall_groups, self._inflows, strict=True)
        return np.concatenate([walls.coupled_shares * inflow.values[walls.coupled_cells] for walls, inflow in groups])

    def _sum_by_node(self, of_pairs: np.ndarray) -> np.ndarray:
        """Return the sum at each node, over all ranks, of values that belong to the pairs in `coupling`."""
        sums = np.bincount(self.coupling.nodes, of_pairs, self.potentials.size)
        return np.asarray(total(self._context.domain.comm, sums))

    def should_be_fixed(self) -> np.ndarray:
        """Return a mask of the nodes whose heads should be given in the next solve.

        An overflow spring runs dry rather than take water in, and flows again when the head rises above its level.
        """
        is_fixed, nodes = self.is_fixed.copy(), self._overflow_nodes
        if nodes:
            taken_in = self.imbalances()[len(self._lumped) :] + self._sum_by_node(self._coupled_inflows())
            is_above = self.potentials - self._levels > _SPRING_OPENING_TOLERANCE * np.abs(self.potentials).max()
            is_fixed[nodes] = np.where(is_fixed, taken_in <= 0, is_above)[nodes]
            is_fixed |= self.is_fixed & self.bodies.must_stay_fixed(is_fixed, self._rates)
        return is_fixed

    def start(self, in_medium: Expr) -> None:
        """Set the network at rest, with each node at the potential that the porous medium has around it."""
        around = values_at_centres(self._context.domain, in_medium, self.coupling.cells.astype(np.int32))
        sums, weights = (self._sum_by_node(self.coupling.shares * item) for item in (around, 1))
        mean = sums.sum() / (weights.sum() or 1)
        self.potentials[:] = np.divide(sums, weights, out=np.full(sums.size, mean), where=weights > 0)

    @property
    def reynolds(self) -> np.ndarray:
        """Return the present Reynolds number in each link of the pipes."""
        return np.asarray(np.abs(self.flows) * self._reynolds_per_flow)[: len(self.links)]

    def walls(self) -> np.ndarray:
        return np.append(self._lumped.walls(), self.potentials)

    def _friction_losses(self, flows: np.ndarray) -> np.ndarray:
        drag = self._friction.drag(np.abs(flows) * self._reynolds_per_flow)
        return np.asarray(np.sign(flows) * self._loss_per_drag * drag)

    def _falls_along_links(self) -> np.ndarray:
        return np.asarray(np.subtract(*self.walls()[self.walls_of_links.T]))

    def misfits(self) -> np.ndarray:
        return self._friction_losses(self.flows) - self._falls_along_links()

    def conductances(self, is_first: bool) -> np.ndarray:
        """Return each link's secant between its present flow and the flow that its present fall would drive."""
        falls, flows = self._falls_along_links(), self.flows
        driven = np.sign(falls) * self._friction.reynolds(np.abs(falls) / self._loss_per_drag) / self._reynolds_per_flow
        least = _MIN_SECANT_DISTANCE * np.maximum(np.abs(flows), 1 / self._reynolds_per_flow)
        other = np.where((np.abs(driven - flows) > least) & (not is_first), driven, flows + least)
        return np.asarray((other - flows) / (self._friction_losses(other) - self._friction_losses(flows)))

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        size, (starts, ends) = len(self._lumped) + self.potentials.size, self.walls_of_links.T
        return np.bincount(starts, flows, size) - np.bincount(ends, flows, size)

    def imbalances(self) -> np.ndarray:
        return self.outflows(self.flows) - np.append(np.zeros(len(self._lumped)), self._rates)

    def inflow_at(self, end: PipeEnd) -> np.ndarray:
        """Return this rank's share of the flow that enters the network at a sinkhole or a spring."""
        is_first_rank = self._context.domain.comm.rank == 0
        if end.kind == "rate":
            return np.array([self._present_value(end)])[:is_first_rank]
        into_links = self.imbalances()[len(self._lumped) + end.node] * is_first_rank
        into_medium = self._coupled_inflows()[self.coupling.nodes == end.node].sum()
        return self.is_fixed[end.node] * np.array([into_links + into_medium])

    def given_rates(self) -> list[np.ndarray]:
        """Return the rates at the ends of those pipes that touch the porous medium, on the first rank."""
        ends = [end for end in self._ends if end.kind == "rate" and not self.bodies.sealed_nodes[end.node]]
        return [self.inflow_at(end) for end in ends]

    def wall_potential(self, walls: PipeWalls) -> fem.Function:
        """Return the present potential of one group of walls, as a function with one value in each cell."""
        domain, weighted = self._context.domain, walls.coupled_shares * self.potentials[walls.coupled_nodes]
        return domain.cell_function(np.bincount(walls.coupled_cells, weighted, domain.local_count))

    def fields(self, nodes: np.ndarray | int) -> dict[str, np.ndarray]:
        """Return the present head or pressure at some nodes, by the field's name."""
        return self._context.fluid.fields_at(self.potentials[nodes] - self.datum_shifts(nodes), self.heights[nodes])

    def fixed_levels(self) -> np.ndarray:
        """Return the levels at the nodes whose heads are given at present, as `Fluid.level` defines them."""
        name = self._context.problem.physics.potential
        return self._context.fluid.level(name, self.fields(self.is_fixed)[name], self.heights[self.is_fixed])

    def flow_at(self, node: int, pipe: int) -> float:
        """Return the flow in m³/s past a node, along the link of this pipe there that carries most.

        A link's flow is that at its middle, so it is corrected by what its wall exchanges from there to the node.
        """
        network = self.network
        into_medium = self._sum_by_node(self._coupled_inflows())[node]
        touching = np.flatnonzero((self.links == node).any(axis=1))
        own = touching[network.owners[touching, 0] == pipe]
        link = own[np.abs(self.flows[own]).argmax()]
        share = network.lengths[link] / network.lengths[touching].sum()
        sign = 1 if self.links[link, 0] == node else -1
        return float((self.flows[link] + sign * share * into_medium) * self._context.domain.thickness)
