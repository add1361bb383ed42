"""The unknowns of each cell in the hybridised Raviart-Thomas method, by name."""

from collections.abc import Iterator, Mapping, Sequence

import basix
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain
from darcyx.models.components.component import CellUnknown
from darcyx.models.elements.given_outflows import broken_raviart_thomas


class CellUnknowns(Mapping[str, CellUnknown]):
    """One DOLFINx function that has, in each cell and in this order: the flux, named numbers, and the state.

    The numbers in `links` are inflows from rivers, wells and pipes. To the solver, each is the flux through one more
    facet of the cell. The numbers in `auxiliary` meet nothing outside their cell.
    """

    def __init__(self, domain: Domain, degree: int, links: Sequence[str], auxiliary: Sequence[str] = ()) -> None:
        self.flux_element = broken_raviart_thomas(domain, degree)
        state, names = basix.ufl.element("DG", domain.cell_name, degree), [*links, *auxiliary]
        numbers = [basix.ufl.element("DG", domain.cell_name, 0)] * len(names)
        element = basix.ufl.mixed_element([self.flux_element, *numbers, state])
        self.function = fem.Function(domain.cellwise_space(element))
        self.flux, *expressions, self.state = ufl.split(self.function)
        self.flux_test, *tests, self.balance_test = ufl.TestFunctions(self.function.function_space)
        self.expression: dict[str, Expr] = dict(zip(names, expressions, strict=True))
        self.test: dict[str, Expr] = dict(zip(names, tests, strict=True))
        self.flow_count = self.flux_element.dim + len(links)
        self.rows = self.function.x.array.reshape(-1, element.dim)[: domain.cells.size]  # one for each owned cell
        self.state_columns = slice(element.dim - state.dim, element.dim)
        self.states = self.rows[:, self.state_columns]
        columns = enumerate(names, self.flux_element.dim)
        self._named = {name: CellUnknown(column, self.rows[:, column]) for column, name in columns}

    def __getitem__(self, name: str) -> CellUnknown:
        return self._named[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)
