"""Solving one sparse system many times: by a factorisation that is kept while it is useful, or by a Krylov method."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.garbage import return_freed_memory
from darcyx.assembly.parallel import total
from darcyx.formats.errors import CaseError
from darcyx.models.protocol.equations import MatrixOwner
from darcyx.numerics.errors import SolverError, UnsuitablePreconditioner
from darcyx.numerics.linear.cached_lu import CachedLU, is_cached_lu_worthwhile
from darcyx.numerics.linear.options import Options, users_options
from darcyx.numerics.linear.reuse import FACTOR_COST, FactorReuse
from darcyx.numerics.progress import ProgressLogger

# Old factors that stand in for a linear model's own must reach this share of the accuracy that an iteration is asked
# for.
DIRECT_ACCURACY_FACTOR = 1e-3
_LAGGED_ITERATIONS = FACTOR_COST  # no single solve may cost more than new factors
_FRESH_FACTOR_ITERATIONS = 3  # factors that need no more iterations than this are nearly the matrix's own
_TINY_SYSTEM = 500  # below this many unknowns, a factorisation takes less time than the Python calls of an iteration
_MAX_LAST_CORRECTION = 10  # the last correction may be this many times the accuracy, relative to the solution
_SAVED_PER_SOLVE = 8  # what a solve with the cached LU saves over one with MUMPS, counted in applications of that LU
_MAX_ITERATIONS = 200  # after this many iterations, the next method is tried
_MAX_ITERATIONS_OF_LAST_METHOD = 3000
# A preconditioner of an earlier matrix is made anew once a solve needs this many iterations.
_MAX_ITERATIONS_BEFORE_SETUP = 50
_GUESS_HISTORY = 40  # an iteration starts from the best combination of this many earlier solutions for the same matrix
_GMRES_RESTART = 150  # the restart length of GMRES, which most solves do not reach
_FIRST_WORKSPACE, _MAX_WORKSPACE = 100, 10**4  # the extra workspace of MUMPS for delayed pivots, in percent

# By dimension, the sizes above which iteration is faster than factorisation: for one solve, and for many solves.
type Limits = dict[int, tuple[int, int]]
type Preconditioner = Callable[[PETSc.PC, Options], Any]  # it sets up the PC, and may return an object to destroy


@runtime_checkable
class Updatable(Protocol):
    """A preconditioner that can follow a change in a small part of its matrix at far less cost than a new set-up."""

    def update_for_new_values(self, scale: float) -> None:
        """Take in the new values of the matrix, which the solver has multiplied by `scale`."""


class LinearSolver:
    """Solves with one matrix. If it iterates, it tries the `preconditioners` in turn, and under `solver.linear =
    "auto"` a factorisation last. None among them also stands for a factorisation.
    """

    def __init__(
        self, model: MatrixOwner, size: int, limits: Limits, preconditioners: Sequence[Preconditioner | None]
    ) -> None:
        self._comm, self._symmetric, settings = model.domain.comm, model.symmetric, model.problem.solver
        self._planar, self._linear = model.domain.dimension == 2, model.linear
        large = size > limits[model.domain.dimension][model.transient or not model.linear]
        self._user_options = users_options(settings.petsc, nonlinear=False)
        watched_only = all(name.startswith(("ksp_monitor", "ksp_view", "ksp_converged")) for name in self._user_options)
        self._uses_cached_lu = watched_only and is_cached_lu_worthwhile(model, size)
        self._is_tiny = size < _TINY_SYSTEM
        self._methods: list[Preconditioner | None] = [None]
        if settings.linear == "iterative" or (settings.linear == "auto" and large):
            factorises_last = settings.linear == "auto" and None not in preconditioners
            self._methods = [*preconditioners, None] if factorises_last else list(preconditioners)
        self._overridden = bool({"ksp_type", "pc_type"} & set(self._user_options))
        if "pc_type" in self._user_options:
            self._methods = [None]
        self._options = Options()
        self._ksp: PETSc.KSP | None = None
        self._preconditioner: Any = None
        self._factors: CachedLU | None = None
        self._workspace, self._first_norm = _FIRST_WORKSPACE, 0.0
        self._matrix: PETSc.Mat | None = None
        self._sparse: Callable[[], PETSc.Mat] | None = None
        self._reuse, self.progress = FactorReuse(), ProgressLogger(self._comm)
        self._repeats = model.transient and model.linear  # if so, one matrix may serve many solves
        self.scale = 1.0  # the factor by which `set_matrix` has multiplied the matrix
        self.iterations = self.factorizations = self.assemblies = 0

    @property
    def direct(self) -> bool:
        """Return whether the solver factorises its matrix at present."""
        return self._methods[0] is None and not self._overridden

    @property
    def method(self) -> Preconditioner | None:
        """Return the present preconditioner, or None for a factorisation."""
        return self._methods[0]

    def unused_options(self) -> list[str]:
        return self._options.unused(self._user_options) if self._ksp else []

    def set_matrix(self, matrix: PETSc.Mat, sparse: Callable[[], PETSc.Mat] | None = None) -> None:
        """Take a matrix whose values have changed, and scale it in place.

        If that matrix suits only the present method, the function `sparse` must return one for the other methods.
        """
        # PETSc's tests for zero pivots are absolute, and entries in SI units are far below them.
        diagonal = matrix.getDiagonal()
        smallest = total(self._comm, np.abs(diagonal.array_r).min(initial=np.inf, where=diagonal.array_r != 0), MPI.MIN)
        diagonal.destroy()
        self.scale = 2.0 ** -math.frexp(smallest)[1]
        matrix.scale(self.scale)
        self._matrix, self._sparse = matrix, sparse
        self._reuse.matrix_changed()
        self.assemblies += 1
        if self._symmetric:
            matrix.setOption(PETSc.Mat.Option.SPD, True)

    def can_update_preconditioner(self) -> bool:
        """Return whether the present preconditioner can follow a small change of the matrix without a new set-up."""
        return (
            isinstance(self._preconditioner, Updatable)
            and self._ksp is not None
            and self._ksp.getIterationNumber() < _MAX_ITERATIONS_BEFORE_SETUP
        )

    def update_preconditioner(self) -> None:
        """Take new values of the same matrix, as `set_matrix` does, but only update the preconditioner."""
        assert self._matrix is not None
        self._matrix.scale(self.scale)
        self._preconditioner.update_for_new_values(self.scale)
        self.assemblies += 1

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float, lagged_accuracy: float | None) -> None:
        """Solve for x to a relative accuracy.

        If `lagged_accuracy` is given, old factors may serve as a preconditioner.
        """
        self._reuse.solve_begins()
        try:
            converged = self._solve_lagged(b, x, lagged_accuracy)
            while not converged and not self._solve_fresh(b, x, accuracy):
                self._fall_back()
            x.scale(self.scale)
        except PETSc.Error as error:
            if not self._user_options:
                raise
            raise CaseError(f"PETSc refuses these options: {str(error).splitlines()[-1]}", "solver.petsc") from None

    def _solve_lagged(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float | None) -> bool:
        """Try to solve with old factors as the preconditioner, and return whether that succeeded."""
        cost = max(FACTOR_COST, self._factors.cost if self._factors else 0)
        is_possible = self.direct and not self._is_tiny
        if not (accuracy and self._ksp and is_possible and self._reuse.is_worth_trying(cost, self._linear)):
            return False
        # PETSc compares the last correction with the first, which factors far from the matrix make far too large.
        if (
            not self._iterate(b, x, accuracy, _LAGGED_ITERATIONS)
            or self._ksp.norm > _MAX_LAST_CORRECTION * accuracy * x.norm()
        ):
            self._reuse.backoff.failed()
            return False
        self._reuse.record_reuse(iterations := self._ksp.getIterationNumber())
        if self._factors and self._symmetric and iterations <= _FRESH_FACTOR_ITERATIONS:
            # CG has only measured this last correction, but factors this close make it a good one.
            x.array += self._factors.last_solution()
        return True

    def _solve_fresh(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float) -> bool:
        """Solve with a factorisation or a preconditioner of the present matrix, and return whether that succeeded."""
        while self._ksp is None or self._reuse.stale:
            try:
                self._set_up()
            except UnsuitablePreconditioner as refusal:
                self._next_method(str(refusal) and f"multigrid was given up, since {refusal}")
        assert self._ksp is not None
        if not self.direct:
            return self._iterate(
                b, x, accuracy, _MAX_ITERATIONS if self._methods[1:] else _MAX_ITERATIONS_OF_LAST_METHOD
            )
        if self._ksp.pc.getFailedReason():
            return False
        self._ksp.pc.apply(b, x)
        self.iterations += 1
        return True

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float, limit: int) -> bool:
        assert self._ksp is not None
        self._ksp.setTolerances(
            rtol=float(self._user_options.get("ksp_rtol", accuracy)),
            max_it=int(self._user_options.get("ksp_max_it", limit)),
        )
        self._ksp.solve(b, x)
        self.iterations += self._ksp.getIterationNumber()
        return bool(self._ksp.getConvergedReason() > 0)

    def _fall_back(self) -> None:
        """Prepare another attempt after a failure: with MUMPS, with more workspace, or with the next method."""
        assert self._ksp is not None
        if self._factors:
            self._turn_to_mumps()
            return
        if (
            self._ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
            and self._workspace < _MAX_WORKSPACE
        ):
            self._workspace *= 4
            self.close()
            return
        reasons = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        cause = "its matrix is singular to working precision, or too large to factorise"
        if not self.direct:
            cause = f"{reasons.get(self._ksp.getConvergedReason())} after {self._ksp.getIterationNumber()} iterations"
        self._next_method(cause)

    def _next_method(self, cause: str) -> None:
        self.close()
        if len(self._methods) == 1:
            raise SolverError(f"the linear solver failed: {cause}")
        del self._methods[0]
        if cause:
            self.progress.report(f"{cause}; trying {'another preconditioner' if self.method else 'a factorisation'}")
        if self._sparse:
            self.set_matrix(self._sparse())
            self.assemblies -= 1

    def _turn_to_mumps(self) -> None:
        self._uses_cached_lu = False
        self.close()

    def _cached_lu_pays(self, factors: CachedLU) -> bool:
        """Return whether each factorisation has served enough solves to beat MUMPS. A start from rest may take two of
        them.
        """
        return _SAVED_PER_SOLVE * self._reuse.solves >= (self.factorizations - 1) * (factors.cost - FACTOR_COST)

    def _set_up(self) -> None:
        method = self._methods[0]
        if self._factors and not self._cached_lu_pays(self._factors):
            self._turn_to_mumps()
        if self._ksp is None or method is not None:
            self.close()
            self._ksp = ksp = PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix(self._options.prefix)
            ksp.setOperators(self._matrix)
            ksp.setType("cg" if self._symmetric else "gmres")
            ksp.setTolerances(atol=1e-300, divtol=1e10)
            self._options.set({} if self._symmetric else {"ksp_gmres_restart": _GMRES_RESTART})
            if method:
                self._preconditioner = method(ksp.pc, self._options)
                ksp.setMonitor(self._show_progress)
                if self._repeats:  # the first model minimises the residual, and the second the energy of the error
                    guesses = f"{2 if self._symmetric else 1},{_GUESS_HISTORY}"
                    self._options.set({"ksp_guess_type": "fischer", "ksp_guess_fischer_model": guesses})
            elif self._uses_cached_lu:
                self._factors = CachedLU(ksp.pc, self._options, self._symmetric)
            elif "pc_type" not in self._user_options:
                self._choose_factorization(ksp.pc)
            self._options.set(self._user_options)
            ksp.setFromOptions()
        self._ksp.setOperators(self._matrix)
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.setUp()
        self._ksp.pc.setReusePreconditioner(True)
        self.factorizations += bool(self._factors) or self._ksp.pc.getType() in ("lu", "cholesky")
        self._reuse.record_factorisation()

    def _show_progress(self, _: PETSc.KSP, iteration: int, norm: float) -> None:
        self._first_norm = self._first_norm if iteration else norm
        self.progress.report_if_due(
            f"linear iteration {iteration}, residual {norm / (self._first_norm or 1):.1e} of the first"
        )

    def _choose_factorization(self, pc: PETSc.PC) -> None:
        pc.setType("cholesky" if self._symmetric else "lu")
        pc.setFactorSolverType("mumps")
        self._options.set({"mat_mumps_icntl_14": self._workspace})
        if self._planar:  # MUMPS would choose nested dissection, which here takes longer than the factorisation
            self._options.set({"mat_mumps_icntl_7": 0})

    def release_memory(self) -> None:
        """Free the preconditioner when no more solves are expected.

        It stays if the user's options must still be checked for use.
        """
        if not self._user_options and not self.direct:
            self.close()
            return_freed_memory()

    def close(self) -> None:
        for item in (self._ksp, self._preconditioner, self._factors):
            if item is not None:
                item.destroy()
        self._ksp = self._preconditioner = self._factors = None
        self._options.clear()
