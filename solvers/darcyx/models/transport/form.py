"""The weak form of advection and dispersion in the mobile water:

    div(Q c - D ∇c),        D = α_L Q Qᵀ/|Q| + α_T (|Q| I - Q Qᵀ/|Q|) + θ D_m I

Q is the Darcy flux times the thickness that the mesh leaves out, such as the saturated thickness or 2πr. Advection
takes the upstream value on each facet. Dispersion uses the weighted interior penalty of Ern, Stephansen and Zunino
(2009), which holds for any contrast between two cells, down to a dry one.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.core.expr import Expr

from darcyx.assembly.integrals import volumes
from darcyx.assembly.kernels import FormKernel, PointKernel, compile_form
from darcyx.assembly.symbolic import TINY
from darcyx.models.elements.given_outflows import flux_with_outflows
from darcyx.models.transport.setting import Setting

# Times a cell's number of facets, these outweigh the trace of a quadratic's gradient for any tensor of dispersion.
_PENALTIES = {"triangle": 6, "tetrahedron": 8, "quadrilateral": 4, "hexahedron": 4}


class AdvectionDispersion:
    """The compiled form, whose coefficients follow the flows. The concentration is held on the `fixed_facets`."""

    def __init__(self, setting: Setting, fixed_facets: np.ndarray) -> None:
        self._domain = domain = setting.domain
        self._setting, self._fixed_facets, d = setting, fixed_facets, domain.dimension
        self._degree = 2 * setting.transport.degree  # of the quadrature
        self._flux = flux_with_outflows(domain, domain.cells, np.ones(domain.cell_facets[domain.cells].shape))
        self._per_outflow = self._rows(self._flux).copy()
        self._leaving = fem.Function(self._flux.function_space)  # on outer facets, the water that takes solute along
        self._tensor, self._cell_sizes = domain.cell_function(0.0, (d, d)), volumes(domain, domain.cells)
        self._flux_at_centres = PointKernel(domain, [self._flux], domain.centre)
        basis = setting.basis
        c, v = basis.scaled(ufl.TrialFunction(basis.space)), basis.scaled(ufl.TestFunction(basis.space))
        self.compiled = compile_form(domain, self._advection(c, v) + self._dispersion(c, v))
        ds = domain.ds(self._degree, fixed_facets)
        self._on_fixed = [
            FormKernel(domain, (self._conductance() * v + sign * self._spread(v)) * ds) for sign in (1, -1)
        ]

    def _advection(self, c: Expr, v: Expr) -> ufl.Form:
        domain, Q, n = self._domain, self._flux, ufl.FacetNormal(self._domain.mesh)
        across = dot(Q, n)("+")
        upstream = ufl.max_value(across, 0) * c("+") + ufl.min_value(across, 0) * c("-")
        return (
            -c * dot(Q, grad(v)) * domain.dx(self._degree)
            + upstream * ufl.jump(v) * domain.dS(self._degree)
            + dot(self._leaving, n) * c * v * domain.ds(self._degree, domain.outer_facets)
        )

    def _dispersion(self, c: Expr, v: Expr) -> ufl.Form:
        domain, spread = self._domain, self._spread
        penalty = _PENALTIES[domain.cell_name] * domain.cell_facets.shape[1] * self._conductance()
        here, there = penalty("+"), penalty("-")
        weight_here, weight_there = there / (here + there + TINY), here / (here + there + TINY)

        def mean_spread(u: Expr) -> Expr:
            return weight_here * spread(u)("+") - weight_there * spread(u)("-")

        jump_c, jump_v = ufl.jump(c), ufl.jump(v)
        between_cells = weight_here * here * jump_c * jump_v - mean_spread(c) * jump_v - mean_spread(v) * jump_c
        # Unlike the symmetric form, this needs no large penalty, which would push too much solute into a coarse cell.
        on_fixed_facets = self._conductance() * c * v - spread(c) * v + spread(v) * c
        return (
            dot(self._tensor * grad(c), grad(v)) * domain.dx(self._degree)
            + between_cells * domain.dS(self._degree)
            + on_fixed_facets * domain.ds(self._degree, self._fixed_facets)
        )

    def _spread(self, c: Expr) -> Expr:
        """Return the dispersive flux into a cell through its facet."""
        return dot(self._tensor * grad(c), ufl.FacetNormal(self._domain.mesh))

    def _conductance(self) -> Expr:
        """Return a cell's dispersion across its facet, divided by its width in that direction."""
        domain, n = self._domain, ufl.FacetNormal(self._domain.mesh)
        across = ufl.JacobianInverse(domain.mesh) * n  # how fast each reference coordinate changes along the normal
        inverse_width = sum(abs(rate) for rate in across)
        if domain.simplices:
            inverse_width = (inverse_width + abs(sum(across))) / 2
        return dot(n, self._tensor * n) * inverse_width

    def _rows(self, function: fem.Function) -> np.ndarray:
        return function.x.array.reshape(self._domain.local_count, -1)[: self._domain.cells.size]

    def set_flows(self, inflows: np.ndarray, leaving: np.ndarray, water_volumes: np.ndarray) -> None:
        """Take the inflow and the solute-bearing outflow of each facet of each owned cell, and its mobile water."""
        self._rows(self._flux)[:] = -inflows * self._per_outflow
        self._rows(self._leaving)[:] = leaving * self._per_outflow
        diffusion = self._setting.medium["diffusion"] * water_volumes / self._cell_sizes
        tensors = self._scheidegger(self._flux_at_centres(self._domain.cells)[:, 0])
        tensors += diffusion[:, None, None] * np.eye(self._domain.dimension)
        self._rows(self._tensor)[:] = tensors.reshape(-1, self._domain.dimension**2)
        for function in (self._flux, self._tensor):
            function.x.scatter_forward()

    def _scheidegger(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the tensor of mechanical dispersion in each cell.

        In 3D it is that of Burnett and Frind (1987), in which a level flow spreads less vertically than sideways.
        """
        longitudinal, transverse, vertical = self._setting.medium.dispersivities.T[..., None, None]
        speeds = np.linalg.norm(fluxes, axis=1)[:, None, None] + TINY
        along = fluxes[:, :, None] * fluxes[:, None] / speeds
        across = speeds * np.eye(self._domain.dimension) - along
        if self._domain.dimension == 2:
            return np.asarray(
                longitudinal * along + (transverse if self._setting.flow.geometry.is_plan_view else vertical) * across
            )
        level = np.cross([0, 0, 1], fluxes)
        sideways = level[:, :, None] * level[:, None] / speeds
        return np.asarray(longitudinal * along + vertical * across + (transverse - vertical) * sideways)

    def on_fixed_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each fixed facet, the load of a unit concentration on it, and the outflow of each basis
        function.
        """
        return self._on_fixed[0].rows(), self._on_fixed[1].rows()
