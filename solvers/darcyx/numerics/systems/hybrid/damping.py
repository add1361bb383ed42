"""The damping that keeps Newton's method converging where depths of water may fall to zero. It changes no solution."""

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import largest

# One iteration leaves at least this share of a depth, because at zero its derivatives would vanish.
MIN_KEPT_SHARE = 0.1
_MAX_GAIN = 2.0  # one iteration adds at most this multiple of a depth, plus the expected depth `scale`
_DIAGONAL_DAMPING = 0.3  # the factor on imbalance / depth, which is added to the Jacobian's diagonal
_ADDED_THICKNESS_DECAY = 0.8  # the factor by which the added thickness shrinks in each iteration
_ADDED_THICKNESS_SHARE = 0.1  # the added thickness is at most this share of the largest change of depth
_MIN_ADDED_THICKNESS = 1e-6  # the least added thickness, relative to the minimum saturated thickness
# Factors on the share of its change that a place takes: after it has oscillated, and otherwise.
_AFTER_OSCILLATION, _AFTER_CALM_STEP = 0.5, 1.5


class DepthDamping:
    """Limits the changes of depth within one solve, starting from how far the depths moved in the last one."""

    def __init__(self, comm: MPI.Comm, min_thickness: float) -> None:
        self._comm, self._min_thickness = comm, min_thickness
        self.scale = min_thickness  # a depth that the solve may reach
        # Every link has this much more thickness in the Jacobian, so that a wetting front can cross many cells at once.
        self.added_thickness = np.inf
        self.least_added_thickness = _MIN_ADDED_THICKNESS * min_thickness
        self._last_change = np.inf
        self.begin()

    def begin(self) -> None:
        self._start: np.ndarray | None = None
        self._moves, self._shares = np.zeros(1), np.ones(1)

    def forget(self) -> None:
        self._last_change = np.inf

    def expect(self, depth: float) -> None:
        """Set the depth that this solve may reach, and the first added thickness from it."""
        self.scale = max(depth, self._min_thickness)
        self.added_thickness = max(
            min(self.scale, _ADDED_THICKNESS_SHARE * self._last_change), self.least_added_thickness
        )

    def damping(self, depths: np.ndarray, imbalances: np.ndarray, conductances: np.ndarray) -> np.ndarray:
        """Return diagonal terms that act like a storage under which an imbalance changes a depth by about itself.

        They vanish with the imbalance.
        """
        sizes = np.abs(imbalances)
        return np.asarray(_DIAGONAL_DAMPING * sizes / (depths + np.sqrt(sizes / conductances.clip(1e-300)) + 1e-300))

    def highest_rise(self, depths: np.ndarray) -> np.ndarray:
        """Return the most that one iteration may add to these depths."""
        return _MAX_GAIN * depths + self.scale

    def limited_in_pipes(self, heights: np.ndarray, moves: np.ndarray, deepest: float) -> np.ndarray:
        """Return the limited changes of heads in pipes, which stand at these heights over the aquifer's base.

        A head that overshot below the base would no longer move the flow through the pipe's wall. Unlike a depth, it
        may end there, so it can always fall by a share of the `deepest` water in the aquifer.
        """
        sizes, slack = np.abs(heights), MIN_KEPT_SHARE * max(deepest, self._min_thickness)
        return np.clip(moves, (MIN_KEPT_SHARE - 1) * sizes - slack, self.highest_rise(sizes))

    def limited(self, depths: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the depths after these changes have been limited. A place that oscillates takes ever less of its
        changes.

        The first call of a solve is for its guess, and only clips that at zero.
        """
        if self._start is None:
            self._start = np.maximum(depths, 0)
            return self._start
        moves = np.clip(moves, (MIN_KEPT_SHARE - 1) * depths, self.highest_rise(depths))
        oscillates = (moves * self._moves < 0) & (np.abs(moves) > _AFTER_OSCILLATION * np.abs(self._moves))
        self._shares = np.where(
            oscillates, _AFTER_OSCILLATION * self._shares, np.minimum(_AFTER_CALM_STEP * self._shares, 1)
        )
        self._moves = moves * self._shares
        furthest = largest(self._comm, np.abs(self._moves))
        self.added_thickness = max(
            min(_ADDED_THICKNESS_DECAY * self.added_thickness, _ADDED_THICKNESS_SHARE * furthest),
            self.least_added_thickness,
        )
        self._last_change = largest(self._comm, np.abs(depths + self._moves - self._start))
        return np.asarray(depths + self._moves)
