"""A solute's equations as a system for the SNES driver."""

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.models.transport.model import SoluteModel
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.solver import DIRECT_ACCURACY_FACTOR, Limits, LinearSolver
from darcyx.numerics.linear.triplets import Triplets
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.systems.system import ResidualNorms, System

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
        self._triplets: Triplets | None = None
        self._jacobian: PETSc.Mat | None = None
        self._revision, self._is_jacobian_current = -1, False
        self._diagonal, self._of_fluxes = np.zeros((2, self.size))  # what the Jacobian adds to K, and K's own
        self._loss_rates = model.loss_rates
        self._given, self._found = (PETSc.Vec().createMPI((self.size, None), comm=self.comm) for _ in range(2))
        methods = [_incomplete_factors, _fuller_factors] if model.transient else [_fuller_factors]
        self.solver = LinearSolver(model, self._given.size, _DIRECT_LIMITS, methods)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        self._reference, solute = reference, self._solute
        if self._revision != solute.revision:
            self._triplets = self._triplets or Triplets(self.comm, (self._given.sizes,) * 2, *solute.matrix_places())
            self._fluxes = self._triplets.set(solute.matrix_values())
            self._of_fluxes = np.abs(self._fluxes.getDiagonal(self._found).array_r)
            self._revision, self._is_jacobian_current = solute.revision, False

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        self._given.array[:] = self._solute.concentrations
        self._fluxes.mult(self._given, self._found)
        out[:] = (
            self.inverse_step * (x - self._reference) + self._loss_rates * x + self._found.array_r - self._solute.load
        )

    def linearize(self, is_first: bool, change: float) -> None:
        diagonal = (self.inverse_step + self._loss_rates) * self._solute.capacities
        if self._is_jacobian_current and not self.model.domain.any(diagonal != self._diagonal):
            return
        self._jacobian = self._fluxes.copy(self._jacobian, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._given.array[:] = self._diagonal = diagonal
        self._jacobian.setDiagonal(self._given, PETSc.InsertMode.ADD)
        self.solver.set_matrix(self._jacobian)
        self._is_jacobian_current = True

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self._given.array[:] = residual
        self.solver.solve(self._given, self._found, accuracy, DIRECT_ACCURACY_FACTOR * accuracy)
        update[:] = self._found.array_r * self._solute.capacities

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        sizes = np.abs(x / self._solute.capacities)
        terms = (self._of_fluxes + self._diagonal) @ sizes
        local, net, terms = total(self.comm, [np.abs(residual).sum(), residual[self._means].sum(), terms])
        return ResidualNorms(local, net, _ROUND_OFFS * EPSILON * terms, 0.0)

    def close(self) -> None:
        super().close()
        for item in (self._given, self._found, self._jacobian, self._triplets.matrix if self._triplets else None):
            if item is not None:
                item.destroy()
