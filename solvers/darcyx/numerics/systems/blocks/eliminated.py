"""Block systems whose first unknown is local to each cell, and is eliminated before the solve."""

import basix
import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.cells import summed_over_ranks
from darcyx.models.protocol.blocks import LinearEquations
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.linear.solver import LinearSolver
from darcyx.numerics.linear.uniform_rise import UniformRise
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.preconditioners.auxiliary_space import VertexWeights, auxiliary_space
from darcyx.numerics.preconditioners.stacks import stack_labels
from darcyx.numerics.systems.blocks.linear import LinearBlockSystem

_DIRECT_SOLVER_LIMITS = {2: (500_000, 2_000_000), 3: (30_000, 100_000)}


class EliminatedSystem(LinearBlockSystem):
    """A system [A G; -Gᵀ C] with a block-diagonal A, whose Schur complement C + Gᵀ A⁻¹ G is symmetric and positive
    definite.
    """

    def __init__(self, model: LinearEquations) -> None:
        super().__init__(model)
        owned, self._parts = self.owned, PetscObjects()
        owned.append(self._parts)
        self._local, self._rest = owned(self.indices(0)), owned(self.indices(1, len(self.blocks) - 1))
        self._schur: PETSc.Mat | None = None
        self._split = self.blocks[0].stop
        self._vectors = [
            owned(PETSc.Vec().createMPI((part.local_size, None), comm=self.comm))
            for part in (self._local, self._rest)
            for _ in range(2)
        ]
        preconditioners = [
            lambda pc, options: auxiliary_space(pc, options, self._vertex_weights(), multigrid.INCOMPLETE_FACTORS),
            multigrid.multigrid_with_incomplete_factors,
        ]
        self.solver = LinearSolver(model, self._rest.size, _DIRECT_SOLVER_LIMITS, preconditioners)

    def jacobian_changed(self) -> None:
        self._parts.destroy()
        scratch = PetscObjects()
        self._inverse = self._parts(
            self._invert_cells(scratch(self.jacobian.createSubMatrix(self._local, self._local)))
        )
        gradient = scratch(self.jacobian.createSubMatrix(self._local, self._rest))
        self._response = self._parts(self._inverse.matMult(gradient))
        schur = gradient.transposeMatMult(self._response)
        schur.axpy(1.0, scratch(self.jacobian.createSubMatrix(self._rest, self._rest)))
        if self._schur is None:
            self._schur = self.owned(schur)
        else:
            scratch(schur).copy(self._schur, PETSc.Mat.Structure.SAME)
        diagonal, free = scratch(self._schur.getDiagonal()).array_r, ~self.fixed[self._split :]
        self._uniform_rise = UniformRise(self._schur, diagonal, free, symmetric=True)
        scratch.destroy()
        self.solver.set_matrix(self._schur)

    def _invert_cells(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the inverse of a matrix that has one block for each cell."""
        size = self.model.spaces[0].ufl_element().dim
        starts, columns, values = matrix.getValuesCSR()
        first = matrix.getOwnershipRange()[0]
        rows = np.repeat(np.arange(self._split), np.diff(starts))
        dense, pattern = np.zeros((self._split, size)), np.zeros((self._split, size), dtype=bool)
        inside = (columns - first) // size == rows // size  # the others are zeros that share a facet
        index = (rows[inside], (columns[inside] - first) % size)
        dense[index], pattern[index] = values[inside], True
        pattern = pattern.reshape(-1, size, size).astype(np.float32)
        for _ in range(3):  # the inverse joins what any chain of entries joins, whatever the step size
            pattern = np.minimum(pattern @ pattern, 1)
        kept = pattern.reshape(-1, size) > 0
        inverse = np.linalg.inv(dense.reshape(-1, size, size)).reshape(-1, size)
        rows, columns = np.nonzero(kept)
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(PETSc.IntType)
        csr = (starts, (first + rows // size * size + columns).astype(PETSc.IntType), inverse[kept])
        return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=self.comm)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        local, local_update, right, found = self._vectors
        local.array[:] = residual[: self._split]
        self._response.multTranspose(local, right)
        right.array += residual[self._split :]
        self.solve_with(right, found, accuracy)
        self._uniform_rise.close_balance(right.array_r, found.array)
        self._inverse.mult(local, local_update)
        self._response.mult(found, local)
        np.subtract(local_update.array_r, local.array_r, out=update[: self._split])
        update[self._split :] = found.array_r

    def _vertex_weights(self) -> VertexWeights:
        """Return the interpolation of the pressures in cells and on facets from the vertices.

        Further multipliers get no weights.
        """
        domain = self.model.domain
        numbering = domain.mesh.topology.index_map(0)
        dropped = dolfinx.la.vector(numbering)
        all_vertices, all_weights = [], []
        for space, unknown, block in list(zip(self.model.spaces, self.model.unknowns, self.blocks, strict=True))[1:]:
            element = space.ufl_element()
            nodes = (element.sub_elements[0] if element.is_mixed else element).basix_element.points
            linear = basix.create_element(basix.ElementFamily.P, space.mesh.basix_cell(), 1).tabulate(0, nodes)[
                0, :, :, 0
            ]
            vertices = np.zeros((unknown.vector.array.size, domain.dimension + 1), dtype=np.int32)
            weights = np.zeros(vertices.shape)
            dofs = space.dofmap.list[:, : len(nodes)]
            corners = domain.vertices_of(space.mesh)  # a facet repeats its first one
            vertices[space.dofmap.list] = corners[:, None, np.arange(domain.dimension + 1) % corners.shape[1]]
            weights[dofs, : linear.shape[1]] = linear
            vertices, weights = vertices[: unknown.owned], weights[: unknown.owned]
            dropped.array[vertices[self.fixed[block, None] & (weights > 0)]] = 1
            all_vertices.append(vertices)
            all_weights.append(weights)
        stacks = stack_labels(domain, domain.mesh, self.model.resistivities())
        return VertexWeights(
            numbering, np.vstack(all_vertices), np.vstack(all_weights), summed_over_ranks(dropped) > 0, stacks
        )
