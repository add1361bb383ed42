"""The maps of a transient run, through whose output times the reader can step.

Matplotlib draws each map's axes, colour bars and landmarks once, on a transparent picture. Each time is drawn in SVG
beneath that picture.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from darcyx.report import svg
from darcyx.report.figures import axis_label, style
from darcyx.report.legends import (
    CHANGE,
    Layer,
    Legend,
    choose_legends,
    potential_layer,
    sample_values,
    solute_layer,
    with_pipe_values,
)
from darcyx.report.page import View
from darcyx.report.pipes import draw_pipe_lines, pipe_layer
from darcyx.report.radial import BAND_COLOUR, LINE_COLOUR, Profile, mark_probe, set_radial_axis, well_position
from darcyx.report.scales import ROUND_OFF
from darcyx.report.scene import Images, Scene, Snapshot
from darcyx.report.sheet import Panel, count_bars, stacked_panels
from darcyx.results.frames import Frame, read_frame
from darcyx.results.pixels import Plane, rasterize

_MAX_TIMES = 40
_MAX_CELLS_READ = 2_000_000  # the cells of all times together
_CONTOUR_COARSENING, _ARROW_COARSENING = 3, 22  # the pixels of a map for each point of a contour, and for each arrow
_RADIAL_SHAPE = 0.45  # the height of a radial chart over its width

type Snapshots = Callable[[], Iterator[Snapshot]]  # reads the frames again, since all together may not fit in memory


def choose_frames(series: list[Frame], cells: int) -> list[Frame]:
    """Return as many evenly spread frames as a report can hold, with the first and the last."""
    count = min(len(series), _MAX_TIMES, max(2, _MAX_CELLS_READ // cells))
    return [series[round(index)] for index in np.linspace(0, len(series) - 1, count)]


def make_views(scene: Scene, folder: Path, series: list[Frame]) -> list[View]:
    """Return each map of a run at the times of some of its frames."""

    def snapshots() -> Iterator[Snapshot]:
        return (Snapshot.of(read_frame(folder, frame), scene.shown) for frame in series)

    with style():
        return _radial_views(scene, snapshots) if scene.is_radial else _map_views(scene, snapshots)


@dataclass(frozen=True)
class _Drawing:
    """A map whose times are being drawn."""

    panel: Panel
    times: list[str]

    @property
    def box(self) -> np.ndarray:
        """Return the left, top, width and height of the map on its picture, in the units of the SVG."""
        box = self.panel.axes.get_position()
        return np.asarray(np.tile(self.size, 2) * [box.x0, 1 - box.y1, box.width, box.height])

    @property
    def size(self) -> np.ndarray:
        return np.asarray(svg.UNITS_PER_INCH * self.panel.picture.get_size_inches())

    @property
    def canvas(self) -> svg.Canvas:
        return svg.Canvas(*self.box[2:])

    def view(self, title: str, place: str = "") -> View:
        """Return the finished map."""
        self.panel.picture.set(facecolor="none", dpi=130)
        self.panel.axes.set_facecolor("none")
        overlay = svg.image(self.panel.picture.png(), *self.size)
        return View(title, place, tuple(self.size), tuple(self.box), self.times, overlay)


def _images_with_change(scene: Scene, snapshots: Snapshots) -> Iterator[tuple[Snapshot, Plane, Images]]:
    """Yield the images of each time on each plane, with the change of the head since the first time."""
    start: dict[Plane, np.ndarray] = {}
    for snapshot in snapshots():
        for plane in scene.planes:
            images = scene.scalars(snapshot, plane)
            if scene.potential:
                images[CHANGE] = images[scene.potential] - start.setdefault(plane, images[scene.potential])
            yield snapshot, plane, images


def _map_views(scene: Scene, snapshots: Snapshots) -> list[View]:
    frames = (with_pipe_values(images, snapshot) for snapshot, _, images in _images_with_change(scene, snapshots))
    legends = choose_legends(scene, sample_values(frames))
    pipes = None
    if scene.snapshot.pipes:
        flows = [np.abs(snapshot.pipes.values["rate"]) for snapshot in snapshots() if snapshot.pipes]
        pipes = pipe_layer(np.concatenate(flows), scene.shown.unit("rate"))
    drawings = {plane: _empty_maps(scene, plane, legends, pipes) for plane in scene.planes}
    coarse = {
        plane: (plane.coarsened(_CONTOUR_COARSENING), plane.coarsened(_ARROW_COARSENING)) for plane in scene.planes
    }
    start: dict[Plane, np.ndarray] = {}
    for snapshot, plane, images in _images_with_change(scene, snapshots):
        for_contours, for_arrows = coarse[plane]
        smooth = {}
        if scene.potential:
            now = scene.smooth_image(scene.potential, snapshot, for_contours)
            smooth = {scene.potential: now, CHANGE: now - start.setdefault(plane, now)}
        for legend, drawing in zip(legends, drawings[plane], strict=True):
            if legend.is_of_solute:
                drawing.times.append(_draw_solute(drawing.canvas, scene, legend, images, snapshot, for_contours))
                continue
            parts = _draw_colours(drawing.canvas, scene, legend, images, for_contours, smooth)
            if legend.has_directions:
                parts += [drawing.canvas.arrows(for_arrows, flow) for flow in scene.directions(snapshot, for_arrows)]
            if pipes and snapshot.pipes and legend is legends[0]:
                parts.append(drawing.canvas.pipes(plane, snapshot.pipes, pipes))
            drawing.times.append("".join(parts))
    return [
        drawings[plane][number].view(legend.title, scene.slice_text(plane))
        for number, legend in enumerate(legends)
        for plane in scene.planes
    ]


def _draw_colours(
    canvas: svg.Canvas, scene: Scene, legend: Legend, images: Images, plane: Plane, smooth: Images
) -> list[str]:
    """Return one time of a map in colours, with the contours of its image in `smooth`, which lies on `plane`.

    The head has a new scale at each time, since a general rise or fall would otherwise use up all the colours.
    """
    layers, name, lines = legend.layers, legend.layers[0].image, []
    if legend.has_contours and (sample := sample_values([{name: images[name]}])):
        own = potential_layer(scene, sample[name])
        if name == scene.potential:
            layers = [own, *layers[1:]]
            lines.append(canvas.ticks(own))
        if np.ptp(sample[name]) > ROUND_OFF * np.nanmax(np.abs(images[scene.potential])):
            # A contour of the change at zero would trace noise.
            levels = [level for level in own.contour_levels if level or name != CHANGE]
            lines.append(canvas.contours(plane, smooth[name], levels))
    return [canvas.colours(layers, images), *lines]


def _draw_solute(
    canvas: svg.Canvas, scene: Scene, legend: Legend, images: Images, snapshot: Snapshot, plane: Plane
) -> str:
    """Return one time of a map of the transport. It has a scale of its own, since a plume fades as it spreads."""
    name, dry = legend.layers[0].image, legend.layers[1:]
    sample = sample_values([with_pipe_values(images, snapshot)]).get(name, np.zeros(1))
    layer = solute_layer(scene, name, sample)
    in_pipes = canvas.pipes(plane, snapshot.pipes, layer) if snapshot.pipes and name in snapshot.pipes.values else ""
    levels = legend.outline_levels
    outline = canvas.contours(plane, scene.smooth_image(name, snapshot, plane), levels) if levels else ""
    return canvas.colours([layer, *dry], images) + canvas.ticks(layer) + outline + in_pipes


def _empty_maps(scene: Scene, plane: Plane, legends: list[Legend], pipes: Layer | None) -> list[_Drawing]:
    """Return a map for each legend, with all that does not change in time. The first has the pipes' colour bar."""
    parts, drawings = scene.scalars(scene.snapshot, plane)["part"], []
    for legend in legends:
        (panel,) = stacked_panels([plane.y.size / plane.x.size], count_bars(legends, pipes is not None))
        bars = [layer for layer in legend.layers if layer.label is not None]
        if pipes and legend is legends[0] and not legend.is_of_solute:
            bars.append(pipes)
        elif scene.snapshot.pipes and not legend.is_of_solute:
            draw_pipe_lines(panel.axes, plane, scene.snapshot.pipes)
        for number, layer in enumerate(bars):
            panel.add_bar(number, layer, has_ticks=layer.image not in (scene.potential, *scene.solutes))
        panel.annotate(scene, plane, legend, parts, ", ".join(filter(None, (legend.title, scene.slice_text(plane)))))
        drawings.append(_Drawing(panel, []))
    return drawings


def _radial_views(scene: Scene, snapshots: Snapshots) -> list[View]:
    """Return the profile of each field of an axisymmetric run, and its section if it has layers."""
    views = []
    for name in (scene.potential, *scene.solutes):
        profiles = [Profile.of(scene, snapshot, name) for snapshot in snapshots()]
        values = np.concatenate([profile.values for profile in profiles])
        if name == scene.potential or values.any():
            layer = potential_layer(scene, values) if name == scene.potential else solute_layer(scene, name, values)
            views.append(_profile_view(scene, profiles, layer))
            views += [_section_view(scene, snapshots, profiles[0], layer)] if profiles[0].has_layers else []
    return views


def _profile_view(scene: Scene, profiles: list[Profile], layer: Layer) -> View:
    drawing = _Drawing(stacked_panels([_RADIAL_SHAPE], 1)[0], [])
    axes, ends = drawing.panel.axes, np.array([layer.scale.vmin, layer.scale.vmax])
    ends += 0.05 * np.ptp(ends) * np.array([-1, 1])
    axes.set(ylim=ends, ylabel=layer.label)
    axes.grid(alpha=0.6)
    set_radial_axis(axes, scene, profiles[0])
    for name, (x, *_) in scene.landmarks.probes.items():
        mark_probe(axes, name, (x - well_position(scene), ends[0]))
    for profile in profiles:
        radii, values = np.append(profile.radii, profile.radii[::-1]), np.append(profile.lowest, profile.highest[::-1])
        fractions = (axes.transScale + axes.transLimits).transform(np.column_stack([radii, values]))
        band = f'fill="{BAND_COLOUR}" stroke="{LINE_COLOUR}" stroke-width="4"'
        drawing.times.append(svg.path([drawing.canvas.place(fractions)], band))
    return drawing.view(layer.image)


def _section_view(scene: Scene, snapshots: Snapshots, profile: Profile, layer: Layer) -> View:
    drawing = _Drawing(stacked_panels([_RADIAL_SHAPE], 1)[0], [])
    axes, log_radii, heights = drawing.panel.axes, np.log(profile.corners[..., 0]), profile.corners[..., 1]
    axes.set(ylim=(heights.min(), heights.max()), ylabel=axis_label("z", scene.shown.unit("length")))
    set_radial_axis(axes, scene, profile)
    drawing.panel.add_bar(0, layer)
    for name, (x, _, z) in scene.landmarks.probes.items():
        mark_probe(axes, name, (x - well_position(scene), z))
    centres = (np.arange(400) + 0.5) / 400
    plane = Plane((0, 2), *(values.min() + centres * np.ptp(values) for values in (log_radii, heights)))
    for snapshot in snapshots():
        pieces = [
            replace(
                piece, points=np.column_stack([np.log(piece.points[:, 0] - well_position(scene)), piece.points[:, 1:]])
            )
            for piece in snapshot.pieces
        ]
        drawing.times.append(drawing.canvas.colours([layer], rasterize(pieces, plane)))
    return drawing.view("section" if layer.image == scene.potential else f"section of {layer.image}")
