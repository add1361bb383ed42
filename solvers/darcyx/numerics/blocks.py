"""Linear systems in several spaces. Their matrices are assembled once; a time step only multiplies and solves."""

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from darcyx.assembly.kernels import compile_form
from darcyx.assembly.parallel import largest, total
from darcyx.models.base import LinearModel
from darcyx.numerics.multigrid import Owned
from darcyx.numerics.system import EPSILON, Defect, System


def assemble_blocks(model: LinearModel, form: ufl.Form, mirror: bool = False) -> PETSc.Mat:
    """With `mirror`, the form is [A G; -Gᵀ C] with C symmetric, and only its upper blocks are compiled."""
    domain, count, owned = model.domain, len(model.spaces), Owned()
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
    matrix = PETSc.Mat().createAIJ(((values.size, None),) * 2, nnz=(1, 0), comm=comm)
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
    if values.size:
        matrix.setValuesRCV(rows, rows, values[:, None])
    matrix.assemble()
    return matrix


def squared(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values**2), comm=matrix.comm)


class _Product:
    """A matrix times one vector after another. A step starts where the last one ended but for its fixed entries, and
    their columns are few."""

    def __init__(self, matrix: PETSc.Mat, fixed: np.ndarray, owned: Owned) -> None:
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


class BlockSystem(System):
    """Subclasses solve with `jacobian`, in which fixed entries have rows and columns of their own."""

    model: LinearModel

    def __init__(self, model: LinearModel) -> None:
        super().__init__(model)
        self.owned = owned = Owned()
        self.steady = owned(assemble_blocks(model, model.steady, mirror=model.symmetric))
        self._storing = owned(assemble_blocks(model, model.storing)) if model.storing else None
        self.jacobian: PETSc.Mat | None = None
        self.first = self.steady.getOwnershipRange()[0]
        self.fixed = np.zeros(self.size, dtype=bool)
        for index, fixed in model.fixed.items():
            self.fixed[self.blocks[index]] = fixed.entries[: model.unknowns[index].owned]
        self._fixed = np.flatnonzero(self.fixed)
        self.decoupled = self.fixed.copy()  # in the Jacobian, where a subclass may hold further entries
        self._steady_times = _Product(self.steady, self._fixed, owned)
        self._storing_times = _Product(self._storing, self._fixed, owned) if self._storing else None
        self._balances = slice(self.blocks[1].start, self.size)
        self._scratch = [dolfinx.la.vector(u.vector.index_map, u.vector.block_size) for u in model.unknowns]
        self.right, self.update = map(owned, self.steady.createVecs())
        self._given = np.zeros(self.size)
        self._inverse_step: float | None = None
        self.opening = self._largest_opening()

    def indices(self, *blocks: int) -> PETSc.IS:
        start, stop = self.blocks[blocks[0]].start, self.blocks[blocks[-1]].stop
        return PETSc.IS().createStride(stop - start, self.first + start, 1, self.comm)

    def _largest_opening(self) -> float:
        """The flow into one balance that a unit of velocity can cause."""
        owned = Owned()
        divergence = owned(self.steady.createSubMatrix(owned(self.indices(1)), owned(self.indices(0))))
        opening = float(divergence.norm(PETSc.NormType.INFINITY))
        owned.destroy()
        return opening

    def begin(self, x: np.ndarray, reference: np.ndarray) -> None:
        model = self.model
        if self._inverse_step != float(model.inverse_step.value):
            self._change_step(float(model.inverse_step.value))
        for index, (unknown, block, scratch) in enumerate(zip(model.unknowns, self.blocks, self._scratch, strict=True)):
            if (fixed := model.fixed.get(index)) and fixed.write:
                fixed.write(scratch.array)
                np.copyto(x[block], scratch.array[: unknown.owned], where=self.fixed[block])
            if unknown.loads:
                self._given[block] = self.summed_loads(index)
        self._reference, self._judging = reference, False
        if self._storing_times:
            self._storing_times.reset()

    def summed_loads(self, index: int) -> np.ndarray:
        """The right-hand side of one unknown's owned equations."""
        unknown, scratch = self.model.unknowns[index], self._scratch[index]
        scratch.array[:] = 0
        for load in unknown.loads:
            load.add_to(scratch.array)
        scratch.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(scratch.array[: unknown.owned])

    def _change_step(self, inverse_step: float) -> None:
        self._inverse_step = inverse_step
        if self.jacobian is None:
            self.jacobian = self.owned(self.steady.copy())
            if self._storing:
                self.jacobian.axpy(1.0, self._storing)  # for the pattern of both
            self.jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.jacobian.zeroEntries()
        self.jacobian.axpy(1.0, self.steady, PETSc.Mat.Structure.SUBSET)
        if self._storing:
            self.jacobian.axpy(inverse_step, self._storing, PETSc.Mat.Structure.SUBSET)
        diagonal = self.jacobian.getDiagonal()
        self._stiffness = np.abs(diagonal.array_r[self._balances])
        self.jacobian.zeroRowsColumns((self.first + self._fixed).astype(PETSc.IntType))
        diagonal.array[self.fixed & (diagonal.array_r == 0)] = 1
        if self.model.floating:
            last = diagonal.array[self.blocks[-1]]
            free = last * ~self.fixed[self.blocks[-1]]
            ranks = self.comm.allgather(free.max(initial=0))
            if self.comm.rank == np.argmax(ranks):
                last[free.argmax()] *= 2  # ties one value down
        self.jacobian.setDiagonal(diagonal)
        diagonal.destroy()
        self.changed()

    def changed(self) -> None:
        self.solver.set_matrix(self.jacobian)

    def steady_residual(self, x: np.ndarray, out: np.ndarray) -> None:
        # What judges a solution owes nothing to earlier products.
        np.subtract(self._steady_times(x, self._judging), self._given, out=out)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        self.steady_residual(x, out)
        if self._storing_times:
            out += self._inverse_step * self._storing_times(x - self._reference, self._judging)
        self._judging = True
        if (rate := self.model.velocity_rate) is not None:
            velocities = self.blocks[0]
            rate.x.array[: velocities.stop] = self._inverse_step * (x[velocities] - self._reference[velocities])
        for index in self.model.fixed:
            self.model.reactions[index][:] = out[self.blocks[index]]
        out[self._fixed] = 0

    def linearize(self, fresh: bool, change: float) -> None:
        """The Jacobian follows the step size alone, which `begin` has seen to."""

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self.right.array[:] = residual
        self.solver.solve(self.right, self.update, 0.1 * accuracy, 1e-3 * accuracy)
        update[:] = self.update.array_r
        update[self.decoupled] = 0

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        balances = residual[self._balances]
        sums = [np.abs(balances).sum(), balances.sum(), self._stiffness @ np.abs(x[self._balances])]
        local, net, terms = total(self.comm, sums)
        return Defect(
            local, abs(net), 2 * EPSILON * terms, self.opening * largest(self.comm, np.abs(x[self.blocks[0]]))
        )

    def close(self) -> None:
        super().close()
        self.owned.destroy()
