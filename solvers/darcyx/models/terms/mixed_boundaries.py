"""Boundary conditions and exchanges on the facets of a hybridised mixed form."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from ufl import div, dot
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import largest
from darcyx.case.physics import POSITIVE, Bounds
from darcyx.case.problem import Boundary
from darcyx.domain.boundaries import wall_facets
from darcyx.domain.traces import TraceExchange, Traces
from darcyx.models.base import Model
from darcyx.models.protocol import Junction
from darcyx.models.terms.sources import Exchange


class FacetTerms:
    """A given potential is a load on the cell's flux, and a given inflow one on the traces.

    `v` is the flux's test function, and `rows` has the values of each cell's unknowns.
    """

    def __init__(self, model: Model, traces: Traces, v: Expr, rows: np.ndarray) -> None:
        self._model, self._traces, self._v, self._rows = model, traces, v, rows
        domain, k = model.domain, model.problem.degree
        self._space, self._degree = domain.discontinuous(k), 2 * k + 4
        outflows = FormKernel(domain, div(v) * domain.dx(2 * k + 1)).rows()
        self.signs = np.sign(outflows[:, : traces.entries.shape[1]]).astype(np.int8, order="C")
        self.fixed = np.zeros(traces.vector.array.size, dtype=bool)
        self.loads: list[tuple[np.ndarray, Load]] = []
        self.exchanges: list[TraceExchange] = []
        self.held: list[tuple[np.ndarray, Expr]] = []  # facets, and their given potential
        self.walls: list[tuple[np.ndarray, Callable[[], np.ndarray]]] = []  # facets, and their node's potential
        self.resisted: list[tuple[np.ndarray, Expr]] = []  # facets behind a conductance, and its inverse

    def given_potential(self, boundary: Boundary, facets: np.ndarray, bounds: Bounds) -> None:
        model, n = self._model, self._model.n
        assert boundary.value is not None
        resistance = 1 / model.values.scalar(boundary.conductance, facets, POSITIVE) if boundary.conductance else 0
        if boundary.value.content is None:
            name = next(name for name in model.problem.manufactured if name != "flux")
            outer = model.fluid.potential(name, model.exact[name]) - resistance * dot(model.exact["flux"], n)
        else:
            outer = model.fluid.potential(boundary.kind, model.values.scalar(boundary.value, facets, bounds))
        index = self._traces.columns(facets)
        model.flows[boundary.name].append(partial(self._inflows, index, self.signs[index]))
        self._open(facets, resistance)
        self.held.append((facets, outer))

    def load_potentials(self) -> None:
        """∫ potential v·n"""
        model = self._model
        for facets, outer in self.held:
            model.load(model.unknowns[0], -outer * dot(self._v, model.n) * model.domain.ds(self._degree, facets))

    def resistance(self, q: Expr, v: Expr) -> ufl.Form | int:
        """∫ q·n v·n / conductance"""
        model, n = self._model, self._model.n
        return sum(
            resistance / model.weight * dot(q, n) * dot(v, n) * model.domain.ds(self._degree, facets)
            for facets, resistance in self.resisted
        )

    def _open(self, facets: np.ndarray, resistance: Expr | int) -> None:
        """These facets have no traces of their own."""
        index = self._traces.columns(facets)
        if isinstance(resistance, Expr):
            self.resisted.append((facets, resistance))
        self.signs[index], self.fixed[self._traces.entries[index]] = 0, True

    def wall(self, facets: np.ndarray, resistance: Expr | int) -> Junction:
        """Of the model's next node, whose potential these facets have, behind a resistance."""
        model, node = self._model, len(self._model.lumps)
        self._open(facets, resistance)
        if not isinstance(resistance, Expr):
            model.lumps.faces[node] = facets
        self.walls.append((facets, lambda: np.full(len(facets), model.nodes.walls()[node])))
        return Junction(Load(model.domain, -dot(self._v, model.n) * model.domain.ds(self._degree, facets)))

    def vessel(self, boundary: Boundary, facets: np.ndarray) -> None:
        model, domain = self._model, self._model.domain
        resistance = 1 / model.values.scalar(boundary.conductance, facets, POSITIVE) if boundary.conductance else 0
        top = largest(domain.comm, domain.nodes[domain.facet_nodes(facets), domain.frame.axes[-1]])
        model.lumps.add_vessel(boundary, self.wall(facets, resistance), facets[:, 0], top)

    def axial_well(self, has_own_skin: bool) -> None:
        """Add the well of a radial mesh. Its skin is a resistance of the wall, unless the model has its own term."""
        model, shape, (well,) = self._model, self._model.domain.radial, self._model.problem.wells
        assert shape is not None
        facets, skin = wall_facets(model.domain), model.values.constant(max(well.skin, 0) * shape.inner)
        junction = self.wall(facets, skin * model.rock.along(model.n) if well.skin > 0 and not has_own_skin else 0)
        if has_own_skin:  # a probe on the wall reads the rock, outside the skin
            del model.lumps.faces[len(model.lumps)]
        heights = np.ptp(model.domain.nodes[model.domain.facet_nodes(facets), 2], axis=1)
        model.lumps.add_well(well, junction, facets[:, 0], heights, shape.screen[1])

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
