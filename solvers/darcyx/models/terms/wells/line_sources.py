"""The exact potential around a straight screen in uniform, isotropic rock of unit conductivity, with its images."""

import math
from dataclasses import dataclass
from typing import Self

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant

_LUMP_GROWTH = 1.3  # distant images are taken in groups, each reaching this much further out than the last
_PAIRS = 1_000_000  # of a point and a segment, in memory at once


@dataclass(frozen=True, eq=False)
class Mirror:
    """A plane of the boundary: closed, with sign 1, or held at one level, with sign -1."""

    point: np.ndarray
    normal: np.ndarray  # outwards
    sign: int

    def height(self, points: np.ndarray) -> np.ndarray:
        """Positive outside the rock."""
        return np.asarray((points - self.point) @ self.normal)


@dataclass(frozen=True, eq=False)
class LineSources:
    """Segments that each give `strengths` per length. The first is the screen itself."""

    ends: np.ndarray  # by segment, end and axis
    strengths: np.ndarray

    def _joined(self, ends: np.ndarray, strengths: np.ndarray) -> Self:
        return type(self)(np.concatenate([self.ends, ends]), np.concatenate([self.strengths, strengths]))

    def mirrored(self, mirror: Mirror) -> Self:
        images = self.ends - 2 * mirror.height(self.ends)[..., None] * mirror.normal
        return self._joined(images, mirror.sign * self.strengths)

    def between(self, first: Mirror, second: Mirror, reach: float) -> Self:
        """Between two facing planes, taken as parallel, the images repeat without end; these go as far as `reach`."""
        width = -float(first.height(second.point))
        period = self.mirrored(first).mirrored(Mirror(second.point, -first.normal, second.sign))
        edges = [0]
        while 4 * width * edges[-1] < reach:
            edges.append(max(edges[-1] + 1, int(edges[-1] * _LUMP_GROWTH)))
        counts, middles = np.diff(edges), (np.add(edges[:-1], edges[1:]) + 1) / 2
        shifts = np.outer(np.concatenate([middles, -middles]), 4 * width * first.normal)
        copies = (period.ends + shifts[:, None, None]).reshape(-1, 2, 3)
        return period._joined(copies, np.outer(np.tile(counts, 2), period.strengths).ravel())

    def images(self) -> Self:
        return type(self)(self.ends[1:], self.strengths[1:])

    def potential(self, points: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
        """`radius` is the bore's: a point on the axis gets the potential of the wall."""
        starts, spans = self.ends[:, 0], self.ends[:, 1] - self.ends[:, 0]
        lengths = np.linalg.norm(spans, axis=1)
        axes, found = spans / lengths[:, None], []
        for chunk in np.array_split(points, 1 + len(points) * len(starts) // _PAIRS):
            arms = chunk[:, None] - starts
            along = np.einsum("psi,si->ps", arms, axes)
            across = np.linalg.norm(arms - along[..., None] * axes, axis=2)
            found.append(
                (self._up_to(along, across, radius) + self._up_to(lengths - along, across, radius)) @ self.strengths
            )
        return np.concatenate(found) / (4 * math.pi)

    @staticmethod
    def _up_to(along: np.ndarray, across: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
        """4π times the potential of a unit line, from the foot of the perpendicular to so far along."""
        return np.asarray(np.arcsinh(along / np.maximum(across, radius)))

    def screen_potential(self, mesh: dolfinx.mesh.Mesh, radius: float) -> Expr:
        """`potential` of the screen alone, which near it no polynomial could stand for."""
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
    """In a plan view, a segment gives through the whole thickness. Its potential is finite on itself."""

    @staticmethod
    def _up_to(along: np.ndarray, across: np.ndarray, radius: float | np.ndarray) -> np.ndarray:
        logarithms = np.log(np.maximum(along**2 + across**2, 1e-300))
        return np.asarray(2 * along - along * logarithms - 2 * across * np.arctan2(along, across))
