"""What horizontal layers add to the well index, which is measured in a uniform medium.

A partially penetrating screen draws water from above and below, within its own cells. How much depends on the layers
there, and between two aquitards it is nothing. In horizontal layers, the exact drawdown is a sum of modes ψ(z) K₀(κr).
"""

import math
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.domain.wells import Screen

AQUITARD_RATIO = 0.05  # a medium with less than this share of the well's conductivity acts nearby as a no-flow boundary
_MAX_TILT = 0.1  # a screen counts as vertical if its ends differ in plan by less than this share of its radius
# A screen counts as fully penetrating if the aquifer is no thicker than this multiple of its length.
_FULLY_PENETRATING = 1.02
# In an aquifer thinner than this share of a cell's width, the vertical flow ends within the cell's own radius.
_THIN_AQUIFER_SHARE = 0.3
_LOG_RADIUS_STEP = 0.01  # the step in ln r of the central difference for the slope of the drawdown
_POINT_SOURCE_COUNT = 48  # the number of point sources that stand for the screen
# The growth of the slices beyond the screen's ends, which is slow because they must find the aquifer's top.
_SLICE_GROWTH = 1.03


@dataclass(frozen=True, eq=False)
class _VerticalModes:
    """The vertical modes of flow in a stack of horizontal slices, and the wavenumber κ of each."""

    kappa: np.ndarray
    shapes: np.ndarray  # by slice and mode

    @classmethod
    def of(cls, edges: np.ndarray, layers: np.ndarray, reach: float) -> "_VerticalModes":
        """Return the modes of the slices between `edges`, each with a horizontal and a vertical conductivity, or with
        NaN.
        """
        from scipy.linalg import eigh_tridiagonal

        thickness = np.diff(edges)
        transmissivity, half_resistance = np.nan_to_num(layers[:, 0], nan=1.0) * thickness, thickness / layers[:, 1] / 2
        leakance = np.nan_to_num(1 / (half_resistance[:-1] + half_resistance[1:]))
        root = np.sqrt(transmissivity)
        diagonal = (np.append(leakance, 0) + np.append(0, leakance)) / transmissivity
        squares, shapes = eigh_tridiagonal(diagonal, -leakance / (root[:-1] * root[1:]))
        return cls(np.sqrt(np.maximum(squares, (1e-6 / reach) ** 2)), shapes / root[:, None])

    def between(self, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """Return the fall of each mode from an inner to an outer radius, with a row for each pair of radii."""
        from scipy.special import k0

        return np.asarray(k0(np.outer(inner, self.kappa)) - k0(np.outer(outer, self.kappa)))


class ScreenLayers:
    """The layers at a screen, as thin slices that are the same on all ranks. Each point of the screen gives water in
    proportion to its conductivity.

    A fall of potential is given as 2π times itself, so that a fully penetrating well's is the logarithm of the radii.
    """

    def __init__(self, domain: Domain, locator: Locator, screen: Screen, medium: np.ndarray) -> None:
        """Sample the layers. `medium` has the horizontal and the vertical conductivity of each owned cell, or NaN."""
        self._screen, self._tilt = screen, float(np.linalg.norm(screen.axis[:2]))
        self._spacing = (screen.sections[-1].end - screen.sections[0].start) / _POINT_SOURCE_COUNT
        along = screen.sections[0].start + self._spacing * (np.arange(_POINT_SOURCE_COUNT) + 0.5)
        points = screen.start + np.outer(along, screen.axis) + domain.origin
        finest = max(screen.radius, self._spacing / 4)
        self._edges = edges = _slice_edges(points[:, 2], finest, domain.frame.lower[2], domain.frame.upper[2])
        column = np.column_stack([np.tile(points.mean(axis=0)[:2], (edges.size - 1, 1)), (edges[:-1] + edges[1:]) / 2])
        self._layers = _conductivities(domain, locator, column, medium)
        self._is_porous = ~np.isnan(self._layers[:, 0])
        is_wet = self._is_porous[self._slices_at(points[:, 2])]
        self._along, self._points, self._sources = along[is_wet], points[is_wet], self._slices_at(points[is_wet, 2])

    def _slices_at(self, heights: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self._edges, heights) - 1, 0, self._edges.size - 2)

    @property
    def are_layered(self) -> bool:
        """Return whether the conductivity varies with the elevation at the screen."""
        layers = self._layers[self._is_porous]
        return bool(self._sources.size) and not np.allclose(layers, layers[0], rtol=1e-3, atol=0)

    @property
    def middle(self) -> np.ndarray:
        """Return a point near the middle of the screen that lies in the porous medium."""
        return np.asarray(self._points[len(self._points) // 2])

    def confine_flow(self, width: float) -> bool:
        """Return whether cells of this width see a vertical screen's flow as horizontal, because aquitards or the mesh
        confine it.
        """
        if self._tilt * _POINT_SOURCE_COUNT * self._spacing > _MAX_TILT * self._screen.radius:
            return False
        is_open = (self._layers > AQUITARD_RATIO * self._layers[self._sources].max(axis=0)).any(axis=1)
        is_open[self._sources.min() : self._sources.max() + 1] = True
        runs = np.cumsum(~is_open)
        reached = is_open & (runs == runs[self._sources[0]]) & self._is_porous
        thickness, (horizontal, vertical) = np.diff(self._edges)[reached], self._layers[reached].T
        is_whole = thickness.sum() < _FULLY_PENETRATING * _POINT_SOURCE_COUNT * self._spacing
        return bool(is_whole or thickness @ np.sqrt(horizontal / vertical) < _THIN_AQUIFER_SHARE * width)

    def beyond_plane_flow(self, outer: float) -> np.ndarray:
        """Return what the layers add to ln(`outer` / the wellbore's radius) in each of the screen's cells."""
        return self._mean_by_cell(
            self._falls_from_wall(self._layers, outer) - math.log(outer / self._self_influence_radius)
        )

    def beyond_uniform_medium(self, outer: float) -> np.ndarray:
        """Return what the layers add, in each of the screen's cells, to the logarithm of the same screen in a uniform
        medium.
        """
        uniform = np.where(self._is_porous[:, None], self._layers[self._sources].mean(axis=0), np.nan)
        return self._mean_by_cell(self._falls_from_wall(self._layers, outer) - self._falls_from_wall(uniform, outer))

    @property
    def _self_influence_radius(self) -> float:
        """Return the radius at which a point source sees itself.

        A row of points stands for a line if that is their spacing over 2e.
        """
        return max(self._screen.radius, self._tilt * self._spacing / (2 * math.e))

    def _falls_from_wall(self, layers: np.ndarray, outer: float) -> np.ndarray:
        """Return the fall of potential from each point of the screen to the radius `outer`."""
        modes = _VerticalModes.of(self._edges, layers, outer)
        apart, again = np.unique(self._tilt * np.abs(self._along[:, None] - self._along), return_inverse=True)
        radial = modes.between(np.hypot(apart, self._self_influence_radius), np.hypot(apart, outer))[again]
        shapes, strengths = modes.shapes[self._sources], self._spacing * layers[self._sources, 0]
        return np.asarray(np.einsum("in,jn,ijn,j->i", shapes, shapes, radial, strengths))

    def _mean_by_cell(self, at_points: np.ndarray) -> np.ndarray:
        """Return the mean over each of the screen's cells of values that are given at its points."""
        extents = self._screen.extents
        along = extents[:, :1] + np.diff(extents) * (np.arange(_POINT_SOURCE_COUNT) + 0.5) / _POINT_SOURCE_COUNT
        return np.asarray(np.interp(along, self._along, at_points).mean(axis=1))

    def drawdown(self, heights: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, at some heights beside a vertical screen, the fall from the radius `inner` to `outer`, and its slope
        in ln r there.
        """
        modes = _VerticalModes.of(self._edges, self._layers, outer.max(initial=1.0))
        strengths = self._spacing * self._layers[self._sources, 0] @ modes.shapes[self._sources]
        shapes = modes.shapes[self._slices_at(heights)]
        slopes = modes.between(outer * math.exp(-_LOG_RADIUS_STEP), outer * math.exp(_LOG_RADIUS_STEP)) / (
            2 * _LOG_RADIUS_STEP
        )
        return (shapes * modes.between(inner, outer)) @ strengths, (shapes * slopes) @ strengths


def _slice_edges(heights: np.ndarray, finest: float, bottom: float, top: float) -> np.ndarray:
    """Return the edges of the slices: one slice around each point of the screen, and ever thicker ones
    above and below.
    """
    half = max(np.ptp(heights) / (heights.size - 1), finest) / 2
    low, high = heights.min() - half, heights.max() + half
    count = min(heights.size, round((high - low) / (2 * half)))
    away = np.cumsum(finest * _SLICE_GROWTH ** np.arange(math.log((top - bottom) / finest + 1, _SLICE_GROWTH) + 1))
    edges = np.concatenate([low - away, np.linspace(low, high, count + 1), high + away])
    return np.concatenate([[bottom], np.sort(edges[(edges > bottom + finest / 4) & (edges < top - finest / 4)]), [top]])


def _conductivities(domain: Domain, locator: Locator, points: np.ndarray, medium: np.ndarray) -> np.ndarray:
    """Return the mean horizontal and vertical conductivity of the cells at each point, or NaN outside the porous
    medium.
    """
    sums = np.zeros((len(points), 3))
    for cell, found, _ in locator.find(points):
        if not np.isnan(medium[cell, 0]):
            sums[found] += [*medium[cell], 1]
    sums = total(domain.comm, sums)
    return np.asarray(sums[:, :2] / np.where(sums[:, 2:] > 0, sums[:, 2:], np.nan))
