"""What the numerics need of every model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import dolfinx
import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load
from darcyx.case.problem import Problem
from darcyx.domain.coefficients import Coefficients
from darcyx.domain.domain import Domain
from darcyx.models.flow_state import FlowState
from darcyx.models.protocol.lumped import Junction, LumpedEquations, PipeEquations

# A "general" model gives nothing but a residual. The other values promise a structure that a faster solver can use.
type Structure = Literal["general", "cellwise", "drying", "discontinuous", "conduit", "convective"]


@dataclass(eq=False)
class Unknown:
    """One block of the solution vector, with the right-hand side of its equations."""

    vector: dolfinx.la.Vector
    # Returns the block's entries in each cell, with -1 where it has none. It is None if checkpoints can omit the block.
    entries: Callable[[], np.ndarray] | None
    loads: list[Load] = field(default_factory=list)
    # How many of a cell's last entries every release has. An older checkpoint may have fewer entries before those.
    trailing: int = 0

    @property
    def size(self) -> int:
        """Return the number of entries on all ranks together."""
        return int(self.vector.index_map.size_global * self.vector.block_size)

    @property
    def owned(self) -> int:
        """Return the number of entries that this rank owns."""
        return int(self.vector.index_map.size_local * self.vector.block_size)


class MatrixOwner(Protocol):
    """What a linear solver must know of the equations that its matrix comes from."""

    problem: Problem
    domain: Domain
    transient: bool
    linear: bool
    symmetric: bool  # whether the Jacobian is symmetric once the flux has been eliminated


class Equations(MatrixOwner, Protocol):
    """A discretised model: its unknowns, its properties that decide the choice of solver, and its flows."""

    values: Coefficients
    structure: Structure
    continuation_factor: Expr | None  # a factor on a term that may keep Newton's method from converging
    unknowns: list[Unknown]
    evolving: np.ndarray  # a mask of the owned entries of all unknowns that have a time derivative
    storage: tuple[Unknown, np.ndarray] | None  # the unknown that stores fluid, and the amount per unit of each entry
    junctions: list[Junction]  # how each lumped node meets the cells

    @property
    def floating(self) -> bool:
        """Return whether the potential is determined only up to a constant."""

    @property
    def nodes(self) -> LumpedEquations:
        """Return the equations of the wellbores, pumps and vessels."""

    @property
    def pipes(self) -> PipeEquations | None:
        """Return the equations of the pipe network, if the case has one."""

    def prepare(self, time: float, span: float = 0.0) -> None:
        """Evaluate the time-dependent data for the step of length `span` that ends at `time`."""

    def set_step(self, inverse_step: float, reference: Sequence[np.ndarray]) -> None:
        """Define ∂w/∂t as `inverse_step` × (w - `reference`), given the owned reference entries of each unknown."""

    def set_continuation_factor(self, share: float) -> None:
        """Scale the term that hinders convergence by this share, between 0 and 1."""
        return

    def flow_state(self) -> FlowState:
        """Return the flows that belong to the present values of the unknowns. All ranks must call it."""

    def derive_missing_unknowns(self) -> None:
        """Derive, from the other unknowns, those that the checkpoint of an earlier release lacks."""
        return

    def finish(self) -> None:
        """Complete a solve that has converged, for instance by fixing the mean of a floating potential."""
        return
