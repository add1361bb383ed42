"""The base and the top of an aquifer with a water table, and the water that it stores between them.

A depth is a head less the base, so above the top it exceeds the saturated thickness. A cell's state is the water that
it stores divided by its specific yield. That equals the depth until the water reaches the top.
"""

from functools import cached_property

import basix
import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import extremes, together
from darcyx.case.values import CellData, OwnFunction, Value
from darcyx.domain.domain import Domain
from darcyx.domain.lines import corners_of
from darcyx.domain.neighbours import values_across_facets
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.models.materials.media import Materials

NO_TOP = 1e20  # the thickness that stands for an aquifer with no top
_MIN_THICKNESS = 1e-6  # the saturated thickness below which a cell counts as dry, relative to the mesh's extent
# Two bases count as level if they differ by less than this share of the minimum saturated thickness.
_LEVEL_TOLERANCE = 1e-6
# A facet is read this share of the way to the centroid, so that a step on it is read on the cell's own side.
_FACET_READ_OFFSET = 1e-9


def _is_by_cell(values: list[Value]) -> bool:
    """Return whether any of these values has only one number in each cell, as gridded data have."""
    return any(isinstance(value.content, Grid | CellData | OwnFunction) for value in values)


class Aquifer:
    """The geometry of an aquifer, in arrays by owned cell and then by facet. A drop is the fall of a surface from a
    cell to a facet.

    `offsets` lead from the centroids to the points that the cells' values belong to.
    """

    def __init__(self, domain: Domain, material: Materials, transient: bool, offsets: np.ndarray | None) -> None:
        self._keys = material
        self._domain, corners = domain, corners_of(domain, domain.cells)
        self._offsets = np.zeros_like(corners[:, 0]) if offsets is None else offsets[domain.cells]
        self.centres = corners.mean(axis=1) + self._offsets
        self.arms = corners[:, reference_facets(domain.cell_name)].mean(axis=2) - self.centres[:, None]
        self.min_thickness = _MIN_THICKNESS * float((domain.frame.upper - domain.frame.lower).max())

        self.base, self.drops = self._surface_of_key("bottom")
        self.middle = sum(extremes(domain.comm, self.base)) / 2
        self.thickness, self.thinning = np.full(self.base.size, NO_TOP), np.zeros_like(self.drops)
        if "top" in material:
            top, drops = self._surface_of_key("top")
            self.thickness = top - self.base
            self._check_thickness()
            self.thinning = np.minimum(drops - self.drops, self.thickness[:, None])
        self.slopes = self._fitted_slopes(self.arms, -self.drops)
        # The elasticity is the ratio of what a rise of the head stores above the top to what it stores below.
        self.elasticity = np.ones(self.base.size)
        if transient and "top" in material:
            ratio = values_at_centres(domain, material["storage"] / material["specific_yield"], domain.cells)
            self.elasticity = ratio * self.thickness
            if domain.any(ratio <= 0):
                raise CaseError("must be positive beside `top`", "material.storage")

    def _surface_of_key(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.surface(self._keys[name], self._keys.given(name))

    def surface(self, elevation: Expr, values: list[Value]) -> tuple[np.ndarray, np.ndarray]:
        """Return a surface's elevation in each cell, and its drops to the facets.

        `values` are the case's values that define it.
        """
        domain = self._domain
        midpoints = basix.geometry(domain.cell_type)[reference_facets(domain.cell_name)].mean(axis=1)
        points = np.vstack([domain.centre, midpoints + _FACET_READ_OFFSET * (domain.centre - midpoints)])
        found = PointKernel(domain, [elevation], points)(domain.cells)[..., 0]
        own, rises = found[:, 0], found[:, 1:] - found[:, :1]
        arms = self.arms + self._offsets[:, None]
        if _is_by_cell(values):
            rises = np.where(rises.any(axis=1, keepdims=True), rises, self._rises_from_cell_values(own, arms))
        shift = np.einsum("ci,ci->c", self._fitted_slopes(arms, rises), self._offsets)
        return own + shift, shift[:, None] - rises

    @staticmethod
    def _fitted_slopes(arms: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """Return, for each cell, the slope of the plane that best fits the rises along some arms from its centre."""
        return np.asarray(np.einsum("cif,cf->ci", np.linalg.pinv(arms, rtol=1e-9), rises))

    def _rises_from_cell_values(self, values: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """Return the rises from each cell to its facets, for a surface that has one value in each cell.

        As in the limiter of Barth and Jespersen, they stay within the neighbours' values. So a ramp slopes, and a step
        stays a step.
        """
        domain = self._domain
        gaps = values_across_facets(domain, values[:, None]) - values[:, None]
        theirs = np.stack([values_across_facets(domain, arms[..., axis]) for axis in range(2)], axis=2)
        is_inner, gaps = np.isfinite(gaps), np.nan_to_num(gaps)
        rises = np.einsum("cfi,ci->cf", arms, self._fitted_slopes(np.nan_to_num(arms - theirs), gaps))
        room = np.where(rises > 0, gaps.max(axis=1, keepdims=True), gaps.min(axis=1, keepdims=True))
        is_felt = is_inner & (np.abs(rises) > 1e-9 * np.abs(rises).max(axis=1, keepdims=True))
        limits = np.divide(room, rises, out=np.ones_like(rises), where=is_felt)
        return np.asarray(rises * limits.min(axis=1, keepdims=True).clip(0, 1))

    @cached_property
    def step_heights(self) -> np.ndarray:
        """Return the height of the step down beside each level cell that shares its gridded value with a neighbour, and
        zero elsewhere.
        """
        if not _is_by_cell(self._keys.given("bottom")):
            return np.zeros(self.base.size)
        falls = self.base[:, None] - values_across_facets(self._domain, self.base[:, None])
        is_tread = (np.abs(falls) < _LEVEL_TOLERANCE * self.min_thickness).any(axis=1) & (
            np.abs(self.drops) < self.min_thickness
        ).all(axis=1)
        return np.asarray(is_tread * np.nan_to_num(falls).max(axis=1, initial=0))

    @cached_property
    def is_above_step(self) -> np.ndarray:
        """Return a mask by cell and facet that is true where the aquifer's base is lower in the cell beyond the facet.

        A river on such a facet runs at the foot of the step.
        """
        at_facets = self.base[:, None] - self.drops
        return np.asarray(at_facets - values_across_facets(self._domain, at_facets) > self.min_thickness)

    def _check_thickness(self) -> None:
        with together(self._domain.comm):
            if (wrong := self.thickness <= 0).any():
                cell = int(wrong.argmax())
                raise CaseError(
                    f"must lie above `bottom`, but is {self.base[cell] + self.thickness[cell]:g} over"
                    f" {self.base[cell]:g} m at {self._domain.frame.place(self._domain.midpoints[cell])}; leave such"
                    " cells out with mesh.active",
                    "material.top",
                )

    def depths(self, states: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        thickness = self.thickness[cells]
        if not (is_confined := states > thickness).any():
            return states.copy()
        return np.where(is_confined, thickness + (states - thickness) / self.elasticity[cells], states)

    def depth_slopes(self, states: np.ndarray) -> np.ndarray:
        return np.where(states > self.thickness, 1 / self.elasticity, 1.0)

    def states(self, depths: np.ndarray) -> np.ndarray:
        confined = self.thickness + (depths - self.thickness) * self.elasticity
        # The least rise above the top must not be rounded away, or a cell would keep the slope from below it for ever.
        return np.where(depths > self.thickness, np.maximum(confined, np.nextafter(self.thickness, np.inf)), depths)

    def at_points(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the aquifer's base and thickness at points in these cells, given in the mesh's coordinates."""
        arms, thinning = points - self.centres[cells], self._fitted_slopes(self.arms[cells], self.thinning[cells])
        base = self.base[cells] + np.einsum("ci,ci->c", self.slopes[cells], arms)
        return base, np.maximum(self.thickness[cells] - np.einsum("ci,ci->c", thinning, arms), 0)
