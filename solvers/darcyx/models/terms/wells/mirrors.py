"""Which planes of the boundary lie so near to a well that the mesh cannot resolve their effect on it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from darcyx.domain.patches import Patch
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.models.terms.wells.line_sources import LineSources, Mirror

_SAME_WAY = 0.9  # cosine between normals: a gently curved surface counts as one plane
_SLOPE = 0.2  # by which its facets, and the cells within it, may leave that plane
_IMAGE_REACH = 100  # sizes of a cell, as far as which the images between two planes are taken


class Side(IntEnum):
    """What an outer facet does. The value is the sign of a well's image in it."""

    CLOSED = 1  # or with a given flow
    LEVEL = -1  # one potential all over, like a river's
    OTHER = 0  # inside the mesh, or with a potential that varies, and may well be the well's own cone


@dataclass(frozen=True, eq=False)
class Mirrors:
    planes: list[Mirror]  # in stretched coordinates, nearest first
    members: list[np.ndarray]  # for each, a mask by cell and facet

    def sides(self, shape: tuple[int, ...]) -> np.ndarray:
        """By cell and facet, what the planes make of each."""
        none = np.zeros(shape, dtype=int)
        return sum((plane.sign * mask for plane, mask in zip(self.planes, self.members, strict=True)), none)

    def with_images(self, screen: LineSources, size: float) -> LineSources:
        planes = list(self.planes)
        while planes:
            first = planes.pop(0)
            if facing := [plane for plane in planes if plane.normal @ first.normal < -_SAME_WAY]:
                planes.remove(facing[0])
                screen = screen.between(first, facing[0], _IMAGE_REACH * size)
            else:
                screen = screen.mirrored(first)
        return screen


def distances(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """To the segment between two ends."""
    span = ends[1] - ends[0]
    along = np.clip((points - ends[0]) @ span / (span @ span), 0, 1)
    return np.asarray(np.linalg.norm(points - ends[0] - along[..., None] * span, axis=-1))


def find_mirrors(
    patch: Patch, stretch: np.ndarray, ends: np.ndarray, size: float, remoteness: Callable[[np.ndarray], np.ndarray]
) -> Mirrors:
    """Within the distance `size` of some sources. `patch.marks` are the facets' `Side`s.

    The sources' `ends`, and the points whose `remoteness` from them is asked, are in stretched coordinates.
    """
    cells, facets = np.nonzero(patch.marks)
    corners = patch.corners[cells[:, None], reference_facets(patch.cell_name)[facets]]
    middles, centres, sides = corners.mean(axis=1), patch.corners.mean(axis=1), patch.marks[cells, facets]
    normals = _normals(corners, middles - centres[cells])
    remaining = np.ones(cells.size, dtype=bool)
    found = Mirrors([], [])
    for index in np.argsort(remoteness(middles @ stretch), kind="stable"):
        if not remaining[index]:
            continue
        plane = Mirror(middles[index], normals[index], int(sides[index]))
        alike = remaining & (sides == plane.sign) & (normals @ plane.normal > _SAME_WAY)
        alike &= np.abs(plane.height(middles)) <= _SLOPE * np.linalg.norm(middles - plane.point, axis=1)
        remaining &= ~alike
        normal = np.linalg.solve(stretch, plane.normal)
        stretched = Mirror(plane.point @ stretch, normal / np.linalg.norm(normal), plane.sign)
        # In a regular mesh a side is often exactly one cell away, and round-off must not decide whether it counts.
        near = stretched.height(ends).max() > -size * (1 + 1e-6)
        # Behind an inner corner there is more rock, in which an image would be a false source.
        bounding = (plane.height(centres) <= _SLOPE * np.linalg.norm(centres - plane.point, axis=1)).all()
        new = all(other.normal @ stretched.normal < _SAME_WAY for other in found.planes)
        if near and bounding and new:
            found.planes.append(stretched)
            found.members.append(np.zeros(patch.marks.shape, dtype=bool))
            found.members[-1][cells[alike], facets[alike]] = True
    return _with_an_outlet(found, 2 if corners.shape[1] == 2 else 3)


def _normals(corners: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    if corners.shape[1] == 2:
        normals = np.cross(corners[:, 1] - corners[:, 0], [0, 0, 1])
    else:  # across the diagonals of a quadrilateral
        normals = np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1])
    normals *= np.sign((normals * outwards).sum(axis=1, keepdims=True))
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _with_an_outlet(mirrors: Mirrors, dimension: int) -> Mirrors:
    """Images on all sides have no finite sum, so the furthest planes go until some direction is open."""
    count = min(len(mirrors.planes), 2 * dimension - 1)
    while count > dimension and not any(
        a.normal @ b.normal < -_SAME_WAY for a, b in itertools.combinations(mirrors.planes[:count], 2)
    ):
        count -= 1
    return Mirrors(mirrors.planes[:count], mirrors.members[:count])
