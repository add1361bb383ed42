"""A water table in plan view, after Dupuit, under the `law` of any Raviart-Thomas model of a liquid.

    b K⁻¹ law(Q/b) + b ∇h = 0        ∂W/∂t + div Q = recharge        b = min(h, top) - bottom, and not below 0

Q is the discharge for each width. W is Sy b, and gains `storage` × b for each metre of head above the top.

In each cell, the law gives discharges U through the facets from the `drive` of each link. Those are the discharges Q
wherever the water is deep. Two changes keep them from taking water that is not there: see `_discharge`.
"""

import functools
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import ufl
from ufl import dot
from ufl.core.expr import Expr

from darcyx.assembly.forms import numbered
from darcyx.assembly.integrals import volumes
from darcyx.assembly.parallel import extremes
from darcyx.formats.errors import CaseError
from darcyx.models.base import CellPotential, Forms
from darcyx.models.mixed import MixedFlow
from darcyx.models.protocol import Evaluation, Nonlinearity, Structure, Unknown
from darcyx.models.terms import mixed_cells as terms
from darcyx.models.terms.aquifer import Aquifer
from darcyx.models.terms.drying_sources import DryingSources
from darcyx.models.terms.far_ends import FarEnds
from darcyx.models.terms.nodes import Shortfall
from darcyx.models.terms.rivers import Turn, flux_with_outflows
from darcyx.models.terms.saturation import Link
from darcyx.models.terms.sheets import two_point_map
from darcyx.models.terms.sources import Exchange

_SHALLOW = 0.25  # of a cell's mean thickness: from a link's upper end with less, its discharge fades
_SHEET = 2.0  # times the relief of a cell's base: water that is shallower runs as a sheet
_TRACE = 1e-6  # of a film; it keeps a dry cell's ratios finite


def _fade(share: Expr) -> Expr:
    """From 0 to 1, where it levels off."""
    capped = ufl.min_value(share, 1)
    return capped * (2 - capped)


class Unconfined(MixedFlow):
    """A cell's links are its facets, its rivers and its bores. See `DryingEquations`."""

    needs: ClassVar[dict[str, bool]] = MixedFlow.needs | {"straight": True}
    structure: Structure = "drying"
    takes_vessels = False
    aquifer: Aquifer

    def choose_datum(self) -> None:
        """It follows once the base is known."""
        if self.domain.dimension == 3 or not self.is_plan_view:
            raise CaseError(
                "a water table needs a plan view, where the flow is level and the saturated thickness is one number."
                " In 3D or in a section it is a free surface that cuts through the cells, and darcyx has no unsaturated"
                " flow above it. Take a 2D mesh in x and y, or leave `bottom` out for a confined model",
                "material.bottom",
            )

    def _inner_count(self) -> int:
        """The U of the facets and the rivers. A nonlinear law also needs the thicknesses that it is taken at."""
        thicknesses = 0 if self.is_darcian else 1 + len(self._turns) + len(self._bores)
        return self.domain.cell_facets.shape[1] + len(self._turns) + thicknesses

    def _name_thicknesses(self) -> None:
        """The cell's mean one, and that of each river and bore. As unknowns they keep a law's slopes short."""
        mean = sum(link.saturated for link in self._facet_links) / len(self._units)
        thicknesses = [mean, *(link.saturated for link in self._river_links + self._bore_links)]
        first = len(self._units) + len(self._turns)
        self._named = list(zip(self._inner[first:], self._inner_test[first:], thicknesses, strict=False))
        self.thickness_columns = self.flux_count + np.arange(first, len(self._inner))
        self._mean_thickness, *wetted = (item + self._trace for item in self._inner[first:] or thicknesses)
        self._river_wetted, self._bore_wetted = wetted[: len(self._turns)], wetted[len(self._turns) :]

    def _of_cells(self, values: np.ndarray) -> Expr:
        return self.domain.in_cells(self.domain.cells, values, 1.0)

    def _prepare_rivers(self) -> None:
        self.aquifer = Aquifer(self, self._shape.potential_offset)
        self.datum.value = self.aquifer.middle

    def _create_fluxes(self) -> None:
        domain, count, aquifer = self.domain, self.domain.cell_facets.shape[1], self.aquifer
        self._create_links()
        self._units = [
            flux_with_outflows(domain, domain.cells, np.tile(row, (domain.cells.size, 1))) for row in np.eye(count)
        ]
        self._per_volume = self._of_cells(1 / volumes(domain, domain.cells))
        self._drying = DryingSources(self, aquifer.film, self._present_depths)
        self._trace = self.values.constant(_TRACE * aquifer.film)
        self._name_thicknesses()
        self._mean_depth = sum(link.mean_depth for link in self._facet_links) / count + self._trace

        self._free, self._free_test = self._flux_from(self._inner), self._flux_from(self._inner_test)
        self._resisted = self._shape(self._free) / (self.weight * self._mean_thickness)
        self._flux_test = self._shape(self._free_test)
        given = self._flux_from([self._drying.given[1 + i] - self._drying.drawn[1 + i] for i in range(count)])
        inside = self.q - sum((q * turn.delivery for q, turn in zip(self._river_flux, self._turns, strict=True)), given)
        at_least = ufl.max_value(self._saturated, self.values.constant(aquifer.film))  # in a dry cell the flux fades
        self.flux = self._shape(inside) / self.weight * self._saturated / at_least**2

        self._switched = []
        # The facets drive a river too, so its law must not be taken at the thickness of a dry link.
        self._river_passages = [ufl.max_value(item, _SHALLOW * self._mean_thickness) for item in self._river_wetted]
        self._river_losses = [
            Nonlinearity(
                functools.partial(turn.loss, self._gradient_for),
                ufl.as_vector([turn.felt(free, self._river_flux) / passage]),
                turn.dx,
            )
            for turn, passage, free in zip(self._turns, self._river_passages, self._inner[count:], strict=False)
        ]
        self._bore_inflows = [q / wetted for q, wetted in zip(self._bore_flux, self._bore_wetted, strict=True)]
        for number, walls in enumerate(self._pipe_walls, len(self._wells)):
            self._bores[number].submerge(walls, self._bore_wetted[number])
        self.flow_passes = 2 + bool(self._turns)
        self.resisting = np.arange(self.flux_count)
        self.resisting[: count + len(self._turns)] += self.flux_count

    def _create_links(self) -> None:
        domain, aquifer, count = self.domain, self.aquifer, self.domain.cell_facets.shape[1]
        self._base, roof = self._of_cells(aquifer.base - aquifer.middle), self._of_cells(aquifer.thickness)
        self._depth = ufl.conditional(
            self.p > roof, roof + (self.p - roof) / self._of_cells(aquifer.elasticity), self.p
        )
        self._saturated = ufl.conditional(self.p > roof, roof, self.p)
        self.far_ends = FarEnds(domain, aquifer, self.traces, self.flux_count)
        outer = self.far_ends.function
        drops, thinning = self._of_cells(aquifer.drops), self._of_cells(aquifer.thinning)
        link = functools.partial(Link, self._depth, roof)
        self._facet_links = [link(outer[i], drops[i], thinning[i]) for i in range(count)]
        self._river_links = [
            link(
                turn.level - self._base + dot(turn.to_facets, drops),
                *(dot(turn.to_facets, x) for x in (drops, thinning)),
            )
            for turn in self._turns
        ]
        self._bore_links = [link(outer[i]) for i in range(count + len(self._turns), self.flux_count)]

    def _flux_from(self, outflows: list[Expr]) -> Expr:
        return sum(outflow * unit for outflow, unit in zip(outflows, self._units, strict=False))

    def _potential(self, evaluation: Evaluation) -> Expr:
        return self._base + self._depth

    def _declare_nonlinearities(self) -> None:
        super()._declare_nonlinearities()
        self.linear = self.symmetric = False

    def _flux_through_skin(self) -> tuple[Expr, Expr, Expr]:
        return self._free, self._free_test, self._mean_thickness

    def _boundary_conditions(self) -> None:
        super()._boundary_conditions()
        behind = [facets for facets, _ in self._facets.resisted]
        for facets, head in self._facets.held:
            self.far_ends.hold(facets, head)
        matrices, self.darcy_conductances = two_point_map(
            self, self._units, self._shape, np.vstack([self.closed[:0], *behind])
        )
        self._two_point = self._of_cells(matrices)
        self._relief = self._of_cells(np.abs(self.aquifer.drops).max(axis=1))

    def _given_inflow(self, name: str, inflow: Expr, facets: np.ndarray) -> None:
        self._drying.add(name, inflow, facets, self._data_degree)

    def _source_terms(self, exact_source: Expr | None) -> None:
        for supply in self.sources.supplies:
            self._drying.add(supply.name, supply.rate, supply.where, self._data_degree)
        for leakage in self.sources.leakage:
            self.measure_flow(leakage.name, self._leaking(leakage) * self._dx)
        self._join_bores()
        self.fed = np.isin(self.domain.cells, np.concatenate([[], *(item.cells for item in self._bores + self._turns)]))
        self.fed |= bool(self.sources.leakage)
        self.values.follow(self._drying.follow_time)
        self.values.follow(self.far_ends.follow_time)

    def _present_depths(self) -> np.ndarray:
        return np.column_stack([self.aquifer.depths(self.states[:, 0]), self.far_ends.over_sills])

    def _leaking(self, leakage: Exchange) -> Expr:
        inflow = leakage.conductance * (leakage.outer - self.potential)
        return inflow * ufl.conditional(inflow < 0, self._drying.fade(self._depth), 1)

    def _storage_term(self) -> None:
        """A steady solve that fails from a dry start can be approached in time."""
        super()._storage_term()
        if not self.transient:
            self._storing = self._storage_form(self.weight * self.values.constant(1))

    @property
    def _capacity(self) -> Expr:
        return self.material["specific_yield"]

    @functools.cached_property
    def _mixing(self) -> Expr:
        """From 0 in a thin sheet to 1 in deep water."""
        depth = ufl.min_value(self._mean_depth / (_SHEET * self._relief + self._trace), 1)
        return depth**2 * (3 - 2 * depth)

    def _discharge(self, facet: int, link: Link) -> Expr:
        """Out through a facet, from those that the law gives in the cell.

        The elements mix the drives of all links, and so may send water from a dry end. Where it is shallow against
        the relief of the base, each link is given its own drive alone. And a discharge fades with the depth that it
        comes from.
        """
        alone = sum(self._two_point[facet, other] * free for other, free in enumerate(self._inner[: len(self._units)]))
        outflow = self._mixing * self._inner[facet] + (1 - self._mixing) * alone
        outflow += sum(turn.to_facets[facet] * q for turn, q in zip(self._turns, self._river_flux, strict=True))
        return self._limited(outflow, link)

    def _limited(self, outflow: Expr, link: Link) -> Expr:
        source = ufl.conditional(outflow > 0, self._saturated, ufl.min_value(link.over_sill, link.thickness))
        return outflow * _fade(source / (_SHALLOW * self._mean_thickness))

    def _river_terms(self, evaluation: Evaluation, number: int, turn: Turn) -> Expr:
        """Its U is what the head would drive through the bed and the rock, and its inflow that within the limits."""
        link, place = self._river_links[number], len(self._units) + number
        free, wetted = self._inner[place], self._river_wetted[number]
        through_bed = turn.resistance * free * ufl.conditional(turn.is_per_area > 0, 1, wetted)
        drive = link.drive - sum(turn.to_facets[i] * other.drive for i, other in enumerate(self._facet_links))
        lacking = (
            self._river_passages[number] * self._loss(evaluation, self._river_losses[number])[0] + through_bed + drive
        )
        most = turn.most * ufl.conditional(turn.is_per_area > 0, wetted, 1)
        inflow, unknown = ufl.min_value(most, -self._limited(-free, link)), self._river_flux[number]
        return turn.share * (lacking * self._inner_test[place] - inflow * self._river_test[number] - unknown * self.r)

    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        domain, links, drying, count = self.domain, self._facet_links, self._drying, len(self._units)
        gradient = self._mean_thickness * self._law_value(evaluation)
        form = terms.resistance(domain, self.rock.resistivity, gradient, self._flux_test, self._dx)
        form += self._facets.resistance(self._free, self._free_test)
        # What is given on a facet passes from it to the cell, as the facet is closed beyond.
        given = [drying.inflow(1 + i, link.over_sill) for i, link in enumerate(links)]
        discharge = self._flux_from([self._discharge(i, link) + given[i] for i, link in enumerate(links)])
        form += dot(self.q - discharge, self.v) * self._dx + terms.divergence(self.q, self.r, self._dx) + self._storing
        drives = sum(link.drive * test for link, test in zip(links, self._inner_test, strict=False))
        form -= self._per_volume * (drives + (drying.inflow(0, self._depth) + sum(given)) * self.r) * domain.dx(1)
        for leakage in self.sources.leakage:
            form -= self._leaking(leakage) * self.r * self._dx
        for number, turn in enumerate(self._turns):
            unused = ufl.conditional(turn.share > 0, 0, self._inner[count + number]) * self._inner_test[count + number]
            form += self._per_volume * (self._river_flux[number] * self._river_test[number] + unused) * domain.dx(1)
            form += self._river_terms(evaluation, number, turn) * turn.dx
        for number, bore in enumerate(self._bores):
            needed = self._bore_wetted[number] * self._loss(evaluation, self._bore_losses[number])
            inflow, drive = ufl.as_vector([self._bore_flux[number]]), self._bore_links[number].drive
            form += bore.form(inflow, needed, drive, self._bore_test[number], self.r)
        if self._axial_skin:
            form += self._axial_skin.form(evaluation)
        for unknown, test, thickness in self._named:
            form += self._per_volume * (unknown - thickness) * test * domain.dx(1)
        return form

    def describe_fields(self) -> None:
        super().describe_fields()
        self.parts[0].fields["saturated_thickness"], self.parts[0].degrees["saturated_thickness"] = self._saturated, 0
        if self.diffusivity is not None:
            elastic = ufl.conditional(self._depth > self._saturated, self._of_cells(self.aquifer.elasticity), 1)
            self.diffusivity *= self._saturated / elastic

    @property
    def is_bounded(self) -> bool:
        """A dry cell's head is its base."""
        return False

    def float_level(self, unknown: Unknown, test: Expr, dx: ufl.Measure) -> None:
        raise CaseError("a steady water table needs a head on some boundary, river or well, or leakage", "boundary")

    def lowest_level(self, cells: np.ndarray) -> float:
        return extremes(self.domain.comm, self.aquifer.base[cells])[0] - float(self.datum.value)

    def start(self) -> None:
        value = self.problem.initial.get("head")
        head = self.values.scalar(value, initial=True) if value else self.values.constant(0)
        depths = self.aquifer.surface(head, [value] if value else [])[0] - self.aquifer.base
        self.states[:, 0] = self.aquifer.states(np.maximum(depths, 0))
        self.far_ends.start_beside(depths)
        if not self.domain.any(self.states > 0):
            self.domain.note("the initial head is nowhere above `bottom`, so the aquifer starts dry")

    def start_from(self, steady: Self) -> None:
        super().start_from(steady)
        self.states[:, 0] = self.aquifer.states(steady.states[:, 0])
        self.far_ends.depths[:] = steady.far_ends.depths

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        potential = super().cell_potential(evaluation)
        assert potential is not None
        # The head of a sheet, or of a dry cell, follows the base; that of a lake as shallow does not.
        of_base = self._of_cells(self.aquifer.slopes)
        of_head = -(self.rock.resistivity * self._law_value(Evaluation()))  # the solver's has no value at the centre
        runs_down = ufl.conditional(2 * dot(of_head, of_base) > dot(of_base, of_base), 1 - self._mixing, 0)
        follows = ufl.conditional(self._depth > self._trace, runs_down, 1)
        fed = [
            (facets, functools.partial(self.traces.on_facets, facets))
            for item, facets in self.boundaries
            if item.kind == "rate"
        ]
        curvature = potential.curvature * self._mixing * self._saturated / (self._saturated + self._trace) ** 2
        return replace(potential, solved=[*potential.solved, *fed], curvature=curvature, follows_base=follows)

    def shortfalls(self) -> list[Shortfall]:
        return self._drying.shortfalls() + super().shortfalls()

    def frozen(self) -> dict[str, str]:
        return super().frozen() | {"material.bottom": "the heads on the facets, which join each cell to the others"}

    def forms(self) -> Forms:
        """Of the cells alone, with the present heads on their facets."""
        residual = numbered(self.cell_residual(Evaluation()))
        return Forms(residual, ufl.derivative(residual, self.w), [self.w], float(self.datum.value))


@functools.cache
def unconfined(model: type[MixedFlow]) -> type[MixedFlow]:
    """The model's law, with a water table."""
    return type(model.__name__, (Unconfined, model), {})
