"""The traces of a hybridised Raviart-Thomas method, which are the potentials on facets that join the cells' fluxes."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np

from darcyx.domain.domain import Domain
from darcyx.formats.meshes.mesh_data import lagrange, reference_facets


@dataclass(frozen=True, eq=False)
class TraceExchange:
    """An outflow through some outer facets that is linear in their traces."""

    index: tuple[np.ndarray, np.ndarray]  # the facets' index from `Traces.columns`
    entries: np.ndarray  # the traces of each facet, in a row
    matrices: np.ndarray

    def outflows(self, traces: np.ndarray) -> np.ndarray:
        """Return the outflow at each trace of each facet, for these values of all traces."""
        return np.asarray(np.einsum("fij,fj->fi", self.matrices, traces[self.entries]))


class Traces:
    """The unknown potential on the facets: one value on each, or above degree 0 one at each of its Lagrange nodes.

    The first flux coefficients of a cell are the moments of the normal flux against the same functions, so each meets
    exactly one trace, with the sign that makes it an outflow.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self.facet_vertices = reference_facets(domain.cell_name)
        shape = basix.cell.sub_entity_type(domain.cell_type, domain.dimension - 1, 0).name
        nodes = lagrange(shape, degree).points if degree else lagrange(shape, 1).points.mean(axis=0, keepdims=True)
        # The weights of each node on the facet's vertices.
        self.node_weights = lagrange(shape, 1).tabulate(0, nodes)[0, :, :, 0]
        self.per_facet = len(nodes)
        self.vector = dolfinx.la.vector(domain.mesh.topology.index_map(domain.dimension - 1), self.per_facet)
        facets = domain.cell_facets[: domain.cells.size]
        # The cell's node of the potential at each node of each facet.
        self._cell_nodes = np.zeros((len(self.facet_vertices), 1), dtype=int)
        if degree:
            facets = facets[:, :, None] * self.per_facet + self._facet_node_numbers(domain)
            points = self.node_weights @ basix.geometry(domain.cell_type)[self.facet_vertices]
            own = domain.discontinuous(degree).element.interpolation_points
            self._cell_nodes = np.linalg.norm(points[:, :, None] - own, axis=3).argmin(axis=2)
        width = len(self.facet_vertices) * self.per_facet
        self.entries = np.ascontiguousarray(facets.reshape(domain.cells.size, width), dtype=np.int32)

    def _facet_node_numbers(self, domain: Domain) -> np.ndarray:
        """Return a number for each node of each facet of each cell, on which both neighbours agree on any rank."""
        names = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[domain.cells]]
        ranks = names[:, self.facet_vertices].argsort(axis=2).argsort(axis=2)
        # Each node's weights are the digits of a number, in the order of the vertices' names.
        return np.asarray((10.0**ranks @ self.node_weights.T).argsort(axis=2).argsort(axis=2))

    def on_facets(self, facets: np.ndarray) -> np.ndarray:
        """Return the mean of the traces on each of these facets."""
        return np.asarray(self.vector.array[self.entries[self.columns(facets)]].mean(axis=1))

    def columns(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an index into `entries`, or into any array of that shape, that gives a row for each of
        these facets.
        """
        return facets[:, :1], facets[:, 1:] * self.per_facet + np.arange(self.per_facet)

    def moments(self, facets: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the integrals over facets against the traces' basis, from those against the basis of the cells'
        potential.
        """
        return np.take_along_axis(rows, self._cell_nodes[facets[:, 1]], axis=1)

    def exchange(self, facets: np.ndarray, matrices: np.ndarray) -> TraceExchange:
        """Return a linear outflow through some facets, from its matrix on each in the basis of the cells' potential."""
        own = self._cell_nodes[facets[:, 1]]
        matrices = matrices[np.arange(len(facets))[:, None, None], own[:, :, None], own[:, None]]
        return TraceExchange(self.columns(facets), self.entries[self.columns(facets)], matrices)
