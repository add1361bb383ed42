"""The one SNES driver: Newton's method with a line search on the energy and a dimensionless stopping test."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.formats.errors import CaseError
from darcyx.numerics.errors import SolverError
from darcyx.numerics.options import Options, users_options
from darcyx.numerics.system import EPSILON, Defect, System

CLOSURE = 1e-10  # of the throughput: the imbalance that one solve may leave
_REFINEMENTS = 12
_AGEING = 1.1  # a step, of what a second iteration would change; so one is soon taken again
_REASON = PETSc.SNES.ConvergedReason
_REASONS = {True: _REASON.CONVERGED_FNORM_RELATIVE, False: _REASON.ITERATING, None: _REASON.DIVERGED_FUNCTION_DOMAIN}


class Newton:
    """For a linear system, further iterations are iterative refinement."""

    def __init__(self, system: System) -> None:
        self.system, self._model = system, system.model
        self._settings = system.model.problem.solver
        self.iterations = 0
        self.inflows = np.zeros(len(self._model.flows))  # with the next three, of the last solution
        self.throughput = self.storing = self.round_off = 0.0
        self._expected = 1.0  # change in the first iteration
        # Of the last solve that took a second iteration: its progress after the first, and the second's change.
        self._precedent: tuple[np.ndarray, float] | None = None
        self._failure: BaseException | None = None

        self._x = PETSc.Vec().createMPI((system.size, None), comm=system.comm)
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
        snes.setFromOptions()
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

    def solve(self, guess: np.ndarray, reference: np.ndarray, surprise: bool) -> np.ndarray:
        """With `surprise`, the last solves say nothing about how good the guess is."""
        try:
            return self._solve(guess, reference, surprise)
        except SolverError:
            if not self.system.ease(True):
                raise
        try:
            return self._solve(guess, reference, surprise=True)
        except SolverError:
            self.system.ease(False)
            raise

    def _solve(self, guess: np.ndarray, reference: np.ndarray, surprise: bool) -> np.ndarray:
        self._reference, self._failure = reference, None
        self._x.array[:] = guess
        self.system.begin(self._x.array, reference)
        self._changes: list[float] = []
        self._history: list[Defect] = []
        self._excess, self._searched, self._damping = math.inf, False, 1.0
        if surprise:
            self._expected, self._precedent = 1.0, None
        with np.errstate(all="ignore"):
            self._snes.solve(None, self._x)
        if self._failure:
            raise self._failure
        if self._snes.getConvergedReason() <= 0:
            raise self._error("the residual is not finite")
        if self._changes:
            self._expected = self._changes[0]
        if len(self._changes) > 1:
            self._precedent = (self._first_progress(), self._changes[1]) if len(self._changes) == 2 else None
        elif self._precedent:
            self._precedent = (self._precedent[0], _AGEING * self._precedent[1])
        self._model.finish()
        return np.array(self._x.array_r)

    @property
    def last_iterations(self) -> int:
        """Of the last solve; none if it was linear."""
        return len(self._changes)

    @property
    def _change(self) -> float:
        return self._changes[-1] if self._changes else self._expected

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        if self._searched:
            f.array[:], self._searched = self._trial, False
        else:
            self.system.residual(x.array_r, f.array)
        if self.system.rescale(not self._history, self._change):
            self.system.residual(x.array_r, f.array)

    def _jacobian(self, *_: object) -> None:
        self.system.linearize(len(self._history) == 1, self._change)

    def _invert_jacobian(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        tolerance = self._settings.tolerance
        if self._model.linear:
            accuracy = min(max(0.1 / self._excess, 0.1 * tolerance), 0.01)
        else:
            # Enough to keep convergence quadratic, or to reach the tolerance.
            change = self._change ** (2 if self._changes else 1)
            goal = tolerance * (0.1 if self._changes else 0.01)  # a first iteration that goes further may be the last
            accuracy = 1e-6 if self._change > 0.1 else min(max(change, goal / max(change, 1e-30)), 0.01)
            if not self._changes and self._precedent and self._precedent[1] < tolerance:  # it nearly was
                accuracy = min(accuracy, 0.5 * tolerance / max(change, 1e-30))
        self.iterations += not self._model.linear or len(self._history) == 1
        self.system.solve(residual.array_r, update.array, accuracy)

    def _search(self, x: PETSc.Vec, update: PETSc.Vec) -> bool:
        """Once the mass balance holds, each step lowers a convex energy. Shorten those that pass its minimum."""
        if self._model.linear:
            return False
        system, step = self.system, update.array

        def slope_at(length: float) -> float:
            np.subtract(x.array_r, step if length == 1 else length * step, out=self._point)
            system.residual(self._point, self._trial)
            return system.slope(self._trial, step) / start

        start = system.slope(self._f.array_r, step) or 1.0
        length, slope = 1.0, slope_at(1.0)
        change = system.change(self._point, step)
        # The energy is quadratic in the change of flux, so round-off hides a small one.
        if self._changes and start > 0 and not slope > -0.5 and not change[0] < 1e-6:
            (low, low_slope), (high, high_slope) = (0.0, 1.0), (1.0, slope)
            for _ in range(30):
                fraction = low_slope / (low_slope - high_slope) if math.isfinite(high_slope) else 0.0
                length = low + (high - low) * min(max(fraction, 0.1), 0.9)
                slope = slope_at(length)
                if abs(slope) < 0.3:
                    break
                if slope > 0:
                    low, low_slope = length, slope
                else:
                    high, high_slope = length, slope
        self._changes.append(float(change.max()))
        self._searched, self._damping = True, length
        if length != 1:
            step *= length
        return length != 1

    def _test(self, _: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> bool:
        x, tolerance = self._x.array_r, self._settings.tolerance
        if iteration == 0 and norms[2] > 0:
            self._history.append(Defect(math.inf, math.inf, 0, 0, math.inf))
            return False
        defect = self.system.defect(x, self._f.array_r)
        self._history.append(defect)
        self.inflows, self.throughput = self._model.inflows()
        stored = self.system.stored(x, self._reference) * float(self._model.inverse_step.value)
        self.storing, moved = total(self.system.comm, [stored.sum(), np.abs(stored).sum()])
        self.round_off = defect.round_off
        flow = max(self.throughput, moved, defect.largest_flow, 1e-300)
        sections = self._model.domain.cell_count ** (1 / self._model.domain.dimension)  # that the flow crosses
        self._excess = max(
            defect.local / (tolerance * sections * flow + defect.round_off),
            defect.net / (CLOSURE * flow + defect.round_off),
        )
        stalled = iteration > 1 and defect.local > self._history[-2].local / 2
        balanced = self._excess <= 1 or (stalled and defect.local < 1e-7 * sections * flow and defect.net < 1e-8 * flow)
        if balanced and (self._model.linear or defect.law <= 50 * EPSILON or self._is_settled(defect)):
            return True
        if iteration >= (_REFINEMENTS if self._model.linear else self._settings.max_iterations):
            raise self._error(f"no convergence in {iteration} iterations")
        return False

    def _first_progress(self) -> np.ndarray:
        return np.maximum([self._changes[0], self._history[1].law, self._history[1].local], 1e-300)

    def _is_settled(self, defect: Defect) -> bool:
        """Whether what the iteration would still change, judged by its last contraction, is within the tolerance."""
        tolerance, change = self._settings.tolerance, self._changes[-1]
        if len(self._changes) == 1 and self._precedent and defect.law <= tolerance:
            progress, second_change = self._precedent
            if (self._first_progress() / progress).max() * max(second_change, 0.1 * tolerance) <= 0.5 * tolerance:
                return True
        if len(self._changes) == 1 or self._damping < 1:
            return max(change, defect.law) <= tolerance
        previous = max(self._changes[-2], 1e-300)
        # Where nothing flows, a flux far below any other still leaves a residual in a singular law. Two small
        # changes in a row show that it moves neither field.
        if change <= max(0.1 * tolerance, 1e3 * EPSILON) and previous <= 100 * tolerance:
            return True
        rate = max(change / previous, defect.law / max(self._history[-2].law, 1e-300))
        return max(change * min(rate / (1 - min(rate, 0.9)), 10), defect.law) <= tolerance

    def _error(self, cause: str) -> SolverError:
        lines = [cause, "  iteration     change  law residual  mass residual"]
        changes = self._changes or [math.nan] * len(self._history)
        for number, (change, defect) in list(enumerate(zip(changes, self._history[1:], strict=False), 1))[-8:]:
            lines.append(f"  {number:9d}  {change:9.2e}  {defect.law:12.2e}  {defect.local:13.2e}")
        return SolverError("\n".join(lines if len(lines) > 2 else lines[:1]))

    def close(self) -> None:
        for item in (self._snes, self._shell, self._x, self._f):
            item.destroy()
        self._options.clear()
        self.system.close()
