"""Where an interface meets a wall.

No slip holds the velocity there, and the medium's head would be left to swing. In tight rock the water passes all the
same, within a layer far thinner than a cell. So on those facets it may pass without a velocity, by a conductance far
above the rock's and far below the conduit's.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import areas, at_centres, volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.models.base import Flow

_MARGIN = 1e3  # the least ratio of the conduit's conductance to the rim's, and that of the rim's to the rock's
_DEGREE = 4


@dataclass(frozen=True, eq=False)
class Bypass:
    domain: Domain
    facets: np.ndarray  # as the conduit's side and then the medium's
    conductances: np.ndarray  # by the medium's cell

    def form(self, heads: tuple[Expr, Expr], tests: tuple[Expr, Expr]) -> ufl.Form:
        """∫ conductance (h - φ) (r - ψ); each pair is the conduit's and the medium's."""
        gap, test_gap = (inside("+") - outside("-") for inside, outside in (heads, tests))
        return self.domain.cell_function(self.conductances)("-") * gap * test_gap * self.domain.dS(_DEGREE, self.facets)

    def flow(self, conduit_head: Expr, head: Expr) -> Flow:
        """Into the medium."""
        inside = FormKernel(self.domain, conduit_head * self.domain.ds(_DEGREE, self.facets[:, :2]))
        outside = FormKernel(self.domain, head * self.domain.ds(_DEGREE, self.facets[:, 2:]))
        return lambda: self.conductances[self.facets[:, 2]] * (inside.rows() - outside.rows())


def bypass(domain: Domain, rim: np.ndarray, conductivity: Expr, viscosity: float) -> Bypass | None:
    """On those of these interface facets where the rock is that tight; None if it is nowhere."""
    sizes = areas(domain, rim[:, :2])
    lengths = np.linalg.norm(np.ptp(domain.nodes[domain.facet_nodes(rim[:, :2])], axis=1), axis=1)
    thickness = np.minimum(volumes(domain, rim[:, 0]) / sizes, lengths)
    conduit = thickness**3 / lengths**2 / viscosity
    inverse = ufl.JacobianInverse(domain.mesh)
    stiffness = at_centres(domain, ufl.tr(inverse * conductivity * inverse.T), rim[:, 2])
    conductances = _MARGIN * stiffness * volumes(domain, rim[:, 2]) / sizes
    tight = _MARGIN * conductances < conduit
    if not domain.any(tight):
        return None
    by_cell = np.zeros(domain.local_count)
    np.maximum.at(by_cell, rim[tight, 2], conductances[tight])
    return Bypass(domain, rim[tight], by_cell)
