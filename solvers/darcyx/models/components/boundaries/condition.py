"""The base class of the conditions on outer facets, and the choice of the class for a [boundary.NAME] section."""

import functools
from abc import abstractmethod
from typing import ClassVar

import numpy as np
from ufl.core.expr import Expr

from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Boundary
from darcyx.case.values import Value
from darcyx.models.components.component import Component, subclasses_in
from darcyx.models.components.context import Context, ExactSolution


class BoundaryCondition(Component):
    """The condition of one [boundary.NAME] section on its facets."""

    gives_potential: ClassVar[bool] = False  # whether it gives a head or a pressure, and not a flow

    def __init__(self, context: Context, boundary: Boundary, facets: np.ndarray) -> None:
        super().__init__(context)
        self.boundary, self.facets, self.key = boundary, facets, f"boundary.{boundary.name}"

    @classmethod
    @abstractmethod
    def applies_to(cls, boundary: Boundary) -> bool:
        """Return whether a boundary has this kind of condition. `boundary.kind` is the key that gives its value."""

    @property
    def value(self) -> Value:
        """Return the value of the key that names the kind of condition."""
        assert self.boundary.value is not None
        return self.boundary.value

    @property
    def exact(self) -> ExactSolution | None:
        """Return the manufactured solution if the boundary takes its values from that, and None otherwise."""
        return self.context.exact if self.value.content is None else None

    def conductance(self) -> Expr | None:
        """Return the boundary's conductance per unit area, or None if it has none."""
        given = self.boundary.conductance
        return self.context.values.scalar(given, self.facets, POSITIVE) if given else None


@functools.cache
def _condition_classes() -> list[type[BoundaryCondition]]:
    return subclasses_in(__package__, BoundaryCondition)  # type: ignore[type-abstract]


def condition_class(boundary: Boundary) -> type[BoundaryCondition]:
    """Return the one class of condition that applies to a boundary."""
    found = [candidate for candidate in _condition_classes() if candidate.applies_to(boundary)]
    if len(found) != 1:
        raise NotImplementedError(f"{len(found)} boundary conditions apply to the key `{boundary.kind}`, and not one")
    return found[0]


def boundary_conditions(context: Context) -> list[BoundaryCondition]:
    """Return a condition for each boundary that lies on outer facets and is not a river or a drain."""
    placed = context.boundaries.on_facets
    return [condition_class(item.boundary)(context, item.boundary, item.facets) for item in placed]
