"""The numbering of a solute's unknowns.

A *holder* is a body of water with one mean concentration: a compartment of a cell, or a mixing node. The compartments
are the mobile water, any immobile water, and what a falling water table leaves behind. Each has the coefficients of
the `LegendreBasis` as its entries, and a node has one entry. The first rank owns the nodes, after its cells.
"""

import numpy as np

from darcyx.assembly.cells import global_entries
from darcyx.models.transport.setting import Setting

MOBILE, IMMOBILE, DRAINED = "mobile", "immobile", "drained"


class Holders:
    """Converts between arrays by cell and node, by holder, and by entry.

    Attributes:
        count: The number of this rank's holders.
        size: The number of this rank's entries.
        means: The entry that is the mean of each holder.
        owners: The holder of each entry.
    """

    def __init__(self, setting: Setting) -> None:
        domain, has_drained = setting.domain, setting.medium.specific_yield is not None
        self.compartments = [MOBILE, *[IMMOBILE] * setting.transport.has_immobile_water, *[DRAINED] * has_drained]
        self._comm, self._cells, self._width = domain.comm, domain.cells.size, setting.basis.size
        self._own_nodes = len(setting.nodes) * (domain.comm.rank == 0)
        self._in_cells = len(self.compartments) * self._cells
        self.count = self._in_cells + self._own_nodes
        self.owners = np.append(np.arange(self._in_cells).repeat(self._width), np.arange(self._in_cells, self.count))
        self.means, self.size = self.owners.searchsorted(np.arange(self.count)), self.owners.size
        self.nodes = slice(self._in_cells, self.count)  # the holders that are nodes
        cells, counts, sizes = np.array(domain.comm.allgather((self._cells, self.count, self.size))).T
        self._first_cells, self._first_holders, self._first_entries = (x.cumsum() - x for x in (cells, counts, sizes))
        self._first_node = len(self.compartments) * int(cells[0])
        self.first_holder, self.first_entry = self._first_holders[self._comm.rank], self._first_entries[self._comm.rank]
        self._cell_numbers = global_entries(domain.mesh.topology.index_map(domain.dimension))

    def of(self, compartment: str) -> slice:
        """Return the holders of a compartment, one for each owned cell."""
        first = self.compartments.index(compartment) * self._cells
        return slice(first, first + self._cells)

    def joined(self, by_compartment: dict[str, np.ndarray | float], at_nodes: np.ndarray | float) -> np.ndarray:
        """Return an array by holder, from values by cell for some compartments and from values for all nodes."""
        values = np.zeros(self.count)
        for name in by_compartment.keys() & set(self.compartments):
            values[self.of(name)] = by_compartment[name]
        if self._own_nodes:
            values[self.nodes] = at_nodes
        return values

    def rows(self, entries: np.ndarray) -> np.ndarray:
        """Return a view of an array by entry that has a row for each holder in a cell."""
        return entries[: self._in_cells * self._width].reshape(-1, self._width)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an array by entry as a row for each owned cell, and as the part of this rank's nodes."""
        in_cells, at_nodes = np.split(values, [values.size - self._own_nodes])
        return np.hstack(list(in_cells.reshape(len(self.compartments), self._cells, self._width))), at_nodes

    def merged(self, rows: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
        """Return the array that `split` has made these parts of, given the values of all nodes."""
        return np.append(np.hsplit(rows, len(self.compartments)), at_nodes[: self._own_nodes])

    def _owner_ranks(self, cells: np.ndarray) -> np.ndarray:
        return self._first_cells.searchsorted(cells, side="right") - 1

    def global_mobile_entries(self, dofs: np.ndarray) -> np.ndarray:
        """Return the global numbers of the mobile water's entries that have these global numbers in DOLFINx's space."""
        ranks = self._owner_ranks(dofs // self._width)
        return np.asarray(dofs - self._width * self._first_cells[ranks] + self._first_entries[ranks])

    def global_mobile_holders(self, cells: np.ndarray) -> np.ndarray:
        """Return the global numbers of the mobile water's holders in some cells, which may be ghosts."""
        ranks = self._owner_ranks(numbers := self._cell_numbers[cells])
        return np.asarray(numbers - self._first_cells[ranks] + self._first_holders[ranks])

    def global_node_entries(self, nodes: np.ndarray) -> np.ndarray:
        return nodes + self._first_node * self._width

    def global_node_holders(self, nodes: np.ndarray) -> np.ndarray:
        return nodes + self._first_node
