"""Where a solute enters and leaves the model: with the water, and by dispersion where its concentration is held."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from darcyx.assembly.kernels import FormKernel
from darcyx.case.physics import NOT_NEGATIVE
from darcyx.case.values import Value
from darcyx.domain.coefficients import Coefficients
from darcyx.formats.errors import CaseError
from darcyx.models.transport.holders import Holders
from darcyx.models.transport.setting import Setting
from darcyx.models.transport.species import Species
from darcyx.models.transport.waterways import WaterFlows

_EVAPORATING_ENTRY = "evapotranspiration"
_HOLDING_RATIO = 1e4  # a node is held by an exchange that is this many times all its others

type _Given = tuple[np.ndarray | slice, Callable[[], np.ndarray | float]]  # some rows, and their present values


def reading_matrix(setting: Setting, holders: Holders, cells: np.ndarray, facets: np.ndarray) -> sparse.csr_array:
    """Return the matrix that gives, from the entries, the mobile water's mean in each of some cells or on its facet."""
    basis = setting.basis
    weights = np.vstack([basis.on_facets, np.eye(1, basis.size)])[facets]  # the facet -1 is the cell itself
    rows, modes = np.nonzero(weights)
    return sparse.csr_array(
        (weights[rows, modes], (rows, holders.means[cells[rows]] + modes)), (cells.size, holders.size)
    )


def _node_matrix(holders: Holders, nodes: np.ndarray) -> sparse.csr_array:
    """Return the matrix that picks some nodes' values from the entries."""
    places = np.arange(nodes.size), holders.means[holders.nodes.start + nodes]
    return sparse.csr_array((np.ones(nodes.size), places), (nodes.size, holders.size))


def _present_means(values: Coefficients, value: Value, where: np.ndarray | None) -> Callable[[], np.ndarray | float]:
    """Return a function for the present mean of a value in each of some cells or facets, or at a node for None."""
    domain = values.domain
    if where is None or not value.variables - {"t"}:
        values.scalar(value, domain.cells[:1], NOT_NEGATIVE)  # this checks it, and makes the steps follow it
        return lambda: value.at_time(values.present_time)
    integrals = FormKernel(domain, values.averaged(value, where, NOT_NEGATIVE) * domain.over(4, where))
    sizes = FormKernel(domain, 1 * domain.over(4, where)).rows()

    def means() -> np.ndarray:
        return np.asarray(integrals.rows() / sizes)

    return means if "t" in value.variables else cache(means)


class Ports:
    """This rank's places and ends at which water from the outside meets a holder.

    Attributes:
        entries: The index in the flow's budget of each port's name.
        holders: The holder of each port.
        reading: The matrix that gives the concentration at each port from the entries.
        inflows: The rate at which water enters by each port.
        outflows: The rate at which water leaves by each port, and takes the solute along.
        values: The present concentration of the water that enters by each port.
    """

    def __init__(self, setting: Setting, holders: Holders, species: Species, values: Coefficients) -> None:
        ways = setting.ways
        self._places = np.flatnonzero(ways.entries >= 0)
        self._ends = np.arange(ways.end_nodes.size if setting.domain.comm.rank == 0 else 0)
        nodes, cells = ways.end_nodes[self._ends], ways.cells[self._places]
        self.entries = np.append(ways.entries[self._places], ways.end_entries[self._ends])
        self.holders = np.append(cells, holders.nodes.start + nodes)
        self.is_on_facet = np.append(ways.facets[self._places] >= 0, np.zeros(nodes.size, dtype=bool))
        in_cells = reading_matrix(setting, holders, cells, ways.facets[self._places])
        self.reading = sparse.vstack([in_cells, _node_matrix(holders, nodes)], format="csr")
        evaporates = np.array([species.is_solute and name == _EVAPORATING_ENTRY for name in ways.names] + [False])
        self.carrying_places, self._carries = ~evaporates[ways.entries], ~evaporates[self.entries]
        self.inflows, self.outflows, self.values = np.zeros((3, self.entries.size))
        self._given: list[_Given] = [
            (self._places.searchsorted(np.arange(own.start, own.stop)), _present_means(values, value, where))
            for name, where, own in ways.outer_groups
            if (value := species.inflows.get(name))
        ]
        for end, entry in enumerate(ways.end_entries):
            if value := species.inflows.get(ways.names[entry]):
                self._given.append(
                    (cells.size + np.flatnonzero(self._ends == end), _present_means(values, value, None))
                )

    def set_flows(self, flows: WaterFlows) -> None:
        rates = np.append(flows.places[self._places], flows.ends[self._ends])
        self.inflows, self.outflows = rates.clip(min=0), (-rates).clip(min=0) * self._carries

    def update_values(self) -> None:
        """Evaluate the given concentrations at the present time."""
        for rows, present in self._given:
            self.values[rows] = present()


class HeldConcentrations:
    """This rank's outer facets, and then its nodes, on which the concentration is held.

    Attributes:
        facets: Those facets.
        entries: The index in the flow's budget of each one's name.
        values: The present concentration on each.
    """

    def __init__(self, setting: Setting, holders: Holders, species: Species, values: Coefficients) -> None:
        ways, self._holders, self._width = setting.ways, holders, setting.basis.size
        ends = {ways.names[entry]: node for entry, node in zip(ways.end_entries, ways.end_nodes, strict=True)}
        facets = {name: _outer_facets(setting, name) for name in species.fixed if name not in ends}
        own = {name: np.array([ends[name]])[: setting.domain.comm.rank == 0] for name in species.fixed if name in ends}
        self.facets = np.vstack([setting.domain.outer_facets[:0], *facets.values()])
        self.nodes = np.concatenate([np.arange(0), *own.values()])
        counts = {name: len(where) for name, where in (facets | own).items()}
        self.entries = np.repeat([ways.names.index(name) for name in counts], list(counts.values())).astype(int)
        self._given: list[_Given] = [
            (self.entries == ways.names.index(name), _present_means(values, species.fixed[name], facets.get(name)))
            for name in counts
        ]
        self.values, self._totals = np.zeros((2, self.entries.size))
        self._loads = self._outflows = sparse.csr_array((self.entries.size, holders.size))

    def set_exchanges(self, loads: np.ndarray, outflows: np.ndarray, node_exchanges: np.ndarray) -> np.ndarray:
        """Take the form's terms on each facet, and the sum of each node's exchanges. Return the rate at which each
        held node exchanges water with its given concentration.
        """
        holders, rates = self._holders, _HOLDING_RATIO * node_exchanges[self.nodes]
        columns = (holders.means[self.facets[:, :1]] + np.arange(self._width)).ravel()
        places, shape = (np.arange(len(loads)).repeat(self._width), columns), (len(loads), holders.size)
        at_nodes = _node_matrix(holders, self.nodes) * rates[:, None]
        self._loads, self._outflows = (
            sparse.vstack([sparse.csr_array((rows.ravel(), places), shape), at_nodes], format="csr")
            for rows in (loads, outflows)
        )
        self._totals = np.append(loads[:, 0], rates)
        return np.asarray(rates)

    def load(self) -> np.ndarray | float:
        """Return what the present concentrations add to the right-hand side."""
        return self.values @ self._loads if self.values.size else 0.0

    def update_values(self) -> None:
        """Evaluate the held concentrations at the present time."""
        for rows, present in self._given:
            self.values[rows] = present()

    def inflows(self, concentrations: np.ndarray) -> np.ndarray:
        """Return the rate at which solute enters each facet and node beyond what the water brings."""
        return np.asarray(self._totals * self.values - self._outflows @ concentrations)


def _outer_facets(setting: Setting, name: str) -> np.ndarray:
    """Return this rank's facets of a boundary, which must lie on the outside of the mesh."""
    domain, boundaries = setting.domain, setting.flow.boundaries
    found = {placed.boundary.name: placed.facets for placed in boundaries.on_facets}
    facets = found[name] if name in found else {river.name: own for river, own in boundaries.rivers}[name]
    outer = domain.facet_numbers(domain.outer_facets)
    if facets is None or domain.any(~np.isin(domain.facet_numbers(facets), outer)):
        cause = "needs a boundary on the outside of the mesh; a river inside it takes a `concentration`"
        raise CaseError(cause, f"boundary.{name}.fixed_concentration")
    return facets
