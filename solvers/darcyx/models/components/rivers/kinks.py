"""The kink that a river's water makes in the head, which the cell that the river crosses cannot resolve.

In a uniform medium, an endless line of unit strength has the potential -|distance| / 2K. Through each facet it sends
more than the cell's mean flux does, and that excess is the facet's share of its water. With those shares, the elements
have the exact solution on all facets. By reciprocity, the same shares interpolate the potential at the line, which lies
above that interpolation by the fall over a `distance`.
"""

from dataclasses import dataclass

import numpy as np

from darcyx.assembly.integrals import areas, volumes
from darcyx.domain.domain import Domain
from darcyx.domain.lines import Crossings, corners_of, facet_planes
from darcyx.formats.meshes.mesh_data import reference_facets

_MIN_DISTANCE = 1e-4  # relative to the cell; at zero distance, a line on a facet and that facet would be one unknown
# The largest correlation of two crossings, so that two constant-head lines in one place have a solution.
_MAX_CORRELATION = 1 - 1e-6
_EDGE_OFFSET = 1e-5  # a line along a cell's edge is taken to lie this share of the way to the centroid


@dataclass(frozen=True, eq=False)
class Kinks:
    """The kink of each crossing of a cell by a line.

    The water that the facets' `shares` leave over goes to the cell itself.
    """

    shares: np.ndarray
    distances: np.ndarray
    directions: np.ndarray  # the direction of the flux, scaled so that its component across the line is one
    resistances: np.ndarray  # the resistance of a unit area over each of the distances


def height_of(domain: Domain) -> float:
    """Return the height through which a line's water spreads: that of a 3D mesh, and one in 2D."""
    return float(domain.frame.upper[2] - domain.frame.lower[2]) if domain.dimension == 3 else 1.0


def find_kinks(domain: Domain, crossings: Crossings, offsets: np.ndarray | None, conductivities: np.ndarray) -> Kinks:
    """Return the kinks of some crossings.

    The cells' potentials belong to points at these offsets from their centroids.
    """
    cells, normals, lies_on = crossings.cells, crossings.normals, crossings.facets >= 0
    corners, volume = corners_of(domain, cells), volumes(domain, cells)[:, None]
    sizes = areas(domain, domain.facets_of(cells)).reshape(cells.size, domain.cell_facets.shape[1])
    sides = facet_planes(corners, domain.cell_name)[1] * sizes[..., None]
    pushed = np.einsum("cij,cj->ci", conductivities, normals)
    directions = pushed / np.einsum("ci,ci->c", pushed, normals)[:, None]
    uniform = np.einsum("cfi,ci->cf", sides, directions)  # these are the outflows of a uniform flux in that direction

    across = np.einsum("cvi,ci->cv", corners - crossings.centres[:, None], normals)
    widths, to_centroid = np.ptp(across, axis=1), across.mean(axis=1, keepdims=True)
    across = (across - _EDGE_OFFSET * to_centroid)[:, reference_facets(domain.cell_name)]
    low, high = across.min(axis=2), across.max(axis=2)
    is_cut, spans = low * high < 0, np.maximum(high - low, 1e-300)
    mean_signs = np.where(is_cut, (low + high) / spans, np.sign(low + high))
    mean_distances = np.where(is_cut, (low**2 + high**2) / spans, np.abs(low + high)) / 2
    mean_slope = np.einsum("cfi,ci,cf->c", sides, normals, mean_distances)[:, None] / volume
    shares = uniform * (mean_signs - mean_slope)
    shares /= shares.sum(axis=1, keepdims=True).clip(1e-100)
    distances = (shares * mean_distances).sum(axis=1)

    if domain.dimension == 3:
        # The facets of this layer carry their part of the water. The rest goes to the cell, with a dipole that puts
        # it on the line. The tetrahedra that a line crosses are no layer.
        layer = np.ptp(corners[..., 2:], axis=1) / height_of(domain) * (not domain.simplices)
        to_potential = to_centroid + (0 if offsets is None else (offsets[cells] * normals).sum(axis=1, keepdims=True))
        shares = layer * shares - (1 - layer) * uniform * to_potential / volume
        distances *= not domain.simplices
    shares[lies_on], distances[lies_on] = np.eye(shares.shape[1])[crossings.facets[lies_on]], 0
    distances = np.maximum(distances, _MIN_DISTANCE * widths)
    return Kinks(shares, distances, directions, distances / np.einsum("ci,ci->c", pushed, normals))


def correlations(corners: np.ndarray, centres: np.ndarray, normals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return how far two crossings of one cell make the same kink, from 0 to 1. The first axis is that of the pair.

    That is their mutual resistance over the geometric mean of their own. For parallel lines at the places u < w across
    the cell, those are as u (1 - w), u (1 - u) and w (1 - w). Lines feel each other only where they run side by side.
    """
    cosines = np.einsum("ci,ci->c", *normals)
    normal = normals[0] + np.copysign(1, cosines)[:, None] * normals[1]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    of_corners = np.einsum("cvi,ci->cv", corners, normal)
    places = (np.einsum("pci,ci->pc", centres, normal) - of_corners.min(axis=1)) / np.ptp(of_corners, axis=1)
    u, w = np.sort(places.clip(_MIN_DISTANCE, 1 - _MIN_DISTANCE), axis=0)
    apart = centres[1] - centres[0]
    offsets = np.linalg.norm(apart - np.einsum("ci,ci->c", apart, normal)[:, None] * normal, axis=1)
    side_by_side = np.clip(sizes.mean(axis=0) - offsets, 0, sizes.min(axis=0)) / np.sqrt(sizes.prod(axis=0))
    return np.minimum(np.sqrt(u * (1 - w) / (w * (1 - u))) * side_by_side * cosines**2, _MAX_CORRELATION)
