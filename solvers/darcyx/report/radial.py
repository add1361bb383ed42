"""The picture of an axisymmetric run: its head or pressure against the logarithm of the radius."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from darcyx.report.figures import Picture, axis_label, chart_grid, short_label, style
from darcyx.report.marks import HALO
from darcyx.report.scene import Scene, Snapshot

BAND_COLOUR, LINE_COLOUR = "#c6d7ea", "#1f77b4"


@dataclass(frozen=True, eq=False)
class Profile:
    """One scalar field of an axisymmetric run at one time."""

    corners: np.ndarray  # the radius and the elevation of each cell's corners
    values: np.ndarray  # in each cell
    ring: np.ndarray  # the number of each cell's ring
    radii: np.ndarray  # the middle of each ring
    lowest: np.ndarray  # the least value in each ring, over all layers
    highest: np.ndarray

    @classmethod
    def of(cls, scene: Scene, snapshot: Snapshot, name: str) -> "Profile":
        pieces = snapshot.pieces
        corners = np.vstack(
            [piece.points[piece.cells[:, :4]][..., ::2] - [well_position(scene), 0] for piece in pieces]
        )
        values = np.concatenate(
            [
                piece.values[name][piece.cells].mean(axis=1) if piece.on_points else piece.values[name]
                for piece in pieces
            ]
        )
        radii, ring = np.unique(corners[..., 0].mean(axis=1).astype(np.float32), return_inverse=True)
        lowest, highest = np.full(radii.size, np.inf), np.full(radii.size, -np.inf)
        np.minimum.at(lowest, ring, values)
        np.maximum.at(highest, ring, values)
        return cls(corners, values, ring, radii, lowest, highest)

    @property
    def has_layers(self) -> bool:
        return self.values.size > self.radii.size


def well_position(scene: Scene) -> float:
    """Return the x coordinate of the axis of an axisymmetric run."""
    ((x, *_),) = scene.landmarks.axes.values()
    return x


def set_radial_axis(axes: Axes, scene: Scene, profile: Profile) -> None:
    """Give a chart a logarithmic axis from the wellbore to the rim."""
    radii = profile.corners[..., 0]
    axes.set(xscale="log", xlim=(radii.min(), radii.max()), xlabel=axis_label("r", scene.shown.unit("length")))


def mark_probe(axes: Axes, name: str, place: tuple[float, float]) -> None:
    """Draw a probe and its name on a radial chart."""
    axes.plot(*place, "^", color="black", mec="white", markersize=7, clip_on=False)
    axes.annotate(short_label(name), place, (5, 4), textcoords="offset points", path_effects=HALO)


def radial_figure(scene: Scene) -> Picture:
    """Return the profile of an axisymmetric run, and its section if it has layers."""
    shown, pieces, profile = scene.shown, scene.snapshot.pieces, Profile.of(scene, scene.snapshot, scene.potential)
    label, radii, heights = (
        axis_label(scene.potential, shown.unit(scene.potential)),
        profile.radii,
        profile.corners[..., 1],
    )
    solutes = {name: own for name in scene.solutes if (own := Profile.of(scene, scene.snapshot, name)).values.any()}
    with style():
        picture, all_charts = chart_grid(1 + profile.has_layers + len(solutes), 1, width=10.4, height=4.2)
        charts = all_charts[: 1 + profile.has_layers]
        for chart, (name, own) in zip(all_charts[len(charts) :], solutes.items(), strict=True):
            chart.fill_between(radii, own.lowest, own.highest, fc=BAND_COLOUR, ec=LINE_COLOUR, linewidth=1.5)
            chart.set(ylabel=axis_label(short_label(name), shown.unit(name)))
        charts[0].set(title=scene.time_text(scene.summary["time"]), ylabel=label)
        charts[0].fill_between(radii, profile.lowest, profile.highest, fc=BAND_COLOUR, ec=LINE_COLOUR, linewidth=1.5)
        if all("saturated_thickness" in piece.values for piece in pieces):
            thickness = np.concatenate([piece.values["saturated_thickness"] for piece in pieces])
            right = charts[0].twinx()
            right.plot(radii, thickness[np.argsort(profile.ring)], "--", color="C1")
            right.set(ylim=0, ylabel=axis_label("saturated thickness (dashed)", shown.unit("saturated_thickness")))
        for section in charts[1:]:
            cells = PolyCollection(list(profile.corners), array=profile.values, edgecolors="face")
            section.set(ylim=(heights.min(), heights.max()), ylabel=axis_label("z", shown.unit("length")))
            picture.colorbar(section.add_collection(cells), ax=section, label=label)
        for chart in all_charts:
            set_radial_axis(chart, scene, profile)
        for name, (x, _, z) in scene.landmarks.probes.items():
            r = x - well_position(scene)
            mark_probe(
                charts[-1], name, (r, z if profile.has_layers else np.interp(np.log(r), np.log(radii), profile.lowest))
            )
    return picture
