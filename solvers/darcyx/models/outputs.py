"""What a model offers to the results: its fields, its potential inside cells, and its weak form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr


@dataclass(frozen=True, eq=False)
class DomainPart:
    """A piece of the domain, such as the porous matrix or a resolved conduit, with the fields that live on it."""

    name: str
    mesh: dolfinx.mesh.Mesh
    cells: np.ndarray  # its owned cells, numbered as cells of the whole mesh
    fields: dict[str, Expr]
    degrees: dict[str, int]  # the polynomial degree that holds each field
    reynolds: Expr | None = None
    reynolds_limit: float | None = None  # the Reynolds number above which the model's law no longer holds
    beyond_limit: str = "Darcy's law leaves out inertial losses there; Forchheimer's has them"


@dataclass(frozen=True, eq=False)
class FlowFields:
    """The fields of one `DomainPart` from which its discretisation errors are estimated.

    In a resolved conduit, `gradient` has all derivatives of the velocity, and `flux` is the viscous stress.
    """

    gradient: Expr  # minus the gradient of the potential that drives the flux
    flux: Expr
    resistivity: Expr  # the ratio of the two under Darcy's law, as a number or a tensor
    degree: int  # how many orders the elements have beyond the lowest
    is_conservative: bool  # whether the flux across each facet is the same on both sides
    thickness: Expr | float = 1.0  # the flowing volume per unit volume of the mesh
    diffusivity: Expr | float = 0.0  # zero if nothing is stored
    leakance: Expr | float = 0.0  # the leakage per unit volume of the mesh and unit potential


@dataclass(frozen=True, eq=False)
class CellPotential:
    """A potential with one value in each cell, and the data from which probes reconstruct it within the cell."""

    value: Expr
    slope: Expr
    degree: int  # the degree of the quadrature rule at whose points `slope` can be evaluated
    given: list[tuple[np.ndarray, Expr]]  # outer facets, with the potential that is given on them
    solved: Sequence[tuple[np.ndarray, Callable[[], np.ndarray]]] = ()  # outer facets, with the potential found there
    offsets: np.ndarray | None = None  # the vector from each centroid to the point that `value` belongs to
    curvature: Expr | float = 0.0  # minus the Laplacian that the distributed sources alone would give the potential
    # Under a water table: a weight from 0 to 1 for how far the slope of the aquifer's base replaces `slope`.
    follows_base: Expr | None = None


@dataclass(frozen=True, eq=False)
class Forms:
    """A model's weak form at the present time step, in UFL.

    Attributes:
        residual: The residual form, or a list with one form for each unknown.
        jacobian: Its derivative, or a list with a row of blocks for each unknown.
        unknowns: The DOLFINx functions that the forms depend on.
        datum: The head or pressure from which the potential in `unknowns` is measured, in SI.
        entity_maps: The maps that `dolfinx.fem.form` needs where unknowns live on submeshes.
        frozen: By the case's key, a description of each quantity that the run solves for, but that is a number in the
            forms. If it has entries, `jacobian` is incomplete, and an adjoint that is built on it alone is wrong.
    """

    residual: ufl.Form | list[ufl.Form]
    jacobian: ufl.Form | list[list[ufl.Form | None]]
    unknowns: list[fem.Function]
    datum: float
    entity_maps: list[Any] = field(default_factory=list)
    frozen: dict[str, str] = field(default_factory=dict)
