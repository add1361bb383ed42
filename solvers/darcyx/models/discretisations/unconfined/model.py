"""An aquifer with a water table in plan view, under Dupuit's assumption and any flow law for a liquid.

    b K⁻¹ law(Q/b) + b ∇h = 0        ∂W/∂t + div Q = recharge        b = min(h, top) - bottom, and not below 0

Q is the discharge per unit width, and b is the saturated thickness. The stored water W is Sy b, and gains
`storage` × b for each metre of head above the top.

A link leads from a cell to one of its facets, rivers, wellbores or pipes. In each cell, the law gives free discharges
from the drives of the links. Those are the discharges Q wherever the water is deep. Where it is shallow, they are
limited so that they take no water that is not there.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import ufl
from ufl import dot
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.forms import with_numbered_measures
from darcyx.assembly.integrals import volumes
from darcyx.formats.errors import CaseError
from darcyx.models.components.nodes import Shortfall
from darcyx.models.components.pipes.component import PipeLinks
from darcyx.models.components.rivers.component import RiverLinks
from darcyx.models.components.terms import GivenInflow, GivenPotential, HeadDependentInflow, LinearExchange, Term
from darcyx.models.components.wells.component import AxialWell, WellboreLinks
from darcyx.models.discretisations.mixed import cell_terms
from darcyx.models.discretisations.mixed.base import MixedModel
from darcyx.models.discretisations.unconfined.far_ends import FarEnds
from darcyx.models.discretisations.unconfined.saturation import Link
from darcyx.models.discretisations.unconfined.sheets import two_point_map
from darcyx.models.discretisations.unconfined.sources import DryingSources
from darcyx.models.discretisations.unconfined.wide_wells import aquifer_shares
from darcyx.models.elements.given_outflows import flux_with_outflows
from darcyx.models.flow_state import Flow
from darcyx.models.materials.aquifer import Aquifer
from darcyx.models.mixed_flow import MixedFlow
from darcyx.models.outputs import CellPotential, FlowFields, Forms
from darcyx.models.protocol.equations import Structure
from darcyx.models.protocol.nonlinearity import Evaluation, Nonlinearity

# A discharge fades when the depth that it comes from is below this share of the cell's mean thickness.
_FADING_DEPTH_SHARE = 0.25
# Water that is shallower than this many times the relief of its cell's base runs as a sheet.
_SHEET_FLOW_DEPTH_RATIO = 2.0
_RESIDUAL_THICKNESS = 1e-6  # the share of the minimum thickness that is added to keep a dry cell's ratios finite
_MEAN_THICKNESS = "mean thickness"


def _free_discharge_name(link: str | int) -> str:
    """Return the name of the cell unknown for the discharge in a link before it is limited. A number is a facet."""
    return f"free discharge, {link}"


def _thickness_name(link: str) -> str:
    """Return the name of the cell unknown for the saturated thickness along a link."""
    return f"saturated thickness, {link}"


class UnconfinedModel(MixedModel):
    """A flow law under a water table, as `DryingEquations` describes it. A cell's state is its stored water over Sy."""

    needs: ClassVar[dict[str, bool]] = MixedModel.needs | {"straight": True}
    features = MixedModel.features - {"vessels"}
    structure: Structure = "drying"
    linear = symmetric = False

    def __init__(self, law: MixedFlow) -> None:
        super().__init__(law)
        domain = self.domain
        if domain.dimension == 3 or not self.geometry.is_plan_view:
            raise CaseError(
                "a water table needs a plan view, where the flow is level and the saturated thickness is one number."
                " In 3D or in a section it is a free surface that cuts through the cells, and darcyx has no unsaturated"
                " flow above it. Take a 2D mesh in x and y, or leave `bottom` out for a confined model",
                "material.bottom",
            )
        self.aquifer = aquifer = Aquifer(domain, self.material, self.transient, self.geometry.potential_offsets)
        self.geometry = replace(self.geometry, aquifer=aquifer)
        self.read_exact_fields()

        components, self._facet_count = self.place_components(self.method), domain.cell_facets.shape[1]
        links, rivers = components.cell_unknowns, components.rivers.cell_unknowns if components.rivers else []
        free = [_free_discharge_name(link) for link in (*range(self._facet_count), *rivers)]
        # A nonlinear law takes the thicknesses as unknowns too, which keeps the expressions of its slopes short.
        thicknesses = [] if law.is_darcian else [_MEAN_THICKNESS, *map(_thickness_name, links)]
        cell = self.create_unknowns(links, [*free, *thicknesses])
        self.thickness_columns = np.array([cell[name].column for name in thicknesses], dtype=int)
        self.law_columns = np.array([cell[name].column for name in (*free, *(n for n in links if n not in rivers))])
        self.flow_passes = 2 + bool(rivers)

        self._create_links()
        self._sources = DryingSources(domain, aquifer.min_thickness, self._present_depths)
        self._rivers: dict[RiverLinks, Nonlinearity] = {}  # each with its loss
        self._head_dependent: list[tuple[Expr, Flow]] = []
        for term in self.connect(cell):
            self._add_term(term)
        self.values.on_time_change(self._sources.update_rates)
        self.values.on_time_change(self.far_ends.update_given_heads)

        beyond_conductances = np.vstack([domain.outer_facets[:0], *(facets for facets, _ in self.facets.resistances)])
        matrices, self.darcy_conductances = two_point_map(
            self.context, self._units, self.flux_shape, beyond_conductances
        )
        self._to_two_point = self._cell_function(matrices)
        law_argument = self.flux_shape(self._free_discharge) / (self.geometry.weight * self._mean_thickness)
        self.declare_nonlinearities(law_argument, list(self._rivers.values()))
        # A steady model has a storage term too, so that a solve which fails from a dry start can be approached in time.
        specific_yield = self._specific_yield_outside_wells() if self.transient else self.values.constant(1)
        self._storing = self.storage_form(specific_yield)
        storing_cells = self.add_storage(specific_yield) if self.transient else domain.cells[:0]
        self._describe_fields()
        self.fix_level(storing_cells, self.unknowns[0], cell.balance_test, self.dx)

    def choose_datum(self) -> float:
        """Return the middle of the aquifer's base."""
        return self.aquifer.middle

    def check_level_may_float(self) -> None:
        raise CaseError("a steady water table needs a head on some boundary, river or well, or leakage", "boundary")

    def _cell_function(self, values: np.ndarray) -> Expr:
        """Return a function that has one of these values in each owned cell."""
        return self.domain.function_in_cells(self.domain.cells, values, 1.0)

    def _specific_yield_outside_wells(self) -> Expr:
        """Return the specific yield, less the part of each cell that a wide wellbore takes."""
        shares, specific_yield = (
            aquifer_shares(self.domain, self.components.wells.wellbores),
            self.material["specific_yield"],
        )
        return specific_yield if shares is None else self._cell_function(shares) * specific_yield

    def _create_links(self) -> None:
        """Write the depth of water in each cell, its links to its facets, and the free discharge through those."""
        domain, aquifer, cell, facets = self.domain, self.aquifer, self.cell, range(self._facet_count)
        self._base, self._top = (
            self._cell_function(aquifer.base - aquifer.middle),
            self._cell_function(aquifer.thickness),
        )
        self._elasticity, is_confined = self._cell_function(aquifer.elasticity), cell.state > self._top
        self._depth = ufl.conditional(is_confined, self._top + (cell.state - self._top) / self._elasticity, cell.state)
        self._saturated = ufl.conditional(is_confined, self._top, cell.state)
        self.potential = self._base + self._depth
        self.far_ends = FarEnds(domain, aquifer, self.traces, self.flux_count)
        self._drops, self._thinning = self._cell_function(aquifer.drops), self._cell_function(aquifer.thinning)
        self._facet_links = [self._link(self.far_ends.function[i], self._drops[i], self._thinning[i]) for i in facets]
        self._links: dict[str, Link] = {}  # to rivers, wellbores and pipes, by the name of their cell unknown
        self._thickness_equations: dict[str, Expr] = {}
        self._residual_thickness = self.values.constant(_RESIDUAL_THICKNESS * aquifer.min_thickness)
        mean_thickness = sum(link.saturated for link in self._facet_links) / self._facet_count
        self._mean_thickness = self._nonzero_thickness(_MEAN_THICKNESS, mean_thickness)

        self._units = [
            flux_with_outflows(domain, domain.cells, np.tile(row, (domain.cells.size, 1)))
            for row in np.eye(len(facets))
        ]
        self._per_volume = self._cell_function(1 / volumes(domain, domain.cells))
        self._free_discharge = self._flux_from([cell.expression[_free_discharge_name(i)] for i in facets])
        self._free_test = self._flux_from([cell.test[_free_discharge_name(i)] for i in facets])
        mean_depth = sum(link.mean_depth for link in self._facet_links) / self._facet_count + self._residual_thickness
        relief = self._cell_function(np.abs(aquifer.drops).max(axis=1))
        depth = ufl.min_value(mean_depth / (_SHEET_FLOW_DEPTH_RATIO * relief + self._residual_thickness), 1)
        self._deep_water_share = depth**2 * (3 - 2 * depth)  # it rises from 0 in a thin sheet to 1 in deep water

    def _link(self, far_depth: Expr, drop: Expr | float = 0.0, thinning: Expr | float = 0.0) -> Link:
        return Link(self._depth, self._top, far_depth, drop, thinning)

    def _nonzero_thickness(self, name: str, thickness: Expr) -> Expr:
        """Return a saturated thickness that is never zero.

        If the cell has an unknown of this name, it stands for it.
        """
        if name in self.cell:
            self._thickness_equations[name], thickness = thickness, self.cell.expression[name]
        return thickness + self._residual_thickness

    def _flux_from(self, outflows: Sequence[Expr]) -> Expr:
        """Return the flux that has these outflows through the facets of each cell."""
        return sum(outflow * unit for outflow, unit in zip(outflows, self._units, strict=True))

    def _present_depths(self, where: np.ndarray) -> np.ndarray:
        """Return the depth of water in some cells, or on some facets."""
        if are_facets(where):
            return self.far_ends.depths_over_sills(where)
        return self.aquifer.depths(self.states[where, 0], where)

    def _add_term(self, term: Term) -> None:
        match term:
            case GivenInflow():
                self._sources.add(term, self.data_degree, self.ledger)
            case GivenPotential():
                self.add_given_potential(term)
                self.far_ends.add_constant_head(term.facets, term.potential)
            case LinearExchange() | HeadDependentInflow():
                inflow = term.inflow(self.potential)
                inflow *= ufl.conditional(inflow < 0, self._sources.available_share(self._depth), 1)
                flow = self.integrated_flow(term.name, inflow, self.dx.metadata()["quadrature_degree"], None)
                self._head_dependent.append((inflow, flow))
            case AxialWell():
                self.add_axial_well(term, self._free_discharge, self._free_test, self._mean_thickness)
            case WellboreLinks():
                self.add_wellbores(term, self.law.gradient, self._add_link_to_wall(term.unknown))
            case PipeLinks():
                self.add_pipe_walls(term, self._add_link_to_wall(term.unknown))
            case RiverLinks():
                self._add_river(term)
            case _:
                self.refuse_term(term)

    def _add_link_to_wall(self, unknown: str) -> Expr:
        """Create the link from each cell to a wellbore or a pipe, and return its saturated thickness."""
        self._links[unknown] = self._link(self.far_ends.function[self.cell[unknown].column])
        return self._thickness_along(unknown)

    def _thickness_along(self, unknown: str) -> Expr:
        return self._nonzero_thickness(_thickness_name(unknown), self._links[unknown].saturated)

    def _river_passage(self, river: RiverLinks) -> Expr:
        """Return the thickness for a river's flow law. The facets drive a river too, so a dry link's would not do."""
        return ufl.max_value(self._thickness_along(river.unknown), _FADING_DEPTH_SHARE * self._mean_thickness)

    def _add_river(self, river: RiverLinks) -> None:
        drop, thinning = dot(river.facet_shares, self._drops), dot(river.facet_shares, self._thinning)
        self._links[river.unknown] = self._link(river.level - self._base + drop, drop, thinning)
        inflow = river.equivalent_inflow(
            self.cell.expression[_free_discharge_name(river.unknown)], self.cell.expression
        )
        self._rivers[river] = Nonlinearity(
            partial(river.loss, self.law.gradient),
            ufl.as_vector([inflow / self._river_passage(river)]),
            self.domain.dx(self.potential_degree, river.cells),
        )

    def _discharge(self, facet: int) -> Expr:
        """Return the discharge out through a facet, from the free discharges that the law gives in the cell.

        The elements mix the drives of all links, and so may send water from a dry end. Where the water is shallow
        against the relief of the base, each link therefore gets the two-point discharge of its own drive.
        """
        unknowns, deep = self.cell.expression, self._deep_water_share
        two_point = sum(
            self._to_two_point[facet, other] * unknowns[_free_discharge_name(other)]
            for other in range(self._facet_count)
        )
        outflow = deep * unknowns[_free_discharge_name(facet)] + (1 - deep) * two_point
        outflow += sum(river.facet_shares[facet] * unknowns[river.unknown] for river in self._rivers)
        return self._faded_outflow(outflow, self._facet_links[facet])

    def _faded_outflow(self, outflow: Expr, link: Link) -> Expr:
        """Return an outflow along a link, reduced smoothly to zero as the end that it comes from runs dry."""
        upstream_depth = ufl.conditional(
            outflow > 0, self._saturated, ufl.min_value(link.depth_over_sill, link.thickness)
        )
        share = ufl.min_value(upstream_depth / (_FADING_DEPTH_SHARE * self._mean_thickness), 1)
        return outflow * (share * (2 - share))

    def _river_form(self, evaluation: Evaluation, river: RiverLinks) -> ufl.Form:
        """Return a river's terms. Its free discharge is what the heads drive, and its inflow is that within limits."""
        cell, name, loss = self.cell, river.unknown, self._rivers[river]
        link, wetted, free, free_test = (
            self._links[name],
            self._thickness_along(name),
            cell.expression[_free_discharge_name(name)],
            cell.test[_free_discharge_name(name)],
        )
        through_bed = river.resistance * free * ufl.conditional(river.is_per_area > 0, 1, wetted)
        drive = link.thickness_times_fall - sum(
            river.facet_shares[i] * other.thickness_times_fall for i, other in enumerate(self._facet_links)
        )
        excess_loss = self._river_passage(river) * self.loss_value(evaluation, loss) + through_bed + drive
        max_inflow = river.max_inflow * ufl.conditional(river.is_per_area > 0, wetted, 1)
        inflow = ufl.min_value(max_inflow, -self._faded_outflow(-free, link))
        crossed = excess_loss * free_test - inflow * cell.test[name] - cell.expression[name] * cell.balance_test
        everywhere = (
            cell.expression[name] * cell.test[name] + ufl.conditional(river.per_volume > 0, 0, free) * free_test
        )
        return self._per_volume * everywhere * self.domain.dx(1) + river.per_volume * crossed * loss.dx

    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        domain, cell, links, sources = self.domain, self.cell, self._facet_links, self._sources
        q, v, r, per_cell = cell.flux, cell.flux_test, cell.balance_test, domain.dx(1)
        gradient = self._mean_thickness * self.law_value(evaluation)
        form = cell_terms.resistance(
            domain, self.medium.resistivity, gradient, self.flux_shape(self._free_test), self.dx
        )
        form += self.facets.resistance(self._free_discharge, self._free_test)
        # An inflow that is given on a facet passes from the facet to the cell, and nothing crosses the facet itself.
        given = [sources.inflow(1 + i, link.depth_over_sill) for i, link in enumerate(links)]
        discharge = self._flux_from([self._discharge(i) + inflow for i, inflow in enumerate(given)])
        form += dot(q - discharge, v) * self.dx + cell_terms.divergence(q, r, self.dx) + self._storing
        drives = sum(link.thickness_times_fall * cell.test[_free_discharge_name(i)] for i, link in enumerate(links))
        form -= self._per_volume * (drives + (sources.inflow(0, self._depth) + sum(given)) * r) * per_cell
        for inflow, _ in self._head_dependent:
            form -= inflow * r * self.dx
        for river in self._rivers:
            form += self._river_form(evaluation, river)
        for radial in self.radial_terms:
            loss = self._thickness_along(radial.unknown) * self.loss_value(evaluation, radial.loss)
            form += radial.form(loss, self._links[radial.unknown].thickness_times_fall)
        if self.axial_skin:
            form += self.axial_skin.form(evaluation)
        for name, thickness in self._thickness_equations.items():
            form += self._per_volume * (cell.expression[name] - thickness) * cell.test[name] * per_cell
        return form

    def _describe_fields(self) -> None:
        sources, cell = self._sources, self.cell
        given = self._flux_from([sources.injected[1 + i] - sources.extracted[1 + i] for i in range(self._facet_count)])
        inside = cell.flux - sum((cell.expression[river.unknown] * river.delivery for river in self._rivers), given)
        # Below the minimum saturated thickness, the flux fades to zero.
        at_least = ufl.max_value(self._saturated, self.values.constant(self.aquifer.min_thickness))
        self.flux = self.flux_shape(inside) / self.geometry.weight * self._saturated / at_least**2
        self.describe_fields(lambda: self.material["specific_yield"])
        self.parts[0].fields["saturated_thickness"], self.parts[0].degrees["saturated_thickness"] = self._saturated, 0
        if self.diffusivity is not None:
            self.diffusivity *= self._saturated / ufl.conditional(self._depth > self._saturated, self._elasticity, 1)

    def flow_fields(self) -> list[FlowFields]:
        return [replace(fields, thickness=fields.thickness * self._saturated) for fields in super().flow_fields()]

    def _saturated_thicknesses(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(self.states[cells, 0], self.aquifer.thickness[cells]))

    def load_facets(self, rows: np.ndarray, facets: np.ndarray) -> None:
        cells, columns = facets[:, 0], facets[:, 1] + self.cell[_free_discharge_name(0)].column
        rows[cells, columns] = -self._saturated_thicknesses(cells)

    def load_crossings(self, rows: np.ndarray, links: RiverLinks, cells: np.ndarray) -> None:
        rows[cells, self.cell[_free_discharge_name(links.unknown)].column] = self._saturated_thicknesses(cells)

    def exchanging_cells(self) -> np.ndarray:
        linked = [*(radial.cells for radial in self.radial_terms), *(river.cells for river in self._rivers)]
        exchanging = np.isin(self.domain.cells, np.concatenate([[], *linked]))
        for _, flow in self._head_dependent:
            exchanging |= flow.rates() != 0
        return exchanging | any(isinstance(term, LinearExchange) for term in self.contribution.terms)

    def facet_inflows(self) -> np.ndarray:
        return self._sources.add_facet_inflows(super().facet_inflows())

    @property
    def is_bounded(self) -> bool:
        """Return False, because the head of a dry cell is its base, whatever the given heads are."""
        return False

    def start_fields(self) -> None:
        value = self.problem.initial.get("head")
        head = self.values.scalar(value, initial=True) if value else self.values.constant(0)
        depths = self.aquifer.surface(head, [value] if value else [])[0] - self.aquifer.base
        self.states[:, 0] = self.aquifer.states(np.maximum(depths, 0))
        self.far_ends.start_from_adjacent_cells(depths)
        if not self.domain.any(self.states > 0):
            self.domain.note("the initial head is nowhere above `bottom`, so the aquifer starts dry")

    def start_from(self, steady: Self) -> None:
        super().start_from(steady)
        self.states[:, 0] = self.aquifer.states(steady.states[:, 0])
        self.far_ends.depths[:] = steady.far_ends.depths

    def cell_potential(self, evaluation: Evaluation) -> CellPotential:
        inflows = [term.where for term in self.contribution.terms if isinstance(term, GivenInflow)]
        potential = self.reconstruction_data(evaluation, self.fluid.buoyancy, list(filter(are_facets, inflows)))
        # The head of a sheet or of a dry cell follows the base, but that of an equally shallow lake does not.
        of_base, deep = self._cell_function(self.aquifer.slopes), self._deep_water_share
        of_head = -(self.medium.resistivity * self.law_value(Evaluation()))  # the solver's has no value at the centre
        runs_down = ufl.conditional(2 * dot(of_head, of_base) > dot(of_base, of_base), 1 - deep, 0)
        follows_base = ufl.conditional(self._depth > self._residual_thickness, runs_down, 1)
        curvature = potential.curvature * deep * self._saturated / (self._saturated + self._residual_thickness) ** 2
        return replace(potential, curvature=curvature, follows_base=follows_base)

    def shortfalls(self) -> list[Shortfall]:
        return self._sources.shortfalls() + super().shortfalls()

    def frozen_coefficients(self) -> dict[str, str]:
        return super().frozen_coefficients() | {
            "material.bottom": "the heads on the facets, which join each cell to the others"
        }

    def forms(self) -> Forms:
        """Return the forms of the single cells, with the present heads on their facets as coefficients."""
        residual = with_numbered_measures(self.cell_residual(Evaluation()))
        return Forms(residual, ufl.derivative(residual, self.w), [self.w], float(self.datum.value))
