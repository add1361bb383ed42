"""Means over cells or facets of data that jump or peak within them, by halving their simplices where that is needed."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import basix
import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import total
from darcyx.case.intervals import Range
from darcyx.domain.domain import Domain
from darcyx.domain.simplices import radii_of, sizes_of, split, vertices_of

_INTEGRAL_TOLERANCE = 1e-4  # the error that is accepted, as a share of the integral of the absolute value
# The most quadrature points in the pieces that one round of halving leaves open, over all ranks.
_MAX_POINTS = 1_000_000
_MAX_ROUNDS = 90
_PIECES_PER_CHUNK = 16384  # how many pieces are evaluated at once
# Vertices move this share of the way to a piece's centre, so that a jump along its edge is read on its own side.
_INWARD_SHIFT = 1e-5
_MAX_SMOOTH_CHANGE = 0.2  # a cell's own quadrature follows any continuous change below this share of the data's size
_MIN_SAMPLED_SPAN = 0.4  # samples that span less than this share of the bounds' width may have missed a peak
# The quadrature error of a piece that a jump cuts is about this share of the jump times the piece's size.
_ERROR_AT_JUMP = 0.03
# If a cell's own quadrature has a larger relative error than this, its mean is taken from the pieces.
_MAX_QUADRATURE_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Integrand:
    """Data in space. `bounds` gives their range over boxes, from the boxes' corners.

    Without it, only samples show where they change.
    """

    at: Callable[[np.ndarray, np.ndarray], np.ndarray]  # it takes points, and the index of the cell or facet of each
    bounds: Callable[[np.ndarray, np.ndarray], Range] | None
    axes: tuple[int, ...] = (0, 1, 2)  # the axes along which the data may vary


@dataclass(frozen=True, eq=False)
class Rule:
    """Quadrature points and weights for those cells or facets in which the usual rule would be too inaccurate."""

    owners: np.ndarray  # the index of the cell or facet of each point
    points: np.ndarray
    weights: np.ndarray
    error: float  # an estimate of the error, relative to the integral of the absolute value


def adapted_rule(domain: Domain, where: np.ndarray, integrands: list[Integrand], comm: MPI.Comm) -> Rule:
    """Return one rule that integrates all of these over the cells or facets `where`. It is collective on `comm`."""
    return _Subdivision(domain, where, integrands, comm).rule()


def _shrunk_corners(corners: np.ndarray) -> np.ndarray:
    return np.asarray(corners + _INWARD_SHIFT * (corners.mean(axis=1, keepdims=True) - corners))


class _Subdivision:
    """Halves the simplices of some cells or facets until the integrals of all integrands have converged."""

    def __init__(self, domain: Domain, where: np.ndarray, integrands: list[Integrand], comm: MPI.Comm) -> None:
        self._domain, self._where, self._integrands, self._comm = domain, where, integrands, comm
        self._dimension = domain.dimension - (where.ndim == 2)
        shape = basix.CellType[("interval", "triangle", "tetrahedron")[self._dimension - 1]]
        points, weights = basix.make_quadrature(
            shape, 3 if self._dimension == 3 else 5, basix.QuadratureType.gauss_jacobi
        )
        self._barycentric, self._weights = np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
        self._varies = np.isin(range(3), [axis for integrand in integrands for axis in integrand.axes])

    def rule(self) -> Rule:
        suspects, size = self._find_rough_places()
        corners, owners = split(self._domain, self._where[suspects])
        scales = self._varies / np.ptp(vertices_of(self._domain, self._where[suspects]), axis=1).clip(1e-300)
        count, leaves, most_pieces = suspects.size, [], _MAX_POINTS // self._weights.size
        plain, refined, sizes = np.zeros((3, count, len(self._integrands)))
        has_jump, error = np.zeros(count, dtype=bool), np.zeros(len(self._integrands))
        for round_number in range(_MAX_ROUNDS):
            integrals, absolute, errors, jumps = self._integrals_and_errors(corners, suspects[owners])
            if not round_number:
                np.add.at(plain, owners, integrals)
            whole = np.maximum(total(self._comm, size + sizes.sum(axis=0) + absolute.sum(axis=0)), 1e-300)
            shares = (errors / whole).max(axis=1)
            open_error, open_count = total(self._comm, [shares.sum(), shares.size])
            is_open = shares > 0.02 * _INTEGRAL_TOLERANCE / max(open_count, 1)
            if (
                open_error < _INTEGRAL_TOLERANCE
                or total(self._comm, is_open.sum()) > most_pieces
                or round_number == _MAX_ROUNDS - 1
            ):
                is_open[:] = False
            done = ~is_open
            np.add.at(refined, owners[done], integrals[done])
            np.add.at(sizes, owners[done], absolute[done])
            has_jump[owners[jumps]] = True
            error += errors[done].sum(axis=0)
            leaves.append((corners[done], owners[done]))
            if not total(self._comm, is_open.sum()):
                break
            corners, owners = (
                self._bisect_simplices(corners[is_open], scales[owners[is_open]]),
                np.tile(owners[is_open], 2),
            )
        is_rough = has_jump | (np.abs(refined - plain) > _MAX_QUADRATURE_ERROR * sizes).any(axis=1)
        corners, owners = map(np.concatenate, zip(*leaves, strict=True))
        corners, owners = corners[is_rough[owners]], suspects[owners[is_rough[owners]]]
        points, weights = self._quadrature(corners)
        estimate = float((total(self._comm, error) / whole).max())
        return Rule(owners.repeat(self._weights.size), points.reshape(-1, 3), weights.ravel(), estimate)

    def _find_rough_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells or facets in which the data may be rough, and about the absolute integrals of the others."""
        suspects, size = [np.arange(0)], np.zeros(len(self._integrands))
        for start in range(0, len(self._where), _PIECES_PER_CHUNK):
            chunk = np.arange(start, min(start + _PIECES_PER_CHUNK, len(self._where)))
            vertices = _shrunk_corners(vertices_of(self._domain, self._where[chunk]))
            ranges = [self._value_range(integrand, vertices, chunk) for integrand in self._integrands]
            is_suspect = np.any([_is_rough(found) for found in ranges], axis=0)
            suspects.append(chunk[is_suspect])
            corners, owners = split(self._domain, self._where[chunk[~is_suspect]])
            size += [sizes_of(self._domain, corners) @ np.abs(found.high[~is_suspect][owners]) for found in ranges]
        return np.concatenate(suspects), size

    @staticmethod
    def _value_range(integrand: Integrand, vertices: np.ndarray, owners: np.ndarray) -> Range:
        if integrand.bounds:
            return integrand.bounds(vertices.min(axis=1), vertices.max(axis=1))
        values = _sample_data(
            integrand, np.concatenate([vertices, vertices.mean(axis=1, keepdims=True)], axis=1), owners
        )
        return Range(values.min(axis=1), values.max(axis=1), np.zeros(owners.size, dtype=bool))

    def _quadrature(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and weights in each piece. Round an axis, a weight grows with the radius."""
        domain, points = self._domain, self._barycentric @ corners
        sizes = sizes_of(domain, corners) / radii_of(domain, corners.mean(axis=1))
        return points, np.outer(sizes, self._weights) * radii_of(domain, points)

    def _integrals_and_errors(self, corners: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return, by piece and integrand, the integral, that of the absolute value, and an estimate of the error.

        The last result says in which pieces the samples show a jump.
        """
        found, shows_jump = np.zeros((3, owners.size, len(self._integrands))), np.zeros(owners.size, dtype=bool)
        for start in range(0, owners.size, _PIECES_PER_CHUNK):
            part = slice(start, start + _PIECES_PER_CHUNK)
            (points, weights), vertices = self._quadrature(corners[part]), _shrunk_corners(corners[part])
            sizes, d = weights.sum(axis=1), self._dimension
            for number, integrand in enumerate(self._integrands):
                inner, outer = (_sample_data(integrand, item, owners[part]) for item in (points, vertices))
                centre = _sample_data(integrand, vertices.mean(axis=1, keepdims=True), owners[part])[:, 0]
                spread = np.ptp(np.hstack([inner, outer]), axis=1)
                by_simpson = (outer.mean(axis=1) + (d + 1) * centre) / (d + 2)
                errors = 0.3 * np.abs(inner @ self._weights - by_simpson)
                if integrand.bounds:
                    bounds = self._value_range(integrand, vertices, owners[part])
                    widths = np.where(np.isfinite(bounds.high - bounds.low), bounds.high - bounds.low, spread)
                    is_seen = spread >= _MIN_SAMPLED_SPAN * widths
                    unseen = np.where(_is_rough(bounds) & ~is_seen, widths, errors)
                    errors = np.where(bounds.jumps, _ERROR_AT_JUMP * widths, unseen)
                    shows_jump[part] |= bounds.jumps & is_seen & (spread > 0)
                found[:, part, number] = (
                    (weights * inner).sum(axis=1),
                    (weights * np.abs(inner)).sum(axis=1),
                    sizes * errors,
                )
        return *found, shows_jump

    def _bisect_simplices(self, corners: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Cut each simplex at the middle of its longest edge, as measured with a scale for each axis."""
        edges = np.array(list(itertools.combinations(range(self._dimension + 1), 2)))
        lengths = np.linalg.norm((corners[:, edges[:, 0]] - corners[:, edges[:, 1]]) * scales[:, None], axis=2)
        (first, second), rows = edges[lengths.argmax(axis=1)].T, np.arange(len(corners))
        halves = np.array([corners, corners])
        halves[0, rows, first] = halves[1, rows, second] = (corners[rows, first] + corners[rows, second]) / 2
        return halves.reshape(-1, *corners.shape[1:])


def _sample_data(integrand: Integrand, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Return the data at a row of points in each piece, with zero for what is not finite."""
    values = integrand.at(points.reshape(-1, 3), owners.repeat(points.shape[1]))
    return np.nan_to_num(values, posinf=0, neginf=0).reshape(points.shape[:2])


def _is_rough(found: Range) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(
            found.jumps
            | ~(found.high - found.low <= _MAX_SMOOTH_CHANGE * np.maximum(found.high, -found.low).clip(max=1e300))
        )
