"""The step strategies for an aquifer with a water table, whose cells may run dry and wet again."""

import numpy as np

from darcyx.numerics.errors import SolverError
from darcyx.numerics.linear.reuse import Backoff
from darcyx.numerics.nonlinear.continuation import pseudo_transient_continuation
from darcyx.numerics.nonlinear.stopping import ConvergenceTest
from darcyx.numerics.nonlinear.strategy import AdjustedStep, SolveFrom, StepStrategy
from darcyx.numerics.systems.hybrid.drying import DryingSystem
from darcyx.numerics.systems.pipe_coupled import PipeCoupledSystem
from darcyx.numerics.systems.system import System
from darcyx.numerics.systems.well_coupled import WellCoupledSystem

# An old Jacobian is replaced when an iteration leaves more than these shares of the last change or residual.
_MAX_CHANGE_RATIO, _MAX_RESIDUAL_RATIO = 0.1, 0.2
_LARGE_CHANGE = 0.1  # it is also replaced after a first iteration that makes such a relative change
_FREE_ITERATIONS = 2  # a new Jacobian would need this many iterations in a time step too
_JACOBIAN_COST = 5  # with its factors, a new Jacobian costs as much as this many iterations
_MAX_LATE_CHANGE = 0.3  # undamped steps are given up if they make such a relative change after the free iterations
_MAX_UNDAMPED_ITERATIONS = 15


class _DepthSteps(StepStrategy):
    """Keeps each depth of water from falling below zero.

    `system` is the whole system. It consists of `cells`, and of `pipes` and `wells` if the case has any.
    """

    has_smooth_residual = False

    def __init__(
        self, system: System, cells: DryingSystem, pipes: PipeCoupledSystem | None, wells: WellCoupledSystem | None
    ) -> None:
        self._system, self._cells, self._pipes, self._wells = system, cells, pipes, wells
        self._point = np.empty(system.size)

    def _limit_to_admissible(self, x: np.ndarray, point: np.ndarray) -> None:
        """Move the `point` that a step from x leads to, in place, to the nearest admissible state."""
        cells, walls = self._cells, np.empty(0)
        if self._wells:
            walls = self._wells.limit_levels(x, point, cells.damping.highest_rise, cells.heads_around_walls)
        if self._pipes:
            if cells.is_damped:
                self._pipes.limit_potentials(x, point, cells.limited_pipe_heads)
            walls = np.append(walls, self._pipes.potentials_in(point))
        cells.limit_depths(x[: cells.size], point[: cells.size], walls)

    def adjust(self, x: np.ndarray, residual: np.ndarray, step: np.ndarray, is_first: bool) -> AdjustedStep:
        self._limit_to_admissible(x, np.subtract(x, step, out=self._point))
        np.subtract(x, self._point, out=step)
        return AdjustedStep(float(self._system.relative_change(self._point, step).max()), is_modified=True)


class UndampedSteps(_DepthSteps):
    """Takes plain Newton steps, and keeps a Jacobian from one time step to the next for as long as it converges fast.

    Where the water is deep against its rise and fall, such a step costs a fraction of a damped one.
    """

    def __init__(
        self, system: System, cells: DryingSystem, pipes: PipeCoupledSystem | None, wells: WellCoupledSystem | None
    ) -> None:
        super().__init__(system, cells, pipes, wells)
        self.backoff = Backoff()
        self._spent = 0  # the iterations with the present Jacobian that a new one might have saved
        # The number of the last Jacobian that this strategy has asked for, and its `_structure`.
        self._last_jacobian: tuple[int, tuple[float, bytes]] | None = None

    def prepare_guess(self, guess: np.ndarray) -> None:
        self._cells.is_damped = False
        self._limit_to_admissible(guess, guess)

    def needs_jacobian(self, convergence: ConvergenceTest) -> bool:
        changes, residuals = convergence.changes, convergence.residuals
        is_lost = len(changes) > _FREE_ITERATIONS and not changes[-1] < _MAX_LATE_CHANGE
        if is_lost or len(changes) == _MAX_UNDAMPED_ITERATIONS:
            raise SolverError("undamped steps do not converge")
        self._spent += len(changes) >= _FREE_ITERATIONS
        # A new Jacobian is best made after the first iteration, which has taken the state most of the way.
        is_slow = len(changes) == 1 and (changes[0] > _LARGE_CHANGE or self._spent >= _JACOBIAN_COST)
        if len(changes) > 1:
            # A place that has been wetted since the Jacobian was made shows in the residual before it does in a change.
            is_slow = changes[-1] > _MAX_CHANGE_RATIO * changes[-2]
            is_slow |= residuals[-1].local > _MAX_RESIDUAL_RATIO * residuals[-2].local
        assemblies = self._system.solver.assemblies
        if not is_slow and self._last_jacobian == (assemblies, self._structure()):
            return False
        self._last_jacobian, self._spent = (assemblies + 1, self._structure()), 0
        return True

    def _structure(self) -> tuple[float, bytes]:
        """Return what must stay the same for a Jacobian to serve again: the step, and which walls have given heads."""
        model = self._system.model
        is_fixed = [model.nodes.is_fixed, *([model.pipes.is_fixed] if model.pipes else [])]
        return self._system.inverse_step, np.concatenate(is_fixed).tobytes()

    def forget_failure(self) -> None:
        self._last_jacobian = None
        self.backoff.failed()
        self._cells.forget_failure()  # how far the depths moved in the last damped solve says nothing of this one


class DryCellDamping(_DepthSteps):
    """Limits the change of each water depth separately, and finds the flows anew after each step."""

    def __init__(
        self, system: System, cells: DryingSystem, pipes: PipeCoupledSystem | None, wells: WellCoupledSystem | None
    ) -> None:
        super().__init__(system, cells, pipes, wells)
        is_usual = cells.model.transient and not cells.model.nonlinearities
        self._undamped = UndampedSteps(system, cells, pipes, wells) if is_usual else None

    def shortcut(self) -> StepStrategy | None:
        return self._undamped if self._undamped and self._undamped.backoff.may_try() else None

    def prepare_guess(self, guess: np.ndarray) -> None:
        self._cells.is_damped = True
        self._limit_to_admissible(guess, guess)

    def reach_steady_state(self, solve: SolveFrom, guess: np.ndarray) -> np.ndarray:
        return pseudo_transient_continuation(solve, guess, self._cells.easy_inverse_step)

    def guess_after_switching(self, guess: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """Return the last solution, because finding the wet area again would take many iterations."""
        return solution

    def can_start_from(self, reference: np.ndarray, last: np.ndarray) -> bool:
        return not self._cells.would_owe_water(reference, last)

    def forget_failure(self) -> None:
        self._cells.forget_failure()
