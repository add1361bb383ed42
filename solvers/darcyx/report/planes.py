"""The choice of the planes in which a run's fields are pictured."""

import numpy as np

from darcyx.results.landmarks import Landmarks
from darcyx.results.pixels import Plane
from darcyx.results.vtu import Piece

MAX_ASPECT_RATIO = 5  # the ratio of the sides beyond which a picture is stretched
_PIXELS_PER_SIDE = 480  # along each side of a square


def choose_planes(
    pieces: list[Piece], landmarks: Landmarks, potential: str | None, pipes: Piece | None = None
) -> list[Plane]:
    """Return the plane of a 2D mesh, or three slices through a 3D one."""
    points = np.vstack([piece.points[np.unique(piece.cells)] for piece in pieces])
    lower, upper = points.min(axis=0), points.max(axis=0)
    axes = [axis for axis in range(3) if upper[axis] - lower[axis] > 1e-7 * (upper - lower).max()]
    if len(axes) == 2 and potential and len({piece.part for piece in pieces}) == 1 and not pipes:
        lower, upper = _window_of_variation(pieces, potential, lower, upper)

    def plane(first: int, second: int, normal: int | None = None, level: float = 0.0) -> Plane:
        ratio = float(np.clip((upper - lower)[second] / (upper - lower)[first], 1 / MAX_ASPECT_RATIO, MAX_ASPECT_RATIO))
        counts = np.round(_PIXELS_PER_SIDE * np.array([ratio**-0.5, ratio**0.5])).astype(int)
        x, y = (
            lower[axis] + (np.arange(n) + 0.5) / n * (upper - lower)[axis]
            for axis, n in zip((first, second), counts, strict=True)
        )
        return Plane((first, second), x, y, normal, level)

    if len(axes) == 2:
        return [plane(*axes)]
    # Off the facets, on which a slice would belong to two cells, and off the outer boundary.
    nudge = 1e-6 * (upper - lower)
    middle = np.median(pipes.points, axis=0) if pipes else (lower + upper) / 2
    centre = np.minimum(_point_of_interest(pieces, landmarks, middle) + nudge, upper - nudge)
    return [plane(first, second, normal, centre[normal]) for first, second, normal in ((0, 1, 2), (0, 2, 1), (1, 2, 0))]


def _point_of_interest(pieces: list[Piece], landmarks: Landmarks, centre: np.ndarray) -> np.ndarray:
    """Return the middle of the resolved conduit, or else of the first well, or else `centre`."""
    if conduit := [piece.points[piece.cells[:, :4]].mean(axis=1) for piece in pieces if piece.part == "conduit"]:
        middles = np.vstack(conduit)
        return np.asarray(middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()])
    return next((np.mean(ends, axis=0) for ends in landmarks.wells.values()), centre)


def _window_of_variation(
    pieces: list[Piece], name: str, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the window in which the field varies, such as around a well in a wide aquifer."""
    points = np.vstack(
        [piece.points if piece.on_points else piece.points[piece.cells].mean(axis=1) for piece in pieces]
    )
    values = np.concatenate([piece.values[name] for piece in pieces])
    distances = np.linalg.norm(points - (lower + upper) / 2, axis=1)
    busy = points[np.abs(values - np.median(values[distances >= 0.7 * distances.max()])) > 0.05 * np.ptp(values)]
    if len(busy) < 50 or np.ptp(busy, axis=0).max() > 0.4 * np.sort(upper - lower)[1]:
        return lower, upper
    centre, reach = (busy.min(axis=0) + busy.max(axis=0)) / 2, 0.7 * np.ptp(busy, axis=0).max()
    return np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)
