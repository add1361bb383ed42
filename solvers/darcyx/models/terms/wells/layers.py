"""What layers add to the well index, which is measured in uniform rock.

A screen that takes part of the thickness draws water from above and below, within its own cells. How much depends on
the layers there: none does, between two aquitards. In horizontal layers the exact cone is a sum of modes ψ(z) K₀(κr).
"""

import math
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.domain.wells import Screen

TIGHT = 0.05  # of a conductivity: rock below it bounds the flow nearby like a closed wall
_UPRIGHT = 0.1  # of its radius: by how much a screen's ends may differ in plan, and still lie in the same cells
_WHOLE = 1.02  # times a screen's length: an aquifer that is no thicker has no flow from above or below
_THIN = 0.3  # of a cell's width: in such an aquifer, that flow has ended before the cell's own radius
_STEP = 0.01  # in the logarithm of the radius, for the cone's slope
_POINTS = 48  # along the screen
_GROWTH = 1.03  # of the slices beyond its ends; they must find an aquifer's roof


@dataclass(frozen=True, eq=False)
class _Modes:
    """Of slices between `edges`, with a horizontal and a vertical conductivity each, or NaN."""

    kappa: np.ndarray
    shapes: np.ndarray  # by slice and mode

    @classmethod
    def of(cls, edges: np.ndarray, layers: np.ndarray, reach: float) -> "_Modes":
        from scipy.linalg import eigh_tridiagonal

        thickness = np.diff(edges)
        transmissivity, half_resistance = np.nan_to_num(layers[:, 0], nan=1.0) * thickness, thickness / layers[:, 1] / 2
        leakance = np.nan_to_num(1 / (half_resistance[:-1] + half_resistance[1:]))
        root = np.sqrt(transmissivity)
        diagonal = (np.append(leakance, 0) + np.append(0, leakance)) / transmissivity
        squares, shapes = eigh_tridiagonal(diagonal, -leakance / (root[:-1] * root[1:]))
        return cls(np.sqrt(np.maximum(squares, (1e-6 / reach) ** 2)), shapes / root[:, None])

    def between(self, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """The fall of each mode, with a row for each pair of radii."""
        from scipy.special import k0

        return np.asarray(k0(np.outer(inner, self.kappa)) - k0(np.outer(outer, self.kappa)))


class Strata:
    """The layers at a screen, as the same thin slices on all ranks. Points along it give as their conductivity is.

    A fall of potential is given as 2π times itself, so that a fully penetrating well's is the logarithm of the radii.
    """

    def __init__(self, domain: Domain, locator: Locator, screen: Screen, rock: np.ndarray) -> None:
        """`rock` has the horizontal and the vertical conductivity of each cell, or NaN."""
        self._screen, self._tilt = screen, float(np.linalg.norm(screen.axis[:2]))
        self._spacing = (screen.sections[-1].end - screen.sections[0].start) / _POINTS
        along = screen.sections[0].start + self._spacing * (np.arange(_POINTS) + 0.5)
        points = screen.start + np.outer(along, screen.axis) + domain.origin
        finest = max(screen.radius, self._spacing / 4)
        self._edges = edges = _slices(points[:, 2], finest, domain.frame.lower[2], domain.frame.upper[2])
        column = np.column_stack([np.tile(points.mean(axis=0)[:2], (edges.size - 1, 1)), (edges[:-1] + edges[1:]) / 2])
        self._layers = _conductivities(domain, locator, column, rock)
        self._is_rock = ~np.isnan(self._layers[:, 0])
        is_wet = self._is_rock[self._slices_at(points[:, 2])]
        self._along, self._points, self._sources = along[is_wet], points[is_wet], self._slices_at(points[is_wet, 2])

    def _slices_at(self, heights: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self._edges, heights) - 1, 0, self._edges.size - 2)

    @property
    def are_layered(self) -> bool:
        layers = self._layers[self._is_rock]
        return bool(self._sources.size) and not np.allclose(layers, layers[0], rtol=1e-3, atol=0)

    @property
    def middle(self) -> np.ndarray:
        """A point of the screen in the rock."""
        return np.asarray(self._points[len(self._points) // 2])

    def make_flow_plane(self, width: float) -> bool:
        """Whether cells this wide see a vertical screen's flow as level, since aquitards or the mesh confine it."""
        if self._tilt * _POINTS * self._spacing > _UPRIGHT * self._screen.radius:
            return False
        is_open = (self._layers > TIGHT * self._layers[self._sources].max(axis=0)).any(axis=1)
        is_open[self._sources.min() : self._sources.max() + 1] = True
        runs = np.cumsum(~is_open)
        reached = is_open & (runs == runs[self._sources[0]]) & self._is_rock
        thickness, (horizontal, vertical) = np.diff(self._edges)[reached], self._layers[reached].T
        is_whole = thickness.sum() < _WHOLE * _POINTS * self._spacing
        return bool(is_whole or thickness @ np.sqrt(horizontal / vertical) < _THIN * width)

    def beyond_plane_flow(self, outer: float) -> np.ndarray:
        """For each of the screen's cells, what to add to ln(`outer` / the bore's radius)."""
        return self._by_cell(self._at_wall(self._layers, outer) - math.log(outer / self._inner))

    def beyond_uniform_rock(self, outer: float) -> np.ndarray:
        """Likewise, where that has been measured for the screen itself in uniform rock."""
        uniform = np.where(self._is_rock[:, None], self._layers[self._sources].mean(axis=0), np.nan)
        return self._by_cell(self._at_wall(self._layers, outer) - self._at_wall(uniform, outer))

    @property
    def _inner(self) -> float:
        """A row of points stands for a line if each sees itself from their spacing over 2e."""
        return max(self._screen.radius, self._tilt * self._spacing / (2 * math.e))

    def _at_wall(self, layers: np.ndarray, outer: float) -> np.ndarray:
        """The fall from each point of the screen to the radius `outer`."""
        modes = _Modes.of(self._edges, layers, outer)
        apart, again = np.unique(self._tilt * np.abs(self._along[:, None] - self._along), return_inverse=True)
        radial = modes.between(np.hypot(apart, self._inner), np.hypot(apart, outer))[again]
        shapes, strengths = modes.shapes[self._sources], self._spacing * layers[self._sources, 0]
        return np.asarray(np.einsum("in,jn,ijn,j->i", shapes, shapes, radial, strengths))

    def _by_cell(self, at_points: np.ndarray) -> np.ndarray:
        extents = self._screen.extents
        along = extents[:, :1] + np.diff(extents) * (np.arange(_POINTS) + 0.5) / _POINTS
        return np.asarray(np.interp(along, self._along, at_points).mean(axis=1))

    def cone(self, heights: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each height beside a vertical screen: the fall from `inner` to `outer`, and its slope in ln r there."""
        modes = _Modes.of(self._edges, self._layers, outer.max(initial=1.0))
        strengths = self._spacing * self._layers[self._sources, 0] @ modes.shapes[self._sources]
        shapes = modes.shapes[self._slices_at(heights)]
        slopes = modes.between(outer * math.exp(-_STEP), outer * math.exp(_STEP)) / (2 * _STEP)
        return (shapes * modes.between(inner, outer)) @ strengths, (shapes * slopes) @ strengths


def _slices(heights: np.ndarray, finest: float, bottom: float, top: float) -> np.ndarray:
    """Their edges: a slice around each point of the screen, and ever thicker ones above and below."""
    half = max(np.ptp(heights) / (heights.size - 1), finest) / 2
    low, high = heights.min() - half, heights.max() + half
    count = min(heights.size, round((high - low) / (2 * half)))
    away = np.cumsum(finest * _GROWTH ** np.arange(math.log((top - bottom) / finest + 1, _GROWTH) + 1))
    edges = np.concatenate([low - away, np.linspace(low, high, count + 1), high + away])
    return np.concatenate([[bottom], np.sort(edges[(edges > bottom + finest / 4) & (edges < top - finest / 4)]), [top]])


def _conductivities(domain: Domain, locator: Locator, points: np.ndarray, rock: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(points), 3))
    for cell, found, _ in locator.find(points):
        if not np.isnan(rock[cell, 0]):
            sums[found] += [*rock[cell], 1]
    sums = total(domain.comm, sums)
    return np.asarray(sums[:, :2] / np.where(sums[:, 2:] > 0, sums[:, 2:], np.nan))
