"""The part of each cell that lies inside a wide well, such as a dug one, where there is no aquifer to store water."""

import numpy as np

from darcyx.assembly.integrals import volumes
from darcyx.domain.domain import Domain
from darcyx.models.components.wells.wellbores import Wellbore

_MIN_WELL_SHARE = 0.01  # a wellbore with less than this share of its cells' area is left in them
_LEAST_AQUIFER_SHARE = 1e-3  # a cell inside a wellbore keeps this much storage, so that it can still run dry smoothly
_QUADRATURE_DEGREE = 30


def aquifer_shares(domain: Domain, wellbores: list[Wellbore]) -> np.ndarray | None:
    """Return the share of each owned cell of a plan view that lies outside the wellbores, or None if all are narrow."""
    shares, is_any_wide = np.ones(domain.cells.size), False
    areas = volumes(domain, domain.cells) if wellbores else shares
    for wellbore in wellbores:
        radius = wellbore.well.radius or 0.0
        if not domain.any(np.pi * radius**2 > _MIN_WELL_SHARE * areas[wellbore.cells]):
            continue
        is_any_wide, centre = True, domain.true_points(wellbore.screen.start)
        corners = domain.nodes[domain.cell_nodes[domain.cells]] - centre
        near = domain.cells[((corners.min(axis=1) <= radius) & (corners.max(axis=1) >= -radius)).all(axis=1)]
        points, weights = domain.quadrature(_QUADRATURE_DEGREE)
        is_inside = np.linalg.norm(domain.points_in(near, points) - centre, axis=2) < radius
        shares[near] -= is_inside @ weights / weights.sum()
    return shares.clip(min=_LEAST_AQUIFER_SHARE) if is_any_wide else None
