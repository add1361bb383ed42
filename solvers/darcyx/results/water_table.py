"""What is read and said of a water table."""

import numpy as np
import ufl

from darcyx.assembly.integrals import Functional, at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.domain.points import Hits
from darcyx.models.base import Model
from darcyx.models.protocol import Evaluation

_STAIRS = 3  # levels; fewer are a cliff or a terrace, which the user may well mean


class WaterTableProbes:
    """The base and the thickness of the aquifer at some points."""

    def __init__(self, model: Model, hits: Hits, evaluation: Evaluation) -> None:
        domain, self._comm, self._hits = model.domain, model.domain.comm, hits
        assert model.aquifer is not None
        found = model.aquifer.at_points(hits.cells, (hits.points - domain.origin)[hits.numbers][:, domain.frame.axes])
        self._bases, self._thicknesses = self._means(*found)
        potential = model.cell_potential(evaluation)
        assert potential is not None
        self._sheets = PointKernel(domain, [potential.follows_base, potential.value + model.datum], domain.centre)
        self._cell_bases = model.aquifer.base[hits.cells]

    def _means(self, *values: np.ndarray) -> np.ndarray:
        """Over the cells that touch each point."""
        hits = self._hits
        sums = total(self._comm, [np.bincount(hits.numbers, item, len(hits.points)) for item in (*values, None)])
        return np.asarray(sums[:-1] / np.maximum(sums[-1], 1))

    def in_sheets(self, heads: np.ndarray) -> np.ndarray:
        """Where the water is a thin sheet, its depth is better known than the slope of its head."""
        shares, in_cells = self._sheets(self._hits.cells)[:, 0].T
        shares, depths = self._means(shares, shares * (in_cells - self._cell_bases))
        return np.asarray((1 - shares) * heads + shares * self._bases + depths)

    def saturated(self, heads: np.ndarray) -> np.ndarray:
        return np.clip(heads - self._bases, 0, self._thicknesses)

    def raised(self, heads: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """By these rises of the discharge potential, ∫ saturated thickness dh; and to the base at least."""
        thickness, depths, saturated = self._thicknesses, (heads - self._bases).clip(0), self.saturated(heads)
        potentials = (saturated * (depths - saturated / 2) + rises).clip(0)
        below_roof = np.sqrt(2 * potentials)
        above_roof = potentials / np.maximum(thickness, 1e-100) + thickness / 2
        return np.asarray(self._bases + np.where(below_roof > thickness, above_roof, below_roof))


def dry_area(model: Model) -> dict[str, float]:
    """Its share of the whole, and the saturated thickness below which a cell counts as dry."""
    assert model.aquifer is not None
    film, thickness = model.aquifer.film, model.parts[0].fields["saturated_thickness"]
    is_dry = ufl.conditional(thickness < model.values.constant(film), 1, 0)
    dry, whole = (Functional(model.domain, item * model.weight * model.domain.dx(2)).total() for item in (is_dry, 1))
    return {"share": dry / whole, "below": film}


def ponding_on_stairs(model: Model) -> str | None:
    """A warning, if a sheet of water runs down steps that a raster has only because the cells are finer."""
    aquifer, domain = model.aquifer, model.domain
    if aquifer is None or not domain.any(aquifer.risers > 0):
        return None
    depths = at_centres(domain, model.parts[0].fields["saturated_thickness"], domain.cells)
    cells = np.flatnonzero((depths > aquifer.film) & (depths < aquifer.risers))
    mine = np.column_stack([aquifer.risers[cells], aquifer.base[cells], domain.midpoints[cells]])
    found = np.vstack(domain.comm.allgather(mine))
    if np.unique(found[:, 1]).size < _STAIRS:
        return None
    step, _, *place = max(found.tolist())
    return (
        f"material.bottom is a flight of level steps, since the cells are finer than its data. In {len(found)} cells"
        f" the water is shallower than the step below it, as at {domain.frame.place(np.array(place))} where that is"
        f" {step:.3g} m high; it ponds there, and its depth may be far from that on a slope. Take quadrilaterals on"
        " the raster's grid, or a finer raster"
    )
