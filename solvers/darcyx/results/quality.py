"""The warning about cells whose shape no element can cope with."""

import numpy as np

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import total
from darcyx.domain.shapes import skewness
from darcyx.models.discretisations.model import Model

# The limit on the skewness, by whether the potential's degree is above 0. Beyond it, errors against closed forms exceed
# 3 %.
_MAX_SKEWNESS = {False: 3.0, True: 8.0}
# More than this share of the cells must be skewed; a good mesh of tetrahedra has a few harmless slivers.
_MIN_SKEWED_SHARE = 0.02


def skewed_cells(model: Model, probed: np.ndarray) -> list[str]:
    """Return a warning if many cells are badly skewed, or if one of this rank's cells in `probed`, which hold probes,
    is.
    """
    domain, cells, higher = model.domain, model.parts[0].cells, model.problem.degree > 0
    skews = values_at_centres(domain, skewness(domain, model.medium.resistivity), cells)
    skewed = skews > _MAX_SKEWNESS[higher]
    at_probes = skewed & np.isin(cells, probed)
    count, everywhere, count_at_probes = total(domain.comm, [skewed.sum(), cells.size, at_probes.sum()])
    many = count > _MIN_SKEWED_SHARE * everywhere
    if not (many or count_at_probes):
        return []
    candidates = np.flatnonzero(skewed if many else at_probes)
    worst = candidates[np.argsort(skews[candidates])[-1:]]
    mine = [(float(f"{skews[index]:.6g}"), domain.frame.place(domain.midpoints[cells[index]])) for index in worst]
    skew, place = max(item for items in domain.comm.allgather(mine) for item in items)
    anisotropic = bool(model.medium.resistivity.ufl_shape)
    cures = ["cells with right angles along the axes of the conductivity" if anisotropic else "cells with right angles"]
    cures += ["discretization.degree = 1"] * (not higher)
    return [
        f"{count:.0f} of {everywhere:.0f} cells{'' if many else ', one of them at a probe,'} have an angle near 180°"
        + " once the medium is stretched to isotropy" * anisotropic
        + f"; the worst, with a skewness of {skew:.3g}, is at {place}. Flows and potentials may be far off there."
        f" Flat cells are fine, but take {', or '.join(cures)}; --estimate shows the error"
    ]
