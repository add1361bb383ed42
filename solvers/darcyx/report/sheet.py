"""The layout of large maps on a picture, with their axes, colour bars and landmarks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch

from darcyx.report.figures import Picture
from darcyx.report.legends import DRY_COLOUR, Layer, Legend
from darcyx.report.marks import draw_landmarks
from darcyx.report.scene import DRY, Scene
from darcyx.results.pixels import Plane

# In inches. A fixed layout is much quicker than Matplotlib's automatic one.
_WIDTH, _MAX_MAP_HEIGHT = 10.4, 5.6
_LEFT, _TOP, _BOTTOM = 1.0, 0.4, 0.55  # the margins of each map
BAR_GAP, BAR_WIDTH, _BAR_SLOT = 0.15, 0.16, 1.2
_ROOM_FOR_TICKS = 50  # points


@dataclass(frozen=True)
class Panel:
    """One map on a picture."""

    picture: Picture
    axes: Axes

    def add_bar(self, number: int, layer: Layer, drawn: Any = None, has_ticks: bool = True) -> None:
        """Add a layer's colour bar to the right of the map. `drawn` is the layer's image, if the map has that."""
        box, inch = self.axes.get_position(), 1 / self.picture.get_figwidth()
        place = box.x1 + inch * (BAR_GAP + number * _BAR_SLOT), box.y0, inch * BAR_WIDTH, box.height
        colours = drawn or ScalarMappable(layer.scale, layer.colours)
        bar = self.picture.colorbar(colours, cax=self.picture.add_axes(place), label=layer.label)
        ticks = layer.ticks if has_ticks else {}
        bar.set_ticks(list(ticks), labels=list(ticks.values()))
        bar.minorticks_off()
        if not has_ticks:
            bar.ax.yaxis.labelpad = _ROOM_FOR_TICKS

    def annotate(self, scene: Scene, plane: Plane, legend: Legend, parts: np.ndarray, title: str) -> None:
        """Draw the map's axes, its title, its landmarks, and the outline of a resolved conduit."""
        axes, (left, right, bottom, top) = self.axes, plane.extent
        if np.unique(parts[np.isfinite(parts)]).size > 1:
            axes.contour(plane.x, plane.y, parts, [0.5], colors="#7a0177", linewidths=1)
        is_to_scale = abs(plane.y.size / plane.x.size * (right - left) / (top - bottom) - 1) < 0.02
        xlabel, ylabel = (f"{'xyz'[axis]} [{scene.shown.unit('length')}]" for axis in plane.axes)
        axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=xlabel, ylabel=ylabel)
        axes.set_title(title if is_to_scale else f"{title} (not to scale)", y=1)
        axes.locator_params(nbins=6)
        draw_landmarks(axes, plane, scene.landmarks, named=True)
        if any(layer.image == DRY for layer in legend.layers):
            axes.legend([Patch(color=DRY_COLOUR)], ["dry"], loc="lower right")


def stacked_panels(shapes: list[float], bar_count: int) -> list[Panel]:
    """Return empty maps below one another on a new picture. Each shape is a map's height over its width."""
    widths = [min(_WIDTH - _LEFT - max(bar_count, 1) * _BAR_SLOT, _MAX_MAP_HEIGHT / shape) for shape in shapes]
    height = sum(width * shape + _TOP + _BOTTOM for width, shape in zip(widths, shapes, strict=True))
    picture, panels, top = Picture(_WIDTH, height, "none"), [], height
    for width, shape in zip(widths, shapes, strict=True):
        bottom = top - _TOP - width * shape
        axes = picture.add_axes((_LEFT / _WIDTH, bottom / height, width / _WIDTH, width * shape / height))
        panels.append(Panel(picture, axes))
        top = bottom - _BOTTOM
    return panels


def count_bars(legends: list[Legend], has_pipes: bool) -> int:
    """Return the most colour bars that any of the maps needs. The first map also has that of the pipes."""
    counts = [sum(layer.label is not None for layer in legend.layers) for legend in legends]
    return max(count + (has_pipes and number == 0) for number, count in enumerate(counts))
