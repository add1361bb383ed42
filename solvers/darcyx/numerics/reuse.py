"""When old factors should precondition a changed matrix, and when new ones are cheaper."""

from dataclasses import dataclass

FACTOR_COST = 15  # MUMPS's factorisation costs about as much as this many iterations with an old one
_FREE_ITERATIONS = 2  # that new factors would cost too, as a solve and its refinement
_LONGEST_PAUSE = 16  # solves


@dataclass
class Reuse:
    """The account of one matrix's solves and of the factors that serve them."""

    stale: bool = False  # the matrix has changed since it was factorised
    solves: int = 0
    solves_since_change: int = 0
    spent: int = 0  # iterations that fresh factors would have saved
    retry_at: int = 0  # the solve from which old factors are tried again
    pause: int = 1  # solves, after the next failure

    def matrix_changed(self) -> None:
        self.stale, self.solves_since_change = True, 0

    def solve_begins(self) -> None:
        self.solves += 1
        self.solves_since_change += 1

    def factorised(self) -> None:
        self.stale, self.spent = False, 0

    def is_worth_trying(self, cost: float, linear: bool) -> bool:
        """Until the old factors have wasted the `cost` of new ones. A linear model's matrix that is used twice has
        settled, and is worth its own."""
        settled = linear and self.solves_since_change > 1
        return self.stale and not settled and self.spent < cost and self.solves >= self.retry_at

    def failed(self) -> None:
        """At a moving front every attempt would fail, so each failure in a row doubles the pause."""
        self.retry_at, self.pause = self.solves + self.pause, min(2 * self.pause, _LONGEST_PAUSE)

    def served(self, iterations: int) -> None:
        self.spent, self.pause = self.spent + max(iterations - _FREE_ITERATIONS, 0), 1
