"""A warning for conduits that end where water could leave them, but have no spring there."""

import numpy as np

from darcyx.case.network import Network
from darcyx.domain.domain import Domain
from darcyx.domain.lines import corners_of, facet_planes
from darcyx.formats.boxes import bounding_boxes, closest_on_segments, overlapping
from darcyx.models.components.context import Context


def warn_of_plugged_ends(context: Context, network: Network, open_nodes: list[int]) -> None:
    """Warn of each boundary with a given head on which a pipe ends without having one of these open nodes there."""
    domain, (nodes, links) = context.domain, network.loose_ends
    is_closed = ~np.isin(nodes, open_nodes)
    points, reaches = network.points[nodes[is_closed]], network.values("diameter")[links[is_closed]]
    places = [(placed.boundary, placed.facets) for placed in context.boundaries.with_potential]
    for boundary, facets in (*places, *context.boundaries.rivers):
        if facets is None:
            assert boundary.line is not None
            ends = boundary.line.ends[..., : domain.dimension]
            near = _points_near_line(points[:, : ends.shape[2]], reaches, ends)
        else:
            near = np.concatenate(domain.comm.allgather(_points_near_facets(domain, points, reaches, facets)))
        if near.size:
            domain.warn(
                f"{np.unique(near).size} pipe(s) end on boundary.{boundary.name}, as at"
                f" {network.place(np.array(min(points[near].tolist())))}, but are plugged there: they exchange water"
                " through the porous medium alone. For a spring, add a boundary with that point as its `at`"
            )


def _points_near_line(points: np.ndarray, reaches: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the indices of the points that lie within their reach of a line with these segments."""
    near, links = overlapping(bounding_boxes(points[:, None], reaches), bounding_boxes(ends))
    return np.asarray(near[closest_on_segments(points[near], ends[links])[1] <= reaches[near]])


def _points_near_facets(domain: Domain, points: np.ndarray, reaches: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the indices of the points that lie within their reach of these facets."""
    points = (points - domain.origin)[:, : domain.dimension]
    corners = domain.mesh.geometry.x[domain.facet_nodes(facets), : domain.dimension]
    near, chosen = overlapping(bounding_boxes(points[:, None], reaches), bounding_boxes(corners))
    (cells, sides), rows = facets[chosen].T, np.arange(near.size)
    midpoints, normals = facet_planes(corners_of(domain, cells), domain.cell_name)
    heights = np.einsum("pi,pi->p", points[near] - midpoints[rows, sides], normals[rows, sides])
    return np.asarray(near[np.abs(heights) <= reaches[near]])
