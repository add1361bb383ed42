"""The picture of a run's fields: the potential with streamlines, and the speed."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from darcyx.results.drawing import panels, plain_ticks, time_unit
from darcyx.results.frames import Piece
from darcyx.results.raster import Plane, rasterize

_PIXELS = 420
_LONGEST = 5  # the ratio of the sides beyond which a picture is stretched


def field_figure(pieces: list[Piece], summary: dict[str, Any]) -> Figure:
    units = summary["units"]
    names = {name for piece in pieces for name in piece.values}
    potential = next((name for name in units if name in names - {"flux", "velocity", "regime"}), None)
    vectors = [name for name in ("flux", "velocity") if name in names]
    planes = _planes(pieces, potential)
    shown = [
        name for name in (potential, "speed" if vectors else None, "regime" if "regime" in names else None) if name
    ]
    ratio = max(np.clip(np.ptp(plane.y) / np.ptp(plane.x), 1 / _LONGEST, 1.5) for plane in planes)
    stacked = len(planes) == 1 and ratio < 0.55
    width = 9.5 if stacked else 5.4
    grid = (len(shown), 1) if stacked else (len(planes), len(shown))
    with panels(*grid, width, (width - 2.2) * ratio + 1.0) as (figure, all_axes):
        remaining = iter(all_axes)
        for plane in planes:
            images = rasterize(pieces, plane)
            flow = sum(np.nan_to_num(images[name]) for name in vectors)
            images["speed"] = np.where(
                np.isnan(images["part"]), np.nan, np.linalg.norm(flow, axis=-1) if vectors else 0
            )
            for name in shown:
                axes = next(remaining)
                label = (
                    f"|{', '.join(vectors)}| [{units[vectors[0]]}]" if name == "speed" else f"{name} [{units[name]}]"
                )
                _show(figure, axes, plane, images.get(name, images["part"] * np.nan), name, label)
                if name == shown[0] and vectors:
                    _streamlines(axes, plane, np.asarray(flow), images["speed"])
                if np.nanmax(images["part"], initial=0) > 0:
                    axes.contour(plane.x, plane.y, images["part"], [0.5], colors="#d62728", linewidths=0.9)
                axes.set_title(_title(plane, summary))
    return figure


def _title(plane: Plane, summary: dict[str, Any]) -> str:
    unit, size = time_unit(abs(summary["time"]))
    when = f"t = {summary['time'] / size:.4g} {unit}" if summary["steps"] or summary["time"] else "steady"
    return when if plane.normal is None else f"{'xyz'[plane.normal]} = {plane.level:.4g} m, {when}"


def _planes(pieces: list[Piece], potential: str | None) -> list[Plane]:
    points = np.vstack([piece.points[piece.cells[:, :4].ravel()] for piece in pieces])
    lower, upper = points.min(axis=0), points.max(axis=0)
    axes = [axis for axis in range(3) if upper[axis] - lower[axis] > 1e-7 * (upper - lower).max()]
    if len(axes) == 2 and potential and len({piece.part for piece in pieces}) == 1:
        lower, upper = _busy_part(pieces, potential, lower, upper)

    def plane(first: int, second: int, normal: int | None = None, level: float = 0.0) -> Plane:
        ratio = float(np.clip((upper - lower)[second] / (upper - lower)[first], 1 / _LONGEST, 1.5))
        counts = np.round(_PIXELS * np.array([ratio**-0.5, ratio**0.5])).astype(int)
        x, y = (
            lower[axis] + (np.arange(n) + 0.5) / n * (upper - lower)[axis]
            for axis, n in zip((first, second), counts, strict=True)
        )
        return Plane((first, second), x, y, normal, level)

    if len(axes) == 2:
        return [plane(*axes)]
    # Slices pass through the conduit, if there is one.
    conduit = [piece.points[piece.cells[:, :4]].mean(axis=1) for piece in pieces if piece.part == "conduit"]
    centre = (lower + upper) / 2
    if conduit:
        middles = np.vstack(conduit)
        centre = middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()]
    centre = centre + 1e-6 * (upper - lower)
    return [plane(first, second, normal, centre[normal]) for first, second, normal in ((0, 1, 2), (0, 2, 1), (1, 2, 0))]


def _busy_part(pieces: list[Piece], name: str, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Around a well in a wide aquifer, the window in which something happens."""
    points = np.vstack(
        [piece.points if piece.on_points else piece.points[piece.cells].mean(axis=1) for piece in pieces]
    )
    values = np.concatenate([piece.values[name] for piece in pieces])
    distances = np.linalg.norm(points - (lower + upper) / 2, axis=1)
    busy = points[np.abs(values - np.median(values[distances > 0.7 * distances.max()])) > 0.05 * np.ptp(values)]
    if len(busy) < 50 or np.ptp(busy, axis=0).max() > 0.2 * np.sort(upper - lower)[1]:
        return lower, upper
    centre, reach = (busy.min(axis=0) + busy.max(axis=0)) / 2, 0.7 * np.ptp(busy, axis=0).max()
    return np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)


def _show(figure: Figure, axes: Any, plane: Plane, image: np.ndarray, name: str, label: str) -> None:
    known = image[np.isfinite(image)]
    style: dict[str, Any] = {"cmap": "viridis", "norm": Normalize()}
    if name == "regime":
        style = {"cmap": ListedColormap(["#4477aa", "#dddddd", "#ee6677"]), "norm": Normalize(-0.5, 2.5)}
    elif name == "speed":
        style["cmap"], peak = "magma", known.max(initial=0)
        if peak > 0 and peak > 30 * np.percentile(known, 20):
            lowest = max(float(np.percentile(known, 1)), 1e-9 * peak)
            style["norm"], image = LogNorm(lowest, peak), np.maximum(image, lowest)
    (left, right), (bottom, top) = ((x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2) for x in (plane.x, plane.y))
    aspect = "equal" if 1 / _LONGEST <= (top - bottom) / (right - left) <= _LONGEST else "auto"
    box = axes.get_position()
    spare = 1.0 / figure.get_figwidth()
    axes.set_position((box.x0, box.y0, box.width - spare, box.height))
    drawn = axes.imshow(
        image, origin="lower", extent=(left, right, bottom, top), aspect=aspect, interpolation="nearest", **style
    )
    bar = figure.colorbar(drawn, figure.add_axes((box.x1 - 0.9 * spare, box.y0, 0.13 * spare, box.height)))
    if name == "regime":
        bar.set_ticks([0, 1, 2], labels=["pre-Darcy", "Darcy", "Forchheimer"])
    else:
        bar.set_label(label)
    if isinstance(style["norm"], LogNorm):
        bar.minorticks_off()
        plain_ticks(bar.ax.yaxis)
    axes.set(xlabel=f"{'xyz'[plane.axes[0]]} [m]", ylabel=f"{'xyz'[plane.axes[1]]} [m]")
    axes.locator_params(nbins=5)
    axes.set_autoscale_on(False)


def _streamlines(axes: Any, plane: Plane, flow: np.ndarray, speed: np.ndarray) -> None:
    """Of the direction alone, so that they pass from a conduit into a matrix that is a million times slower."""
    moving = speed > 1e-12 * np.nanmax(speed, initial=0)
    if moving.any():
        u, v = (np.where(moving, flow[..., axis] / np.where(moving, speed, 1), np.nan) for axis in plane.axes)
        x, y = (np.linspace(0, 1, centres.size) * np.ptp(centres) for centres in (plane.x, plane.y))
        # Map coordinates would fail Matplotlib's test for equal spacing.
        shift = Affine2D().translate(plane.x[0], plane.y[0]) + axes.transData
        axes.streamplot(x, y, u, v, color="white", linewidth=0.6, density=0.6, arrowsize=0.7, transform=shift)
