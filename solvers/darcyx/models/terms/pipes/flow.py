"""The flow in a network of full pipes, with a potential at each node and a flow in each link.

    potential at its start - potential at its end = loss(flow)                   in each link
    what its links carry away + what it gives the rock = rate, or it is held      at each node

Every rank has the numbers of the whole network. Flows are per unit thickness, like the rock's.
"""

import math
from functools import partial

import numpy as np
from dolfinx import fem

from darcyx.assembly.integrals import at_centres
from darcyx.assembly.parallel import total
from darcyx.case.problem import PipeEnd
from darcyx.domain.pipes import Course
from darcyx.formats.errors import CaseError
from darcyx.models.base import Model
from darcyx.models.protocol import Ties
from darcyx.models.terms.pipes.friction import Friction
from darcyx.models.terms.pipes.walls import Walls
from darcyx.models.terms.rock import GRAVITY
from darcyx.models.terms.wells.local_flow import Elements

_SLACK = 1e-10  # of the potentials, within which a spring stays dry
_APART = 1e-6  # the relative distance from which two flows give a secant with digits to spare


def place_pipes(model: Model, elements: Elements) -> Walls | None:
    problem, domain = model.problem, model.domain
    if problem.network is None:
        return None
    if problem.physics.amount == "kg":
        raise CaseError("pipes carry a liquid, in a model that is written in head or in pressure", "pipe")
    if domain.radial or (domain.dimension == 2 and not model.is_plan_view):
        raise CaseError("needs a plan view or a 3D mesh; in a section or round an axis it would be a sheet", "pipe")
    if problem.manufactured:
        raise CaseError("cannot stand beside [manufactured], which sets all sources and exact fields", "pipe")
    for name in ("kinematic_viscosity",) if problem.physics.potential == "head" else ("viscosity", "density"):
        numbers = {value.number for _, value in problem.materials.get(name, ())}
        if len(numbers) != 1 or None in numbers:
            raise CaseError("must be given as one number, for the friction in the pipes", f"material.{name}")
    if problem.network not in domain.measured:
        domain.measured[problem.network] = Walls(model, Course(domain, problem.network), elements)
    walls: Walls = domain.measured[problem.network]
    return walls


class Pipes:
    """`values` has the potentials and then the flows; see `PipeEquations`. `inflows` is a view of the present flow from
    the pipes into each owned cell, which is the unknown `column` of the cell."""

    def __init__(self, model: Model, walls: Walls, column: int, inflows: np.ndarray) -> None:
        self._model, self._inflows, self.network = model, inflows, (network := walls.network)
        self.links, self.ties = network.links, Ties(walls.tied_cells, walls.tied_nodes, walls.tied_shares, column)
        self.values = np.zeros(len(network.points) + len(self.links))
        self.potentials, self.flows = np.split(self.values, [len(network.points)])
        self.diameters, self.heights = network.values("diameter"), network.points[:, 2]
        self._friction = Friction(network.values("roughness") / self.diameters)
        viscosity, density = self._liquid()
        self._reynolds_per_flow = 4 * model.domain.thickness / (math.pi * self.diameters * viscosity)
        lengths = network.lengths * network.values("tortuosity")
        self._loss_per_drag = density * viscosity**2 * lengths / (2 * self.diameters**3)
        self._ends, self._rates = model.problem.pipe_ends, np.zeros(self.potentials.size)
        self.held = np.isin(np.arange(self.potentials.size), [end.node for end in self._ends if end.kind != "rate"])
        self._levels = np.zeros(self.potentials.size)
        self._overflows = [end.node for end in self._ends if end.outflow_only]
        for end in self._ends:
            model.values.scalar(end.value, model.domain.cells[:1])  # which checks it, and has the steps follow it
            model.flows[end.name].append(partial(self._given if end.kind == "rate" else self._through, end))
        model.transfers["exchange"] = lambda: inflows[walls.cells]
        self._check_bodies()

    def _liquid(self) -> tuple[float, float]:
        """Its kinematic viscosity; and its density, or what turns a kinematic pressure into the model's potential."""
        numbers = {name: pieces[0][1].number or 0.0 for name, pieces in self._model.problem.materials.items()}
        if self._model.problem.physics.potential == "head":
            return numbers["kinematic_viscosity"], 1 / GRAVITY
        return numbers["viscosity"] / numbers["density"], numbers["density"]

    def _check_bodies(self) -> None:
        network, domain = self.network, self._model.domain
        self._bodies = bodies = network.bodies()
        if bodies.max():
            domain.note(f"the pipes form {bodies.max() + 1} networks that do not meet")
        tied = total(domain.comm, np.bincount(bodies[self.ties.nodes], minlength=bodies.max() + 1))
        if (loose := (tied + np.bincount(bodies, self.held) == 0)[bodies]).any():
            raise CaseError(
                f"the network at {network.place(network.points[loose.argmax()])} is sealed from the rock, and has no"
                f" given {self._model.problem.physics.potential}",
                network.key_at(int(loose.argmax())),
            )

    def anchored(self, cells: np.ndarray) -> np.ndarray:
        """The cells whose level the pipes fix: by a held node, or by joining them to these others."""
        domain, ties, count = self._model.domain, self.ties, self._bodies.max() + 1
        pieces = np.zeros(domain.local_count, dtype=int) if domain.pieces is None else domain.pieces
        fixed = np.bincount(self._bodies, self.held) > 0
        while True:
            mine = np.unique(pieces[np.append(cells, ties.cells[fixed[self._bodies[ties.nodes]]])])
            reached = np.isin(pieces[ties.cells], np.concatenate(domain.comm.allgather(mine)))
            more = fixed | (total(domain.comm, np.bincount(self._bodies[ties.nodes], reached, count)) > 0)
            if (more == fixed).all():
                return np.asarray(ties.cells[reached])
            fixed = more

    def _now(self, end: PipeEnd) -> float:
        model = self._model
        value = end.value.at_time(model.values.now)
        if end.kind == "rate":
            return value / model.domain.thickness
        return float(model.fluid.potential_at(end.kind, np.array(value), self.heights[end.node]))

    def begin(self) -> None:
        self._rates[:] = 0
        for end in self._ends:
            if end.kind == "rate":
                self._rates[end.node] += self._now(end)
            else:
                self._levels[end.node] = self._now(end)
        self.potentials[self.held] = self._levels[self.held]

    def should_be_held(self) -> np.ndarray:
        """After a solve. An overflow spring runs dry rather than take water in, and flows again above its level."""
        held, nodes = self.held.copy(), self._overflows
        if nodes:
            taken_in = self.imbalances() + self._by_node(self.ties.shares * self._inflows[self.ties.cells])
            is_above = self.potentials - self._levels > _SLACK * np.abs(self.potentials).max()
            held[nodes] = np.where(held, taken_in <= 0, is_above)[nodes]
        return held

    def start(self) -> None:
        """At rest, at the potential of the rock around."""
        model, ties, name = self._model, self.ties, self._model.problem.physics.potential
        around = at_centres(
            model.domain, model.fluid.potential(name, model.parts[0].fields[name]), ties.cells.astype(np.int32)
        )
        sums, weights = (self._by_node(ties.shares * item) for item in (around, 1))
        mean = sums.sum() / (weights.sum() or 1)
        self.potentials[:] = np.divide(sums, weights, out=np.full(sums.size, mean), where=weights > 0)

    def _by_node(self, of_ties: np.ndarray) -> np.ndarray:
        return np.asarray(total(self._model.domain.comm, np.bincount(self.ties.nodes, of_ties, self.potentials.size)))

    @property
    def reynolds(self) -> np.ndarray:
        return np.asarray(np.abs(self.flows) * self._reynolds_per_flow)

    def _losses(self, flows: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.sign(flows) * self._loss_per_drag * self._friction.drag(np.abs(flows) * self._reynolds_per_flow)
        )

    def _falls(self) -> np.ndarray:
        return np.asarray(self.potentials[self.links[:, 0]] - self.potentials[self.links[:, 1]])

    def misfits(self) -> np.ndarray:
        return self._losses(self.flows) - self._falls()

    def conductances(self, fresh: bool) -> np.ndarray:
        """By the secant between the present flow and that which the present fall would drive, as in the rock."""
        falls, flows = self._falls(), self.flows
        driven = np.sign(falls) * self._friction.reynolds(np.abs(falls) / self._loss_per_drag) / self._reynolds_per_flow
        least = _APART * np.maximum(np.abs(flows), 1 / self._reynolds_per_flow)
        other = np.where((np.abs(driven - flows) > least) & (not fresh), driven, flows + least)
        return np.asarray((other - flows) / (self._losses(other) - self._losses(flows)))

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        size = self.potentials.size
        return np.bincount(self.links[:, 0], flows, size) - np.bincount(self.links[:, 1], flows, size)

    def imbalances(self) -> np.ndarray:
        return self.outflows(self.flows) - self._rates

    def _given(self, end: PipeEnd) -> np.ndarray:
        return np.array([self._now(end)])[: self._model.domain.comm.rank == 0]

    def given_rates(self) -> list[np.ndarray]:
        return [self._given(end) for end in self._ends if end.kind == "rate"]

    def _through(self, end: PipeEnd) -> np.ndarray:
        """This rank's share of what enters at a held node."""
        ties, own = self.ties, self.ties.nodes == end.node
        in_links = self.imbalances()[end.node] * (self._model.domain.comm.rank == 0)
        return self.held[end.node] * np.array([in_links + ties.shares[own] @ self._inflows[ties.cells[own]]])

    def at_walls(self) -> fem.Function:
        """The present potential that each cell feels."""
        ties, domain = self.ties, self._model.domain
        return domain.cell_function(
            np.bincount(ties.cells, ties.shares * self.potentials[ties.nodes], domain.local_count)
        )

    def fields(self, nodes: np.ndarray | int) -> dict[str, np.ndarray]:
        return self._model.fluid.fields_at(self.potentials[nodes], self.heights[nodes])

    def flow_at(self, node: int, pipe: int) -> float:
        """In the direction of one of the pipe's links there; at a junction, of the one that carries most.

        A link's flow is that at its middle, so it is corrected by what the wall exchanges from there on.
        """
        network = self.network
        into_rock = self._by_node(self.ties.shares * self._inflows[self.ties.cells])[node]
        touching = np.flatnonzero((self.links == node).any(axis=1))
        own = touching[network.owners[touching, 0] == pipe]
        link = own[np.abs(self.flows[own]).argmax()]
        share = network.lengths[link] / network.lengths[touching].sum()
        sign = 1 if self.links[link, 0] == node else -1
        return float((self.flows[link] + sign * share * into_rock) * self._model.domain.thickness)
