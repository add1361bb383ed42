"""The solute that passes from one holder to another, other than through the facets between the cells."""

import numpy as np

from darcyx.models.transport.holders import DRAINED, IMMOBILE, MOBILE, Holders
from darcyx.models.transport.ports import reading_matrix
from darcyx.models.transport.setting import Setting, Water

# An idle wellbore trades this share of the flow through its cells with them, so that it has their concentration.
_SAMPLING_SHARE = 1e-6


class Transfers:
    """Pairs of holders that pass water to each other: compartments of a cell, linked nodes, and nodes and their cells.

    Attributes:
        pairs: The global numbers of the two holders of each pair.
        places: The global row and column of each of the matrix entries that `matrix_entries` returns.
    """

    def __init__(self, setting: Setting, holders: Holders) -> None:
        self._setting, self._holders, ways = setting, holders, setting.ways
        names, cells, width = holders.compartments, setting.domain.cells, setting.basis.size
        self._compartments = [(first, second) for i, first in enumerate(names) for second in names[i + 1 :]]
        within = np.vstack(
            [np.empty((0, 2), dtype=int)]
            + [cells[:, None] + [holders.of(name).start for name in pair] for pair in self._compartments]
        )
        self._own_links = slice(None if setting.domain.comm.rank == 0 else 0)
        links, self._walls = setting.nodes.links[self._own_links], np.flatnonzero(ways.nodes >= 0)
        cells, nodes = ways.cells[self._walls], ways.nodes[self._walls]
        self._reading = reading_matrix(setting, holders, cells, ways.facets[self._walls]).tocoo()
        at_walls = np.column_stack([holders.first_holder + cells, holders.global_node_holders(nodes)])
        self.pairs = np.vstack([holders.first_holder + within, holders.global_node_holders(links), at_walls])
        modes = (holders.means[within][:, None] + np.arange(width)[:, None]).reshape(-1, 2)
        walls = [holders.first_entry + self._reading.col, holders.global_node_entries(nodes[self._reading.row])]
        firsts, seconds = np.vstack(
            [holders.first_entry + modes, holders.global_node_entries(links), np.column_stack(walls)]
        ).T
        self.places = np.append(seconds, firsts), np.append(firsts, seconds)
        self._diffusion = setting.around_nodes(setting.medium["diffusion"])

    def wall_rates(self, water: Water) -> tuple[np.ndarray, np.ndarray]:
        """Return the rate at which water passes from the cell of each place to its node, and back.

        Both are zero in the places that have no node.
        """
        ways, places = self._setting.ways, water.flows.places * (self._setting.ways.nodes >= 0)
        in_wellbore = (ways.nodes >= 0) & (ways.nodes < self._setting.nodes.first_pipe_node)
        sampling = _SAMPLING_SHARE * in_wellbore * ways.cell_balances(water.flows)[1][ways.cells]
        return (-places).clip(min=0) + sampling, places.clip(min=0) + sampling

    def matrix_entries(
        self, water: Water, walls: tuple[np.ndarray, np.ndarray], draining: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries off the matrix's diagonal, and the rate at which each holder loses water to the others.

        That loss leaves out what passes through facets, which the weak form has. All ranks must call it.
        """
        setting, holders = self._setting, self._holders
        losses = {name: np.zeros(setting.domain.cells.size) for name in holders.compartments}
        forth, back = list[np.ndarray](), list[np.ndarray]()
        for first, second in self._compartments:
            if second == DRAINED:
                rates = draining[first].clip(min=0), (-draining[first]).clip(min=0)
            else:
                assert (first, second) == (MOBILE, IMMOBILE)
                rates = (setting.medium["exchange_rate"] * sum(water.saturated) / 2,) * 2
            for name, direction, rate in zip((first, second), (forth, back), rates, strict=True):
                losses[name] += rate
                direction.append(rate.repeat(setting.basis.size))
        losses[MOBILE] += setting.ways.within_cells(walls[0])
        along = setting.nodes.exchange_rates(water.flows.links, self._diffusion)
        from_nodes = np.bincount(setting.nodes.links.T.ravel(), np.concatenate(along), len(setting.nodes))
        for direction, in_links, at_walls in zip((forth, back), along, walls, strict=True):
            direction += [in_links[self._own_links], at_walls[self._walls][self._reading.row] * self._reading.data]
        return -np.concatenate(forth + back), holders.joined({**losses}, from_nodes + setting.ways.at_nodes(walls[1]))
