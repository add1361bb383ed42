"""What the numerics need of the unknowns that are not on the mesh: those of wellbores, vessels and pipe networks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from darcyx.assembly.integrals import Load


@dataclass(frozen=True, eq=False)
class Junction:
    """How a lumped node meets the cells. For each unit of its wall's potential, their equations get the load `gauge`.

    Where the cells have their own unknowns for the flow from the node, the gauge also measures that flow. Elsewhere
    the flow is `conductance` × wall - gauge(potential). A pump in a pipe meets no cell, and has no gauge.
    """

    gauge: Load | None = None
    conductance: float = 0.0


class LumpedEquations(Protocol):
    """The mass balances of bodies of fluid that have one potential each. All ranks hold the same values."""

    values: np.ndarray  # a row with the nodes' states, and a row with their flows into the porous medium
    capacities: np.ndarray  # the amount that each node stores per unit of its state
    is_in_domain: np.ndarray  # whether that amount counts as storage in the domain's budget
    dry_levels: np.ndarray  # the potentials below which the nodes would be dry; minus infinity without a water table
    controls: np.ndarray  # whether each node follows its rate, has a fixed potential, or is shut

    def __len__(self) -> int: ...

    @property
    def is_fixed(self) -> np.ndarray:
        """Return a mask of the nodes whose potential is given at present."""

    def begin(self, inverse_step: float, reference: np.ndarray) -> None:
        """Start a solve, and write the given potentials and rates into `values`."""

    def walls(self) -> np.ndarray:
        """Return the potential that each node has at its wall, after its well loss."""

    def imbalances(self) -> np.ndarray:
        """Return what each node stores and passes on, less what is pumped into it. It is zero for a fixed node."""

    def slopes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three derivatives: the wall's potential by the state, the loss by the flow, and storage by state."""

    def update_controls(self) -> bool:
        """Switch wells between their rates and their limits after a solve, and return whether any has changed."""

    def update_controls_within_solve(self, heads_around: Callable[[], np.ndarray]) -> None:
        """Switch wells between two iterations, given a function for the heads in the cells beside them."""


@dataclass(frozen=True, eq=False)
class PipeCoupling:
    """Pairs of an owned cell and a node of the pipe network that exchange water.

    The cell's unknown in `columns` is its inflow from the pipe. The node supplies its share of that inflow, and has
    the same share in the potential that drives it.
    """

    cells: np.ndarray
    nodes: np.ndarray
    shares: np.ndarray
    columns: np.ndarray


class PipeEquations(Protocol):
    """The mass balances at the nodes of a pipe network and the head losses in its links. All ranks hold all of it.

    A link joins two walls. The walls are numbered with the lumped nodes first, and then the network's own nodes.
    """

    values: np.ndarray  # the `potentials` of the nodes, followed by the `flows` of the links
    potentials: np.ndarray
    flows: np.ndarray
    walls_of_links: np.ndarray
    is_fixed: np.ndarray  # a mask of the nodes whose potential is given at present
    coupling: PipeCoupling

    def begin(self) -> None:
        """Start a solve, and write the given potentials into `values`."""

    def walls(self) -> np.ndarray:
        """Return the present potentials of all walls."""

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        """Return what leaves each wall, for these flows in the links."""

    def imbalances(self) -> np.ndarray:
        """Return what the links carry away from each wall, less the rate that is given there."""

    def misfits(self) -> np.ndarray:
        """Return each link's friction loss less the difference of the potentials at its ends."""

    def conductances(self, is_first: bool) -> np.ndarray:
        """Return the derivative of each link's flow by the fall of potential along it, for Newton's method."""
