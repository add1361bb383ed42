"""Wells with a given potential, under any law."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import at_centres, volumes
from darcyx.assembly.parallel import together, total
from darcyx.case.problem import Well
from darcyx.domain.domain import Domain
from darcyx.domain.points import Locator
from darcyx.domain.wells import Screen, place_well
from darcyx.formats.errors import CaseError
from darcyx.models.base import Model
from darcyx.models.protocol import Speed
from darcyx.models.terms.wells.index import Rock, WellIndex
from darcyx.models.terms.wells.layers import layer_effect
from darcyx.models.terms.wells.local_flow import Elements
from darcyx.models.terms.wells.mirrors import Side

_LEAST_LOGARITHM = 1e-3  # cells smaller than the bore lie on its wall


@dataclass(frozen=True, eq=False)
class Bore:
    """Radial flow joins its wall, at the radius `inner`, to the mean of each cell, at `inner` × exp(`logarithms`)."""

    well: Well
    potential: Expr
    cells: np.ndarray
    lengths: np.ndarray
    inner: np.ndarray
    logarithms: np.ndarray
    radial: np.ndarray  # the part of those that lies within the cell; a thin aquifer adds a parallel flow
    directions: np.ndarray  # across the well, with the mean resistance
    conductances: np.ndarray  # under Darcy's law


class Bores:
    """`porous` marks the owned cells that wells may draw from."""

    def __init__(
        self, model: Model, locator: Locator, resistivity: Expr, elements: Elements, porous: np.ndarray
    ) -> None:
        self._model, self._locator, self._resistivity, self._elements = model, locator, resistivity, elements
        self._domain, self._porous = model.domain, porous

    @functools.cached_property
    def _index(self) -> WellIndex:
        model, domain = self._model, self._domain
        sides = np.zeros(domain.cell_facets[domain.cells].shape, dtype=np.int8)
        sides[tuple(domain.outer_facets.T)] = Side.CLOSED
        for boundary, facets in model.boundaries:
            if boundary.value and model.is_potential(boundary) and not boundary.conductance:
                sides[tuple(facets.T)] = Side.OTHER if boundary.value.variables - {"t"} else Side.LEVEL
        return WellIndex(domain, self._elements, sides, domain.cells[self._porous])

    @functools.cached_property
    def _layers(self) -> np.ndarray:
        """The horizontal and the vertical conductivity of each cell."""
        conductivity = ufl.inv(self._resistivity)
        horizontal = ufl.sqrt(conductivity[0, 0] * conductivity[1, 1] - conductivity[0, 1] ** 2)
        both = ufl.as_vector([horizontal, 1 / self._resistivity[2, 2]])
        return np.where(self._porous[:, None], at_centres(self._domain, both, self._domain.cells), np.nan)

    def _logarithms(self, screen: Screen, radius: float, rock: Rock) -> np.ndarray:
        _, resistivity = _mean_direction(screen, np.linalg.inv(rock.conductivity)[None])
        return np.asarray(2 * math.pi * self._index.resistances(screen, radius, rock) / resistivity)

    def _cell_radius(self, well: Well, rock: Rock, point: np.ndarray) -> float:
        """Peaceman's, as measured for a vertical well through this point and the whole mesh."""
        assert well.radius is not None
        vertical = replace(well, at=tuple(point[:2]), top=None, bottom=None)
        screen = place_well(self._domain, self._locator, vertical, self._porous)
        sums = [screen.lengths @ self._logarithms(screen, well.radius, rock), screen.lengths.sum()]
        weighted, length = total(self._domain.comm, sums)
        return well.radius * math.exp(weighted / length)

    def make(self, well: Well, screen: Screen, potential: Expr) -> Bore:
        assert well.radius is not None
        domain, cells = self._domain, screen.cells
        tensors = at_centres(domain, self._resistivity, cells)
        rock = Rock.around(domain, screen, tensors)
        logarithms = self._logarithms(screen, well.radius, rock)
        if domain.dimension == 3:
            cell_radius = functools.partial(self._cell_radius, well, rock)
            logarithms += layer_effect(domain, self._locator, screen, well.radius, self._layers, cell_radius)
        logarithms = np.maximum(logarithms, _LEAST_LOGARITHM)
        inner = np.full(cells.size, rock.bore_radius(screen, well.radius))
        widths = np.linalg.norm(np.ptp(domain.mesh.geometry.x[domain.cell_nodes[cells]] @ rock.stretch, axis=1), axis=1)
        radial = np.clip(np.log(widths / inner), _LEAST_LOGARITHM, logarithms)
        directions, resistivities = _mean_direction(screen, tensors)
        conductances = 2 * math.pi * screen.lengths / (resistivities * logarithms)
        return Bore(well, potential, cells, screen.lengths, inner, logarithms, radial, directions, conductances)


def _mean_direction(screen: Screen, tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each resistivity, a direction across the well in which it has its geometric mean; and that mean."""
    values, vectors = np.linalg.eigh(screen.across @ tensors @ screen.across.T)
    roots = np.sqrt(values)
    weights = np.sqrt(roots[:, ::-1] / roots.sum(axis=1, keepdims=True))
    return np.einsum("ck,cjk,ji->ci", weights, vectors, screen.across), roots.prod(axis=1)


class BoreTerms:
    """In each cell of a well: loss(inflow) + potential = the well's potential. Elsewhere the inflow is zero."""

    def __init__(self, domain: Domain, bores: list[Bore], degree: int) -> None:
        cells = np.concatenate([bore.cells for bore in bores])
        with together(domain.comm):
            if np.unique(cells).size < cells.size:
                raise CaseError("two wells with a given potential share a cell; refine the mesh there", "well")
        self.dx, self._everywhere = domain.dx(degree, cells), domain.dx(degree)
        self._length, self._inner, self._logarithm, self._radial, self._direction = (
            domain.in_cells(cells, np.concatenate([getattr(bore, name) for bore in bores]), 1.0)
            for name in ("lengths", "inner", "logarithms", "radial", "directions")
        )
        self.share = domain.in_cells(cells, 1 / volumes(domain, cells))

    def loss(self, gradient: Callable[[Expr, Speed], Expr], inflow: Expr, speed: Speed) -> Expr:
        """The fall of potential from the wall to the cell, by Gauss's rule in log r; both are vectors of one entry."""

        def per_logarithm(fraction: float) -> Expr:
            r = self._inner * ufl.exp(self._radial * fraction)
            flux = inflow[0] / (2 * math.pi * r * self._length) * self._direction
            return r * ufl.dot(gradient(flux, speed), self._direction)

        loss = (self._logarithm - self._radial) * per_logarithm(1.0)
        for point, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            loss += float(weight) / 2 * self._radial * per_logarithm(float(1 + point) / 2)
        return ufl.as_vector([loss])

    def form(self, inflow: Expr, loss: Expr, potential: Expr, test: Expr, balance_test: Expr) -> ufl.Form:
        unused = ufl.conditional(self.share > 0, 0, 1) * inflow[0] * test * self._everywhere
        return self.share * ((loss[0] + potential) * test - inflow[0] * balance_test) * self.dx + unused
