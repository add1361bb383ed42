"""A hybridised system that is coupled to a network of pipes.

The flow in each link is eliminated here, which leaves a conductance between its two nodes. The potentials of those
nodes are further walls of the mesh's system, after the walls of the lumped nodes. A link may also end at a well or a
pump.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from darcyx.models.protocol.lumped import PipeEquations
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.appended import AppendedSystem
from darcyx.numerics.systems.hybrid.system import HybridSystem
from darcyx.numerics.systems.system import MeshSystem, ResidualNorms

_POTENTIAL_ROUND_OFF = 8 * EPSILON  # the relative round-off of the potentials, which a wide link turns into a flow


class PipeCoupledSystem(AppendedSystem, MeshSystem):
    """A system whose state has the unknowns on the mesh, the potentials of the pipes' nodes, and the flows in their
    links.
    """

    _inner: HybridSystem

    def __init__(self, medium: HybridSystem, pipes: PipeEquations) -> None:
        super().__init__(medium, pipes.values)
        self._pipes, self._conductances = pipes, np.zeros(pipes.flows.size)

    def _split_nodes_and_links(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries of a vector that belong to the network's nodes, and those that belong to its links."""
        entries, nodes = self._read_appended(vector), self._pipes.is_fixed.size
        return entries[:nodes], entries[nodes:]

    def potentials_in(self, x: np.ndarray) -> np.ndarray:
        """Return the potentials at the network's nodes in a state vector, on every rank."""
        return self._split_nodes_and_links(x)[0]

    def limit_potentials(
        self, x: np.ndarray, point: np.ndarray, limited: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        """Replace the nodes' potentials at the `point` that a step from x leads to by `limited(before, after)`."""
        potentials, flows = self._split_nodes_and_links(point)
        self._write_appended(point, limited(self.potentials_in(x), potentials), flows)

    @property
    def evolving(self) -> np.ndarray:
        return np.append(self._inner.evolving, np.zeros(self.size - self._inner.size, dtype=bool))

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        self.inverse_step, self._values[:] = inverse_step, self._read_appended(x)
        self._pipes.begin()
        self._write_appended(x, self._values)
        self._inner.begin(x[self._fields], reference[self._fields], inverse_step)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.residual_with_walls(x, out, np.empty(0))

    def residual_with_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        pipes = self._pipes
        self._values[:] = self._read_appended(x)
        into_medium = self._inner.residual_with_walls(
            x[self._fields], out[self._fields], np.append(walls, pipes.potentials)
        )
        outflows = into_medium + pipes.imbalances()
        self._write_appended(out, outflows[walls.size :] * ~pipes.is_fixed, pipes.misfits())
        return np.asarray(outflows[: walls.size])

    def set_diagonal_terms(self, diagonal_terms: np.ndarray) -> None:
        self._inner.set_diagonal_terms(diagonal_terms)

    def linearize(self, is_first: bool, change: float) -> None:
        self._conductances = self._pipes.conductances(is_first)
        self._inner.set_conductances(self._conductances)
        self._inner.linearize(is_first, change)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self.solve_with_walls(residual, update, accuracy, np.empty(0))

    def solve_with_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (imbalances, misfits), (starts, ends) = self._split_nodes_and_links(residual), self._pipes.walls_of_links.T
        right = np.append(at_walls, imbalances) - self._pipes.outflows(self._conductances * misfits)
        walls, into_medium = self._inner.solve_with_walls(residual[self._fields], update[self._fields], accuracy, right)
        count, flows = at_walls.size, self._conductances * (misfits + (walls[starts] - walls[ends]))
        self._write_appended(update, walls[count:], flows)
        return walls[:count], (into_medium + self._pipes.outflows(flows))[:count]

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        medium, (imbalances, misfits) = (
            self._inner.residual_norms(x[self._fields], residual[self._fields]),
            self._split_nodes_and_links(residual),
        )
        flows, misfit = np.abs(self._pipes.flows), np.abs(misfits).max()
        return replace(
            medium,
            local=medium.local + np.abs(imbalances).sum(),
            net=medium.net + imbalances.sum(),
            round_off=medium.round_off + 2 * EPSILON * (flows.sum() + self._round_off_flows().sum()),
            largest_flow=max(medium.largest_flow, flows.max()),
            law=max(medium.law or 0.0, misfit / (self._inner.largest_potential(x) or misfit or 1.0)),
        )

    def _round_off_flows(self) -> np.ndarray:
        """Return the flow in each link that the last digits of its potentials drive."""
        potentials = np.abs(self._pipes.walls()[self._pipes.walls_of_links]).max(axis=1)
        return np.asarray(_POTENTIAL_ROUND_OFF * self._conductances * potentials)

    def relative_change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        changes, (potentials, flows), (rises, steps) = (
            super().relative_change(x, update),
            self._split_nodes_and_links(x),
            self._split_nodes_and_links(update),
        )
        step, rise = (np.abs(steps) - self._round_off_flows()).max(initial=0), np.abs(rises).max()
        changes[0] = max(changes[0], step / max(np.abs(flows).max(), self._inner.largest_flow(x), step, 1e-300))
        changes[1] = max(
            changes[1], rise / max(np.abs(potentials).max(), self._inner.largest_potential(x), rise, 1e-300)
        )
        return changes

    def energy_slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        return super().energy_slope(residual, update) + float(
            self._split_nodes_and_links(residual)[1] @ self._split_nodes_and_links(update)[1]
        )
