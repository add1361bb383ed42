"""The picture of an axisymmetric run: its potential against the logarithm of the radius."""

import numpy as np
from matplotlib.collections import PolyCollection

from darcyx.report.figures import Picture, axis_label, chart_grid, short_label, style
from darcyx.report.marks import HALO
from darcyx.report.shown import DisplayUnits
from darcyx.results.landmarks import Landmarks
from darcyx.results.vtu import Piece


def radial_figure(pieces: list[Piece], landmarks: Landmarks, name: str, shown: DisplayUnits, title: str) -> Picture:
    """Return the profile of an axisymmetric run, and its section if it has layers. All data are in the user's units."""
    ((axis, *_),) = landmarks.axes.values()
    corners = np.vstack([piece.points[piece.cells[:, :4]][..., ::2] - [axis, 0] for piece in pieces])
    values = np.concatenate(
        [piece.values[name][piece.cells].mean(axis=1) if piece.on_points else piece.values[name] for piece in pieces]
    )
    radii, column = np.unique(corners[..., 0].mean(axis=1).astype(np.float32), return_inverse=True)
    lowest, highest = np.full(radii.size, np.inf), np.full(radii.size, -np.inf)
    np.minimum.at(lowest, column, values)
    np.maximum.at(highest, column, values)
    label, length = axis_label(name, shown.unit(name)), shown.unit("length")
    with style():
        picture, charts = chart_grid(1 + (values.size > radii.size), 1, width=9.5)
        charts[0].set(title=title, ylabel=label)
        charts[0].fill_between(radii, lowest, highest, facecolor="#c6d7ea", edgecolor="C0", linewidth=1.5)
        if all("saturated_thickness" in piece.values for piece in pieces):
            thickness = np.concatenate([piece.values["saturated_thickness"] for piece in pieces])[np.argsort(column)]
            right = charts[0].twinx()
            right.plot(radii, thickness, "--", color="C1")
            right.set(ylim=0, ylabel=axis_label("saturated thickness (dashed)", shown.unit("saturated_thickness")))
        for section in charts[1:]:
            cells = section.add_collection(PolyCollection(list(corners), array=values, edgecolors="face"))
            section.set(ylim=(corners[..., 1].min(), corners[..., 1].max()), ylabel=axis_label("z", length))
            picture.colorbar(cells, ax=section, label=label)
        for chart in charts:
            chart.set(xscale="log", xlim=(corners[..., 0].min(), corners[..., 0].max()), xlabel=axis_label("r", length))
        for probe, (x, _, z) in landmarks.probes.items():
            place = (x - axis, z if charts[1:] else np.interp(np.log(x - axis), np.log(radii), lowest))
            charts[-1].plot(*place, "^", color="black", mec="white", markersize=7)
            charts[-1].annotate(short_label(probe), place, (5, 4), textcoords="offset points", path_effects=HALO)
    return picture
