"""What the numerics need of a hybridised mixed model, whose cells meet only through the potential on their facets."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.integrals import Load
from darcyx.domain.traces import TraceExchange, Traces
from darcyx.models.protocol.equations import Equations
from darcyx.models.protocol.nonlinearity import Evaluation, Nonlinearity


class SwitchState(Protocol):
    """The state of some drains or springs, each of which is open or shut."""

    is_open: np.ndarray


class CellwiseEquations(Equations, Protocol):
    """A model whose function `w` has each cell's flows and state, and whose `traces` are the potentials on facets."""

    w: fem.Function
    states: np.ndarray  # a view of the last entries of each owned cell, which are its potential or its density
    flux_count: int  # how many of a cell's entries are flows; they come first, and those through facets lead
    traces: Traces
    signs: np.ndarray  # the factors that turn the facets' entries into outflows, or 0 where the potential is given
    fixed_traces: np.ndarray
    trace_loads: list[tuple[np.ndarray, Load]]  # given inflows through outer facets, each with its facets
    trace_exchanges: list[TraceExchange]
    flow_law: Nonlinearity | None  # the law that relates flux and gradient, which may be singular at rest
    nonlinearities: list[Nonlinearity]  # all nonlinear terms, including the flow law
    symmetric_law: bool

    @property
    def switches(self) -> Sequence[SwitchState]:
        """Return the states of the model's drains, rivers and overflow springs."""

    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        """Return the residual form of the single cells, without the loads and without the terms of the traces."""

    def update_lagged_coefficients(self) -> None:
        """Update the coefficients of the residual that depend on the unknowns, but are left out of the Jacobian."""

    def update_switches(self, evaluation: Evaluation, slack: float, may_open: bool) -> bool:
        """Open and shut the switches after a solve, and return whether any has changed.

        Differences of potential below `slack` are ignored. Unless `may_open` is true, switches can only shut.
        """


class Depths(Protocol):
    """Converts between the state of each owned cell, which measures its stored water, and its depth of water."""

    min_thickness: float  # the saturated thickness below which a cell counts as dry

    def depths(self, states: np.ndarray) -> np.ndarray:
        """Return the height of the head above the aquifer's base in each cell."""

    def depth_slopes(self, states: np.ndarray) -> np.ndarray:
        """Return the derivative of each cell's depth by its state."""

    def states(self, depths: np.ndarray) -> np.ndarray:
        """Return the state that each cell has at this depth."""


class FarDepths(Protocol):
    """The depth of water at the far end of each link, which leads from a cell to a facet, a river or a wellbore."""

    function: fem.Function
    depths: np.ndarray  # a view of that function, with a row for each owned cell
    bases: np.ndarray  # the potential at which each of those depths is zero
    cell_bases: np.ndarray  # a column with the potential at which each owned cell is dry
    lowest_traces: np.ndarray  # the potential below which each facet gives no water to either side


class DryingEquations(CellwiseEquations, Protocol):
    """A model with a water table. Each of a cell's flows belongs to a link, and depends on the depth at its far end.

    A cell's last unknown is its state. All its other unknowns follow from the depths of water.
    """

    law_columns: np.ndarray  # for each link, the unknown whose equation is the link's flow law
    thickness_columns: np.ndarray  # the unknowns that equal a function of the depths, such as a mean thickness
    darcy_conductances: np.ndarray  # the conductances of the links to the facets, per unit of saturated thickness
    flow_passes: int  # the length of the longest chain of a cell's flows in which each depends on the one before

    @property
    def aquifer(self) -> Depths:
        """Return the relation between the cells' states and their depths of water."""

    @property
    def far_ends(self) -> FarDepths:
        """Return the depths of water at the far ends of the links."""

    def exchanging_cells(self) -> np.ndarray:
        """Return a mask of the owned cells that exchange water with something other than their neighbours."""
