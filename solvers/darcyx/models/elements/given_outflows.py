"""Lowest-order Raviart-Thomas fluxes that are defined by their outflows through the facets of each cell."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain


def broken_raviart_thomas(domain: Domain, degree: int) -> basix.ufl._ElementBase:
    """Return the flux element that goes with potentials of this degree, with nothing shared between cells."""
    variant = basix.LagrangeVariant.equispaced  # so that each coefficient of the flux on a facet meets one trace
    return basix.ufl.element("RT", domain.cell_name, degree + 1, variant, discontinuous=True)


def flux_with_outflows(domain: Domain, cells: np.ndarray, outflows: np.ndarray) -> fem.Function:
    """Return the flux that has a row of `outflows` through the facets of each of these cells, and is zero elsewhere."""
    flux = fem.Function(domain.cellwise_space(broken_raviart_thomas(domain, 0)))
    of_basis = FormKernel(domain, ufl.div(ufl.TestFunction(flux.function_space)) * domain.dx(1, cells)).rows()
    flux.x.array.reshape(-1, outflows.shape[1])[cells] = outflows / of_basis
    return flux
