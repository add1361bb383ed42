"""All that a component may know of the model that it is part of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant
from darcyx.assembly.parallel import extremes
from darcyx.case.physics import FINITE, NOT_NEGATIVE, Bounds
from darcyx.case.problem import Boundary, Problem
from darcyx.case.values import Value
from darcyx.domain.coefficients import Coefficients
from darcyx.domain.domain import Domain
from darcyx.models.elements.local_flow import Elements
from darcyx.models.geometry import Geometry
from darcyx.models.materials.liquids import Fluid
from darcyx.models.materials.media import PorousMedium


@dataclass(frozen=True, eq=False)
class PlacedBoundary:
    """A [boundary.NAME] section, with the outer facets that it has on this rank."""

    boundary: Boundary
    facets: np.ndarray
    gives_potential: bool  # whether it gives a head or a pressure, directly or behind a conductance


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Where the boundaries of a case lie in the mesh."""

    on_facets: Sequence[PlacedBoundary]
    # Rivers and drains, each with its facets, or with None if it follows a line. Those facets count as `no_flow` too.
    rivers: Sequence[tuple[Boundary, np.ndarray | None]]
    no_flow: np.ndarray  # the outer facets that none of `on_facets` has

    @property
    def with_potential(self) -> list[PlacedBoundary]:
        """Return the boundaries on facets that give a head or a pressure."""
        return [placed for placed in self.on_facets if placed.gives_potential]


@dataclass(frozen=True, eq=False)
class Method:
    """The few properties of a model's method on which the behaviour of wells and pipes depends."""

    elements: Elements
    stores_potential: bool = True  # whether the potential has a time derivative, so that its initial value matters
    relaxation_time: Expr | None = None  # in a model with inertia, the time that the flux needs to follow the gradient


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """The potential and the flux of a manufactured solution, from which boundary values are derived."""

    potential: Expr
    flux: Expr


@dataclass(frozen=True, eq=False)
class Context:
    """The case, the mesh and the materials that a component works with. It gives no access to the model itself.

    A component turns the case's values into UFL with `values`, and reports to the user by `domain.note` and
    `domain.warn`.
    """

    problem: Problem
    domain: Domain
    values: Coefficients
    medium: PorousMedium
    fluid: Fluid
    datum: Constant
    transient: bool
    geometry: Geometry
    boundaries: Boundaries
    method: Method
    exact: ExactSolution | None = None

    @property
    def potential_bounds(self) -> Bounds:
        """Return the range in which a given head or pressure must lie. The pressure of a gas is absolute."""
        return NOT_NEGATIVE if self.problem.physics.is_gas else FINITE


def middle_level(context: Context, cells: np.ndarray) -> float | None:
    """Return the middle of the initial heads or pressures in some cells, or else of those that the case gives."""
    problem, domain, values, boundaries = context.problem, context.domain, context.values, context.boundaries
    given: list[tuple[str, Value | None, np.ndarray]]
    if problem.timing and not problem.initial_steady and context.method.stores_potential:
        given = [(name, value, cells) for name, value in problem.initial.items()]
    else:
        given = [(placed.boundary.kind, placed.boundary.value, placed.facets) for placed in boundaries.on_facets]
        given += [(river.kind, river.value, domain.cells) for river, _ in boundaries.rivers]
        given += [(well.kind, well.value, domain.cells) for well in problem.wells]
        given += [(end.kind, end.value, domain.cells) for end in problem.pipe_ends]
        given += [(problem.leakage.kind, problem.leakage.value, domain.cells)] if problem.leakage else []
    found = [np.empty(0)]
    for kind, value, where in given:
        if kind in problem.physics.potentials and value and not problem.manufactured:
            samples, points = values.samples(value, where[:: 1 + len(where) // 1000], values.start)
            found.append(context.fluid.level(kind, samples, points[:, domain.frame.axes[-1]]))
    levels = np.concatenate(found)
    low, high = extremes(domain.comm, levels[np.isfinite(levels)])
    return (low + high) / 2 if low <= high else None
