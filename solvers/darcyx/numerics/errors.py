"""The error of a solve that did not succeed."""


class SolverError(RuntimeError):
    """The equations could not be solved. It is raised on all ranks."""


class TooCostly(Exception):
    """A preconditioner gives up, on all ranks. Without a cause, it was never meant for this matrix."""
