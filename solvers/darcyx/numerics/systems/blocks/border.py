"""The walls of lumped nodes as a border of a block system, which leaves the system's own matrix as it is.

The response of the mesh's unknowns to each wall is found once for each matrix. That leaves a small dense system for the
walls.
"""

from collections.abc import Callable

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.protocol.blocks import BlockEquations

_RESPONSE_ACCURACY = 1e-9  # the accuracy of a response, which is high because it serves many solves


class Border:
    """The coupling of the walls to the mesh.

    `gauges` has each wall's unit load on the owned entries, and `fixed` masks the Dirichlet entries.
    """

    def __init__(self, model: BlockEquations, gauges: np.ndarray, fixed: np.ndarray) -> None:
        self._comm, self._fixed = model.domain.comm, fixed
        self.entries = np.flatnonzero(gauges.any(axis=0))
        self._gauges = gauges[:, self.entries]
        self._conductances = np.array([junction.conductance for junction in model.junctions])
        # `Junction` explains the two ways in which a gauge gives a flow.
        self._signs = np.where(self._conductances > 0, -1, 1)
        self.diagonal_terms = np.zeros(len(gauges))
        self._flows_per_residual = np.zeros(self.entries.size)
        self._responses: dict[int, np.ndarray] = {}

    def loads(self, walls: np.ndarray) -> np.ndarray:
        """Return the loads that walls at these potentials put on the entries in `entries`."""
        return np.asarray(walls @ self._gauges)

    def flows_into_medium(self, x: np.ndarray, walls: np.ndarray) -> np.ndarray:
        """Return the flow from each wall into the cells, for this state of the mesh and these potentials
        of the walls.
        """
        return np.asarray(self._conductances * walls + self._signs * total(self._comm, self._gauges @ x[self.entries]))

    def round_off(self, walls: np.ndarray) -> float:
        """Return the size of the terms that `into_medium` subtracts from one another, which sets its round-off."""
        return float(2 * self._conductances @ np.abs(walls))

    def take_diagonal(self, diagonal: np.ndarray) -> None:
        """Keep what `misfit` needs of the Jacobian's diagonal."""
        of_own_fluxes = np.abs(self._gauges[self._signs > 0]).sum(axis=0)
        self._flows_per_residual = of_own_fluxes / np.abs(diagonal[self.entries]).clip(1e-300)

    def misfit(self, residual: np.ndarray) -> float:
        """Return the flow that this rank's cells lack, where they hold fluxes of their own from the walls."""
        return float(self._flows_per_residual @ np.abs(residual[self.entries]))

    def matrix_changed(self) -> None:
        self._responses.clear()

    def responses(self, solve: Callable[[np.ndarray, np.ndarray, float], None]) -> dict[int, np.ndarray]:
        """Return the response of the mesh's unknowns to a unit rise of each wall whose potential is not given."""
        free = np.flatnonzero(np.isfinite(self.diagonal_terms)).tolist()
        for node in (node for node in free if node not in self._responses):
            load, self._responses[node] = np.zeros(self._fixed.size), np.empty(self._fixed.size)
            load[self.entries] = self._gauges[node]
            solve(load * ~self._fixed, self._responses[node], _RESPONSE_ACCURACY)
        return {node: self._responses[node] for node in free}

    def complete(self, update: np.ndarray, right: np.ndarray, responses: dict[int, np.ndarray]) -> np.ndarray:
        """Solve for the walls' updates, add their effect to an update of the mesh's unknowns, and return them."""
        free, walls = list(responses), np.zeros(len(self.diagonal_terms))
        if free:
            units = np.eye(walls.size)
            matrix = np.column_stack([self.flows_into_medium(responses[node], units[node]) for node in free])[free]
            left = (right - self.flows_into_medium(update, walls))[free]
            walls[free] = np.linalg.solve(matrix + np.diag(self.diagonal_terms[free]), left)
        for node, response in responses.items():
            update += walls[node] * response
        return walls
