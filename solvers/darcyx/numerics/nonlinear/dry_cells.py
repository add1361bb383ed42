"""The step strategy for an aquifer with a water table, whose cells may run dry and wet again."""

import numpy as np

from darcyx.numerics.nonlinear.continuation import pseudo_transient_continuation
from darcyx.numerics.nonlinear.strategy import AdjustedStep, SolveFrom, StepStrategy
from darcyx.numerics.systems.hybrid.drying import DryingSystem
from darcyx.numerics.systems.pipe_coupled import PipeCoupledSystem
from darcyx.numerics.systems.system import System
from darcyx.numerics.systems.well_coupled import WellCoupledSystem


class DryCellDamping(StepStrategy):
    """Limits the change of each water depth separately, so that no step takes a head below the aquifer's base.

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
            walls = np.append(walls, self._pipes.potentials_in(point))
        cells.limit_depths(x[: cells.size], point[: cells.size], walls)

    def adjust(self, x: np.ndarray, residual: np.ndarray, step: np.ndarray, is_first: bool) -> AdjustedStep:
        self._limit_to_admissible(x, np.subtract(x, step, out=self._point))
        np.subtract(x, self._point, out=step)
        return AdjustedStep(float(self._system.relative_change(self._point, step).max()), is_modified=True)

    def prepare_guess(self, guess: np.ndarray) -> None:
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
