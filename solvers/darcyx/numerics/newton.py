"""The one SNES driver: Newton's method with a line search on the energy and a dimensionless stopping test."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.formats.errors import CaseError
from darcyx.numerics import continuation
from darcyx.numerics.errors import SolverError
from darcyx.numerics.line_search import OVERSHOT, step_length
from darcyx.numerics.options import Options, users_options
from darcyx.numerics.stopping import Progress
from darcyx.numerics.system import Defect, System

_REFINEMENTS = 12  # of a linear solve; each should gain digits
# Of the controls of wells and drains in one solve, with two more for each well. Beyond them, drains only shut: one on
# the very edge of flowing may otherwise switch for ever.
_REVISIONS = 50
_VISIBLE = 1e-6  # the energy is quadratic in the change of flux, so round-off hides a relative change below this
_REASON = PETSc.SNES.ConvergedReason
_REASONS = {True: _REASON.CONVERGED_FNORM_RELATIVE, False: _REASON.ITERATING, None: _REASON.DIVERGED_FUNCTION_DOMAIN}


@dataclass(frozen=True, eq=False)
class Balance:
    """The flows of a solution."""

    inflows: np.ndarray  # net, for each of the model's
    throughput: float
    storing: float
    round_off: float


class Newton:
    """For a linear system, further iterations are iterative refinement."""

    def __init__(self, system: System) -> None:
        self.system, self._model = system, system.model
        self._settings, domain = system.model.problem.solver, system.model.domain
        self.iterations = 0
        self._most_iterations = _REFINEMENTS if self._model.linear else self._settings.max_iterations
        if self._model.hard_share is not None and "max_iterations" not in self._settings.model_fields_set:
            self._most_iterations = continuation.PATIENCE
        self.balance = Balance(np.zeros(0), 0.0, 0.0, 0.0)  # of the last solve
        sections = domain.cell_count ** (1 / domain.dimension)
        self._progress = Progress(self._settings.tolerance, self._model.linear, sections)
        self._reference = np.zeros(0)
        self._searched = False  # the line search has left the next residual in `_trial`
        self._is_current = False  # the residual in `_f`
        self._failure: BaseException | None = None

        self._x = PETSc.Vec().createWithArray(np.empty(system.size), comm=system.comm)  # each solve lends it its own
        self._f, self._point, self._trial = self._x.duplicate(), np.empty(system.size), np.empty(system.size)
        self._shell = PETSc.Mat().createPython((self._x.sizes,) * 2, SimpleNamespace(), comm=system.comm)
        self._shell.setUp()
        self._snes = snes = PETSc.SNES().create(system.comm)
        self._options = Options()
        snes.setOptionsPrefix(self._options.prefix)
        snes.setFunction(self._guarded(self._function), self._f)
        snes.setJacobian(self._guarded(self._jacobian), self._shell)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(SimpleNamespace(apply=self._guarded(self._invert_jacobian)))
        self._users = users_options(self._settings.petsc, nonlinear=True)
        self._options.set({"snes_linesearch_type": "none", "snes_max_it": 10**6, "snes_max_funcs": 10**7} | self._users)
        snes.setType("ksponly" if self._model.linear else "newtonls")
        snes.setFromOptions()
        if not self._model.linear:
            snes.setLineSearchPreCheck(self._guarded(self._search))
            guarded_test = self._guarded(self._test)
            snes.setConvergenceTest(lambda *arguments: _REASONS[guarded_test(*arguments)])

    def unused_options(self) -> list[str]:
        return self._options.unused(self._users) + self.system.solver.unused_options()

    def _guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        """Keep an error that all ranks raise until the SNES has returned, so that it can be used again."""

        def call(*arguments: Any) -> Any:
            try:
                return None if self._failure else callback(*arguments)
            except (SolverError, CaseError) as error:
                self._failure = error
                return None

        return call

    def solve(self, guess: np.ndarray, reference: np.ndarray, inverse_step: float, surprise: bool) -> np.ndarray:
        """With `surprise`, the last solves say nothing about how good the guess is."""
        patience = _REVISIONS + 2 * len(self._model.nodes)
        for revision in range(2 * patience):
            if self._model.hard_share is not None and not inverse_step:
                solution = continuation.approached(self._solve_eased, guess)
            elif self.system.restrains and not inverse_step:
                solution = continuation.in_time(self._solve_from, guess, self.system.first_pace)
            else:
                solution = self._solve_safely(guess, reference, inverse_step, surprise)
            if not self.system.revise(may_open=revision < patience):
                return solution
            # A saturated medium starts over: if nothing flows now, no relative test would end the way back to rest.
            guess, surprise = solution if self.system.restrains else guess, True
        raise SolverError("the wells keep changing between their rates and their limits, or the drains keep switching")

    @property
    def residual(self) -> np.ndarray:
        """That the last solve has left."""
        return np.asarray(self._f.array_r)

    def _solve_eased(self, guess: np.ndarray, share: float) -> np.ndarray:
        self._model.ease(share)
        try:
            return self._solve(guess, guess, 0.0, surprise=True)
        finally:
            self._model.ease(1.0)

    def _solve_from(self, start: np.ndarray, inverse_step: float) -> np.ndarray:
        return self._solve_safely(start, start, inverse_step, surprise=True)

    def _solve_safely(
        self, guess: np.ndarray, reference: np.ndarray, inverse_step: float, surprise: bool
    ) -> np.ndarray:
        is_safer = False
        while True:
            try:
                return self._solve(guess, reference, inverse_step, surprise or is_safer)
            except SolverError:
                if not self.system.use_safe_form(True):
                    if is_safer:
                        self.system.use_safe_form(False)
                    raise
                is_safer = True

    def _solve(self, guess: np.ndarray, reference: np.ndarray, inverse_step: float, surprise: bool) -> np.ndarray:
        self._reference, self._failure, self._searched = reference, None, False
        solution = np.array(guess)
        self.system.begin(solution, reference, inverse_step)
        self._progress.begin(surprise)
        self.system.solver.pulse.begin()
        self._x.placeArray(solution)
        with np.errstate(all="ignore"):
            if self.system.restrains:
                self.system.restrain(solution, solution, np.empty(0))
            self._refine() if self._model.linear else self._snes.solve(None, self._x)
        self._x.resetArray()
        if self._failure or not (self._model.linear or self._snes.getConvergedReason() > 0):
            self.system.forget_failure()
            raise self._failure or self._error("the residual is not finite")
        self._progress.end()
        self._model.finish()
        return solution

    def _refine(self) -> None:
        """For a linear system the SNES takes single steps, which spares the vectors of a line search."""
        for iteration in itertools.count():
            self._function(self._snes, self._x, self._f)
            if not math.isfinite(norm := self._f.norm()):
                self._failure = self._error("the residual is not finite")
            if self._guarded(self._test)(self._snes, iteration, (0, 0, norm)) is not False:
                return
            self._is_current = True
            self._snes.solve(None, self._x)

    @property
    def last_iterations(self) -> int:
        """Of the last solve; none if it was linear."""
        return len(self._progress.changes)

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._is_current:
            self._is_current = False
            return
        if self._searched:
            f.array[:], self._searched = self._trial, False
        else:
            self.system.residual(x.array_r, f.array)
        if self.system.rescale(not self._progress.defects, self._progress.change):
            self.system.residual(x.array_r, f.array)

    def _jacobian(self, *_: object) -> None:
        self.system.linearize(len(self._progress.defects) == 1, self._progress.change)

    def _invert_jacobian(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        self.iterations += not self._model.linear or len(self._progress.defects) == 1
        self.system.solve(residual.array_r, update.array, self._progress.linear_accuracy())

    def _search(self, x: PETSc.Vec, update: PETSc.Vec) -> bool:
        """Once the mass balance holds, each step lowers a convex energy. True if the step was shortened."""
        system, step = self.system, update.array
        if system.restrains:
            return self._restrain(x.array_r, step)
        start = system.slope(self._f.array_r, step) or 1.0

        def slope_at(length: float) -> float:
            np.subtract(x.array_r, step if length == 1 else length * step, out=self._point)
            system.residual(self._point, self._trial)
            return system.slope(self._trial, step) / start

        length, slope = 1.0, slope_at(1.0)
        change = system.change(self._point, step)
        # Written so that a slope or a change that is not a number counts as too large.
        if self._progress.changes and start > 0 and not slope > OVERSHOT and not change[0] < _VISIBLE:
            length = step_length(slope_at, slope)
            step *= length
        self._progress.add_change(float(change.max()), damped=length < 1)
        self._searched = True
        return length < 1

    def _restrain(self, x: np.ndarray, step: np.ndarray) -> bool:
        self.system.restrain(x, np.subtract(x, step, out=self._point), np.empty(0))
        np.subtract(x, self._point, out=step)
        self._progress.add_change(float(self.system.change(self._point, step).max()), damped=False)
        return True

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> bool:
        if iteration == 0 and norms[2] > 0:  # no guess is taken on trust
            self._progress.defects.append(Defect(math.inf, math.inf, 0, 0, math.inf))
            return False
        x = self._x.array_r
        if self._progress.changes:
            self.system.solver.pulse.beat(f"Newton iteration {iteration}, relative change {self._progress.change:.1e}")
        defect = self.system.defect(x, self._f.array_r)
        inflows, throughput = self._model.inflows()
        stored = self.system.stored(x, self._reference) * self.system.inverse_step
        storing, moved = total(self.system.comm, [stored.sum(), np.abs(stored).sum()])
        self.balance = Balance(inflows, throughput, storing, defect.round_off)
        if self._progress.is_done(defect, max(throughput, moved, defect.largest_flow, 1e-300)):
            return True
        if iteration >= self._most_iterations:
            raise self._error(f"no convergence in {iteration} iterations")
        return False

    def _error(self, cause: str) -> SolverError:
        return SolverError("\n".join([cause, *self._progress.table()]))

    def close(self) -> None:
        for item in (self._snes, self._shell, self._x, self._f):
            item.destroy()
        self._options.clear()
        self.system.close()
