"""Reconstructing the potential at a point of a cell that holds only one value of it."""

from collections.abc import Iterator

import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.integrals import facet_means
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.domain.points import PointsInCells
from darcyx.models.outputs import CellPotential


class Reconstruction:
    """The cell's value plus the slope that the flow law gives, which is of second order and exact for a linear
    potential.

    At a front that the mesh does not resolve, that slope would overshoot. So the result is kept within the values of
    the cells and the open boundary around the point. It may leave them only by more than those cells disagree among
    themselves: in the corner of a linear field they do not, and it stays exact. Under recharge a real crest may lie
    between the cells' means, so the bound is raised by the height that the recharge can give it.
    """

    def __init__(self, domain: Domain, potential: CellPotential, hits: PointsInCells, unlimited: np.ndarray) -> None:
        """Prepare the points in `hits`. The mask `unlimited` marks those near wells, whose slope is not limited."""
        self._domain, self._hits, self._unlimited = domain, hits, unlimited
        self._boundary = [(facets, facet_means(domain, given, facets)) for facets, given in potential.given]
        self._boundary += potential.solved
        self.rise = domain.cell_function(0.0)  # the difference between the point's value and its cell's
        self._owners, self._cells = _cells_around_points(domain, hits)
        points, self._weights = domain.quadrature(potential.degree)
        self._kernel = PointKernel(domain, [potential.value, potential.slope, potential.curvature], points)

        geometry = [abs(ufl.JacobianDeterminant(domain.mesh)), ufl.SpatialCoordinate(domain.mesh)]
        volumes, x = np.split(PointKernel(domain, geometry, points)(self._cells), [1], axis=2)
        volumes = volumes[..., 0] * self._weights
        centres = np.einsum("cp,cpi->ci", volumes, x) / volumes.sum(axis=1, keepdims=True)
        centres += 0 if potential.offsets is None else potential.offsets[self._cells]
        self._arms = (hits.points - domain.origin)[self._owners][:, domain.frame.axes] - centres

        pairs = {pair: index for index, pair in enumerate(zip(self._owners, self._cells, strict=True))}
        self._own = np.array([pairs[pair] for pair in zip(hits.numbers, hits.cells, strict=True)], dtype=int)
        self._reaches = self._range_by_point(self._owners, np.abs(self._arms))[1]
        self._alone = total(domain.comm, np.bincount(self._owners, minlength=len(hits.points))) < 2
        self._near_facets = [self._facets_around(facets) for facets, _ in self._boundary]
        # `rise` has one value in each cell, so points that share a cell are put in different groups.
        groups = np.array([np.count_nonzero(hits.cells[:index] == cell) for index, cell in enumerate(hits.cells)])
        self._groups = [np.flatnonzero(groups == group) for group in np.unique(groups)]

    def _facets_around(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a point and the index of one of these facets that lies on a cell around it."""
        near = np.flatnonzero(np.isin(facets[:, 0], self._cells))
        pair, facet = np.nonzero(self._cells[:, None] == facets[near, 0])
        return self._owners[pair], near[facet]

    def _range_by_point(self, owners: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each point, the lowest and the highest of its values on any rank."""
        found = np.full((2, len(self._hits.points), *values.shape[1:]), -np.inf)
        np.maximum.at(found[0], owners, -values)
        np.maximum.at(found[1], owners, values)
        lowest, highest = total(self._domain.comm, found, MPI.MAX)
        return -lowest, highest

    def groups(self) -> Iterator[np.ndarray]:
        """Yield groups of indices into the hits. `rise` is right for a group until the next one is asked for."""
        means = self._weights @ self._kernel(self._cells) / self._weights.sum()
        means, curvatures = means[:, :-1], means[self._own, -1]
        crests = curvatures * (self._arms[self._own] ** 2).sum(axis=1) * 2 / (3 * self._domain.dimension)
        values, extended = means[:, 0], means[:, 0] + (means[:, 1:] * self._arms).sum(axis=1)
        owners, known = [self._owners], [values]
        for (_, on_facets), (points, facets) in zip(self._boundary, self._near_facets, strict=True):
            owners.append(points)
            known.append(on_facets()[facets])
        lowest, highest = self._range_by_point(np.concatenate(owners), np.concatenate(known))
        least, most = self._range_by_point(self._owners, np.column_stack([extended, means[:, 1:]]))
        own, numbers = extended[self._own], self._hits.numbers
        spread = (most - least)[numbers]
        disagreement = np.where(
            self._alone[numbers], np.inf, spread[:, 0] + (spread[:, 1:] * self._reaches[numbers]).sum(axis=1)
        )
        limited = np.clip(own, lowest[numbers] + crests.clip(max=0), highest[numbers] + crests.clip(min=0))
        limited = np.clip(limited, own - disagreement, own + disagreement)
        rises = np.where(self._unlimited, own, limited) - values[self._own]
        for group in self._groups:
            self.rise.x.array[self._hits.cells[group]] = rises[group]
            yield group


def _cells_around_points(domain: Domain, hits: PointsInCells) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of a point and an owned cell that shares a vertex with one of that point's cells on any rank."""
    vertices = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[domain.cells]]
    numbers, corners = (np.concatenate(domain.comm.allgather(part)) for part in (hits.numbers, vertices[hits.cells]))
    near = np.flatnonzero(np.isin(vertices, corners).any(axis=1))
    around = [
        near[np.isin(vertices[near], corners[numbers == number]).any(axis=1)] for number in range(len(hits.points))
    ]
    return np.repeat(np.arange(len(around)), list(map(len, around))), np.concatenate(around).astype(np.int32)
