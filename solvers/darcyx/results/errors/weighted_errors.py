"""The error of an output in each sampled cell, as the sum of the products of local errors that its adjoint gives."""

import numpy as np

from darcyx.models.discretisations.model import Model
from darcyx.results.errors.local_errors import LocalErrors
from darcyx.results.errors.near_field import Excitation, NearField

# The factor of each cause of error. They are fitted to the true errors of random models with several features, which
# `scripts/benchmark self-check` holds them against.
FACTORS = {
    "jumps": 2.2,
    # Near a feature, most of the jumps are what its index makes up for.
    "jumps at wells": 0.55,
    "jumps at features in simplices": 0.18,
    "storage and leakage at wells": 0.18,
    "storage and leakage at lines": 0.24,
    "well off its cell's middle": 0.45,
    "well and line in one cell": 0.08,
    "well beside another feature": 0.009,
    "two close wells": 0.7,
    "water table at wells": 0.015,
    "pipe beside a conductive cell": 0.006,
    "probe beside a line": 0.05,
}


class WeightedErrors:
    """Joins the estimates of `LocalErrors` and `NearField` on rank 0. A cell stands for as many as its `count` says."""

    def __init__(
        self, model: Model, local: LocalErrors, near: NearField, solution: Excitation, counts: np.ndarray
    ) -> None:
        self._local, self._near, self._solution = local, near, solution
        self._counts, self._jumps = counts, self._norms_of_jumps(solution)
        self._is_at_feature, sides = near.cells_around(near.cells[near.is_of_well]), local.neighbours
        self._is_of_simplices = model.domain.simplices
        if self._is_of_simplices:
            self._is_at_feature[sides[:, np.isin(sides, near.cells).any(axis=0)]] = True
        more, less = near.log_contrasts()
        self._drying = np.maximum(more, less) * near.is_of_well * (model.geometry.aquifer is not None)
        self._short_circuits = more * near.is_of_pipe * (model.domain.dimension == 3)

    def _norms_of_jumps(self, excitation: Excitation) -> np.ndarray:
        return np.asarray(np.sqrt(self._local.of_shape(excitation.fields).sum(axis=1)))

    def by_cause(self, adjoint: Excitation, probed: np.ndarray) -> dict[str, np.ndarray]:
        """Return the errors in each cell before their `FACTORS`. `probed` has the cells of a probe, if it is one."""
        near, solution, at_feature = self._near, self._solution, self._is_at_feature
        jumps = self._jumps * self._norms_of_jumps(adjoint) * self._counts
        # No error grows in step with the uptake once that happens within a small part of a cell.
        ratios, own = self._local.uptake_ratios()[near.cells], near.of_own_index(solution, adjoint)
        in_one_cell, beside, close = near.of_interference(solution, adjoint)
        of_pairs = {
            "storage and leakage at wells": own * near.is_of_well * np.log1p(ratios),
            "storage and leakage at lines": own * ~near.is_of_well * ratios / (1 + ratios),
            "well off its cell's middle": near.of_offsets(solution, adjoint),
            "well and line in one cell": in_one_cell,
            "well beside another feature": beside,
            "two close wells": close,
            "water table at wells": own * self._drying,
            "pipe beside a conductive cell": own * self._short_circuits,
            "probe beside a line": near.of_probe_in(probed, solution),
        }
        return {
            "jumps": jumps * ~at_feature,
            "jumps at features in simplices" if self._is_of_simplices else "jumps at wells": jumps * at_feature,
        } | {cause: np.bincount(near.cells, errors, jumps.size) for cause, errors in of_pairs.items()}

    def by_cell(self, adjoint: Excitation, probed: np.ndarray) -> np.ndarray:
        """Return the error that each cell causes in the output of an adjoint, per unit of that adjoint."""
        weighted = [FACTORS[cause] * errors for cause, errors in self.by_cause(adjoint, probed).items()]
        return np.asarray(np.nan_to_num(np.sum(weighted, axis=0), posinf=0))
