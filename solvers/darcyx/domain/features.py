"""Wells, pipes and probes as straight segments, and the edges of a whole mesh that lie across them."""

from dataclasses import dataclass

import numpy as np

from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.domain.wells import well_ends
from darcyx.formats.boxes import bounding_boxes, overlapping
from darcyx.formats.meshes.mesh_data import MeshData, reference_edges

# An edge across a wellbore or a pipe is not cut if it is shorter than this many radii. Finer cells would only resolve
# the points that stand for the wall.
_MIN_EDGE_IN_RADII = {2: 0.35, 3: 1.5}  # by dimension
_SLACK = 1e-3  # a segment touches a cell if it comes within this share of the cell's width


@dataclass(frozen=True, eq=False)
class Segments:
    """Features of one kind. A point has equal ends, and a feature that no cell is too small for has no radius."""

    ends: np.ndarray  # by segment, end and axis, in true coordinates
    radii: np.ndarray

    def edges_across(self, data: MeshData) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of the cells at these segments that do not run along them, and which of those may be cut."""
        edges, segments, widths = self._across(data)
        return edges, widths >= _MIN_EDGE_IN_RADII[data.dimension] * self.radii[segments]

    def twin_edges(self, data: MeshData) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges across these segments, with a label that those of one segment share if they have about the
        same length and direction.
        """
        edges, segments, widths = self._across(data)
        axes = np.abs(np.diff(data.points[edges], axis=1)[:, 0]).round(9).argmax(axis=1)
        traits = np.column_stack([segments, axes, np.log2(widths).round()])
        return edges, np.unique(traits, axis=0, return_inverse=True)[1]

    def _across(self, data: MeshData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the edges across these segments, the segment of each, and the width that it spans across that."""
        cells, segments = self._touching(data)
        edges = data.vertices[cells][:, reference_edges(data.cell)]
        spans, axes = np.diff(data.points[edges], axis=2)[:, :, 0], np.diff(self.ends[segments], axis=1)
        axes /= np.linalg.norm(axes, axis=2, keepdims=True).clip(1e-300)
        widths = np.linalg.norm(spans - axes * (spans * axes).sum(axis=2, keepdims=True), axis=2)
        is_across = widths > 0.3 * np.linalg.norm(spans, axis=2)
        return edges[is_across], segments[is_across.nonzero()[0]], widths[is_across]

    def _touching(self, data: MeshData) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a cell and a segment whose radius reaches into the cell's bounding box."""
        if not self.radii.size:
            return np.arange(0), np.arange(0)
        corners = data.points[data.vertices]
        boxes = bounding_boxes(corners) + _SLACK * np.ptp(corners, axis=1)[:, None] * [[-1], [1]]
        reaches = self.radii + 1e-9
        cells, segments = overlapping(boxes, bounding_boxes(self.ends, reaches))
        starts, spans = self.ends[:, 0], self.ends[:, 1] - self.ends[:, 0]
        sides = boxes[cells].swapaxes(0, 1) - starts[segments] + np.multiply.outer([-1, 1], reaches[segments, None])
        passes = sides / np.where(spans == 0, 1e-100, spans)[segments]  # where each segment meets the box's planes
        touches = passes.min(axis=0).max(axis=1).clip(min=0) <= passes.max(axis=0).min(axis=1).clip(max=1)
        return cells[touches], segments[touches]


def features_of(problem: Problem, domain: Domain) -> dict[str, Segments]:
    """Return a problem's wells, pipes and probes, under those words. The well of a radial mesh is its boundary."""
    wells = [] if domain.radial else problem.wells
    probes = [[domain.position(probe.at, probe.key)] * 2 for probe in problem.probes if probe.is_in_cells]
    found = {
        "wells": Segments(
            np.reshape([well_ends(domain, well) for well in wells], (-1, 2, 3)),
            np.array([well.effective_radius or 0.0 for well in wells]),
        ),
        "probes": Segments(np.reshape(probes, (-1, 2, 3)), np.zeros(len(probes))),
    }
    if network := problem.network:
        is_solid = domain.dimension == 3  # in plan, a pipe is a line at any cell size
        ends = np.where([True, True, is_solid], network.points[network.links], domain.origin)
        found = {"wells": found["wells"], "pipes": Segments(ends, network.values("diameter") / 2 * is_solid)} | found
    return found
