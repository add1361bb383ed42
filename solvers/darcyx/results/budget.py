"""The mass budget: rates at each step, and their sums in the time scheme's own terms."""

from dataclasses import dataclass, field

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.base import Model
from darcyx.numerics.time_loop import Step, TimeLoop
from darcyx.results.files import Log


@dataclass
class Totals:
    """Amounts of each flow, then the throughput and the round-off; per unit thickness."""

    last_step: list[float] = field(default_factory=list)
    sums: list[float] = field(default_factory=list)


class Budget:
    def __init__(self, model: Model, loop: TimeLoop) -> None:
        self._newton, self._model, self._loop = loop.newton, model, loop
        self.log = Log(["time", *self._model.flows, *self._model.transfers, "storage", "imbalance"])
        self.totals = Totals()

    def record(self, time: float, step: Step) -> None:
        balance, domain = self._newton.balance, self._model.domain
        transfers = total(domain.comm, [flow().sum() for flow in self._model.transfers.values()])
        rates = [*balance.inflows, *transfers, balance.storing, balance.inflows.sum() - balance.storing]
        self.log.append([time, *(np.array(rates) * domain.thickness)])
        amounts = np.array([*balance.inflows, balance.throughput, balance.round_off]) / (step.inverse_step or 1)
        amounts += step.memory * np.array(self.totals.last_step or 0.0)
        self.totals = Totals(amounts.tolist(), (amounts + np.array(self.totals.sums or 0.0)).tolist())

    def rates(self) -> dict[str, float]:
        """Of the boundaries and wells, at the last step."""
        last = dict(zip(self.log.names, self.log.rows[-1], strict=True)) if self.log.rows else {}
        return {name: last[name] for name in self._model.named if last}

    def summary(self) -> dict[str, object]:
        domain = self._model.domain
        changes = self._newton.system.stored(self._loop.state, self._loop.initial)
        stored, moved = total(domain.comm, [changes.sum(), np.abs(changes).sum()])
        *flows, throughput, round_off = self.totals.sums or [0.0] * (len(self._model.flows) + 2)
        scale = max(throughput, moved)
        summary: dict[str, object] = {
            "stored": stored * domain.thickness,
            # In a fluid at rest, all flows are the noise of the last digits.
            "relative_error": abs(sum(flows) - stored) / scale if scale > 1e4 * round_off else 0.0,
        }
        if self._model.transient:
            summary["total_inflow"] = {
                name: flow * domain.thickness for name, flow in zip(self._model.flows, flows, strict=True)
            }
        if self.log.rows:
            summary |= {name: self.log.rows[-1][self.log.names.index(name)] for name in self._model.transfers}
        return summary
