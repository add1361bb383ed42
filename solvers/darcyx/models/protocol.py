"""All that the numerics know of a model. They read its attributes, call its methods, and write only its unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load
from darcyx.assembly.symbolic import norm
from darcyx.case.problem import Problem
from darcyx.domain.coefficients import Coefficients
from darcyx.domain.domain import Domain
from darcyx.domain.traces import TraceExchange, Traces

# "general" needs nothing but a residual. The others promise a structure that a faster solver can use.
type Structure = Literal["general", "cellwise", "drying", "discontinuous", "conduit"]
type Speed = Callable[[Expr], Expr]


@dataclass(eq=False)
class Unknown:
    """One block of the solution."""

    vector: dolfinx.la.Vector
    entries: Callable[[], np.ndarray] | None  # its entries in each cell, or -1; None if no later step needs it
    loads: list[Load] = field(default_factory=list)  # the right-hand side of its equations
    trailing: int = 0  # of a cell's entries; those before them may be fewer in an earlier release's checkpoint

    @property
    def size(self) -> int:
        return int(self.vector.index_map.size_global * self.vector.block_size)

    @property
    def owned(self) -> int:
        return int(self.vector.index_map.size_local * self.vector.block_size)


@dataclass(frozen=True, eq=False)
class Junction:
    """How a lumped node meets the cells. For each unit of its wall's potential, their equations get the load `gauge`.

    Where cells hold fluxes of their own to the node, the gauge also measures its inflow into them. Elsewhere that is
    `conductance` × wall - gauge(potential). A pump in a conduit meets no cell, and has no gauge.
    """

    gauge: Load | None
    conductance: float = 0.0


class LumpedEquations(Protocol):
    """Nodes with one potential each, the same on all ranks. `values` has their states, then their inflows."""

    values: np.ndarray
    junctions: list[Junction]
    capacities: np.ndarray  # the amount stored for a unit of each state
    inside: np.ndarray  # whether that belongs to the domain's budget
    controls: np.ndarray

    def __len__(self) -> int: ...

    @property
    def held(self) -> np.ndarray:
        """Which have their states given."""

    def begin(self, inverse_step: float, reference: np.ndarray) -> None:
        """Put what is given into `values`."""

    def walls(self) -> np.ndarray:
        """The potentials that the rock feels."""

    def imbalances(self) -> np.ndarray:
        """Of mass: what is stored and given to the rock, less what is pumped in. Zero where the state is held."""

    def slopes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the wall by the state, of its fall by the flow, and of the imbalance by the state."""

    def revise(self) -> bool:
        """After a solve; True if a control has changed, so that another is needed."""

    floors: np.ndarray  # the potentials below which they would be dry; minus infinity without a water table

    def follow_controls(self, around: Callable[[], np.ndarray]) -> None:
        """Revise the controls within a solve, and update `values`. `around` gives the heads beside the nodes."""


@dataclass(frozen=True, eq=False)
class Ties:
    """Pairs of an owned cell and a node of the pipes. The cell's unknown in `columns` is an inflow from the pipes;
    the node has its share in that, and the same in the potential that drives it."""

    cells: np.ndarray
    nodes: np.ndarray
    shares: np.ndarray
    columns: np.ndarray


class PipeEquations(Protocol):
    """A network, the same on all ranks. `values` has the `potentials` of its nodes, then the `flows` of its links.

    A link joins two walls. The walls are those of the lumped nodes, followed by the network's own nodes.
    """

    values: np.ndarray
    potentials: np.ndarray
    flows: np.ndarray
    walls_of_links: np.ndarray
    held: np.ndarray  # which nodes have their potentials given
    ties: Ties

    def begin(self) -> None:
        """Put what is given into `values`."""

    def walls(self) -> np.ndarray:
        """Return the present potentials of all walls."""

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        """Return what leaves each wall, for these flows in the links."""

    def imbalances(self) -> np.ndarray:
        """Return what the links carry away from each wall, less what is given to a node of the network."""

    def misfits(self) -> np.ndarray:
        """The loss in each link, less its fall of potential."""

    def conductances(self, fresh: bool) -> np.ndarray:
        """The slope of each link's flow by its fall, for Newton's method."""


class Equations(Protocol):
    problem: Problem
    domain: Domain
    values: Coefficients
    structure: Structure
    transient: bool
    linear: bool
    symmetric: bool  # once the flux is eliminated
    floating: bool  # nothing fixes the level of the potential
    hard_share: Expr | None  # a factor on a term that may keep Newton's method from converging
    unknowns: list[Unknown]
    evolving: np.ndarray  # which owned entries of all unknowns have a time derivative
    storage: tuple[Unknown, np.ndarray] | None  # the amount stored for a unit of each entry

    @property
    def nodes(self) -> LumpedEquations: ...

    @property
    def pipes(self) -> PipeEquations | None: ...

    def prepare(self, time: float, span: float = 0.0) -> None:
        """Move the data to the end of a step of this length."""

    def set_step(self, inverse_step: float, reference: Sequence[np.ndarray]) -> None:
        """In any time scheme, ∂w/∂t = inverse_step × (w - reference); an array of owned entries for each unknown."""

    def ease(self, share: float) -> None:
        """Set `hard_share`."""

    def inflows(self) -> tuple[np.ndarray, float]:
        """The net value of each of the budget's flows, and the larger of all that goes in and all that goes out."""

    def fill_in(self) -> None:
        """Derive those unknowns from the others that the checkpoint of an earlier release lacks."""

    def finish(self) -> None:
        """After a solve."""


@dataclass(frozen=True, eq=False)
class Fixed:
    """Entries of an unknown with given values."""

    entries: np.ndarray  # a mask
    write: Callable[[np.ndarray], None] | None = None  # zero by default


class BlockEquations(Equations, Protocol):
    """An unknown in each space. From `first_balance` on, their equations add up to the mass balance."""

    spaces: list[fem.FunctionSpace]
    functions: list[fem.Function]
    fixed: dict[int, Fixed]
    first_balance: int

    def residuals(self) -> list[ufl.Form]:
        """One for each unknown, without its loads."""

    def set_reactions(self, index: int, residual: np.ndarray) -> None:
        """The residual of an unknown's owned entries, which at the fixed ones is the inflow."""


class LinearEquations(BlockEquations, Protocol):
    """storing(∂w/∂t, test) + steady(w, test) = loads. The first unknown is a velocity."""

    steady: ufl.Form
    storing: ufl.Form | None


@dataclass(frozen=True, eq=False)
class OpenEnd:
    """A boundary of a conduit with a given head."""

    facets: np.ndarray
    inflow: Load  # of a velocity
    resisted: bool  # whether it lies behind a conductance


class ConduitEquations(LinearEquations, Protocol):
    """A free flow's velocity and head, and a porous medium's head."""

    viscosity: float  # as the momentum balance has it
    conduit: np.ndarray  # its owned cells
    interface: np.ndarray  # facets, as the conduit's side and then the medium's
    wetted: np.ndarray  # facets of the conduit's walls and of the interface
    open_ends: list[OpenEnd]

    def measure_ends_from(self, levels: np.ndarray) -> None:
        """From now on, the loads of the open ends take their heads above this level of each cell."""


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """A monotone function of a vector, as it stands in the integrals over `dx`."""

    curve: Callable[[Expr, Speed], Expr]  # of the argument, and of a function that gives the length of a flux
    argument: Expr
    dx: ufl.Measure
    inverse: Callable[[Expr, Expr], Expr] | None = None  # of a value and its length; even a guess saves iterations
    inverse_is_exact: bool = False
    generous_size: float = 1.0  # of the argument, for a start from rest
    # Of a term that jumps at rest by a threshold: times this, the threshold has one size in all directions.
    threshold_weight: Expr | None = None


class Evaluation:
    """How a form takes its nonlinear terms: here, as they are. A solver may put its own in their place."""

    def speed(self, q: Expr) -> Expr:
        return norm(q)

    def value(self, term: Nonlinearity) -> Expr:
        return term.curve(term.argument, self.speed)


class CellwiseEquations(Equations, Protocol):
    """Each cell's fluxes and potentials `w`, joined only by the traces of the potential on the facets."""

    w: fem.Function
    flux_count: int  # of a cell's entries; they come first, and the first of them each meet a trace
    traces: Traces
    signs: np.ndarray  # that make those entries outflows; 0 where the potential is given
    fixed_traces: np.ndarray
    trace_loads: list[tuple[np.ndarray, Load]]  # with their facets
    trace_exchanges: list[TraceExchange]
    flow_law: Nonlinearity | None  # it may be singular at rest
    nonlinearities: list[Nonlinearity]  # that one among them
    symmetric_law: bool

    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        """Without the loads and the traces."""

    def follow_solution(self) -> None:
        """Bring up to date those coefficients of the residual that depend on the present unknowns."""

    @property
    def switches(self) -> list[np.ndarray]:
        """Views of what is open of its drains, rivers and springs."""

    def revise(self, evaluation: Evaluation, slack: float, may_open: bool) -> bool:
        """Set those after a solve, ignoring differences of potential below `slack`. True if any has changed."""


class Depths(Protocol):
    """How the state of each owned cell goes with its depth of water."""

    film: float  # a depth that counts as none

    def depths(self, states: np.ndarray) -> np.ndarray: ...

    def depth_slopes(self, states: np.ndarray) -> np.ndarray: ...

    def states(self, depths: np.ndarray) -> np.ndarray: ...


class FarDepths(Protocol):
    """At the far end of each of a cell's links."""

    function: fem.Function
    depths: np.ndarray  # a view of that, by owned cell
    cell_bases: np.ndarray  # a column with the potential at which each owned cell is dry
    lowest_traces: np.ndarray  # below which a facet gives no water to either side

    def take_heads(self, heads: np.ndarray) -> None:
        """By cell and link. Those that are given need not be there."""


class DryingEquations(CellwiseEquations, Protocol):
    """Each of a cell's `flux_count` flows is that of a link, and its residual takes the depth at the link's far end
    from `far_ends`. A cell's last unknown is its state, and all others follow from the depths."""

    states: np.ndarray
    resisting: np.ndarray  # for each link, the unknown whose equation is its flow law
    thickness_columns: np.ndarray  # unknowns whose equations are "itself less a function of the depths"
    darcy_conductances: np.ndarray  # of the facets' links, for a unit thickness
    flow_passes: int  # how many kinds of those unknowns follow from one another
    fed: np.ndarray  # which owned cells meet water other than through their facets

    @property
    def aquifer(self) -> Depths: ...

    @property
    def far_ends(self) -> FarDepths: ...
