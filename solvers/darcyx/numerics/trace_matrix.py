"""The matrix for the traces, which is left when each cell's own unknowns are eliminated."""

from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.cache import call_c
from darcyx.assembly.cells import global_entries, summed
from darcyx.assembly.parallel import total
from darcyx.models.protocol import CellwiseEquations
from darcyx.numerics import multigrid
from darcyx.numerics.system import EPSILON

_CHUNK = 16384  # cells
# Of the diagonal. A pocket of flow inside a zone at rest would be singular by round-off, which is a few EPSILON.
_SHIFT = 16 * EPSILON
_FELT = 1e4 * EPSILON  # of the diagonal's sum: a stiffness against a uniform rise that is more than round-off


class TraceMatrix:
    """With `often`, PETSc remembers where each entry goes, at the price of memory. `library` is condense.c."""

    def __init__(self, model: CellwiseEquations, library: Any, often: bool) -> None:
        self._model, self._library, self._often, self._comm = model, library, often, model.domain.comm
        traces, self._owned = model.traces, model.unknowns[1].owned
        self.free = ~model.fixed_traces[: self._owned]
        self._numbers = global_entries(traces.vector.index_map, traces.per_facet).astype(PETSc.IntType)[traces.entries]
        self.matrix = self._create()
        self._stiffness, self._column_sums = np.inf, np.zeros(self._owned)

    def new_vector(self) -> dolfinx.la.Vector:
        return dolfinx.la.vector(self._model.traces.vector.index_map, self._model.traces.per_facet)

    def _create(self) -> PETSc.Mat:
        traces, sizes = self._model.traces, ((self._owned, None),) * 2
        width, elsewhere = traces.entries.shape[1], 0
        if self._often:
            matrix = PETSc.Mat().createAIJ(sizes, nnz=0, comm=self._comm)
            matrix.setPreallocationCOO(np.repeat(self._numbers, width), np.tile(self._numbers, width).ravel())
            return matrix
        if self._comm.size > 1:
            border = traces.entries[np.unique(np.flatnonzero(traces.entries >= self._owned) // width)]
            counts, ghost = self.new_vector(), border >= self._owned
            np.add.at(counts.array, border, np.where(ghost, width, ghost.sum(axis=1, keepdims=True)))
            others = int(total(self._comm, self._owned)) - self._owned
            elsewhere = np.minimum(summed(counts)[: self._owned], others).astype(PETSc.IntType) if self._owned else 0
        nonzeros = (min(2 * width - traces.per_facet, self._owned), elsewhere)
        return PETSc.Mat().createAIJ(sizes, nnz=nonzeros, comm=self._comm)

    def vertex_weights(self) -> multigrid.VertexWeights:
        """The traces of a continuous linear function, on simplices."""
        domain, traces = self._model.domain, self._model.traces
        corners = np.repeat(traces.facet_vertices, traces.per_facet, axis=0)
        vertices = np.empty((traces.vector.array.size, corners.shape[1]), dtype=np.int32)
        vertices[traces.entries] = domain.vertices_of(domain.mesh)[: domain.cells.size, corners]
        weights = traces.node_weights
        if traces.per_facet > 1:
            weights = np.empty(vertices.shape)
            weights[traces.entries] = np.tile(traces.node_weights, (len(traces.facet_vertices), 1))
        vertices, weights = vertices[: self._owned], weights[: self._owned]
        dropped = dolfinx.la.vector(domain.mesh.topology.index_map(0))
        dropped.array[vertices[~self.free]] = 1
        return multigrid.VertexWeights(dropped.index_map, vertices, weights, summed(dropped) > 0)

    def assemble(self, inverses: np.ndarray) -> None:
        """From the inverse of each cell's Jacobian."""
        model, matrix = self._model, self.matrix
        self._add_cells(inverses)
        for exchange in model.trace_exchanges:
            if len(exchange.matrices):
                numbers = self._numbers[exchange.index]
                matrix.setValuesRCV(numbers, numbers, exchange.matrices.reshape(len(numbers), -1), addv=True)
            matrix.assemble()
        diagonal = matrix.getDiagonal()
        diagonal.array[~self.free] = diagonal.max()[1] or 1.0
        if not model.linear:
            diagonal.array *= 1 + _SHIFT
        if model.floating:
            diagonal.array[np.arange(*matrix.getOwnershipRange()) == diagonal.max()[0]] *= 2  # ties one trace down
        matrix.setDiagonal(diagonal)
        self._measure_uniform_rise(diagonal)
        diagonal.destroy()

    def _add_cells(self, inverses: np.ndarray) -> None:
        matrix, signs, (count, n, _) = self.matrix, self._model.signs, inverses.shape
        m = signs.shape[1]
        if self._often:
            shares = np.empty(count * m * m)
            call_c(self._library.schur, n, m, count, signs, inverses, shares)
            matrix.setValuesCOO(shares, PETSc.InsertMode.INSERT)
            return
        if matrix.assembled:
            matrix.zeroEntries()
        shares = np.empty((_CHUNK, m * m))
        for start in range(0, count, _CHUNK):
            numbers = self._numbers[start : start + _CHUNK]
            call_c(self._library.schur, n, m, len(numbers), signs[start:], inverses[start:], shares)
            matrix.setValuesRCV(numbers, numbers, shares[: len(numbers)], addv=True)
        matrix.assemble()

    def _measure_uniform_rise(self, scratch: PETSc.Vec) -> None:
        """`scratch` holds the diagonal."""
        diagonal_sum, response = scratch.array @ self.free, scratch.duplicate()
        scratch.array[:] = self.free
        (self.matrix.mult if self._model.symmetric else self.matrix.multTranspose)(scratch, response)
        self._column_sums = response.array * self.free
        stiffness, diagonal_sum = total(self._comm, [self._column_sums.sum(), diagonal_sum])
        self._stiffness = stiffness if stiffness > _FELT * diagonal_sum else np.inf
        response.destroy()

    def balanced(self, right: np.ndarray, found: np.ndarray) -> np.ndarray:
        """An approximate solution, plus the uniform rise that closes its budget."""
        found = found * self.free
        left_over = total(self._comm, right.sum() - self._column_sums @ found)
        return np.asarray(found + left_over / self._stiffness * self.free)
