"""The terms of a porous medium whose head is a continuous function. ψ tests its mass balance."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot
from ufl.core.expr import Expr

from darcyx.assembly.cells import summed
from darcyx.assembly.integrals import Load, NodalValues
from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Boundary
from darcyx.case.values import Value
from darcyx.models.blocks import BlockModel
from darcyx.models.terms.held import HeldHeads
from darcyx.models.terms.sources import Sources
from darcyx.models.terms.wells.local_flow import ContinuousElements

_DATA_DEGREE = 6


@dataclass(frozen=True, eq=False)
class _Conductance:
    value: Expr
    measure: ufl.Measure


class ContinuousMedium:
    """Its head is the model's last unknown, on these owned `cells`, or on all."""

    def __init__(self, model: BlockModel, cells: np.ndarray | None = None) -> None:
        self._model, self._cells = model, cells
        self.head, self._unknown, self._degree = model.functions[-1], model.unknowns[-1], model.problem.degree
        self._test = ufl.TestFunction(self.head.function_space)
        self._held = HeldHeads(model, self.head.function_space)
        model.sources = self._sources = Sources(model, ContinuousElements(self._degree), cells)
        self._conductances: list[_Conductance] = []
        self.anchored = self._sources.anchored()  # cells that fix the head's level

    def storage(self, dx: ufl.Measure) -> None:
        """Tell the budget what ∫ S h holds for a unit of each entry."""
        model, stored = self._model, Load(self._model.domain, self._model.rock.capacity * self._test * dx)
        capacities = fem.Function(self.head.function_space).x
        stored.add_to(capacities.array)
        model.storage = (self._unknown, summed(capacities)[: self._unknown.owned].copy())
        self.anchored.append((model.domain.cells if self._cells is None else self._cells)[stored.values.any(axis=1)])

    def boundary(self, boundary: Boundary, facets: np.ndarray) -> None:
        """A given inflow, ∫ inflow ψ; a held head; or a head behind a conductance."""
        model, ds = self._model, self._model.domain.ds(_DATA_DEGREE, facets)
        assert boundary.value is not None
        if not model.is_potential(boundary):
            inflow = model.given_inflow(boundary, facets, model.exact.get("flux"))
            model.supply(boundary.name, model.load(self._unknown, inflow * self._test * ds))
            return
        self.anchored.append(facets[:, 0])
        if derived := boundary.value.content is None:
            outer = model.fluid.potential("head", model.exact["head"])
        else:
            outer = model.fluid.potential(boundary.kind, model.values.scalar(boundary.value, facets))
        if boundary.conductance is None:
            self._held.add(boundary.name, facets, outer)
            return
        conductance = model.values.scalar(boundary.conductance, facets, POSITIVE)
        outer -= dot(model.exact["flux"], model.n) / conductance if derived else 0
        self._exchange(boundary.name, conductance, outer, ds)

    def hold(self, flux: Expr) -> None:
        """After the last `boundary`. The flux divides the flow at a node that two of them share."""
        self._model.fixed[len(self._model.unknowns) - 1] = self._held.fix(-flux)

    def sources(self) -> None:
        """∫ s ψ, with leakage and wells."""
        model, domain = self._model, self._model.domain
        for supply in self._sources.supplies:
            form = supply.rate * self._test * domain.over(_DATA_DEGREE, supply.where)
            model.supply(supply.name, model.load(self._unknown, form))
        for value, dx in self._sources.bores_by_conductance(self._test, 2 * self._degree, self.head.x.array):
            self._conductances.append(_Conductance(value, dx))
        for exchange in self._sources.leakage:
            measure = domain.over(2 * self._degree, exchange.where)
            self._exchange(exchange.name, exchange.conductance, exchange.outer, measure)

    def _exchange(self, name: str, conductance: Expr, outer: Expr, measure: ufl.Measure) -> None:
        self._conductances.append(_Conductance(conductance, measure))
        self._model.load(self._unknown, conductance * outer * self._test * measure)
        self._model.measure_flow(name, conductance * (outer - self.head) * measure)

    def exchanges(self, head: Expr, test: Expr) -> ufl.Form | int:
        """∫ conductance h ψ, of all the boundaries and sources so far. The outer heads' shares are loads."""
        return sum(term.value * head * test * term.measure for term in self._conductances)

    def start(self, kind: str, value: Value) -> None:
        model = self._model
        head = model.fluid.potential(kind, model.values.scalar(value, self._cells, initial=True))
        NodalValues(model.domain, head, self.head.function_space).write(self.head.x.array)
