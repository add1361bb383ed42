"""An estimate of the discretisation error in each cell, from what the true solution has and the computed one lacks.

The true gradient of the potential has no jump along a facet, and the true flux has none across it. Each jump gives a
squared error in the norm of the dissipated energy. So does each change within a cell that the elements leave out. The
errors are divided among the cell's edges, which says in which direction it should be cut.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from darcyx.formats.meshes.mesh_data import lagrange, reference_edges, reference_facets, row_labels
from darcyx.results.errors.samples import Sample, SampledCells

_LINEAR_VARIANCE = 1 / 12  # the mean square of a linear function that changes by one across a cell
# The lowest-order elements follow a change of the flux within a cell, but not the bend of the potential that goes with
# it. Against finer solutions, this share of the change acts as an error.
_UNFOLLOWED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class _InnerFacets:
    """The facets that lie between two of the sampled cells. The first axis of the first three arrays is the side."""

    cells: np.ndarray
    numbers: np.ndarray  # the facet's number within each cell
    corners: np.ndarray  # the numbers of its vertices within each cell, in the same order on both sides
    normals: np.ndarray

    @classmethod
    def of(cls, cells: SampledCells) -> "_InnerFacets":
        local = reference_facets(cells.shape)
        facets = cells.vertices[:, local].reshape(-1, local.shape[1])
        order = np.argsort(labels := row_labels(facets), kind="stable")
        first = np.flatnonzero(np.diff(labels[order]) == 0)
        sides = order[np.array([first, first + 1])]
        owners, numbers = np.divmod(sides, len(local))
        corners = np.take_along_axis(local[numbers], facets[sides].argsort(axis=2), axis=2)
        points = cells.corners[owners[0, :, None], corners[0]]
        arms = points[:, 1:] - points[:, :1]
        normals = np.cross(arms[:, 0], arms[:, 1]) if arms.shape[2] == 3 else arms[:, 0, ::-1] * [1, -1]
        return cls(owners, numbers, corners, (normals / np.linalg.norm(normals, axis=1, keepdims=True))[:, None])

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """Return the difference between the two sides of each facet at its vertices, from values at the cells'."""
        return np.asarray(np.subtract(*values[self.cells[..., None], self.corners]))


class LocalErrors:
    """Estimates the errors of a solution or of an adjoint in some cells. Its results have an entry by cell and edge.

    `elapsed` is the time over which the solution has developed, which is infinite for a steady one.

    Attributes:
        edges: The numbers of the two points of each edge of each cell.
        spans: The vector along each of those edges.
        neighbours: The two cells of each facet that lies between two of them, with a row for each side.
        is_outer: Whether each facet of each cell has none of them on its other side.
        volumes: The volume of each cell, or its area.
        sizes: The side of a cube or a square of that volume.
        conductivities: The mean ratio of the flow to the gradient in each cell, with the thickness and the flow law.
    """

    def __init__(self, cells: SampledCells, elapsed: float) -> None:
        self.cells, self._facets, self._local_edges = cells, _InnerFacets.of(cells), reference_edges(cells.shape)
        self.edges, dimension = cells.vertices[:, self._local_edges], cells.corners.shape[2]
        self.neighbours = self._facets.cells
        self.is_outer = np.ones((len(self.edges), len(reference_facets(cells.shape))), dtype=bool)
        self.is_outer[self.neighbours, self._facets.numbers] = False
        self._is_porous = cells.solution.gradient.shape[2] == dimension  # and not a resolved conduit
        self._conductivity = _secant_conductivity(cells)
        self.conductivities = np.trace(self._conductivity, axis1=1, axis2=2) / self._conductivity.shape[1]
        self._facet_conductivity = np.linalg.inv(np.linalg.inv(self._conductivity)[self._facets.cells].mean(axis=0))
        linear = lagrange(cells.shape, 1)
        slopes = linear.tabulate(1, linear.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
        reference_volume = 1 / math.factorial(dimension) if len(linear.points) == dimension + 1 else 1
        self.volumes = np.abs(np.linalg.det(slopes @ cells.corners)) * reference_volume
        self.sizes = self.volumes ** (1 / dimension)
        self.spans = np.diff(cells.corners[:, self._local_edges], axis=2)[:, :, 0]
        self._edge_weights = self.volumes[:, None] * _LINEAR_VARIANCE * dimension / len(self._local_edges)
        self._edge_shares = self._shares_of_edges()
        # Storage and leakage both take water in proportion to the potential.
        per_second = np.divide(
            self.conductivities, cells.diffusivity, out=0 * self.volumes, where=cells.diffusivity > 0
        )
        self._storage_uptake = per_second / elapsed

    def _shares_of_edges(self) -> np.ndarray:
        """Return the share of each edge in the error of each facet: most for the longest of those that leave it."""
        metric = self.cells.resistivity if self._is_porous else np.eye(self.spans.shape[2])
        facets = reference_facets(self.cells.shape)
        leaves = np.array([np.isin(self._local_edges, corners).sum(axis=1) == 1 for corners in facets])
        shares = leaves * (self.spans @ metric * self.spans).sum(axis=2)[:, None]
        return np.asarray(shares / shares.sum(axis=2, keepdims=True))

    def of_shape(self, fields: Sample) -> np.ndarray:
        """Return the squared errors from the fields' jumps between the cells, and from their bends within them."""
        if self.cells.degree:
            return self._of_jumps(fields) / (1 + 2 * self.cells.degree) ** 2  # they then lie mostly at the vertices
        # The elements hold the flux times the thickness, so they follow a flow that only narrows, as around an axis.
        thickness = self.cells.thickness
        discharges = fields.gradient * (thickness / thickness.mean(axis=1, keepdims=True).clip(1e-300))[..., None]
        changes = np.diff(discharges[:, self._local_edges], axis=2)[:, :, 0]
        bends = _UNFOLLOWED_SHARE * (changes @ self._conductivity * changes).sum(axis=2) * self._edge_weights
        return np.asarray(self._of_jumps(fields) + bends)

    def _of_jumps(self, fields: Sample) -> np.ndarray:
        facets, conductivity, normals = self._facets, self._facet_conductivity, self._facets.normals
        jumps = facets.jumps(fields.gradient)
        if self._is_porous:
            jumps -= normals * (jumps * normals).sum(axis=2, keepdims=True)
        energies = (jumps @ conductivity * jumps).sum(axis=2)
        if self._is_porous and not self.cells.is_conservative:
            across = (facets.jumps(fields.flux * self.cells.thickness[..., None]) * normals).sum(axis=2)
            energies += across**2 / (normals @ conductivity * normals).sum(axis=2)
        halves = np.zeros(self._edge_shares.shape[:2])
        halves[facets.cells, facets.numbers] = _LINEAR_VARIANCE * energies.mean(axis=1) * self.volumes[facets.cells] / 2
        return np.asarray(np.einsum("cf,cfe->ce", halves, self._edge_shares).clip(0))

    def _falls_along_edges(self, fields: Sample) -> np.ndarray:
        """Return the square of the fall of the potential along each edge."""
        falls = np.einsum("cepi,cei->cep", fields.gradient[:, self._local_edges], self.spans)
        return np.asarray((falls**2).mean(axis=2))

    def of_uptake(self, fields: Sample) -> np.ndarray:
        """Return the squared errors from taking storage and leakage at one potential in each cell."""
        if self.cells.degree:
            return np.zeros(self.edges.shape[:2])
        uptake = self._storage_uptake + self.cells.leakance
        return np.asarray(uptake[:, None] * self._falls_along_edges(fields) * self._edge_weights)

    def squares(self, fields: Sample) -> np.ndarray:
        """Return the squared errors from all causes."""
        return np.asarray(self.of_shape(fields) + self.of_uptake(fields))

    def dissipation(self) -> np.ndarray:
        """Return the energy that the solution dissipates in each cell, which has the unit of the squared errors."""
        gradient = self.cells.solution.gradient
        return np.asarray((gradient @ self._conductivity * gradient).sum(axis=2).mean(axis=1) * self.volumes)

    def uptake_ratios(self) -> np.ndarray:
        """Return a row with how much water each cell stores and one with how much it leaks, relative to what it
        conducts under the same potentials.
        """
        uptakes = np.array([self._storage_uptake, self.cells.leakance])
        return np.asarray(_LINEAR_VARIANCE * uptakes * self.sizes**2 / self.conductivities)

    @cached_property
    def crossing_times(self) -> np.ndarray:
        """Return the time in which a change of the potential diffuses between the nodes of each cell,
        along the flow.
        """
        solution, diffusivity = self.cells.solution, self.cells.diffusivity
        falls = self._falls_along_edges(solution).mean(axis=1) * self.spans.shape[2]
        slopes = (solution.gradient**2).sum(axis=2).mean(axis=1)
        squared_lengths = np.divide(falls, slopes, out=self.sizes**2, where=slopes > 0)
        return np.divide(
            squared_lengths / (1 + 2 * self.cells.degree) ** 2, diffusivity, out=0 * diffusivity, where=diffusivity > 0
        )


def _secant_conductivity(cells: SampledCells) -> np.ndarray:
    """Return Darcy's conductivity in each cell, times its thickness and the factor by which the flow law changes it."""
    conductivity, solution = np.linalg.inv(cells.resistivity), cells.solution
    by_darcy = (solution.gradient @ conductivity * solution.gradient).sum(axis=(1, 2))
    by_law = (solution.gradient * solution.flux).sum(axis=(1, 2))
    factors = np.divide(by_law, by_darcy, out=np.ones_like(by_law), where=(by_darcy > 0) & (by_law > 0))
    return np.asarray(conductivity * (cells.thickness.mean(axis=1) * factors).clip(1e-50)[:, None, None])
