"""The errors that the solvers raise."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np  # the command imports this module before it knows whether it will need NumPy


class SolverError(RuntimeError):
    """The equations of a valid case could not be solved. It is raised on all ranks, and its message names the cause."""


class StalledRun(SolverError):
    """The time loop cannot go on. The trouble lies where `other_state` differs most from the last solution."""

    def __init__(self, message: str, other_state: "np.ndarray") -> None:
        super().__init__(message)
        self.other_state = other_state


class UnsuitablePreconditioner(Exception):
    """A preconditioner cannot serve this matrix. It is raised on all ranks, with a message if the user should know."""
