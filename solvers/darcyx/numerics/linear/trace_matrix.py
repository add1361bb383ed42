"""The Schur complement for the traces, which is left when each cell's own unknowns are eliminated."""

from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.cache import call_c
from darcyx.assembly.cells import global_entries, summed_over_ranks
from darcyx.models.protocol.cellwise import CellwiseEquations
from darcyx.numerics.linear.matrix_free import MatrixFreeTraces
from darcyx.numerics.linear.triplets import Triplets
from darcyx.numerics.linear.uniform_rise import UniformRise
from darcyx.numerics.linear.wall_links import WallLinks
from darcyx.numerics.precision import EPSILON

_CELLS_PER_CHUNK = 16384  # how many cells are assembled at once
# The diagonal grows by this share. Otherwise round-off would make a pocket of flow inside a zone at rest singular.
_DIAGONAL_SHIFT = 16 * EPSILON


class TraceMatrix:
    """Assembles that Schur complement. The walls of lumped nodes and pipes follow the traces of the first rank.

    `library` is the compiled condense.c. With `often`, PETSc remembers where each entry goes, which costs memory.
    """

    uniform_rise: UniformRise  # that of the matrix which the last call of `assemble` made

    def __init__(self, model: CellwiseEquations, links: WallLinks, library: Any, often: bool) -> None:
        self._model, self.links, self._library, self._often = model, links, library, often
        traces, self._comm, self._owned = model.traces, model.domain.comm, model.unknowns[1].owned
        self.own_walls, self.diagonal_terms = links.node_count * (self._comm.rank == 0), np.zeros(links.node_count)
        self.free = np.append(~model.fixed_traces[: self._owned], np.ones(self.own_walls, dtype=bool))
        first_wall = self._comm.bcast(self._owned)
        numbers = global_entries(traces.vector.index_map, traces.per_facet)
        numbers += links.node_count * (numbers >= first_wall)
        numbers = numbers.astype(PETSc.IntType)[traces.entries] if self._comm.size > 1 else traces.entries
        self.numbers = numbers.astype(PETSc.IntType, copy=False)
        self.wall_numbers, self.signs = first_wall + np.arange(links.node_count), model.signs
        self._between = links.between[: None if self.own_walls else 0]
        # Those of the pipes' links; their sums are among the diagonal terms.
        self.conductances = np.zeros(len(links.between))
        # The pipe preconditioner solves exactly for the last walls, from the first one at which a link ends.
        self.own_pipe_nodes = links.node_count - int(self._between.min(initial=links.node_count))
        ends = self.wall_numbers[self._between]
        in_pipes = ends[:, [0, 1, 0, 1]].ravel(), ends[:, [1, 0, 0, 1]].ravel()  # a sealed node has no other diagonal
        at_cells = links.positions(self.numbers, self.wall_numbers)
        self._at_walls = [np.append(*pair).astype(PETSc.IntType) for pair in zip(at_cells, in_pipes, strict=True)]
        self.sizes = ((self.free.size, self._comm.allreduce(self.free.size)),) * 2
        self.scratch = self.new_vector()  # any caller may overwrite it
        self._matrix: PETSc.Mat | None = None
        self._matrix_free: MatrixFreeTraces | None = None
        self._triplets: Triplets | None = None  # the whole matrix, if it is assembled often
        self._walls: Triplets | None = None  # the part that the walls add to the matrix, if that is needed by itself
        self._wall_diagonal = np.zeros(0)

    def new_vector(self) -> dolfinx.la.Vector:
        return dolfinx.la.vector(self._model.traces.vector.index_map, self._model.traces.per_facet)

    def _create_matrix(self) -> PETSc.Mat:
        traces, size = self._model.traces, self.free.size
        width, sizes = traces.entries.shape[1], self.sizes
        if self._often:
            in_cells = np.repeat(self.numbers, width), np.tile(self.numbers, width).ravel()
            self._triplets = Triplets(self._comm, sizes, *map(np.append, in_cells, self._at_walls))
            return self._triplets.matrix
        here, elsewhere = np.full(size, 2 * width - traces.per_facet), np.zeros(size, dtype=int)
        if self._comm.size > 1:
            border = traces.entries[np.unique(np.flatnonzero(traces.entries >= self._owned) // width)]
            counts, ghost = self.new_vector(), border >= self._owned
            np.add.at(counts.array, border, np.where(ghost, width, ghost.sum(axis=1, keepdims=True)))
            elsewhere[: self._owned] = summed_over_ranks(counts)[: self._owned]
        all_sizes = self._comm.allgather(size)
        if self.links.node_count:
            rows = np.concatenate(self._comm.allgather(self._at_walls[0])) - sum(all_sizes[: self._comm.rank])
            more = np.bincount(rows[(rows >= 0) & (rows < size)], minlength=size)
            here, elsewhere = here + more, elsewhere + more
        nonzeros = [np.minimum(here, size), np.minimum(elsewhere, sum(all_sizes) - size)]
        return PETSc.Mat().createAIJ(
            sizes, nnz=[counts.astype(PETSc.IntType) if size else 0 for counts in nonzeros], comm=self._comm
        )

    def _create_matrix_free(self) -> PETSc.Mat:
        at_walls = self._walls.matrix if self._walls else None
        self._matrix_free = MatrixFreeTraces(self._model, self._library, at_walls, self.scratch)
        return PETSc.Mat().createPython(self.sizes, self._matrix_free, comm=self._comm).setUp()

    @property
    def matrix(self) -> PETSc.Mat:
        """Return the matrix that the last call of `assemble` made."""
        assert self._matrix is not None
        return self._matrix

    def assemble(self, responses: np.ndarray, sparse: bool = True) -> PETSc.Mat:
        """Return the matrix for the cells' `responses`, which `HybridSystem` describes.

        At degree 0 it can be matrix-free, unless `sparse` is true.
        """
        if self._matrix is None or sparse != (self._matrix_free is None):
            self.close()
            if self.links.node_count and (not sparse or self._model.pipes):
                self._walls = Triplets(self._comm, self.sizes, *self._at_walls)
            self._matrix = self._create_matrix() if sparse else self._create_matrix_free()
        model, matrix = self._model, self.matrix
        self._add_cells(responses)
        for exchange in model.trace_exchanges:
            if self._matrix_free:
                self._matrix_free.add_to_diagonal(exchange.entries.ravel(), exchange.matrices.ravel())
                continue
            if len(exchange.matrices):
                numbers = self.numbers[exchange.index]
                matrix.setValuesRCV(numbers, numbers, exchange.matrices.reshape(len(numbers), -1), addv=True)
            matrix.assemble()
        diagonal = matrix.getDiagonal()
        diagonal_terms = self.diagonal_terms[: self.own_walls]
        self.free[self._owned :] = np.isfinite(diagonal_terms)
        diagonal.array[self._owned :] += np.where(np.isfinite(diagonal_terms), diagonal_terms, 0)
        diagonal.array[~self.free] = diagonal.max()[1] or 1.0
        if not model.linear:
            diagonal.array *= 1 + _DIAGONAL_SHIFT
        if model.floating:
            # One facet is tied down. A wall would not do, since it may belong to a conduit that is sealed off.
            at_facets = diagonal.array[: self._owned] * self.free[: self._owned]
            if self._comm.rank == np.argmax(self._comm.allgather(at_facets.max(initial=0))):
                diagonal.array[at_facets.argmax()] *= 2
        matrix.setDiagonal(diagonal)
        self._wall_diagonal = diagonal.array[self._owned :].copy()
        self.uniform_rise = UniformRise(matrix, diagonal.array_r, self.free, model.symmetric)
        diagonal.destroy()
        return matrix

    def _add_cells(self, responses: np.ndarray) -> None:
        matrix, signs, (count, n, width) = self.matrix, self._model.signs, responses.shape
        m = signs.shape[1]
        free = np.isfinite(self.diagonal_terms)
        in_pipes = np.outer(self.conductances[: len(self._between)] * free[self._between].all(axis=1), [-1, -1, 0, 0])
        at_walls = np.append(self.links.shares(responses, free) if self.links.cells.size else [], in_pipes)
        if self._walls:
            self._walls.set(at_walls)
        if self._matrix_free:
            self._matrix_free.take_cells(responses, self.free.size)
            matrix.assemble()
            return
        if self._triplets:
            shares = np.empty(count * m * m + at_walls.size)
            shares[count * m * m :] = at_walls
            call_c(self._library.schur, n, m, count, signs, width, responses, shares)
            self._triplets.set(shares)
            return
        if matrix.assembled:
            matrix.zeroEntries()
        shares = np.empty((_CELLS_PER_CHUNK, m * m))
        for start in range(0, count, _CELLS_PER_CHUNK):
            numbers = self.numbers[start : start + _CELLS_PER_CHUNK]
            call_c(self._library.schur, n, m, len(numbers), signs[start:], width, responses[start:], shares)
            matrix.setValuesRCV(numbers, numbers, shares[: len(numbers)], addv=True)
        if at_walls.size:
            matrix.setValuesRCV(*(index[:, None] for index in self._at_walls), at_walls[:, None], addv=True)
        matrix.assemble()

    @property
    def extra_diagonal(self) -> np.ndarray:
        """Return what a matrix-free matrix has on its diagonal beyond the cells' shares, such as leakage and the walls'
        terms.
        """
        assert self._matrix_free is not None
        return self._matrix_free.added

    @property
    def wall_block(self) -> PETSc.Mat:
        """Return the rows and columns of the walls, without their own diagonal terms."""
        assert self._walls is not None
        return self._walls.matrix

    def pipe_node_block(self) -> Any:
        """Return, on the first rank, the block of the pipes' nodes as a SciPy matrix."""
        from scipy.sparse import csr_array, diags_array

        size, count = self.free.size, self.own_pipe_nodes
        block = csr_array(self.wall_block.getValuesCSR()[::-1], shape=(size, self.sizes[0][1]))[
            -count:, size - count : size
        ]
        return (block + diags_array(self._wall_diagonal[-count:] - block.diagonal())).tocsc()

    def close(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
        if self._walls:
            self._walls.matrix.destroy()
        self._matrix = self._matrix_free = self._triplets = self._walls = None
