"""Warnings about cells: those whose shape no element can cope with, and those too wide for the time in a well."""

import numpy as np

from darcyx.assembly.integrals import at_centres
from darcyx.assembly.parallel import total
from darcyx.domain.shapes import skewness
from darcyx.models.base import Model

# By whether the potential's degree is above 0. Closed forms on skewed meshes begin to miss by 3 % beyond these.
_SKEWED = {False: 3.0, True: 8.0}
_MANY = 0.02  # of the cells; a good mesh of tetrahedra has a few slivers, which do no harm
_EARLY = 0.25  # Theis's u at the radius that a cell stands for, beyond which the bore is off by more than 1 %


def skewed_cells(model: Model, probed: np.ndarray) -> list[str]:
    """`probed` are this rank's cells that hold a probe; one of those is enough."""
    domain, cells, higher = model.domain, model.parts[0].cells, model.problem.degree > 0
    skews = at_centres(domain, skewness(domain, model.rock.resistivity), cells)
    skewed = skews > _SKEWED[higher]
    at_probes = skewed & np.isin(cells, probed)
    count, everywhere, count_at_probes = total(domain.comm, [skewed.sum(), cells.size, at_probes.sum()])
    many = count > _MANY * everywhere
    if not (many or count_at_probes):
        return []
    candidates = np.flatnonzero(skewed if many else at_probes)
    worst = candidates[np.argsort(skews[candidates])[-1:]]
    mine = [(float(f"{skews[index]:.6g}"), domain.frame.place(domain.midpoints[cells[index]])) for index in worst]
    skew, place = max(item for items in domain.comm.allgather(mine) for item in items)
    anisotropic = bool(model.rock.resistivity.ufl_shape)
    cures = ["cells with right angles along the axes of the rock" if anisotropic else "cells with right angles"]
    cures += ["discretization.degree = 1"] * (not higher)
    return [
        f"{count:.0f} of {everywhere:.0f} cells{'' if many else ', one of them at a probe,'} have an angle near 180°"
        + " once the rock is stretched to isotropy" * anisotropic
        + f"; the worst, with a skewness of {skew:.3g}, is at {place}. Flows and potentials may be far off there."
        f" Flat cells are fine, but take {', or '.join(cures)}; --estimate shows the error"
    ]


def early_wells(model: Model, seen: dict[str, list[str]], end: float) -> list[str]:
    """The flow between a bore and its cells is taken as steady, which it is once the cone has passed them.

    `seen` has the probes in or near each well. It is judged at their first observation, or else at the `end`.
    """
    problem, domain, found = model.problem, model.domain, []
    for bore in model.sources.bores if problem.timing and model.transient and model.stores_potential else ():
        observed = [
            item.series.times
            for item in problem.observations
            if item.name in (bore.well.name, *seen.get(bore.well.name, ()))
        ]
        elapsed = np.concatenate([[end], *observed]) - model.values.start
        if model.diffusivity is None or not (elapsed > 0).any():
            continue
        radii, first = bore.inner * np.exp(bore.radial), elapsed[elapsed > 0].min()
        with np.errstate(all="ignore"):
            lags = np.nan_to_num(
                radii**2 / (4 * _EARLY * np.abs(at_centres(domain, model.diffusivity, bore.cells))), posinf=0
            )
        lag, conductance = total(domain.comm, [bore.conductances @ lags, bore.conductances.sum()])
        if lag / conductance > first:
            found.append(
                f"the cells round {bore.well.key} are too wide for its first {lag / conductance:.3g} s, but it is read"
                f" after {first:.3g} s; refine the mesh there, or take mesh.radius"
            )
    return found
