"""Given inflows under a water table. An extraction fades to zero as the last of the water is taken."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import Load
from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.models.components.nodes import Shortfall
from darcyx.models.components.terms import GivenInflow
from darcyx.models.flow_state import Flow, Ledger

_MAX_UNREPORTED_SHORTFALL = 1e-6  # the share of an extraction that may be missing without a warning


class DryingSources:
    """The given inflows of each cell, in places that are numbered from 0 for the cell and from 1 for its facets.

    `depths` returns the present depth of water in a list of cells or of facets.
    """

    def __init__(self, domain: Domain, min_thickness: float, depths: Callable[[np.ndarray], np.ndarray]) -> None:
        self._domain, self._min_thickness, self._depths = domain, Constant(domain.mesh, min_thickness), depths
        places = (1 + domain.cell_facets.shape[1],)
        self.injected, self.extracted = (domain.cell_function(0.0, places) for _ in range(2))
        self._loads: list[tuple[GivenInflow, Load, tuple[np.ndarray | slice, np.ndarray | int]]] = []

    def add(self, term: GivenInflow, degree: int, ledger: Ledger) -> None:
        """Add a given inflow, integrated with a quadrature of this degree, and record it in the budget."""
        domain = self._domain
        load = Load(domain, term.rate * ufl.TestFunction(domain.discontinuous(0)) * domain.over(degree, term.where))
        cells = slice(domain.cells.size) if term.where is None else load.cells
        index = (cells, 1 + term.where[:, 1] if are_facets(term.where) else 0)
        self._loads.append((term, load, index))
        ledger.given.append(load)
        ledger.add(Flow(term.name, load.places, partial(self._actual_inflows, load)))

    def update_rates(self, time: float) -> None:
        """Sum up the given inflows in each place, after the model's time has changed."""
        injected, extracted = (item.x.array.reshape(-1, *item.ufl_shape) for item in (self.injected, self.extracted))
        injected[:] = extracted[:] = 0
        for _, load, index in self._loads:
            amounts = load.amounts()
            injected[index] += np.maximum(amounts, 0)
            extracted[index] += np.maximum(-amounts, 0)

    def available_share(self, depth: Expr) -> Expr:
        """Return the share of an extraction that is met at this depth. It is 1 above the minimum thickness."""
        return ufl.min_value(depth / self._min_thickness, 1)

    def inflow(self, place: int, depth: Expr) -> Expr:
        """Return the net inflow in one place of each cell, where the water has this depth."""
        return self.injected[place] - self.extracted[place] * self.available_share(depth)

    def _actual_inflows(self, load: Load) -> np.ndarray:
        amounts = load.amounts()
        if amounts.min(initial=0) >= 0 or (depths := self._depths(load.places)).min() >= self._min_thickness.value:
            return amounts
        return np.where(amounts > 0, amounts, amounts * np.clip(depths / self._min_thickness.value, 0, 1))

    def add_facet_inflows(self, inflows: np.ndarray) -> np.ndarray:
        """Add what is given on outer facets to an array by cell and facet, and return that array."""
        for term, load, _ in self._loads:
            if are_facets(term.where):
                inflows[tuple(term.where.T)] += self._actual_inflows(load)
        return inflows

    def shortfalls(self) -> list[Shortfall]:
        """Return the extractions that cannot draw their rates now. All ranks must call it."""
        sums = [
            [np.minimum(flows, 0).sum() for flows in (load.amounts(), self._actual_inflows(load))]
            for _, load, _ in self._loads
        ]
        pairs = zip(self._loads, total(self._domain.comm, sums) if sums else [], strict=True)
        return [
            Shortfall(term.key, asked, drawn)
            for (term, *_), (asked, drawn) in pairs
            if drawn > (1 - _MAX_UNREPORTED_SHORTFALL) * asked
        ]
