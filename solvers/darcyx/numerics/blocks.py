"""Systems with an unknown in each of several DOLFINx spaces: their loads, fixed entries and mass balance."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.integrals import Load
from darcyx.assembly.parallel import total
from darcyx.models.protocol import BlockEquations
from darcyx.numerics.bordered import Border
from darcyx.numerics.linear import AS_GOOD_AS_DIRECT
from darcyx.numerics.owned import Owned
from darcyx.numerics.system import EPSILON, Defect, RockSystem, System

_MARGIN = 0.1  # on a solve's accuracy, since its norm is not that of the mass balance


class BlockSystem(RockSystem):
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
        self.is_following = False
        self._border = Border(model, self._gauges(), self.fixed)
        self._given_at_walls, self._wall_terms = np.zeros(self._border.entries.size), 0.0

    def _gauges(self) -> np.ndarray:
        gauges = np.zeros((len(self.model.nodes), self.size))
        for row, junction in zip(gauges, self.model.nodes.junctions, strict=True):
            assert junction.gauge is not None
            index = self.model.spaces.index(junction.gauge.space)
            row[self.blocks[index]] = self.summed_loads(index, [junction.gauge])
        return gauges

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
        self._given_at_walls = self.given[self._border.entries]

    def summed_loads(self, index: int, loads: list[Load] | None = None) -> np.ndarray:
        """The right-hand side of one unknown's owned equations, or that of other `loads`."""
        unknown, scratch = self.model.unknowns[index], self._scratch[index]
        scratch.array[:] = 0
        for load in loads or unknown.loads:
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
        self._border.take_diagonal(diagonal.array_r)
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
        self._border.matrix_changed()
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

    def residual_beside_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        border = self._border
        self.given[border.entries], self._wall_terms = (
            self._given_at_walls + border.loads(walls),
            border.round_off(walls),
        )
        self.residual(x, out)
        self.given[border.entries] = self._given_at_walls
        return border.into_rock(x, walls)

    def set_springs(self, springs: np.ndarray) -> None:
        self._border.springs = springs

    def solve_beside_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        responses = self._border.responses(self.solve)
        self.solve(residual, update, accuracy)
        walls = self._border.complete(update, at_walls, responses)
        return walls, self._border.into_rock(update, walls)

    def follow(self, other: System) -> None:
        self.is_following = True

    def largest_flow(self, x: np.ndarray) -> float:
        """Into one balance, where the unknowns show it."""
        return 0.0

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        balances = residual[self._balances]
        local = np.abs(balances).sum() + self._border.misfit(residual)
        sums = [local, balances.sum(), self._stiffness @ np.abs(x[self._balances])]
        local, net, terms = total(self.comm, sums)
        return Defect(local, net, 2 * EPSILON * (terms + self._wall_terms), self.largest_flow(x))

    def close(self) -> None:
        super().close()
        self.owned.destroy()
