"""A solute in a known flow:

    mobile water:      ∂(θ R c)/∂t + div(q c - θ D ∇c) + λ θ R c + ζ (c - c_im) = inflows × c_in - outflows × c
    immobile water:    ∂(θ_im R c_im)/∂t + λ θ_im R c_im = ζ (c - c_im)

The unknowns are the masses m = capacity × c of all holders, so that every time scheme conserves them. With the matrix
K of all but the storage, the equations are ∂m/∂t + K c = load.
"""

from collections.abc import Sequence
from dataclasses import replace

import dolfinx
import numpy as np

from darcyx.assembly.integrals import cell_projection
from darcyx.assembly.parallel import extremes
from darcyx.domain.coefficients import Coefficients
from darcyx.models.components.nodes import LumpedNodes
from darcyx.models.flow_state import Flow, FlowState, Ledger
from darcyx.models.protocol.equations import Equations, Structure, Unknown
from darcyx.models.transport.form import AdvectionDispersion
from darcyx.models.transport.holders import DRAINED, IMMOBILE, MOBILE, Holders
from darcyx.models.transport.ports import HeldConcentrations, Ports
from darcyx.models.transport.setting import Setting, Water
from darcyx.models.transport.species import Species
from darcyx.models.transport.storage import Storage
from darcyx.models.transport.transfers import Transfers

# In a steady state, water that never moves keeps its initial value through a relaxation at this rate, in 1/s.
STAGNANT_RATE = 1e-20
# A holder whose steady flows are out of balance by more than this share of them gains or loses water as it is.
_NOTABLE_IMBALANCE = 1e-4


class SoluteModel(Equations):
    """The equations of one species. Without `transient`, they are those of its steady state.

    Attributes:
        water: The present water, in the direction in which the species moves.
        capacities: The present capacity of each entry's holder.
        background: The initial mean concentration of each holder.
        is_watched: A mask of the holders whose concentration means something, which a dry cell's does not.
        revision: It counts the changes of the matrix K.
    """

    structure: Structure = "general"
    linear, symmetric, continuation_factor, storage = True, False, None, None

    def __init__(self, setting: Setting, species: Species, transient: bool) -> None:
        self.setting, self.species, self.transient, self.domain = setting, species, transient, setting.domain
        self.problem, self.values = setting.problem, Coefficients(setting.problem, setting.domain)
        self.holders = holders = Holders(setting)
        self.unknowns = [Unknown(dolfinx.la.vector(dolfinx.common.IndexMap(self.domain.comm, holders.size)), None)]
        self.evolving, self.junctions = np.ones(holders.size, dtype=bool), []
        self.stores = Storage(setting, holders, setting.medium["retardation"] if species.is_solute else 1.0)
        self.ports = Ports(setting, holders, species, self.values)
        self.held = HeldConcentrations(setting, holders, species, self.values)
        self.transfers, self.form = Transfers(setting, holders), AdvectionDispersion(setting, self.held.facets)
        self.decay_rates = self.by_holder(setting.medium["decay"]) * species.is_solute
        self.background, self.is_watched = np.zeros(holders.count), np.ones(holders.count, dtype=bool)
        self.capacities, self._reference = np.zeros((2, holders.size))
        self.revision, self._inverse_step, self._given_range = 0, 0.0, np.zeros(0)
        self.brought = Flow("brought", None, lambda: self.ports.inflows * self.ports.values)
        self.taken = Flow("taken", None, lambda: -self.ports.outflows * (self.ports.reading @ self.concentrations))
        self.dispersed = Flow("dispersed", None, lambda: self.held.inflows(self.concentrations))
        self.reacted = Flow("reacted", None, self._reaction_rates)
        self._ledger = Ledger([])
        for flow in (self.brought, self.taken, self.dispersed, self.reacted):
            self._ledger.add(flow)

    @property
    def floating(self) -> bool:
        return False

    @property
    def nodes(self) -> LumpedNodes:
        """Return no lumped nodes, because the mixing nodes are among the model's own unknowns."""
        return LumpedNodes(self.values, self.setting.flow.fluid, [])

    @property
    def pipes(self) -> None:
        return None

    @property
    def masses(self) -> np.ndarray:
        return np.asarray(self.unknowns[0].vector.array)

    @property
    def concentrations(self) -> np.ndarray:
        return np.asarray(self.masses / self.capacities)

    def by_holder(self, in_cells: np.ndarray) -> np.ndarray:
        """Return values by cell as values by holder, in which a node has the mean around it. All ranks must call it."""
        return self.holders.joined(
            dict.fromkeys(self.holders.compartments, in_cells), self.setting.around_nodes(in_cells)
        )

    def initial_concentrations(self) -> tuple[np.ndarray, tuple[float, float]]:
        """Return the entries of the initial state that the case gives, and its lowest and highest value."""
        domain, holders, basis, entries = self.domain, self.holders, self.setting.basis, np.zeros(self.holders.size)
        if not self.species.is_solute:
            return entries, (0.0, 0.0)
        (_, everywhere), *regions = pieces = self.problem.materials["initial"]
        if not regions and everywhere.number is not None:
            entries[holders.means] = everywhere.number
            return entries, (everywhere.number,) * 2
        initial = self.values.material("initial") if regions else self.values.averaged(everywhere)
        rows = basis.from_space(cell_projection(domain, initial, basis.space, 6))
        holders.rows(entries)[:] = np.tile(rows, (len(holders.compartments), 1))
        entries[holders.means] = self.by_holder(rows[:, 0])
        samples = [entries[holders.means]]
        for region, value in pieces:
            cells = domain.cells if region is None else domain.cells[domain.region(region, value.key)[domain.cells]]
            samples.append(self.values.samples(value, cells, self.values.start, corners=True)[0])
        known = np.concatenate(samples)
        lowest, highest = extremes(domain.comm, known[np.isfinite(known)])
        return entries, (max(lowest, 0.0), highest)

    def set_water(self, water: Water) -> np.ndarray:
        """Take the water of the coming time, and return the capacity that each holder gains at its start."""
        self.water = water = replace(water, flows=water.flows.times(-1)) if self.species.runs_backwards else water
        self.revision += 1
        self.ports.set_flows(water.flows)
        is_wet = self.setting.medium.is_wet(np.minimum(*water.saturated))
        self.is_watched = self.holders.joined({MOBILE: is_wet, IMMOBILE: is_wet}, 1.0) > 0
        if self.transient and not water.is_steady:
            return self.stores.follow(water)
        self.stores.start(water.saturated[1])
        return np.zeros(self.holders.count)

    def update_coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the form the present water, and return the rest of the matrix K without the decay.

        That rest is the entries at the places of the `transfers`, and the diagonal. All ranks must call it.
        """
        water, ways, holders, ports = self.water, self.setting.ways, self.holders, self.ports
        walls = self.transfers.wall_rates(water)
        outflows = (-water.flows.places).clip(min=0) * ports.carrying_places * (ways.nodes < 0)
        mobile_water = self.setting.medium["porosity"] * sum(water.saturated) / 2
        self.form.set_flows(water.flows.facets, ways.on_outer_facets(outflows + walls[0]), mobile_water)
        draining = dict.fromkeys(set(holders.compartments) - {DRAINED}, 0 * mobile_water) | self.stores.draining
        between, losses = self.transfers.matrix_entries(water, walls, draining)
        losses += np.bincount(ports.holders, ports.outflows * ~ports.is_on_facet, holders.count)
        holding = self.held.set_exchanges(*self.form.on_fixed_facets(), losses[holders.nodes])
        np.add.at(losses, holders.nodes.start + self.held.nodes, holding)
        if water.is_steady or not self.transient:
            net, through = self.water_balances()
            losses += np.where(np.abs(net) > _NOTABLE_IMBALANCE * through, net, 0)
        return between, losses[holders.owners]

    def water_balances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the net inflow of water of each holder, and the flow through it. All ranks must call it."""
        ways, flows = self.setting.ways, self.water.flows
        pairs = zip(ways.cell_balances(flows), ways.node_balances(flows), strict=True)
        net, through = (self.holders.joined({MOBILE: in_cells}, at_nodes) for in_cells, at_nodes in pairs)
        return net, through

    @property
    def loss_rates(self) -> np.ndarray:
        """Return the share of each entry's mass that is lost in a second, other than by K."""
        return np.asarray(self.decay_rates[self.holders.owners] + STAGNANT_RATE * (not self.transient))

    def _growth_rates(self) -> np.ndarray:
        return np.asarray(self.species.growth * self.stores.at(self._time) * (self.transient | self.is_watched))

    def _reaction_rates(self) -> np.ndarray:
        return np.asarray(self._growth_rates() - self.decay_rates * self.masses[self.holders.means])

    def prepare(self, time: float, span: float = 0.0) -> None:
        self._time = time
        self.values.set_time(time)
        self.capacities = self.stores.at(time)[self.holders.owners]
        self.ports.update_values()
        self.held.update_values()
        given = np.concatenate([self.ports.values[self.ports.inflows > 0], self.held.values, self._given_range])
        self._given_range = np.array([given.min(), given.max()]) if given.size else given

    def set_step(self, inverse_step: float, reference: Sequence[np.ndarray]) -> None:
        self._inverse_step, self._reference = inverse_step, reference[0]

    def load(self) -> np.ndarray:
        """Return the present right-hand side. It depends on the last call of `update_coefficients`."""
        load, means = self.brought.rates() @ self.ports.reading + self.held.load(), self.holders.means
        load[means] += self._growth_rates()
        if not self.transient:
            load[means] += STAGNANT_RATE * self.capacities[means] * self.background
        return np.asarray(load)

    def flow_state(self) -> FlowState:
        """Return the solute's budget for the present masses, in kg/s per unit thickness. All ranks must call it."""
        gains = self._inverse_step * (self.masses - self._reference)[self.holders.means]
        return FlowState(self.domain, self._ledger, None, gains, gains[:0], gains[:0], is_conservative=True)

    def given_range(self) -> tuple[float, float]:
        """Return the lowest and the highest value that has entered the model so far. All ranks must call it."""
        return extremes(self.domain.comm, self._given_range)
