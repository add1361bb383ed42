"""Sources, recharge, leakage and wells, as terms of a porous medium's mass balance."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Well
from darcyx.domain.boundaries import facets_without
from darcyx.domain.domain import are_facets
from darcyx.domain.integrals import at_centres, volumes
from darcyx.domain.parallel import total
from darcyx.domain.points import Locator
from darcyx.domain.surface import top_facets
from darcyx.domain.wells import bore_geometry, place_well
from darcyx.models.base import Model
from darcyx.models.media import as_matrix

type Potential = Callable[[str, Expr], Expr]  # from a named quantity


@dataclass(frozen=True, eq=False)
class Supply:
    """A given inflow: per volume of some cells (None: of all), or per area of outer facets."""

    name: str
    rate: Expr
    where: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Exchange:
    """Inflow = conductance × (outer - potential), placed like a `Supply`."""

    name: str
    conductance: Expr
    outer: Expr
    where: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Bore:
    """A well with a given potential. Radial flow joins its wall, at `inner`, to each cell's mean, at `outer`."""

    well: Well
    potential: Expr
    cells: np.ndarray
    lengths: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    directions: np.ndarray
    resistivities: np.ndarray  # along those directions


class Sources:
    """`cells` are the owned porous cells, or None for all."""

    def __init__(self, model: Model, resistivity: Expr, potential: Potential, cells: np.ndarray | None = None) -> None:
        self._model, self._cells = model, cells
        problem, values = model.problem, model.values
        self.supplies: list[Supply] = []
        self.leakage: list[Exchange] = []
        self.bores: list[Bore] = []
        if "rate" in problem.sources:
            self.supplies.append(Supply("source", values.scalar(problem.sources["rate"], cells), cells))
        for plan_area, top in self._tops() if "recharge" in problem.sources or problem.leakage else ():
            if "recharge" in problem.sources:
                recharge = values.scalar(problem.sources["recharge"], top)
                self.supplies.append(Supply("recharge", plan_area * recharge, top))
            if leakage := problem.leakage:
                outer = potential(leakage.kind, values.scalar(leakage.value, top))
                resistance = values.scalar(leakage.resistance, top, POSITIVE)
                self.leakage.append(Exchange("leakage", plan_area / resistance, outer, top))
        if problem.wells:
            self._place_wells(as_matrix(resistivity, model.domain.dimension), potential)

    def _tops(self) -> Iterator[tuple[Expr, np.ndarray | None]]:
        """Where water from above enters, and the plan area that it has there for each unit of volume or of area."""
        model, domain = self._model, self._model.domain
        if model.is_plan_view:
            yield model.values.constant(1 / domain.thickness), self._cells
            return
        facets, plan, uncovered = top_facets(domain)
        if self._cells is not None:
            porous = np.isin(facets[:, 0], self._cells)
            facets, plan, uncovered = facets[porous], plan[porous], uncovered[porous]
        if domain.dimension == 2:
            domain.note("the mesh is a vertical section, so recharge and leakage enter through its top")
        held = [own for boundary, own in model.boundaries if model.is_potential(boundary)]
        free = np.isin(domain.facet_numbers(facets), domain.facet_numbers(facets_without(domain, held)))

        def by_cell(areas: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cells, index = np.unique(facets[chosen, 0], return_inverse=True)
            return cells, np.bincount(index, areas[chosen], cells.size)

        if domain.any(free) or not domain.any(~free):
            (cells, whole), (_, share) = by_cell(plan, free), by_cell(uncovered, free)
            yield self.in_cells(cells, share / whole) * model.n[domain.dimension - 1], facets[free]
        if domain.any(~free):  # a facet with a given potential takes no second condition, so its cell gets the water
            cells, areas = by_cell(uncovered, ~free)
            yield self.in_cells(cells, areas / volumes(domain, cells)), cells

    def in_cells(self, cells: np.ndarray, values: np.ndarray, elsewhere: float = 0.0) -> Expr:
        domain = self._model.domain
        table = np.full((domain.cell_ids.size, *values.shape[1:]), elsewhere)
        table[cells] = values
        return domain.cell_function(table, values.shape[1:])

    def _place_wells(self, resistivity: Expr, potential: Potential) -> None:
        domain, values = self._model.domain, self._model.values
        locator = Locator(domain)
        allowed = np.isin(domain.cells, domain.cells if self._cells is None else self._cells)
        for well in self._model.problem.wells:
            screen = place_well(domain, locator, well, allowed)
            cells, given = screen.cells, values.scalar(well.value, screen.cells)
            tensors = at_centres(domain, resistivity, cells)
            if well.kind == "rate":
                # Each layer gives in proportion to its transmissivity.
                shares = screen.lengths / np.sqrt(np.linalg.det(screen.across @ tensors @ screen.across.T))
                shares /= total(domain.comm, shares.sum()) * domain.thickness * volumes(domain, cells)
                self.supplies.append(Supply(well.name, given * self.in_cells(cells, shares), cells))
                continue
            assert well.radius is not None
            inner, outer, directions = bore_geometry(domain, screen, well.radius, tensors)
            along = np.einsum("ci,cij,cj->c", directions, tensors, directions)
            outer = np.maximum(outer, 1.001 * inner)  # cells smaller than the bore lie on its wall
            self.bores.append(
                Bore(well, potential(well.kind, given), cells, screen.lengths, inner, outer, directions, along)
            )

    def exchanges(self) -> Iterator[Exchange]:
        """Leakage, and the wells with Thiem's conductance, which holds under Darcy's law."""
        yield from self.leakage
        for bore in self.bores:
            conductance = 2 * math.pi * bore.lengths / (bore.resistivities * np.log(bore.outer / bore.inner))
            per_volume = self.in_cells(bore.cells, conductance / volumes(self._model.domain, bore.cells))
            yield Exchange(bore.well.name, per_volume, bore.potential, bore.cells)

    def anchored(self) -> list[np.ndarray]:
        everywhere = self._model.domain.cells
        places = [everywhere if leakage.where is None else leakage.where for leakage in self.leakage]
        leaking = [where[:, 0] if are_facets(where) else where for where in places]
        return leaking + [bore.cells for bore in self.bores]
