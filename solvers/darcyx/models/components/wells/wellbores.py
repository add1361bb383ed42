"""The radial flow that joins the wall of a wellbore to the cells around it, under any flow law."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import largest, total
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.domain.wells import Screen, place_well
from darcyx.models.algebra import as_matrix
from darcyx.models.components.context import Context
from darcyx.models.components.images.sides import facet_sides
from darcyx.models.components.wells.index import UniformMedium, WellIndex
from darcyx.models.components.wells.layers import AQUITARD_RATIO, ScreenLayers
from darcyx.models.protocol.nonlinearity import Gradient, Speed

MIN_LOGARITHM = 1e-3  # the least ln(r_cell / r_well), since a resistance must be positive
_MAX_LOST_LOGARITHM = 0.02  # by how much that limit may raise a well's mean logarithm
# The radii, in those of the wall, at which a well's cells are sought if that limit would raise it more.
_WIDENINGS = (1.6, 2.5, 4.0)


@dataclass(frozen=True, eq=False)
class PlaneFlow:
    """Horizontal flow between aquitards, in which the cells see a well as this fully penetrating `screen` in a uniform
    medium.
    """

    screen: Screen
    layers: ScreenLayers


@dataclass(frozen=True, eq=False)
class Wellbore:
    """A well's screen in its cells. Radial flow joins its wall, at the radius `inner`, to each cell's mean, at `inner`
    × exp(`logarithms`).
    """

    well: Well
    screen: Screen
    plane: PlaneFlow | None
    medium: UniformMedium
    cells: np.ndarray
    lengths: np.ndarray  # the length of screen in each cell, times the thickness where that varies
    inner: np.ndarray
    logarithms: np.ndarray
    # The part of the logarithms that ends at the cell's far side; in a thin aquifer, the rest is parallel flow.
    radial: np.ndarray
    layered: np.ndarray  # the part of the logarithms that layers add
    directions: np.ndarray  # in each cell, a direction across the well in which the resistivity has its geometric mean
    resistivities: np.ndarray  # the resistivities in those directions

    @property
    def screen_for_index(self) -> Screen:
        """Return the screen for which the local problem of the well index is solved."""
        return self.plane.screen if self.plane else self.screen

    @property
    def skins(self) -> np.ndarray:
        """Return the fall of potential across the skin, for a unit inflow into each cell."""
        return np.asarray(max(self.well.skin, 0) * self.resistivities / (2 * math.pi * self.lengths))

    @property
    def conductances(self) -> np.ndarray:
        """Return the inflow into each cell per unit fall of potential from the wall, under Darcy's law."""
        return np.asarray(1 / (self.resistivities * self.logarithms / (2 * math.pi * self.lengths) + self.skins))


class WellboreBuilder:
    """Makes the `Wellbore` of each well, by measuring its well index in the cells around it."""

    def __init__(self, context: Context, locator: Locator) -> None:
        self._context, self._domain, self._locator, domain = context, context.domain, locator, context.domain
        self.resistivity = as_matrix(context.medium.resistivity, domain.dimension)
        self.is_porous = np.isin(domain.cells, domain.cells_of(context.geometry.porous_cells))

    @functools.cached_property
    def index(self) -> WellIndex:
        return WellIndex(
            self._domain,
            self._context.method.elements,
            facet_sides(self._domain, self._context.boundaries),
            self._domain.cells[self.is_porous],
        )

    @functools.cached_property
    def _layer_conductivities(self) -> np.ndarray:
        """Return the horizontal and the vertical conductivity of each owned cell, or NaN if it is not porous."""
        conductivity = ufl.inv(self.resistivity)
        horizontal = ufl.sqrt(conductivity[0, 0] * conductivity[1, 1] - conductivity[0, 1] ** 2)
        both = ufl.as_vector([horizontal, 1 / self.resistivity[2, 2]])
        return np.where(self.is_porous[:, None], values_at_centres(self._domain, both, self._domain.cells), np.nan)

    def _logarithms(self, screen: Screen, medium: UniformMedium) -> np.ndarray:
        return medium.logarithms(screen, self.index.resistances(screen, screen.radius, medium))

    def are_tight(self, wellbore: Wellbore, cells: np.ndarray) -> np.ndarray:
        """Return a mask of those of these cells that are aquitards in comparison with a wellbore's own cells."""
        return np.asarray(
            self._layer_conductivities[cells, 0]
            < AQUITARD_RATIO * largest(self._domain.comm, self._layer_conductivities[wellbore.cells, 0])
        )

    def _cell_radius(self, screen: Screen, logarithms: np.ndarray) -> float:
        """Return Peaceman's equivalent radius of the cells, from the logarithms of a vertical well."""
        weighted, length = total(self._domain.comm, [screen.lengths @ logarithms, screen.lengths.sum()])
        return screen.radius * math.exp(max(weighted / length, 0))

    def _measure_screen(
        self, well: Well, screen: Screen, medium: UniformMedium, widening: float
    ) -> tuple[np.ndarray, np.ndarray, PlaneFlow | None]:
        """Return a screen's logarithms in a uniform medium, what the layers add to them, and its horizontal flow if it
        has one.
        """
        domain, cells = self._domain, screen.cells
        layers = (
            ScreenLayers(domain, self._locator, screen, self._layer_conductivities) if domain.dimension == 3 else None
        )
        if layers is None or not layers.are_layered:
            return self._logarithms(screen, medium), np.zeros(cells.size), None
        vertical = replace(well, at=tuple(layers.middle[:2]), top=None, bottom=None)
        through = place_well(domain, self._locator, vertical, self.is_porous, widening)
        in_plan = domain.mesh.geometry.x[domain.cell_nodes[cells], :2]
        if not layers.confine_flow(largest(domain.comm, np.ptp(in_plan, axis=1).min(axis=1))):
            layered = layers.beyond_uniform_medium(self._cell_radius(through, self._logarithms(through, medium)))
            return self._logarithms(screen, medium), layered, None
        on_axis = screen.start + np.outer(screen.extents.mean(axis=1), screen.axis)
        falls, _ = self.index.at_points(through, screen.radius, medium, cells, on_axis)
        logarithms = medium.logarithms(through, falls)
        return logarithms, layers.beyond_plane_flow(self._cell_radius(screen, logarithms)), PlaneFlow(through, layers)

    def make(self, well: Well, screen: Screen) -> Wellbore:
        """Return the wellbore of a well with this screen.

        The equivalent radius of a cell that is only a few radii wide lies inside the wall, which would make the index
        negative. Such a well is joined to cells a little further out.
        """
        candidates = [self._wellbore_in(well, screen, 1.0)]
        for widening in _WIDENINGS if well.radius else ():
            if candidates[-1][1] > _MAX_LOST_LOGARITHM:
                wider = place_well(self._domain, self._locator, well, self.is_porous, widening)
                candidates.append(self._wellbore_in(well, wider, widening))
        return min(candidates, key=lambda candidate: candidate[1])[0]

    def _wellbore_in(self, well: Well, screen: Screen, widening: float) -> tuple[Wellbore, float]:
        """Return the wellbore that is joined to a screen's cells, and by how much its mean logarithm had to be raised
        to make all their indices positive.
        """
        domain, cells = self._domain, screen.cells
        screen = replace(screen, radius=well.effective_radius or screen.radius)
        tensors = values_at_centres(domain, self.resistivity, cells)
        medium = UniformMedium.around(domain, screen, tensors)
        in_uniform_medium, layered, plane = self._measure_screen(well, screen, medium, widening)
        logarithms = np.maximum(in_uniform_medium + layered, MIN_LOGARITHM)
        inner = np.full(cells.size, medium.wellbore_radius(screen, screen.radius))
        widths = np.linalg.norm(
            np.ptp(domain.mesh.geometry.x[domain.cell_nodes[cells]] @ medium.stretch, axis=1), axis=1
        )
        radial = np.clip(np.log(widths / inner + widening), MIN_LOGARITHM, logarithms)
        weight = self._context.geometry.weight
        lengths = screen.lengths * (values_at_centres(domain, weight, cells) if isinstance(weight, Expr) else 1)
        lost, length = total(domain.comm, [screen.lengths @ (-in_uniform_medium).clip(min=0), screen.lengths.sum()])
        wellbore = Wellbore(
            well,
            screen,
            plane,
            medium,
            cells,
            lengths,
            inner,
            logarithms,
            radial,
            layered,
            *mean_direction(screen.across, tensors),
        )
        return wellbore, lost / length


def mean_direction(across: np.ndarray, tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a direction in the plane of `across` in which each resistivity has its geometric mean, and that mean."""
    values, vectors = np.linalg.eigh(across @ tensors @ across.mT)
    roots = np.sqrt(values)
    weights = np.sqrt(roots[:, ::-1] / roots.sum(axis=1, keepdims=True))
    return (weights[:, None] @ vectors.mT @ across)[:, 0], roots.prod(axis=1)


@dataclass(frozen=True, eq=False)
class RadialFlow:
    """The flow of an inflow per length, which is radial from the radius `inner` to `inner` × exp(`radial`), and
    parallel beyond.
    """

    gradient: Gradient
    speed: Speed
    inflow: Expr
    inner: Expr
    radial: Expr
    direction: Expr

    def fall_per_log_radius(self, fraction: float) -> Expr:
        """Return the fall of potential per unit of ln r, at this fraction of the way through the radial flow."""
        r = self.inner * ufl.exp(self.radial * fraction)
        flux = self.inflow / (2 * math.pi * r) * self.direction
        return r * ufl.dot(self.gradient(flux, self.speed), self.direction)

    def fall(self, logarithm: Expr) -> Expr:
        """Return the fall of potential over this logarithm of the radii, integrated by Gauss's rule in ln r."""
        fall = (logarithm - self.radial) * self.fall_per_log_radius(1.0)
        for point, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            fall += float(weight) / 2 * self.radial * self.fall_per_log_radius(float(1 + point) / 2)
        return fall


def colour_groups(domain: Domain, wellbores: list[Wellbore]) -> list[list[Wellbore]]:
    """Split wellbores into groups whose members share no cell."""
    groups: list[list[Wellbore]] = []
    occupied: list[set[int]] = []  # for each group, the numbers of its cells in the input mesh
    of_ranks = domain.comm.allgather([domain.cell_ids[wellbore.cells].tolist() for wellbore in wellbores])
    for wellbore, *parts in zip(wellbores, *of_ranks, strict=True):
        cells = {cell for part in parts for cell in part}
        for group, taken in zip(groups, occupied, strict=True):
            if taken.isdisjoint(cells):
                group.append(wellbore)
                taken |= cells
                break
        else:
            groups.append([wellbore])
            occupied.append(cells)
    return groups
