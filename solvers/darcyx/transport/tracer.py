"""One species on its way through a run: its solves, its limiter and its budget."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import extremes, largest, total
from darcyx.models.transport.model import SoluteModel
from darcyx.models.transport.releases import Releases
from darcyx.models.transport.setting import Setting, Water
from darcyx.models.transport.species import Species
from darcyx.numerics.errors import SolverError
from darcyx.numerics.nonlinear.line_search import LineSearch
from darcyx.numerics.nonlinear.newton import Newton
from darcyx.numerics.time.substeps import Substep, SubstepLoop
from darcyx.transport.limiter import Limiter, Range
from darcyx.transport.system import SoluteSystem
from darcyx.transport.totals import Amounts

# Errors in time are measured against the present range of the concentration. That counts as at least this share of the
# widest range so far, this many times the step's change, and this share of the concentration itself.
_FADED_SHARE, _CHANGE_FACTOR, _NOISE_SHARE = 1e-3, 3, 1e-4
# The limiter takes over a release once it moves less than the first share of its mass, or the second share has left.
_RESOLVED_SHARE, _ARRIVED_SHARE = 1e-3, 1e-2


@dataclass
class Memory:
    """The numbers that a tracer carries from one step to the next, beside its arrays. Checkpoints store them."""

    lowest: float = math.inf  # of all data so far
    highest: float = -math.inf
    widest_range: float = 0.0
    first_mass: float = 0.0  # what the holders had at the start, and what they have gained as unknown water since
    fresh_mass: float = 0.0  # of the releases that the cells do not resolve yet
    left_since_release: float = 0.0
    steps: int = 0


class Tracer:
    """Solves for one species: through time, or else for its steady state in each flow that it is given.

    Attributes:
        shown: The limited concentrations by entry, which are the ones that the results have.
        unlimited: The concentrations of the last solve, before they were limited.
        moved: The mass that each holder has gained or lost in the last sub-step.
        in_outflows: By budget entry, the concentration of the water that leaves, or else of that which stands there.
        rates: The present rates of the budget.
        totals: The amounts of the budget since the start.
        step_ends: The ends of the sub-steps of the last call of `advance`.
    """

    def __init__(self, setting: Setting, species: Species, transient: bool) -> None:
        self.model = model = SoluteModel(setting, species, transient)
        self._comm, self._means, self._count = model.domain.comm, model.holders.means, len(setting.ways.names)
        self._releases = Releases(model, setting.transport.releases if species.is_solute else [])
        self.shown, (lowest, highest) = model.initial_concentrations()
        system, timing = SoluteSystem(model), setting.problem.timing
        self._newton, self._limiter = Newton(system, LineSearch(system)), Limiter(model)
        self.loop = SubstepLoop(self._newton, timing.solute_tolerance if timing else 1.0, self._relative_error)
        self.memory = Memory(lowest, highest) if transient else Memory()
        self.shown = self._limiter.clipped(self.shown, (lowest, highest))
        model.background, self.unlimited, self.moved = self.shown[self._means], self.shown, np.zeros(self._means.size)
        self.rates, self.totals = Amounts.none(self._count), Amounts.none(self._count)
        self.in_outflows, self.step_ends = np.zeros(self._count), list[float]()

    @property
    def bounds(self) -> Range:
        """Return the range that the species cannot leave, given its data so far."""
        model, memory = self.model, self.memory
        if model.species.growth:
            return 0.0, math.inf
        if not model.species.is_solute:
            return 0.0, 1.0
        decays = any(value.number != 0 for _, value in model.setting.transport.medium["decay"])
        evaporates = "evapotranspiration" in model.problem.source_tables
        return 0.0 if decays else memory.lowest, math.inf if evaporates else memory.highest

    def _widen_bounds(self, lowest: float, highest: float) -> None:
        self.memory.lowest, self.memory.highest = min(self.memory.lowest, lowest), max(self.memory.highest, highest)

    @property
    def mass(self) -> float:
        """Return the mass in all holders, per unit thickness. All ranks must ask."""
        return float(total(self._comm, self.loop.state[self._means].sum()))

    def start(self, saturated: np.ndarray, concentrations: np.ndarray | None = None) -> None:
        """Fill these saturated volumes with the initial concentrations of the case, or else with these."""
        model = self.model
        if concentrations is not None:
            self.shown = self.unlimited = concentrations
            model.background = concentrations[self._means]
        model.stores.start(saturated)
        model.prepare(self.loop.time)
        self.loop.move_to(self.loop.time, self.shown * model.capacities)
        self.memory.first_mass = self.mass

    def set_water(self, water: Water) -> None:
        """Take the water of the coming time."""
        model, gains = self.model, self.model.set_water(water)
        if model.transient and not water.is_steady:
            elapsed, state = self.loop.time - model.values.start, self.loop.state.copy()
            gains *= model.background * np.exp(-model.decay_rates * elapsed) + model.species.growth * elapsed
            state[self._means] += gains
            self.memory.first_mass += total(self._comm, gains.sum())
            self.loop.move_to(self.loop.time, state)
        self._read_outflows(self.shown)

    def solve_steady(self) -> None:
        """Solve for the steady state in the present water."""
        model = self.model
        model.prepare(self.loop.time)
        try:
            # From any other guess, no relative tolerance would accept a solution of zero, as that of an idle well is.
            masses = self._newton.solve(0 * self.shown, self.loop.state, 0.0, is_unforeseen=True)
        except SolverError as error:
            raise SolverError(f"the steady {model.species.name} could not be solved: {error}") from None
        self._widen_bounds(*model.given_range())
        if self.memory.lowest > self.memory.highest:  # nothing enters, so all keeps its initial value
            self._widen_bounds(*extremes(self._comm, model.background))
        self.rates = Amounts.of_stages(model, ((1.0, self._newton.flow_state),))
        self.rates.add_to_losses(self._limit_outflows(self.rates, 1.0).sum())
        self.unlimited = masses / model.capacities
        self.shown = self._limiter.clipped(self.unlimited, self.bounds)
        self._read_outflows(self.unlimited)

    def advance(self, end: float, step_ends: list[float] | None = None) -> Iterator[None]:
        """Go on to the time `end`, and yield after each sub-step. With `step_ends`, those are the sub-steps."""
        timing, loop, self.step_ends = self.model.problem.timing, self.loop, []
        assert timing is not None
        within = timing.landings[(timing.landings > loop.time + timing.slack) & (timing.landings < end - timing.slack)]
        for goal in [*within.tolist(), end]:
            start = loop.time
            self._add_releases(start - timing.slack, goal - timing.slack)
            if self._is_absent():
                loop.move_to(goal, loop.state)
                yield
            while loop.time < goal:
                planned = next((time for time in step_ends or () if time > loop.time), goal)
                self._accept(loop.step_within(start, goal) if step_ends is None else loop.step_to(min(planned, goal)))
                yield

    def _is_absent(self) -> bool:
        """Return whether there is none of the species, and nothing but a release could bring any."""
        species = self.model.species
        return not (species.inflows or species.growth or self.model.domain.any(self.loop.state))

    def _add_releases(self, start: float, end: float) -> None:
        """Add the releases between two times, and let the next step be short enough to follow them."""
        model, loop, memory = self.model, self.loop, self.memory
        for release in self._releases.between(start, end):
            model.prepare(loop.time)
            masses = self._releases.masses(release)
            loop.move_to(loop.time, loop.state + masses)
            self.totals.released += release.mass / model.domain.thickness
            if model.domain.any(model.holders.rows(masses)):
                memory.fresh_mass += release.mass / model.domain.thickness
                memory.left_since_release = 0.0
            # A polynomial that is nowhere negative stays below about its mean times the number of its coefficients.
            peaks = (loop.state / model.capacities)[self._means] * model.setting.basis.size
            is_hit = masses[self._means] > 0
            self._widen_bounds(math.inf, largest(self._comm, peaks[is_hit]))
            flushing = largest(self._comm, (model.water_balances()[1] / model.capacities[self._means])[is_hit])
            loop.clock.size = min(loop.clock.size or math.inf, 1 / flushing) if flushing > 0 else None

    def _accept(self, step: Substep) -> None:
        """Limit a solved step, count it in the budget, and make it the present state."""
        model, memory, masses = self.model, self.memory, step.state.copy()
        self._widen_bounds(*model.given_range())
        amounts, self.rates = (
            Amounts.of_stages(model, step.stages),
            Amounts.of_stages(model, ((1.0, step.stages[-1][1]),)),
        )
        self.unlimited, self.moved = step.state / model.capacities, np.abs(masses - self.loop.state)[self._means]
        if (held_back := self._limit_outflows(amounts, step.end - step.start)).any():
            masses[self._means] += self._shared_among_holders(held_back)
        limited, no_room = self._limiter.redistributed(masses, self.moved, self.bounds)
        self.shown = self._limiter.clipped(limited / model.capacities, self.bounds)
        amounts.add_to_losses(no_room)
        self.totals.add(amounts)
        self._read_outflows(self.unlimited)
        if memory.fresh_mass:
            memory.left_since_release -= amounts.taken.sum()
            is_resolved = total(self._comm, np.abs(limited - masses).sum()) < _RESOLVED_SHARE * memory.fresh_mass
            if is_resolved or no_room or memory.left_since_release > _ARRIVED_SHARE * memory.fresh_mass:
                memory.fresh_mass = 0.0
        # A fresh release is narrower than a cell. Its negative values carry its true centre and width, so they stay.
        self.loop.move_to(step.end, masses if memory.fresh_mass else limited)
        memory.steps, memory.widest_range = memory.steps + 1, max(memory.widest_range, self._ranges(self.shown).max())
        self.step_ends.append(step.end)

    def _shared_among_holders(self, held_back: np.ndarray) -> np.ndarray:
        """Return each holder's part of the masses that the outflows hold back. All ranks must call it."""
        ports = self.model.ports
        if self.memory.fresh_mass:  # no limiter would pass it on from a wellbore, which has no room for it
            return np.asarray(held_back.sum() * self.moved / (total(self._comm, self.moved.sum()) or 1))
        shares = ports.outflows / self._outflows.clip(min=1e-300)[ports.entries]
        return np.bincount(ports.holders, held_back[ports.entries] * shares, self._means.size)

    @property
    def _outflows(self) -> np.ndarray:
        ports = self.model.ports
        return np.asarray(total(self._comm, np.bincount(ports.entries, ports.outflows, self._count)))

    def _limit_outflows(self, amounts: Amounts, duration: float) -> np.ndarray:
        """Bring the concentration of each outflow into the bounds, and return the masses that this holds back."""
        water, (lowest, highest) = self._outflows * duration, self.bounds
        most = np.multiply(water, highest, out=np.zeros(self._count), where=water > 0)
        held_back = -(-amounts.taken).clip(water * lowest, most) - amounts.taken
        amounts.taken += held_back
        return np.asarray(held_back)

    def _read_outflows(self, concentrations: np.ndarray) -> None:
        ports = self.model.ports
        is_dry = self._outflows[ports.entries] == 0
        weights, values = np.where(is_dry, 1.0, ports.outflows), ports.reading @ concentrations
        sums, wholes = total(
            self._comm, [np.bincount(ports.entries, x, self._count) for x in (weights * values, weights)]
        )
        self.in_outflows = np.divide(sums, wholes, out=np.full(self._count, np.nan), where=wholes > 0)
        if self.bounds[0] <= self.bounds[1]:
            self.in_outflows = self.in_outflows.clip(*self.bounds)

    def _largest_by_group(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of some values by holder, over the wet cells and over the nodes, on all ranks."""
        nodes, values = self.model.holders.nodes, np.where(self.model.is_watched, values, -np.inf)
        groups = values[..., : nodes.start], values[..., nodes]
        return np.asarray(total(self._comm, [group.max(axis=-1, initial=-np.inf) for group in groups], MPI.MAX))

    def _ranges(self, concentrations: np.ndarray) -> np.ndarray:
        means = concentrations[self._means]
        return np.asarray(self._largest_by_group(np.array([means, -means])).sum(axis=1).clip(min=0))

    def _relative_error(self, error: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
        """Return the largest error of a mean, relative to the range. The cells and the nodes each have their own."""
        capacities = self.model.capacities[self._means]
        now, change = after[self._means] / capacities, after[self._means] / capacities - self.shown[self._means]
        rows = np.array([np.abs(error[self._means]) / capacities, now, -now, np.abs(change)])
        errors, highest, lowest, changes = self._largest_by_group(rows).T
        ranges = (highest + lowest).clip(min=0)
        least = max(_FADED_SHARE * max(self.memory.widest_range, ranges.max()), _NOISE_SHARE * highest.max(), 1e-300)
        return float((errors.clip(min=0) / np.maximum(ranges, _CHANGE_FACTOR * changes).clip(min=least)).max())

    def close(self) -> None:
        """Free the PETSc objects of the solvers."""
        self._newton.close()
        self._limiter.close()
