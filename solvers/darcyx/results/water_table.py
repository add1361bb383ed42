"""The dry area of an aquifer with a water table, and the warning about water that ponds on the steps of a raster."""

import numpy as np
import ufl

from darcyx.assembly.integrals import Functional, values_at_centres
from darcyx.models.discretisations.model import Model

_MIN_STAIR_LEVELS = 3  # fewer levels than this are a cliff or a terrace, which the user may well mean


def dry_area(model: Model) -> dict[str, float]:
    """Return the share of the area that is dry, and the saturated thickness below which a cell counts as dry."""
    assert model.geometry.aquifer is not None
    min_thickness, thickness = model.geometry.aquifer.min_thickness, model.parts[0].fields["saturated_thickness"]
    is_dry = ufl.conditional(thickness < model.values.constant(min_thickness), 1, 0)
    dry, whole = (
        Functional(model.domain, item * model.geometry.weight * model.domain.dx(2)).total() for item in (is_dry, 1)
    )
    return {"share": dry / whole, "below": min_thickness}


def ponding_on_stairs(model: Model) -> str | None:
    """Return a warning if a sheet of water runs down steps that the base has only because the cells are finer than its
    raster.
    """
    aquifer, domain = model.geometry.aquifer, model.domain
    if aquifer is None or not domain.any(aquifer.step_heights > 0):
        return None
    depths = values_at_centres(domain, model.parts[0].fields["saturated_thickness"], domain.cells)
    cells = np.flatnonzero((depths > aquifer.min_thickness) & (depths < aquifer.step_heights))
    mine = np.column_stack([aquifer.step_heights[cells], aquifer.base[cells], domain.midpoints[cells]])
    found = np.vstack(domain.comm.allgather(mine))
    if np.unique(found[:, 1]).size < _MIN_STAIR_LEVELS:
        return None
    step, _, *place = max(found.tolist())
    return (
        f"material.bottom is a flight of level steps, since the cells are finer than its data. In {len(found)} cells"
        f" the water is shallower than the step below it, as at {domain.frame.place(np.array(place))} where that is"
        f" {step:.3g} m high; it ponds there, and its depth may be far from that on a slope. Take quadrilaterals on"
        " the raster's grid, or a finer raster"
    )
