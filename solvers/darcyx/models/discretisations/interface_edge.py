"""The edge along which the interface of a Stokes-Darcy model meets a wall.

The wall's no-slip condition fixes the velocity there, which would leave the matrix's head uncoupled and oscillating. In
a tight matrix the water crosses all the same, within a layer far thinner than a cell. So on those facets it may cross
without a velocity, through a conductance that is far above the matrix's and far below the conduit's.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import areas, values_at_centres, volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.models.flow_state import EXCHANGE, Flow

# The least ratio of the conduit's conductance to the edge's, and of the edge's to the matrix's.
_MIN_CONDUCTANCE_RATIO = 1e3
_QUADRATURE_DEGREE = 4


@dataclass(frozen=True, eq=False)
class EdgeConductance:
    """A conductance between the heads of the conduit and of the matrix, on some facets of their interface."""

    domain: Domain
    facets: np.ndarray  # each as the conduit's side and then the matrix's side
    conductances: np.ndarray  # one for each cell, which counts on the matrix's side

    def form(self, heads: tuple[Expr, Expr], tests: tuple[Expr, Expr]) -> ufl.Form:
        """Return ∫ conductance (h - φ) (r - ψ). Each pair has the conduit's function and then the matrix's."""
        gap, test_gap = (inside("+") - outside("-") for inside, outside in (heads, tests))
        return (
            self.domain.cell_function(self.conductances)("-")
            * gap
            * test_gap
            * self.domain.dS(_QUADRATURE_DEGREE, self.facets)
        )

    def flow(self, conduit_head: Expr, head: Expr) -> Flow:
        """Return the flow through the conductance into the matrix."""
        inside = FormKernel(self.domain, conduit_head * self.domain.ds(_QUADRATURE_DEGREE, self.facets[:, :2]))
        outside = FormKernel(self.domain, head * self.domain.ds(_QUADRATURE_DEGREE, self.facets[:, 2:]))
        conductances = self.conductances[self.facets[:, 2]]
        return Flow(
            EXCHANGE, self.facets[:, 2:], lambda: conductances * (inside.rows() - outside.rows()), is_internal=True
        )


def edge_conductance(
    domain: Domain, facets: np.ndarray, conductivity: Expr, viscosity: float
) -> EdgeConductance | None:
    """Return the conductance on those of these interface facets where the matrix is tight enough, or None if it is
    nowhere.
    """
    sizes = areas(domain, facets[:, :2])
    lengths = np.linalg.norm(np.ptp(domain.nodes[domain.facet_nodes(facets[:, :2])], axis=1), axis=1)
    thickness = np.minimum(volumes(domain, facets[:, 0]) / sizes, lengths)
    conduit = thickness**3 / lengths**2 / viscosity
    inverse = ufl.JacobianInverse(domain.mesh)
    stiffness = values_at_centres(domain, ufl.tr(inverse * conductivity * inverse.T), facets[:, 2])
    conductances = _MIN_CONDUCTANCE_RATIO * stiffness * volumes(domain, facets[:, 2]) / sizes
    tight = _MIN_CONDUCTANCE_RATIO * conductances < conduit
    if not domain.any(tight):
        return None
    by_cell = np.zeros(domain.local_count)
    np.maximum.at(by_cell, facets[tight, 2], conductances[tight])
    return EdgeConductance(domain, facets[tight], by_cell)
