"""What wells, pumps and vessels share when they become lumped nodes: their rates, their limits and their storage."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import total
from darcyx.case.problem import Timing
from darcyx.case.values import Series, Value
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.components.context import Context, middle_level
from darcyx.models.components.nodes import LumpedNode

_SIGN_SAMPLES = 1000  # the number of times at which a rate is evaluated to find the signs that it takes


def present_potential(
    context: Context, kind: str, value: Value, height: float, shift: Callable[[], float] | None = None
) -> Callable[[], float]:
    """Return a function that gives the present value of a head or pressure at some height, as a potential."""

    def potential() -> float:
        given = np.array(value.at_time(context.values.present_time))
        return float(context.fluid.potential_at(kind, given, height)) + (shift() if shift else 0.0)

    return potential


def pumped_node(
    context: Context, node: LumpedNode, rate: Value, limit: Sequence[Value], cells: np.ndarray
) -> LumpedNode:
    """Return a node that is pumped at a rate, between the levels of its `limit`. Its data are checked in `cells`."""
    values, kind = context.values, context.problem.physics.potential
    for value in (rate, *limit):
        values.scalar(value, cells)  # this checks it, and makes the time steps follow it
    levels: list[Callable[[], float] | None]
    levels = [present_potential(context, kind, value, node.height, node.shift) for value in limit] or [None, None]
    if len(limit) == 1:
        levels = [levels[0], None] if _is_floor(context, node, rate, limit[0], cells) else [None, levels[0]]
    per_thickness = 1 / context.domain.thickness
    return replace(
        node,
        rate=lambda: per_thickness * rate.at_time(values.present_time),
        floor=levels[0],
        ceiling=levels[1],
        is_timed="t" in rate.variables,
    )


def signs_of(rate: Value, timing: Timing | None) -> list[int]:
    """Return the signs that a rate takes during a run, in the order in which they first appear."""
    times = np.linspace(timing.start, timing.end, _SIGN_SAMPLES) if timing and rate.variables else [0.0]
    rates = rate.content.values if isinstance(rate.content, Series) else map(rate.at_time, times)
    return list(dict.fromkeys(int(math.copysign(1, value)) for value in rates if value))


def _is_floor(context: Context, node: LumpedNode, rate: Value, limit: Value, cells: np.ndarray) -> bool:
    """Return whether a single limit is a floor for drawing water, and not a ceiling for injecting it.

    For a rate of both signs, it is a floor if it lies below the level at the start.
    """
    signs = signs_of(rate, context.problem.timing) or [-1]
    if len(signs) == 1:
        return signs[0] < 0
    name, start = context.problem.physics.potential, middle_level(context, cells) or 0.0
    level = context.fluid.level(name, np.array(limit.at_time(context.values.start)), node.height)
    is_floor = bool(level < start if level != start else signs[0] < 0)
    word, side, free = ("floor", "below", "injection") if is_floor else ("ceiling", "above", "pumping")
    remark = f"{limit.key} is taken as a {word}, and its {free} has no limit; give [floor, ceiling] for both"
    if is_floor == (signs[0] < 0):
        context.domain.note(remark)
    else:
        context.domain.warn(f"{remark}. It lies {side} the {name} at the start, and would shut the first rate")
    return is_floor


def weighted_mean(domain: Domain, expression: Expr, cells: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted mean of an expression at the centres of some cells, over all ranks."""
    weighted, weight = total(domain.comm, [weights @ values_at_centres(domain, expression, cells), weights.sum()])
    return float(weighted / weight)


def capacity_of_volume(context: Context, volume: float, cells: np.ndarray, weights: np.ndarray, key: str) -> float:
    """Return what a closed volume stores per unit of density or pressure, if it holds the fluid of these cells."""
    material = context.medium.material
    if context.problem.physics.amount == "kg":
        return volume
    if "compressibility" not in material:
        raise CaseError("needs a gas, or a liquid with `material.compressibility`", key)
    return volume * weighted_mean(context.domain, material["compressibility"], cells, weights)
