"""The walls of lumped nodes beside a system of blocks, whose matrix stays as it is.

The rock's response to each wall is found once for each matrix, which leaves a small dense system for the walls.
"""

from collections.abc import Callable

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.protocol import BlockEquations

_ACCURACY = 1e-9  # of a response, which serves many solves


class Border:
    """`gauges` has the load of a unit of each wall on all owned entries; `fixed` marks those that no solve changes."""

    def __init__(self, model: BlockEquations, gauges: np.ndarray, fixed: np.ndarray) -> None:
        self._comm, self._fixed = model.domain.comm, fixed
        self.entries = np.flatnonzero(gauges.any(axis=0))
        self._gauges = gauges[:, self.entries]
        self._conductances = np.array([junction.conductance for junction in model.nodes.junctions])
        self._signs = np.where(self._conductances > 0, -1, 1)  # see `Junction`
        self.springs = np.zeros(len(gauges))
        self._flows_per_residual = np.zeros(self.entries.size)
        self._responses: dict[int, np.ndarray] = {}

    def loads(self, walls: np.ndarray) -> np.ndarray:
        """On `entries`."""
        return np.asarray(walls @ self._gauges)

    def into_rock(self, x: np.ndarray, walls: np.ndarray) -> np.ndarray:
        return np.asarray(self._conductances * walls + self._signs * total(self._comm, self._gauges @ x[self.entries]))

    def round_off(self, walls: np.ndarray) -> float:
        """The size of the terms in `into_rock`."""
        return float(2 * self._conductances @ np.abs(walls))

    def take_diagonal(self, diagonal: np.ndarray) -> None:
        """Take note of the Jacobian's diagonal, for `misfit`."""
        of_own_fluxes = np.abs(self._gauges[self._signs > 0]).sum(axis=0)
        self._flows_per_residual = of_own_fluxes / np.abs(diagonal[self.entries]).clip(1e-300)

    def misfit(self, residual: np.ndarray) -> float:
        """Return the flow that this rank's cells lack, where they hold fluxes of their own from the walls."""
        return float(self._flows_per_residual @ np.abs(residual[self.entries]))

    def matrix_changed(self) -> None:
        self._responses.clear()

    def responses(self, solve: Callable[[np.ndarray, np.ndarray, float], None]) -> dict[int, np.ndarray]:
        """To each wall that is not given."""
        free = np.flatnonzero(np.isfinite(self.springs)).tolist()
        for node in (node for node in free if node not in self._responses):
            load, self._responses[node] = np.zeros(self._fixed.size), np.empty(self._fixed.size)
            load[self.entries] = self._gauges[node]
            solve(load * ~self._fixed, self._responses[node], _ACCURACY)
        return {node: self._responses[node] for node in free}

    def complete(self, update: np.ndarray, right: np.ndarray, responses: dict[int, np.ndarray]) -> np.ndarray:
        """Add the walls' share to the update of the rock alone, and return theirs."""
        free, walls = list(responses), np.zeros(len(self.springs))
        if free:
            units = np.eye(walls.size)
            matrix = np.column_stack([self.into_rock(responses[node], units[node]) for node in free])[free]
            left = (right - self.into_rock(update, walls))[free]
            walls[free] = np.linalg.solve(matrix + np.diag(self.springs[free]), left)
        for node, response in responses.items():
            update += walls[node] * response
        return walls
