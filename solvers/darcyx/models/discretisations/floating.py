"""Problems in which nothing fixes the level of the potential, because no head is given and nothing is stored."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import Functional
from darcyx.assembly.parallel import extremes, total
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.components.context import Context

BALANCE_TOLERANCE = 1e-4  # the share of the throughput that rounded input or quadrature may leave unbalanced


def is_floating(domain: Domain, anchored_cells: np.ndarray, quantity: str) -> bool:
    """Return whether no cell has a fixed level. A mesh in several pieces is refused unless each piece has one."""
    if domain.pieces is not None:
        count = int(extremes(domain.comm, domain.pieces)[1]) + 1
        is_loose = total(domain.comm, np.bincount(domain.pieces[anchored_cells], minlength=count)) == 0
        if is_loose.any():
            points = domain.comm.allgather(domain.midpoints[is_loose[domain.pieces]][:1])
            raise CaseError(
                f"{is_loose.sum()} piece(s) of the mesh, as at {domain.frame.place(np.vstack(points)[0])}, have no"
                f" given {quantity} and no storage; give them one, join them, or leave them out with mesh.active",
                "mesh",
            )
    return not domain.any([anchored_cells.size > 0])


class FloatingLevel:
    """Gives the potential a mean of zero, and spreads the round-off that the given flows leave over as a source.

    `excess` is the field whose mean over the measure `dx` is to be zero.
    """

    def __init__(self, context: Context, excess: Expr, dx: ufl.Measure) -> None:
        self._context, domain = context, context.domain
        self._volume, self._excess = Functional(domain, 1 * dx).total(), Functional(domain, excess * dx)
        self.source = Constant(domain.mesh, 0, timed=True)  # the inflow per volume that closes the balance

    def balance(self, given_flows: Sequence[np.ndarray], time: float) -> None:
        """Set `source` from this rank's given flows, and refuse them if they are far from balanced."""
        problem, domain, given = self._context.problem, self._context.domain, np.concatenate([[], *given_flows])
        net, gross = total(domain.comm, [given.sum(), np.abs(given).sum()])
        if abs(net) > BALANCE_TOLERANCE * gross and not problem.manufactured:
            inflow, outflow = (gross + net) / 2 * domain.thickness, (gross - net) / 2 * domain.thickness
            raise CaseError(
                f"no {problem.physics.potential} is given anywhere and nothing is stored, so inflow and outflow must"
                f" balance; but {inflow:.6g} {problem.physics.unit('rate')} go in and {outflow:.6g} out"
                + (f" at t = {time:g} s" if self._context.transient else ""),
                "boundary",
            )
        self.source.value = -net / self._volume

    def center(self) -> None:
        """Move the datum so that the present solution has a mean of zero."""
        self._context.datum.value -= self._excess.total() / self._volume
