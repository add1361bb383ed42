"""Two-point discharges, for water that runs down the aquifer's base as a thin sheet."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.kernels import FormKernel
from darcyx.models.components.context import Context

_MAX_CONDUCTANCE_RATIO = 5  # the factor by which a link's conductance may differ from that of the lumped element


def two_point_map(
    context: Context, units: Sequence[Expr], shape: Callable[[Expr], Expr], kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's matrix from the element's discharges to two-point ones, and its lumped conductances.

    A two-point discharge depends only on the heads at the two ends of its link. Its conductance is chosen to be exact
    for a flow down the base. `units` are the fluxes with a unit outflow through each facet, `shape` is the model's
    `FluxShape`, and the facets in `kept` keep the element's discharge.
    """
    domain, aquifer = context.domain, context.geometry.aquifer
    assert aquifer is not None
    space = domain.discontinuous(0, (len(units),))
    trial, test = (
        shape(sum(item[i] * unit for i, unit in enumerate(units)))
        for item in (ufl.TrialFunction(space), ufl.TestFunction(space))
    )
    form = ufl.dot(context.medium.resistivity * trial, test) / context.geometry.weight * domain.dx(2)
    resistances = FormKernel(domain, form).rows()
    lumped = 1 / np.abs(resistances).sum(axis=2)
    drops = -np.einsum("cfi,ci->cf", aquifer.arms, aquifer.slopes)
    downhill = np.linalg.solve(resistances, drops[..., None])[..., 0]
    # A link along the contours of the base may have any conductance, and this term gives it the lumped one.
    level = 1e-12 * (drops**2).max(axis=1, keepdims=True) + 1e-100
    conductances = (downhill * drops + level * lumped) / (drops**2 + level)
    conductances = conductances.clip(lumped / _MAX_CONDUCTANCE_RATIO, lumped * _MAX_CONDUCTANCE_RATIO)
    matrices = conductances[..., None] * resistances
    matrices[tuple(kept.T)] = np.eye(len(units))[kept[:, 1]]
    return matrices, lumped
