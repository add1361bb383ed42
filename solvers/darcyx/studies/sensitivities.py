"""How a run's observations change with its keys, from the factors that each of its steps has made anyway.

Beside the run go twins of its case, each with one key a little changed. A twin is not solved: at each step, one
residual of its own and one solve with the run's Jacobian give its state, to first order in the change.
"""

import numpy as np

from darcyx.case.case import Case
from darcyx.case.problem import Problem, Timing
from darcyx.domain.build import build_domain
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.base import Model
from darcyx.models.catalogue import model_class
from darcyx.models.protocol import Evaluation
from darcyx.numerics.choice import system_for
from darcyx.results.files import Columns, Log
from darcyx.results.probes import Probes, simulated
from darcyx.simulation import Simulation, start_model

_ACCURACY = 1e-4  # of a solve, which gives only a twin's small step beyond its guess


class Unlike(Exception):
    """A twin has another mesh or other steps than the run, and so needs a run of its own."""


def misses(problem: Problem, probes: Columns, budget: Columns) -> np.ndarray:
    """The simulated less the observed values."""
    return np.concatenate([simulated(item, probes, budget) - item.series.values for item in problem.observations])


class _Readings:
    """The observed columns of one model, step by step."""

    def __init__(self, model: Model) -> None:
        self._model, self._probes = model, Probes(model, Evaluation())
        self._flows = Log(["time", *model.flows])
        self.has_flows = any(item.column == item.name for item in model.problem.observations)

    def add(self, time: float, solved: bool = True) -> None:
        self._probes.record(time)
        if solved and self.has_flows:
            self._flows.append([time, *self._model.inflows()[0] * self._model.domain.thickness])

    def misses(self) -> np.ndarray:
        return misses(self._model.problem, self._probes.log.columns, self._flows.columns)


def _same_steps(one: Timing | None, other: Timing | None) -> bool:
    return (
        one is None
        or other is None
        or all(np.array_equal(a, b) for a, b in zip(vars(one).values(), vars(other).values(), strict=True))
    )


def _same_cells(one: Domain, other: Domain) -> bool:
    """Their nodes may have moved a little, as when the bore of a radial mesh is widened."""
    return not one.any(
        [not (np.array_equal(one.cell_ids, other.cell_ids) and np.array_equal(one.cell_nodes, other.cell_nodes))]
    )


class _Twin:
    def __init__(self, case: Case, run: Simulation) -> None:
        problem, self._run, self._base = case._problem, run, run._loop.newton.system
        kind = model_class(problem)
        domain = build_domain(problem, run._comm, **kind.needs)
        if not (_same_steps(problem.timing, run._problem.timing) and _same_cells(domain, run._model.domain)):
            raise Unlike
        self._model = model = kind(problem, domain, transient=problem.timing is not None)
        self._system = system_for(model)
        if domain.any([self._system.size != self._base.size]):
            self.close()
            raise Unlike
        self.readings = _Readings(model)
        if problem.timing:
            start_model(model)
            self.readings.add(problem.timing.start, solved=False)
        self._system.write(first := self._system.read())  # to the ghosts
        self._gaps = [first - run._loop.initial] * 2  # to the run's last two states
        self._residual, self._update = np.empty((2, self._system.size))

    def step(self) -> None:
        loop, system, gaps = self._run._loop, self._system, self._gaps
        last = loop.last
        self._model.prepare(loop.time, last.span)
        system.follow(self._base)
        # Where water runs out, even a small gap is beyond the reach of the run's Jacobian, so there it is no guess.
        x = loop.state + gaps[0] * (not system.restrains)
        system.begin(x, last.reference + gaps[0] + last.memory * (gaps[0] - gaps[1]), last.inverse_step)
        system.residual(x, self._residual)
        self._base.solve(self._residual - loop.newton.residual, self._update, _ACCURACY)
        x -= self._update
        if self.readings.has_flows:  # some of them come from the residual
            system.residual(x, self._residual)
        else:
            system.write(x)
        self._model.finish()
        self._gaps = [x - loop.state, gaps[0]]
        self.readings.add(loop.time)

    def close(self) -> None:
        self._system.close()


def run_with_twins(run: Simulation, cases: list[Case]) -> list[np.ndarray | None]:
    """Takes the run to its end. For each case, by how much it changes the simulated less the observed values; None
    for one that needs a run of its own."""
    twins: list[_Twin | None] = []
    try:
        for case in cases:
            try:
                twins.append(_Twin(case, run))
            except (Unlike, CaseError):
                twins.append(None)
        # Under a nonlinear law the run's own probes take the solver's slopes, which no twin has.
        readings = None if run._model.linear or not any(twins) else _Readings(run._model)
        if readings and run._problem.timing:
            readings.add(run._loop.time, solved=False)
        for state in run:
            if readings:
                readings.add(state.time)
            for twin in filter(None, twins):
                twin.step()
        own = readings.misses() if readings else misses(run._problem, run.result().probes, run.result().budget)
        return [twin.readings.misses() - own if twin else None for twin in twins]
    finally:
        for twin in filter(None, twins):
            twin.close()
