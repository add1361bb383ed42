"""All tracers of a run, which follow its flow from step to step."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from darcyx.case.problem import Problem
from darcyx.case.transport import AGE, CONCENTRATION
from darcyx.models.discretisations.model import Model
from darcyx.models.flow_state import FlowState
from darcyx.models.transport.setting import Setting, Water
from darcyx.models.transport.species import all_species
from darcyx.models.transport.waterways import WaterFlows, Waterways
from darcyx.numerics.time.loop import Step
from darcyx.transport.balancing import BalancedFlows
from darcyx.transport.tracer import Tracer


class TransportRun:
    """The transport in a flow model, which it reads and never changes. `problem` is that of the whole run.

    Attributes:
        tracers: The tracers by the names of their fields, with the solute first.
        saturated: The saturated volume of each owned cell at present.
        density: The number that turns the model's flows into volumes.
        last_amounts: The water that has passed in the last step of the flow, if BDF2 will need it for the next.
    """

    def __init__(self, flow: Model, problem: Problem) -> None:
        self.setting = setting = Setting(flow, problem)
        self._flows = BalancedFlows(flow, setting.ways, setting.problem)
        self.tracers: dict[str, Tracer] = {}
        for species in all_species(setting.transport):
            # In a steady flow the age is steady too. A capture zone cannot follow a flow whose future is unknown.
            follows_time = flow.transient if species.growth else not (species.runs_backwards and flow.transient)
            self.tracers[species.name] = Tracer(setting, species, problem.timing is not None and follows_time)
        self.saturated, self.density = setting.medium.cell_volumes, 1.0
        self.last_amounts: WaterFlows | None = None
        if flow.transient and setting.transport.captures:
            flow.domain.warn(
                "the flow is transient, so each capture zone is that of the flow at its own time, as if that lasted;"
                " for a time of travel in a steady flow, give `transport.time` in place of [time]"
            )

    @property
    def solute(self) -> Tracer:
        return self.tracers[CONCENTRATION]

    @property
    def time(self) -> float:
        return self.solute.loop.time

    def start(self, steady: tuple[Model, FlowState] | None = None) -> None:
        """Fill the flow model's present water with the initial concentrations.

        `steady` is the model and the flows of the steady state that a transient run starts from, if it does.
        """
        medium, flow = self.setting.medium, self.setting.flow
        self.density = medium.mean_density()
        self.saturated = medium.saturated_volumes(self.density)
        for tracer in self.tracers.values():
            tracer.start(self.saturated)
        if AGE in self.tracers and flow.transient and steady is None:
            flow.domain.warn("the age starts from zero, and is too low until that water has left; see `initial.steady`")
        if steady and len(self.tracers) > 1:
            self._start_from_steady_flow(*steady)

    def _start_from_steady_flow(self, model: Model, state: FlowState) -> None:
        """Give the age and the capture zones the values that they have in a steady flow."""
        with closing(BalancedFlows(model, Waterways(model, self.setting.nodes), self.setting.problem)) as reader:
            flows = reader.read(state)
        # A steady model whose level floats has one more source, which gives no water.
        water = self._steady_water(replace(flows, places=flows.places[: self.setting.ways.cells.size]))
        for tracer in list(self.tracers.values())[1:]:
            with closing(Tracer(self.setting, tracer.model.species, transient=False)) as steady:
                steady.set_water(water)
                steady.solve_steady()
            tracer.start(self.saturated, steady.shown)

    def _steady_water(self, flows: WaterFlows) -> Water:
        return Water(flows.times(1 / self.density), (self.time, self.time), (self.saturated,) * 2, is_steady=True)

    def take_steady_flow(self, state: FlowState) -> None:
        """Take the flow that holds for the whole run, and solve for all that is steady in it."""
        self._set_water(self._steady_water(self._flows.read(state)))

    def take_step_of_flow(self, state: FlowState, step: Step, end: float) -> None:
        """Take the flow of the step that the flow model has just made, which ends at the time `end`."""
        # These amounts are the ones that the flow's own time scheme conserves.
        amounts = self._flows.read(state).times(1 / (step.inverse_step * self.density))
        if step.memory and self.last_amounts:
            amounts += self.last_amounts.times(step.memory)
        timing = self.setting.problem.timing
        self.last_amounts = amounts if timing and timing.scheme == "bdf2" else None
        before, self.saturated = self.saturated, self.setting.medium.saturated_volumes(self.density)
        flows = amounts.times(1 / (end - self.time))
        self._set_water(Water(flows, (self.time, end), (before, self.saturated), is_steady=False))

    def _set_water(self, water: Water) -> None:
        for tracer in self.tracers.values():
            tracer.set_water(water)
            if not tracer.model.transient:
                tracer.solve_steady()

    def advance(self, end: float, like: "TransportRun | None" = None) -> Iterator[None]:
        """Move all tracers on to the time `end`, and yield after each sub-step of the solute.

        With `like`, they take the sub-steps that its tracers have just taken.
        """
        for name, tracer in reversed(self.tracers.items()):
            if tracer.model.transient:
                steps = tracer.advance(end, like.tracers[name].step_ends if like else None)
                yield from (None for _ in steps if tracer is self.solute)

    def close(self) -> None:
        """Free the PETSc objects of all solvers."""
        for tracer in self.tracers.values():
            tracer.close()
        self._flows.close()
