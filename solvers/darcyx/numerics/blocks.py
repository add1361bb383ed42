"""Systems with an unknown in each of several DOLFINx spaces: their loads, fixed entries and mass balance."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.models.protocol import BlockEquations
from darcyx.numerics.linear import AS_GOOD_AS_DIRECT
from darcyx.numerics.multigrid import Owned
from darcyx.numerics.system import EPSILON, Defect, System

_MARGIN = 0.1  # on a solve's accuracy, since its norm is not that of the mass balance


class BlockSystem(System):
    """Subclasses solve with `jacobian`, in which fixed entries have rows and columns of their own."""

    model: BlockEquations
    jacobian: PETSc.Mat

    def __init__(self, model: BlockEquations) -> None:
        super().__init__(model)
        self.owned = Owned()
        self.right, self.update = (self.owned(PETSc.Vec().createMPI((self.size, None), comm=self.comm)) for _ in "ab")
        self.first = self.right.getOwnershipRange()[0]
        self.fixed = np.zeros(self.size, dtype=bool)
        for index, fixed in model.fixed.items():
            self.fixed[self.blocks[index]] = fixed.entries[: model.unknowns[index].owned]
        self.fixed_entries = np.flatnonzero(self.fixed)
        self.decoupled = self.fixed.copy()  # in the Jacobian, where a subclass may hold further entries
        self.given = np.zeros(self.size)
        self._balances = slice(self.blocks[model.first_balance].start, self.size)
        self._stiffness = np.zeros(self.size - self._balances.start)
        self._scratch = [dolfinx.la.vector(u.vector.index_map, u.vector.block_size) for u in model.unknowns]

    def indices(self, *blocks: int) -> PETSc.IS:
        start, stop = self.blocks[blocks[0]].start, self.blocks[blocks[-1]].stop
        return PETSc.IS().createStride(stop - start, self.first + start, 1, self.comm)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        model = self.model
        for index, (unknown, block, scratch) in enumerate(zip(model.unknowns, self.blocks, self._scratch, strict=True)):
            if (fixed := model.fixed.get(index)) and fixed.write:
                fixed.write(scratch.array)
                np.copyto(x[block], scratch.array[: unknown.owned], where=self.fixed[block])
            if unknown.loads:
                self.given[block] = self.summed_loads(index)

    def summed_loads(self, index: int) -> np.ndarray:
        """The right-hand side of one unknown's owned equations."""
        unknown, scratch = self.model.unknowns[index], self._scratch[index]
        scratch.array[:] = 0
        for load in unknown.loads:
            load.add_to(scratch.array)
        scratch.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(scratch.array[: unknown.owned])

    def take_reactions(self, residual: np.ndarray) -> None:
        """Hand the residual of the fixed entries to the model, and leave zeros in their place."""
        for index in self.model.fixed:
            self.model.set_reactions(index, residual[self.blocks[index]])
        residual[self.fixed_entries] = 0

    def finish_jacobian(self) -> None:
        """After its values have been assembled."""
        diagonal = self.jacobian.getDiagonal()
        self._stiffness = np.abs(diagonal.array_r[self._balances])
        self.jacobian.zeroRowsColumns((self.first + self.fixed_entries).astype(PETSc.IntType))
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

    def solve_with(self, right: PETSc.Vec, found: PETSc.Vec, accuracy: float) -> None:
        self.solver.solve(right, found, _MARGIN * accuracy, AS_GOOD_AS_DIRECT * accuracy)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self.right.array[:] = residual
        self.solve_with(self.right, self.update, accuracy)
        update[:] = self.update.array_r
        update[self.decoupled] = 0

    def largest_flow(self, x: np.ndarray) -> float:
        """Into one balance, where the unknowns show it."""
        return 0.0

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        balances = residual[self._balances]
        sums = [np.abs(balances).sum(), balances.sum(), self._stiffness @ np.abs(x[self._balances])]
        local, net, terms = total(self.comm, sums)
        return Defect(local, abs(net), 2 * EPSILON * terms, self.largest_flow(x))

    def close(self) -> None:
        super().close()
        self.owned.destroy()
