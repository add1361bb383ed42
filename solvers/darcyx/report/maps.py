"""The picture of a run's fields at one time: the head with its contours, and the speed with streamlines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from darcyx.report.figures import Picture, style
from darcyx.report.legends import Legend, choose_legends, sample_values, with_pipe_values
from darcyx.report.marks import HALO
from darcyx.report.pipes import draw_pipe_lines, draw_pipes, pipe_layer
from darcyx.report.radial import radial_figure
from darcyx.report.scales import level_text
from darcyx.report.scene import Images, Scene
from darcyx.report.sheet import Panel, count_bars, stacked_panels
from darcyx.results.landmarks import Landmarks
from darcyx.results.pixels import Plane
from darcyx.results.vtu import Piece


def field_figure(pieces: list[Piece], landmarks: Landmarks, summary: dict[str, Any]) -> Picture:
    """Return the maps of one frame's fields. The arguments are in SI units, and the maps in the user's."""
    return scene_figure(Scene(pieces, landmarks, summary))


def scene_figure(scene: Scene) -> Picture:
    """Return all maps of the frame from which a scene was made, below one another."""
    if scene.is_radial:
        return radial_figure(scene)
    images = {plane: scene.scalars(scene.snapshot, plane) for plane in scene.planes}
    legends = choose_legends(scene, sample_values(with_pipe_values(item, scene.snapshot) for item in images.values()))
    return draw_maps(scene, [(legend, plane) for legend in legends for plane in scene.planes], images)


def draw_maps(scene: Scene, maps: list[tuple[Legend, Plane]], images: dict[Plane, Images]) -> Picture:
    """Return a picture of some maps, each with its legend and its plane. Those of the first legend colour the pipes."""
    pipes = scene.snapshot.pipes
    with style():
        if not maps:  # the case writes only fields that have no map, such as a gas's density
            return Picture(1, 1)
        shapes = [plane.y.size / plane.x.size for _, plane in maps]
        panels = stacked_panels(shapes, count_bars([legend for legend, _ in maps], pipes is not None))
        for panel, (legend, plane) in zip(panels, maps, strict=True):
            _draw_map(panel, scene, legend, plane, images[plane])
            if pipes and legend.layers[0].image in pipes.values and legend.is_of_solute:
                draw_pipes(panel.axes, plane, pipes, legend.layers[0])
            elif pipes and legend is maps[0][0]:
                layer = pipe_layer(np.abs(pipes.values["rate"]), scene.shown.unit("rate"))
                draw_pipes(panel.axes, plane, pipes, layer)
                panel.add_bar(count_bars([legend], False), layer)
            elif pipes:
                draw_pipe_lines(panel.axes, plane, pipes)
            words = legend.title, scene.slice_text(plane), scene.time_text(scene.summary["time"])
            panel.annotate(scene, plane, legend, images[plane]["part"], ", ".join(filter(None, words)))
    return panels[0].picture


def _draw_map(panel: Panel, scene: Scene, legend: Legend, plane: Plane, images: Images) -> None:
    for number, layer in enumerate(legend.layers):
        options: dict[str, Any] = {"origin": "lower", "extent": plane.extent, "interpolation": "nearest"}
        image = panel.axes.imshow(layer.clipped(images), layer.colours, layer.scale, aspect="auto", **options)
        if layer.label is not None:
            panel.add_bar(number, layer, image)
    if legend.has_contours and not scene.snapshot.is_uniform(scene.potential):
        head = scene.smooth_image(scene.potential, scene.snapshot, plane)
        _draw_contours(panel.axes, plane, head, legend.layers[0].contour_levels)
    if legend.outline_levels:
        zone = scene.smooth_image(legend.layers[0].image, scene.snapshot, plane)
        _draw_contours(panel.axes, plane, zone, legend.outline_levels)
    if legend.has_directions:
        for directions in scene.directions(scene.snapshot, plane):
            _draw_streamlines(panel.axes, plane, directions)


def _draw_contours(axes: Axes, plane: Plane, image: np.ndarray, levels: list[float]) -> None:
    values = np.ma.masked_invalid(image)
    if values.count() and (levels := [level for level in levels if values.min() < level < values.max()]):
        lines = axes.contour(plane.x, plane.y, values, levels, colors="black", linewidths=0.6, linestyles="solid")
        axes.set(xlim=plane.extent[:2], ylim=plane.extent[2:])  # the labels are placed on the screen
        for label in axes.clabel(lines, fmt=level_text, fontsize=8):
            label.set(path_effects=HALO)


def _draw_streamlines(axes: Axes, plane: Plane, directions: np.ndarray) -> None:
    if np.isfinite(directions).any():
        u, v = np.ma.masked_invalid(directions).transpose(2, 0, 1)
        # Far from the origin, the centres of the pixels are not as evenly spaced as Matplotlib demands.
        x, y = (np.linspace(centres[0], centres[-1], centres.size) for centres in (plane.x, plane.y))
        density = 0.7 * np.array([x.size, y.size]) / np.sqrt(x.size * y.size)
        axes.streamplot(x, y, u, v, tuple(density), color="#303840", linewidth=0.7, arrowsize=0.9, minlength=0.15)
