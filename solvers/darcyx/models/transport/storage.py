"""How much solute each holder takes for a unit of concentration, which is its capacity, as the water comes and goes.

The capacities follow from the flows themselves, so a uniform concentration stays uniform. Under a falling water
table, the pores keep all their water but the specific yield, and the grains keep what they have sorbed. That stays in
the cell's drained compartment until the water table returns.
"""

import numpy as np

from darcyx.models.transport.holders import DRAINED, IMMOBILE, MOBILE, Holders
from darcyx.models.transport.setting import Setting, Water

_LEAST_SHARE = 1e-3  # no holder's capacity falls below this share of its usual one
_DRAINED_SHARE = 1e-6  # the usual capacity of a drained compartment, as a share of that of the mobile water
_SUSPICIOUS_SHARE = 0.5  # the user is warned if elastic storage leaves less than this share of the mobile water


class Storage:
    """The capacities of a solute's holders, which change linearly in time within each step of the flow.

    Attributes:
        final: The capacities at the end of the present step of the flow.
        draining: By compartment, the rate at which it passes capacity to the drained one. It is negative in a rise.
    """

    def __init__(self, setting: Setting, holders: Holders, retardation: np.ndarray | float) -> None:
        self._setting, self._holders, medium = setting, holders, setting.medium
        # A region without immobile water still needs an equation for it.
        immobile = np.maximum(medium["immobile_porosity"], _DRAINED_SHARE**2 * medium["porosity"])
        self._per_volume = {MOBILE: retardation * medium["porosity"], IMMOBILE: retardation * immobile}
        self._first = self.final = np.ones(holders.count)
        self._times = (0.0, 0.0)
        self.draining: dict[str, np.ndarray] = {}

    def _usual(self, saturated: np.ndarray) -> np.ndarray:
        in_cells = {name: share * saturated for name, share in self._per_volume.items()}
        drained = {DRAINED: _DRAINED_SHARE * in_cells[MOBILE]}
        return self._holders.joined({**in_cells, **drained}, self._setting.nodes.volumes)

    def start(self, saturated: np.ndarray) -> None:
        """Set the capacities to those of these saturated volumes."""
        self.resume(self._usual(saturated))

    def resume(self, capacities: np.ndarray) -> None:
        """Set the capacities to these, until the next step of the flow."""
        self._first = self.final = capacities

    def follow(self, water: Water) -> np.ndarray:
        """Begin a step of a transient flow, and return the capacity that each holder must gain to last through it.

        That gain is water of which nothing is known yet: above the highest water table so far, or in a well's casing.
        """
        setting, holders, duration = self._setting, self._holders, water.times[1] - water.times[0]
        rates: dict[str, np.ndarray | float] = {
            MOBILE: setting.ways.cell_balances(water.flows)[0],
            IMMOBILE: 0.0,
            DRAINED: 0.0,
        }
        if (specific_yield := setting.medium.specific_yield) is not None:
            fall = (water.saturated[0] - water.saturated[1]) / duration
            retained = self._per_volume | {MOBILE: (self._per_volume[MOBILE] - specific_yield).clip(min=0)}
            self.draining = {name: retained[name] * fall for name in holders.compartments if name != DRAINED}
            for name, rate in self.draining.items():
                rates[name], rates[DRAINED] = rates[name] - rate, rates[DRAINED] + rate
        change = duration * holders.joined(rates, setting.ways.node_balances(water.flows)[0])
        usual = self._usual(water.saturated[1])
        final = np.maximum(self.final + change, _LEAST_SHARE * usual)
        gains = np.maximum(_LEAST_SHARE * usual - self.final - change, 0)
        self._first, self.final, self._times = self.final + gains, final, water.times
        if specific_yield is None and setting.domain.any((final < _SUSPICIOUS_SHARE * usual)[holders.of(MOBILE)]):
            setting.domain.warn(
                "storage has released more than half of the water that transport.porosity allows for, so the solute"
                " moves too fast there; check both"
            )
        return np.asarray(gains)

    def at(self, time: float) -> np.ndarray:
        """Return the capacities at a time within the present step of the flow."""
        start, end = self._times
        if self._first is self.final or time >= end:
            return self.final
        return np.asarray(self._first + (self.final - self._first) * ((time - start) / (end - start)))
