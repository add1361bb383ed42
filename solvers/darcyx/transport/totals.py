"""The mass budget of a solute, by the entries of the flow's budget."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.models.flow_state import FlowState
from darcyx.models.transport.model import SoluteModel


@dataclass(eq=False)
class Amounts:
    """Masses of solute per unit thickness, or their rates, summed over all ranks. Inflows are positive."""

    brought: np.ndarray  # by budget entry, with the water that enters
    taken: np.ndarray  # by budget entry, with the water that leaves
    dispersed: np.ndarray  # by budget entry, through a boundary on which the concentration is held
    reacted: np.ndarray = field(default_factory=lambda: np.zeros(1))
    released: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def none(cls, count: int) -> Self:
        """Return amounts of zero for this many budget entries."""
        return cls(*np.zeros((3, count)))

    @classmethod
    def of_stages(cls, model: SoluteModel, stages: tuple[tuple[float, FlowState], ...]) -> Self:
        """Return the sum of some of a model's flows, each times its duration. All ranks must call it."""
        count = len(model.setting.ways.names)
        flows = (model.brought, model.taken, model.dispersed, model.reacted)
        *by_place, reacted = (sum(duration * state.rates_of(flow) for duration, state in stages) for flow in flows)
        entries = (model.ports.entries, model.ports.entries, model.held.entries)
        sums = [np.bincount(index, values, count) for index, values in zip(entries, by_place, strict=True)]
        whole = total(model.domain.comm, np.append(sums, np.sum(reacted)))
        brought, taken, dispersed = whole[:-1].reshape(3, count)
        return cls(brought, taken, dispersed, whole[-1:])

    def add(self, other: Self) -> None:
        for item in fields(self):
            getattr(self, item.name)[:] += getattr(other, item.name)

    def add_to_losses(self, mass: float) -> None:
        """Count this much more as lost, shared among the outflows and the decay in proportion to them."""
        losses = self.taken, self.dispersed, self.reacted
        if whole := sum(np.abs(amounts).sum() for amounts in losses):
            for amounts in losses:
                amounts -= mass * np.abs(amounts) / whole

    @property
    def by_entry(self) -> np.ndarray:
        """Return the net inflow of each budget entry."""
        return np.asarray(self.brought + self.taken + self.dispersed)

    @property
    def net(self) -> float:
        return float(self.by_entry.sum() + self.reacted[0] + self.released[0])

    @property
    def throughput(self) -> float:
        """Return the larger of all gains together and all losses together."""
        return float(sum(np.abs(getattr(self, item.name)).sum() for item in fields(self)) + abs(self.net)) / 2
