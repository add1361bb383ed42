"""The fields of a run as images, in the user's units, on the planes that its maps show."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from darcyx.case.physics import DERIVED_FIELDS, VECTOR_FIELDS
from darcyx.case.transport import is_transported
from darcyx.report.planes import choose_planes
from darcyx.report.scales import MIN_SPEED, ROUND_OFF
from darcyx.report.shown import DisplayUnits
from darcyx.results.landmarks import Landmarks
from darcyx.results.pixels import Plane, Rasterizer
from darcyx.results.vtu import PIPES_PART, Piece

DRY = "dry"  # the name of the image that is 1 where an aquifer is dry, and NaN elsewhere
_STAGNANT_SHARE = 1e-4  # no direction is drawn where the speed is below this fraction of the high speeds
_MIN_IN_PLANE_SHARE = 0.2  # none is drawn where less than this fraction of the velocity lies within a slice

type Images = dict[str, np.ndarray]


@dataclass(frozen=True)
class Snapshot:
    """The fields at one output time, in the user's units."""

    pieces: list[Piece]  # of the mesh
    pipes: Piece | None

    @classmethod
    def of(cls, pieces: list[Piece], shown: DisplayUnits) -> "Snapshot":
        """Return the snapshot of a frame whose pieces are in SI units."""
        pieces = [shown.piece(piece) for piece in pieces]
        pipes = next((piece for piece in pieces if piece.part == PIPES_PART), None)
        return cls([piece for piece in pieces if piece is not pipes], pipes)

    def is_uniform(self, name: str) -> bool:
        """Return whether a field is the same everywhere, up to round-off."""
        values = np.concatenate([piece.values[name] for piece in self.pieces if name in piece.values])
        return bool(np.ptp(values) <= ROUND_OFF * np.abs(values).max())


class Scene:
    """What all maps of a run have in common. It is made from the pieces of one frame, in SI units."""

    def __init__(self, pieces: list[Piece], landmarks: Landmarks, summary: dict[str, Any]) -> None:
        self.summary, self.shown = summary, DisplayUnits.of(summary)
        self.landmarks, self.snapshot = self.shown.landmarks(landmarks), Snapshot.of(pieces, self.shown)
        names = {name for piece in self.snapshot.pieces for name in piece.values}
        self.solutes = [name for name in self.shown.si if name in names and is_transported(name)]
        others = {*VECTOR_FIELDS, *DERIVED_FIELDS, *self.solutes}
        self.potential = next((name for name in self.shown.si if name in names - others), "")
        self.flows = [name for name in VECTOR_FIELDS if name in names]
        self.is_radial = bool(landmarks.axes and self.potential)
        self.planes = choose_planes(self.snapshot.pieces, self.landmarks, self.potential, self.snapshot.pipes)
        self.dry_below = self.shown.value("saturated_thickness", summary.get("dry", {}).get("below", 0.0))
        self._rasterizer = Rasterizer()

    def scalars(self, snapshot: Snapshot, plane: Plane) -> Images:
        """Return the images of the head, of the speeds as "|flux|" and "|velocity|", and of the other scalars.

        A dry cell's head is only the aquifer's base, so it is left out.
        """

        def scalar_values(piece: Piece) -> dict[str, np.ndarray]:
            speeds = {
                f"|{name}|": np.linalg.norm(piece.values[name], axis=1) for name in self.flows if name in piece.values
            }
            return speeds | {
                name: piece.values[name]
                for name in (self.potential, *DERIVED_FIELDS, *self.solutes)
                if name in piece.values
            }

        images = self._rasterizer.images(
            [replace(piece, values=scalar_values(piece)) for piece in snapshot.pieces], plane
        )
        if "saturated_thickness" in images:
            is_dry = images["saturated_thickness"] < self.dry_below
            for name in images.keys() - {"part"}:
                images[name][is_dry] = np.nan
            images[DRY] = np.where(is_dry, 1.0, np.nan)
        return images

    def smooth_image(self, name: str, snapshot: Snapshot, plane: Plane) -> np.ndarray:
        """Return an image of a field that is continuous, since contours of cell values would follow the facets."""
        pieces = [piece for piece in snapshot.pieces if name in piece.values]
        return self._rasterizer.images([self._on_vertices(name, piece) for piece in pieces], plane)[name]

    def _on_vertices(self, name: str, piece: Piece) -> Piece:
        """Return a piece with only one field, averaged to its vertices. That is NaN at the vertices of dry cells."""
        values = piece.values[name]
        if not piece.on_points:
            if "saturated_thickness" in piece.values:
                values = np.where(piece.values["saturated_thickness"] < self.dry_below, np.nan, values)
            corners = piece.points[piece.cells]
            weights = 1 / np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2)
            sums, totals = (
                np.bincount(piece.cells.ravel(), terms.ravel(), len(piece.points))
                for terms in (weights * values[:, None], weights)
            )
            values = sums / np.where(totals > 0, totals, 1)
        return replace(piece, values={name: values}, on_points=True)

    def directions(self, snapshot: Snapshot, plane: Plane) -> list[np.ndarray]:
        """Return an image of unit vectors within the plane for each flow. They are NaN where it has no direction."""
        if self.potential and snapshot.is_uniform(self.potential):
            return []
        pieces = [
            replace(piece, values={name: piece.values[name] for name in self.flows if name in piece.values})
            for piece in snapshot.pieces
        ]
        images, found = self._rasterizer.images(pieces, plane), []
        for flow in (images[name] for name in self.flows):
            speed, within = np.linalg.norm(flow, axis=2), np.linalg.norm(flow[..., plane.axes], axis=2)
            if np.isfinite(speed).any():
                least = max(_STAGNANT_SHARE * np.nanquantile(speed, 0.99), MIN_SPEED)
                is_moving = (speed > least) & (within > _MIN_IN_PLANE_SHARE * speed)
                found.append(flow[..., plane.axes] / np.where(is_moving, within, np.nan)[..., None])
        return found

    def time_text(self, time: float) -> str:
        """Return a time of the run as text for a title."""
        if self.shown.start:
            return self.shown.moment(time).removesuffix(" 00:00:00")
        unit, size = self.shown.time_unit(abs(time) or abs(self.summary["time"]))
        return f"t = {time / size:.4g} {unit}" if self.summary["steps"] or time else "steady"

    def slice_text(self, plane: Plane) -> str:
        """Return the position of a slice through a 3D mesh as text, or "" for a 2D mesh."""
        if plane.normal is None:
            return ""
        level = f"{plane.level:{'.4g' if abs(plane.level) < 1e4 else '.0f'}}"
        return f"{'xyz'[plane.normal]} = {level} {self.shown.unit('length')}"
