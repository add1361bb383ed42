"""The kinds of term in which components state their part of the mass balance, whatever the finite elements are.

A term's `where` lists cells or outer facets, and None stands for all cells. Its inflow is per unit volume of those
cells or per unit area of those facets, and includes the factor `Geometry.weight`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.domain.domain import Domain


class Term:
    """A part of the residual, described so that each discretisation can write it in its own elements."""

    def anchored_cells(self, domain: Domain) -> np.ndarray:
        """Return the cells in which this term ties the potential to a level, so that it cannot float."""
        return domain.cells[:0]


@dataclass(frozen=True, eq=False)
class GivenInflow(Term):
    """An inflow that does not depend on the solution (a Neumann condition, or a source). Negative rates extract."""

    name: str
    key: str  # the key of the case that a warning about it should name
    rate: Expr
    where: np.ndarray | None
    is_source: bool = True  # false for a boundary condition
    # The next two matter only at the inlet of a resolved conduit, which needs a whole velocity.
    velocity: Expr | None = None
    varies_in_space: bool = False


@dataclass(frozen=True, eq=False)
class GivenPotential(Term):
    """A potential on outer facets (a Dirichlet condition), or one beyond a conductance (a Robin condition)."""

    name: str
    facets: np.ndarray
    potential: Expr
    conductance: Expr | None = None
    is_manufactured: bool = False

    @property
    def resistance(self) -> Expr | int:
        """Return the inverse of the conductance, or zero if the facets have the potential itself."""
        return 0 if self.conductance is None else 1 / self.conductance

    def anchored_cells(self, domain: Domain) -> np.ndarray:
        return domain.cells_of(self.facets)


@dataclass(frozen=True, eq=False)
class LinearExchange(Term):
    """An inflow of `conductance` × (`outer` - potential), such as leakage through an aquitard."""

    name: str
    conductance: Expr
    outer: Expr
    where: np.ndarray | None

    def inflow(self, potential: Expr) -> Expr:
        """Return the inflow at this potential of the porous medium."""
        return self.conductance * (self.outer - potential)

    def anchored_cells(self, domain: Domain) -> np.ndarray:
        return domain.cells_of(self.where)


@dataclass(frozen=True, eq=False)
class HeadDependentInflow(Term):
    """An inflow into all cells of an aquifer with a water table that is any function of the head, above the datum.

    The function must not rise with the head. Where it extracts water, it fades to zero as the cell runs dry.
    """

    name: str
    inflow: Callable[[Expr], Expr]

    def anchored_cells(self, domain: Domain) -> np.ndarray:
        return domain.cells


@dataclass(frozen=True, eq=False)
class NodeOnFacets(Term):
    """Outer facets that are the wall of a lumped node, and have its potential, perhaps beyond a conductance."""

    node: str
    facets: np.ndarray
    conductance: Expr | None = None
