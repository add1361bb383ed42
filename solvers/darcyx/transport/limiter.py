"""Keeping a solute within the range of its data, without changing its mass.

Elements of higher order overshoot at a front that is sharper than a cell. The limiter first moves the mass that puts a
holder's mean out of range to the holders next to it. Then it flattens each cell's polynomial until all of it is in
range (Zhang and Shu 2010). It leaves alone whatever is in range, so a smooth peak keeps its height.
"""

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.domain.neighbours import neighbour_pairs
from darcyx.models.transport.model import SoluteModel
from darcyx.numerics.linear.triplets import Triplets

_LOCAL_PASSES = 3  # what the neighbours have not taken after so many passes goes wherever the solute is moving
_NEGLIGIBLE_SHARE = 1e-6  # of the mass that has moved in a step; less than this needs no local passes

type Range = tuple[float, float]


class Limiter:
    """Limits the concentrations of one model."""

    def __init__(self, model: SoluteModel) -> None:
        self._model, self._holders, self._comm = model, model.holders, model.domain.comm
        self._neighbours: PETSc.Mat | None = None

    def clipped(self, concentrations: np.ndarray, bounds: Range) -> np.ndarray:
        """Return concentrations by entry with each mean moved into the bounds, and the slopes flattened to suit."""
        limited, means = concentrations.copy(), self._holders.means
        limited[means] = limited[means].clip(*bounds)
        rows = self._holders.rows(limited)
        rises = self._model.setting.basis.to_control_points[:, 1:] @ rows[:, 1:].T
        rooms, needs = (
            np.array([bounds[1] - rows[:, 0], rows[:, 0] - bounds[0]]),
            np.array([rises.max(0), -rises.min(0)]),
        )
        rows[:, 1:] *= np.divide(rooms, needs, out=np.ones(needs.shape), where=needs > rooms).min(axis=0)[:, None]
        return limited

    def redistributed(self, masses: np.ndarray, moved: np.ndarray, bounds: Range) -> tuple[np.ndarray, float]:
        """Return the masses after a step with all means in the bounds, and the mass for which there was no room.

        A holder takes no more than the mass that it has `moved` in the step. So an aquitard, which has much room
        but takes hardly any part, is not filled with what overshoots in the aquifer beside it.
        """
        means = self._holders.means
        capacities = self._model.capacities[means]
        lowest, highest = capacities * bounds[0], capacities * bounds[1]
        kept, left = masses[means].clip(lowest, highest), 0.0
        excess = masses[means] - kept
        *amounts, all_moved = total(self._comm, [excess.clip(min=0).sum(), (-excess).clip(min=0).sum(), moved.sum()])
        for sign, limit, amount in zip((1, -1), (highest, lowest), amounts, strict=True):
            if not amount:
                continue
            if amount > _NEGLIGIBLE_SHARE * all_moved:
                taken, amount = self._pass_to_neighbours(
                    (sign * excess).clip(min=0), np.minimum(sign * (limit - kept), moved)
                )
                kept += sign * taken
            for cap in (moved, np.inf):
                room = np.minimum(sign * (limit - kept), cap).clip(min=0)
                if amount and (whole := total(self._comm, room.sum())):
                    kept, amount = kept + sign * min(amount / whole, 1) * room, max(amount - whole, 0.0)
            left += sign * amount
        masses = masses.copy()
        masses[means] = kept
        return masses, left

    def _pass_to_neighbours(self, excess: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float]:
        """Return how much of its neighbours' excess each holder takes within its room, and the total that is left."""
        taken, room = np.zeros(excess.size), room.clip(min=0)
        for _ in range(_LOCAL_PASSES):
            around = self._sum_around(room)
            asked = np.divide(np.minimum(excess, around), around, out=np.zeros(excess.size), where=around > 0)
            given = room * self._sum_around(asked)
            # A holder that several neighbours have asked for too much passes the rest on in turn.
            fits = np.minimum(given, room)
            excess, room, taken = excess - asked * around + given - fits, room - fits, taken + fits
        return taken, max(total(self._comm, excess.sum()), 0.0)

    def _sum_around(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of some values over each holder's neighbours."""
        if self._neighbours is None:
            holders, pairs = self._holders, self._model.transfers.pairs
            across = holders.global_mobile_holders(neighbour_pairs(self._model.domain))
            rows, columns = np.vstack([across, pairs, pairs[:, ::-1]]).T
            self._neighbours = Triplets(self._comm, ((holders.count, None),) * 2, rows, columns).set(np.ones(rows.size))
            self._given, self._sums = self._neighbours.createVecs()
        self._given.array[:] = values
        self._neighbours.mult(self._given, self._sums)
        return np.array(self._sums.array_r)

    def close(self) -> None:
        for item in (self._neighbours, self._given, self._sums) if self._neighbours else ():
            item.destroy()
        self._neighbours = None
