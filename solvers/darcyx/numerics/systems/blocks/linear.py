"""Linear systems in several spaces.

Their matrices are assembled once, so that a time step only multiplies and solves.
"""

import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from darcyx.assembly.kernels import compile_form
from darcyx.assembly.parallel import largest, total
from darcyx.models.protocol.blocks import LinearEquations
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.systems.blocks.base import BlockSystem


def assemble_blocks(model: LinearEquations, form: ufl.Form, mirror: bool = False) -> PETSc.Mat:
    """Return a bilinear form as one matrix.

    With `mirror`, the form must be [A G; -Gᵀ C] with a symmetric C, and only its upper blocks are compiled.
    """
    domain, count, owned = model.domain, len(model.spaces), PetscObjects()
    blocks: list[list[PETSc.Mat | None]] = [[None] * count for _ in range(count)]
    for i in range(count):
        for j in range(i if mirror else 0, count):
            part = ufl.extract_blocks(form, i, j) if max(a.part() for a in form.arguments()) >= max(i, j) else None
            if compiled := part and compile_form(domain, part):
                blocks[i][j] = block = owned(petsc.create_matrix(compiled))
                block.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
                petsc.assemble_matrix(block, compiled).assemble()
                if mirror and i != j:
                    blocks[j][i] = mirrored = owned(block.transpose(PETSc.Mat()))
                    mirrored.scale(-1 if i == 0 else 1)
    for i, unknown in enumerate(model.unknowns):  # every row gets a diagonal entry, if only a zero
        zeros = owned(diagonal_matrix(domain.comm, np.zeros(unknown.owned)))
        if (block := blocks[i][i]) is None:
            blocks[i][i] = zeros
        else:
            block.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
            block.axpy(1.0, zeros)
    whole = owned(PETSc.Mat().createNest(blocks, comm=domain.comm)).convert("aij", PETSc.Mat())
    owned.destroy()
    return whole


def diagonal_matrix(comm: object, values: np.ndarray) -> PETSc.Mat:
    """Return a PETSc matrix with these values on the diagonal of this rank's rows."""
    matrix = PETSc.Mat().createAIJ(((values.size, None),) * 2, nnz=(1, 0), comm=comm)
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
    if values.size:
        matrix.setValuesRCV(rows, rows, values[:, None])
    matrix.assemble()
    return matrix


def squared_entries(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a matrix whose entries are the squares of this one's."""
    starts, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values**2), comm=matrix.comm)


class _Product:
    """Multiplies a matrix by one vector after another, and is cheap when only the fixed entries have changed.

    A step starts where the last one ended except in its fixed entries, and their columns are few.
    """

    def __init__(self, matrix: PETSc.Mat, fixed: np.ndarray, owned: PetscObjects) -> None:
        self._matrix, self._fixed, self._comm = matrix, fixed, matrix.comm.tompi4py()
        first, last = matrix.getOwnershipRange()
        rows = owned(PETSc.IS().createStride(last - first, first, 1, self._comm))
        columns = owned(PETSc.IS().createGeneral((first + fixed).astype(PETSc.IntType), self._comm))
        self._columns = owned(matrix.createSubMatrix(rows, columns))
        self._x, self._result, self._moved = map(owned, (*matrix.createVecs(), self._columns.createVecRight()))
        self.reset()

    def reset(self) -> None:
        self._x.zeroEntries()
        self._result.zeroEntries()

    def __call__(self, x: np.ndarray, afresh: bool) -> np.ndarray:
        last = self._x.array
        self._moved.array[:], last[self._fixed] = x[self._fixed] - last[self._fixed], x[self._fixed]
        if afresh or total(self._comm, not np.array_equal(x, last)):
            last[:] = x
            self._matrix.mult(self._x, self._result)
        else:
            self._columns.multAdd(self._moved, self._result, self._result)
        return np.asarray(self._result.array_r)


class LinearBlockSystem(BlockSystem):
    """A system whose Jacobian is the steady matrix plus the inverse time step times the storage matrix."""

    model: LinearEquations

    def __init__(self, model: LinearEquations) -> None:
        super().__init__(model)
        owned = self.owned
        self.steady = owned(assemble_blocks(model, model.steady, mirror=model.symmetric))
        self._storing = owned(assemble_blocks(model, model.storing)) if model.storing else None
        self._steady_times = _Product(self.steady, self.fixed_entries, owned)
        self._storing_times = _Product(self._storing, self.fixed_entries, owned) if self._storing else None
        self.jacobian = owned(self.steady.copy())
        if self._storing:
            self.jacobian.axpy(1.0, self._storing)  # for the pattern of both
        self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._assembled_for: float | None = None  # the inverse time step of the present Jacobian
        self._reference, self._is_after_solve = np.zeros(0), False
        self.opening = self._largest_opening()

    def _largest_opening(self) -> float:
        """Return the largest flow into one mass balance that a unit velocity can cause."""
        owned = PetscObjects()
        divergence = owned(self.steady.createSubMatrix(owned(self.indices(1)), owned(self.indices(0))))
        opening = float(divergence.norm(PETSc.NormType.INFINITY))
        owned.destroy()
        return opening

    def largest_flow(self, x: np.ndarray) -> float:
        return self.opening * largest(self.comm, np.abs(x[self.blocks[0]]))

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        if self._assembled_for != inverse_step and not self.gives_residuals_only:
            self._assembled_for = inverse_step
            self.jacobian.zeroEntries()
            self.jacobian.axpy(1.0, self.steady, PETSc.Mat.Structure.SUBSET)
            if self._storing:
                self.jacobian.axpy(inverse_step, self._storing, PETSc.Mat.Structure.SUBSET)
            self.finish_jacobian()
        self._reference, self._is_after_solve = reference, False
        if self._storing_times:
            self._storing_times.reset()

    def steady_residual(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the residual without its storage term into `out`."""
        # A residual that judges a solution is computed afresh, so that no round-off of earlier products remains in it.
        np.subtract(self._steady_times(x, self._is_after_solve), self.given, out=out)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        self.steady_residual(x, out)
        if self._storing_times:
            out += self.inverse_step * self._storing_times(x - self._reference, self._is_after_solve)
        self._is_after_solve = True
        self.take_reactions(out)

    def linearize(self, is_first: bool, change: float) -> None:
        """Do nothing, because the Jacobian depends only on the step size, and `begin` has updated it."""
