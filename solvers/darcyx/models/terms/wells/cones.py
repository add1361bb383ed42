"""The potential at a probe near a well, where the mesh cannot follow the cone.

The local problem that measures the well index also shows what the elements miss of the exact cone at any point. That
is added to the probe, for the well's present inflow, and under the model's own law.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.domain.points import Hits
from darcyx.models.base import Model
from darcyx.models.terms.algebra import norm
from darcyx.models.terms.wells.bores import Bore, Bores, Gradient, RadialFlow, mean_direction
from darcyx.models.terms.wells.layers import Strata

_BENT = 0.3  # what layers add to a bore's logarithm: beyond it, the cone of uniform rock is a poor guide
_FELT = 0.1  # in the logarithm of the radius: a part of the cone that would be missed


@dataclass(frozen=True, eq=False)
class Feeder:
    """A bore, with its present inflow into each of its cells on this rank."""

    bore: Bore
    inflows: Callable[[], np.ndarray]


def near_hits(domain: Domain, hits: Hits, cells: np.ndarray) -> np.ndarray:
    """Which lie in a well's `cells`, or in one that touches those. Further out, the elements do well enough."""
    names = np.asarray(domain.mesh.geometry.input_global_indices)
    corners = np.concatenate(domain.comm.allgather(names[domain.cell_nodes[cells]].ravel()))
    touching = np.isin(names[domain.cell_nodes[hits.cells]], corners).any(axis=1)
    return np.isin(hits.numbers, np.concatenate(domain.comm.allgather(hits.numbers[touching])))


def any_near_in_plan(domain: Domain, hits: Hits, cells: np.ndarray) -> bool:
    """Whether a hit's cell reaches the box round these, at any height."""
    of_well, of_hits = (domain.mesh.geometry.x[domain.cell_nodes[some], :2] for some in (cells, hits.cells))
    corners = np.concatenate(domain.comm.allgather(of_well.reshape(-1, 2)))
    reaches = (of_hits.max(axis=1) >= corners.min(axis=0)) & (of_hits.min(axis=1) <= corners.max(axis=0))
    return domain.any(reaches.all(axis=1))


class Cone:
    """Of one well, at the hits near it."""

    def __init__(self, model: Model, bores: Bores, feeder: Feeder, hits: Hits) -> None:
        domain, index, resistivity, gradient = model.domain, bores.index, bores.resistivity, model.gradient_law()
        self._domain, self._feeder, self.hits = domain, feeder, hits
        self.well = feeder.bore.well.name
        bore, screen = feeder.bore, feeder.bore.screen
        points = np.pad((hits.points - domain.origin)[:, domain.frame.axes], ((0, 0), (0, 3 - domain.dimension)))
        # Logarithms of radii: from the point to where its cell's mean is the cone's value, and what the elements show.
        falls = index.at_points(bore.measured, screen.radius, bore.rock, hits.cells, points[hits.numbers])
        self._gaps, self._shown = bore.rock.logarithms(screen, falls)
        arms = points[:, : domain.dimension] - screen.start
        along = arms @ screen.axis
        across = (arms - np.outer(along, screen.axis)) @ bore.rock.stretch[: domain.dimension]
        wall = bore.rock.bore_radius(screen, screen.radius)
        self._radii = np.maximum(np.linalg.norm(across, axis=1), wall)[hits.numbers]
        if not bore.well.radius and domain.any(self._radii <= wall):
            model.cautions.append(f"a probe lies on {bore.well.key}, whose potential is infinite without a `radius`")
        # Each point takes the inflow of the part of the screen that is nearest to it.
        beyond = np.maximum(np.maximum(screen.extents[:, 0] - along[:, None], along[:, None] - screen.extents[:, 1]), 0)
        nearest = np.min(domain.comm.allgather(beyond.min(axis=1, initial=np.inf)), axis=0)
        facing = (beyond <= nearest[:, None] + 1e-9) | (domain.dimension == 2)
        lengths = np.maximum(total(domain.comm, facing @ bore.lengths), 1e-300)
        self._weights = facing * bore.resistivities / lengths[:, None]
        if bore.plane:
            self._follow(bore.plane.strata)
            self._leave_out(model, bores.are_tight(bore, hits.cells) & (nearest[hits.numbers] > 0))
        else:
            logarithms, layered = (
                (total(domain.comm, facing @ (bore.lengths * x)) / lengths)[hits.numbers]
                for x in (bore.logarithms, bore.layered)
            )
            self._gaps += layered * np.clip(self._gaps / (logarithms - layered).clip(1e-3), 0, 1)
            self._warn(model, (np.abs(layered) > _BENT) & (self._radii > wall), "in layers that bend the cone of")
        self._directions, self._resistivities = mean_direction(
            screen.across, at_centres(domain, resistivity, hits.cells)
        )
        self._fall = None if gradient is None else self._fall_under(gradient)

    def _follow(self, strata: Strata) -> None:
        """Put the layers' own cone, between the same radii, in the place of the logarithm."""
        heights, of_cells = self.hits.points[self.hits.numbers, 2], self._radii * np.exp(self._gaps)
        self._gaps, slopes = strata.cone(heights, self._radii, of_cells)
        self._shown *= slopes

    def _leave_out(self, model: Model, in_aquitard: np.ndarray) -> None:
        """How far the cone reaches into an aquitard depends on the time, and on what lies beyond."""
        self._warn(model, in_aquitard & (np.abs(self._gaps - self._shown) > _FELT), "in an aquitard beside")
        self._gaps[in_aquitard] = self._shown[in_aquitard] = 0

    def _warn(self, model: Model, is_missed: np.ndarray, where: str) -> None:
        for number in np.unique(np.concatenate(self._domain.comm.allgather(self.hits.numbers[is_missed]))):
            model.cautions.append(
                f"{model.problem.probes[number].key} lies {where} {self._feeder.bore.well.key}, and its cell is too"
                " wide to show the cone there; refine the mesh, or take mesh.radius"
            )

    def _fall_under(self, gradient: Gradient) -> PointKernel:
        mesh = self._domain.mesh
        self._numbers, self._direction = Constant(mesh, np.ones(4)), Constant(mesh, np.ones(self._domain.dimension))
        inflow, radius, gap, shown = (self._numbers[i] for i in range(4))
        flow = RadialFlow(gradient, norm, inflow, radius, gap, self._direction)
        return PointKernel(self._domain, [flow.fall(gap) - shown * flow.per_logarithm(1.0)], self._domain.centre)

    def rises(self, thicknesses: np.ndarray) -> np.ndarray:
        """To add to the potential at each hit, times the saturated thickness that is given for each point."""
        strengths = total(self._domain.comm, self._weights @ self._feeder.inflows())[self.hits.numbers]
        if self._fall is None:
            return np.asarray(strengths * (self._gaps - self._shown) / (2 * math.pi))
        rises, thicknesses = np.zeros(strengths.size), thicknesses[self.hits.numbers].clip(1e-9)
        for i, strength in enumerate(strengths / thicknesses):
            self._numbers.value = (strength / self._resistivities[i], self._radii[i], self._gaps[i], self._shown[i])
            self._direction.value = self._directions[i]
            rises[i] = self._fall(self.hits.cells[i : i + 1]).item()
        return np.asarray(rises * thicknesses)
