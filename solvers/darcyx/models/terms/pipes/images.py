"""The mirror images of a stretch of pipes. A cave may have a thousand links there, which from afar look like a few."""

import numpy as np

from darcyx.models.terms.wells.line_sources import LineSources
from darcyx.models.terms.wells.mirrors import Mirrors

_BLUR = 0.3  # of an image's distance: its links are taken together in boxes of up to this size


def with_images(pipes: LineSources, radii: np.ndarray, mirrors: Mirrors, size: float) -> tuple[LineSources, np.ndarray]:
    """`radii` has a row for each source, and so has the one that is returned."""
    # Three unit arrows from the origin show how each image is moved and turned.
    arrows = mirrors.with_images(LineSources(np.stack([np.zeros((3, 3)), np.eye(3)], axis=1), np.ones(3)), size)
    shifts, weights = arrows.ends[::3, 0], arrows.strengths[::3]
    turns = (arrows.ends[:, 1] - arrows.ends[:, 0]).reshape(-1, 3, 3)
    low, high = pipes.ends.min(axis=(0, 1)), pipes.ends.max(axis=(0, 1))
    centre, half = (low + high) / 2, (high - low) / 2
    gaps = np.linalg.norm((np.abs(centre @ turns + shifts - centre) - half - half @ np.abs(turns)).clip(0), axis=1)
    boxes = np.where(gaps > radii.max(), 2 ** np.floor(np.log2(_BLUR * gaps + 1e-300)), 0)
    parts = []
    for box in np.unique(boxes):
        (view, own_radii), chosen = _blurred(pipes, radii, box) if box else (pipes, radii), boxes == box
        ends = view.ends @ turns[chosen, None] + shifts[chosen, None, None]
        strengths = np.outer(weights[chosen], view.strengths).ravel()
        parts.append((ends.reshape(-1, 2, 3), strengths, np.tile(own_radii, (chosen.sum(), 1))))
    ends, strengths, all_radii = map(np.concatenate, zip(*parts, strict=True))
    return type(pipes)(ends, strengths), all_radii


def _blurred(pipes: LineSources, radii: np.ndarray, box: float) -> tuple[LineSources, np.ndarray]:
    """One segment for those in each box, with their whole strength, their centre and their spread along its axis."""
    middles, spans = pipes.ends.mean(axis=1), pipes.ends[:, 1] - pipes.ends[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    alone = np.where(lengths > box, np.arange(lengths.size), -1)
    boxes = np.column_stack([np.floor((middles - middles.min(axis=0)) / box), alone])
    _, first, groups = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(groups, pipes.strengths * lengths)

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((totals.size, *values.shape[1:]))
        np.add.at(sums, groups, (values.T * pipes.strengths * lengths / totals[groups]).T)
        return sums

    centres = mean(middles)
    arms = middles - centres[groups]
    variances, axes = np.linalg.eigh(mean(arms[:, :, None] * arms[:, None] + spans[:, :, None] * spans[:, None] / 12))
    halves = np.sqrt(3 * variances[:, -1:]) * axes[..., -1]
    ends = np.stack([centres - halves, centres + halves], axis=1)
    return type(pipes)(ends, totals / (2 * np.linalg.norm(halves, axis=1))), radii[first]
