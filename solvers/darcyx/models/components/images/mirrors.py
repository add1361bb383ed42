"""Finding the planes of the boundary that lie so near a source that the mesh cannot resolve their effect on it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from darcyx.domain.patches import Patch
from darcyx.formats.boxes import closest_on_segments
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.models.components.images.line_sources import ImagePlane, LineSources

# Normals with a larger cosine than this count as parallel, so that a gently curved surface is one plane.
_PARALLEL_COSINE = 0.9
_MAX_PLANE_SLOPE = 0.2  # the slope by which a plane's facets, and the cells behind it, may depart from the plane
_IMAGE_REACH = 100  # the images between two planes are taken up to this many cell sizes away


class Side(IntEnum):
    """The kind of boundary that a facet is. The value is the sign of a source's image in it."""

    NO_FLOW = 1  # also a boundary with a given flow
    CONSTANT_HEAD = -1  # it has the same head all over, like a river
    OTHER = 0  # a facet inside the mesh, or one whose given head varies and may already be the well's own drawdown


@dataclass(frozen=True, eq=False)
class ImagePlanes:
    """The planes of the boundary in which a source has images, and the facets that each stands for."""

    planes: list[ImagePlane]  # in stretched coordinates, with the nearest first
    members: list[np.ndarray]  # for each plane, a mask by cell and facet

    def sides(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return, by cell and facet, the `Side` of the plane that stands for each facet."""
        none = np.zeros(shape, dtype=int)
        return sum((plane.sign * mask for plane, mask in zip(self.planes, self.members, strict=True)), none)

    def with_images(self, screen: LineSources, size: float) -> LineSources:
        """Return some sources together with their images in all the planes, among cells of this size."""
        planes = list(self.planes)
        while planes:
            first = planes.pop(0)
            if facing := [plane for plane in planes if are_facing(plane, first)]:
                planes.remove(facing[0])
                screen = screen.between(first, facing[0], _IMAGE_REACH * size)
            else:
                screen = screen.mirrored(first)
        return screen


def are_facing(one: ImagePlane, other: ImagePlane) -> bool:
    """Return whether two planes lie on opposite sides of the porous medium, and are about parallel."""
    return bool(one.normal @ other.normal < -_PARALLEL_COSINE)


def distances(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the distance of each point from the segment between two ends."""
    return closest_on_segments(points, ends[None])[1]


def find_image_planes(
    patch: Patch, stretch: np.ndarray, ends: np.ndarray, size: float, remoteness: Callable[[np.ndarray], np.ndarray]
) -> ImagePlanes:
    """Return the planes within the distance `size` of some sources. `patch.marks` must be the facets' `Side`s.

    The sources' `ends`, and the points whose `remoteness` from them is asked, are in stretched coordinates.
    """
    cells, facets = np.nonzero(patch.marks)
    corners = patch.corners[cells[:, None], reference_facets(patch.cell_name)[facets]]
    middles, centres, sides = corners.mean(axis=1), patch.corners.mean(axis=1), patch.marks[cells, facets]
    normals = _normals(corners, middles - centres[cells])
    remaining = np.ones(cells.size, dtype=bool)
    found = ImagePlanes([], [])
    for index in np.argsort(remoteness(middles @ stretch), kind="stable"):
        if not remaining[index]:
            continue
        plane = ImagePlane(middles[index], normals[index], int(sides[index]))
        alike = remaining & (sides == plane.sign) & (normals @ plane.normal > _PARALLEL_COSINE)
        alike &= np.abs(plane.height(middles)) <= _MAX_PLANE_SLOPE * np.linalg.norm(middles - plane.point, axis=1)
        remaining &= ~alike
        normal = np.linalg.solve(stretch, plane.normal)
        stretched = ImagePlane(plane.point @ stretch, normal / np.linalg.norm(normal), plane.sign)
        # In a regular mesh a side is often exactly one cell away, and round-off must not decide whether it counts.
        near = stretched.height(ends).max() > -size * (1 + 1e-6)
        # Behind an inner corner the porous medium goes on, and an image there would be a false source.
        bounding = (plane.height(centres) <= _MAX_PLANE_SLOPE * np.linalg.norm(centres - plane.point, axis=1)).all()
        new = all(other.normal @ stretched.normal < _PARALLEL_COSINE for other in found.planes)
        if near and bounding and new:
            found.planes.append(stretched)
            found.members.append(np.zeros(patch.marks.shape, dtype=bool))
            found.members[-1][cells[alike], facets[alike]] = True
    return _leave_one_direction_open(found, 2 if corners.shape[1] == 2 else 3)


def _normals(corners: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    """Return the unit normals of facets with these corners, on the side of the vectors `outwards`."""
    if corners.shape[1] == 2:
        normals = np.cross(corners[:, 1] - corners[:, 0], [0, 0, 1])
    else:  # across the diagonals of a quadrilateral
        normals = np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1])
    normals *= np.sign((normals * outwards).sum(axis=1, keepdims=True))
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _leave_one_direction_open(image_planes: ImagePlanes, dimension: int) -> ImagePlanes:
    """Return the planes without the furthest, until some direction is open.

    Images on all sides would have no finite sum.
    """
    count = min(len(image_planes.planes), 2 * dimension - 1)
    while count > dimension and not any(
        are_facing(a, b) for a, b in itertools.combinations(image_planes.planes[:count], 2)
    ):
        count -= 1
    return ImagePlanes(image_planes.planes[:count], image_planes.members[:count])
