"""The mass balance of a porous medium whose head is a continuous Lagrange function, tested with ψ."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.integrals import Load, NodalValues, volumes
from darcyx.assembly.parallel import total
from darcyx.case.values import Value
from darcyx.models.components.terms import GivenInflow, GivenPotential, LinearExchange, Term
from darcyx.models.components.wells.component import WellboreLinks
from darcyx.models.components.wells.wellbores import Wellbore
from darcyx.models.discretisations.blocks import BlockModel
from darcyx.models.discretisations.dirichlet import constant_head_values
from darcyx.models.flow_state import Flow
from darcyx.models.protocol.lumped import Junction

_DATA_DEGREE = 6  # the degree of the quadrature for given data


class ContinuousMedium:
    """Writes the components' terms for a model whose last unknown is a continuous head with this `flux`."""

    def __init__(self, model: BlockModel, terms: Sequence[Term], flux: Expr) -> None:
        self._model, self._cells = model, model.geometry.porous_cells
        self.head, self._unknown, self._degree = model.functions[-1], model.unknowns[-1], model.problem.degree
        self._test = ufl.TestFunction(self.head.function_space)
        self._conductances: list[tuple[Expr, ufl.Measure]] = []
        self.storing_cells = model.domain.cells[:0]
        constant_heads = []
        for term in terms:
            match term:
                case GivenInflow():
                    form = term.rate * self._test * model.domain.over(_DATA_DEGREE, term.where)
                    model.ledger.add_given(term.name, model.load(self._unknown, form))
                case GivenPotential(conductance=None):
                    constant_heads.append(term)
                case GivenPotential():
                    exchange = LinearExchange(term.name, term.conductance, term.potential, term.facets)
                    self._add_exchange(exchange, _DATA_DEGREE)
                case LinearExchange():
                    self._add_exchange(term, 2 * self._degree)
                case WellboreLinks():
                    for wellbore in term.wellbores:
                        self._add_wellbore(wellbore)
                case _:
                    model.refuse_term(term)
        model.fixed[len(model.unknowns) - 1] = constant_head_values(model, constant_heads, flux)

    def _add_exchange(self, term: LinearExchange, degree: int) -> None:
        model, measure = self._model, self._model.domain.over(degree, term.where)
        self._conductances.append((term.conductance, measure))
        model.load(self._unknown, term.conductance * term.outer * self._test * measure)
        model.integrated_flow(term.name, term.inflow(self.head), degree, term.where)

    def _add_wellbore(self, wellbore: Wellbore) -> None:
        """Join a wellbore to the mean head of each of its cells, by the conductance that Darcy's law gives."""
        model, domain, name = self._model, self._model.domain, wellbore.well.name
        cells, node = wellbore.cells, model.nodes.number(name)
        per_volume = domain.function_in_cells(cells, wellbore.conductances / volumes(domain, cells))
        dx = domain.dx(2 * self._degree, cells)
        gauge = Load(domain, per_volume * self._test * dx)

        def inflows() -> np.ndarray:
            return np.asarray(wellbore.conductances * model.nodes.walls()[node] - gauge.of(self.head.x.array))

        self._conductances.append((per_volume, dx))
        model.junctions[node] = Junction(gauge, total(domain.comm, wellbore.conductances.sum()))
        model.wellbore_inflows[name] = inflows
        model.ledger.add(Flow(name, cells, inflows, is_internal=True))

    def add_storage(self, dx: ufl.Measure) -> None:
        """Tell the model how much water ∫ S h stands for per unit of each entry of the head."""
        model = self._model
        self._stored = Load(model.domain, model.medium.capacity * self._test * dx)
        self._reference = model.reference_of(self.head)
        capacities = fem.Function(self.head.function_space).x
        self._stored.add_to(capacities.array)
        model.storage = (self._unknown, summed_over_ranks(capacities)[: self._unknown.owned].copy())
        self.storing_cells = self._stored.cells[self._stored.values.any(axis=1)]

    def storage_rates(self) -> np.ndarray:
        """Return the present rate at which each owned cell takes water into storage."""
        rates, rises = np.zeros(self._model.domain.cells.size), self.head.x.array - self._reference.x.array
        rates[self._stored.cells] = self._stored.of(rises) * self._model.time_derivative.inverse_step.value
        return rates

    def exchanges(self, head: Expr, test: Expr) -> ufl.Form | int:
        """Return ∫ conductance h ψ for all boundaries, leakage and wells. The terms of their outer heads are loads."""
        return sum(conductance * head * test * measure for conductance, measure in self._conductances)

    def start(self, kind: str, value: Value) -> None:
        """Set the head to an initial value of the quantity `kind`."""
        model = self._model
        head = model.fluid.potential(kind, model.values.scalar(value, self._cells, initial=True))
        NodalValues(model.domain, head, self.head.function_space).write(self.head.x.array)
