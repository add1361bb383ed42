"""Solving one sparse system again and again: by a factorisation that is kept while it serves, or by iteration."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.case.errors import CaseError
from darcyx.domain.parallel import total
from darcyx.models.base import Model
from darcyx.numerics.errors import SolverError
from darcyx.numerics.options import Options, users_options

# A factorisation costs about as much as this many iterations with an old one.
FACTOR_COST = 15
_LAGGED_ITERATIONS = 15
_ITERATIONS = 200  # after which the next method is tried
_LAST_ITERATIONS = 3000

# By dimension, the sizes beyond which iteration beats factorisation: for one solve, and for many.
type Limits = dict[int, tuple[int, int]]
type Preconditioner = Callable[[PETSc.PC, Options], Any]  # sets the PC up, and may return something to destroy


class LinearSolver:
    """With `iterative`, the preconditioners are tried in turn; if the case leaves the choice, factorisation is last."""

    def __init__(self, model: Model, size: int, limits: Limits, preconditioners: Sequence[Preconditioner]) -> None:
        self._comm, self._symmetric, settings = model.domain.comm, model.symmetric, model.problem.solver
        self._planar, self._linear = model.domain.dimension == 2, model.linear
        large = size > limits[model.domain.dimension][model.transient or not model.linear]
        # PETSc's own factors take longer to order and a third of the time to apply.
        self._native = self._planar and self._symmetric and model.transient and self._comm.size == 1 and size < 1e6
        self._users = users_options(settings.petsc, nonlinear=False)
        self._methods: list[Preconditioner | None] = [None]
        if settings.linear == "iterative" or (settings.linear == "auto" and large):
            self._methods = [*preconditioners, None] if settings.linear == "auto" else list(preconditioners)
        self._overridden = bool({"ksp_type", "pc_type"} & set(self._users))
        if "pc_type" in self._users:
            self._methods = [None]
        self._options = Options()
        self._ksp: PETSc.KSP | None = None
        self._held: Any = None
        self._room = 100  # percent of MUMPS's workspace, for the pivots that it delays
        self._matrix: PETSc.Mat | None = None
        self._stale, self._solves_since_change, self._spent = False, 0, 0
        self.iterations = self.factorizations = self.assemblies = 0

    @property
    def direct(self) -> bool:
        return self._methods[0] is None and not self._overridden

    def unused_options(self) -> list[str]:
        return self._options.unused(self._users) if self._ksp else []

    def set_matrix(self, matrix: PETSc.Mat) -> None:
        """Call it whenever the matrix's values have changed. It is scaled in place."""
        # PETSc's tests for zero pivots are absolute, and entries in SI units are far below them.
        diagonal = matrix.getDiagonal()
        smallest = total(self._comm, np.abs(diagonal.array_r).min(initial=np.inf, where=diagonal.array_r != 0), MPI.MIN)
        diagonal.destroy()
        self.scale = 2.0 ** -math.frexp(smallest)[1]
        matrix.scale(self.scale)
        self._matrix, self._stale, self._solves_since_change = matrix, True, 0
        self.assemblies += 1
        if self._symmetric:
            matrix.setOption(PETSc.Mat.Option.SPD, True)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float, lagged_accuracy: float | None) -> None:
        """An old factorisation may serve as a preconditioner, if `lagged_accuracy` is given."""
        self._solves_since_change += 1
        converged = False
        try:
            lag = self._ksp and self.direct and lagged_accuracy and self._spent < FACTOR_COST
            # A linear model's matrix that is used again has settled, and is worth its own factors.
            if self._stale and lag and not (self._linear and self._solves_since_change > 1):
                converged = self._iterate(b, x, lagged_accuracy or 0, _LAGGED_ITERATIONS)
                self._spent += max(self._ksp.getIterationNumber() - 2, 0)  # type: ignore[union-attr]
            while not converged and not self._solve_fresh(b, x, accuracy):
                self._fall_back()
            x.scale(self.scale)
        except PETSc.Error as error:
            if not self._users:
                raise
            raise CaseError(f"PETSc refuses these options: {str(error).splitlines()[-1]}", "solver.petsc") from None

    def _solve_fresh(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float) -> bool:
        if self._ksp is None or self._stale:
            self._set_up()
        assert self._ksp is not None
        if not self.direct:
            return self._iterate(b, x, accuracy, _ITERATIONS if self._methods[1:] else _LAST_ITERATIONS)
        if self._ksp.pc.getFailedReason():
            return False
        self._ksp.pc.apply(b, x)
        self.iterations += 1
        return True

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float, limit: int) -> bool:
        assert self._ksp is not None
        self._ksp.setTolerances(
            rtol=float(self._users.get("ksp_rtol", accuracy)), max_it=int(self._users.get("ksp_max_it", limit))
        )
        self._ksp.solve(b, x)
        self.iterations += self._ksp.getIterationNumber()
        return bool(self._ksp.getConvergedReason() > 0)

    def _fall_back(self) -> None:
        assert self._ksp is not None
        if self._ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY and self._room < 10**4:
            self._room *= 4
            self.close()
            return
        reasons = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        cause = "its matrix is singular to working precision, or too large to factorise"
        if not self.direct:
            cause = f"{reasons.get(self._ksp.getConvergedReason())} after {self._ksp.getIterationNumber()} iterations"
        self.close()
        if len(self._methods) == 1:
            raise SolverError(f"the linear solver failed: {cause}")
        del self._methods[0]

    def _set_up(self) -> None:
        method = self._methods[0]
        if self._ksp is None or method is not None:
            self.close()
            self._ksp = ksp = PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix(self._options.prefix)
            ksp.setOperators(self._matrix)
            ksp.setType("cg" if self._symmetric else "gmres")
            ksp.setTolerances(atol=1e-300, divtol=1e10)
            self._options.set({} if self._symmetric else {"ksp_gmres_restart": 150})
            if method:
                self._held = method(ksp.pc, self._options)
            elif "pc_type" not in self._users:
                self._choose_factorization(ksp.pc)
            self._options.set(self._users)
            ksp.setFromOptions()
        self._ksp.setOperators(self._matrix)
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.setUp()
        self._ksp.pc.setReusePreconditioner(True)
        self.factorizations += self._ksp.pc.getType() in ("lu", "cholesky")
        self._stale, self._spent = False, 0

    def _choose_factorization(self, pc: PETSc.PC) -> None:
        pc.setType("cholesky" if self._symmetric else "lu")
        if self._native:
            ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
            self._options.set({"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 1e-300})
            return
        pc.setFactorSolverType("mumps")
        self._options.set({"mat_mumps_icntl_14": self._room})
        if self._planar:  # MUMPS would choose nested dissection, which here takes longer than the factorisation
            self._options.set({"mat_mumps_icntl_7": 0})

    def close(self) -> None:
        for item in (self._ksp, self._held):
            if item is not None:
                item.destroy()
        self._ksp = self._held = None
        self._options.clear()
