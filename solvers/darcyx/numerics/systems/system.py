"""The interfaces through which the SNES driver, the time loop and the results use a model's equations.

A wall is the outer surface of a wellbore, a vessel or a conduit. It has one head or pressure, which drives the flow
into the cells that it touches.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from darcyx.models.protocol.equations import Equations
from darcyx.models.protocol.nonlinearity import Evaluation
from darcyx.numerics.linear.solver import LinearSolver


@dataclass(frozen=True)
class ResidualNorms:
    """The sizes of a residual's parts, which say how far a solve is from converged. All but `law` are flow rates."""

    local: float  # the sum of the absolute residuals of the mass balances
    net: float  # the sum of those residuals with their signs
    round_off: float  # how much of those two sums the last digits of the unknowns can explain
    largest_flow: float  # the largest flow through one facet
    law: float | None = 0.0  # the flow law's largest residual, relative to the potential; None if it is not measured
    resolution: float = 0.0  # the net flow that may remain when updates have become smaller than the last digits


class StateVector:
    """Copies a model's unknowns to and from one flat array, which holds the entries that this rank owns."""

    def __init__(self, model: Equations) -> None:
        self.model, self.comm = model, model.domain.comm
        ends = np.cumsum([unknown.owned for unknown in model.unknowns]).tolist()
        self.blocks = [slice(end - unknown.owned, end) for unknown, end in zip(model.unknowns, ends, strict=True)]
        self.size: int = ends[-1]
        unknown, capacities = model.storage or (model.unknowns[0], np.zeros(0))
        self._capacities = capacities[capacities != 0]
        self._storing_entries = self.blocks[model.unknowns.index(unknown)].start + np.flatnonzero(capacities)

    @property
    def evolving(self) -> np.ndarray:
        """Return a mask of the entries that have a time derivative."""
        return self.model.evolving

    def read(self) -> np.ndarray:
        """Return a new array with the present values of the model's unknowns."""
        return np.concatenate([unknown.vector.array[: unknown.owned] for unknown in self.model.unknowns])

    def write(self, x: np.ndarray) -> None:
        """Set the model's unknowns to the values in x, and update their ghost entries."""
        for unknown, block in zip(self.model.unknowns, self.blocks, strict=True):
            unknown.vector.array[: unknown.owned] = x[block]
            if self.comm.size > 1:
                unknown.vector.scatter_forward()

    def stored(self, x: np.ndarray, since: np.ndarray | None = None) -> np.ndarray:
        """Return the amounts of fluid that this rank stores in the state x, or their gain since another state."""
        amounts = x.take(self._storing_entries)
        if since is not None:
            amounts -= since.take(self._storing_entries)
        amounts *= self._capacities
        return amounts


class StepMeasures:
    """Measures a Newton update for the line search and the stopping test. A linear system needs neither measure."""

    def relative_change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        """Return the largest relative change that an update makes in each field, with that of the flux first."""
        return np.zeros(1)

    def energy_slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        """Return the derivative of the flow's energy in the direction of an update."""
        return 0.0


class Regularization:
    """Smooths a flow law that is singular at rest, while a solve runs. This base class leaves every law as it is."""

    evaluation = Evaluation()  # the most accurate way to evaluate the nonlinear terms at a solution

    def rescale(self, is_first: bool, change: float) -> bool:
        """Adapt the smoothing to the size of the present iterate, and return whether that changed the residual."""
        return False

    def strengthen(self) -> bool:
        """Smooth the law more strongly after a failed solve, and return whether there was a stronger level."""
        return False

    def reset(self) -> None:
        """Return to the strength of smoothing that the case gives."""

    def forget_failure(self) -> None:
        """Discard the scales that were measured during a solve that has failed."""

    def warnings(self) -> list[str]:
        """Return a warning for each way in which the smoothing may have changed the present solution."""
        return []


class System(StateVector, StepMeasures, ABC):
    """A residual and its Jacobian, as Newton's method needs them."""

    solver: LinearSolver
    regularization = Regularization()
    inverse_step = 0.0  # the coefficient of the time derivative in the present solve

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        """Start a solve with the model's present data. A subclass writes its given values into the first guess x."""
        self.inverse_step = inverse_step
        self.model.set_step(inverse_step, [reference[block] for block in self.blocks])

    @abstractmethod
    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the residual of the state x into `out`, and leave x in the model's unknowns."""

    @abstractmethod
    def linearize(self, is_first: bool, change: float) -> None:
        """Update the Jacobian. `is_first` marks a solve's first iteration, and `change` is the last relative
        update.
        """

    @abstractmethod
    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        """Apply the inverse of the Jacobian to a residual, to this relative accuracy, and write it into `update`."""

    @abstractmethod
    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        """Return the sizes of the parts of a residual, summed over all ranks."""

    def update_switches(self, may_open: bool) -> bool:
        """Switch wells, drains and springs to suit the last solution, and return whether another solve is needed.

        Unless `may_open` is true, drains and springs can only shut.
        """
        return False

    def watch(self, cells: np.ndarray) -> None:
        """Include the potential inside these cells in the stopping test, because probes will read it."""
        return

    def copy_state_from(self, other: "System") -> None:
        """Copy the switches and the smoothing of a like system. From then on this one only evaluates residuals."""
        return

    def close(self) -> None:
        """Free the PETSc objects that the system holds."""
        self.solver.close()


class MeshSystem(System):
    """A system for the unknowns on the mesh, to which `WellCoupledSystem` can couple wellbores and vessels."""

    @abstractmethod
    def residual_with_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        """Evaluate the residual with these potentials at the walls, and return each wall's flow into the cells."""

    @abstractmethod
    def set_diagonal_terms(self, diagonal_terms: np.ndarray) -> None:
        """Set what each wall adds to its diagonal entry in the next Jacobian. An infinite term fixes the wall."""

    @abstractmethod
    def solve_with_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve with a further residual at each wall, and return the updates of the walls' potentials and flows."""
