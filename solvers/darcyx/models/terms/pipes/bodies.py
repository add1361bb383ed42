"""The connected bodies of conduits and wellbores: what fixes their heads, and where they run dry."""

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import total
from darcyx.case.network import Network
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import components
from darcyx.models.base import Model
from darcyx.models.protocol import Ties

_BALANCED = 1e-10  # of the given rates of a body, within which they cancel


class Bodies:
    """The bodies that the links make of the walls, which are the lumped nodes followed by the network's own.

    `apart` marks the walls whose body touches no porous cell, such as a sealed conduit.
    """

    def __init__(self, model: Model, network: Network, walls_of_links: np.ndarray, ties: Ties) -> None:
        self._model, self._network, self._lumped, lumps = model, network, len(model.lumps), model.lumps
        count, self._of_walls = components(self._lumped + len(network.points), walls_of_links)
        self._of_nodes = self._of_walls[self._lumped :]
        of_lumped = np.repeat(np.arange(self._lumped), [cells.size for cells in lumps.cells]).astype(int)
        self._touched = np.concatenate([ties.cells, *lumps.cells])
        self._touching = self._of_walls[np.append(ties.nodes + self._lumped, of_lumped)]
        self.apart = (total(model.domain.comm, np.bincount(self._touching, minlength=count)) == 0)[self._of_walls]
        self.nodes_apart = self.apart[self._lumped :]

    def _are_fixed(self, held: np.ndarray, held_pumps: np.ndarray | None = None) -> np.ndarray:
        """Return which bodies have one of these held nodes or pumps."""
        is_held = np.append(np.zeros(self._lumped) if held_pumps is None else held_pumps, held)
        return np.asarray(np.bincount(self._of_walls, is_held) > 0)

    def check(self, held: np.ndarray) -> None:
        """Refuse a sealed body that has no given head."""
        network = self._network
        if (adrift := self.nodes_apart & ~self._are_fixed(held)[self._of_nodes]).any():
            raise CaseError(
                f"the network at {network.place(network.points[adrift.argmax()])} is sealed from the rock, and has no"
                f" given {self._model.problem.physics.potential}",
                network.key_at(int(adrift.argmax())),
            )

    def anchored(self, held: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the cells whose level the conduits fix: by a held node, or by joining them to these other cells."""
        domain, touched, touching, fixed = self._model.domain, self._touched, self._touching, self._are_fixed(held)
        pieces = np.zeros(domain.local_count, dtype=int) if domain.pieces is None else domain.pieces
        while True:
            mine = np.unique(pieces[np.append(cells, touched[fixed[touching]])])
            reached = np.isin(pieces[touched], np.concatenate(domain.comm.allgather(mine)))
            more = fixed | (total(domain.comm, np.bincount(touching, reached, fixed.size)) > 0)
            if (more == fixed).all():
                return np.asarray(touched[reached])
            fixed = more

    def must_stay_held(self, held: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the nodes of the sealed bodies in which nothing would fix the head if only these nodes were held.

        Their springs must stay open while nothing flows. If water is drawn, a pump gives way at its limit instead.
        """
        pumps = self._model.nodes
        rates = np.append(pumps.given_rates(), rates)
        is_short = np.bincount(self._of_walls, rates + _BALANCED * np.abs(rates)) < 0
        is_drained = self.apart & (is_short & ~self._are_fixed(held, pumps.held))[self._of_walls]
        pumps.give_way(among=is_drained[: self._lumped])
        adrift = self.nodes_apart & ~self._are_fixed(held, pumps.held)[self._of_nodes]
        if (drained := adrift & is_short[self._of_nodes]).any():
            raise CaseError(
                "is sealed, and more is drawn from it than flows in, since its springs only overflow; give the pump a"
                " `limit`",
                self._network.key_at(int(drained.argmax())),
            )
        return np.asarray(adrift)


def dry_levels(model: Model, network: Network, ties: Ties, taps: np.ndarray) -> np.ndarray:
    """Return the potential at each node below which a pump would find no more water under a water table.

    That is the lowest base or overflow spring along its network, or the node's own elevation if that is lower. A
    network with a constant head never runs dry.
    """
    bodies = network.bodies()
    if model.aquifer is None:
        return np.full(bodies.size, -np.inf)
    lowest = np.full(bodies.max() + 1, np.inf)
    np.minimum.at(lowest, bodies[ties.nodes], model.aquifer.base[ties.cells])
    lowest = total(model.domain.comm, lowest, MPI.MIN)
    lowest[np.isinf(lowest)] = -np.inf
    for end in (end for end in model.problem.pipe_ends if end.kind != "rate"):
        level = end.value.at_time(model.values.start) if end.outflow_only else -np.inf
        lowest[bodies[end.node]] = min(lowest[bodies[end.node]], level)
    lowest[[bodies[node] for well, node in taps if model.problem.wells[well].kind != "rate"]] = -np.inf
    levels = np.minimum(lowest[bodies], network.points[:, 2]) if network.has_heights else lowest[bodies]
    return np.asarray(levels - float(model.datum.value))
