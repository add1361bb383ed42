"""The interface of the strategies that keep Newton's method converging when it starts far from the solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from darcyx.numerics.nonlinear.stopping import ConvergenceTest

# Solves one time step from a state, for a given inverse of the step's size. With zero, it solves for the steady state.
type SolveFrom = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True, eq=False)
class AdjustedStep:
    """What a strategy has made of one Newton step."""

    change: float  # the largest relative change of any field
    is_modified: bool  # whether the step differs from the one that Newton's method proposed
    is_shortened: bool = False  # whether it was scaled down, so that its size says nothing of the rate of convergence
    residual: np.ndarray | None = None  # the residual at the end of the step, if the strategy has evaluated it


class StepStrategy(ABC):
    """Decides how much of each Newton step is taken, and how a steady state is approached."""

    max_iterations: int | None = None  # if set, it replaces the default of the key `solver.max_iterations`
    has_smooth_residual = True  # whether one Jacobian is still accurate for states that differ a little

    @abstractmethod
    def adjust(self, x: np.ndarray, residual: np.ndarray, step: np.ndarray, is_first: bool) -> AdjustedStep:
        """Change, in place, the step that is about to be subtracted from the iterate x, which has this residual."""

    def shortcut(self) -> "StepStrategy | None":
        """Return a cheaper strategy to try first on the coming time step, if one is likely to converge."""
        return None

    def needs_jacobian(self, convergence: ConvergenceTest) -> bool:
        """Return whether the next iteration needs a new Jacobian, given how this solve has gone so far."""
        return True

    def prepare_guess(self, guess: np.ndarray) -> None:
        """Move the first guess of a solve, in place, into the range of admissible states."""
        return

    def reach_steady_state(self, solve: SolveFrom, guess: np.ndarray) -> np.ndarray:
        """Return the steady state, found from a guess by one or more calls of `solve`."""
        return solve(guess, 0.0)

    def guess_after_switching(self, guess: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """Return the state from which to solve again after wells or drains have switched.

        By default the solve starts over. If nothing flows now, no relative test would end the way back to rest.
        """
        return guess

    def can_start_from(self, reference: np.ndarray, last: np.ndarray) -> bool:
        """Return whether a time step has a solution if it measures storage from this extrapolation of `last`."""
        return True

    def forget_failure(self) -> None:
        """Discard what was learnt during a solve that has failed."""
        return
