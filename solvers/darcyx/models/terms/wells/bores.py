"""Wells with a radius: radial flow joins the wall of the bore to its cells, under any law."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import at_centres, volumes
from darcyx.assembly.parallel import largest, total
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.domain.wells import Screen, place_well
from darcyx.models.base import Model
from darcyx.models.protocol import Speed
from darcyx.models.terms.wells.index import Rock, WellIndex
from darcyx.models.terms.wells.layers import TIGHT, Strata
from darcyx.models.terms.wells.local_flow import Elements
from darcyx.models.terms.wells.mirrors import Side

if TYPE_CHECKING:
    from darcyx.models.terms.pipes.walls import Walls

LEAST_LOGARITHM = 1e-3  # cells smaller than the bore lie on its wall

type Gradient = Callable[[Expr, Speed], Expr]  # that drives a flux


@dataclass(frozen=True, eq=False)
class PlaneFlow:
    """Between aquitards, the cells see a well as they would this `screen` through the whole of a uniform rock."""

    screen: Screen
    strata: Strata


@dataclass(frozen=True, eq=False)
class Bore:
    """Radial flow joins its wall, at the radius `inner`, to the mean of each cell, at `inner` × exp(`logarithms`)."""

    well: Well
    screen: Screen
    plane: PlaneFlow | None
    rock: Rock
    cells: np.ndarray
    lengths: np.ndarray  # times the thickness, where that varies
    inner: np.ndarray
    logarithms: np.ndarray
    radial: np.ndarray  # the part of those that lies within the cell; a thin aquifer adds a parallel flow
    layered: np.ndarray  # the part that layers add
    directions: np.ndarray  # across the well, with the mean resistance
    resistivities: np.ndarray  # in those

    @property
    def measured(self) -> Screen:
        """The screen that the local problem is solved for."""
        return self.plane.screen if self.plane else self.screen

    @property
    def skins(self) -> np.ndarray:
        """The fall of potential across the skin, for a unit inflow into each cell."""
        return np.asarray(max(self.well.skin, 0) * self.resistivities / (2 * math.pi * self.lengths))

    @property
    def conductances(self) -> np.ndarray:
        """Under Darcy's law."""
        return np.asarray(1 / (self.resistivities * self.logarithms / (2 * math.pi * self.lengths) + self.skins))


class Bores:
    """`porous` marks the owned cells that wells may draw from."""

    def __init__(
        self, model: Model, locator: Locator, resistivity: Expr, elements: Elements, porous: np.ndarray
    ) -> None:
        self._model, self._locator, self.resistivity, self._elements = model, locator, resistivity, elements
        self._domain, self._porous = model.domain, porous

    @functools.cached_property
    def index(self) -> WellIndex:
        return WellIndex(self._domain, self._elements, facet_sides(self._model), self._domain.cells[self._porous])

    @functools.cached_property
    def _layers(self) -> np.ndarray:
        """The horizontal and the vertical conductivity of each cell."""
        conductivity = ufl.inv(self.resistivity)
        horizontal = ufl.sqrt(conductivity[0, 0] * conductivity[1, 1] - conductivity[0, 1] ** 2)
        both = ufl.as_vector([horizontal, 1 / self.resistivity[2, 2]])
        return np.where(self._porous[:, None], at_centres(self._domain, both, self._domain.cells), np.nan)

    def _logarithms(self, screen: Screen, rock: Rock) -> np.ndarray:
        return rock.logarithms(screen, self.index.resistances(screen, screen.radius, rock))

    def are_tight(self, bore: Bore, cells: np.ndarray) -> np.ndarray:
        """Against the bore's own."""
        return np.asarray(self._layers[cells, 0] < TIGHT * largest(self._domain.comm, self._layers[bore.cells, 0]))

    def _cell_radius(self, screen: Screen, logarithms: np.ndarray) -> float:
        """Peaceman's, from the logarithms of a vertical well."""
        weighted, length = total(self._domain.comm, [screen.lengths @ logarithms, screen.lengths.sum()])
        return screen.radius * math.exp(max(weighted / length, 0))

    def _measure(self, well: Well, screen: Screen, rock: Rock) -> tuple[np.ndarray, np.ndarray, PlaneFlow | None]:
        """The logarithms in uniform rock, and what the layers add to those."""
        domain, cells = self._domain, screen.cells
        strata = Strata(domain, self._locator, screen, self._layers) if domain.dimension == 3 else None
        if strata is None or not strata.are_layered:
            return self._logarithms(screen, rock), np.zeros(cells.size), None
        vertical = replace(well, at=tuple(strata.middle[:2]), top=None, bottom=None)
        through = place_well(domain, self._locator, vertical, self._porous)
        in_plan = domain.mesh.geometry.x[domain.cell_nodes[cells], :2]
        if not strata.make_flow_plane(largest(domain.comm, np.ptp(in_plan, axis=1).min(axis=1))):
            layered = strata.beyond_uniform_rock(self._cell_radius(through, self._logarithms(through, rock)))
            return self._logarithms(screen, rock), layered, None
        on_axis = screen.start + np.outer(screen.extents.mean(axis=1), screen.axis)
        falls, _ = self.index.at_points(through, screen.radius, rock, cells, on_axis)
        logarithms = rock.logarithms(through, falls)
        return logarithms, strata.beyond_plane_flow(self._cell_radius(screen, logarithms)), PlaneFlow(through, strata)

    def make(self, well: Well, screen: Screen) -> Bore:
        domain, cells = self._domain, screen.cells
        screen = replace(screen, radius=well.effective_radius or screen.radius)
        tensors = at_centres(domain, self.resistivity, cells)
        rock = Rock.around(domain, screen, tensors)
        in_uniform_rock, layered, plane = self._measure(well, screen, rock)
        logarithms = np.maximum(in_uniform_rock + layered, LEAST_LOGARITHM)
        inner = np.full(cells.size, rock.bore_radius(screen, screen.radius))
        widths = np.linalg.norm(np.ptp(domain.mesh.geometry.x[domain.cell_nodes[cells]] @ rock.stretch, axis=1), axis=1)
        radial = np.clip(np.log(widths / inner), LEAST_LOGARITHM, logarithms)
        weight = self._model.weight
        lengths = screen.lengths * (at_centres(domain, weight, cells) if isinstance(weight, Expr) else 1)
        return Bore(
            well,
            screen,
            plane,
            rock,
            cells,
            lengths,
            inner,
            logarithms,
            radial,
            layered,
            *mean_direction(screen.across, tensors),
        )


def facet_sides(model: Model) -> np.ndarray:
    """The `Side` of each facet of each owned cell."""
    domain = model.domain
    sides = np.zeros(domain.cell_facets[domain.cells].shape, dtype=np.int8)
    sides[tuple(domain.outer_facets.T)] = Side.CLOSED
    for boundary, facets in model.boundaries:
        if boundary.value and model.is_potential(boundary) and not boundary.conductance:
            sides[tuple(facets.T)] = Side.OTHER if boundary.value.variables - {"t"} else Side.LEVEL
    return sides


def mean_direction(across: np.ndarray, tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each resistivity, a direction in the plane of `across` in which it has its geometric mean; and that mean."""
    values, vectors = np.linalg.eigh(across @ tensors @ across.mT)
    roots = np.sqrt(values)
    weights = np.sqrt(roots[:, ::-1] / roots.sum(axis=1, keepdims=True))
    return (weights[:, None] @ vectors.mT @ across)[:, 0], roots.prod(axis=1)


@dataclass(frozen=True, eq=False)
class RadialFlow:
    """Of an inflow per length, from the radius `inner` to `inner` × exp(`radial`), and parallel beyond."""

    gradient: Gradient
    speed: Speed
    inflow: Expr
    inner: Expr
    radial: Expr
    direction: Expr

    def per_logarithm(self, fraction: float) -> Expr:
        r = self.inner * ufl.exp(self.radial * fraction)
        flux = self.inflow / (2 * math.pi * r) * self.direction
        return r * ufl.dot(self.gradient(flux, self.speed), self.direction)

    def fall(self, logarithm: Expr) -> Expr:
        """Of the potential, by Gauss's rule in log r."""
        fall = (logarithm - self.radial) * self.per_logarithm(1.0)
        for point, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            fall += float(weight) / 2 * self.radial * self.per_logarithm(float(1 + point) / 2)
        return fall


def in_turns(model: Model, bores: list[Bore]) -> list[list[Bore]]:
    """Groups of bores that share no cell. Nearly always there is one."""
    groups: list[list[Bore]] = []
    occupants: list[dict[int, Bore]] = []  # of each group, by the cell's number in the input mesh
    of_ranks = model.domain.comm.allgather([model.domain.cell_ids[bore.cells].tolist() for bore in bores])
    for bore, *parts in zip(bores, *of_ranks, strict=True):
        cells = sorted(cell for part in parts for cell in part)
        for group, taken in zip(groups, occupants, strict=True):
            if not (rivals := [taken[cell] for cell in cells if cell in taken]):
                group.append(bore)
                taken.update(dict.fromkeys(cells, bore))
                break
            model.cautions.append(
                f"{bore.well.key} and {rivals[0].well.key} share a cell, so each feels too little of the other in its"
                " bore; refine the mesh there"
            )
        else:
            groups.append([bore])
            occupants.append(dict.fromkeys(cells, bore))
    return groups


class BoreTerms:
    """In each cell of a bore: loss(inflow) + potential = the potential of its wall. Elsewhere the inflow is zero."""

    def __init__(self, domain: Domain, bores: Sequence["Bore | Walls"], degree: int) -> None:
        self._domain, self.cells = domain, (cells := np.concatenate([bore.cells for bore in bores]))
        self.dx, self._everywhere = domain.dx(degree, cells), domain.dx(degree)
        self._length, self._inner, self._logarithm, self._radial, self._direction, self._skin = (
            domain.in_cells(cells, np.concatenate([getattr(bore, name) for bore in bores]), 1.0)
            for name in ("lengths", "inner", "logarithms", "radial", "directions", "skins")
        )
        self.share = domain.in_cells(cells, 1 / volumes(domain, cells))
        self._skin_factor: Expr | int = 0

    def let_skin_follow_law(self, bores: Sequence[Bore]) -> None:
        """Take each well's skin as so much more of ln r at its wall, in the place of a Darcy resistance."""
        self._skin.x.array[:] = 0
        factors = np.concatenate([np.full(bore.cells.size, max(bore.well.skin, 0.0)) for bore in bores])
        self._skin_factor = self._domain.in_cells(self.cells, factors)

    def submerge(self, walls: "Walls", thickness: Expr) -> None:
        """Let pipes lie in water of this changing thickness. The inflow is then that for each unit of it."""
        beyond, strength, distance = (
            self._domain.in_cells(walls.cells, values, 1.0)
            for values in (walls.parallel, walls.neighbour_strengths, walls.neighbour_distances)
        )
        alone, radial = (ufl.ln(thickness / (factor * math.pi * self._inner)) for factor in (2, 1))
        alone = ufl.max_value(alone, 0)
        beside = ufl.min_value(-ufl.ln(1 - ufl.exp(-2 * math.pi * distance / thickness)), alone)
        self._logarithm = ufl.max_value(alone + strength * beside, 0) + beyond / thickness
        self._radial = ufl.min_value(ufl.max_value(radial, 0), self._logarithm)
        self._length, self._skin = self._length / thickness, self._skin * thickness

    def loss(self, gradient: Gradient, inflow: Expr, speed: Speed) -> Expr:
        """The fall of potential from the wall to the cell; both are vectors of one entry."""
        flow = RadialFlow(gradient, speed, inflow[0] / self._length, self._inner, self._radial, self._direction)
        across_skin = self._skin * inflow[0] + self._skin_factor * flow.per_logarithm(0.0)
        return ufl.as_vector([flow.fall(self._logarithm) + across_skin])

    def form(self, inflow: Expr, loss: Expr, potential: Expr, test: Expr, balance_test: Expr) -> ufl.Form:
        """Without the wall's potential."""
        unused = ufl.conditional(self.share > 0, 0, 1) * inflow[0] * test * self._everywhere
        return self.share * ((loss[0] + potential) * test - inflow[0] * balance_test) * self.dx + unused
