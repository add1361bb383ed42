"""The mass budget: the flow rates at each step, and their sums over the run in the time scheme's own terms."""

from dataclasses import dataclass, field

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.discretisations.model import Model
from darcyx.numerics.time.loop import Step, TimeLoop
from darcyx.results.files import Log

_NOISE_IN_ROUND_OFFS = 1e4  # a throughput below this many times the round-off is no real flow


@dataclass
class Totals:
    """Amounts per unit thickness. Each list has one for every budget entry, then the throughput and the round-off."""

    last_step: list[float] = field(default_factory=list)
    sums: list[float] = field(default_factory=list)


class Budget:
    """Keeps the table of budget.csv and the totals of a run, from the `FlowState` of each step."""

    def __init__(self, model: Model, loop: TimeLoop) -> None:
        self._newton, self._model, self._loop, self._ledger = loop.newton, model, loop, model.ledger
        self.log = Log(["time", *model.ledger.names, *model.ledger.transfer_names, "storage", "imbalance"])
        self.totals = Totals()

    def record(self, time: float, step: Step) -> None:
        """Add the step that has just been solved to the table and the totals."""
        flows = self._newton.flow_state
        inflows = np.array(list(flows.inflows.values()))
        rates = [*inflows, *flows.transfers.values(), flows.storage_rate, inflows.sum() - flows.storage_rate]
        self.log.append([time, *(np.array(rates) * self._model.domain.thickness)])
        amounts = np.array([*inflows, flows.throughput, self._newton.round_off]) / (step.inverse_step or 1)
        amounts += step.memory * np.array(self.totals.last_step or 0.0)
        self.totals = Totals(amounts.tolist(), (amounts + np.array(self.totals.sums or 0.0)).tolist())

    def rates(self) -> dict[str, float]:
        """Return the inflow of each boundary and well at the last step."""
        last = dict(zip(self.log.names, self.log.rows[-1], strict=True)) if self.log.rows else {}
        return {name: last[name] for name in self._model.boundary_and_well_names if last}

    @property
    def duration(self) -> float:
        """Return the time that the run has covered, or one second for a steady run, as `totals` count it."""
        return self._loop.time - self._model.values.start if self._model.transient else 1.0

    @property
    def throughput(self) -> float:
        """Return the larger of the sums of all inflows and of all outflows in the last row of the table."""
        flows = np.array(self.log.rows[-1][1 : 1 + len(self._ledger.names)])
        return float(np.abs(flows).sum() + abs(flows.sum())) / 2

    @property
    def mean_throughput(self) -> float:
        """Return the mean over the run of the throughput, in which a boundary counts with its gross flows."""
        return self.totals.sums[-2] * self._model.domain.thickness / self.duration

    @property
    def is_at_rest(self) -> bool:
        """Return whether all flows so far are only the noise of the last digits."""
        return self.totals.sums[-2] <= _NOISE_IN_ROUND_OFFS * self.totals.sums[-1]

    def summary(self) -> dict[str, object]:
        """Return the `budget` of summary.json. The stored amount comes from the states, and not from the flows."""
        domain, names = self._model.domain, self._ledger.names
        changes = self._newton.system.stored(self._loop.state, self._loop.initial)
        stored, moved = total(domain.comm, [changes.sum(), np.abs(changes).sum()])
        *flows, throughput, round_off = self.totals.sums or [0.0] * (len(names) + 2)
        scale = max(throughput, moved)
        summary: dict[str, object] = {
            "stored": stored * domain.thickness,
            # In a fluid at rest, all flows are the noise of the last digits.
            "relative_error": abs(sum(flows) - stored) / scale if scale > _NOISE_IN_ROUND_OFFS * round_off else 0.0,
        }
        if self._model.transient:
            summary["total_inflow"] = {name: flow * domain.thickness for name, flow in zip(names, flows, strict=True)}
        if self.log.rows:
            summary |= {name: self.log.rows[-1][self.log.names.index(name)] for name in self._ledger.transfer_names}
        return summary
