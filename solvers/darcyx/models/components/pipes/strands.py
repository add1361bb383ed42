"""Deciding which of the pipes in a cell share one unknown for their exchange with it.

A strand is a connected stretch of conduit of about one width within a cell. Its water has nearly one head, so it needs
one inflow. If two strands shared one, the flow that the first draws would be forced through the second as well.
"""

import numpy as np

from darcyx.assembly.parallel import largest
from darcyx.case.network import Network
from darcyx.domain.domain import Domain
from darcyx.domain.pipes import Passages
from darcyx.formats.meshes.mesh_data import connected_components

_MAX_DIAMETER_RATIO = 2.0  # the largest ratio of the diameters of two links that meet within a strand
# Every cell of the mesh has room for as many inflows as the fullest needs, so their number is bounded.
_MAX_STRANDS, _MAX_NETWORKS = 4, 8


def assign_inflows(domain: Domain, network: Network, passages: Passages) -> tuple[np.ndarray, int, np.ndarray]:
    """Return which of its cell's inflows each passage belongs to, and how many inflows a cell has at most.

    Beyond that number, a strand joins the longest strand of its own network in the cell. The third result lists the
    cells in which separate networks must share an inflow.
    """
    pairs, pair_of_passage = np.unique(np.column_stack([passages.cells, passages.links]), axis=0, return_inverse=True)
    strand_of_pair = _strand_numbers(network, *pairs.T)
    strand_of_passage = strand_of_pair[pair_of_passage.ravel()]
    cells, links = pairs[np.unique(strand_of_pair, return_index=True)[1]].T
    lengths = np.bincount(strand_of_passage, passages.lengths, cells.size).astype(np.float32)  # so that ties are ties

    networks = np.unique(cells * len(network.points) + network.bodies()[network.links[links, 0]], return_inverse=True)[
        1
    ]
    is_longest = _ranks_within_groups(networks, -lengths) == 0
    ranks = _ranks_within_groups(cells, -lengths, ~is_longest)
    needed = [np.minimum(ranks + 1, _MAX_STRANDS), np.minimum(ranks + 1, _MAX_NETWORKS) * is_longest, [1]]
    count = int(largest(domain.comm, np.concatenate(needed)))
    of_networks = np.empty(np.count_nonzero(is_longest), dtype=int)
    of_networks[networks[is_longest]] = np.minimum(ranks[is_longest], count - 1)
    inflows = np.where(ranks < count, ranks, of_networks[networks])
    return inflows[strand_of_passage], count, cells[is_longest & (ranks >= count)]


def _strand_numbers(network: Network, cells: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return the number of the strand of each pair of a cell and a link."""
    pairs, nodes = np.arange(links.size).repeat(2), network.links[links].ravel()
    diameters = network.values("diameter")[links[pairs]]
    order = np.lexsort((diameters, nodes, cells[pairs]))
    pairs, nodes, diameters = pairs[order], nodes[order], diameters[order]
    meet = (
        (np.diff(cells[pairs]) == 0) & (np.diff(nodes) == 0) & (diameters[1:] <= _MAX_DIAMETER_RATIO * diameters[:-1])
    )
    return connected_components(links.size, np.column_stack([pairs[:-1][meet], pairs[1:][meet]]))[1]


def _ranks_within_groups(groups: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Return the place of each item within its group, sorted by the keys, of which the last counts most."""
    order, ranks = np.lexsort((*keys, groups)), np.empty(groups.size, dtype=int)
    ranks[order] = np.arange(order.size) - np.searchsorted(groups[order], groups[order])
    return ranks
