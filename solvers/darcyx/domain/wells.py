"""Wells in the mesh: the cells that each feeds, and the radius at which those cells feel its cone."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from darcyx.case.errors import CaseError
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.parallel import total
from darcyx.domain.points import Locator

_SAMPLES = {2: 720, 3: 8192}
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True, eq=False)
class Screen:
    """The part of a well's wall that lies in each of this rank's cells."""

    cells: np.ndarray
    lengths: np.ndarray  # times the share of the circle; a 2D well has length 1
    start: np.ndarray  # in the mesh's own axes, like the next two
    axis: np.ndarray
    across: np.ndarray  # two unit vectors normal to the axis
    cut: bool  # whether the boundary passes through the well


def _ends(domain: Domain, well: Well) -> tuple[np.ndarray, np.ndarray]:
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


def place_well(domain: Domain, locator: Locator, well: Well, allowed: np.ndarray) -> Screen:
    """Spread points over the well's wall and count them by cell, which also settles wells on vertices and edges."""
    start, end = _ends(domain, well)
    axes, count = list(domain.frame.axes), _SAMPLES[domain.dimension]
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
    radius = max(well.radius or 0, 1e-3 * smallest if math.isfinite(smallest) else 0)
    points[:, axes] += radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ across

    hits = [(cell, found) for cell, found, _ in locator.find(points) if allowed[cell]]
    shared = total(
        domain.comm, np.bincount(np.concatenate([np.arange(0), *(found for _, found in hits)]), minlength=count)
    )
    if not shared.any():
        raise CaseError("its wall lies outside the mesh's porous cells", well.key)
    lengths = np.array([(1 / shared[found]).sum() for _, found in hits]) * length / count
    cut = (
        bool((shared == 0)[np.flatnonzero(shared)[0] : np.flatnonzero(shared)[-1]].any())
        if axis.any()
        else not shared.all()
    )
    return Screen(np.array([cell for cell, _ in hits], dtype=np.int32), lengths, start[axes], axis, across, cut)


def _scattered(domain: Domain, cells: np.ndarray, offset: float) -> np.ndarray:
    """Evenly spread points in each cell, from a Kronecker sequence."""
    steps = {2: 1.324717957244746, 3: 1.2207440846057596}[domain.dimension] ** -np.arange(1.0, domain.dimension + 1)
    reference = (offset + np.arange(256 if domain.dimension == 2 else 32)[:, None] * steps) % 1
    if domain.simplices:
        reference = np.diff(np.sort(reference, axis=1), axis=1, prepend=0)
    return np.asarray(domain.points_in(cells, reference)[..., domain.frame.axes])


def bore_geometry(
    domain: Domain, screen: Screen, radius: float, resistivity: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell: the bore's radius and the cell's equivalent radius, and a direction of mean resistance.

    A cell holds the mean potential of a source spread over the well's cells. In radial flow that is the potential at
    their geometric mean distance. Distances are measured after stretching the medium to isotropy, as Peaceman did.
    """
    sources = [
        item
        for items in domain.comm.allgather(
            list(zip(_scattered(domain, screen.cells, 0.25), screen.lengths, strict=True))
        )
        for item in items
    ]
    points = np.array([cloud for cloud, _ in sources]) - screen.start
    weights, levels = np.array([length for _, length in sources]), (points @ screen.axis).mean(axis=1)
    inner, outer, directions = [], [], []
    for cloud, tensor in zip(_scattered(domain, screen.cells, 0.6) - screen.start, resistivity, strict=True):
        values, vectors = np.linalg.eigh(screen.across @ tensor @ screen.across.T)
        stretch = np.sqrt(values / np.sqrt(values.prod()))
        plane = (vectors.T @ screen.across).T * stretch
        along = cloud @ screen.axis
        near = np.abs(levels - along.mean()) <= np.ptp(along)
        here, there = cloud @ plane, points[near] @ plane
        if screen.cut:  # the mirror images of the cells complete the circle
            distances = np.maximum(np.linalg.norm(here, axis=-1), np.linalg.norm(there, axis=-1)[..., None])
        else:
            distances = np.linalg.norm(here - there[:, :, None], axis=-1)
        inner.append(radius * stretch.mean())
        outer.append(math.exp(np.average(np.log(distances).mean(axis=(1, 2)), weights=weights[near])))
        directions.append(np.sqrt(stretch[::-1] / stretch.sum()) @ vectors.T @ screen.across)
    return np.array(inner), np.array(outer), np.reshape(directions, (-1, domain.dimension))
