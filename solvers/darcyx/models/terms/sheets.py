"""Two-point discharges, for water that runs down the base as a thin sheet."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.kernels import FormKernel
from darcyx.models.base import Model

_FURTHEST = 5  # the factor by which a link's conductance may leave that of the lumped element


def two_point_map(
    model: Model, units: Sequence[Expr], shape: Callable[[Expr], Expr], kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By cell, the matrix that turns the element's discharges into those of each link's own drive alone; and the
    conductances of the lumped element.

    `units` are the fluxes with a unit outflow through each facet. The links' conductances are those that are exact
    for a flow down the base. The facets in `kept` keep the element's discharge.
    """
    domain, aquifer = model.domain, model.aquifer
    assert aquifer is not None
    space = domain.discontinuous(0, (len(units),))
    trial, test = (
        shape(sum(item[i] * unit for i, unit in enumerate(units)))
        for item in (ufl.TrialFunction(space), ufl.TestFunction(space))
    )
    resistances = FormKernel(domain, ufl.dot(model.rock.resistivity * trial, test) / model.weight * domain.dx(2)).rows()
    lumped = 1 / np.abs(resistances).sum(axis=2)
    drops = -np.einsum("cfi,ci->cf", aquifer.arms, aquifer.slopes)
    downhill = np.linalg.solve(resistances, drops[..., None])[..., 0]
    level = 1e-12 * (drops**2).max(axis=1, keepdims=True) + 1e-100  # a link along the contours may have any
    conductances = ((downhill * drops + level * lumped) / (drops**2 + level)).clip(
        lumped / _FURTHEST, lumped * _FURTHEST
    )
    matrices = conductances[..., None] * resistances
    matrices[tuple(kept.T)] = np.eye(len(units))[kept[:, 1]]
    return matrices, lumped
