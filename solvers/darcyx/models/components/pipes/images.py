"""The mirror images of a stretch of pipes.

A cave may have a thousand links there, which from afar can be merged into a few.
"""

import numpy as np

from darcyx.models.components.images.line_sources import LineSources
from darcyx.models.components.images.mirrors import ImagePlanes

_MERGING_SHARE = 0.3  # the links of an image are merged in boxes of up to this share of the image's distance


def with_images(
    pipes: LineSources, radii: np.ndarray, image_planes: ImagePlanes, size: float
) -> tuple[LineSources, np.ndarray]:
    """Return the pipes' sources together with their images, and the row of `radii` that belongs to each."""
    # Three unit arrows from the origin show how each image is moved and turned.
    arrows = image_planes.with_images(LineSources(np.stack([np.zeros((3, 3)), np.eye(3)], axis=1), np.ones(3)), size)
    shifts, weights = arrows.ends[::3, 0], arrows.strengths[::3]
    turns = (arrows.ends[:, 1] - arrows.ends[:, 0]).reshape(-1, 3, 3)
    low, high = pipes.ends.min(axis=(0, 1)), pipes.ends.max(axis=(0, 1))
    centre, half = (low + high) / 2, (high - low) / 2
    gaps = np.linalg.norm((np.abs(centre @ turns + shifts - centre) - half - half @ np.abs(turns)).clip(0), axis=1)
    boxes = np.where(gaps > radii.max(), 2 ** np.floor(np.log2(_MERGING_SHARE * gaps + 1e-300)), 0)
    parts = []
    for box in np.unique(boxes):
        (view, own_radii), chosen = _merge_sources(pipes, radii, box) if box else (pipes, radii), boxes == box
        ends = view.ends @ turns[chosen, None] + shifts[chosen, None, None]
        strengths = np.outer(weights[chosen], view.strengths).ravel()
        parts.append((ends.reshape(-1, 2, 3), strengths, np.tile(own_radii, (chosen.sum(), 1))))
    ends, strengths, all_radii = map(np.concatenate, zip(*parts, strict=True))
    return type(pipes)(ends, strengths), all_radii


def _merge_sources(pipes: LineSources, radii: np.ndarray, box: float) -> tuple[LineSources, np.ndarray]:
    """Return one segment for the sources in each box, with their total strength, their centre and their main spread."""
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
