"""Deciding when old factors should precondition a changed matrix, and when new factors are cheaper."""

from dataclasses import dataclass

FACTOR_COST = 15  # a factorisation by MUMPS costs about as much as this many iterations with old factors
_FREE_ITERATIONS = 2  # new factors would need this many iterations too: a solve and its refinement
_MAX_PAUSE = 16  # the most solves that pass before old factors are tried again


@dataclass
class FactorReuse:
    """Counts the solves with one matrix, and what it has cost to reuse its old factors."""

    stale: bool = False  # whether the matrix has changed since it was factorised
    solves: int = 0
    solves_since_change: int = 0
    spent: int = 0  # the iterations that new factors would have saved
    retry_at: int = 0  # the number of the solve from which old factors are tried again
    pause: int = 1  # how many solves to wait after the next failure

    def matrix_changed(self) -> None:
        self.stale, self.solves_since_change = True, 0

    def solve_begins(self) -> None:
        self.solves += 1
        self.solves_since_change += 1

    def record_factorisation(self) -> None:
        self.stale, self.spent = False, 0

    def is_worth_trying(self, cost: float, linear: bool) -> bool:
        """Return whether to try the old factors, which pays until they have wasted the `cost` of new ones.

        The matrix of a linear model that is used twice has settled, and is worth its own factors.
        """
        settled = linear and self.solves_since_change > 1
        return self.stale and not settled and self.spent < cost and self.solves >= self.retry_at

    def failed(self) -> None:
        """Record that old factors did not converge.

        Each failure in a row doubles the pause, since all would fail at a moving front.
        """
        self.retry_at, self.pause = self.solves + self.pause, min(2 * self.pause, _MAX_PAUSE)

    def record_reuse(self, iterations: int) -> None:
        """Record that old factors converged in this many iterations."""
        self.spent, self.pause = self.spent + max(iterations - _FREE_ITERATIONS, 0), 1
