"""Solving one sparse system again and again: by a factorisation that is kept while it serves, or by iteration."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.garbage import return_freed_memory
from darcyx.assembly.parallel import total
from darcyx.formats.errors import CaseError
from darcyx.models.protocol import Equations
from darcyx.numerics.errors import SolverError, TooCostly
from darcyx.numerics.lasting import LastingFactors, are_worth_making
from darcyx.numerics.options import Options, users_options
from darcyx.numerics.pulse import Pulse
from darcyx.numerics.reuse import FACTOR_COST, Reuse

# Times the accuracy of an iteration. Old factors that stand in for a linear model's own must leave as little behind.
AS_GOOD_AS_DIRECT = 1e-3
_LAGGED_ITERATIONS = FACTOR_COST  # no single solve may cost more than new factors
_CLOSE_ITERATIONS = 3  # factors that need no more are nearly the matrix's own
_TINY = 500  # unknowns, whose factors take less time than the calls of an iteration
_TRUST = 10  # times the accuracy: how large a last correction may be against the solution
_SAVED_PER_SOLVE = 8  # in applications of the lasting factors: what a solve with them saves over MUMPS
_ITERATIONS = 200  # after which the next method is tried
_LAST_ITERATIONS = 3000
_WORN = 50  # iterations, from which a preconditioner of an earlier matrix is made anew
_REMEMBERED = 40  # earlier solutions for one matrix, whose best combination starts an iteration
_RESTART = 150  # of GMRES; most solves end before it
_FIRST_ROOM, _MOST_ROOM = 100, 10**4  # percent of MUMPS's workspace, for the pivots that it delays

# By dimension, the sizes beyond which iteration beats factorisation: for one solve, and for many.
type Limits = dict[int, tuple[int, int]]
type Preconditioner = Callable[[PETSc.PC, Options], Any]  # sets the PC up, and may return something to destroy


class LinearSolver:
    """With `iterative`, the preconditioners are tried in turn; if the case leaves the choice, factorisation is last."""

    def __init__(self, model: Equations, size: int, limits: Limits, preconditioners: Sequence[Preconditioner]) -> None:
        self._comm, self._symmetric, settings = model.domain.comm, model.symmetric, model.problem.solver
        self._planar, self._linear = model.domain.dimension == 2, model.linear
        large = size > limits[model.domain.dimension][model.transient or not model.linear]
        self._users = users_options(settings.petsc, nonlinear=False)
        watched_only = all(name.startswith(("ksp_monitor", "ksp_view", "ksp_converged")) for name in self._users)
        self._lasting = watched_only and are_worth_making(model, size)
        self._is_tiny = size < _TINY
        self._methods: list[Preconditioner | None] = [None]
        if settings.linear == "iterative" or (settings.linear == "auto" and large):
            self._methods = [*preconditioners, None] if settings.linear == "auto" else list(preconditioners) or [None]
        self._overridden = bool({"ksp_type", "pc_type"} & set(self._users))
        if "pc_type" in self._users:
            self._methods = [None]
        self._options = Options()
        self._ksp: PETSc.KSP | None = None
        self._held: Any = None
        self._factors: LastingFactors | None = None
        self._room, self._first_norm = _FIRST_ROOM, 0.0
        self._matrix: PETSc.Mat | None = None
        self._sparse: Callable[[], PETSc.Mat] | None = None
        self._reuse, self.pulse = Reuse(), Pulse(self._comm)
        self._repeats = model.transient and model.linear  # so that one matrix may serve many solves
        self.scale = 1.0  # by which `set_matrix` has multiplied it
        self.iterations = self.factorizations = self.assemblies = 0

    @property
    def direct(self) -> bool:
        return self._methods[0] is None and not self._overridden

    @property
    def method(self) -> Preconditioner | None:
        """The present one; None is a factorisation."""
        return self._methods[0]

    def unused_options(self) -> list[str]:
        return self._options.unused(self._users) if self._ksp else []

    def set_matrix(self, matrix: PETSc.Mat, sparse: Callable[[], PETSc.Mat] | None = None) -> None:
        """Call it whenever the matrix's values have changed. It is scaled in place.

        If it serves the present method alone, `sparse` gives one for the others.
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

    def can_follow_pipes(self) -> bool:
        """Whether the present preconditioner would serve a matrix that differs in its pipes alone."""
        return hasattr(self._held, "follow_pipes") and self._ksp is not None and self._ksp.getIterationNumber() < _WORN

    def follow_pipes(self) -> None:
        """In place of `set_matrix`, for the same matrix with new values."""
        assert self._matrix is not None
        self._matrix.scale(self.scale)
        self._held.follow_pipes(self.scale)
        self.assemblies += 1

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float, lagged_accuracy: float | None) -> None:
        """An old factorisation may serve as a preconditioner, if `lagged_accuracy` is given."""
        self._reuse.solve_begins()
        try:
            converged = self._solve_lagged(b, x, lagged_accuracy)
            while not converged and not self._solve_fresh(b, x, accuracy):
                self._fall_back()
            x.scale(self.scale)
        except PETSc.Error as error:
            if not self._users:
                raise
            raise CaseError(f"PETSc refuses these options: {str(error).splitlines()[-1]}", "solver.petsc") from None

    def _solve_lagged(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float | None) -> bool:
        cost = max(FACTOR_COST, self._factors.cost if self._factors else 0)
        is_worth_trying = self.direct and not self._is_tiny and self._reuse.is_worth_trying(cost, self._linear)
        if not (accuracy and self._ksp and is_worth_trying):
            return False
        # PETSc compares the last correction with the first, which factors far from the matrix make far too large.
        if not self._iterate(b, x, accuracy, _LAGGED_ITERATIONS) or self._ksp.norm > _TRUST * accuracy * x.norm():
            self._reuse.failed()
            return False
        self._reuse.served(iterations := self._ksp.getIterationNumber())
        if self._factors and self._symmetric and iterations <= _CLOSE_ITERATIONS:
            x.array += self._factors.last_solution()  # CG only measured it; factors this close make it a good one
        return True

    def _solve_fresh(self, b: PETSc.Vec, x: PETSc.Vec, accuracy: float) -> bool:
        while self._ksp is None or self._reuse.stale:
            try:
                self._set_up()
            except TooCostly as refusal:
                self._next_method(str(refusal) and f"multigrid was given up, since {refusal}")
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
        if self._factors:
            self._turn_to_mumps()
            return
        if self._ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY and self._room < _MOST_ROOM:
            self._room *= 4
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
            self.pulse.say(f"{cause}; trying {'another preconditioner' if self.method else 'a factorisation'}")
        if self._sparse:
            self.set_matrix(self._sparse())
            self.assemblies -= 1

    def _turn_to_mumps(self) -> None:
        self._lasting = False
        self.close()

    def _lasting_factors_pay(self, factors: LastingFactors) -> bool:
        """MUMPS is faster unless each factorisation serves several solves. A start from rest may take two."""
        return _SAVED_PER_SOLVE * self._reuse.solves >= (self.factorizations - 1) * (factors.cost - FACTOR_COST)

    def _set_up(self) -> None:
        method = self._methods[0]
        if self._factors and not self._lasting_factors_pay(self._factors):
            self._turn_to_mumps()
        if self._ksp is None or method is not None:
            self.close()
            self._ksp = ksp = PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix(self._options.prefix)
            ksp.setOperators(self._matrix)
            ksp.setType("cg" if self._symmetric else "gmres")
            ksp.setTolerances(atol=1e-300, divtol=1e10)
            self._options.set({} if self._symmetric else {"ksp_gmres_restart": _RESTART})
            if method:
                self._held = method(ksp.pc, self._options)
                ksp.setMonitor(self._show_progress)
                if self._repeats and self._symmetric:
                    self._options.set({"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"2,{_REMEMBERED}"})
            elif self._lasting:
                self._factors = LastingFactors(ksp.pc, self._options, self._symmetric)
            elif "pc_type" not in self._users:
                self._choose_factorization(ksp.pc)
            self._options.set(self._users)
            ksp.setFromOptions()
        self._ksp.setOperators(self._matrix)
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.setUp()
        self._ksp.pc.setReusePreconditioner(True)
        self.factorizations += bool(self._factors) or self._ksp.pc.getType() in ("lu", "cholesky")
        self._reuse.factorised()

    def _show_progress(self, _: PETSc.KSP, iteration: int, norm: float) -> None:
        self._first_norm = self._first_norm if iteration else norm
        self.pulse.beat(f"linear iteration {iteration}, residual {norm / (self._first_norm or 1):.1e} of the first")

    def _choose_factorization(self, pc: PETSc.PC) -> None:
        pc.setType("cholesky" if self._symmetric else "lu")
        pc.setFactorSolverType("mumps")
        self._options.set({"mat_mumps_icntl_14": self._room})
        if self._planar:  # MUMPS would choose nested dissection, which here takes longer than the factorisation
            self._options.set({"mat_mumps_icntl_7": 0})

    def rest(self) -> None:
        """No solve is expected any more. The user's options stay, to be asked whether they were used."""
        if not self._users and not self.direct:
            self.close()
            return_freed_memory()

    def close(self) -> None:
        for item in (self._ksp, self._held, self._factors):
            if item is not None:
                item.destroy()
        self._ksp = self._held = self._factors = None
        self._options.clear()
