"""Lumped nodes, which are bodies of fluid with one potential each: wellbores, pumps in pipes, and closed vessels.

    capacity ∂state/∂t + q = rate,        or the potential is given
    potential - loss q |q| = the potential at the wall, which drives the flow q into the porous medium

Every rank holds the values of all nodes. Flows are per unit thickness, like those in the porous medium.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.domain.coefficients import Coefficients
from darcyx.formats.errors import CaseError
from darcyx.models.flow_state import Flow
from darcyx.models.materials.liquids import Fluid

_SWITCH_TOLERANCE = 1e-7  # the relative excess of a rate or a potential that a well ignores before it switches
_MIN_DENSITY = 1e-6  # the least relative density at which a gas's slope is taken, because at vacuum that slope is zero
_DENSITY_STEP = 1e-6  # the relative step of the central difference for that slope


class NodeControl:
    """What governs a node at present. These are plain integers, which NumPy handles far faster than an enumeration."""

    RATE = 0
    FIXED = 1  # it has its given potential, or is throttled at its limit
    SHUT = 2  # nothing flows, because the porous medium is already beyond the limit


@dataclass(frozen=True)
class Shortfall:
    """A given rate that is not met. Both flows are positive into the domain, and per unit thickness."""

    key: str
    asked: float
    delivered: float
    at_limit: bool = False  # whether a `limit` is the cause; otherwise the aquifer has run dry


@dataclass(frozen=True, eq=False)
class LumpedNode:
    """A wellbore, a pump in a pipe, or a vessel. Its functions return their values at the model's present time."""

    name: str
    key: str
    height: float  # the elevation at which its pressure is meant
    cells: np.ndarray  # this rank's cells with which it exchanges fluid
    # Returns its initial potential, from the initial potential of the porous medium or from its own in a steady state.
    start: Callable[[Expr | float], float]
    rate: Callable[[], float] | None = None
    level: Callable[[], float] | None = None  # its given potential, if it has no rate
    floor: Callable[[], float] | None = None  # the potential at which a rate that extracts is throttled
    ceiling: Callable[[], float] | None = None  # the potential at which a rate that injects is throttled
    must_deliver: bool = False  # whether it is an error if the rate is throttled at the floor
    capacity: float = 0.0
    loss: float = 0.0
    is_in_domain: bool = True  # a well's storage belongs to the domain's budget, and a vessel's does not
    is_timed: bool = False  # whether its rate varies in time
    dry_level: float = -math.inf  # the potential at which it runs dry
    shift: Callable[[], float] | None = None  # how far its potential lies above one measured from the present datum

    @property
    def anchored_cells(self) -> np.ndarray:
        """Return the cells whose level this node fixes, by its given potential or by its storage."""
        return self.cells if self.rate is None or self.capacity else self.cells[:0]

    def present_level(self, rate: float) -> float:
        """Return the node's given potential, or that at which this rate is throttled; infinite if it never is."""
        if self.level:
            return self.level()
        if rate < 0:
            return max(self.floor() if self.floor else -math.inf, self.dry_level)
        return self.ceiling() if self.ceiling else math.inf


class LumpedNodes:
    """The unknowns and the equations of all lumped nodes of a model, as `LumpedEquations` describes them."""

    def __init__(self, data: Coefficients, fluid: Fluid, nodes: list[LumpedNode]) -> None:
        self._data, self._fluid, self.members = data, fluid, nodes
        self._numbers = {node.name: number for number, node in enumerate(nodes)}
        self.values = np.zeros((2, len(nodes)))
        self.capacities = np.array([node.capacity for node in nodes])
        self.is_in_domain = np.array([node.is_in_domain for node in nodes], dtype=bool)
        self.dry_levels = np.array([node.dry_level for node in nodes])
        self._losses = np.array([node.loss for node in nodes])
        self._stores_gas = fluid.is_gas & (self.capacities > 0)  # the state of these nodes is their density
        self._directions = np.zeros(len(nodes), dtype=int)  # the sign of each present rate that has a limit, or else 0
        self._has_rate = np.array([node.rate is not None for node in nodes], dtype=bool)
        self.controls = np.where(self._has_rate, NodeControl.RATE, NodeControl.FIXED)
        self._rates, self._levels, self._storing, self._reference = np.zeros((4, len(nodes)))
        self.linear = not any(
            (node.loss and (node.capacity or node.level or node.floor or node.ceiling))
            or (fluid.is_gas and node.capacity)
            for node in nodes
        )

    def __len__(self) -> int:
        return len(self.members)

    def number(self, name: str) -> int:
        """Return the index of the node that has the name of this well or boundary."""
        return self._numbers[name]

    @property
    def is_fixed(self) -> np.ndarray:
        return np.asarray(self.controls == NodeControl.FIXED)

    def potentials(self, states: np.ndarray | None = None) -> np.ndarray:
        """Return the potentials inside the nodes for these states, or else for the present ones."""
        states = self.values[0] if states is None else states
        if not self._stores_gas.any():
            return states
        return np.where(self._stores_gas, self._fluid.potential_at("density", states, 0.0), states)

    def _states(self, potentials: np.ndarray) -> np.ndarray:
        if not self._stores_gas.any():
            return potentials
        return np.where(self._stores_gas, self._fluid.fields_at(potentials, 0.0)["density"], potentials)

    def start(self, in_medium: Expr) -> None:
        """Set the nodes' initial states, given the initial potential of the porous medium."""
        self.values[0] = self._states(np.array([node.start(in_medium) for node in self.members]))

    def start_from(self, steady: "LumpedNodes") -> None:
        """Set the nodes' initial states and flows from those of the same nodes in a steady state."""
        pairs = zip(self.members, steady.potentials(), strict=True)
        self.values[:] = self._states(np.array([node.start(potential) for node, potential in pairs])), steady.values[1]

    def walls(self) -> np.ndarray:
        flows = self.values[1]
        return np.asarray(self.potentials() - self._losses * flows * np.abs(flows))

    def given_rates(self) -> np.ndarray:
        """Return the rate that the case gives to each node at the present time, or zero if it gives none."""
        return np.array([node.rate() if node.rate else 0.0 for node in self.members])

    def begin(self, inverse_step: float, reference: np.ndarray) -> None:
        self._storing, self._reference = inverse_step * self.capacities, reference
        self._rates = self.given_rates()
        self._levels = np.array(
            [node.present_level(rate) for node, rate in zip(self.members, self._rates, strict=True)]
        )
        directions = np.sign(self._rates).astype(int) * np.isfinite(self._levels)
        self.controls[self._has_rate & ((directions == 0) | (directions == -self._directions))] = NodeControl.RATE
        self._directions, self._levels[np.isinf(self._levels)] = directions, 0
        self._write_given_values()

    def _write_given_values(self) -> None:
        (states, flows), is_fixed = self.values, self.is_fixed
        states[is_fixed] = self._states(self._levels)[is_fixed]
        has_given_flow = ~is_fixed & (self._storing == 0)
        flows[has_given_flow] = self._pumped_rates()[has_given_flow]

    def _pumped_rates(self) -> np.ndarray:
        return np.asarray(self._rates * (self.controls == NodeControl.RATE))

    def _storage_rates(self) -> np.ndarray:
        return np.asarray(self._storing * (self.values[0] - self._reference))

    def _uptake_rates(self) -> np.ndarray:
        """Return the rate at which each node stores fluid and passes it on to the porous medium."""
        return np.asarray(self._storage_rates() + self.values[1])

    def imbalances(self) -> np.ndarray:
        return np.where(self.is_fixed, 0.0, self._uptake_rates() - self._pumped_rates())

    def slopes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, flows = self.values
        by_state = np.ones(len(self))
        if self._stores_gas.any():
            densest = max(np.abs(states[self._stores_gas]).max(), self._fluid.usual_density)
            size = np.maximum(np.abs(states), _MIN_DENSITY * densest)
            rise = self.potentials(size * (1 + _DENSITY_STEP)) - self.potentials(size * (1 - _DENSITY_STEP))
            by_state = np.where(self._stores_gas, rise / (2 * _DENSITY_STEP * size), 1.0)
        return by_state, 2 * self._losses * np.abs(flows), self._storing

    def storage_rates(self) -> np.ndarray:
        """Return the rates at which the wellbores take fluid into storage. Only the first rank reports them."""
        return np.asarray(self._storage_rates() * self.is_in_domain * (self._data.domain.comm.rank == 0))

    def budget_entry(self, name: str) -> Flow:
        """Return the flow that enters the domain through one node, which includes what a wellbore stores."""
        index = self.number(name)

        def rate() -> np.ndarray:
            state, flow = self.values[:, index]
            flow += self.is_in_domain[index] * self._storing[index] * (state - self._reference[index])
            return np.array([flow])[: self._data.domain.comm.rank == 0]

        return Flow(name, None, rate)

    def update_controls(self) -> bool:
        """Throttle the wells that pass their limits, free those that can meet their rates, and return if any did."""
        before, potentials, taken = self.controls.copy(), self.potentials(), self._uptake_rates()
        for index in np.flatnonzero(self._directions).tolist():
            self.controls[index] = self._next_control(index, potentials[index], taken[index])
        if (self.controls != before).any():
            return True
        for index in np.flatnonzero(self.is_fixed).tolist():
            if self.members[index].must_deliver and self._directions[index] < 0:
                self._refuse_rate(index)
        return False

    def update_controls_within_solve(self, heads_around: Callable[[], np.ndarray]) -> None:
        """Switch wells between two iterations, given a function for the heads in the cells beside them.

        A well that takes up its rate again starts from Dupuit's level for that rate. At the aquifer's base, where it
        was throttled, the slope of its yield is zero or even has the wrong sign.
        """
        was_fixed, taken = self.is_fixed, self._uptake_rates()
        self.update_controls()
        freed = was_fixed & ~self.is_fixed & (self._rates < 0) & (taken < self._rates) & np.isfinite(self.dry_levels)
        if freed.any():
            bases, shares = self.dry_levels[freed], self._rates[freed] / taken[freed]
            inner = (self.values[0, freed] - bases).clip(0)
            outer = np.maximum(heads_around()[: len(self)][freed] - bases, inner)
            self.values[0, freed] = bases + np.sqrt(shares * inner**2 + (1 - shares) * outer**2)
        self._write_given_values()

    def throttle(self, among: np.ndarray) -> bool:
        """Fix those of these wells that extract at their limits, and return whether any of them has a limit."""
        limited = (self._directions < 0) & among
        self.controls[limited] = NodeControl.FIXED
        return bool(limited.any())

    def _next_control(self, index: int, potential: float, taken: float) -> int:
        control, level, direction = int(self.controls[index]), self._levels[index], self._directions[index]
        beyond = direction * (potential - level) / max(abs(level), abs(potential), 1e-300)
        share = taken / self._rates[index]
        if control == NodeControl.FIXED:
            return (
                NodeControl.RATE
                if share > 1 + _SWITCH_TOLERANCE
                else NodeControl.SHUT
                if share < -_SWITCH_TOLERANCE
                else control
            )
        crossed = beyond > _SWITCH_TOLERANCE if control == NodeControl.RATE else beyond < -_SWITCH_TOLERANCE
        return NodeControl.FIXED if crossed else control

    def _refuse_rate(self, index: int) -> None:
        asked, most = -self._data.domain.thickness * np.array([self._rates[index], self._uptake_rates()[index]])
        when = f" at t = {self._data.present_time:.6g} s" if self._data.problem.timing else ""
        raise CaseError(
            f"{asked:.6g} kg/s cannot be delivered{when}: at most {most:.4g} kg/s flow, with a vacuum in the wellbore."
            " Lower the rate, or give a `limit`, the pressure at which the rate gives way",
            f"{self.members[index].key}.rate",
        )

    def shortfalls(self) -> list[Shortfall]:
        """Return the rates that are not met now, because of a `limit` or because the aquifer has run dry."""
        taken = self._uptake_rates()
        return [
            Shortfall(self.members[i].key, self._rates[i], taken[i], at_limit=self._levels[i] != self.dry_levels[i])
            for i in np.flatnonzero((self._directions != 0) & (self.controls != NodeControl.RATE))
        ]

    def fields(self, index: int) -> dict[str, float]:
        """Return the present head or pressure in one node, and for a gas its other fields, by their names."""
        node = self.members[index]
        found = self._fluid.fields_at(self.potentials()[index] - (node.shift() if node.shift else 0), node.height)
        return {name: float(value) for name, value in found.items()}

    def bounding_levels(self) -> np.ndarray:
        """Return the present levels of the nodes that store fluid or are fixed, as `Fluid.level` defines them."""
        name, is_bounding = self._data.problem.physics.potential, (self.capacities > 0) | self.is_fixed
        return np.array(
            [
                self._fluid.level(name, np.array(self.fields(i)[name]), self.members[i].height)
                for i in np.flatnonzero(is_bounding).tolist()
            ]
        )
