"""Where the walls of lumped nodes and pipes meet the cells of a hybridised system. A wall is one more trace."""

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.protocol import CellwiseEquations


class Links:
    """A link is a cell and a node; `outflows` turns the cell's unknowns into its flow to that node."""

    def __init__(self, model: CellwiseEquations) -> None:
        self._comm, self.node_count, width = model.domain.comm, len(model.nodes), model.w.ufl_element().dim
        numbered = {node: junction.gauge for node, junction in enumerate(model.nodes.junctions) if junction.gauge}
        gauges = list(numbered.values())
        self.cells = np.concatenate([np.arange(0), *(gauge.cells for gauge in gauges)])
        self.nodes = np.repeat(list(numbered), [gauge.cells.size for gauge in gauges]).astype(int)
        # Each is one or zero but for round-off, which a high potential would turn into a force.
        self.outflows = -np.vstack([np.empty((0, width)), *(gauge.values for gauge in gauges)]).round()
        self.between = np.empty((0, 2), dtype=int)  # nodes that pipes join
        if pipes := model.pipes:
            ties = pipes.ties
            self.cells, self.nodes = (
                np.append(self.cells, ties.cells),
                np.append(self.nodes, ties.nodes + self.node_count),
            )
            self.outflows = np.vstack([self.outflows, -ties.shares[:, None] * np.eye(width)[ties.columns]])
            self.between, self.node_count = pipes.walls_of_links, self.node_count + pipes.held.size
        self._signs = model.signs[self.cells]
        order = np.argsort(self.cells, kind="stable")
        first, after = (np.searchsorted(self.cells[order], self.cells, side) for side in ("left", "right"))
        counts = after - first
        within = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        self.pairs = np.array(
            [np.arange(counts.size).repeat(counts), order[first.repeat(counts) + within]]
        )  # in a cell

    def _by_node(self, rows: np.ndarray) -> np.ndarray:
        flows = np.einsum("li,li->l", self.outflows, rows)
        return np.asarray(total(self._comm, np.bincount(self.nodes, flows, self.node_count)))

    def into_rock(self, rows: np.ndarray) -> np.ndarray:
        """From each node, for a row of unknowns in each cell."""
        return -self._by_node(rows[self.cells])

    def add_walls(self, rows: np.ndarray, walls: np.ndarray) -> None:
        """To the cells' residuals."""
        np.add.at(rows, self.cells, self.outflows * walls[self.nodes, None])

    def eliminated(self, inverses: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What the cells' residuals add to the right-hand sides of the walls."""
        return self._by_node(np.einsum("lij,lj->li", inverses[self.cells], rows[self.cells]))

    def recover(self, inverses: np.ndarray, rows: np.ndarray, walls: np.ndarray) -> None:
        """Add the share of the walls' update to that of the cells."""
        np.subtract.at(
            rows, self.cells, np.einsum("lij,lj->li", inverses[self.cells], self.outflows * walls[self.nodes, None])
        )

    def positions(self, traces: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of `shares`, from the numbers of each cell's traces and of the walls."""
        beside, own = traces[self.cells].ravel(), walls[self.nodes]
        repeated = own.repeat(traces.shape[1])
        return np.concatenate([beside, repeated, own[self.pairs[0]]]), np.concatenate(
            [repeated, beside, own[self.pairs[1]]]
        )

    def shares(self, inverses: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Of the matrix for the traces and the `free` walls."""
        inverses, outflows, facets = inverses[self.cells], self.outflows * free[self.nodes, None], self._signs.shape[1]
        columns, rows = np.einsum("lij,lj->li", inverses, outflows), np.einsum("li,lij->lj", outflows, inverses)
        between = np.einsum("pi,pi->p", outflows[self.pairs[0]], columns[self.pairs[1]])
        return np.concatenate(
            [(self._signs * columns[:, :facets]).ravel(), (self._signs * rows[:, :facets]).ravel(), between]
        )
