"""What all block systems share: their loads, their Dirichlet values and the measure of their mass balance."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.integrals import Load
from darcyx.assembly.parallel import total
from darcyx.models.protocol.blocks import BlockEquations
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.linear.solver import DIRECT_ACCURACY_FACTOR
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.blocks.border import Border
from darcyx.numerics.systems.system import MeshSystem, ResidualNorms, System

_ACCURACY_MARGIN = 0.1  # a factor on the accuracy of a linear solve, because its norm is not that of the mass balance


class BlockSystem(MeshSystem):
    """A system with one unknown in each of several spaces.

    In its `jacobian`, the rows and columns of fixed entries are decoupled.
    """

    model: BlockEquations
    jacobian: PETSc.Mat

    def __init__(self, model: BlockEquations) -> None:
        super().__init__(model)
        self.owned = PetscObjects()
        self.right, self.update = (self.owned(PETSc.Vec().createMPI((self.size, None), comm=self.comm)) for _ in "ab")
        self.first = self.right.getOwnershipRange()[0]
        self.fixed = np.zeros(self.size, dtype=bool)
        for index, fixed in model.fixed.items():
            self.fixed[self.blocks[index]] = fixed.entries[: model.unknowns[index].owned]
        self.fixed_entries = np.flatnonzero(self.fixed)
        self.decoupled = self.fixed.copy()  # the entries that the Jacobian decouples, to which a subclass may add
        self.given = np.zeros(self.size)
        self.weights: np.ndarray | float = 1.0  # the factors by which the Jacobian's rows and columns are scaled
        self._balances = slice(self.blocks[model.first_balance].start, self.size)
        self._stiffness = np.zeros(self.size - self._balances.start)
        self._scratch = [dolfinx.la.vector(u.vector.index_map, u.vector.block_size) for u in model.unknowns]
        self.gives_residuals_only = False
        self._border = Border(model, self._gauges(), self.fixed)
        self._given_at_walls, self._wall_terms = np.zeros(self._border.entries.size), 0.0

    def _gauges(self) -> np.ndarray:
        """Return the load that a unit potential of each wall puts on the owned entries."""
        gauges = np.zeros((len(self.model.nodes), self.size))
        for row, junction in zip(gauges, self.model.junctions, strict=True):
            assert junction.gauge is not None
            index = self.model.spaces.index(junction.gauge.space)
            row[self.blocks[index]] = self.summed_loads(index, [junction.gauge])
        return gauges

    def indices(self, *blocks: int) -> PETSc.IS:
        """Return the global indices of this rank's entries, from the first of these blocks to the last."""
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
        """Return the right-hand side of one unknown's owned equations, from its own loads or from these."""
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
        """Decouple the fixed entries of a newly assembled Jacobian, and hand it to the solver."""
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
                last[free.argmax()] *= 2  # this ties one value down
        self.jacobian.setDiagonal(diagonal)
        diagonal.destroy()
        self._border.matrix_changed()
        self.jacobian_changed()

    def jacobian_changed(self) -> None:
        """Tell the linear solver that the Jacobian has new values."""
        self.solver.set_matrix(self.jacobian)

    def scale_to_unit_pivots(self, pivots: np.ndarray) -> None:
        """Scale a new Jacobian by powers of two, so that pivots of these sizes become about one.

        In physical units the blocks differ by many decades. MUMPS would then delay most pivots, and an iteration would
        measure its progress in one block alone.
        """
        self.weights = 2.0 ** -(np.frexp(pivots)[1] // 2)
        self.scale_jacobian(self.weights)

    def scale_jacobian(self, factors: np.ndarray | float) -> None:
        """Multiply the Jacobian's rows and columns by these factors."""
        vector = self.jacobian.createVecLeft()
        vector.array[:] = factors
        self.jacobian.diagonalScale(vector, vector)
        vector.destroy()

    def solve_with(self, right: PETSc.Vec, found: PETSc.Vec, accuracy: float) -> None:
        """Solve with the linear solver's own matrix, which a subclass may have reduced."""
        self.solver.solve(right, found, _ACCURACY_MARGIN * accuracy, DIRECT_ACCURACY_FACTOR * accuracy)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        np.multiply(residual, self.weights, out=self.right.array)
        self.solve_with(self.right, self.update, accuracy)
        np.multiply(self.update.array_r, self.weights, out=update)
        update[self.decoupled] = 0

    def residual_with_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        border = self._border
        self.given[border.entries], self._wall_terms = (
            self._given_at_walls + border.loads(walls),
            border.round_off(walls),
        )
        self.residual(x, out)
        self.given[border.entries] = self._given_at_walls
        return border.flows_into_medium(x, walls)

    def set_diagonal_terms(self, diagonal_terms: np.ndarray) -> None:
        self._border.diagonal_terms = diagonal_terms

    def solve_with_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        responses = self._border.responses(self.solve)
        self.solve(residual, update, accuracy)
        walls = self._border.complete(update, at_walls, responses)
        return walls, self._border.flows_into_medium(update, walls)

    def copy_state_from(self, other: System) -> None:
        self.gives_residuals_only = True

    def largest_flow(self, x: np.ndarray) -> float:
        """Return the largest flow into any one mass balance, or zero if the unknowns do not show it."""
        return 0.0

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        balances = residual[self._balances]
        local = np.abs(balances).sum() + self._border.misfit(residual)
        sums = [local, balances.sum(), self._stiffness @ np.abs(x[self._balances])]
        local, net, terms = total(self.comm, sums)
        return ResidualNorms(local, net, 2 * EPSILON * (terms + self._wall_terms), self.largest_flow(x))

    def close(self) -> None:
        super().close()
        self.owned.destroy()
