"""Finding the top of the mesh, which consists of the outer facets that rain would fall on."""

import basix
import numpy as np
import ufl

from darcyx.assembly.integrals import areas
from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain

_VERTICAL_TOLERANCE = 1e-9  # a facet is vertical if its area in plan is less than this share of its true area
# By dimension, the samples along each side of a facet that lies partly under an overhang.
_SAMPLES_PER_SIDE = {2: 256, 3: 16}


def top_facets(domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the upward outer facets that are not wholly covered, the area in plan of each, and how much of that is
    uncovered.
    """
    facets = domain.outer_facets
    ds, upwards = domain.ds(2, facets), ufl.FacetNormal(domain.mesh)[domain.dimension - 1]
    plan = FormKernel(domain, upwards * ds).rows()
    chosen = plan > _VERTICAL_TOLERANCE * areas(domain, facets)
    facets, plan = facets[chosen], plan[chosen]
    uncovered = plan if domain.convex else plan * _uncovered_shares(domain, facets)
    return facets[uncovered > 0], plan[uncovered > 0], uncovered[uncovered > 0]


def _uncovered_shares(domain: Domain, facets: np.ndarray) -> np.ndarray:
    """Return the share of each of these facets that no other one lies above."""
    corners = domain.mesh.geometry.x[domain.facet_nodes(facets), : domain.dimension]
    pieces = 2 if corners.shape[1] == 4 else 1
    if pieces == 2:
        corners = corners[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3, 3)
    roofs = np.concatenate(domain.comm.allgather(corners))
    count = domain.dimension  # corners of a segment or a triangle
    near_corners = np.vstack([0.999 * np.eye(count) + 0.001 / count, np.full(count, 1 / count)])
    shares = _open_to_the_sky(near_corners @ corners, roofs, domain.frame.slack).mean(axis=1)
    partly = (shares > 0) & (shares < 1)
    shares[partly] = _open_to_the_sky(
        _evenly_spread_points(domain.dimension) @ corners[partly], roofs, domain.frame.slack
    ).mean(axis=1)
    return np.asarray(shares.reshape(-1, pieces).mean(axis=1))


def _evenly_spread_points(dimension: int) -> np.ndarray:
    """Return the barycentric coordinates of points that stand for equal parts of a segment or a triangle."""
    count = _SAMPLES_PER_SIDE[dimension]
    if dimension == 2:
        points = (np.arange(count)[:, None] + 0.5) / count
    else:
        lattice = basix.create_lattice(basix.CellType.triangle, count, basix.LatticeType.equispaced, True)
        points = np.vstack([lattice + 1 / (3 * count), lattice + 2 / (3 * count)])
        points = points[points.sum(axis=1) < 1]
    return np.column_stack([1 - points.sum(axis=1), points])


def _open_to_the_sky(points: np.ndarray, roofs: np.ndarray, slack: float) -> np.ndarray:
    """Return a mask of the points, given by facet and sample, above which none of the segments or triangles `roofs`
    lies.
    """
    from scipy.spatial import KDTree

    flat = points.reshape(-1, points.shape[-1])
    free = np.ones(len(flat), dtype=bool)
    if len(flat):
        middles = roofs[..., :-1].mean(axis=1)
        reaches = np.linalg.norm(roofs[..., :-1] - middles[:, None], axis=2).max(axis=1)
        near = KDTree(flat[:, :-1]).query_ball_point(middles, reaches + slack)
        roof, point = np.repeat(np.arange(len(roofs)), list(map(len, near))), np.concatenate(near).astype(int)
        sides, arms = roofs[:, 1:] - roofs[:, :1], flat[point] - roofs[roof, 0]
        along = np.einsum("pi,pij->pj", arms[:, :-1], np.linalg.pinv(sides[..., :-1])[roof])
        within = (along.min(axis=1) > -1e-9) & (along.sum(axis=1) < 1 + 1e-9)
        above = (along * sides[roof, :, -1]).sum(axis=1) > arms[:, -1] + slack
        free[point[within & above]] = False
    return free.reshape(points.shape[:-1])
