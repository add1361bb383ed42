"""A solute's equations as a system for the SNES driver."""

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.models.transport.model import SoluteModel
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.solver import DIRECT_ACCURACY_FACTOR, Limits, LinearSolver
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.system import ResidualNorms, System
from darcyx.transport.matrix import MatrixKind, assemble, empty_matrix

_DIRECT_LIMITS: Limits = {2: (1_000_000, 300_000), 3: (30_000, 4_000)}
_ROUND_OFFS = 10  # a residual's terms are together about this many times its term on the diagonal


def _incomplete_factors(pc: PETSc.PC, options: Options) -> None:
    """Make a PC each rank's ILU(0), which is nearly exact in a step that resolves the solute's motion."""
    pc.setType("bjacobi")
    options.set({"sub_pc_type": "ilu", "sub_pc_factor_shift_type": "nonzero"})


def _fuller_factors(pc: PETSc.PC, options: Options) -> None:
    """Make a PC overlapping ILU(1) factors, for a steady state or for long steps."""
    pc.setType("asm")
    options.set({"sub_pc_type": "ilu", "sub_pc_factor_levels": 1, "sub_pc_factor_shift_type": "nonzero"})


class SoluteSystem(System):
    """The residual ∂m/∂t + K c - load of the masses m. Its linear solves are for the concentrations c."""

    def __init__(self, model: SoluteModel) -> None:
        super().__init__(model)
        self._solute, self._means = model, model.holders.means
        self._matrix: PETSc.Mat | None = None  # it is K plus a diagonal, times the solver's scale
        self._revision = -1
        self._added, self._own_diagonal = np.zeros((2, self.size))
        self._loss_rates = model.loss_rates
        self._given, self._found = (PETSc.Vec().createMPI((self.size, None), comm=self.comm) for _ in range(2))
        methods = [_incomplete_factors, _fuller_factors] if model.transient else [_fuller_factors]
        is_constant = not (model.transient and model.setting.flow.transient)
        kind = MatrixKind(model.problem, model.domain, symmetric=False, linear=is_constant, transient=model.transient)
        self.solver = LinearSolver(kind, self._given.size, _DIRECT_LIMITS, methods)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        self._update_matrix(inverse_step)
        self._right = self._solute.load() + inverse_step * reference

    def _update_matrix(self, inverse_step: float) -> None:
        """Bring the Jacobian up to date. It is the only matrix, so it also gives the residual."""
        solute, self._matrix = self._solute, self._matrix or empty_matrix(self._solute)
        added = (inverse_step + self._loss_rates) * solute.capacities
        if self._revision != solute.revision:
            assemble(self._matrix, solute)
            self._own_diagonal = np.array(self._matrix.getDiagonal(self._found).array_r)
        elif solute.domain.any(added != self._added):
            self._matrix.scale(1 / self.solver.scale)
        else:
            return
        self._revision, self._added = solute.revision, added
        self._given.array[:] = self._own_diagonal + added
        self._matrix.setDiagonal(self._given)
        self.solver.set_matrix(self._matrix)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        assert self._matrix is not None
        self.write(x)
        self._given.array[:] = self._solute.concentrations
        self._matrix.mult(self._given, self._found)
        out[:] = self._found.array_r / self.solver.scale - self._right

    def linearize(self, is_first: bool, change: float) -> None:
        return

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self._given.array[:] = residual
        self.solver.solve(self._given, self._found, accuracy, DIRECT_ACCURACY_FACTOR * accuracy)
        update[:] = self._found.array_r * self._solute.capacities

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        sizes = np.abs(x / self._solute.capacities)
        terms = (np.abs(self._own_diagonal) + self._added) @ sizes
        local, net, terms = total(self.comm, [np.abs(residual).sum(), residual[self._means].sum(), terms])
        return ResidualNorms(local, net, _ROUND_OFFS * EPSILON * terms, 0.0)

    def close(self) -> None:
        super().close()
        for item in (self._given, self._found, self._matrix):
            if item is not None:
                item.destroy()
