"""Finding the places where the screens of wells pass through pipes."""

import numpy as np

from darcyx.case.network import Network
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.wells import well_ends
from darcyx.formats.boxes import bounding_boxes, closest_on_segments, overlapping


def with_wells_joined(domain: Domain, network: Network, wells: list[Well]) -> tuple[Network, np.ndarray]:
    """Return the network with a node wherever a wellbore cuts a conduit, and the pairs of a well and such a node.

    In a plan view a well reaches through the whole aquifer, so heights do not count.
    """
    if not wells:
        return network, np.empty((0, 2), dtype=int)
    screens = np.array([well_ends(domain, well) for well in wells])[..., : domain.dimension]
    axes, radii = network.points[network.links][..., : domain.dimension], network.values("diameter") / 2
    well_radii = np.array([well.radius or 0.0 for well in wells])
    owners, links = overlapping(bounding_boxes(screens, well_radii), bounding_boxes(axes, radii))
    along, distances = _closest_approach(screens[owners], axes[links])
    cuts = distances <= radii[links] + well_radii[owners]
    network, nodes = network.with_nodes(links[cuts], along[cuts], radii[links[cuts]] / 100)
    return network, _one_tap_per_passage(
        network, np.column_stack([owners[cuts], nodes]), distances[cuts], radii[links[cuts]]
    )


def _closest_approach(screens: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each link comes closest to its screen, from 0 to 1, and the distance there.

    The distance is convex along the link, so a ternary search finds its minimum; a level stretch gives its middle.
    """

    def distance(along: np.ndarray) -> np.ndarray:
        return closest_on_segments(axes[:, 0] + along[:, None] * (axes[:, 1] - axes[:, 0]), screens)[1].round(9)

    low, high = np.zeros(len(axes)), np.ones(len(axes))
    for _ in range(60):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        slope = distance(right) - distance(left)
        low, high = np.where(slope <= 0, left, low), np.where(slope >= 0, right, high)
    return (low + high) / 2, distance((low + high) / 2)


def _one_tap_per_passage(network: Network, pairs: np.ndarray, distances: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Drop the pairs whose node is the neighbour of a closer one for the same well, since they are one opening."""
    kept: dict[int, list[int]] = {}
    for index in np.argsort(distances, kind="stable"):
        well, node = pairs[index]
        others = np.array(kept.setdefault(well, []), dtype=int)
        gaps = np.linalg.norm(network.points[others] - network.points[node], axis=1)
        neighbours = network.links[(network.links == node).any(axis=1)] if others.size else []
        if not (np.isin(others, neighbours) & (gaps <= 4 * radii[index])).any():
            kept[well].append(node)
    return np.array([(well, node) for well in sorted(kept) for node in kept[well]], dtype=int).reshape(-1, 2)
