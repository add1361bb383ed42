"""The search for overlaps among many bounding boxes, in a time that grows little faster than their number."""

import numpy as np

from darcyx.formats.libraries import load_library

_BOXES_PER_CHUNK = 100_000  # the number of boxes that are held as Shapely objects at once


def bounding_boxes(corners: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the lower and the upper corner of a box around each row of points, widened by the margin."""
    margins = np.reshape(margin, (-1, 1))
    return np.stack([corners.min(axis=1) - margins, corners.max(axis=1) + margins], axis=1)


def overlapping(boxes: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of all pairs of a box and another box that touch, in rising order. They may be 2D or 3D."""
    shapely = load_library("shapely", "shapely", "a line or a network")

    def in_plan(some: np.ndarray) -> np.ndarray:
        return np.asarray(shapely.box(*some[:, 0, :2].T, *some[:, 1, :2].T))

    tree, starts = shapely.STRtree(in_plan(others)), range(0, max(len(boxes), 1), _BOXES_PER_CHUNK)
    own, other = np.hstack(
        [tree.query(in_plan(boxes[start : start + _BOXES_PER_CHUNK])) + np.array([[start], [0]]) for start in starts]
    )
    meet = ((boxes[own, 0] <= others[other, 1]) & (boxes[own, 1] >= others[other, 0])).all(axis=1)
    order = np.lexsort((other[meet], own[meet]))
    return own[meet][order], other[meet][order]


def closest_on_segments(points: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each segment comes closest to its point, from 0 at its start to 1 at its end, and the distance."""
    spans, arms = ends[:, 1] - ends[:, 0], points - ends[:, 0]
    along = np.clip((arms * spans).sum(axis=1) / np.maximum((spans**2).sum(axis=1), 1e-300), 0, 1)
    return along, np.linalg.norm(arms - along[:, None] * spans, axis=1)
