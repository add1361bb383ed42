"""The pictures of a run that was refined to an accuracy: its final mesh, and how its errors fell."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from darcyx.report.figures import Picture, chart_grid, legend, style
from darcyx.report.marks import draw_landmarks
from darcyx.report.planes import MAX_ASPECT_RATIO, choose_planes
from darcyx.report.shown import DisplayUnits
from darcyx.results.landmarks import Landmarks
from darcyx.results.pixels import Plane, rasterize
from darcyx.results.vtu import PIPES_PART, Piece

_MAX_DRAWN_CELLS = 200_000  # more outlines would merge into one colour, so only the cells' sizes are shown
_CORNER_COUNTS = {"triangle": 3, "triangle6": 3, "quad": 4}


def mesh_figure(pieces: list[Piece], landmarks: Landmarks, summary: dict[str, Any]) -> Picture:
    """Return the outlines of the cells of a 2D mesh, or the sizes of those of a 3D one in three slices."""
    shown = DisplayUnits.of(summary)
    pieces, landmarks = [shown.piece(piece) for piece in pieces if piece.part != PIPES_PART], shown.landmarks(landmarks)
    planes, length = choose_planes(pieces, landmarks, None), shown.unit("length")
    has_outlines = len(planes) == 1 and sum(len(piece.cells) for piece in pieces) <= _MAX_DRAWN_CELLS
    with style():
        picture, charts = chart_grid(len(planes), 3, *((9.0, 6.0) if len(planes) == 1 else (4.6, 3.6)))
        for axes, plane in zip(charts, planes, strict=True):
            left, right, bottom, top = plane.extent
            names = [f"{'xyz'[axis]} [{length}]" for axis in plane.axes]
            axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=names[0], ylabel=names[1])
            if landmarks.axes:
                centre = next(iter(landmarks.axes.values()))[0]
                _draw_outlines(axes, plane, pieces, centre)
                axes.set(
                    xscale="log",
                    xlim=(max(left - centre, 1e-9 * (right - left)), right - centre),
                    xlabel=f"r [{length}]",
                )
                continue
            _draw_outlines(axes, plane, pieces) if has_outlines else _draw_sizes(axes, plane, pieces, length)
            is_compact = 1 / MAX_ASPECT_RATIO <= (top - bottom) / (right - left) <= MAX_ASPECT_RATIO
            axes.set_aspect("equal" if is_compact else "auto")
            draw_landmarks(axes, plane, landmarks, named=False)
    return picture


def _draw_outlines(axes: Axes, plane: Plane, pieces: list[Piece], left: float = 0.0) -> None:
    for piece in pieces:
        corners = piece.points[piece.cells[:, [*range(_CORNER_COUNTS[piece.cell_type]), 0]]][..., plane.axes]
        axes.add_collection(LineCollection(list(corners - [left, 0]), colors="#56616e", linewidths=0.3))


def _draw_sizes(axes: Axes, plane: Plane, pieces: list[Piece], unit: str) -> None:
    """Colour a slice by the extent of its cells within it."""
    sized = [
        replace(
            piece,
            values={"size": np.ptp(piece.points[piece.cells][..., plane.axes], axis=1).prod(axis=1) ** 0.5},
            on_points=False,
        )
        for piece in pieces
    ]
    image = axes.imshow(rasterize(sized, plane)["size"], "magma", LogNorm(), origin="lower", extent=plane.extent)
    axes.figure.colorbar(image, ax=axes, label=f"cell size [{unit}]")


def history_of_refinement(summary: dict[str, Any]) -> Picture:
    """Return a chart of the largest relative error in each round of refinement, and of its causes."""
    history = summary["refinement_history"]
    curves = {"largest error": "error"}
    if "error_from_steps" in history[-1]:
        curves |= {"from the cells": "error_from_cells", "from the steps": "error_from_steps"}
    with style():
        picture, (axes,) = chart_grid(1, 1, 6.4, 3.4)
        rounds = np.arange(1, len(history) + 1)
        lines = {
            name: axes.plot(rounds, [100 * row.get(key, np.nan) for row in history], "o-")[0]
            for name, key in curves.items()
        }
        lines["asked for"] = axes.axhline(100 * summary["refinement"]["accuracy"], color="black", linestyle="--")
        axes.set(xlabel="round", ylabel="relative error [%]", yscale="log", xticks=rounds)
        legend(axes, lines)
    return picture
