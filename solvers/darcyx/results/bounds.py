"""The maximum principle as a check on the answer.

With no inflow given, the potential cannot rise above the highest of its start and its given values; with no outflow
given, it cannot fall below the lowest. The elements do not know that, and overshoot where they resolve too little.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import total
from darcyx.models.components.component import GivenLevel
from darcyx.models.discretisations.model import Model

_ALLOWED_OVERSHOOT = 0.01  # an overshoot below this share of the solution's span gets no warning
_SOLVER_NOISE = 1e-7  # an overshoot below this share of the potential's size is within the solver's default tolerance
_MIN_ABSOLUTE_PRESSURE = 9e4  # in Pa; if no given pressure is lower than this, the pressures are taken to be absolute
# The elements overshoot once a cell's diffusion time h²/D exceeds a few steps: 6 on rectangles, and 2 on triangles of
# degree 1.
_STEPS_ACROSS_A_CELL = 1.5
_CELLS_PER_CHUNK = 8192  # how many cells are sampled at once


@dataclass
class Extremes:
    """The extremes of a run so far, which a checkpoint keeps.

    Each span is [-lowest, highest], so that both ends grow by a maximum.
    """

    data: list[float] = field(default_factory=lambda: [-math.inf] * 2)
    solution: list[float] = field(default_factory=lambda: [-math.inf] * 2)
    # Whether a given flow has removed the lower and the upper bound.
    open_sides: list[bool] = field(default_factory=lambda: [False] * 2)
    excess: float = 0.0  # the largest overshoot so far, which the warning `overshoot` describes
    overshoot: str = ""
    lowest: float = 0.0  # the lowest absolute pressure so far, which the warning `negative` describes
    negative: str = ""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Extremes":
        spans = {name: [-math.inf if x is None else x for x in stored[name]] for name in ("data", "solution")}
        return cls(**stored | spans)


@dataclass(frozen=True, eq=False)
class Readings:
    """The head or pressure at some points on this rank."""

    values: np.ndarray
    heights: np.ndarray | float  # the points' elevations, which matter only under gravity
    cells: np.ndarray
    names: list[str] | None = None  # the probes' names, if the points are probes


class BoundsWatch:
    """Follows the range that the data allow during a run, and warns when the solution leaves it."""

    def __init__(self, model: Model) -> None:
        self._model, self._domain, self._name = model, model.domain, model.problem.physics.potential
        self._unit = model.problem.physics.fields[self._name]
        self.seen, self._first = Extremes(), True

    def start(self) -> None:
        """Widen the allowed range by the initial state of a transient run."""
        problem, time = self._model.problem, self._model.values.start
        if problem.initial_steady:
            self._model.values.set_time(time)
            self.follow_data()
        elif self._model.context.method.stores_potential:
            given = [
                GivenLevel(name, value, self._domain.cells)
                for name, value in problem.initial.items()
                if name in problem.physics.potentials
            ]
            at_zero = self._model.fluid.level(self._name, np.zeros(2), self._extent_in_height())
            self._widen_range(np.concatenate([self._level_ranges(level, time) for level in given] or [at_zero]), [])

    def resume_without_history(self, readings: Readings) -> None:
        """Take the present state as the initial one, because an older checkpoint does not hold the range so far."""
        self._widen_range(self._model.fluid.level(self._name, readings.values, readings.heights), [])

    def _extent_in_height(self) -> np.ndarray:
        frame = self._domain.frame
        return np.array([frame.lower, frame.upper])[:, frame.axes[-1]]

    def follow_data(self) -> None:
        """Widen the allowed range by the data of the step that has just been solved."""
        model = self._model
        changing = [level for level in model.contribution.given_levels if self._first or "t" in level.value.variables]
        levels = [
            model.bounding_levels(),
            *(self._level_ranges(level, model.values.present_time) for level in changing),
        ]
        timed = self._first or _has_timed_flows(model)
        self._widen_range(np.concatenate(levels), model.given_flows() if timed else [])
        self._first = False

    def _level_ranges(self, level: GivenLevel, time: float) -> np.ndarray:
        """Return the lowest and the highest level of a given value in each chunk of its cells or facets."""
        model, found = self._model, [np.empty(0)]
        uniform = not (level.value.variables - {"t"} or model.fluid.weight or level.kind == "kinematic_pressure")
        for start in range(0, min(len(level.where), 1) if uniform else len(level.where), _CELLS_PER_CHUNK):
            values, points = model.values.samples(
                level.value, level.where[start : start + _CELLS_PER_CHUNK], time, corners=True
            )
            levels = model.fluid.level(level.kind, values, points[:, self._domain.frame.axes[-1]])
            if (levels := levels[np.isfinite(levels)]).size:
                found.append(np.array([levels.min(), levels.max()]))
        return np.concatenate(found)

    def _widen_range(self, levels: np.ndarray, flows: list[np.ndarray]) -> None:
        """Widen the allowed range by some levels, and remove the bounds that these given flows can break."""
        seen, every_flow = self.seen, np.concatenate([[0.0], *flows])
        mine = [*np.maximum(seen.data, _span(levels)), -every_flow.min(), every_flow.max()]
        *seen.data, outflow, inflow = total(self._domain.comm, mine, MPI.MAX).tolist()
        real = [flow > 1e-12 * max(outflow, inflow) for flow in (outflow, inflow)]
        seen.open_sides = [before or now for before, now in zip(seen.open_sides, real, strict=True)]

    def check(self, readings: Readings, time: float, step: float) -> None:
        """Compare some readings with the allowed range.

        `step` is the length of the last time step, or zero in a steady run.
        """
        seen, comm = self.seen, self._domain.comm
        levels = self._model.fluid.level(self._name, readings.values, readings.heights)
        *span, deepest = total(comm, [*_span(levels), _span(readings.values)[0]], MPI.MAX).tolist()
        seen.solution = np.maximum(seen.solution, span).tolist()
        if -deepest < seen.lowest:
            seen.lowest = -deepest
            if self._is_absolute():
                place, cure = self._describe_worst(readings, -readings.values, time, step)
                drawn = "More is drawn than can flow there" if seen.open_sides[0] else cure
                seen.negative = f"the absolute pressure falls to {-deepest:.3g} Pa {place}. {drawn}"
        for side, (sign, word) in enumerate(((-1, "below the lowest"), (1, "above the highest"))):
            excess = span[side] - seen.data[side]
            bounded = self._model.is_bounded and not seen.open_sides[side] and math.isfinite(excess)
            if not bounded or excess <= max(seen.excess, self._allowed_overshoot()):
                continue
            if side == 0 and -deepest < 0 and self._is_absolute():  # the warning about a negative pressure covers this
                continue
            place, cure = self._describe_worst(readings, sign * levels, time, step)
            seen.excess = excess
            seen.overshoot = (
                f"the {self._name} {place} is {excess:.3g} {self._unit} {word} that the data allow"
                + (". " if self._model.fluid.weight else f", {sign * seen.data[side]:.6g} {self._unit}. ")
                + cure
            )

    def _is_absolute(self) -> bool:
        """Return whether the pressure is absolute.

        That of a gas always is, while that of a liquid may be a gauge pressure.
        """
        physics = self._model.problem.physics
        return physics.is_gas or (
            physics.potential == "pressure" and math.inf > -self.seen.data[0] > _MIN_ABSOLUTE_PRESSURE
        )

    def _allowed_overshoot(self) -> float:
        """Return the overshoot that needs no warning.

        Where a given flow has removed a bound, the solution's own extreme ends the span.
        """
        seen = self.seen
        ends = np.where(seen.open_sides, np.maximum(seen.data, seen.solution), seen.data)
        return float(_ALLOWED_OVERSHOOT * ends.sum() + _SOLVER_NOISE * np.abs(ends).max())

    def _describe_worst(self, readings: Readings, badness: np.ndarray, time: float, step: float) -> tuple[str, str]:
        """Return the words for where and when the worst of some readings is, and a sentence on what would cure it."""
        model, domain = self._model, self._domain
        worst = np.argsort(badness)[-1:]
        cells = readings.cells[worst]
        fluxes = values_at_centres(domain, model.porous_flux, cells)
        diffusivities = (
            np.zeros(1) if model.diffusivity is None else values_at_centres(domain, model.diffusivity, cells)
        )
        mine = (-math.inf, "", "")
        for index, cell, flux, diffusivity in zip(worst, cells, fluxes, diffusivities, strict=False):
            place = f"at probe {readings.names[index]}" if readings.names else ""
            place = (place or f"at {domain.frame.place(domain.midpoints[cell])}") + f" at t = {time:g} s" * bool(step)
            corners, speed = domain.mesh.geometry.x[domain.cell_nodes[cell], : domain.dimension], np.linalg.norm(flux)
            size = np.ptp(corners @ flux) / speed if 0 < speed < math.inf else np.ptp(corners, axis=0).max()
            mine = (badness[index], place, self._overshoot_advice(float(size), float(diffusivity), step))
        _, place, cure = max(domain.comm.allgather(mine))
        return place, cure

    def _overshoot_advice(self, size: float, diffusivity: float, step: float) -> str:
        """Return advice against an overshoot in a cell of this size, after a step of this length."""
        timing, reach = self._model.problem.timing, _STEPS_ACROSS_A_CELL * diffusivity * step
        cells = f"The cells there are {size:.3g} m long in the direction of flow"
        if 0 < reach < size**2:
            return (
                f"{cells}, more than a step's change spreads: take cells under {math.sqrt(reach):.2g} m there,"
                f" or steps over {step * size**2 / reach:.2g} s"
            )
        if timing and timing.scheme == "bdf2" and reach > 0:
            return f'BDF2 overshoots on long steps: take steps under {step / 4:.2g} s, or time.scheme = "euler"'
        return f"{cells}, too long for a front or a corner: cells of {size / 4:.2g} m would confine the error"

    def warnings(self) -> list[str]:
        seen = self.seen
        overshoot = seen.overshoot if seen.overshoot and seen.excess > self._allowed_overshoot() else ""
        return [text for text in (overshoot, seen.negative) if text]


def _has_timed_flows(model: Model) -> bool:
    """Return whether any given inflow of a model varies in time."""
    at_pipes = any("t" in end.value.variables for end in model.problem.pipe_ends)
    return at_pipes or any(load.timed for load in model.ledger.given) or any(n.is_timed for n in model.nodes.members)


def _span(values: np.ndarray) -> list[float]:
    return [-values.min(initial=math.inf), values.max(initial=-math.inf)]
