"""Where the walls of lumped nodes and pipes meet the cells of a hybridised system. Each wall acts as one more trace."""

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.protocol.cellwise import CellwiseEquations


class WallLinks:
    """The pairs of a cell and a wall that exchange fluid.

    A pair's row of `outflows` turns the cell's unknowns into its flow to the wall.
    """

    def __init__(self, model: CellwiseEquations) -> None:
        self._comm, self.node_count, width = model.domain.comm, len(model.nodes), model.w.ufl_element().dim
        numbered = {node: junction.gauge for node, junction in enumerate(model.junctions) if junction.gauge}
        gauges = list(numbered.values())
        self.cells = np.concatenate([np.arange(0), *(gauge.cells for gauge in gauges)])
        self.nodes = np.repeat(list(numbered), [gauge.cells.size for gauge in gauges]).astype(int)
        # Each entry is one or zero but for round-off, which a high potential would turn into a force.
        self.outflows = -np.vstack([np.empty((0, width)), *(gauge.values for gauge in gauges)]).round()
        self.between = np.empty((0, 2), dtype=int)  # the pairs of walls that pipes join
        if pipes := model.pipes:
            coupling = pipes.coupling
            self.cells, self.nodes = (
                np.append(self.cells, coupling.cells),
                np.append(self.nodes, coupling.nodes + self.node_count),
            )
            self.outflows = np.vstack([self.outflows, -coupling.shares[:, None] * np.eye(width)[coupling.columns]])
            self.between, self.node_count = pipes.walls_of_links, self.node_count + pipes.is_fixed.size
        self._signs = model.signs[self.cells]
        order = np.argsort(self.cells, kind="stable")
        first, after = (np.searchsorted(self.cells[order], self.cells, side) for side in ("left", "right"))
        counts = after - first
        within = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        self.pairs = np.array(
            [np.arange(counts.size).repeat(counts), order[first.repeat(counts) + within]]
        )  # these are all pairs of links that share a cell

    def flows_into_medium(self, rows: np.ndarray) -> np.ndarray:
        """Return the flow from each wall into the cells, given a row of unknowns for each cell."""
        outflows = np.einsum("li,li->l", self.outflows, rows[self.cells])
        return -np.asarray(total(self._comm, np.bincount(self.nodes, outflows, self.node_count)))

    def add_walls(self, rows: np.ndarray, walls: np.ndarray) -> None:
        """Add the terms of the walls' potentials to the cells' residuals."""
        np.add.at(rows, self.cells, self.outflows * walls[self.nodes, None])

    def recover(self, responses: np.ndarray, rows: np.ndarray, walls: np.ndarray) -> None:
        """Add to the cells' updates their response to the walls' updates."""
        rises = self.outflows[:, : responses.shape[2]] * walls[self.nodes, None]
        np.subtract.at(rows, self.cells, np.einsum("lij,lj->li", responses[self.cells], rises))

    def positions(self, traces: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns of the values that `shares` gives, from the numbers of each cell's traces and of
        the walls.
        """
        beside, own = traces[self.cells].ravel(), walls[self.nodes]
        repeated = own.repeat(traces.shape[1])
        return np.concatenate([beside, repeated, own[self.pairs[0]]]), np.concatenate(
            [repeated, beside, own[self.pairs[1]]]
        )

    def shares(self, responses: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return what the links add to the Schur complement, in the rows and columns of the walls that are `free`."""
        responses, outflows, facets = (
            responses[self.cells],
            self.outflows * free[self.nodes, None],
            self._signs.shape[1],
        )
        columns = np.einsum("lij,lj->li", responses, outflows[:, : responses.shape[2]])
        rows = np.einsum("li,lij->lj", outflows, responses)
        between = np.einsum("pi,pi->p", outflows[self.pairs[0]], columns[self.pairs[1]])
        return np.concatenate(
            [(self._signs * columns[:, :facets]).ravel(), (self._signs * rows[:, :facets]).ravel(), between]
        )
