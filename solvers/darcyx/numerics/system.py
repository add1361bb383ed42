"""A model's equations as the SNES driver sees them: one vector of this rank's owned unknowns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from darcyx.models.protocol import Equations, Evaluation
from darcyx.numerics.linear import LinearSolver

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Defect:
    """The sizes of a residual's parts, which say how far a solve is from converged. All but `law` are flows."""

    local: float  # sum of the absolute residuals of the mass balances
    net: float  # their sum, with its sign
    round_off: float  # what the last digits of the unknowns can explain of those two
    largest_flow: float  # through one facet
    law: float | None = 0.0  # largest residual of the flow law, relative to the potential; None if it has no measure
    resolution: float = 0.0  # the net flow that may remain when updates have become smaller than the last digits


class System(ABC):
    solver: LinearSolver
    restrains = False  # its steps itself, in place of a line search

    def __init__(self, model: Equations) -> None:
        self.model, self.comm = model, model.domain.comm
        ends = np.cumsum([unknown.owned for unknown in model.unknowns]).tolist()
        self.blocks = [slice(end - unknown.owned, end) for unknown, end in zip(model.unknowns, ends, strict=True)]
        self.size: int = ends[-1]
        self.inverse_step = 0.0  # of the present solve
        self.best_evaluation = Evaluation()  # of the nonlinear terms, at a solution
        unknown, capacities = model.storage or (model.unknowns[0], np.zeros(0))
        self._capacities = capacities[capacities != 0]
        self._storing_entries = self.blocks[model.unknowns.index(unknown)].start + np.flatnonzero(capacities)

    @property
    def evolving(self) -> np.ndarray:
        """Which entries have a time derivative."""
        return self.model.evolving

    def read(self) -> np.ndarray:
        return np.concatenate([unknown.vector.array[: unknown.owned] for unknown in self.model.unknowns])

    def write(self, x: np.ndarray) -> None:
        for unknown, block in zip(self.model.unknowns, self.blocks, strict=True):
            unknown.vector.array[: unknown.owned] = x[block]
            if self.comm.size > 1:
                unknown.vector.scatter_forward()

    def stored(self, x: np.ndarray, since: np.ndarray | None = None) -> np.ndarray:
        """The amounts in storage on this rank, or what they have gained since another state."""
        amounts = x.take(self._storing_entries)
        if since is not None:
            amounts -= since.take(self._storing_entries)
        amounts *= self._capacities
        return amounts

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        """Start a solve with the model's current data. A subclass puts given values into the first guess x."""
        self.inverse_step = inverse_step
        self.model.set_step(inverse_step, [reference[block] for block in self.blocks])

    @abstractmethod
    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        """Also leaves x in the model's functions."""

    @abstractmethod
    def linearize(self, fresh: bool, change: float) -> None:
        """Bring the Jacobian up to date. `change` is the relative size of the last update; `fresh` starts a solve."""

    @abstractmethod
    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        """Apply the inverse of the Jacobian."""

    @abstractmethod
    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect: ...

    def revise(self, may_open: bool) -> bool:
        """After a solve; True if the equations have changed by its outcome, so that another is needed. Without
        `may_open`, drains only shut."""
        return False

    def can_start_from(self, reference: np.ndarray, last: np.ndarray) -> bool:
        """Whether a step has a solution if its storage is measured from this extrapolation of the `last` state."""
        return True

    def follow(self, other: "System") -> None:
        """Take over what a like system's solver has chosen. This one will give residuals, and never be solved."""
        return

    def watch(self, cells: np.ndarray) -> None:
        """The potential inside these cells will be reported, and not only its mean."""
        return

    def cautions(self) -> list[str]:
        """What may be wrong with the present solution, for reasons that only the solver knows."""
        return []

    # Only nonlinear systems need the next five.

    def forget_failure(self) -> None:
        """Drop whatever the solve that has just failed taught the system."""
        return

    def use_safe_form(self, safe: bool) -> bool:
        """Switch to a form that is easier to solve, or back to the first; True if that changed anything."""
        return False

    def rescale(self, fresh: bool, change: float) -> bool:
        """Follow the size of the solution; True if that changed the residual."""
        return False

    def change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        """The largest relative change of each field, the flux first."""
        return np.zeros(1)

    def slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        """The derivative of the energy along the update."""
        return 0.0

    # Only a system that `restrains` needs the next four.

    def restrain(self, x: np.ndarray, point: np.ndarray, walls: np.ndarray) -> None:
        """Move the `point` that a step from x leads to, to where it may be. `walls` are the potentials that it has at
        the walls of lumped nodes, as far as the caller knows them."""
        return

    def highest_rise(self, depths: np.ndarray) -> np.ndarray:
        """That one step may give to these."""
        raise NotImplementedError

    def heads_around_walls(self) -> np.ndarray:
        """Return the highest present head of the cells beside each wall; minus infinity if it has none."""
        raise NotImplementedError

    def first_pace(self) -> float:
        """After a steady solve has failed: the inverse of a time step that would be easy."""
        raise NotImplementedError

    def close(self) -> None:
        self.solver.close()


class RockSystem(System):
    """Of the unknowns on the mesh. If the model has lumped nodes, `JoinedSystem` solves it through these methods."""

    @abstractmethod
    def residual_beside_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        """`residual` with these potentials at the nodes' walls. Returns the flow from each into the rock."""

    @abstractmethod
    def set_springs(self, springs: np.ndarray) -> None:
        """Before `linearize`: what each wall adds to its own diagonal; infinite if it is not to move."""

    @abstractmethod
    def solve_beside_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`solve`, with a residual at each wall too. Returns the updates of the walls, and of their flows."""
