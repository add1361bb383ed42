"""The flow in a network of full pipes, with a potential at each node and a flow in each link.

    potential at its start - potential at its end = loss(flow)                   in each link
    what its links carry away + what it gives the rock = rate, or it is held      at each node

A well that cuts a conduit is joined to it by a short link, a tap. So is a pump whose rate may give way, which is then
a lumped node like a well's. Every rank has the numbers of the whole network. Flows are per unit thickness, like the
rock's.
"""

import math
from functools import partial

import numpy as np
from dolfinx import fem

from darcyx.assembly.integrals import at_centres
from darcyx.assembly.parallel import total
from darcyx.case.problem import PipeEnd
from darcyx.case.values import Value
from darcyx.formats.errors import CaseError
from darcyx.models.base import Model
from darcyx.models.protocol import Ties
from darcyx.models.terms.nodes import Node
from darcyx.models.terms.pipes.bodies import Bodies, dry_levels
from darcyx.models.terms.pipes.friction import Friction
from darcyx.models.terms.pipes.plugs import plugged_ends
from darcyx.models.terms.pipes.walls import Conduits, measure_conduits
from darcyx.models.terms.rock import GRAVITY
from darcyx.models.terms.wells.local_flow import Elements

_SLACK = 1e-10  # of the potentials, within which a spring stays dry
_TAP = 0.1  # the length of a tap, in diameters of its conduit; its loss is far below that of a real inlet
_APART = 1e-6  # the relative distance from which two flows give a secant with digits to spare


def place_pipes(model: Model, elements: Elements) -> Conduits | None:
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
        domain.measured[problem.network] = measure_conduits(model, problem.network, elements)
    conduits: Conduits = domain.measured[problem.network]
    return conduits


class Pipes:
    """`values` has the potentials of the nodes, then the flows of the links and of the taps; see `PipeEquations`.

    `inflows` is a view of the present flows from the conduits into each owned cell. Those are the cell's unknowns from
    `first_column` on.
    """

    def __init__(self, model: Model, conduits: Conduits, first_column: int, inflows: np.ndarray) -> None:
        self._model, self._inflows, self.network = model, inflows, (network := conduits.network)
        self.links, self.diameters, self.heights = network.links, network.values("diameter"), network.points[:, 2]
        self._strands = np.repeat(np.arange(len(conduits.walls)), [walls.tied_cells.size for walls in conduits.walls])
        tied = [(walls.tied_cells, walls.tied_nodes, walls.tied_shares) for walls in conduits.walls]
        cells, nodes, shares = map(np.concatenate, zip(*tied, strict=True))
        self.ties = Ties(cells, nodes, shares, first_column + self._strands)
        self._first_datum = float(model.datum.value)

        ends, count = model.problem.pipe_ends, len(network.points)
        self._dry_levels = dry_levels(model, network, self.ties, conduits.taps)
        self._ends = [end for end in ends if not self._may_give_way(end)]
        taps = self._join_wells(conduits.taps) + [self._add_pump(end) for end in ends if self._may_give_way(end)]
        self._lumped = len(model.lumps)
        tap_ends = np.reshape(np.array(taps, dtype=int), (-1, 2))
        self.walls_of_links = np.vstack([self.links + self._lumped, tap_ends + np.array([0, self._lumped])])
        self.values = np.zeros(count + len(self.walls_of_links))
        self.potentials, self.flows = np.split(self.values, [count])
        self._set_friction(tap_ends[:, 1])

        self._rates, self._levels = np.zeros((2, count))
        self.held = np.isin(np.arange(count), [end.node for end in ends if end.kind != "rate"])
        self._overflows = [end.node for end in ends if end.outflow_only]
        for end in self._ends:
            model.values.scalar(end.value, model.domain.cells[:1])  # which checks it, and has the steps follow it
            model.flows[end.name].append(partial(self._given if end.kind == "rate" else self._through, end))
        exchanging = np.unique(cells)
        model.transfers["exchange"] = lambda: inflows[exchanging].ravel()
        if separate := network.bodies().max():
            model.domain.note(f"the pipes form {separate + 1} networks that do not meet")
        self.bodies = Bodies(model, network, self.walls_of_links, self.ties)
        self.bodies.check(self.held)
        model.cautions += plugged_ends(model, network, [*(end.node for end in ends), *tap_ends[:, 1]])

    def _may_give_way(self, end: PipeEnd) -> bool:
        """Return whether an end is a pump with a limit, or one that may run dry."""
        may_run_dry = np.isfinite(self._dry_levels[end.node]) and -1 in self._model.lumps.signs_of(end.value)
        return end.kind == "rate" and bool(end.limit or may_run_dry)

    def _add_pump(self, end: PipeEnd) -> tuple[int, int]:
        """Make a lumped node of a pump, and return its tap."""
        return self._lump(end.name, f"boundary.{end.name}", end.node, end.value, end.limit), end.node

    def _join_wells(self, taps: np.ndarray) -> list[tuple[int, int]]:
        """Return the taps of the wells. One without a radius has no wall, so the conduit gives all its water."""
        model, found = self._model, []
        for number, node in taps.tolist():
            well = model.problem.wells[number]
            if well.name not in model.lumps.numbers:
                self._lump(well.name, well.key, node, well.value, ())
            found.append((model.lumps.numbers[well.name], node))
            model.lumps.deepen(well.name, self._dry_levels[node])
            place = self.network.place(self.network.points[node])
            model.domain.note(f"{well.key} passes through a pipe at {place}, and is joined to it")
        return found

    def _lump(self, name: str, key: str, node: int, rate: Value, limit: tuple[Value, ...]) -> int:
        """Add a pump at a node, and return its number among the lumped nodes."""
        model, cells, dry_level = self._model, self._model.domain.cells, self._dry_levels[node]
        pump = Node(name, key, self.heights[node], dry_level=dry_level, shift=lambda: float(self._shifts(node)))
        return model.lumps.add_pump(pump, rate, limit, cells, lambda: float(self.potentials[node]))

    def _set_friction(self, tapped: np.ndarray) -> None:
        """A tap is as wide as the widest link at its node, and smooth."""
        network, (viscosity, density) = self.network, self._liquid()
        widest = np.zeros(len(network.points))
        np.maximum.at(widest, self.links, self.diameters[:, None])
        diameters = np.append(self.diameters, widest[tapped])
        lengths = np.append(network.lengths * network.values("tortuosity"), _TAP * widest[tapped])
        self._friction = Friction(np.append(network.values("roughness"), np.zeros(tapped.size)) / diameters)
        self._reynolds_per_flow = 4 * self._model.domain.thickness / (math.pi * diameters * viscosity)
        self._loss_per_drag = density * viscosity**2 * lengths / (2 * diameters**3)

    def _liquid(self) -> tuple[float, float]:
        """Its kinematic viscosity; and its density, or what turns a kinematic pressure into the model's potential."""
        numbers = {name: pieces[0][1].number or 0.0 for name, pieces in self._model.problem.materials.items()}
        if self._model.problem.physics.potential == "head":
            return numbers["kinematic_viscosity"], 1 / GRAVITY
        return numbers["viscosity"] / numbers["density"], numbers["density"]

    def _shifts(self, nodes: np.ndarray | int) -> np.ndarray:
        """A sealed body keeps the first datum, since a porous medium with no given head moves it after each solve."""
        moved = float(self._model.datum.value) - self._first_datum
        return np.asarray(moved * self.bodies.nodes_apart[nodes])

    def _now(self, end: PipeEnd) -> float:
        model = self._model
        value = end.value.at_time(model.values.now)
        if end.kind == "rate":
            return value / model.domain.thickness
        return float(
            model.fluid.potential_at(end.kind, np.array(value), self.heights[end.node]) + self._shifts(end.node)
        )

    def begin(self) -> None:
        self._rates[:] = 0
        for end in self._ends:
            if end.kind == "rate":
                self._rates[end.node] += self._now(end)
            else:
                self._levels[end.node] = self._now(end)
        self.potentials[self.held] = self._levels[self.held]

    @property
    def _tied_inflows(self) -> np.ndarray:
        """Return the flow into each cell from each conduit node that is tied to it."""
        return np.asarray(self.ties.shares * self._inflows[self.ties.cells, self._strands])

    def should_be_held(self) -> np.ndarray:
        """After a solve. An overflow spring runs dry rather than take water in, and flows again above its level."""
        held, nodes = self.held.copy(), self._overflows
        if nodes:
            taken_in = self.imbalances()[self._lumped :] + self._by_node(self._tied_inflows)
            is_above = self.potentials - self._levels > _SLACK * np.abs(self.potentials).max()
            held[nodes] = np.where(held, taken_in <= 0, is_above)[nodes]
            held |= self.held & self.bodies.must_stay_held(held, self._rates)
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
        return np.asarray(np.abs(self.flows) * self._reynolds_per_flow)[: len(self.links)]

    def walls(self) -> np.ndarray:
        return np.append(self._model.nodes.walls(), self.potentials)

    def _losses(self, flows: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.sign(flows) * self._loss_per_drag * self._friction.drag(np.abs(flows) * self._reynolds_per_flow)
        )

    def _falls(self) -> np.ndarray:
        return np.asarray(np.subtract(*self.walls()[self.walls_of_links.T]))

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
        size, (starts, ends) = self._lumped + self.potentials.size, self.walls_of_links.T
        return np.bincount(starts, flows, size) - np.bincount(ends, flows, size)

    def imbalances(self) -> np.ndarray:
        return self.outflows(self.flows) - np.append(np.zeros(self._lumped), self._rates)

    def _given(self, end: PipeEnd) -> np.ndarray:
        return np.array([self._now(end)])[: self._model.domain.comm.rank == 0]

    def given_rates(self) -> list[np.ndarray]:
        """Return the rates at the ends of those conduits that touch the porous medium, on the first rank."""
        return [self._given(end) for end in self._ends if end.kind == "rate" and not self.bodies.nodes_apart[end.node]]

    def _through(self, end: PipeEnd) -> np.ndarray:
        """This rank's share of what enters at a held node."""
        in_links = self.imbalances()[self._lumped + end.node] * (self._model.domain.comm.rank == 0)
        return self.held[end.node] * np.array([in_links + self._tied_inflows[self.ties.nodes == end.node].sum()])

    def at_walls(self, strand: int) -> fem.Function:
        """Return the present potential of the wall that each cell's inflow of this number comes from."""
        ties, domain = self.ties, self._model.domain
        shares = ties.shares * (self._strands == strand)
        return domain.cell_function(np.bincount(ties.cells, shares * self.potentials[ties.nodes], domain.local_count))

    def fields(self, nodes: np.ndarray | int) -> dict[str, np.ndarray]:
        return self._model.fluid.fields_at(self.potentials[nodes] - self._shifts(nodes), self.heights[nodes])

    def flow_at(self, node: int, pipe: int) -> float:
        """In the direction of one of the pipe's links there; at a junction, of the one that carries most.

        A link's flow is that at its middle, so it is corrected by what the wall exchanges from there on.
        """
        network = self.network
        into_rock = self._by_node(self._tied_inflows)[node]
        touching = np.flatnonzero((self.links == node).any(axis=1))
        own = touching[network.owners[touching, 0] == pipe]
        link = own[np.abs(self.flows[own]).argmax()]
        share = network.lengths[link] / network.lengths[touching].sum()
        sign = 1 if self.links[link, 0] == node else -1
        return float((self.flows[link] + sign * share * into_rock) * self._model.domain.thickness)
