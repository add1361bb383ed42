"""The picture of a run's fields: the potential with streamlines, and the speed."""

from typing import Any

import contourpy
import numpy as np

from darcyx.report.raster import Plane, rasterize
from darcyx.results.plots.axis import Axis, time_unit
from darcyx.results.plots.sheet import Curve, Panel, Shading, Sheet
from darcyx.results.plots.streamlines import streamlines
from darcyx.results.vtu import Piece

_PIXELS = 400
_LONGEST = 5  # the ratio of the sides beyond which a picture is stretched
# Samples of the colour maps of Smith, van der Walt and Firing, which are in the public domain.
_VIRIDIS = "#440154 #482173 #433e85 #38588c #2d708e #25858e #1e9b8a #2ab07f #52c569 #86d549 #c2df23 #fde725"
_MAGMA = "#000004 #120d31 #331067 #59157e #7e2482 #a3307e #c83e73 #e95462 #fa7d5e #fea973 #fed395 #fcfdbf"


def field_sheet(pieces: list[Piece], summary: dict[str, Any]) -> Sheet:
    units = summary["units"]
    names = {name for piece in pieces for name in piece.values}
    potential = next((name for name in units if name in names - {"flux", "velocity", "regime"}), None)
    vectors = [name for name in ("flux", "velocity") if name in names]
    planes, panels = _planes(pieces, potential), []
    stacked = len(planes) == 1 and planes[0].y.size < 0.55 * planes[0].x.size
    width = 1040 if stacked else 590
    for plane in planes:
        images = rasterize(pieces, plane)
        parts, shadings, lines = images["part"], [], []
        if potential:
            values = images.get(potential, parts * np.nan)
            bar = Axis.around(f"{potential} [{units[potential]}]", values, margin=0)
            shadings.append(Shading(values, bar, tuple(_VIRIDIS.split())))
        if vectors:
            flow = np.asarray(sum(np.where(np.isfinite(images[name]), images[name], 0) for name in vectors))
            speed = np.where(np.isnan(parts), np.nan, np.sqrt(np.einsum("rci,rci->rc", flow, flow)))
            shadings.append(_speed(speed, f"|{', '.join(vectors)}| [{units[vectors[0]]}]"))
            lines.append(_streamlines(plane, flow))
        if "regime" in names:
            bar = Axis("", -0.5, 2.5, names={0: "pre-Darcy", 1: "Darcy", 2: "Forchheimer"})
            shadings.append(Shading(images["regime"], bar, ("#4477aa", "#dddddd", "#ee6677")))
        outline = [_outline(plane, parts)] if np.nanmax(parts, initial=0) > 0 else []
        x, y = (
            Axis(f"{'xyz'[axis]} [m]", 1.5 * centres[0] - 0.5 * centres[1], 1.5 * centres[-1] - 0.5 * centres[-2])
            for axis, centres in zip(plane.axes, (plane.x, plane.y), strict=True)
        )
        to_scale = 1 / _LONGEST <= (y.high - y.low) / (x.high - x.low) <= _LONGEST
        height = round((width - 190) * min(plane.y.size / plane.x.size, 1.5)) + 80
        for shading in shadings:
            panels.append(Panel(_title(plane, summary), x, y, lines + outline, shading, to_scale, height))
            lines = []
    return Sheet(panels, 1 if stacked else len(panels) // len(planes), width)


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
        ratio = float(np.clip((upper - lower)[second] / (upper - lower)[first], 1 / _LONGEST, _LONGEST))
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


def _speed(speed: np.ndarray, label: str) -> Shading:
    known = np.sort(speed[np.isfinite(speed)])
    bar = Axis.around(label, known, margin=0)
    if known.size and known[-1] > 30 * known[known.size // 5]:
        bar = Axis(label, max(known[known.size // 100], 1e-9 * known[-1]), known[-1], log=True)
    return Shading(np.maximum(speed, bar.low), bar, tuple(_MAGMA.split()))


def _streamlines(plane: Plane, flow: np.ndarray) -> Curve:
    across, up = (np.ptp(centres) / (centres.size - 1) for centres in (plane.x, plane.y))
    points = streamlines(flow[..., plane.axes[0]] / across + 1j * flow[..., plane.axes[1]] / up) - (0.5 + 0.5j)
    return Curve(plane.x[0] + across * points.real, plane.y[0] + up * points.imag, "white", line="thin")


def _outline(plane: Plane, parts: np.ndarray) -> Curve:
    """Of the conduit."""
    lines: Any = contourpy.contour_generator(plane.x, plane.y, parts).lines(0.5)
    x, y = np.vstack([np.zeros((0, 2)), *(np.vstack([line, [np.nan] * 2]) for line in lines)]).T
    return Curve(x, y, "#d62728", line="thin")
