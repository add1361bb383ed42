"""Deciding when old factors should precondition a changed matrix, and when new factors are cheaper."""

from dataclasses import dataclass, field

FACTOR_COST = 15  # a factorisation by MUMPS costs about as much as this many iterations with old factors
_FREE_ITERATIONS = 2  # new factors would need this many iterations too: a solve and its refinement
_MAX_PAUSE = 16  # a shortcut is tried at least once in this many chances


@dataclass
class Backoff:
    """Decides when to try a shortcut again. Each failure in a row doubles the number of chances that are let pass."""

    waiting: int = 0  # the chances that must still pass
    pause: int = 1  # after the next failure, the shortcut is tried again at this chance
    has_failed: bool = False

    def may_try(self) -> bool:
        """Count one chance, and return whether to take it."""
        if self.waiting:
            self.waiting -= 1
            return False
        self.pause, self.has_failed = self.pause if self.has_failed else 1, False
        return True

    def failed(self) -> None:
        self.waiting, self.pause, self.has_failed = self.pause - 1, min(2 * self.pause, _MAX_PAUSE), True


@dataclass
class FactorReuse:
    """Counts the solves with one matrix, and what it has cost to reuse its old factors."""

    stale: bool = False  # whether the matrix has changed since it was factorised
    solves: int = 0
    solves_since_change: int = 0
    spent: int = 0  # the iterations that new factors would have saved
    backoff: Backoff = field(default_factory=Backoff)  # at a moving front, old factors would fail every time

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
        return self.stale and not settled and self.spent < cost and self.backoff.may_try()

    def record_reuse(self, iterations: int) -> None:
        """Record that old factors converged in this many iterations."""
        self.spent += max(iterations - _FREE_ITERATIONS, 0)
