"""A well with a radius as a lumped node, with its wellbore storage, its well loss and its initial slug."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.parallel import extremes
from darcyx.case.problem import Well
from darcyx.formats.errors import CaseError
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNode
from darcyx.models.components.pumping import capacity_of_volume, present_potential, pumped_node, weighted_mean
from darcyx.models.materials.media import GRAVITY


def well_node(
    context: Context,
    well: Well,
    cells: np.ndarray,
    weights: np.ndarray,
    height: float,
    pipe_dry_level: float = math.inf,
) -> LumpedNode:
    """Return the node of a well that is open to these cells, and whose pressure is meant at `height`.

    The cells count in means by their `weights`. A well that cuts a pipe can draw down to `pipe_dry_level`.
    """
    domain, aquifer = context.domain, context.geometry.aquifer
    node = LumpedNode(
        well.name,
        well.key,
        height,
        cells,
        partial(_initial_potential, context, well, cells, weights, height),
        capacity=_wellbore_storage(context, well, cells, weights) / domain.thickness if context.transient else 0.0,
        loss=well.quadratic_loss * domain.thickness**2,
    )
    if well.kind != "rate":
        context.values.scalar(well.value, cells)  # this checks it, and makes the time steps follow it
        return replace(node, level=present_potential(context, well.kind, well.value, height))
    node = pumped_node(context, node, well.value, well.limit, cells)
    if aquifer:
        base = extremes(domain.comm, aquifer.base[cells])[0] - float(context.datum.value)
        node = replace(node, dry_level=min(base, pipe_dry_level))
    if context.fluid.is_gas and not node.floor:
        node = replace(node, floor=lambda: 0.0, must_deliver=True)  # no pump can draw more than a vacuum does
    return node


def _wellbore_storage(context: Context, well: Well, cells: np.ndarray, weights: np.ndarray) -> float:
    """Return what a wellbore stores per unit of its state, by compression or by the rise of its water level."""
    problem, material = context.problem, context.medium.material
    if well.volume:
        return capacity_of_volume(context, well.volume, cells, weights, f"{well.key}.volume")
    casing_area = math.pi * (well.casing_radius or 0.0) ** 2
    if not casing_area or problem.physics.potential == "head":
        return casing_area
    if "density" not in material:
        raise CaseError(
            "is for a free level of liquid, and in pressure needs `material.density`; a closed wellbore takes `volume`",
            f"{well.key}.casing_radius",
        )
    gravity = next((value.number for _, value in problem.materials.get("gravity", ())), None) or GRAVITY
    return casing_area / (gravity * weighted_mean(context.domain, material["density"], cells, weights))


def _initial_potential(
    context: Context, well: Well, cells: np.ndarray, weights: np.ndarray, height: float, around: Expr | float
) -> float:
    """Return the potential in a wellbore at the start: that `around` it, raised by the well's slug."""
    fluid, name = context.fluid, context.problem.physics.potential
    potential = weighted_mean(context.domain, around, cells, weights) if isinstance(around, Expr) else around
    value = fluid.fields_at(np.array(potential), height)[name]
    return float(fluid.potential_at(name, value + well.slug, height)) if well.slug else potential
