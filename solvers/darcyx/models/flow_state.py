"""Where the fluid goes in one solution: through each facet, between components and cells, and into storage.

All flows are in m³/s or kg/s per unit of `Domain.thickness`. A flow is positive into the cell that it belongs to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np

from darcyx.assembly.cells import are_facets, summed_over_ranks
from darcyx.assembly.integrals import Load
from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain

EXCHANGE = "exchange"  # the name of the flow from conduits into the porous medium, which the budget shows


@dataclass(frozen=True, eq=False)
class Flow:
    """A named flow of fluid, with a function that returns its present rate in each of its places on this rank."""

    name: str
    where: np.ndarray | None  # cells or facets; None for a flow that enters a wellbore, a vessel or a pipe
    rates: Callable[[], np.ndarray]
    is_internal: bool = False  # whether it only moves fluid within the model, as from a wellbore to its cells


class Ledger:
    """Collects a model's flows while it is built. `names` are the budget's entries, in the order of its columns."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.flows: list[Flow] = []
        self.given: list[Load] = []  # the inflows that the case prescribes

    def add(self, flow: Flow) -> None:
        """Record a flow. Unless it is internal, it counts in the budget under its name."""
        self.flows.append(flow)
        if not flow.is_internal and flow.name not in self.names:
            self.names.append(flow.name)

    def add_given(self, name: str, load: Load | None) -> None:
        """Record a prescribed inflow, given as a load on the mass balance. A load of None is zero."""
        if load is not None:
            self.given.append(load)
            self.add(Flow(name, load.places, load.amounts))

    @property
    def transfer_names(self) -> list[str]:
        """Return the names of the internal flows that the budget shows beside its entries."""
        return [EXCHANGE] if any(flow.name == EXCHANGE for flow in self.flows) else []


class FlowState:
    """The flows of one solution. All ranks must create it, and read the same attributes.

    The budget and the storage are evaluated at once. The rest is evaluated on first use, which must come before the
    model's next solve.

    Attributes:
        inflows: The net inflow of each budget entry, summed over all ranks.
        throughput: The larger of the sum of all inflows and the sum of all outflows.
        storage_rates: The rate at which each owned cell takes fluid into storage.
        storage_rate: The rate at which all cells and wellbores together take fluid into storage.
        storage_turnover: The sum of the absolute values of those rates.
        conduit_flows: The flow along each link of the pipe network, from its first node to its second.
        tap_flows: The flow from each wellbore or pump that is joined to a pipe into that pipe.
        is_conservative: Whether the model's method balances the flows in every single cell.
    """

    def __init__(
        self,
        domain: Domain,
        ledger: Ledger,
        facet_inflows: Callable[[], np.ndarray] | None,
        storage_rates: np.ndarray,
        wellbore_storage_rates: np.ndarray,
        conduit_flows: np.ndarray,
        is_conservative: bool,
        tap_flows: np.ndarray | tuple[()] = (),
    ) -> None:
        self.tap_flows = np.asarray(tap_flows)
        self._domain, self._ledger, self._facet_inflows = domain, ledger, facet_inflows
        self.storage_rates, self.conduit_flows, self.is_conservative = storage_rates, conduit_flows, is_conservative
        self._rates = {flow: flow.rates() for flow in ledger.flows if not flow.is_internal}
        net, gross = dict.fromkeys(ledger.names, 0.0), 0.0
        for flow, rates in self._rates.items():
            net[flow.name] += rates.sum()
            gross += np.abs(rates).sum()
        stored = storage_rates.sum() + wellbore_storage_rates.sum()
        turnover = np.abs(storage_rates).sum() + np.abs(wellbore_storage_rates).sum()
        sums = total(domain.comm, [gross, stored, turnover, *net.values()])
        self.inflows: dict[str, float] = dict(zip(net, sums[3:].tolist(), strict=True))
        self.throughput = float(sums[0] + abs(sums[3:].sum())) / 2
        self.storage_rate, self.storage_turnover = float(sums[1]), float(sums[2])

    def rates_of(self, flow: Flow) -> np.ndarray:
        """Return the rate of one of the ledger's flows in each of its places on this rank."""
        if flow not in self._rates:
            self._rates[flow] = flow.rates()
        return self._rates[flow]

    @cached_property
    def transfers(self) -> dict[str, float]:
        """Return the net value of each internal flow that the budget shows, summed over all ranks."""
        comm, flows = self._domain.comm, self._ledger.flows
        return {
            name: total(comm, sum(self.rates_of(flow).sum() for flow in flows if flow.name == name))
            for name in self._ledger.transfer_names
        }

    @cached_property
    def facet_inflows(self) -> np.ndarray:
        """Return the flow into each owned cell through each of its facets, with a row for each cell."""
        assert self._facet_inflows is not None, "only a flow model has them"
        return self._facet_inflows()

    @cached_property
    def exchanges(self) -> dict[str, np.ndarray]:
        """Return, for each component's name, its flow into each owned cell, inside the cell or through outer facets."""
        flows = [flow for flow in self._ledger.flows if flow.where is not None]
        names = dict.fromkeys(flow.name for flow in flows)
        return {name: self._sum_by_cell([flow for flow in flows if flow.name == name]) for name in names}

    def cell_imbalances(self) -> np.ndarray:
        """Return what flows into each owned cell less what it stores, which is zero for a conservative method."""
        inside = [flow for flow in self._ledger.flows if flow.where is not None and not are_facets(flow.where)]
        return np.asarray(self.facet_inflows.sum(axis=1) + self._sum_by_cell(inside) - self.storage_rates)

    def _sum_by_cell(self, flows: list[Flow]) -> np.ndarray:
        """Return the sum of some flows in each owned cell, including what other ranks have found for it."""
        domain = self._domain
        sums = dolfinx.la.vector(domain.mesh.topology.index_map(domain.dimension))
        for flow in flows:
            np.add.at(sums.array, domain.cells_of(flow.where), self.rates_of(flow))
        return summed_over_ranks(sums)[: domain.cells.size].copy()
