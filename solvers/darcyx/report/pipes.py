"""The drawing of a network of pipes on a map, coloured by its flow."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from darcyx.report.figures import axis_label
from darcyx.report.legends import Layer
from darcyx.results.pixels import Plane
from darcyx.results.vtu import PIPES_PART, Piece

LINE_WIDTHS = (1.2, 5.0)  # the line widths in points for the least and the most flow
_COLOUR_DECADES = 3  # the decades of flow that the colours span


def pipe_layer(flows: np.ndarray, unit: str) -> Layer:
    """Return the colours for these magnitudes of the flow in the pipes."""
    most = flows.max() or 1.0
    scale = LogNorm(float(np.clip(flows.min(), most / 10**_COLOUR_DECADES, most / 2)), most, clip=True)
    return Layer(PIPES_PART, colormaps["autumn_r"], scale, axis_label("flow in the pipes", unit))


def links_by_flow(plane: Plane, pipes: Piece, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """Return the links as seen along the plane's normal, and their places on the colour scale, in rising order."""
    flows = layer.clipped(pipes.values | {PIPES_PART: np.abs(pipes.values["rate"])})
    order = np.argsort(flows)
    return pipes.points[pipes.cells[order]][..., plane.axes], np.asarray(layer.scale(flows[order]))


def draw_pipes(axes: Axes, plane: Plane, pipes: Piece, layer: Layer) -> None:
    """Draw the pipes with a colour and a width that show their flow, or else the field of the layer."""
    segments, shares = links_by_flow(plane, pipes, layer)
    widths = np.interp(shares, (0, 1), LINE_WIDTHS)
    for colours, margin in (("black", 1.2), (layer.colours(shares), 0)):
        axes.add_collection(
            LineCollection(list(segments), colors=colours, linewidths=widths + margin, capstyle="round", zorder=3)
        )


def draw_pipe_lines(axes: Axes, plane: Plane, pipes: Piece) -> None:
    """Draw the pipes as plain lines."""
    segments = list(pipes.points[pipes.cells][..., plane.axes])
    axes.add_collection(LineCollection(segments, colors="#7a0177", linewidths=1.5, capstyle="round", zorder=3))
