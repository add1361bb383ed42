"""The errors of a solution against exact fields, in the norms of the papers."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from darcyx.assembly.facets import facet_size
from darcyx.assembly.integrals import integrate
from darcyx.assembly.kernels import compile_form
from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.models.discretisations.model import Model


def error_norms(model: Model) -> dict[str, dict[str, float]]:
    """Return the norms of the error of each field that has an exact solution, by the field's name and
    then the norm's.
    """
    errors: dict[str, dict[str, float]] = {}
    for part in model.parts:
        integrands: dict[tuple[str, str], Expr] = {}
        names = [name for name in part.fields if name in model.exact and name not in errors]
        for name in names:
            exact = model.exact[name]
            error = part.fields[name] - exact
            is_differentiable = name not in model.problem.exact or model.problem.exact[name].is_formula
            wanted = model.norms.get(name, ())
            integrands |= {(name, "L2"): inner(error, error), (name, "exact"): inner(exact, exact)}
            if "H1" in wanted and is_differentiable:
                integrands[name, "H1"] = inner(grad(error), grad(error))
            if "div" in wanted and is_differentiable:
                integrands[name, "div"] = div(error) ** 2
            if "Ls" in wanted and model.exponent is not None:
                integrands[name, "Ls"] = inner(error, error) ** (1 - model.exponent / 2)
                integrands[name, "exponent"], integrands[name, "volume"] = model.exponent, ufl.as_ufl(1.0)
        if not names:
            continue
        degree = 2 * max(part.degrees.values()) + 3
        values = integrate(model.domain, [expand_derivatives(item) for item in integrands.values()], part.cells, degree)
        for name in names:
            sums = {norm: value for (field, norm), value in zip(integrands, values, strict=True) if field == name}
            norms = errors[name] = {}
            norms |= {norm: float(np.sqrt(sums[norm])) for norm in ("L2", "H1", "div") if norm in sums}
            if "Ls" in sums:
                norms["Ls"] = float(sums["Ls"] ** (1 / (2 - sums["exponent"] / sums["volume"])))
            if "DG" in model.norms.get(name, ()) and "div" in sums:
                norms["DG"] = float(
                    np.sqrt(sums["L2"] + sums["div"] + _normal_jump_sum(model.domain, part.fields[name], degree))
                )
            if sums["exact"] > 0:
                norms["relative_L2"] = float(np.sqrt(sums["L2"] / sums["exact"]))
    return errors


def _normal_jump_sum(domain: Domain, velocity: Expr, degree: int) -> float:
    """Return the sum over the inner facets of ∫ [u·n]² / h, which is part of the DG norm."""
    form = ufl.jump(velocity, ufl.FacetNormal(domain.mesh)) ** 2 / facet_size(domain) * domain.dS(degree)
    return float(total(domain.comm, fem.assemble_scalar(compile_form(domain, form))))
