"""What layers add to the well index, which is measured in uniform rock.

A screen that takes part of the thickness draws water from above and below, within its own cells. How much depends on
the layers there: none does, between two aquitards. In horizontal layers the exact cone is a sum of modes ψ(z) K₀(κr).
"""

import math
from collections.abc import Callable

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.domain.wells import Screen

_POINTS = 48  # along the screen
_GROWTH = 1.15  # of the slices beyond its ends


def layer_effect(
    domain: Domain,
    locator: Locator,
    screen: Screen,
    radius: float,
    rock: np.ndarray,
    cell_radius: Callable[[np.ndarray], float],
) -> np.ndarray:
    """For each of the screen's cells, what to add to ln(cell's radius / bore's).

    `rock` has the horizontal and the vertical conductivity of each cell, or NaN. `cell_radius` says how far from a
    vertical line through a point the cells there find their potential.
    """
    length = screen.sections[-1].end - screen.sections[0].start
    along = screen.sections[0].start + length * (np.arange(_POINTS) + 0.5) / _POINTS
    points = screen.start + np.outer(along, screen.axis) + domain.origin
    edges = _slices(points[:, 2], max(radius, length / _POINTS / 4), domain.frame.lower[2], domain.frame.upper[2])
    column = np.column_stack([np.tile(points.mean(axis=0)[:2], (edges.size - 1, 1)), (edges[:-1] + edges[1:]) / 2])
    layers = _conductivities(domain, locator, column, rock)
    slices = np.clip(np.searchsorted(edges, points[:, 2]) - 1, 0, len(layers) - 1)
    present, wet = ~np.isnan(layers[:, 0]), ~np.isnan(layers[slices, 0])
    if not wet.any() or np.allclose(layers[present], layers[present][0], rtol=1e-3, atol=0):
        return np.zeros(screen.cells.size)

    outer = max(cell_radius(points[wet][wet.sum() // 2]), radius)
    plan = np.linalg.norm(screen.axis[:2]) * np.abs(along[wet, None] - along[wet])
    # A row of points stands for a line if each sees itself from their spacing over 2e.
    inner = max(radius, np.linalg.norm(screen.axis[:2]) * length / _POINTS / (2 * math.e))
    uniform = np.where(present[:, None], layers[slices[wet]].mean(axis=0), np.nan)
    layered, plain = (_fall(edges, medium, slices[wet], plan, inner, outer) for medium in (layers, uniform))
    effect = (layered - plain) * length / _POINTS
    return np.asarray(np.interp(screen.extents.mean(axis=1), along[wet], effect))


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


def _fall(
    edges: np.ndarray, layers: np.ndarray, slices: np.ndarray, plan: np.ndarray, inner: float, outer: float
) -> np.ndarray:
    """From `inner` to `outer` at points in these slices, `plan` apart, that each give as their conductivity is.

    It is 2π times the fall of potential, so that a fully penetrating well has ln(outer / inner) over its spacing.
    """
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import k0

    thickness = np.diff(edges)
    transmissivity, half_resistance = np.nan_to_num(layers[:, 0], nan=1.0) * thickness, thickness / layers[:, 1] / 2
    leakance = np.nan_to_num(1 / (half_resistance[:-1] + half_resistance[1:]))
    root = np.sqrt(transmissivity)
    diagonal = (np.append(leakance, 0) + np.append(0, leakance)) / transmissivity
    squares, modes = eigh_tridiagonal(diagonal, -leakance / (root[:-1] * root[1:]))
    kappa, modes = np.sqrt(np.maximum(squares, (1e-6 / outer) ** 2)), (modes / root[:, None])[slices]
    radial = k0(np.hypot(plan, inner)[..., None] * kappa) - k0(np.hypot(plan, outer)[..., None] * kappa)
    return np.asarray(np.einsum("in,jn,ijn,j->i", modes, modes, radial, layers[slices, 0]))
