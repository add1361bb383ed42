"""A system with lumped nodes, each of which has a state and a flow.

Each node's own equation is eliminated here. That leaves a spring on the potential of its wall, which is the one
further unknown that the rock's system solves for.
"""

from dataclasses import replace

import numpy as np

from darcyx.numerics.appended import AppendedSystem
from darcyx.numerics.system import EPSILON, Defect, RockSystem, System


class JoinedSystem(AppendedSystem):
    def __init__(self, rock: RockSystem) -> None:
        super().__init__(rock, rock.model.nodes.values)
        self._nodes = rock.model.nodes
        self._slopes = self._nodes.slopes()

    def _own_entries(self, states: np.ndarray) -> np.ndarray:
        """From one entry for each node's state."""
        return np.append(states, np.zeros_like(states))[: self.size - self._rock.size]

    @property
    def evolving(self) -> np.ndarray:
        return np.append(self._rock.evolving, self._own_entries(self._nodes.capacities > 0))

    def stored(self, x: np.ndarray, since: np.ndarray | None = None) -> np.ndarray:
        states = x[self._own] - (0 if since is None else since[self._own])
        in_bores = self._own_entries(self._nodes.capacities * self._nodes.inside) * states
        return np.append(self._rock.stored(x, since), in_bores)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        self.inverse_step, self._nodes.values[:] = inverse_step, self._shared(x)
        self._nodes.begin(inverse_step, self._shared(reference)[0])
        self._put(x, self._nodes.values)
        self._rock.begin(x[self._fields], reference[self._fields], inverse_step)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        nodes = self._nodes
        nodes.values[:] = self._shared(x)
        into_rock = self._rock.residual_beside_walls(x[self._fields], out[self._fields], nodes.walls())
        self._put(out, nodes.imbalances(), into_rock - nodes.values[1])

    def _springs(self) -> np.ndarray:
        """By how much each node's flow falls as its wall's potential rises; infinite where that is given."""
        by_state, by_flow, storing = self._slopes
        with np.errstate(divide="ignore"):
            return np.where(self._nodes.held, 1 / by_flow, storing / (by_state + by_flow * storing))

    def linearize(self, fresh: bool, change: float) -> None:
        self._slopes = self._nodes.slopes()
        if self.model.linear:  # only a node with a given flow has a loss, and that flow does not change
            self._slopes = (self._slopes[0], 0 * self._slopes[1], self._slopes[2])
        self._rock.set_springs(self._springs())
        self._rock.linearize(fresh, change)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        (by_state, by_flow, storing), held = self._slopes, self._nodes.held
        imbalances, mismatches = self._shared(residual)
        passed_on = imbalances * by_state / (by_state + by_flow * storing)
        walls, into_rock = self._rock.solve_beside_walls(
            residual[self._fields], update[self._fields], accuracy, mismatches + passed_on
        )
        states = np.where(held, 0.0, (walls + by_flow * imbalances) / (by_state + by_flow * storing))
        self._put(update, states, np.where(held, into_rock - mismatches, imbalances - storing * states))

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        rock, own = self._rock.defect(x[self._fields], residual[self._fields]), self._shared(residual)
        states, flows = np.abs(self._nodes.values)
        terms = (self.inverse_step * self._nodes.capacities * states + flows).sum()
        return replace(
            rock,
            local=rock.local + np.abs(own).sum(),
            net=rock.net + own.sum(),
            round_off=rock.round_off + 2 * EPSILON * terms,
            largest_flow=max(rock.largest_flow, flows.max()),
        )

    def restrain(self, x: np.ndarray, point: np.ndarray, walls: np.ndarray) -> None:
        """A well whose rate needs less than its floor has no solution to be revised after."""
        nodes, before = self._nodes, self._shared(x)[0]
        nodes.values[:] = self._shared(point)
        states, is_free = nodes.values[0], np.isfinite(nodes.floors)
        highest = before[is_free] + self.highest_rise((before - nodes.floors)[is_free].clip(0))
        states[is_free] = np.minimum(states[is_free], highest)
        nodes.follow_controls(self.heads_around_walls)
        np.maximum(states, nodes.floors, out=states)
        self._put(point, nodes.values)
        self._rock.restrain(x[self._fields], point[self._fields], nodes.walls())

    def revise(self, may_open: bool) -> bool:
        return self._nodes.revise() or super().revise(may_open)

    def follow(self, other: System) -> None:
        assert isinstance(other, JoinedSystem)
        self._nodes.controls[:] = other._nodes.controls
        super().follow(other)
