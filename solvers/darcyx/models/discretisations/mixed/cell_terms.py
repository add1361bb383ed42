"""The terms of the mixed form inside the cells. The function v tests the flow law, and r tests the mass balance."""

import ufl
from ufl import div, dot
from ufl.core.expr import Expr

from darcyx.assembly.hoisting import hoist
from darcyx.domain.domain import Domain


def resistance(domain: Domain, resistivity: Expr, darcy_flux: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return ∫ K⁻¹ law(q) · v."""
    return dot(hoist(domain, resistivity, dx.metadata()["quadrature_degree"]) * darcy_flux, v) * dx


def gradient(potential: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return ∫ ∇h · v after integration by parts, without the terms on the facets, which the traces supply."""
    return -potential * div(v) * dx


def divergence(q: Expr, r: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return ∫ div q r."""
    return div(q) * r * dx


def storage(domain: Domain, capacity: Expr, rate: Expr, r: Expr, dx: ufl.Measure) -> ufl.Form:
    """Return ∫ S ∂h/∂t r."""
    return hoist(domain, capacity, dx.metadata()["quadrature_degree"]) * rate * r * dx
