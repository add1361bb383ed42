"""The interface of a component, which is anything that gives fluid to the porous medium or takes fluid from it.

A component is built in two stages. Its constructor places it in the mesh and declares its unknowns. Once the model has
created those, `contribute` returns its terms of the residual, its budget entries and its switches.
"""

import importlib
import inspect
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.case.values import Value
from darcyx.models.components.context import Context
from darcyx.models.components.nodes import LumpedNode, LumpedNodes
from darcyx.models.components.terms import Term
from darcyx.models.flow_state import Flow


@dataclass(frozen=True, eq=False)
class CellUnknown:
    """A number that every cell has among its unknowns, such as its inflow from a river."""

    column: int  # its place among the unknowns of a cell
    values: np.ndarray  # a view of its present value in each owned cell


@dataclass(frozen=True, eq=False)
class Solution:
    """The unknowns that the components have declared, which they may read at any time."""

    cells: Mapping[str, CellUnknown]
    nodes: LumpedNodes


@dataclass(frozen=True, eq=False)
class GivenLevel:
    """A head or pressure that the case gives on some cells or facets, as a value of the quantity `kind`."""

    kind: str
    value: Value
    where: np.ndarray


class Switch(ABC):
    """Some drains or springs that are each open or shut during a solve, and may change between solves."""

    is_open: np.ndarray
    cells = np.empty(0, dtype=int)  # the cells whose level they fix while they are open

    @abstractmethod
    def wanted_open(self, excess_loss: Callable[[str], np.ndarray]) -> np.ndarray:
        """Return a mask of the drains or springs that the last solution asks to be open.

        For the name of a cell unknown, `excess_loss` gives the fall of potential that this inflow needs in each cell,
        less the fall that there is.
        """

    def fixes_level(self, is_open: np.ndarray) -> bool:
        """Return whether any of this rank's drains or springs would fix the level of the porous medium in
        this state.
        """
        return bool(is_open.any())

    def inflow_when_shut(self) -> float:
        """Return the flow that the drains or springs give to this rank's cells when all are shut."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Contribution:
    """The unknowns, terms and data that a component adds to a model.

    Attributes:
        terms: Its terms of the residual. A term with a name is also an entry of the budget.
        flows: Its further entries of the budget, which it finds from its own unknowns.
        switches: Its parts that open and shut between solves.
        given_levels: The heads or pressures that it gives. They bound the solution, which the results check.
        present_levels: Functions that return further such bounds at the present time.
    """

    terms: Sequence[Term] = ()
    flows: Sequence[Flow] = ()
    switches: Sequence[Switch] = ()
    given_levels: Sequence[GivenLevel] = ()
    present_levels: Sequence[Callable[[], np.ndarray]] = ()

    def __add__(self, other: "Contribution") -> "Contribution":
        return Contribution(*([*mine, *vars(other)[name]] for name, mine in vars(self).items()))


class Component(ABC):
    """A boundary condition, a source, or all of a case's wells, rivers or pipes."""

    cell_unknowns: Sequence[str] = ()  # the names of the inflows that it needs as unknowns of each cell
    nodes: Sequence[LumpedNode] = ()  # the wellbores, pumps and vessels whose potentials it needs as unknowns

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def contribute(self, solution: Solution) -> Contribution:
        """Return the component's terms, budget entries and switches, given the unknowns that it has declared."""


def subclasses_in[C](package: str, base: type[C]) -> list[type[C]]:
    """Import every module of a package, and return the concrete subclasses of `base` that they define."""
    found = []
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        module = importlib.import_module(f"{package}.{entry.name}")
        classes = [item for _, item in inspect.getmembers(module, inspect.isclass) if issubclass(item, base)]
        found += [item for item in classes if item.__module__ == module.__name__ and not inspect.isabstract(item)]
    return found
