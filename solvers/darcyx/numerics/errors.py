"""The error of a solve that did not succeed."""


class SolverError(RuntimeError):
    """The equations could not be solved. It is raised on all ranks."""
