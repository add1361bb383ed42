"""Placing a well in the mesh, by finding the cells that its screen passes through."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import total
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.formats.errors import CaseError

_SAMPLES_PER_SCREEN = {2: 720, 3: 8192}
# This many samples in a row outside the mesh break a screen; a well on a side or in a corner has fewer.
_MAX_SAMPLES_OUTSIDE = 32
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Section:
    """An unbroken length of a screen within the porous cells, measured from the screen's start."""

    start: float
    end: float
    at_boundary: tuple[bool, bool]  # whether the porous cells end there too


@dataclass(frozen=True, eq=False)
class Screen:
    """The part of a well's wall that lies in each of this rank's cells. A 2D well has length 1."""

    cells: np.ndarray
    lengths: np.ndarray  # the length of screen in each cell, times the share of its circumference there
    extents: np.ndarray  # where along the screen each cell's part starts and ends
    sections: list[Section]
    start: np.ndarray  # this and the next two are in the coordinates of the DOLFINx mesh
    axis: np.ndarray
    across: np.ndarray  # two unit vectors normal to the axis
    radius: float  # the radius of the wall; a well that gives none gets a small one


def well_ends(domain: Domain, well: Well) -> tuple[np.ndarray, np.ndarray]:
    """Return the true coordinates of the bottom and the top of a well's screen. In 2D, they are the same point."""
    if shape := domain.radial:
        bottom, top = (np.array([shape.centre[0] + shape.inner, shape.centre[1], z]) for z in shape.screen)
        return bottom, top
    if domain.dimension == 2:
        if well.at is None or well.top is not None:
            raise CaseError("a well in 2D takes `at`, not `top` and `bottom`", well.key)
        return (domain.position(well.at, f"{well.key}.at"),) * 2
    if well.at is not None and len(well.at) != 2:
        raise CaseError("takes [x, y] in 3D; give the screen's ends with `top` and `bottom`", f"{well.key}.at")
    ends = [well.bottom or (domain.frame.lower[2],), well.top or (domain.frame.upper[2],)]
    bottom, top = (domain.position((*well.at, *end) if well.at and len(end) == 1 else end, well.key) for end in ends)
    if np.array_equal(bottom, top):
        raise CaseError("`top` and `bottom` must differ", well.key)
    return bottom, top


def place_well(domain: Domain, locator: Locator, well: Well, allowed: np.ndarray, widening: float = 1.0) -> Screen:
    """Return a well's screen among the cells in the mask `allowed`.

    Points are spread over its wall and counted by cell, which also settles wells that lie on vertices and edges. With a
    `widening`, the points lie on a circle that is so many times as wide as the wall.
    """
    start, end = well_ends(domain, well)
    axes, count = list(domain.frame.axes), _SAMPLES_PER_SCREEN[domain.dimension]
    for point in (start, end) if domain.dimension == 2 or well.top else ():
        if not domain.any([allowed[cell] for cell, _, _ in locator.find(point[None])]):
            raise CaseError(f"{domain.frame.place(point)} m lies outside the mesh's porous cells", well.key)
    angles: np.ndarray
    if domain.dimension == 2:
        length, axis, across = 1.0, np.zeros(2), np.eye(2)
        angles = (np.arange(count) + 0.5) * 2 * math.pi / count
    else:
        length = float(np.linalg.norm(end - start))
        axis = (end - start) / length
        across = np.linalg.svd(axis[None])[2][1:]
        angles = np.arange(count) * _GOLDEN_ANGLE
    points = start + np.outer((np.arange(count) + 0.5) / count, end - start)
    touched = [
        cell for cell, _, _ in locator.find(points[:: count // 16] if length != 1 or axis.any() else start[None])
    ]
    smallest = total(
        domain.comm, np.ptp(domain.nodes[domain.cell_nodes[touched]], axis=1)[:, axes].min(initial=np.inf), MPI.MIN
    )
    radius = max(well.effective_radius or 0, 1e-3 * smallest if math.isfinite(smallest) else 0)
    points[:, axes] += widening * radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ across

    hits = [(cell, found) for cell, found, _ in locator.find(points) if allowed[cell]]
    shared = total(
        domain.comm, np.bincount(np.concatenate([np.arange(0), *(found for _, found in hits)]), minlength=count)
    )
    if not shared.any():
        raise CaseError("its wall lies outside the mesh's porous cells", well.key)
    lengths = np.array([(1 / shared[found]).sum() for _, found in hits]) * length / count
    along = (np.arange(count) + 0.5) / count * length
    extents = np.reshape([along[found[[0, -1]]] for _, found in hits], (-1, 2))
    sections = [Section(0.0, 1.0, (False, False))]
    if domain.dimension == 3:

        def is_outside(distance: float) -> bool:
            return not domain.any([allowed[cell] for cell, _, _ in locator.find((start + distance * axis)[None])])

        inside, spacing = along[shared > 0], length / count
        runs = np.split(inside, 1 + np.flatnonzero(np.diff(inside) > _MAX_SAMPLES_OUTSIDE * spacing))
        beyond = radius + _MAX_SAMPLES_OUTSIDE * spacing
        sections = [
            Section(low, high, (is_outside(low - beyond), is_outside(high + beyond)))
            for low, high in ((run[0] - spacing / 2, run[-1] + spacing / 2) for run in runs)
        ]
    cells = np.array([cell for cell, _ in hits], dtype=np.int32)
    return Screen(cells, lengths, extents, sections, (start - domain.origin)[axes], axis, across, radius)
