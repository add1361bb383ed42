"""The base and the roof of an aquifer with a water table, and what it holds between them.

A depth is a head less the base. Above the roof it is more than the saturated thickness. A cell's state is the water
that it stores, over its specific yield; so that is the depth, until the water meets the roof.
"""

from functools import cached_property

import basix
import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import extremes, together
from darcyx.case.values import CellData, OwnFunction, Value
from darcyx.domain.lines import corners_of
from darcyx.domain.neighbours import across_facets
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.models.base import Model

NO_ROOF = 1e20  # the thickness that stands for it
_FILM = 1e-6  # of the mesh's extent: less water than this counts as none
_LEVEL = 1e-6  # of a film: bases that differ by less are one
_INSIDE = 1e-9  # of the way to the centroid, so that a step along a facet is read on the cell's own side


def _is_by_cell(values: list[Value]) -> bool:
    return any(isinstance(value.content, Grid | CellData | OwnFunction) for value in values)


class Aquifer:
    """Its arrays are by owned cell, and then by facet. A `drop` is the fall of a surface from the cell to a facet.

    `offsets` lead from the centroids to the points that the cells' values belong to.
    """

    def __init__(self, model: Model, offsets: np.ndarray | None) -> None:
        self._model, domain = model, model.domain
        self._domain, corners = domain, corners_of(domain, domain.cells)
        self._offsets = np.zeros_like(corners[:, 0]) if offsets is None else offsets[domain.cells]
        self.centres = corners.mean(axis=1) + self._offsets
        self.arms = corners[:, reference_facets(domain.cell_name)].mean(axis=2) - self.centres[:, None]
        self.film = _FILM * float((domain.frame.upper - domain.frame.lower).max())

        self.base, self.drops = self._material("bottom")
        self.middle = sum(extremes(domain.comm, self.base)) / 2
        self.thickness, self.thinning = np.full(self.base.size, NO_ROOF), np.zeros_like(self.drops)
        if "top" in model.material:
            roof, drops = self._material("top")
            self.thickness = roof - self.base
            self._check_thickness()
            self.thinning = np.minimum(drops - self.drops, self.thickness[:, None])
        self.slopes = self._fitted(self.arms, -self.drops)
        # Above the roof: what a rise of the head stores, over what it does below.
        self.elasticity = np.ones(self.base.size)
        if model.transient and "top" in model.material:
            ratio = at_centres(domain, model.material["storage"] / model.material["specific_yield"], domain.cells)
            self.elasticity = ratio * self.thickness
            if domain.any(ratio <= 0):
                raise CaseError("must be positive beside `top`", "material.storage")

    def _material(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return self.surface(self._model.material[name], [value for _, value in self._model.problem.materials[name]])

    def surface(self, elevation: Expr, values: list[Value]) -> tuple[np.ndarray, np.ndarray]:
        """In the cells, and its drops. `values` are the keys that it comes from."""
        domain = self._domain
        midpoints = basix.geometry(domain.cell_type)[reference_facets(domain.cell_name)].mean(axis=1)
        points = np.vstack([domain.centre, midpoints + _INSIDE * (domain.centre - midpoints)])
        found = PointKernel(domain, [elevation], points)(domain.cells)[..., 0]
        own, rises = found[:, 0], found[:, 1:] - found[:, :1]
        arms = self.arms + self._offsets[:, None]
        if _is_by_cell(values):
            rises = np.where(rises.any(axis=1, keepdims=True), rises, self._between_cells(own, arms))
        shift = np.einsum("ci,ci->c", self._fitted(arms, rises), self._offsets)
        return own + shift, shift[:, None] - rises

    @staticmethod
    def _fitted(arms: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """The slopes that fit best."""
        return np.asarray(np.einsum("cif,cf->ci", np.linalg.pinv(arms, rtol=1e-9), rises))

    def _between_cells(self, values: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """The rises to the facets, from one value in each cell. They stay within the neighbours' values, after Barth
        and Jespersen; so a ramp slopes, and a step stays a step."""
        domain = self._domain
        gaps = across_facets(domain, values[:, None]) - values[:, None]
        theirs = np.stack([across_facets(domain, arms[..., axis]) for axis in range(2)], axis=2)
        is_inner, gaps = np.isfinite(gaps), np.nan_to_num(gaps)
        rises = np.einsum("cfi,ci->cf", arms, self._fitted(np.nan_to_num(arms - theirs), gaps))
        room = np.where(rises > 0, gaps.max(axis=1, keepdims=True), gaps.min(axis=1, keepdims=True))
        is_felt = is_inner & (np.abs(rises) > 1e-9 * np.abs(rises).max(axis=1, keepdims=True))
        limits = np.divide(room, rises, out=np.ones_like(rises), where=is_felt)
        return np.asarray(rises * limits.min(axis=1, keepdims=True).clip(0, 1))

    @cached_property
    def risers(self) -> np.ndarray:
        """Of the level cells that share their value of gridded data with a neighbour: the step down beside each."""
        if not _is_by_cell([value for _, value in self._model.problem.materials["bottom"]]):
            return np.zeros(self.base.size)
        falls = self.base[:, None] - across_facets(self._domain, self.base[:, None])
        is_tread = (np.abs(falls) < _LEVEL * self.film).any(axis=1) & (np.abs(self.drops) < self.film).all(axis=1)
        return np.asarray(is_tread * np.nan_to_num(falls).max(axis=1, initial=0))

    @cached_property
    def above_steps(self) -> np.ndarray:
        """Return a mask by cell and facet that is true where the aquifer's base is lower in the cell beyond the facet.

        A river on such a facet runs at the foot of the step.
        """
        at_facets = self.base[:, None] - self.drops
        return np.asarray(at_facets - across_facets(self._domain, at_facets) > self.film)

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

    def depths(self, states: np.ndarray) -> np.ndarray:
        return np.where(states > self.thickness, self.thickness + (states - self.thickness) / self.elasticity, states)

    def depth_slopes(self, states: np.ndarray) -> np.ndarray:
        return np.where(states > self.thickness, 1 / self.elasticity, 1.0)

    def states(self, depths: np.ndarray) -> np.ndarray:
        confined = self.thickness + (depths - self.thickness) * self.elasticity
        # The least rise above the roof must not be rounded away, or a cell would keep the slope from below it for ever.
        return np.where(depths > self.thickness, np.maximum(confined, np.nextafter(self.thickness, np.inf)), depths)

    def at_points(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The base and the thickness, at points of these cells in the mesh's coordinates."""
        arms, thinning = points - self.centres[cells], self._fitted(self.arms[cells], self.thinning[cells])
        base = self.base[cells] + np.einsum("ci,ci->c", self.slopes[cells], arms)
        return base, np.maximum(self.thickness[cells] - np.einsum("ci,ci->c", thinning, arms), 0)
