"""The error of an output in each sampled cell, as the sum of the products of local errors that its adjoint gives."""

import numpy as np

from darcyx.models.discretisations.model import Model
from darcyx.results.errors.local_errors import LocalErrors
from darcyx.results.errors.near_field import Excitation, NearField

# The factor of each cause of error. They are fitted to the true errors of random models with several features, which
# `scripts/benchmark self-check` holds them against.
FACTORS = {
    "jumps": 1.4,
    # Near a feature, most of the jumps are what its index makes up for.
    "jumps at wells": 0.27,
    "jumps at features in simplices": 0.26,
    "storage and leakage": 0.45,
    "storage and leakage at wells": 0.19,
    "storage at lines": 0.17,
    "leakage at lines": 1.6,
    "well off its cell's middle": 0.4,
    "pipe off its cell's middle": 0.39,
    "well and line in one cell": 0.054,
    "well beside another feature": 0.009,
    "two close wells": 1.3,
    "pipe and river in one cell": 0.063,
    "water table at wells": 0.016,
    "pipe beside a conductive cell": 0.0067,
    "river in 3D": 0.062,
    "probe beside a line": 0.056,
}


class WeightedErrors:
    """Joins the estimates of `LocalErrors` and `NearField` on rank 0. A cell stands for as many as its `count` says."""

    def __init__(
        self, model: Model, local: LocalErrors, near: NearField, solution: Excitation, counts: np.ndarray
    ) -> None:
        self._local, self._near, self._solution = local, near, solution
        self._counts, self._own_norms = counts, self._norms(solution)
        self._is_at_feature, sides = near.cells_around(near.cells[near.is_of_well]), local.neighbours
        self._is_of_simplices = model.domain.simplices
        if self._is_of_simplices:
            self._is_at_feature[sides[:, np.isin(sides, near.cells).any(axis=0)]] = True
        more, less = near.log_contrasts()
        self._drying = np.maximum(more, less) * near.is_of_well * (model.geometry.aquifer is not None)
        self._short_circuits = more * near.is_of_pipe * (model.domain.dimension == 3)
        self._is_of_river_in_3d = near.is_of_river & (model.domain.dimension == 3)

    def _norms(self, excitation: Excitation) -> np.ndarray:
        """Return a row with the norm of each cell's error from its jumps, and one with that from its uptake."""
        squares = self._local.of_shape(excitation.fields), self._local.of_uptake(excitation.fields)
        return np.asarray(np.sqrt(np.sum(squares, axis=2)))

    def by_cause(self, adjoint: Excitation, probed: np.ndarray) -> dict[str, np.ndarray]:
        """Return the errors in each cell before their `FACTORS`. `probed` has the cells of a probe, if it is one."""
        near, solution, at_feature = self._near, self._solution, self._is_at_feature
        jumps, uptake = self._own_norms * self._norms(adjoint) * self._counts
        # No error grows in step with the uptake once that happens within a small part of a cell.
        stored, leaked = self._local.uptake_ratios()[:, near.cells]
        own = near.of_own_index(solution, adjoint)
        in_one_cell, beside, close, crossing = near.of_interference(solution, adjoint)
        of_pairs = {
            "storage and leakage at wells": own * near.is_of_well * np.log1p(stored + leaked),
            "storage at lines": own * ~near.is_of_well * stored / (1 + stored),
            "leakage at lines": own * ~near.is_of_well * leaked / (1 + leaked),
            "well off its cell's middle": near.of_well_offsets(solution, adjoint),
            # In simplices, a pipe's own slopes hide this error, and the jumps stand for it.
            "pipe off its cell's middle": 0 * own if self._is_of_simplices else near.of_pipe_offsets(solution, adjoint),
            "well and line in one cell": in_one_cell,
            "well beside another feature": beside,
            "two close wells": close,
            "pipe and river in one cell": crossing,
            "water table at wells": own * self._drying,
            "pipe beside a conductive cell": own * self._short_circuits,
            "river in 3D": own * self._is_of_river_in_3d,
            "probe beside a line": near.of_probe_in(probed, solution),
        }
        return {
            "storage and leakage": uptake * ~at_feature,
            "jumps": jumps * ~at_feature,
            "jumps at features in simplices" if self._is_of_simplices else "jumps at wells": jumps * at_feature,
        } | {cause: np.bincount(near.cells, errors, jumps.size) for cause, errors in of_pairs.items()}

    def by_cell(self, adjoint: Excitation, probed: np.ndarray) -> np.ndarray:
        """Return the error that each cell causes in the output of an adjoint, per unit of that adjoint."""
        weighted = [FACTORS[cause] * errors for cause, errors in self.by_cause(adjoint, probed).items()]
        return np.asarray(np.nan_to_num(np.sum(weighted, axis=0), posinf=0))
