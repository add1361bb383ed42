"""Sources, recharge, leakage and wells, as terms of a porous medium's mass balance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.integrals import at_centres, volumes
from darcyx.assembly.parallel import total
from darcyx.case.physics import POSITIVE
from darcyx.domain.boundaries import facets_without
from darcyx.domain.points import Locator
from darcyx.domain.surface import top_facets
from darcyx.domain.wells import place_well
from darcyx.models.base import GivenLevel, Model
from darcyx.models.terms.algebra import as_matrix
from darcyx.models.terms.wells.bores import Bore, Bores
from darcyx.models.terms.wells.local_flow import Elements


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


class Sources:
    """`elements` are those of the model's porous medium; `cells` are its owned cells, or None for all."""

    def __init__(self, model: Model, elements: Elements, cells: np.ndarray | None = None) -> None:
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
                outer = model.fluid.potential(leakage.kind, values.scalar(leakage.value, top))
                resistance = values.scalar(leakage.resistance, top, POSITIVE)
                model.given_levels.append(
                    GivenLevel(leakage.kind, leakage.value, model.domain.cells if top is None else top)
                )
                self.leakage.append(Exchange("leakage", plan_area / resistance, outer, top))
        if problem.wells:
            self._place_wells(as_matrix(model.rock.resistivity, model.domain.dimension), elements)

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
            yield domain.in_cells(cells, share / whole) * model.n[domain.dimension - 1], facets[free]
        if domain.any(~free):  # a facet with a given potential takes no second condition, so its cell gets the water
            cells, areas = by_cell(uncovered, ~free)
            yield domain.in_cells(cells, areas / volumes(domain, cells)), cells

    def _place_wells(self, resistivity: Expr, elements: Elements) -> None:
        domain, values = self._model.domain, self._model.values
        locator = Locator(domain)
        allowed = np.isin(domain.cells, domain.cells if self._cells is None else self._cells)
        bores = Bores(self._model, locator, resistivity, elements, allowed)
        for well in self._model.problem.wells:
            screen = place_well(domain, locator, well, allowed)
            cells, given = screen.cells, values.scalar(well.value, screen.cells)
            if well.kind != "rate":
                self.bores.append(bores.make(well, screen, self._model.fluid.potential(well.kind, given)))
                self._model.given_levels.append(GivenLevel(well.kind, well.value, cells))
                continue
            # Each layer gives in proportion to its transmissivity.
            conductivities = np.linalg.inv(at_centres(domain, resistivity, cells))
            shares = screen.lengths * np.sqrt(np.linalg.det(screen.across @ conductivities @ screen.across.T))
            shares /= total(domain.comm, shares.sum()) * domain.thickness * volumes(domain, cells)
            self.supplies.append(Supply(well.name, given * domain.in_cells(cells, shares), cells))

    def exchanges(self) -> Iterator[Exchange]:
        """Leakage, and the wells with the conductance that they have under Darcy's law."""
        domain = self._model.domain
        yield from self.leakage
        for bore in self.bores:
            per_volume = domain.in_cells(bore.cells, bore.conductances / volumes(domain, bore.cells))
            yield Exchange(bore.well.name, per_volume, bore.potential, bore.cells)

    def anchored(self) -> list[np.ndarray]:
        everywhere = self._model.domain.cells
        places = [everywhere if leakage.where is None else leakage.where for leakage in self.leakage]
        leaking = [where[:, 0] if are_facets(where) else where for where in places]
        return leaking + [bore.cells for bore in self.bores]
