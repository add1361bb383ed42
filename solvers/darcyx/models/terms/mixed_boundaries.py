"""Boundary conditions and exchanges on the facets of a hybridised mixed form."""

from functools import partial

import numpy as np
import ufl
from ufl import div, dot
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load
from darcyx.assembly.kernels import FormKernel
from darcyx.case.physics import POSITIVE, Bounds
from darcyx.case.problem import Boundary
from darcyx.domain.traces import TraceExchange, Traces
from darcyx.models.base import Model
from darcyx.models.terms.sources import Exchange


class FacetTerms:
    """A given potential is a load on the cell's flux, and a given inflow one on the traces.

    `q` and `v` are the flux and its test function, and `rows` the values of each cell's unknowns.
    """

    def __init__(self, model: Model, traces: Traces, q: Expr, v: Expr, rows: np.ndarray) -> None:
        self._model, self._traces, self._q, self._v, self._rows = model, traces, q, v, rows
        domain, k = model.domain, model.problem.degree
        self._space, self._degree = domain.discontinuous(k), 2 * k + 4
        outflows = FormKernel(domain, div(v) * domain.dx(2 * k + 1)).rows()
        self.signs = np.sign(outflows[:, : traces.entries.shape[1]]).astype(np.int8, order="C")
        self.fixed = np.zeros(traces.vector.array.size, dtype=bool)
        self.loads: list[tuple[np.ndarray, Load]] = []
        self.exchanges: list[TraceExchange] = []
        self.held: list[tuple[np.ndarray, Expr]] = []  # facets, and their given potential
        self.resistance: ufl.Form | int = 0  # of those that lie behind a conductance

    def given_potential(self, boundary: Boundary, facets: np.ndarray, bounds: Bounds) -> None:
        """∫ (potential + q·n / conductance) v·n"""
        model, n, ds = self._model, self._model.n, self._model.domain.ds(self._degree, facets)
        assert boundary.value is not None
        resistance = 1 / model.values.scalar(boundary.conductance, facets, POSITIVE) if boundary.conductance else 0
        if boundary.value.content is None:
            name = next(name for name in model.problem.manufactured if name != "flux")
            outer = model.fluid.potential(name, model.exact[name]) - resistance * dot(model.exact["flux"], n)
        else:
            outer = model.fluid.potential(boundary.kind, model.values.scalar(boundary.value, facets, bounds))
        model.load(model.unknowns[0], -outer * dot(self._v, n) * ds)
        if boundary.conductance:
            self.resistance += resistance * dot(self._q, n) * dot(self._v, n) * ds
        index = self._traces.columns(facets)
        model.flows[boundary.name].append(partial(self._inflows, index, self.signs[index]))
        self.signs[index], self.fixed[self._traces.entries[index]] = 0, True
        self.held.append((facets, outer))

    def _inflows(self, index: tuple[np.ndarray, np.ndarray], signs: np.ndarray) -> np.ndarray:
        return np.asarray(-(signs * self._rows[index]).sum(axis=1))

    def given_inflow(self, inflow: Expr, facets: np.ndarray) -> Load:
        """-q·n = inflow"""
        domain = self._model.domain
        load = Load(domain, inflow * ufl.TestFunction(self._space) * domain.ds(self._degree, facets))
        self.loads.append((facets, load))
        return load

    def leakage(self, leakage: Exchange, facets: np.ndarray) -> None:
        """-q·n = conductance × (outer - trace), beside any given inflow."""
        domain, traces = self._model.domain, self._traces
        form = leakage.conductance * ufl.TrialFunction(self._space) * ufl.TestFunction(self._space)
        exchange = traces.exchange(facets, FormKernel(domain, form * domain.ds(self._degree, facets)).rows())
        self.exchanges.append(exchange)
        given = self.given_inflow(leakage.conductance * leakage.outer, facets)
        self._model.flows.setdefault(leakage.name, []).append(
            lambda: given.amounts() - exchange.outflows(traces.vector.array).sum(axis=1)
        )
