"""What runs beside each pipe of a plan view: another pipe, or its own image in a side of the mesh.

The flow converges on a conduit over the depth b of the aquifer. A parallel one of the same strength at the distance d
adds -ln(1 - exp(-2πd/b)) / 2πK to the resistance of that. On a no-flow side, the image doubles it.
"""

import numpy as np

from darcyx.domain.domain import Domain
from darcyx.domain.pipes import PipeCourse
from darcyx.formats.boxes import bounding_boxes, overlapping

# Neighbours within this multiple of the nearest one's distance count as being at that distance.
_EQUAL_DISTANCE_RATIO = 1.5
_SEGMENT_END_TOLERANCE = 1e-9  # a point within this share of a segment's length from its end counts as being at the end


def nearest_neighbours(
    domain: Domain, course: PipeCourse, signs: np.ndarray, is_active: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the strength of the nearest neighbours of each link, relative to its own, and their distance.

    `signs` has 1 for each no-flow facet among this rank's outer ones, and -1 for each with a given head. The links
    that are `is_active` lead to a spring, a sinkhole or a well; other links do not count as their neighbours.
    """
    ends, diameters = course.points[course.network.links, :2], course.network.values("diameter")
    sides = np.concatenate(domain.comm.allgather(domain.mesh.geometry.x[domain.facet_nodes(domain.outer_facets), :2]))
    signs = np.concatenate(domain.comm.allgather(signs))

    links, others, distances, cosines, shares = _targets_along_normals(ends, ends, reach)
    is_open = course.network.values("wall_conductance") > 0
    strengths = shares * cosines**2 * (links != others) * is_open[others] * (is_active[others] | ~is_active[links])

    mirrored, facets, to_side, cosines, shares = _targets_along_normals(ends, sides, reach / 2)
    to_image = np.maximum(2 * cosines**2 - 1, 1e-9)  # the cosine of the angle between a link and its image
    links, distances = np.append(links, mirrored), np.append(distances, to_side * (1 + 1 / to_image))
    strengths = np.append(strengths, signs[facets] * shares * to_image**2)

    counts = np.abs(strengths) > 1e-6
    nearest = np.full(len(ends), reach)
    np.minimum.at(nearest, links[counts], distances[counts])
    counts &= distances <= _EQUAL_DISTANCE_RATIO * nearest[links] + diameters[links]
    return np.bincount(links, strengths * counts, len(ends)), np.maximum(nearest, 1e-6 * diameters)


def _targets_along_normals(ends: np.ndarray, targets: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """Find the targets that the normal through the middle of each link meets within reach, on either side.

    Return the link, the target, the distance, the cosine of the angle between the two, and a share that is one half
    where the normal meets an end of the target, since the next segment has the other half.
    """
    spans, middles = ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    tangents = spans / np.linalg.norm(spans, axis=1, keepdims=True).clip(1e-300)
    normals = tangents[:, ::-1] * [-1, 1]
    rays = middles[:, None] + reach * normals[:, None] * [[-1], [1]]
    links, others = overlapping(bounding_boxes(rays, 1e-9 * reach), bounding_boxes(targets))
    arms = targets[others] - middles[links, None]
    along, across = (np.einsum("pei,pi->pe", arms, axis[links]) for axis in (tangents, normals))
    lengths = along[:, 1] - along[:, 0]
    place = np.divide(-along[:, 0], lengths, out=np.full(links.size, -1.0), where=lengths != 0)
    distances = np.abs(across[:, 0] + place * (across[:, 1] - across[:, 0]))
    hit = (np.abs(place - 0.5) <= 0.5 + _SEGMENT_END_TOLERANCE) & (distances <= reach)
    cosines = np.abs(lengths[hit]) / np.linalg.norm(arms[hit, 1] - arms[hit, 0], axis=1)
    shares = np.where(np.abs(place[hit] - 0.5) >= 0.5 - _SEGMENT_END_TOLERANCE, 0.5, 1.0)
    return links[hit], others[hit], distances[hit], cosines, shares
