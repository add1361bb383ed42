"""How the head or pressure at a probe is corrected for the drawdown near wells, with and without a water table."""

import numpy as np

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.domain.points import PointsInCells
from darcyx.models.discretisations.model import Model
from darcyx.models.materials.aquifer import Aquifer
from darcyx.models.protocol.nonlinearity import Evaluation

type FieldsByProbe = dict[int, dict[str, float]]


class ConfinedLevels:
    """The levels at probes in a saturated medium, where a correction simply adds to the potential."""

    def __init__(self, model: Model) -> None:
        self._fluid, self._name = model.fluid, model.problem.physics.potential

    def reconstructed(self, levels: np.ndarray) -> np.ndarray:
        """Return the best estimate of the level at each probe, from the one that its cells' slopes give."""
        return levels

    def thicknesses(self, levels: np.ndarray) -> np.ndarray:
        """Return the thickness through which fluid flows at each probe, relative to that of the mesh."""
        return np.ones(levels.size)

    def corrected(self, levels: np.ndarray, rises: np.ndarray) -> FieldsByProbe:
        """Return the fields of the probes that change when these rises of thickness × potential are added."""
        # Any one elevation serves, since it cancels on the way to the potential and back.
        fields = self._fluid.fields_at(self._fluid.potential_at(self._name, levels, 0.0) + rises, 0.0)
        return {int(probe): {name: values[probe] for name, values in fields.items()} for probe in np.flatnonzero(rises)}


class WaterTableLevels(ConfinedLevels):
    """The heads at probes under a water table, where a correction adds to the discharge potential ∫ b dh."""

    def __init__(self, model: Model, aquifer: Aquifer, hits: PointsInCells, evaluation: Evaluation) -> None:
        domain, self._comm, self._hits = model.domain, model.domain.comm, hits
        found = aquifer.at_points(hits.cells, (hits.points - domain.origin)[hits.numbers][:, domain.frame.axes])
        self._bases, self._thicknesses = self._means_at_probes(*found)
        potential = model.cell_potential(evaluation)
        assert potential is not None
        self._sheets = PointKernel(domain, [potential.follows_base, potential.value + model.datum], domain.centre)
        self._cell_bases = aquifer.base[hits.cells]

    def _means_at_probes(self, *values: np.ndarray) -> np.ndarray:
        """Return the mean of each array over the cells that touch each probe."""
        hits = self._hits
        sums = total(self._comm, [np.bincount(hits.numbers, item, len(hits.points)) for item in (*values, None)])
        return np.asarray(sums[:-1] / np.maximum(sums[-1], 1))

    def reconstructed(self, levels: np.ndarray) -> np.ndarray:
        """Return the heads, taken as base plus depth where the water is a sheet whose slope is poorly known."""
        shares, in_cells = self._sheets(self._hits.cells)[:, 0].T
        shares, depths = self._means_at_probes(shares, shares * (in_cells - self._cell_bases))
        return np.asarray((1 - shares) * levels + shares * self._bases + depths)

    def thicknesses(self, levels: np.ndarray) -> np.ndarray:
        return np.clip(levels - self._bases, 0, self._thicknesses)

    def corrected(self, levels: np.ndarray, rises: np.ndarray) -> FieldsByProbe:
        thickness, depths, saturated = self._thicknesses, (levels - self._bases).clip(0), self.thicknesses(levels)
        potentials = (saturated * (depths - saturated / 2) + rises).clip(0)
        unconfined, confined = np.sqrt(2 * potentials), potentials / np.maximum(thickness, 1e-100) + thickness / 2
        heads = self._bases + np.where(unconfined > thickness, confined, unconfined)
        pairs = enumerate(zip(heads, self.thicknesses(heads), strict=True))
        return {probe: {"head": head, "saturated_thickness": wetted} for probe, (head, wetted) in pairs}


def levels_at(model: Model, hits: PointsInCells, evaluation: Evaluation) -> ConfinedLevels:
    """Return the way of reading levels at some probes that suits a model."""
    aquifer = model.geometry.aquifer
    return WaterTableLevels(model, aquifer, hits, evaluation) if aquifer else ConfinedLevels(model)
