"""The SNES driver that all models share: Newton's method with a step strategy and a dimensionless stopping test."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.formats.errors import CaseError
from darcyx.models.flow_state import FlowState
from darcyx.numerics.errors import SolverError
from darcyx.numerics.linear.options import Options, users_options
from darcyx.numerics.nonlinear.stopping import ConvergenceTest
from darcyx.numerics.nonlinear.strategy import StepStrategy
from darcyx.numerics.systems.system import ResidualNorms, System

_MAX_REFINEMENTS = 12  # how often the solution of a linear system may be refined; each time should gain digits
# How often wells and drains may change state within one time step, with two more times for each well. After that,
# drains can only shut, because one on the very edge of flowing might otherwise switch for ever.
_MAX_SWITCHES = 50
_CONVERGED_REASON = PETSc.SNES.ConvergedReason
_REASON_BY_VERDICT = {
    True: _CONVERGED_REASON.CONVERGED_FNORM_RELATIVE,
    False: _CONVERGED_REASON.ITERATING,
    None: _CONVERGED_REASON.DIVERGED_FUNCTION_DOMAIN,
}


class Newton:
    """Solves a system for one time step or a steady state. For a linear system, it iterates only to refine."""

    flow_state: FlowState  # the flows of the last solution
    round_off = 0.0  # the imbalance that the last digits of that solution can explain

    def __init__(self, system: System, strategy: StepStrategy) -> None:
        self.system, self.strategy, self._model = system, strategy, system.model
        self.last_strategy = strategy  # that of the present or the last solve, which may be a shortcut
        settings, domain = system.model.problem.solver, system.model.domain
        self.iterations = 0
        self._max_iterations = _MAX_REFINEMENTS if self._model.linear else settings.max_iterations
        if strategy.max_iterations and "max_iterations" not in settings.model_fields_set:
            self._max_iterations = strategy.max_iterations
        cells_across = domain.cell_count ** (1 / domain.dimension)
        self._convergence = ConvergenceTest(settings.tolerance, self._model.linear, cells_across)
        self._next_residual: np.ndarray | None = None  # set when the strategy has evaluated it already
        self._is_residual_current = False
        self._failure: BaseException | None = None
        self._x = PETSc.Vec().createWithArray(np.empty(system.size), comm=system.comm)  # each solve lends it an array
        self._f = self._x.duplicate()
        self._shell = PETSc.Mat().createPython((self._x.sizes,) * 2, SimpleNamespace(), comm=system.comm)
        self._shell.setUp()
        self._options, self._user_options = Options(), users_options(settings.petsc, nonlinear=True)
        self._snes = self._create_snes()

    def _create_snes(self) -> PETSc.SNES:
        snes = PETSc.SNES().create(self.system.comm)
        snes.setOptionsPrefix(self._options.prefix)
        snes.setFunction(self._deferring_errors(self._evaluate_residual), self._f)
        snes.setJacobian(self._deferring_errors(self._update_jacobian), self._shell)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(SimpleNamespace(apply=self._deferring_errors(self._invert_jacobian)))
        defaults = {"snes_linesearch_type": "none", "snes_max_it": 10**6, "snes_max_funcs": 10**7}
        self._options.set(defaults | self._user_options)
        snes.setType("ksponly" if self._model.linear else "newtonls")
        snes.setFromOptions()
        if not self._model.linear:
            snes.setLineSearchPreCheck(self._deferring_errors(self._adjust_step))
            has_converged = self._deferring_errors(self._has_converged)
            snes.setConvergenceTest(lambda *arguments: _REASON_BY_VERDICT[has_converged(*arguments)])
        return snes

    def _deferring_errors(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a callback so that its errors wait until the SNES has returned, which leaves the SNES usable."""

        def call(*arguments: Any) -> Any:
            try:
                return None if self._failure else callback(*arguments)
            except (SolverError, CaseError) as error:
                self._failure = error
                return None

        return call

    def unused_options(self) -> list[str]:
        """Return the names of the user's PETSc options that no solver has read."""
        return self._options.unused(self._user_options) + self.system.solver.unused_options()

    @property
    def residual(self) -> np.ndarray:
        """Return the residual that the last solve has left."""
        return np.asarray(self._f.array_r)

    @property
    def last_iterations(self) -> int:
        """Return the number of iterations in the last solve, or zero if the system is linear."""
        return len(self._convergence.changes)

    def solve(self, guess: np.ndarray, reference: np.ndarray, inverse_step: float, is_unforeseen: bool) -> np.ndarray:
        """Return the state x that solves the equations with ∂x/∂t = `inverse_step` × (x - `reference`).

        `is_unforeseen` says that the last solves tell nothing about how good the guess is, as after a jump in the data.
        """
        max_switches = _MAX_SWITCHES + 2 * len(self._model.nodes)
        for switch in range(2 * max_switches):
            if inverse_step:
                solution = self._solve_with_retries(guess, reference, inverse_step, is_unforeseen)
            else:
                solution = self.strategy.reach_steady_state(self._solve_from, guess)
            if not self.system.update_switches(may_open=switch < max_switches):
                return solution
            guess, is_unforeseen = self.strategy.guess_after_switching(guess, solution), True
        raise SolverError("the wells keep changing between their rates and their limits, or the drains keep switching")

    def _solve_from(self, start: np.ndarray, inverse_step: float) -> np.ndarray:
        return self._solve_with_retries(start, start, inverse_step, is_unforeseen=True)

    def _solve_with_retries(
        self, guess: np.ndarray, reference: np.ndarray, inverse_step: float, is_unforeseen: bool
    ) -> np.ndarray:
        """Solve the equations, and after each failure try again with a stronger regularisation while there is one."""
        if inverse_step and (shortcut := self.strategy.shortcut()):
            with suppress(SolverError):
                return self._solve_once(shortcut, guess, reference, inverse_step, is_unforeseen)
        is_retry = False
        while True:
            try:
                return self._solve_once(self.strategy, guess, reference, inverse_step, is_unforeseen or is_retry)
            except SolverError:
                if not self.system.regularization.strengthen():
                    if is_retry:
                        self.system.regularization.reset()
                    raise
                is_retry = True

    def _solve_once(
        self, strategy: StepStrategy, guess: np.ndarray, reference: np.ndarray, inverse_step: float, is_unforeseen: bool
    ) -> np.ndarray:
        self.last_strategy = strategy
        self._failure = self._next_residual = None
        solution = np.array(guess)
        self.system.begin(solution, reference, inverse_step)
        self._convergence.begin(is_unforeseen)
        self.system.solver.progress.begin()
        self._x.placeArray(solution)
        with np.errstate(all="ignore"):
            strategy.prepare_guess(solution)
            self._solve_and_refine() if self._model.linear else self._snes.solve(None, self._x)
        self._x.resetArray()
        if self._failure or not (self._model.linear or self._snes.getConvergedReason() > 0):
            self.system.regularization.forget_failure()
            strategy.forget_failure()
            raise self._failure or self._error("the residual is not finite")
        self._convergence.end()
        self._model.finish()
        return solution

    def _solve_and_refine(self) -> None:
        """Solve a linear system by single steps of the SNES, which spares the work vectors of a line search."""
        for iteration in itertools.count():
            self._evaluate_residual(self._snes, self._x, self._f)
            if not math.isfinite(norm := self._f.norm()):
                self._failure = self._error("the residual is not finite")
            if self._deferring_errors(self._has_converged)(self._snes, iteration, (0, 0, norm)) is not False:
                return
            self._is_residual_current = True
            self._snes.solve(None, self._x)

    def _evaluate_residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._is_residual_current:
            self._is_residual_current = False
            return
        if self._next_residual is None:
            self.system.residual(x.array_r, f.array)
        else:
            f.array[:], self._next_residual = self._next_residual, None
        if self.system.regularization.rescale(not self._convergence.residuals, self._convergence.change):
            self.system.residual(x.array_r, f.array)

    def _update_jacobian(self, *_: object) -> None:
        if self.last_strategy.needs_jacobian(self._convergence):
            self.system.linearize(len(self._convergence.residuals) == 1, self._convergence.change)

    def _invert_jacobian(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        self.iterations += not self._model.linear or len(self._convergence.residuals) == 1
        self.system.solve(residual.array_r, update.array, self._convergence.linear_accuracy())

    def _adjust_step(self, x: PETSc.Vec, update: PETSc.Vec) -> bool:
        """Let the strategy change a Newton step, and return whether it did."""
        step = self.last_strategy.adjust(
            x.array_r, self._f.array_r, update.array, is_first=not self._convergence.changes
        )
        self._convergence.add_change(step.change, damped=step.is_shortened)
        self._next_residual = step.residual
        return step.is_modified

    def _has_converged(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> bool:
        convergence = self._convergence
        if iteration == 0 and norms[2] > 0:  # no guess is accepted without at least one iteration
            convergence.residuals.append(ResidualNorms(math.inf, math.inf, 0, 0, math.inf))
            return False
        if convergence.changes:
            news = f"Newton iteration {iteration}, relative change {convergence.change:.1e}"
            self.system.solver.progress.report_if_due(news)
        residual = self.system.residual_norms(self._x.array_r, self._f.array_r)
        self.flow_state, self.round_off = self._model.flow_state(), residual.round_off
        flows = self.flow_state.throughput, self.flow_state.storage_turnover, residual.largest_flow
        if convergence.is_done(residual, max(*flows, 1e-300)):
            return True
        if iteration >= self._max_iterations:
            raise self._error(f"no convergence in {iteration} iterations")
        return False

    def _error(self, cause: str) -> SolverError:
        return SolverError("\n".join([cause, *self._convergence.table()]))

    def close(self) -> None:
        """Free the PETSc objects of the driver and of its system."""
        for item in (self._snes, self._shell, self._x, self._f):
            item.destroy()
        self._options.clear()
        self.system.close()
