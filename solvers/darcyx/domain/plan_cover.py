"""Exact means over cells of data that are given on a map: rasters and polygons."""

from collections.abc import Sequence

import numpy as np

from darcyx.assembly.cells import are_facets
from darcyx.domain.domain import Domain
from darcyx.domain.simplices import split
from darcyx.formats.grid import Grid
from darcyx.formats.libraries import load_library
from darcyx.formats.maps.polygons import Polygon, as_region

_CROSSINGS_PER_CHUNK = 2_000_000  # how many crossings of an edge and a raster's line are held in memory at once
# The faces of a tetrahedron, all with the same orientation.
_TETRAHEDRON_FACES = [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]


def _signed_areas(triangles: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.det(triangles[:, 1:, :2] - triangles[:, :1, :2]) / 2)


def _cell_means(
    domain: Domain, where: np.ndarray, owners: np.ndarray, sums: np.ndarray, sizes: np.ndarray, elsewhere: float
) -> np.ndarray:
    """Return the ratio of the sums to the sizes in each cell, from those of the simplices of `where`."""
    cells = domain.cells_of(where)[owners]
    sums, sizes = (np.bincount(cells, item, domain.local_count) for item in (sums, sizes))
    return np.divide(sums, sizes, out=np.full(domain.local_count, elsewhere), where=sizes > 0)


def area_of(polygons: Sequence[Polygon]) -> float:
    """Return the area that some polygons cover together."""
    return float(as_region(polygons).area)


def covered_shares(domain: Domain, polygons: Sequence[Polygon], where: np.ndarray) -> np.ndarray:
    """Return, for each cell of the mesh, the share of it or of its facets in `where` that lies within the polygons."""
    shapely = load_library("shapely", "shapely", "a polygon")
    region = as_region(polygons)
    shapely.prepare(region)
    triangles, owners = split(domain, where)
    if is_solid := domain.dimension == 3 and not are_facets(where):
        # A solid's volume is that under its upper faces less that under its lower ones.
        tetrahedra = triangles - triangles[:, :1] * [0, 0, 1]
        turned = np.sign(np.linalg.det(tetrahedra[:, 1:] - tetrahedra[:, :1])).repeat(4)
        triangles, owners = tetrahedra[:, _TETRAHEDRON_FACES].reshape(-1, 3, 3), owners.repeat(4)
    areas = _signed_areas(triangles)
    signs, heights = (turned * np.sign(areas), triangles[..., 2]) if is_solid else (1.0, np.ones((areas.size, 3)))
    whole = signs * np.abs(areas) * heights.mean(axis=1)

    low, high = np.reshape(region.bounds, (2, 2))
    is_near = ((triangles[..., :2].max(axis=1) > low) & (triangles[..., :2].min(axis=1) < high)).all(axis=1)
    near = np.flatnonzero(is_near & (np.abs(areas) > 1e-12 * np.ptp(triangles[..., :2], axis=1).prod(axis=1)))
    shapes, covered = shapely.polygons(triangles[near, :, :2]), np.zeros(areas.size)
    is_inside = shapely.covers(region, shapes)
    covered[near[is_inside]] = whole[near[is_inside]]
    is_cut = ~is_inside & shapely.intersects(region, shapes)
    parts, cut = shapely.intersection(shapes[is_cut], region), near[is_cut]
    parts, cut = parts[shapely.area(parts) > 0], cut[shapely.area(parts) > 0]
    arms = shapely.get_coordinates(shapely.centroid(parts)) - triangles[cut, 0, :2]
    slopes = np.linalg.solve(
        triangles[cut, 1:, :2] - triangles[cut, :1, :2], (heights[cut, 1:] - heights[cut, :1])[..., None]
    )
    at_centroids = heights[cut, 0] + (slopes[..., 0] * arms).sum(axis=1)
    covered[cut] = np.broadcast_to(signs, areas.size)[cut] * shapely.area(parts) * at_centroids
    return _cell_means(domain, where, owners, covered, whole, 0.0)


def raster_means(domain: Domain, grid: Grid, lines: Sequence[np.ndarray], where: np.ndarray) -> np.ndarray:
    """Return the mean of a raster in each cell of the mesh: over these 2D cells or upward facets, and else NaN.

    `lines` are the raster's edges along its own x and y. Gaps do not count in a mean.
    """
    values = grid.values.reshape([along.size - 1 for along in lines], order="F")
    triangles, owners = split(domain, where)
    triangles = grid.own_coordinates(triangles[..., :2].reshape(-1, 2)).reshape(-1, 3, 2)
    areas = _signed_areas(triangles)
    sums, sizes = (
        _triangle_integrals(triangles, lines, table) * np.sign(areas)
        for table in (np.nan_to_num(values), ~np.isnan(values))
    )
    is_covered = sizes > 1e-6 * np.abs(areas)
    return _cell_means(domain, where, owners, sums * is_covered, sizes * is_covered, np.nan)


def _triangle_integrals(triangles: np.ndarray, lines: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Return the integral of a raster over each triangle, with the sign of its orientation.

    By Green's theorem that is ∮ F dy, where F is the integral along x. F is linear between the raster's lines.
    """
    running = np.pad(np.cumsum(values * np.diff(lines[0])[:, None], axis=0), ((1, 0), (0, 0)))
    starts, spans = triangles.reshape(-1, 2), (np.roll(triangles, -1, axis=1) - triangles).reshape(-1, 2)
    low, high = np.minimum(starts, starts + spans), np.maximum(starts, starts + spans)
    first = np.column_stack([np.searchsorted(lines[axis], low[:, axis], "right") for axis in range(2)])
    last = np.column_stack([np.searchsorted(lines[axis], high[:, axis], "left") for axis in range(2)])
    counts = np.maximum(last - first, 0)
    along_edges = np.zeros(len(starts))
    for edges in np.array_split(np.arange(len(starts)), 1 + (counts.sum() + len(starts)) // _CROSSINGS_PER_CHUNK):
        owners, places = [edges, edges], [np.zeros(edges.size), np.ones(edges.size)]
        for axis in range(2):
            own, number = edges.repeat(counts[edges, axis]), counts[edges, axis]
            crossed = lines[axis][first[own, axis] + np.arange(own.size) - (np.cumsum(number) - number).repeat(number)]
            owners.append(own)
            places.append((crossed - starts[own, axis]) / spans[own, axis])
        own, along = np.concatenate(owners), np.concatenate(places)
        order = np.lexsort((along, own))
        own, along = own[order], along[order]
        is_piece = np.diff(own) == 0
        own, lengths, middles = own[1:][is_piece], np.diff(along)[is_piece], (along[1:] + along[:-1])[is_piece] / 2
        x, y = (starts[own] + middles[:, None] * spans[own]).T
        x = x.clip(lines[0][0], lines[0][-1])
        column, row = (np.searchsorted(at[1:-1], place) for at, place in zip(lines, (x, y), strict=True))
        integrals = running[column, row] + values[column, row] * (x - lines[0][column])
        is_within = (y >= lines[1][0]) & (y <= lines[1][-1])
        along_edges += np.bincount(own, integrals * is_within * lengths * spans[own, 1], len(starts))
    return np.asarray(along_edges.reshape(-1, 3).sum(axis=1))
