"""The exact potential of straight line sources and their images, in a uniform, isotropic medium of unit
conductivity.
"""

import math
from dataclasses import dataclass
from typing import Self

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant

# Distant images are merged into groups, each of which reaches this much further out than the last.
_IMAGE_GROUP_GROWTH = 1.3
_PAIRS_PER_CHUNK = 1_000_000  # how many pairs of a point and a segment are held in memory at once


@dataclass(frozen=True, eq=False)
class ImagePlane:
    """A plane of the boundary. Its `sign` is 1 for a no-flow boundary and -1 for a constant-head boundary."""

    point: np.ndarray
    normal: np.ndarray  # the outward unit normal
    sign: int

    def height(self, points: np.ndarray) -> np.ndarray:
        """Return the distance of points from the plane, which is positive outside the porous medium."""
        return np.asarray((points - self.point) @ self.normal)


@dataclass(frozen=True, eq=False)
class LineSources:
    """Straight segments that each give their entry of `strengths` per unit length. The first is the source itself."""

    ends: np.ndarray  # by segment, end and axis
    strengths: np.ndarray

    def _extended(self, ends: np.ndarray, strengths: np.ndarray) -> Self:
        return type(self)(np.concatenate([self.ends, ends]), np.concatenate([self.strengths, strengths]))

    def mirrored(self, mirror: ImagePlane) -> Self:
        """Return these sources together with their images in one plane."""
        images = self.ends - 2 * mirror.height(self.ends)[..., None] * mirror.normal
        return self._extended(images, mirror.sign * self.strengths)

    def between(self, first: ImagePlane, second: ImagePlane, reach: float) -> Self:
        """Return these sources with their images in two facing planes, which repeat without end, up to the distance
        `reach`.
        """
        width = -float(first.height(second.point))
        period = self.mirrored(first).mirrored(ImagePlane(second.point, -first.normal, second.sign))
        edges = [0]
        while 4 * width * edges[-1] < reach:
            edges.append(max(edges[-1] + 1, int(edges[-1] * _IMAGE_GROUP_GROWTH)))
        counts, middles = np.diff(edges), (np.add(edges[:-1], edges[1:]) + 1) / 2
        shifts = np.outer(np.concatenate([middles, -middles]), 4 * width * first.normal)
        copies = (period.ends + shifts[:, None, None]).reshape(-1, 2, 3)
        return period._extended(copies, np.outer(np.tile(counts, 2), period.strengths).ravel())

    def images(self) -> Self:
        """Return all sources but the first."""
        return type(self)(self.ends[1:], self.strengths[1:])

    def potential(self, points: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
        """Return the potential at some points. A point within `radius` of an axis gets the potential at that radius."""
        starts, spans = self.ends[:, 0], self.ends[:, 1] - self.ends[:, 0]
        lengths = np.linalg.norm(spans, axis=1)
        axes, found = spans / lengths[:, None], []
        for chunk in np.array_split(points, 1 + len(points) * len(starts) // _PAIRS_PER_CHUNK):
            arms = chunk[:, None] - starts
            along = np.einsum("psi,si->ps", arms, axes)
            across = np.linalg.norm(arms - along[..., None] * axes, axis=2)
            found.append(
                (self._potential_up_to(along, across, radius) + self._potential_up_to(lengths - along, across, radius))
                @ self.strengths
            )
        return np.concatenate(found) / (4 * math.pi)

    @staticmethod
    def _potential_up_to(along: np.ndarray, across: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
        """Return 4π times the potential of a unit line source that runs from the foot of the
        perpendicular to `along`.
        """
        return np.asarray(np.arcsinh(along / np.maximum(across, radius)))

    def screen_potential(self, mesh: dolfinx.mesh.Mesh, radius: float) -> Expr:
        """Return the potential of the first source alone as a UFL expression, since no polynomial could follow it
        nearby.
        """
        span = self.ends[0, 1] - self.ends[0, 0]
        start, axis, length, least, strength = (
            Constant(mesh, value)
            for value in (self.ends[0, 0], span / np.linalg.norm(span), np.linalg.norm(span), radius, self.strengths[0])
        )
        arm = ufl.as_vector([*ufl.SpatialCoordinate(mesh), 0][:3]) - start
        along = ufl.dot(arm, axis)
        across = ufl.max_value(ufl.sqrt(ufl.dot(arm - along * axis, arm - along * axis)), least)

        def asinh(x: Expr) -> Expr:
            return ufl.sign(x) * ufl.ln(abs(x) + ufl.sqrt(x * x + 1))

        return strength * (asinh(along / across) + asinh((length - along) / across)) / (4 * math.pi)


class Strips(LineSources):
    """Line sources in a plan view, each of which gives through the whole thickness, so that its potential is finite on
    itself.
    """

    @staticmethod
    def _potential_up_to(along: np.ndarray, across: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum(along**2 + across**2, 1e-300))
        return np.asarray(2 * along - along * logarithms - 2 * across * np.arctan2(along, across))
