"""The picture of a run's fields: the potential with its contours, and the speed with streamlines."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from darcyx.case.physics import DERIVED_FIELDS
from darcyx.report.figures import Picture, style
from darcyx.report.marks import HALO, draw_landmarks
from darcyx.report.pipes import draw_pipes
from darcyx.report.planes import MAX_ASPECT_RATIO, choose_planes
from darcyx.report.radial import radial_figure
from darcyx.report.shown import DisplayUnits
from darcyx.results.landmarks import Landmarks
from darcyx.results.pixels import Plane, rasterize
from darcyx.results.vtu import PIPES_PART, Piece

# A conduit is orders of magnitude faster than the matrix, so each has a scale and colours of its own.
_SPEED_COLOURS = (colormaps["GnBu"](np.linspace(0.05, 0.9)), colormaps["YlOrRd"](np.linspace(0.2, 1)))
_REGIME_COLOURS = {"pre-Darcy": "#4477aa", "Darcy": "#dddddd", "Forchheimer": "#ee6677"}
_DRY_COLOUR = "#d9b778"
_ROUND_OFF = 1e-10  # relative differences of the head or pressure below this are round-off
_MIN_SPEED = 1e-18  # m/s, a nanometre in 30 years
_STAGNANT_SHARE = 1e-4  # no streamline is drawn where the speed is below this fraction of the high speeds
_MIN_IN_PLANE_SHARE = 0.2  # none is drawn where less than this fraction of the velocity lies within a slice

type Images = dict[str, np.ndarray]


def field_figure(pieces: list[Piece], landmarks: Landmarks, summary: dict[str, Any]) -> Picture:
    """Return the maps of one frame's fields. The arguments are in SI units, and the maps in the user's."""
    shown = DisplayUnits.of(summary)
    pieces, landmarks = list(map(shown.piece, pieces)), shown.landmarks(landmarks)
    pipes = next((piece for piece in pieces if piece.part == PIPES_PART), None)
    pieces = [piece for piece in pieces if piece is not pipes]
    units = {name: shown.unit(name) for name in shown.si}
    names = {name for piece in pieces for name in piece.values}
    potential = next((name for name in units if name in names - {"flux", "velocity", *DERIVED_FIELDS}), None)
    if landmarks.axes and potential:
        return radial_figure(pieces, landmarks, potential, shown, _time_text(summary))
    vectors = [name for name in ("flux", "velocity") if name in names]
    planes = choose_planes(pieces, landmarks, potential, pipes)
    at_rest = potential is not None and _is_uniform(pieces, potential)
    with style():
        picture, rows = _empty_maps(planes, bool(potential) + bool(vectors) + len(names & set(DERIVED_FIELDS)))
        for plane, row in zip(planes, rows, strict=True):
            images, panels = rasterize(pieces, plane), iter(row)
            if potential:
                axes = next(panels)
                _colour_map(axes, plane, images[potential], f"{potential} [{units[potential]}]", "viridis")
                if not at_rest:
                    _draw_contours(
                        axes, plane, rasterize([_smoothed_to_vertices(piece, potential) for piece in pieces], plane)
                    )
            if vectors:
                axes = next(panels)
                for name, colours in zip(vectors, _SPEED_COLOURS, strict=False):
                    _draw_speed(axes, plane, images[name], f"|{name}| [{units[name]}]", ListedColormap(colours))
                    if not at_rest:
                        _draw_streamlines(axes, plane, images[name])
            if "saturated_thickness" in names:
                dry_below = shown.value("saturated_thickness", summary["dry"]["below"])
                _draw_thickness(
                    next(panels), plane, images["saturated_thickness"], dry_below, units["saturated_thickness"]
                )
            if "regime" in names:
                _draw_regimes(next(panels), plane, images["regime"])
            for axes in row:
                if pipes:
                    draw_pipes(axes, plane, pipes, f"flow in the pipes [{units['rate']}]" if axes is row[0] else None)
                _label_map(axes, plane, images["part"], summary)
                draw_landmarks(axes, plane, landmarks, named=axes is row[0])
    return picture


def _empty_maps(planes: list[Plane], count: int) -> tuple[Picture, list[list[Axes]]]:
    """Return a picture with `count` empty maps for each plane: side by side, or stacked for a single wide plane."""
    shapes = [min(plane.y.size / plane.x.size, 1.5) for plane in planes]
    if len(planes) == 1 and shapes[0] < 0.55:
        picture = Picture(9.5, count * (7.4 * shapes[0] + 0.8), "compressed")
        return picture, [list(picture.subplots(count, 1, squeeze=False)[:, 0])]
    heights = [3.8 * shape + 0.9 for shape in shapes]
    picture = Picture(5.6 * count, sum(heights), "compressed")
    return picture, [list(row) for row in picture.subplots(len(planes), count, squeeze=False, height_ratios=shapes)]


def _is_uniform(pieces: list[Piece], potential: str) -> bool:
    """Return whether the head or pressure is the same everywhere, up to round-off."""
    values = np.concatenate([piece.values[potential] for piece in pieces if potential in piece.values])
    return bool(np.ptp(values) <= _ROUND_OFF * np.abs(values).max())


def _colour_map(axes: Axes, plane: Plane, values: np.ndarray, label: str, colours: Any, scale: Any = None) -> Any:
    """Draw an image of values on a map, and return its colour bar."""
    image = axes.imshow(values, colours, scale, origin="lower", extent=plane.extent, interpolation="nearest")
    return axes.figure.colorbar(image, ax=axes, label=label, aspect=20 * min(1, 2 * plane.y.size / plane.x.size))


def _smoothed_to_vertices(piece: Piece, name: str) -> Piece:
    """Return a piece with one field at the vertices, named "smooth". Contours of cell values would follow
    the facets.
    """
    if name not in piece.values or piece.on_points:
        return replace(piece, values={"smooth": piece.values[name]} if name in piece.values else {})
    corners = piece.points[piece.cells]
    weights = 1 / np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2)
    sums, totals = (
        np.bincount(piece.cells.ravel(), terms.ravel(), len(piece.points))
        for terms in (weights * piece.values[name][:, None], weights)
    )
    return replace(piece, values={"smooth": sums / np.where(totals > 0, totals, 1)}, on_points=True)


def _draw_contours(axes: Axes, plane: Plane, images: Images) -> None:
    values = np.ma.masked_invalid(images["smooth"])
    if not values.count() or np.ptp(values.compressed()) <= _ROUND_OFF * np.abs(values).max():
        return
    levels = np.asarray(MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(values.min(), values.max()))
    margin = 0.02 * (values.max() - values.min())  # a contour on a plateau would trace its noise
    levels = levels[(levels > values.min() + margin) & (levels < values.max() - margin)]
    lines = axes.contour(plane.x, plane.y, values, levels, colors="black", linewidths=0.6, linestyles="solid")
    for label in axes.clabel(lines, fmt=_level_text, fontsize=7):
        label.set(path_effects=HALO, in_layout=False)


def _level_text(level: float) -> str:
    plain, scientific = f"{level:.10g}", np.format_float_scientific(level, 9, trim="-", exp_digits=1).replace("+", "")
    return (scientific if len(scientific) + 1 < len(plain) else plain).replace("-", "−")


def _draw_speed(axes: Axes, plane: Plane, flow: np.ndarray, label: str, colours: ListedColormap) -> None:
    speed = np.linalg.norm(flow, axis=2)
    known = speed[np.isfinite(speed)]
    if not known.size:  # a slice that misses this part
        return
    highest = max(known.max(), _MIN_SPEED)
    lowest = max(np.quantile(known, 0.01), 1e-6 * highest)
    uneven = known.max() > max(30 * np.quantile(known, 0.2), _MIN_SPEED)
    scale = LogNorm(lowest, highest) if uneven else Normalize(0, highest)
    _colour_map(axes, plane, np.maximum(speed, lowest), label, colours, scale)


def _draw_streamlines(axes: Axes, plane: Plane, flow: np.ndarray) -> None:
    speed, within = np.linalg.norm(flow, axis=2), np.linalg.norm(flow[..., plane.axes], axis=2)
    if np.isnan(speed).all():
        return
    moving = (speed > max(_STAGNANT_SHARE * np.nanquantile(speed, 0.99), _MIN_SPEED)) & (
        within > _MIN_IN_PLANE_SHARE * speed
    )
    if moving.any():
        u, v = (np.ma.masked_where(~moving, flow[..., axis] / np.where(moving, within, 1)) for axis in plane.axes)
        # Far from the origin, the centres of the pixels are not as evenly spaced as Matplotlib demands.
        x, y = (np.linspace(centres[0], centres[-1], centres.size) for centres in (plane.x, plane.y))
        density = 0.7 * np.array([x.size, y.size]) / np.sqrt(x.size * y.size)
        axes.streamplot(x, y, u, v, tuple(density), color="#303840", linewidth=0.6, arrowsize=0.7, minlength=0.15)


def _draw_thickness(axes: Axes, plane: Plane, thickness: np.ndarray, dry_below: float, unit: str) -> None:
    colours = ListedColormap(colormaps["Blues"](np.linspace(0.15, 1))).with_extremes(under=_DRY_COLOUR)
    scale = Normalize(dry_below, max(np.nanmax(thickness), 2 * dry_below))
    _colour_map(axes, plane, thickness, f"saturated thickness [{unit}]", colours, scale)
    if (thickness < dry_below).any():
        axes.legend([Patch(color=_DRY_COLOUR)], ["dry"], loc="lower right", fontsize=8)


def _draw_regimes(axes: Axes, plane: Plane, regimes: np.ndarray) -> None:
    bar = _colour_map(axes, plane, regimes, "", ListedColormap(list(_REGIME_COLOURS.values())), Normalize(-0.5, 2.5))
    bar.set_ticks(range(len(_REGIME_COLOURS)), labels=list(_REGIME_COLOURS))


def _time_text(summary: dict[str, Any]) -> str:
    """Return the time of a frame as text for a title."""
    shown, time = DisplayUnits.of(summary), summary["time"]
    if shown.start:
        return shown.moment(time).removesuffix(" 00:00:00")
    unit, size = shown.time_unit(abs(time))
    return f"t = {time / size:.4g} {unit}" if summary["steps"] or time else "steady"


def _label_map(axes: Axes, plane: Plane, parts: np.ndarray, summary: dict[str, Any]) -> None:
    """Draw a map's axes and title, and the outline of a resolved conduit."""
    if np.unique(parts[np.isfinite(parts)]).size > 1:
        axes.contour(plane.x, plane.y, parts, [0.5], colors="#7a0177", linewidths=1)
    left, right, bottom, top = plane.extent
    title, length = _time_text(summary), DisplayUnits.of(summary).unit("length")
    if plane.normal is not None:
        title = f"{'xyz'[plane.normal]} = {plane.level:{'.4g' if abs(plane.level) < 1e4 else '.0f'}} {length}, {title}"
    stretch = (plane.y.size / plane.x.size) / ((top - bottom) / (right - left))
    if 1 / MAX_ASPECT_RATIO <= (top - bottom) / (right - left) <= MAX_ASPECT_RATIO:
        stretch = 1
    xlabel, ylabel = (f"{'xyz'[axis]} [{length}]" for axis in plane.axes)
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=xlabel, ylabel=ylabel, aspect=stretch)
    axes.set_title(title if abs(stretch - 1) < 0.01 else f"{title} (not to scale)")
    axes.locator_params(nbins=5)
