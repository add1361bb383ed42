"""Darcy's law, or a law that the user gives as a function.

q = -K ∇h        S ∂h/∂t + div q = s
"""

import ufl
from ufl.core.expr import Expr

from darcyx.formats.errors import CaseError
from darcyx.models.mixed_flow import MixedFlow


class Darcy(MixedFlow):
    """Darcy's law, or the function that a case gives in its key `law`."""

    @property
    def is_darcian(self) -> bool:
        return self.problem.law is None

    def law(self, q: Expr, speed: Expr) -> Expr:
        assert self.problem.law is not None
        try:
            value = ufl.as_ufl(self.problem.law(q, speed))
            if value.ufl_shape != q.ufl_shape:
                raise TypeError("it returned no vector")
        except Exception as error:
            raise CaseError(f"must be a function law(q, speed) that returns a UFL vector: {error}", "law") from error
        return value

    def has_symmetric_law(self) -> bool:
        return self.is_darcian
