"""The Stokes-Darcy model with the convective term of the Navier-Stokes equations in the conduit:

∂v/∂t + (v·∇)v - div T = f
"""

import numpy as np
import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.models.protocol.equations import Structure
from darcyx.models.stokes_darcy import StokesDarcy

_CONVECTION_DEGREE = 5  # the polynomial degree of (v·∇)v·w


class NavierStokesDarcy(StokesDarcy):
    """A nonlinear model, whose steady state is reached by continuation in the share of the convective term."""

    structure: Structure = "convective"
    linear = False
    reynolds_limit = 2000
    beyond_reynolds_limit = "the flow turns turbulent, and loses more head than this; a [[pipe]] has that friction"

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        self.continuation_factor = self.values.constant(1)
        if problem.manufactured:
            for term in self._convective_terms(self.exact["velocity"]):
                self.load(self.unknowns[0], term)

    def _convective_terms(self, v: Expr) -> list[ufl.Form]:
        """Return the convective terms. Water that enters an open end brings no sideways momentum, which would feed
        eddies there.
        """
        domain, w, n = self.domain, ufl.TestFunction(self.spaces[0]), self.n
        terms = [dot(grad(v) * v, w) / self._g * domain.dx(_CONVECTION_DEGREE, self.conduit)]
        if self.open_ends:
            entering, sideways = ufl.max_value(-dot(v, n), 0), v - dot(v, n) * n
            ends = np.vstack([end.facets for end in self.open_ends])
            terms.append(entering * dot(sideways, w) / self._g * domain.ds(_CONVECTION_DEGREE, ends))
        return terms

    def residuals(self) -> list[ufl.Form]:
        momentum, *balances = super().residuals()
        return [momentum + self.continuation_factor * sum(self._convective_terms(self.velocity)), *balances]
