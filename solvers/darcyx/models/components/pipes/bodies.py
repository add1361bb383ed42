"""The connected bodies of water in pipes and wellbores, and what fixes the head in each of them."""

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.case.network import Network
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import connected_components
from darcyx.models.components.nodes import LumpedNodes
from darcyx.models.protocol.lumped import PipeCoupling

_BALANCE_TOLERANCE = 1e-10  # the given rates of a body cancel if their sum is below this share of their sizes


class ConnectedBodies:
    """The groups of walls that links connect. The walls are the lumped nodes, followed by the network's own nodes.

    A body is sealed if it touches no porous cell. `sealed_nodes` and `sealed_lumped_nodes` mark the members of those.
    """

    def __init__(
        self, domain: Domain, network: Network, lumped: LumpedNodes, walls_of_links: np.ndarray, coupling: PipeCoupling
    ) -> None:
        self._domain, self._network, self._lumped, first_node = domain, network, lumped, len(lumped)
        count, self._of_walls = connected_components(first_node + len(network.points), walls_of_links)
        self._of_nodes = self._of_walls[first_node:]
        of_lumped = np.repeat(np.arange(first_node), [node.cells.size for node in lumped.members]).astype(int)
        self._touched_cells = np.concatenate([coupling.cells, *(node.cells for node in lumped.members)])
        self._touching_bodies = self._of_walls[np.append(coupling.nodes + first_node, of_lumped)]
        self._is_sealed = (total(domain.comm, np.bincount(self._touching_bodies, minlength=count)) == 0)[self._of_walls]
        self.sealed_lumped_nodes, self.sealed_nodes = np.split(self._is_sealed, [first_node])

    def _bodies_with_fixed_level(self, fixed_nodes: np.ndarray, fixed_pumps: np.ndarray | None = None) -> np.ndarray:
        """Return a mask of the bodies that contain one of these nodes or pumps with a given head."""
        is_fixed = np.append(np.zeros(len(self._lumped)) if fixed_pumps is None else fixed_pumps, fixed_nodes)
        return np.asarray(np.bincount(self._of_walls, is_fixed) > 0)

    def check_levels_are_fixed(self, fixed_nodes: np.ndarray, quantity: str) -> None:
        """Refuse a sealed body in which no node has a given head or pressure."""
        network = self._network
        if (floating := self.sealed_nodes & ~self._bodies_with_fixed_level(fixed_nodes)[self._of_nodes]).any():
            raise CaseError(
                f"the network at {network.place(network.points[floating.argmax()])} is sealed from the porous medium,"
                f" and has no given {quantity}",
                network.key_at(int(floating.argmax())),
            )

    def anchored_cells(self, fixed_nodes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the cells whose level the pipes fix: by a given head, or by joining them to these other cells."""
        domain, touched, touching = self._domain, self._touched_cells, self._touching_bodies
        fixed = self._bodies_with_fixed_level(fixed_nodes)
        pieces = np.zeros(domain.local_count, dtype=int) if domain.pieces is None else domain.pieces
        while True:
            mine = np.unique(pieces[np.append(cells, touched[fixed[touching]])])
            reached = np.isin(pieces[touched], np.concatenate(domain.comm.allgather(mine)))
            more = fixed | (total(domain.comm, np.bincount(touching, reached, fixed.size)) > 0)
            if (more == fixed).all():
                return np.asarray(touched[reached])
            fixed = more

    def must_stay_fixed(self, fixed_nodes: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the nodes of the sealed bodies in which nothing would fix the head if only these nodes had one.

        Their springs must stay open while nothing flows. If water is drawn, a pump gives way at its limit instead.
        """
        pumps = self._lumped
        rates = np.append(pumps.given_rates(), rates)
        is_short = np.bincount(self._of_walls, rates + _BALANCE_TOLERANCE * np.abs(rates)) < 0
        is_drained = (
            self._is_sealed & (is_short & ~self._bodies_with_fixed_level(fixed_nodes, pumps.is_fixed))[self._of_walls]
        )
        pumps.throttle(among=is_drained[: len(pumps)])
        floating = self.sealed_nodes & ~self._bodies_with_fixed_level(fixed_nodes, pumps.is_fixed)[self._of_nodes]
        if (drained := floating & is_short[self._of_nodes]).any():
            raise CaseError(
                "is sealed, and more is drawn from it than flows in, since its springs only overflow; give the pump a"
                " `limit`",
                self._network.key_at(int(drained.argmax())),
            )
        return np.asarray(floating)
