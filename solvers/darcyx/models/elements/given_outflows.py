"""Lowest-order Raviart-Thomas fluxes that are defined by their outflows through the facets of each cell."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain


def flux_with_outflows(domain: Domain, cells: np.ndarray, outflows: np.ndarray) -> fem.Function:
    """Return the flux that has a row of `outflows` through the facets of each of these cells, and is zero elsewhere."""
    element = basix.ufl.element("RT", domain.cell_name, 1, basix.LagrangeVariant.equispaced, discontinuous=True)
    flux = fem.Function(domain.cellwise_space(element))
    of_basis = FormKernel(domain, ufl.div(ufl.TestFunction(flux.function_space)) * domain.dx(1, cells)).rows()
    flux.x.array.reshape(-1, outflows.shape[1])[cells] = outflows / of_basis
    return flux
