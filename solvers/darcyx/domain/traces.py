"""The potential on facets, which joins the broken fluxes of a hybridised Raviart-Thomas method."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from darcyx.domain.domain import Domain
from darcyx.formats.mesh_data import reference_facets


@dataclass(frozen=True, eq=False)
class TraceExchange:
    """An outflow through some outer facets that is linear in their traces."""

    index: tuple[np.ndarray, np.ndarray]  # from `Traces.columns`
    entries: np.ndarray  # a row for each facet
    matrices: np.ndarray

    def outflows(self, traces: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("fij,fj->fi", self.matrices, traces[self.entries]))


class Traces:
    """One value on each facet, or for degree 1 one at each of its vertices.

    The first flux coefficients of a cell are the moments of the normal flux against the same functions, so each meets
    exactly one trace, with the sign that makes it an outflow.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self._facet_vertices = reference_facets(domain.cell_name)
        self.per_facet = self._facet_vertices.shape[1] if degree else 1
        numbering = domain.mesh.topology.index_map(domain.dimension - 1)
        self.vector = dolfinx.la.vector(numbering, self.per_facet)
        facets = domain.cell_facets[domain.cells]
        if degree:
            # Both neighbours must order a facet's vertices alike, on any rank.
            names = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[domain.cells]]
            places = names[:, self._facet_vertices].argsort(axis=2).argsort(axis=2)
            facets = facets[:, :, None] * self.per_facet + places
        width = len(self._facet_vertices) * self.per_facet
        self.entries = np.ascontiguousarray(facets.reshape(domain.cells.size, width), dtype=np.int32)

    def columns(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An index into `entries` and its like, with a row for each of these facets."""
        return facets[:, :1], facets[:, 1:] * self.per_facet + np.arange(self.per_facet)

    def moments(self, facets: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From integrals over facets against the cell's potential functions, those against the traces."""
        return rows if self.per_facet == 1 else np.take_along_axis(rows, self._facet_vertices[facets[:, 1]], axis=1)

    def exchange(self, facets: np.ndarray, matrices: np.ndarray) -> TraceExchange:
        """From matrices in the cell's potential functions, one for each facet."""
        if self.per_facet > 1:
            own = self._facet_vertices[facets[:, 1]]
            matrices = matrices[np.arange(len(facets))[:, None, None], own[:, :, None], own[:, None]]
        return TraceExchange(self.columns(facets), self.entries[self.columns(facets)], matrices)

    @property
    def vertex_weights(self) -> np.ndarray:
        """The traces of a function that is linear between the cell's vertices."""
        corners = np.eye(self._facet_vertices.max() + 1)[self._facet_vertices]
        return np.asarray(corners.mean(axis=1) if self.per_facet == 1 else corners.reshape(-1, corners.shape[2]))
