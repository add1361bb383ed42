"""The drawing of wells, probes and named boundaries on a map."""

import itertools

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from darcyx.report.figures import short_label
from darcyx.results.landmarks import Landmarks
from darcyx.results.pixels import Plane

HALO = [patheffects.withStroke(linewidth=2, foreground="white")]  # black text can then be read on any colour
_BOUNDARY_COLOURS = ("#d62728", "#ff7f0e", "#e377c2", "#8c564b", "#17becf", "#7f7f7f")
_MAX_LABELS = 12  # with more landmarks of one kind, their names would hide the map
# A landmark further from a slice than this fraction of the map's smaller side is left out.
_MAX_DISTANCE_FROM_SLICE = 0.05


def draw_landmarks(axes: Axes, plane: Plane, landmarks: Landmarks, named: bool) -> None:
    """Draw the boundaries, wells, pipe ends and probes on a map, with their names if `named` is set."""
    named_boundaries = named and len(landmarks.boundaries) <= _MAX_LABELS
    for (name, facets), colour in zip(landmarks.boundaries.items(), itertools.cycle(_BOUNDARY_COLOURS)):
        segments = _cut_by_plane(np.array(facets), plane)
        segments = segments[_in_view(segments.mean(axis=1), plane)]
        if len(segments):
            axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=2.5, zorder=4, clip_on=False))
        if len(segments) and named_boundaries:
            middles = segments.mean(axis=1)
            _draw_label(
                axes, name, middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()], plane, colour
            )
    probes, ends = ({name: [point] for name, point in kind.items()} for kind in (landmarks.probes, landmarks.pipe_ends))
    kinds = ((landmarks.wells, "o", "white", True), (ends, "s", "white", True), (probes, "^", "black", False))
    for items, marker, face, below in kinds:
        for name, points in items.items():
            shown = np.array(points)[:, plane.axes]
            if (items is ends or _is_near_slice(np.array(points), plane)) and _in_view(shown, plane).any():
                edge = "black" if face == "white" else "white"
                axes.plot(*shown.T, color="black", marker=marker, markersize=6, mfc=face, mec=edge, zorder=5)
                if named and len(items) <= _MAX_LABELS:
                    _draw_label(axes, name, shown.mean(axis=0), plane, "black", below)


def _cut_by_plane(facets: np.ndarray, plane: Plane) -> np.ndarray:
    """Return the segments in which facets meet the plane."""
    if plane.normal is None or facets.shape[1] == 2:  # a line in 3D is shown from above
        return facets[: None if plane.normal in (None, 2) else 0][..., plane.axes]
    starts, ends = (facets[:, list(side)] for side in zip(*_facet_edges(facets.shape[1]), strict=True))
    low, high = starts[..., plane.normal] - plane.level, ends[..., plane.normal] - plane.level
    crossed = (low > 0) != (high > 0)
    crossed &= crossed.sum(axis=1, keepdims=True) == 2
    share = (low[crossed] / (low - high)[crossed])[:, None]
    return np.asarray((starts[crossed] + share * (ends - starts)[crossed])[:, plane.axes].reshape(-1, 2, 2))


def _facet_edges(vertices: int) -> list[tuple[int, int]]:
    """Return the edges of a triangle or a quadrilateral whose vertices are in Basix's order."""
    return [(0, 1), (1, 2), (2, 0)] if vertices == 3 else [(0, 1), (1, 3), (3, 2), (2, 0)]


def _in_view(points: np.ndarray, plane: Plane) -> np.ndarray:
    return np.asarray((np.abs(plane.fractions(points) - 0.5) <= 0.501).all(axis=1))


def _is_near_slice(points: np.ndarray, plane: Plane) -> bool:
    if plane.normal is None:
        return True
    reach, levels = _MAX_DISTANCE_FROM_SLICE * min(np.ptp(plane.x), np.ptp(plane.y)), points[:, plane.normal]
    return bool(levels.min() - reach <= plane.level <= levels.max() + reach)


def _draw_label(axes: Axes, name: str, point: np.ndarray, plane: Plane, colour: str, below: bool = False) -> None:
    """Write a name beside a point, on a side that lies within the map."""
    x, y = plane.fractions(point)
    left, below = x > 0.75, y > 0.85 or (below and y > 0.15)
    text = axes.annotate(
        short_label(name),
        tuple(point),
        (-5 if left else 5, -4 if below else 4),
        textcoords="offset points",
        horizontalalignment="right" if left else "left",
        verticalalignment="top" if below else "bottom",
        color=colour,
        fontweight="bold",
        fontsize=8,
        path_effects=HALO,
        annotation_clip=False,
        zorder=6,
    )
    text.set_in_layout(False)
