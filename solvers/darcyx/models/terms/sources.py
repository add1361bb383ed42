"""Sources, recharge, leakage and wells, as terms of a porous medium's mass balance."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.integrals import Load, at_centres, volumes
from darcyx.assembly.parallel import total
from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Well
from darcyx.domain.boundaries import facets_without
from darcyx.domain.plan_cover import area_of, covered_shares
from darcyx.domain.points import Hits, Locator
from darcyx.domain.surface import top_facets
from darcyx.domain.wells import Screen, place_well, well_ends
from darcyx.formats.errors import CaseError
from darcyx.formats.stages import announce
from darcyx.models.base import GivenLevel, Model
from darcyx.models.protocol import Junction
from darcyx.models.terms.algebra import as_matrix
from darcyx.models.terms.wells.bores import Bore, Bores
from darcyx.models.terms.wells.cones import Cone, Feeder, any_near_in_plan, near_hits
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
    """`elements` are those of the model's porous medium; `cells` are its owned cells, or None for all.

    `in_conduits` has the numbers of the wells whose screens pass through a conduit.
    """

    def __init__(
        self, model: Model, elements: Elements, cells: np.ndarray | None = None, in_conduits: Iterable[int] = ()
    ) -> None:
        self._model, self._cells, self._in_conduits = model, cells, set(in_conduits)
        problem, values = model.problem, model.values
        self.supplies: list[Supply] = []
        self.leakage: list[Exchange] = []
        self.bores: list[Bore] = []
        self._feeders: list[Feeder] = []
        self._lines: list[tuple[Well, Screen, np.ndarray]] = []  # wells without a radius, and their cells' shares
        if "rate" in problem.sources:
            self.supplies.append(Supply("source", model.weight * self._distributed("rate", cells), cells))
        for plan_area, top in self._tops() if "recharge" in problem.sources or problem.leakage else ():
            if "recharge" in problem.sources:
                self.supplies.append(Supply("recharge", plan_area * self._distributed("recharge", top), top))
            if leakage := problem.leakage:
                outer = model.fluid.potential(leakage.kind, values.scalar(leakage.value, top))
                conductance = values.averaged(leakage.resistance, top, POSITIVE, reciprocal=True)
                model.given_levels.append(
                    GivenLevel(leakage.kind, leakage.value, model.domain.cells if top is None else top)
                )
                self.leakage.append(Exchange("leakage", plan_area * conductance, outer, top))
        for name in problem.source_polygons:
            self._check_cover(name)
        if problem.wells and not model.domain.radial:
            self._place_wells(as_matrix(model.rock.resistivity, model.domain.dimension), elements)

    def _distributed(self, name: str, where: np.ndarray | None) -> Expr:
        """Return `source.rate` or `source.recharge`, with its true total in each of these cells or facets."""
        model, domain = self._model, self._model.domain
        rate = model.values.averaged(model.problem.sources[name], where)
        if (polygons := model.problem.source_polygons.get(name)) is None:
            return rate
        if domain.radial or (domain.dimension == 2 and not model.is_plan_view):
            raise CaseError("needs a plan view or a 3D mesh; here, use where() in a formula", f"source.{name}.polygon")
        return rate * domain.cell_function(covered_shares(domain, polygons, domain.cells if where is None else where))

    def _check_cover(self, name: str) -> None:
        """Refuse a source's polygon that misses the mesh, and warn of one that sticks out of it."""
        domain, polygons, key = self._model.domain, self._model.problem.source_polygons[name], f"source.{name}.polygon"
        where, areas = (
            top_facets(domain)[:2] if domain.dimension == 3 else (domain.cells, volumes(domain, domain.cells))
        )
        cells = where[:, 0] if are_facets(where) else where
        inside = total(domain.comm, covered_shares(domain, polygons, where)[cells] @ areas) / area_of(polygons)
        if not inside:
            span = f"{domain.frame.place(domain.frame.lower)} to {domain.frame.place(domain.frame.upper)} m"
            raise CaseError(f"lies outside the mesh, which spans {span}", key)
        if inside < 0.999:
            self._model.cautions.append(f"{1 - inside:.1%} of {key} lies outside the mesh, and its water is left out")

    def _tops(self) -> Iterator[tuple[Expr, np.ndarray | None]]:
        """Where water from above enters, and the plan area that it has there for each unit of volume or of area."""
        model, domain = self._model, self._model.domain
        if model.is_plan_view:
            per_depth = 1 / model.depth
            yield (
                model.weight * (per_depth if isinstance(per_depth, Expr) else model.values.constant(per_depth)),
                self._cells,
            )
            return
        facets, plan, uncovered = top_facets(domain)
        if self._cells is not None:
            porous = np.isin(facets[:, 0], self._cells)
            facets, plan, uncovered = facets[porous], plan[porous], uncovered[porous]
        if domain.dimension == 2 and not domain.radial:
            domain.note("the mesh is a vertical section, so recharge and leakage enter through its top")
        held = [own for boundary, own in model.boundaries if model.is_potential(boundary)]
        free = np.isin(domain.facet_numbers(facets), domain.facet_numbers(facets_without(domain, held)))

        def by_cell(areas: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cells, index = np.unique(facets[chosen, 0], return_inverse=True)
            return cells, np.bincount(index, areas[chosen], cells.size)

        if domain.any(free) or not domain.any(~free):
            (cells, whole), (_, share) = by_cell(plan, free), by_cell(uncovered, free)
            yield model.weight * domain.in_cells(cells, share / whole) * model.n[domain.dimension - 1], facets[free]
        if domain.any(~free):  # a facet with a given potential takes no second condition, so its cell gets the water
            cells, areas = by_cell(uncovered, ~free)
            yield model.weight * domain.in_cells(cells, areas / volumes(domain, cells)), cells

    def _place_wells(self, resistivity: Expr, elements: Elements) -> None:
        model, domain = self._model, self._model.domain
        locator = Locator(domain)
        allowed = np.isin(domain.cells, domain.cells if self._cells is None else self._cells)
        self._factory = Bores(model, locator, resistivity, elements, allowed)
        for number, well in enumerate(model.problem.wells):
            announce(f"placing well {number + 1} of {len(model.problem.wells)}")
            screen = place_well(domain, locator, well, allowed)
            if well.radius:
                self.bores.append(self._factory.make(well, screen))
            if well.radius or number in self._in_conduits:
                continue
            # A line has no potential of its own, so each layer gives in proportion to its transmissivity.
            cells = screen.cells
            conductivities = np.linalg.inv(at_centres(domain, resistivity, cells))
            shares = screen.lengths * np.sqrt(np.linalg.det(screen.across @ conductivities @ screen.across.T))
            shares /= total(domain.comm, shares.sum()) * domain.thickness
            rate = model.values.scalar(well.value, cells)
            self.supplies.append(
                Supply(well.name, rate * domain.in_cells(cells, shares / volumes(domain, cells)), cells)
            )
            self._lines.append((well, screen, shares))

    def join(self, bore: Bore, junction: Junction, inflows: Callable[[], np.ndarray]) -> float:
        """Make the bore a node, with present `inflows` into its cells. Returns the elevation of its pressure."""
        domain = self._model.domain
        height = max(end[domain.frame.axes[-1]] for end in well_ends(domain, bore.well))
        self._model.lumps.add_well(bore.well, junction, bore.cells, bore.conductances, height)
        self._feeders.append(Feeder(bore, inflows))
        return float(height)

    def bores_by_conductance(
        self, test: Expr, degree: int, potentials: np.ndarray
    ) -> Iterator[tuple[Expr, ufl.Measure]]:
        """Joins each bore as Darcy's law has it. The model must add ∫ conductance × potential × test for each."""
        model, domain = self._model, self._model.domain
        for index, bore in enumerate(self.bores):
            per_volume = domain.in_cells(bore.cells, bore.conductances / volumes(domain, bore.cells))
            gauge = Load(domain, per_volume * test * (dx := domain.dx(degree, bore.cells)))

            def inflows(index: int = index, bore: Bore = bore, gauge: Load = gauge) -> np.ndarray:
                return np.asarray(bore.conductances * model.nodes.walls()[index] - gauge.of(potentials))

            self.join(bore, Junction(gauge, total(domain.comm, bore.conductances.sum())), inflows)
            yield per_volume, dx

    def cones(self, hits: Hits) -> list[Cone]:
        """Of the wells that some of these probes lie near."""
        domain, found = self._model.domain, []
        # Each is measured only when its turn comes, since the index keeps just its last local problem.
        lines = (
            Feeder(
                self._factory.make(well, screen), partial(self._inflows_of_line, well, shares, self._lags(screen.cells))
            )
            for well, screen, shares in self._lines
            if any_near_in_plan(domain, hits, screen.cells)
        )
        for feeder in itertools.chain(self._feeders, lines):
            if domain.any(near := near_hits(domain, hits, feeder.bore.measured.cells)):
                found.append(Cone(self._model, self._factory, feeder, hits[near]))
        return found

    def _lags(self, cells: np.ndarray) -> np.ndarray | None:
        model = self._model
        return None if model.relaxation_time is None else at_centres(model.domain, model.relaxation_time, cells)

    def _inflows_of_line(self, well: Well, shares: np.ndarray, lags: np.ndarray | None) -> np.ndarray:
        """Return the inflows that shape the cone of a well without a radius. With inertia, so does their change."""
        now, timing = self._model.values.now, self._model.problem.timing
        rate = well.value.at_time(now)
        if lags is None or timing is None or now <= timing.start:
            return shares * rate
        instant = 1e-6 * (now - timing.start)
        return np.asarray(shares * (rate + lags * (rate - well.value.at_time(now - instant)) / instant))

    def anchored(self) -> list[np.ndarray]:
        everywhere = self._model.domain.cells
        places = [everywhere if leakage.where is None else leakage.where for leakage in self.leakage]
        return [where[:, 0] if are_facets(where) else where for where in places]
