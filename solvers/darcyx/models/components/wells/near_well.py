"""The correction of a probe near a well, where the mesh cannot follow the cone of depression.

The local problem that measures the well index also shows what the elements miss of the exact drawdown at any point.
That is added to the probe, for the well's present inflow and under the model's own flow law.
"""

import math
from collections.abc import Callable

import numpy as np

from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.assembly.symbolic import norm
from darcyx.domain.domain import Domain
from darcyx.domain.points import PointsInCells
from darcyx.models.components.context import Context
from darcyx.models.components.wells.layers import ScreenLayers
from darcyx.models.components.wells.wellbores import RadialFlow, Wellbore, WellboreBuilder, mean_direction
from darcyx.models.protocol.nonlinearity import Gradient

# If layers add more than this to a wellbore's logarithm, the drawdown in a uniform medium is a poor guide.
_MAX_LAYER_EFFECT = 0.3
_MIN_REPORTED_LOGARITHM = 0.1  # the least part of the drawdown, as a logarithm of radii, whose absence needs a warning


def near_hits(domain: Domain, hits: PointsInCells, cells: np.ndarray) -> np.ndarray:
    """Return a mask of the probes that lie in a well's cells or in a cell that touches them.

    Further out, the elements suffice.
    """
    names = np.asarray(domain.mesh.geometry.input_global_indices)
    corners = np.concatenate(domain.comm.allgather(names[domain.cell_nodes[cells]].ravel()))
    touching = np.isin(names[domain.cell_nodes[hits.cells]], corners).any(axis=1)
    return np.isin(hits.numbers, np.concatenate(domain.comm.allgather(hits.numbers[touching])))


def any_near_in_plan(domain: Domain, hits: PointsInCells, cells: np.ndarray) -> bool:
    """Return whether any probe's cell reaches the bounding box of these cells, seen from above."""
    of_well, of_hits = (domain.mesh.geometry.x[domain.cell_nodes[some], :2] for some in (cells, hits.cells))
    corners = np.concatenate(domain.comm.allgather(of_well.reshape(-1, 2)))
    reaches = (of_hits.max(axis=1) >= corners.min(axis=0)) & (of_hits.min(axis=1) <= corners.max(axis=0))
    return domain.any(reaches.all(axis=1))


class NearWellCorrection:
    """What the elements miss of one well's drawdown at the probes near it.

    `inflows` gives the well's flows into its cells.
    """

    def __init__(
        self,
        context: Context,
        builder: WellboreBuilder,
        wellbore: Wellbore,
        inflows: Callable[[], np.ndarray],
        hits: PointsInCells,
        gradient: Gradient | None,
    ) -> None:
        domain, index, resistivity, screen = context.domain, builder.index, builder.resistivity, wellbore.screen
        self._domain, self._probes, self._inflows = domain, context.problem.probes, inflows
        self.well, self.hits = wellbore.well, hits
        points = np.pad((hits.points - domain.origin)[:, domain.frame.axes], ((0, 0), (0, 3 - domain.dimension)))
        # These are logarithms of radii: from the point to where the exact potential equals its cell's mean, and the
        # part of that which the elements show.
        falls = index.at_points(
            wellbore.screen_for_index, screen.radius, wellbore.medium, hits.cells, points[hits.numbers]
        )
        self._gaps, self._shown = wellbore.medium.logarithms(screen, falls)
        arms = points[:, : domain.dimension] - screen.start
        along = arms @ screen.axis
        across = (arms - np.outer(along, screen.axis)) @ wellbore.medium.stretch[: domain.dimension]
        wall = wellbore.medium.wellbore_radius(screen, screen.radius)
        self._radii = np.maximum(np.linalg.norm(across, axis=1), wall)[hits.numbers]
        if not wellbore.well.radius and domain.any(self._radii <= wall):
            domain.warn(f"a probe lies on {wellbore.well.key}, whose drawdown is infinite without a `radius`")
        # Each point takes the inflow of the part of the screen that is nearest to it.
        beyond = np.maximum(np.maximum(screen.extents[:, 0] - along[:, None], along[:, None] - screen.extents[:, 1]), 0)
        nearest = np.min(domain.comm.allgather(beyond.min(axis=1, initial=np.inf)), axis=0)
        facing = (beyond <= nearest[:, None] + 1e-9) | (domain.dimension == 2)
        lengths = np.maximum(total(domain.comm, facing @ wellbore.lengths), 1e-300)
        self._weights = facing * wellbore.resistivities / lengths[:, None]
        if wellbore.plane:
            self._use_layered_drawdown(wellbore.plane.layers)
            self._skip_aquitards(builder.are_tight(wellbore, hits.cells) & (nearest[hits.numbers] > 0))
        else:
            logarithms, layered = (
                (total(domain.comm, facing @ (wellbore.lengths * x)) / lengths)[hits.numbers]
                for x in (wellbore.logarithms, wellbore.layered)
            )
            self._gaps += layered * np.clip(self._gaps / (logarithms - layered).clip(1e-3), 0, 1)
            self._warn_about_probes(
                (np.abs(layered) > _MAX_LAYER_EFFECT) & (self._radii > wall),
                "in layers that bend the cone of depression of",
            )
        self._directions, self._resistivities = mean_direction(
            screen.across, values_at_centres(domain, resistivity, hits.cells)
        )
        self._fall = None if gradient is None else self._fall_under(gradient)

    def _use_layered_drawdown(self, layers: ScreenLayers) -> None:
        """Replace the logarithmic drawdown by that of the layered medium between the same radii."""
        heights, cell_radii = self.hits.points[self.hits.numbers, 2], self._radii * np.exp(self._gaps)
        self._gaps, slopes = layers.drawdown(heights, self._radii, cell_radii)
        self._shown *= slopes

    def _skip_aquitards(self, in_aquitard: np.ndarray) -> None:
        """Drop the correction in aquitards, where the reach of the drawdown depends on the time and on what lies
        beyond.
        """
        self._warn_about_probes(
            in_aquitard & (np.abs(self._gaps - self._shown) > _MIN_REPORTED_LOGARITHM), "in an aquitard beside"
        )
        self._gaps[in_aquitard] = self._shown[in_aquitard] = 0

    def _warn_about_probes(self, is_missed: np.ndarray, where: str) -> None:
        for number in np.unique(np.concatenate(self._domain.comm.allgather(self.hits.numbers[is_missed]))):
            self._domain.warn(
                f"{self._probes[number].key} lies {where} {self.well.key}, and its cell is too"
                " wide to show the drawdown there; refine the mesh, or take mesh.radius"
            )

    def _fall_under(self, gradient: Gradient) -> PointKernel:
        """Return a kernel for the missed fall of potential under a nonlinear flow law."""
        mesh = self._domain.mesh
        self._numbers, self._direction = Constant(mesh, np.ones(4)), Constant(mesh, np.ones(self._domain.dimension))
        inflow, radius, gap, shown = (self._numbers[i] for i in range(4))
        flow = RadialFlow(gradient, norm, inflow, radius, gap, self._direction)
        return PointKernel(self._domain, [flow.fall(gap) - shown * flow.fall_per_log_radius(1.0)], self._domain.centre)

    def rises(self, thicknesses: np.ndarray) -> np.ndarray:
        """Return what to add to the potential at each probe, times the saturated thickness that is given for that
        probe.
        """
        strengths = total(self._domain.comm, self._weights @ self._inflows())[self.hits.numbers]
        if self._fall is None:
            return np.asarray(strengths * (self._gaps - self._shown) / (2 * math.pi))
        rises, thicknesses = np.zeros(strengths.size), thicknesses[self.hits.numbers].clip(1e-9)
        for i, strength in enumerate(strengths / thicknesses):
            self._numbers.value = (strength / self._resistivities[i], self._radii[i], self._gaps[i], self._shown[i])
            self._direction.value = self._directions[i]
            rises[i] = self._fall(self.hits.cells[i : i + 1]).item()
        return np.asarray(rises * thicknesses)
