"""The terms of the mixed form inside the cells. v tests the flow law, and r the mass balance."""

import ufl
from ufl import div, dot
from ufl.core.expr import Expr

from darcyx.assembly.hoisting import hoist
from darcyx.domain.domain import Domain
from darcyx.models.terms.sources import Exchange


def resistance(domain: Domain, resistivity: Expr, darcy_flux: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ K⁻¹ law(q) · v"""
    return dot(hoist(domain, resistivity, dx.metadata()["quadrature_degree"]) * darcy_flux, v) * dx


def gradient(potential: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ ∇h · v, by parts. What that leaves on the facets belongs to the traces and the boundaries."""
    return -potential * div(v) * dx


def divergence(q: Expr, r: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ div q r"""
    return div(q) * r * dx


def storage(domain: Domain, capacity: Expr, rate: Expr, r: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ S ∂h/∂t r"""
    return hoist(domain, capacity, dx.metadata()["quadrature_degree"]) * rate * r * dx


def leakage(exchange: Exchange, potential: Expr, r: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ conductance h r. The outer potential's share is a load."""
    return exchange.conductance * potential * r * dx
