"""What keeps Newton's method on its way where depths may fall to zero. None of it changes a solution."""

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import largest

_LEAST_KEPT = 0.1  # of a depth, in one iteration; at zero its slopes would say nothing
_MOST_GAINED = 2.0  # times a depth, and the `scale` besides
_DAMPING = 0.3  # of an imbalance over its depth, on the diagonal
_FADING = 0.8  # of the mobility, in each iteration
_OF_THE_MOVE = 0.1  # the mobility's largest share of the last move
_LEAST_MOBILITY = 1e-6  # of a film
_SWINGING, _RECOVERY = 0.5, 1.5  # factors on the share of its move that a place takes


class Restraint:
    """Of one solve, but it starts from how far the last one went."""

    def __init__(self, comm: MPI.Comm, film: float) -> None:
        self._comm, self._film = comm, film
        self.scale = film  # a depth that the solve may reach
        self.mobility = np.inf  # a thickness that all links have in the Jacobian, so that a front can leap
        self._went = np.inf
        self.begin()

    def begin(self) -> None:
        self._start: np.ndarray | None = None
        self._moves, self._shares = np.zeros(1), np.ones(1)

    def forget(self) -> None:
        self._went = np.inf

    def expect(self, depth: float) -> None:
        self.scale = max(depth, self._film)
        self.mobility = max(min(self.scale, _OF_THE_MOVE * self._went), _LEAST_MOBILITY * self._film)

    def damping(self, depths: np.ndarray, imbalances: np.ndarray, conductances: np.ndarray) -> np.ndarray:
        """As of a storage that lets an imbalance change a depth by about itself; it vanishes with the imbalance."""
        sizes = np.abs(imbalances)
        return np.asarray(_DAMPING * sizes / (depths + np.sqrt(sizes / conductances.clip(1e-300)) + 1e-300))

    def highest_rise(self, depths: np.ndarray) -> np.ndarray:
        return _MOST_GAINED * depths + self.scale

    def moved(self, depths: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The first call of a solve is for its guess. A place that swings to and fro takes ever less of its moves."""
        if self._start is None:
            self._start = np.maximum(depths, 0)
            return self._start
        moves = np.clip(moves, (_LEAST_KEPT - 1) * depths, self.highest_rise(depths))
        swings = (moves * self._moves < 0) & (np.abs(moves) > _SWINGING * np.abs(self._moves))
        self._shares = np.where(swings, _SWINGING * self._shares, np.minimum(_RECOVERY * self._shares, 1))
        self._moves = moves * self._shares
        furthest = largest(self._comm, np.abs(self._moves))
        self.mobility = max(min(_FADING * self.mobility, _OF_THE_MOVE * furthest), _LEAST_MOBILITY * self._film)
        self._went = largest(self._comm, np.abs(depths + self._moves - self._start))
        return np.asarray(depths + self._moves)
