"""What the numerics need of a model whose unknowns are ordinary DOLFINx functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.integrals import Load
from darcyx.models.protocol.equations import Equations


@dataclass(frozen=True, eq=False)
class DirichletValues:
    """The entries of an unknown that have given values, and a function that writes those values into an array."""

    entries: np.ndarray  # a mask over all entries
    write: Callable[[np.ndarray], None] | None = None  # without it, the values are zero


class BlockEquations(Equations, Protocol):
    """A model with one unknown in each of several spaces. Its mass balances are the blocks from `first_balance` on."""

    spaces: list[fem.FunctionSpace]
    functions: list[fem.Function]
    fixed: dict[int, DirichletValues]
    first_balance: int

    def residuals(self) -> list[ufl.Form]:
        """Return the residual form of each unknown, without its loads."""

    def set_reactions(self, index: int, residual: np.ndarray) -> None:
        """Store the residual of one unknown's owned entries. At a constant-head node, it is the inflow there."""


class LinearEquations(BlockEquations, Protocol):
    """A linear model, storing(∂w/∂t, test) + steady(w, test) = loads, whose first unknown is a velocity."""

    steady: ufl.Form
    storing: ufl.Form | None

    def resistivities(self) -> np.ndarray:
        """Return the porous medium's resistivity at the centre of each owned cell, as a matrix."""


@dataclass(frozen=True, eq=False)
class OpenEnd:
    """A part of a resolved conduit's boundary at which the head is given."""

    facets: np.ndarray
    inflow: Load  # the linear form that gives a velocity's inflow through the facets
    has_conductance: bool


class ConduitEquations(LinearEquations, Protocol):
    """A Stokes-Darcy model, whose unknowns are a conduit's velocity and head, and the head of the porous matrix."""

    viscosity: float  # the kinematic viscosity over gravity, as it stands in the momentum balance
    conduit: np.ndarray  # the conduit's owned cells
    interface: np.ndarray  # the facets between the two, each as the conduit's side and then the matrix's side
    wetted: np.ndarray  # the facets of the conduit's walls and of the interface
    open_ends: list[OpenEnd]

    def set_datum_of_open_ends(self, levels: np.ndarray) -> None:
        """Make the loads of the open ends measure their heads from this level in each cell, to keep their digits."""
