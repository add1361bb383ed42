"""The terms of the hybridised mixed method on outer facets."""

from collections.abc import Callable

import numpy as np
import ufl
from ufl import div, dot
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load
from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.domain.traces import TraceExchange, Traces
from darcyx.models.components.terms import LinearExchange
from darcyx.models.discretisations.mixed.unknowns import CellUnknowns
from darcyx.models.flow_state import Flow


class FacetTerms:
    """Collects the boundary terms. A given potential is a load on the cell's flux, and a given inflow one on the
    traces.

    `signs`, `fixed`, `loads` and `exchanges` are what `CellwiseEquations` describes.
    """

    def __init__(self, domain: Domain, degree: int, weight: Expr | int, traces: Traces, cells: CellUnknowns) -> None:
        self._domain, self._weight, self._traces, self._cells = domain, weight, traces, cells
        self._space, self._degree, self._n = domain.discontinuous(degree), 2 * degree + 4, ufl.FacetNormal(domain.mesh)
        outflows = FormKernel(domain, div(cells.flux_test) * domain.dx(2 * degree + 1)).rows()
        self.signs = np.sign(outflows[:, : traces.entries.shape[1]]).astype(np.int8, order="C")
        self._outward = self.signs.copy()
        self.fixed = np.zeros(traces.vector.array.size, dtype=bool)
        self.loads: list[tuple[np.ndarray, Load]] = []
        self.exchanges: list[TraceExchange] = []
        self.given_potentials: list[tuple[np.ndarray, Expr]] = []
        self.walls: list[tuple[np.ndarray, Callable[[], np.ndarray]]] = []  # facets, and their lumped node's potential
        self.resistances: list[tuple[np.ndarray, Expr]] = []  # facets beyond a conductance, and its inverse

    def remove_traces(self, facets: np.ndarray, resistance: Expr | int) -> None:
        """Let these facets take their potential from outside, through a resistance, in the place of their traces."""
        index = self._traces.columns(facets)
        if isinstance(resistance, Expr):
            self.resistances.append((facets, resistance))
        self.signs[index], self.fixed[self._traces.entries[index]] = 0, True

    def potential_load(self, facets: np.ndarray, potential: Expr | int) -> ufl.Form:
        """Return the load -∫ potential v·n that a potential on some facets puts on the flux."""
        return -potential * dot(self._cells.flux_test, self._n) * self._domain.ds(self._degree, facets)

    def resistance(self, q: Expr, v: Expr) -> ufl.Form | int:
        """Return ∫ q·n v·n / conductance over all facets that lie beyond a conductance."""
        n, domain = self._n, self._domain
        return sum(
            resistance / self._weight * dot(q, n) * dot(v, n) * domain.ds(self._degree, facets)
            for facets, resistance in self.resistances
        )

    def inflows_through(self, facets: np.ndarray) -> Callable[[], np.ndarray]:
        """Return a function for the present flow into the domain through each of these facets."""
        index, signs = self._traces.columns(facets), self.inward_signs(facets)
        return lambda: (signs * self._cells.rows[index]).sum(axis=1)

    def inward_signs(self, facets: np.ndarray) -> np.ndarray:
        """Return the inflow that a unit of each of the flux's coefficients on these facets stands for."""
        return np.asarray(-self._outward[self._traces.columns(facets)])

    def all_inflows(self) -> np.ndarray:
        """Return the present flow into each owned cell through each of its facets."""
        outflows = self._outward * self._cells.rows[:, : self._outward.shape[1]]
        return np.asarray(-outflows.reshape(-1, self._domain.cell_facets.shape[1], self._traces.per_facet).sum(axis=2))

    def add_inflow(self, inflow: Expr, facets: np.ndarray) -> Load:
        """Impose -q·n = `inflow` on some facets, and return that load."""
        load = Load(self._domain, inflow * ufl.TestFunction(self._space) * self._domain.ds(self._degree, facets))
        self.loads.append((facets, load))
        return load

    def add_exchange(self, term: LinearExchange, facets: np.ndarray) -> Flow:
        """Impose -q·n = conductance × (outer - trace), on top of any given inflow, and return that flow."""
        domain, traces = self._domain, self._traces
        form = term.conductance * ufl.TrialFunction(self._space) * ufl.TestFunction(self._space)
        exchange = traces.exchange(facets, FormKernel(domain, form * domain.ds(self._degree, facets)).rows())
        self.exchanges.append(exchange)
        given = self.add_inflow(term.conductance * term.outer, facets)
        return Flow(term.name, facets, lambda: given.amounts() - exchange.outflows(traces.vector.array).sum(axis=1))
