"""The error of a solve that did not succeed."""

import numpy as np


class SolverError(RuntimeError):
    """The equations could not be solved. It is raised on all ranks."""


class StalledRun(SolverError):
    """The time loop cannot go on. `other_state` differs from the last solution most where the trouble lies."""

    def __init__(self, message: str, other_state: np.ndarray) -> None:
        super().__init__(message)
        self.other_state = other_state


class TooCostly(Exception):
    """A preconditioner gives up, on all ranks. Without a cause, it was never meant for this matrix."""
