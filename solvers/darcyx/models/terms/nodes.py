"""Lumped nodes: bodies of fluid with one potential each, such as the bore of a well or a closed vessel.

    capacity ∂state/∂t + q = rate        or the potential is held
    potential - loss q |q| = the potential at the wall, which drives the flow q into the rock

Every rank has the numbers of all nodes. Flows are per unit thickness, like the rock's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from darcyx.domain.coefficients import Coefficients
from darcyx.formats.errors import CaseError
from darcyx.models.protocol import Junction
from darcyx.models.terms.fluids import Fluid

_SLACK = 1e-7  # of a rate or a potential, within which a control stays as it is
_LEAST_DENSITY = 1e-6  # of the largest, at which the slope of the potential is taken; at vacuum it is zero
_STEP = 1e-6  # of a density, for that slope


class Control:
    """Plain integers, with which NumPy is far quicker than with an enumeration."""

    RATE = 0
    HELD = 1  # at its given potential, or at its limit
    SHUT = 2  # the rock is beyond the limit already


@dataclass(frozen=True)
class Shortfall:
    """A given rate that is not met. Both flows are positive into the domain, and per unit thickness."""

    key: str
    asked: float
    delivered: float
    at_limit: bool = False  # if not, the aquifer has run dry


@dataclass(frozen=True, eq=False)
class Node:
    """A wellbore, a pump in a conduit, or a vessel. Its functions give their values at the model's present time."""

    name: str
    key: str
    height: float  # at which its pressure is meant
    rate: Callable[[], float] | None = None
    level: Callable[[], float] | None = None  # the potential at which it is held, if it has no rate
    floor: Callable[[], float] | None = None  # the potential at which a rate that draws water gives way
    ceiling: Callable[[], float] | None = None  # and one that injects
    must_deliver: bool = False  # if so, a rate that gives way at its floor is an error
    capacity: float = 0.0
    loss: float = 0.0
    is_inside: bool = True  # a well belongs to the domain's budget; a vessel lies beyond its boundary
    is_timed: bool = False  # whether its rate varies
    dry_level: float = -math.inf  # the potential at which it runs dry
    shift: Callable[[], float] | None = None  # what its potential has above one that is measured from the datum


class Nodes:
    """`values` has the states, and then the flows into the rock. See `LumpedEquations`."""

    def __init__(self, data: Coefficients, fluid: Fluid, nodes: list[Node], junctions: list[Junction]) -> None:
        self._data, self._fluid = data, fluid
        self.members, self.junctions = nodes, junctions
        self.values = np.zeros((2, len(nodes)))
        self.capacities = np.array([node.capacity for node in nodes])
        self.inside = np.array([node.is_inside for node in nodes], dtype=bool)
        self._losses = np.array([node.loss for node in nodes])
        self._dense = fluid.is_gas & (self.capacities > 0)  # the state of these is their density, which is conserved
        self._directions = np.zeros(len(nodes), dtype=int)  # the sign of each present rate that can give way, or 0
        self.floors = np.array([node.dry_level for node in nodes])
        self._has_rate = np.array([node.rate is not None for node in nodes], dtype=bool)
        self.controls = np.where(self._has_rate, Control.RATE, Control.HELD)
        self._rates, self._levels, self._storing, self._reference = np.zeros((4, len(nodes)))
        self.linear = not any(
            (node.loss and (node.capacity or node.level or node.floor or node.ceiling))
            or (fluid.is_gas and node.capacity)
            for node in nodes
        )

    def __len__(self) -> int:
        return len(self.members)

    @property
    def held(self) -> np.ndarray:
        return np.asarray(self.controls == Control.HELD)

    def potentials(self, states: np.ndarray | None = None) -> np.ndarray:
        states = self.values[0] if states is None else states
        return (
            np.where(self._dense, self._fluid.potential_at("density", states, 0.0), states)
            if self._dense.any()
            else states
        )

    def _states(self, potentials: np.ndarray) -> np.ndarray:
        if not self._dense.any():
            return potentials
        return np.where(self._dense, self._fluid.fields_at(potentials, 0.0)["density"], potentials)

    def set_potentials(self, potentials: np.ndarray) -> None:
        self.values[0] = self._states(potentials)

    def walls(self) -> np.ndarray:
        flows = self.values[1]
        return np.asarray(self.potentials() - self._losses * flows * np.abs(flows))

    def given_rates(self) -> np.ndarray:
        return np.array([node.rate() if node.rate else 0.0 for node in self.members])

    def begin(self, inverse_step: float, reference: np.ndarray) -> None:
        self._storing, self._reference = inverse_step * self.capacities, reference
        self._rates = self.given_rates()
        self._levels = np.array(
            [_present_level(node, rate) for node, rate in zip(self.members, self._rates, strict=True)]
        )
        directions = np.sign(self._rates).astype(int) * np.isfinite(self._levels)
        self.controls[self._has_rate & ((directions == 0) | (directions == -self._directions))] = Control.RATE
        self._directions, self._levels[np.isinf(self._levels)] = directions, 0
        self._impose()

    def follow_controls(self, around: Callable[[], np.ndarray]) -> None:
        """Revise the controls within a solve. `around` gives the head of the cells beside each node.

        A well that takes up its rate again starts from Dupuit's level for that rate. At the aquifer's base, where it
        was held, the slope of its yield is zero or even has the wrong sign.
        """
        was_held, taken = self.held, self._taken()
        self.revise()
        if (
            freed := was_held & ~self.held & (self._rates < 0) & (taken < self._rates) & np.isfinite(self.floors)
        ).any():
            floors, shares = self.floors[freed], self._rates[freed] / taken[freed]
            inner = (self.values[0, freed] - floors).clip(0)
            outer = np.maximum(around()[: len(self)][freed] - floors, inner)
            self.values[0, freed] = floors + np.sqrt(shares * inner**2 + (1 - shares) * outer**2)
        self._impose()

    def shortfalls(self) -> list[Shortfall]:
        """Return the rates that give way now, at a `limit` or because the aquifer has run dry."""
        taken = self._taken()
        return [
            Shortfall(self.members[i].key, self._rates[i], taken[i], at_limit=self._levels[i] != self.floors[i])
            for i in np.flatnonzero(self._limited() & (self.controls != Control.RATE))
        ]

    def _impose(self) -> None:
        (states, flows), held = self.values, self.held
        states[held] = self._states(self._levels)[held]
        direct = ~held & (self._storing == 0)
        flows[direct] = self._pumped()[direct]

    def _limited(self) -> np.ndarray:
        """Whose rates would give way at their limits."""
        return np.asarray(self._directions != 0)

    def _pumped(self) -> np.ndarray:
        return np.asarray(self._rates * (self.controls == Control.RATE))

    def _taken(self) -> np.ndarray:
        """What each node stores, and gives to the rock."""
        return np.asarray(self._storing * (self.values[0] - self._reference) + self.values[1])

    def imbalances(self) -> np.ndarray:
        return np.where(self.held, 0.0, self._taken() - self._pumped())

    def slopes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, flows = self.values
        by_state = np.ones(len(self))
        if self._dense.any():
            densest = max(np.abs(states[self._dense]).max(), self._fluid.usual_density)
            size = np.maximum(np.abs(states), _LEAST_DENSITY * densest)
            rise = self.potentials(size * (1 + _STEP)) - self.potentials(size * (1 - _STEP))
            by_state = np.where(self._dense, rise / (2 * _STEP * size), 1.0)
        return by_state, 2 * self._losses * np.abs(flows), self._storing

    def inflow(self, index: int) -> np.ndarray:
        """For the budget, on the first rank alone."""
        state, flow = self.values[:, index]
        flow += self.inside[index] * self._storing[index] * (state - self._reference[index])
        return np.array([flow])[: self._data.domain.comm.rank == 0]

    def revise(self) -> bool:
        """A rate gives way to its limit, and takes over again when the limit would let more flow."""
        before, potentials, taken = self.controls.copy(), self.potentials(), self._taken()
        for index in np.flatnonzero(self._limited()).tolist():
            self.controls[index] = self._control(index, potentials[index], taken[index])
        if (self.controls != before).any():
            return True
        for index in np.flatnonzero(self.held).tolist():
            if self.members[index].must_deliver and self._directions[index] < 0:
                self._refuse(index)
        return False

    def give_way(self, among: np.ndarray) -> bool:
        """Put those of these wells that draw water at their limits; False if none has one."""
        limited = self._limited() & (self._rates < 0) & among
        self.controls[limited] = Control.HELD
        return bool(limited.any())

    def _control(self, index: int, potential: float, taken: float) -> int:
        control, level, direction = int(self.controls[index]), self._levels[index], self._directions[index]
        beyond = direction * (potential - level) / max(abs(level), abs(potential), 1e-300)
        share = taken / self._rates[index]
        if control == Control.HELD:
            return Control.RATE if share > 1 + _SLACK else Control.SHUT if share < -_SLACK else control
        crossed = beyond > _SLACK if control == Control.RATE else beyond < -_SLACK
        return Control.HELD if crossed else control

    def _refuse(self, index: int) -> None:
        node, (asked, most) = (
            self.members[index],
            -self._data.domain.thickness * np.array([self._rates[index], self._taken()[index]]),
        )
        when = f" at t = {self._data.now:.6g} s" if self._data.problem.timing else ""
        raise CaseError(
            f"{asked:.6g} kg/s cannot be delivered{when}: at most {most:.4g} kg/s flow, with a vacuum in the bore."
            " Lower the rate, or give a `limit`, the pressure at which the rate gives way",
            f"{node.key}.rate",
        )

    def fields(self, index: int) -> dict[str, float]:
        node = self.members[index]
        found = self._fluid.fields_at(self.potentials()[index] - (node.shift() if node.shift else 0), node.height)
        return {name: float(value) for name, value in found.items()}


def _present_level(node: Node, rate: float) -> float:
    """Return the potential at which a node is held, or at which this rate gives way; infinite if it never does."""
    if node.level:
        return node.level()
    if rate < 0:
        return max(node.floor() if node.floor else -math.inf, node.dry_level)
    return node.ceiling() if node.ceiling else math.inf
