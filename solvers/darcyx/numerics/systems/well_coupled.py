"""A system that is coupled to lumped nodes: wellbores, pumps and vessels, each of which has a state and a flow.

The equation of each node is eliminated here. That leaves a diagonal term for the potential of its wall, which is the
only further unknown that the mesh's system solves for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.appended import AppendedSystem
from darcyx.numerics.systems.system import MeshSystem, ResidualNorms, System


class WellCoupledSystem(AppendedSystem):
    """A system whose state has that of an inner system, then the states of the lumped nodes, and then their flows."""

    def __init__(self, inner: MeshSystem) -> None:
        super().__init__(inner, inner.model.nodes.values)
        self._nodes = inner.model.nodes
        self._slopes = self._nodes.slopes()

    def _own_entries(self, states: np.ndarray) -> np.ndarray:
        """Return this rank's appended entries, with these values for the nodes' states and zeros for their flows."""
        return np.append(states, np.zeros_like(states))[: self.size - self._inner.size]

    @property
    def evolving(self) -> np.ndarray:
        return np.append(self._inner.evolving, self._own_entries(self._nodes.capacities > 0))

    def stored(self, x: np.ndarray, since: np.ndarray | None = None) -> np.ndarray:
        states = x[self._own] - (0 if since is None else since[self._own])
        in_wellbores = self._own_entries(self._nodes.capacities * self._nodes.is_in_domain) * states
        return np.append(self._inner.stored(x, since), in_wellbores)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        self.inverse_step, self._nodes.values[:] = inverse_step, self._read_appended(x)
        self._nodes.begin(inverse_step, self._read_appended(reference)[0])
        self._write_appended(x, self._nodes.values)
        self._inner.begin(x[self._fields], reference[self._fields], inverse_step)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        nodes = self._nodes
        nodes.values[:] = self._read_appended(x)
        into_medium = self._inner.residual_with_walls(x[self._fields], out[self._fields], nodes.walls())
        self._write_appended(out, nodes.imbalances(), into_medium - nodes.values[1])

    def _diagonal_terms(self) -> np.ndarray:
        """Return how much each node's flow falls per unit rise of its wall's potential.

        It is infinite if that potential is given.
        """
        by_state, by_flow, storing = self._slopes
        with np.errstate(divide="ignore"):
            return np.where(self._nodes.is_fixed, 1 / by_flow, storing / (by_state + by_flow * storing))

    def linearize(self, is_first: bool, change: float) -> None:
        self._slopes = self._nodes.slopes()
        if self.model.linear:  # only a node with a given flow has a loss, and that flow does not change
            self._slopes = (self._slopes[0], 0 * self._slopes[1], self._slopes[2])
        self._inner.set_diagonal_terms(self._diagonal_terms())
        self._inner.linearize(is_first, change)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        (by_state, by_flow, storing), is_fixed = self._slopes, self._nodes.is_fixed
        imbalances, mismatches = self._read_appended(residual)
        passed_on = imbalances * by_state / (by_state + by_flow * storing)
        walls, into_medium = self._inner.solve_with_walls(
            residual[self._fields], update[self._fields], accuracy, mismatches + passed_on
        )
        states = np.where(is_fixed, 0.0, (walls + by_flow * imbalances) / (by_state + by_flow * storing))
        self._write_appended(
            update, states, np.where(is_fixed, into_medium - mismatches, imbalances - storing * states)
        )

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        inner, own = self._inner.residual_norms(x[self._fields], residual[self._fields]), self._read_appended(residual)
        states, flows = np.abs(self._nodes.values)
        terms = (self.inverse_step * self._nodes.capacities * states + flows).sum()
        return replace(
            inner,
            local=inner.local + np.abs(own).sum(),
            net=inner.net + own.sum(),
            round_off=inner.round_off + 2 * EPSILON * terms,
            largest_flow=max(inner.largest_flow, flows.max()),
        )

    def limit_levels(
        self,
        x: np.ndarray,
        point: np.ndarray,
        highest_rise: Callable[[np.ndarray], np.ndarray],
        heads_around: Callable[[], np.ndarray],
    ) -> np.ndarray:
        """Keep the water levels in wells admissible at the `point` that a step from x leads to, and return the walls'.

        `highest_rise` gives the largest rise that one step may add to some depths. The wells switch here and not after
        the solve, because a rate that would take a well below its base has no solution.
        """
        nodes, before = self._nodes, self._read_appended(x)[0]
        nodes.values[:] = self._read_appended(point)
        states, can_run_dry = nodes.values[0], np.isfinite(nodes.dry_levels)
        highest = before[can_run_dry] + highest_rise((before - nodes.dry_levels)[can_run_dry].clip(0))
        states[can_run_dry] = np.minimum(states[can_run_dry], highest)
        nodes.update_controls_within_solve(heads_around)
        np.maximum(states, nodes.dry_levels, out=states)
        self._write_appended(point, nodes.values)
        return nodes.walls()

    def update_switches(self, may_open: bool) -> bool:
        return self._nodes.update_controls() or super().update_switches(may_open)

    def copy_state_from(self, other: System) -> None:
        assert isinstance(other, WellCoupledSystem)
        self._nodes.controls[:] = other._nodes.controls
        super().copy_state_from(other)
