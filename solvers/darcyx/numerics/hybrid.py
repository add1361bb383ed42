"""Hybridised mixed systems: each cell's unknowns are eliminated, which leaves a definite system for the traces."""

from pathlib import Path

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.cache import c_library, call_c
from darcyx.assembly.cells import global_entries, summed
from darcyx.assembly.forms import is_timed
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import largest, total
from darcyx.models.mixed import MixedModel
from darcyx.numerics import multigrid
from darcyx.numerics.linear import LinearSolver, Preconditioner
from darcyx.numerics.system import EPSILON, Defect, System

_CHUNK = 16384  # cells
_SAFE_REGULARIZATION = 1e-9
_LIMITS = {2: (300_000, 3_000_000), 3: (15_000, 60_000)}


class HybridSystem(System):
    model: MixedModel

    def __init__(self, model: MixedModel) -> None:
        super().__init__(model)
        domain, traces = model.domain, model.traces
        self._c = c_library(self.comm, Path(__file__).with_name("condense.c"))
        self._count, self._n = model.rows.shape
        self._layout = (self._n, traces.entries.shape[1], self._count, model.signs, traces.entries)
        self._residual, self._jacobian = FormKernel(domain, model.residual), FormKernel(domain, model.jacobian)
        self._varies = not model.linear or is_timed(model.jacobian)
        timing = model.problem.timing if model.transient else None
        self._often = self._varies or bool(timing and not timing.is_uniform)  # it is assembled
        self._inverse = np.empty((self._count, self._n, self._n))
        self._given = np.zeros(self.blocks[0].stop)
        self._scratch, self._trace_given = (self._trace_vector() for _ in range(2))
        self._owned = model.unknowns[1].owned
        self._free = ~model.fixed_traces[: self._owned]
        self._inverse_step: float | None = None
        self._measured: float | None = None
        self._rough, self._iteration = True, 0

        self._numbers = global_entries(traces.vector.index_map, traces.per_facet).astype(PETSc.IntType)[traces.entries]
        self._matrix = self._create_matrix()
        self._right, self._update = self._matrix.createVecs()
        preconditioners: list[Preconditioner] = [multigrid.robust]
        if domain.simplices:
            preconditioners.insert(
                0, lambda pc, options: multigrid.auxiliary_space(pc, options, self._vertex_weights())
            )
        self.solver = LinearSolver(model, self._matrix.size[0], _LIMITS, preconditioners)

    def _trace_vector(self) -> dolfinx.la.Vector:
        return dolfinx.la.vector(self.model.traces.vector.index_map, self.model.traces.per_facet)

    def _create_matrix(self) -> PETSc.Mat:
        traces = self.model.traces
        width, elsewhere = traces.entries.shape[1], 0
        if self._often:
            matrix = PETSc.Mat().createAIJ(((self._owned, None),) * 2, nnz=0, comm=self.comm)
            matrix.setPreallocationCOO(np.repeat(self._numbers, width), np.tile(self._numbers, width).ravel())
            return matrix
        if self.comm.size > 1:
            border = traces.entries[np.unique(np.flatnonzero(traces.entries >= self._owned) // width)]
            counts, ghost = self._trace_vector(), border >= self._owned
            np.add.at(counts.array, border, np.where(ghost, width, ghost.sum(axis=1, keepdims=True)))
            others = int(total(self.comm, self._owned)) - self._owned
            elsewhere = np.minimum(summed(counts)[: self._owned], others).astype(PETSc.IntType) if self._owned else 0
        nonzeros = (min(2 * width - traces.per_facet, self._owned), elsewhere)
        return PETSc.Mat().createAIJ(((self._owned, None),) * 2, nnz=nonzeros, comm=self.comm)

    def _vertex_weights(self) -> multigrid.VertexWeights:
        domain, traces = self.model.domain, self.model.traces
        local = traces.vertex_weights
        corners = np.array([np.flatnonzero(row) for row in local])
        vertices = np.empty((traces.vector.array.size, corners.shape[1]), dtype=np.int32)
        vertices[traces.entries] = domain.vertices_of(domain.mesh)[: self._count, corners]
        vertices = vertices[: self._owned]
        dropped = dolfinx.la.vector(domain.mesh.topology.index_map(0))
        dropped.array[vertices[~self._free]] = 1
        return multigrid.VertexWeights(dropped.index_map, vertices, np.array(local.max()), summed(dropped) > 0)

    def _rows(self, x: np.ndarray) -> np.ndarray:
        return x[self.blocks[0]].reshape(self._count, self._n)

    def begin(self, x: np.ndarray, reference: np.ndarray) -> None:
        model = self.model
        if model.reference is not None:
            model.reference.x.array[:] = reference[self.blocks[0]]
        self._scales = [secant.scale for secant in model.secants], float(model.floor.value)
        self._given[:], self._trace_given.array[:] = 0, 0
        for load in model.unknowns[0].loads:
            load.add_to(self._given)
        for facets, load in model.trace_loads:
            self._trace_given.array[model.traces.entries[model.traces.columns(facets)]] += model.traces.moments(
                facets, load.values
            )
        given = self._survey(self._given)
        self._largest_given = given[0, : model.flux_count].max()
        # Near equilibrium, leakage is a small difference of these and their like.
        self._given_flows = given[1, model.flux_count :].sum() + np.abs(self._trace_given.array).sum()
        self._assembled = not self._varies and self._inverse_step == float(model.inverse_step.value)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        np.negative(self._given, out=out[self.blocks[0]])
        np.negative(self._trace_given.array, out=self._scratch.array)
        rows = self._residual.add_to(self._rows(out))
        call_c(
            self._c.couple, *self._layout, self.model.rows, self.model.traces.vector.array, rows, self._scratch.array
        )
        for exchange in self.model.trace_exchanges:
            self._scratch.array[exchange.entries] += exchange.outflows(self.model.traces.vector.array)
        self._scratch.scatter_reverse(dolfinx.la.InsertMode.add)
        out[self.blocks[1]] = self._scratch.array[: self._owned]

    def rescale(self, fresh: bool, change: float) -> bool:
        if self.model.linear:
            return False
        size = largest(self.comm, self._survey(self.model.rows)[0, : self.model.flux_count])
        if change < 0.3 and self._measured is not None and self._measured / 3 <= size <= 3 * self._measured:
            return False
        self._measured = size
        return self.model.rescale(fresh)

    def ease(self, eased: bool) -> bool:
        model, given = self.model, self.model.problem.solver.regularization
        scales, model.floor.value = self._scales  # the solve that failed may have left them infinite
        for secant, scale in zip(model.secants, scales, strict=True):
            secant.scale = scale
        before, self._measured = model.regularization, None
        model.regularization = max(given, _SAFE_REGULARIZATION) if eased and model.law.curve else given
        return model.regularization != before

    def linearize(self, fresh: bool, change: float) -> None:
        if self._assembled:
            return
        self._assembled, self._inverse_step = self.model.linear, float(self.model.inverse_step.value)
        self._rough = change > 0.1
        self._iteration = 0 if fresh else self._iteration + 1
        if self._iteration == 1 and change < 1e-4 and not self.model.law.curve:
            return  # a smooth law's slope has hardly moved
        # While the solution is still wholly changing, what is at rest is made mobile, less so at each iteration.
        reach = 0.1 ** (self._iteration + 1) * change**8
        for secant in self.model.secants:
            secant.update(fresh, reach)
        mirrored = self.model.flux_count if self.model.symmetric_law else 0
        call_c(self._c.invert, *self._layout[:3], mirrored, self._jacobian.write_to(self._inverse))
        self._assemble()
        self.solver.set_matrix(self._matrix)

    def _add_cells(self) -> None:
        matrix, (n, m, *_) = self._matrix, self._layout
        if self._often:  # PETSc then remembers where each entry goes, at the price of memory
            shares = np.empty(self._count * m * m)
            call_c(self._c.schur, n, m, self._count, self.model.signs, self._inverse, shares)
            matrix.setValuesCOO(shares, PETSc.InsertMode.INSERT)
            return
        if matrix.assembled:
            matrix.zeroEntries()
        shares = np.empty((_CHUNK, m * m))
        for start in range(0, self._count, _CHUNK):
            numbers = self._numbers[start : start + _CHUNK]
            call_c(self._c.schur, n, m, len(numbers), self.model.signs[start:], self._inverse[start:], shares)
            matrix.setValuesRCV(numbers, numbers, shares[: len(numbers)], addv=True)
        matrix.assemble()

    def _assemble(self) -> None:
        self._add_cells()
        matrix = self._matrix
        for exchange in self.model.trace_exchanges:
            if len(exchange.matrices):
                numbers = self._numbers[exchange.index]
                matrix.setValuesRCV(numbers, numbers, exchange.matrices.reshape(len(numbers), -1), addv=True)
            matrix.assemble()
        diagonal = matrix.getDiagonal()
        diagonal.array[~self._free] = diagonal.max()[1] or 1.0
        if not self.model.linear:  # a pocket of flow inside a zone at rest would be singular by round-off
            diagonal.array *= 1 + 16 * EPSILON
        if self.model.floating:
            diagonal.array[np.arange(*matrix.getOwnershipRange()) == diagonal.max()[0]] *= 2  # ties one trace down
        matrix.setDiagonal(diagonal)
        # The response to a uniform rise, with which `solve` closes the budget.
        self._update.array[:] = self._free
        matrix.mult(self._update, self._right)
        self._uniform = self._right.array * self._free
        stiffness, trace = total(self.comm, [self._uniform.sum(), diagonal.array @ self._free])
        self._stiffness = stiffness if stiffness > 1e4 * EPSILON * trace else np.inf
        self._column_sums = self._uniform
        if not self.model.symmetric:
            matrix.multTranspose(self._update, self._right)
            self._column_sums = self._right.array * self._free
        diagonal.destroy()

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        traces, owned = self._scratch, self._owned
        traces.array[:owned], traces.array[owned:] = residual[self.blocks[1]], 0
        call_c(self._c.eliminate, *self._layout, self._inverse, residual, traces.array)
        traces.scatter_reverse(dolfinx.la.InsertMode.add)
        self._right.array[:] = traces.array[:owned]
        lagged = 1e-3 * accuracy if self.model.linear else None if self._rough else accuracy
        self.solver.solve(self._right, self._update, accuracy, lagged)
        found = self._update.array_r * self._free
        left_over = total(self.comm, traces.array[:owned].sum() - self._column_sums @ found)
        update[self.blocks[1]] = traces.array[:owned] = found + left_over / self._stiffness * self._free
        traces.scatter_forward()
        call_c(self._c.recover, *self._layout, self._inverse, residual, traces.array, update)

    def _survey(self, x: np.ndarray) -> np.ndarray:
        """For each of a cell's unknowns: the largest absolute value, the sum of those, and the plain sum."""
        found = np.zeros((3, self._n))
        call_c(self._c.survey, *self._layout[:3], x, found)
        return found

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        fluxes, at_traces = self.model.flux_count, residual[self.blocks[1]]
        cells, values = self._survey(residual), self._survey(x)
        terms = np.abs(self.stored(x)).sum() * float(self.model.inverse_step.value) + 2 * self._given_flows
        sums = [cells[1, fluxes:].sum() + np.abs(at_traces).sum(), cells[2, fluxes:].sum() + at_traces.sum(), terms]
        local, net, terms = total(self.comm, sums)
        potential = max(np.abs(x[self.blocks[1]]).max(initial=0), self._largest_given)
        law, potential, flow = total(self.comm, [cells[0, :fluxes].max(), potential, values[0, :fluxes].max()], MPI.MAX)
        return Defect(local, abs(net), 2 * EPSILON * terms, flow, law and law / (potential or law))

    def change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        fluxes, traces = self.model.flux_count, self.blocks[1]
        self._scratch.array[: self._owned] = update[traces]
        self._scratch.scatter_forward()
        watched = np.abs(self._scratch.array[self.model.traces.entries[self.model.watched]]).max(initial=0)
        potential = max(np.abs(x[traces]).max(initial=0), self._largest_given)
        found = [
            [largest[:fluxes].max(), largest[fluxes:].max(), last]
            for largest, last in ((self._survey(update)[0], watched), (self._survey(x)[0], potential))
        ]
        changes, sizes = total(self.comm, found, MPI.MAX)
        return np.asarray(changes / np.maximum(np.maximum(sizes, changes), 1e-300))

    def slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        fluxes = (self._rows(vector)[:, : self.model.flux_count] for vector in (residual, update))
        return float(total(self.comm, np.einsum("ci,ci->", *fluxes)))

    def close(self) -> None:
        super().close()
        for item in (self._matrix, self._right, self._update):
            item.destroy()
