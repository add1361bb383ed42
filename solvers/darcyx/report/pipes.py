"""The drawing of a network of pipes on a map, coloured by its flow."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from darcyx.results.pixels import Plane
from darcyx.results.vtu import Piece

_COLOUR_DECADES = 3  # the decades of flow that the colours span
_LINE_WIDTHS = (0.8, 4.0)  # the line widths in points for the least and the most flow


def draw_pipes(axes: Axes, plane: Plane, pipes: Piece, label: str | None) -> None:
    """Draw all pipes as seen along the plane's normal, with a colour bar if a `label` is given."""
    flows = np.abs(pipes.values["rate"])
    most = flows.max() or 1.0
    least = float(np.clip(flows.min(), most / 10**_COLOUR_DECADES, most / 2))
    scale = LogNorm(least, most, clip=True)
    order = np.argsort(flows)
    flows, segments = flows[order].clip(least), list(pipes.points[pipes.cells[order]][..., plane.axes])
    widths = np.interp(scale(flows), (0, 1), _LINE_WIDTHS)
    axes.add_collection(LineCollection(segments, colors="white", linewidths=widths + 1.2, capstyle="round", zorder=3))
    lines = LineCollection(
        segments, array=flows, cmap="plasma_r", norm=scale, linewidths=widths, capstyle="round", zorder=3
    )
    axes.add_collection(lines)
    if label:
        axes.figure.colorbar(lines, ax=axes, label=label, aspect=20 * min(1, 2 * plane.y.size / plane.x.size))
