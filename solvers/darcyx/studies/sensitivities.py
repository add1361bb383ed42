"""The sensitivities of a run's observations to its keys, from the factorisations that its steps have made anyway.

Beside the run goes a tangent-linear model for each key, which is the case with that key changed a little. It is not
solved. At each step, one residual of its own and one solve with the run's Jacobian give its state to first order.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from darcyx.case.case import Case, problem_of
from darcyx.case.problem import Problem, Timing
from darcyx.domain.build import build_domain
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.catalogue import build_model, mesh_needs
from darcyx.models.discretisations.model import Model
from darcyx.models.protocol.nonlinearity import Evaluation
from darcyx.numerics.choice import system_and_strategy
from darcyx.numerics.time.loop import Step
from darcyx.results.files import Columns, Log
from darcyx.results.probes import Probes, simulated_values
from darcyx.results.record import solutes_in
from darcyx.simulation import RunParts, Simulation, parts_of, start_model

if TYPE_CHECKING:
    from darcyx.results.solutes.record import SoluteRecord
    from darcyx.transport.run import TransportRun

_SOLVE_ACCURACY = 1e-4  # the linear solve gives only a small correction to the guess, so it can be rough


class _NeedsOwnRun(Exception):
    """A changed case has another mesh or other time steps than the run, and so cannot share its Jacobian."""


def observation_residuals(problem: Problem, probes: Columns, budget: Columns, breakthrough: Columns) -> np.ndarray:
    """Return the simulated less the observed values, for all of a problem's observations."""
    tables = probes, budget, breakthrough
    return np.concatenate(
        [np.zeros(0), *(simulated_values(item, *tables) - item.series.values for item in problem.observations)]
    )


class _Readings:
    """Records, step by step, those probes and flows of one model that have observations."""

    def __init__(self, model: Model, solutes: "SoluteRecord | None") -> None:
        self._model, self._solutes = model, solutes
        self._probes = Probes(model, Evaluation(), solutes.probes if solutes else None)
        self._flows = Log(["time", *model.ledger.names])
        self.has_flows = any(item.column == item.name for item in model.problem.observations)

    def add(self, time: float, solved: bool = True) -> None:
        self._probes.record(time)
        if solved and self.has_flows:
            inflows = self._model.flow_state().inflows.values()
            self._flows.append([time, *(inflow * self._model.domain.thickness for inflow in inflows)])

    def observation_residuals(self) -> np.ndarray:
        breakthrough = self._solutes.log.columns if self._solutes else {}
        return observation_residuals(self._model.problem, self._probes.log.columns, self._flows.columns, breakthrough)


def _same_steps(one: Timing | None, other: Timing | None) -> bool:
    return (
        one is None
        or other is None
        or all(np.array_equal(a, b) for a, b in zip(vars(one).values(), vars(other).values(), strict=True))
    )


def _same_cells(one: Domain, other: Domain) -> bool:
    """Return whether two meshes have the same cells. Their nodes may have moved, as when a wellbore is widened."""
    return not one.any(
        [not (np.array_equal(one.cell_ids, other.cell_ids) and np.array_equal(one.cell_nodes, other.cell_nodes))]
    )


class _TangentLinearModel:
    """Follows the state of a slightly changed case through the steps of a run."""

    def __init__(self, case: Case, run: RunParts) -> None:
        problem, self._loop, self._base = problem_of(case), run.loop, run.loop.newton.system
        problem = replace(problem, transport=problem.transport if run.transport else None, checks_itself=False)
        self._run_transport = run.transport
        self._transport: TransportRun | None = None
        domain = build_domain(problem, run.comm, **mesh_needs(problem))
        if not (_same_steps(problem.timing, run.problem.timing) and _same_cells(domain, run.model.domain)):
            raise _NeedsOwnRun
        self._model = model = build_model(problem.of_flow, domain, transient=run.model.transient)
        self._system, _ = system_and_strategy(model)
        if domain.any([self._system.size != self._base.size]):
            self.close()
            raise _NeedsOwnRun
        self._solutes = solutes_in(model, problem)
        self._transport = self._solutes.transport if self._solutes else None
        self.readings, self._has_steady_flow = _Readings(model, self._solutes), False
        if model.transient:
            start_model(model, self._transport)
            self.readings.add(model.values.start, solved=False)
        self._system.write(first := self._system.read())  # this updates the ghost entries
        self._differences = [first - run.loop.initial] * 2  # from the run's last two states
        self._residual, self._update = np.empty((2, self._system.size))

    def step(self) -> None:
        """Follow the step that the run has just taken. A solute is solved for anew, but in the run's own sub-steps."""
        loop, transport = self._loop, self._transport
        if not self._has_steady_flow:
            self._follow_flow()
            self._has_steady_flow = not self._model.transient
            if transport and self._has_steady_flow:
                transport.start()
                transport.take_steady_flow(self._model.flow_state())
            elif transport:
                step = Step(loop.last.inverse_step, loop.last.memory)
                transport.take_step_of_flow(self._model.flow_state(), step, loop.time)
        if self._solutes:
            self._solutes.follow(loop.time, like=self._run_transport)
        self.readings.add(loop.time)

    def _follow_flow(self) -> None:
        loop, system, (newer, older), last = self._loop, self._system, self._differences, self._loop.last
        self._model.prepare(loop.time, last.span)
        system.copy_state_from(self._base)
        # Where cells run dry, even a small difference is beyond the reach of the run's Jacobian, so it is no guess.
        x = loop.state + newer * loop.newton.last_strategy.has_smooth_residual
        system.begin(x, last.reference + newer + last.memory * (newer - older), last.inverse_step)
        system.residual(x, self._residual)
        self._base.solve(self._residual - loop.newton.residual, self._update, _SOLVE_ACCURACY)
        x -= self._update
        if self.readings.has_flows or self._transport:  # some flows are found from the residual
            system.residual(x, self._residual)
        else:
            system.write(x)
        self._model.finish()
        self._differences = [x - loop.state, newer]

    def close(self) -> None:
        self._system.close()
        if self._transport:
            self._transport.close()


def run_with_sensitivities(simulation: Simulation, cases: list[Case]) -> list[np.ndarray | None]:
    """Run a simulation to its end, and return how much each slightly changed case would change its
    `observation_residuals`.

    The entry is None for a case that needs a run of its own.
    """
    run, tangents = parts_of(simulation), list[_TangentLinearModel | None]()
    try:
        for case in cases:
            try:
                tangents.append(_TangentLinearModel(case, run))
            except (_NeedsOwnRun, CaseError):
                tangents.append(None)
        # Under a nonlinear law, the run's own probes use the solver's slopes, which the tangent-linear models lack.
        readings = None if run.model.linear or not any(tangents) else _Readings(run.model, run.record.solutes)
        if readings and run.model.transient:
            readings.add(run.loop.time, solved=False)
        for state in simulation:
            if readings:
                readings.add(state.time)
            for tangent in filter(None, tangents):
                tangent.step()
        result = simulation.result()
        own = (
            readings.observation_residuals()
            if readings
            else observation_residuals(run.problem, result.probes, result.budget, result.breakthrough)
        )
        return [tangent.readings.observation_residuals() - own if tangent else None for tangent in tangents]
    finally:
        for tangent in filter(None, tangents):
            tangent.close()
