"""What the hybridised Raviart-Thomas models share, whether the porous medium is confined or has a water table.

The flux is discontinuous between cells, and is joined again by the traces, which are the potentials on the facets. So
the residual is that of single cells. Where the thickness varies, or around an axis, the unknown is the flux times
`Geometry.weight`, such as 2πr. That product is constant in steady radial flow, which coarse cells then have exactly.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Load
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.symbolic import norm
from darcyx.domain.traces import Traces
from darcyx.models.algebra import mean
from darcyx.models.components.component import Switch
from darcyx.models.components.context import Method
from darcyx.models.components.pipes.component import PipeLinks
from darcyx.models.components.rivers.component import RiverLinks
from darcyx.models.components.terms import GivenInflow, GivenPotential
from darcyx.models.components.wells.component import AxialWell, WellboreLinks
from darcyx.models.discretisations.mixed import cell_terms
from darcyx.models.discretisations.mixed.axial_skin import AxialSkin
from darcyx.models.discretisations.mixed.facet_terms import FacetTerms
from darcyx.models.discretisations.mixed.radial_terms import RadialTerms
from darcyx.models.discretisations.mixed.switching import update_switches
from darcyx.models.discretisations.mixed.unknowns import CellUnknowns
from darcyx.models.discretisations.model import Model, unknown_of
from darcyx.models.elements.flat_cells import FluxShape
from darcyx.models.elements.local_flow import MixedElements
from darcyx.models.flow_state import Flow
from darcyx.models.materials.media import PORE_REYNOLDS_LIMIT
from darcyx.models.mixed_flow import MixedFlow
from darcyx.models.outputs import CellPotential, DomainPart, FlowFields
from darcyx.models.protocol.equations import Structure, Unknown
from darcyx.models.protocol.lumped import Junction
from darcyx.models.protocol.nonlinearity import Evaluation, Gradient, Nonlinearity


class MixedModel(Model):
    """The unknowns, and the terms for boundaries and wellbores, of a mixed method for the flow law `law`."""

    structure: Structure = "cellwise"
    features = frozenset({"axisymmetry", "thickness", "vessels", "pipes", "rivers"})

    # A subclass sets the next three.
    potential: Expr
    flux: Expr
    flow_law: Nonlinearity | None

    def __init__(self, law: MixedFlow) -> None:
        super().__init__(law)
        self.law, k = law, self.problem.degree
        self.dx, self.potential_degree, self.data_degree = self.domain.dx(2 * k + 2), 3 * k + 1, 2 * k + 4
        self.flux_shape = FluxShape(self.domain, self.medium.resistivity, k)
        self.geometry = replace(
            self.geometry, potential_offsets=self.flux_shape.potential_offset, flux_shape=self.flux_shape
        )
        self.method = Method(MixedElements("RT", k))
        self.radial_terms: list[RadialTerms] = []
        self.axial_skin: AxialSkin | None = None

    def create_unknowns(self, links: Sequence[str], auxiliary: Sequence[str] = ()) -> CellUnknowns:
        """Create the traces, and the cells' unknowns with these named inflows and auxiliary numbers among them."""
        domain, k = self.domain, self.problem.degree
        self.cell = cell = CellUnknowns(domain, k, links, auxiliary)
        self.w, self.states, self.flux_count = cell.function, cell.states, cell.flow_count
        self.traces = Traces(domain, k)
        self.unknowns = [unknown_of(domain, self.w), Unknown(self.traces.vector, lambda: self.traces.entries)]
        self.unknowns[0].trailing = self.states.shape[1]
        self.evolving = np.zeros(sum(unknown.owned for unknown in self.unknowns), dtype=bool)
        self.facets = facets = FacetTerms(domain, k, self.geometry.weight, self.traces, cell)
        self.signs, self.fixed_traces = facets.signs, facets.fixed
        self.trace_loads, self.trace_exchanges = facets.loads, facets.exchanges
        return cell

    def add_given_potential(self, term: GivenPotential) -> None:
        """Write a constant-head or general-head boundary as a load on the flux."""
        self.facets.remove_traces(term.facets, term.resistance)
        self.facets.given_potentials.append((term.facets, term.potential))
        self.load(self.unknowns[0], self.facets.potential_load(term.facets, term.potential))
        self.ledger.add(Flow(term.name, term.facets, self.facets.inflows_through(term.facets)))

    def add_wall(self, name: str, facets: np.ndarray, resistance: Expr | int) -> None:
        """Give some outer facets the potential of a lumped node's wall, beyond a resistance per unit area."""
        node = self.nodes.number(name)
        self.facets.remove_traces(facets, resistance)
        self.facets.walls.append((facets, lambda: np.full(len(facets), self.nodes.walls()[node])))
        self.junctions[node] = Junction(Load(self.domain, self.facets.potential_load(facets, 1)))
        self.ledger.add(Flow(name, facets, self.facets.inflows_through(facets), is_internal=True))
        if not isinstance(resistance, Expr):
            self.wall_facets[node] = facets

    def add_axial_well(self, term: AxialWell, flux: Expr, test: Expr, thickness: Expr | int = 1) -> None:
        """Couple the well of a radial mesh. A nonlinear skin acts on this weighted flux, per unit of `thickness`."""
        well, radial = term.well, self.domain.radial
        assert radial is not None
        if well.skin > 0 and not self.law.skin_follows_law:
            skin = self.values.constant(well.skin * radial.inner) * self.medium.resistivity_along(self.n)
            self.add_wall(well.name, term.facets, skin)
            return
        self.add_wall(well.name, term.facets, 0)
        if well.skin > 0:
            self.axial_skin = AxialSkin(self.context, term, self.law.gradient, flux, test, thickness)
            del self.wall_facets[self.nodes.number(well.name)]  # a probe on the wall reads outside the skin

    def add_wellbores(self, term: WellboreLinks, gradient: Gradient, thickness: Expr | int = 1) -> None:
        """Couple a group of wellbores to their cells, by radial flow under this law through this thickness."""
        domain = self.domain
        radial = RadialTerms(domain, term.wellbores, self.potential_degree, self.cell, term.unknown)
        if self.law.skin_follows_law:
            radial.let_skin_follow_law(term.wellbores)
        radial.declare_loss(gradient, self.law.has_threshold, thickness)
        self.radial_terms.append(radial)
        for wellbore in term.wellbores:
            name, dx = wellbore.well.name, domain.dx(self.potential_degree, wellbore.cells)
            node, test = self.nodes.number(name), radial.per_volume * radial.test
            self.junctions[node] = Junction(Load(domain, test * dx))
            self.wellbore_inflows[name] = partial(self.cell[term.unknown].values.__getitem__, wellbore.cells)
            self.ledger.add(Flow(name, wellbore.cells, self.wellbore_inflows[name], is_internal=True))
            # Add the hydrostatic pressure along the wellbore, if the potential does not include the fluid's weight.
            below_top = domain.elevation - self.values.constant(self.nodes.members[node].height)
            self.load(self.unknowns[0], self.fluid.buoyancy[domain.dimension - 1] * below_top * test * dx)

    def add_pipe_walls(self, term: PipeLinks, thickness: Expr | int = 1) -> None:
        """Couple a group of pipe walls to their cells. A `thickness` that is an expression is the saturated one."""
        radial = RadialTerms(self.domain, [term.walls], self.potential_degree, self.cell, term.unknown)
        if isinstance(thickness, Expr):
            radial.submerge(term.walls, thickness)
        radial.declare_loss(self.law.gradient, self.law.has_threshold, thickness)
        self.radial_terms.append(radial)

    def declare_nonlinearities(
        self, flux: Expr, river_losses: Sequence[Nonlinearity], state_law: Nonlinearity | None = None
    ) -> None:
        """List the nonlinear terms for the solver. `flux` is the expression that the flow law acts on."""
        law, self._law_argument, self.flow_law = self.law, flux, None
        if not law.is_darcian:
            self.flow_law = Nonlinearity(
                law.darcy_flux,
                flux,
                self.dx,
                law.inverse_law if law.has_inverse else None,
                law.inverse_is_exact,
                threshold_weight=self.medium.resistivity if law.has_threshold else None,
            )
        losses = [*(radial.loss for radial in self.radial_terms), *river_losses]
        losses += [self.axial_skin.loss] if self.axial_skin else []
        self.nonlinearities = [term for term in (self.flow_law, state_law, *(losses if self.flow_law else ())) if term]
        # Under a nonlinear law, two lines in one cell each take the other's inflow at their own slope.
        self.symmetric_law = law.has_symmetric_law() and (law.is_darcian or len(river_losses) < 2)

    def law_value(self, evaluation: Evaluation) -> Expr:
        """Return law(q), the flux that Darcy's law would give for the present gradient."""
        return evaluation.value(self.flow_law) if self.flow_law else self._law_argument

    def loss_value(self, evaluation: Evaluation, loss: Nonlinearity) -> Expr:
        """Return the fall of potential from a wellbore, a pipe or a river, which is linear under Darcy's law."""
        return (evaluation if self.flow_law else Evaluation()).value(loss)[0]

    def storage_form(self, capacity: Expr) -> ufl.Form:
        """Return the storage term of the mass balance, for this amount per unit of volume and of the state."""
        rate = self.rate_of(self.w)[self.w.ufl_shape[0] - 1]  # the state is the last component
        return cell_terms.storage(self.domain, self.geometry.weight * capacity, rate, self.cell.balance_test, self.dx)

    def add_storage(self, capacity: Expr) -> np.ndarray:
        """Tell the solver and the budget what each entry stores, and return the cells that store anything."""
        stored = FormKernel(self.domain, self.geometry.weight * capacity * self.cell.balance_test * self.dx).rows()
        cells = np.flatnonzero(stored.any(axis=1))
        self.storage, self._capacities = (self.unknowns[0], stored.ravel()), stored[:, self.cell.state_columns]
        self.evolving[: stored.size].reshape(stored.shape)[cells, self.cell.state_columns] = True
        return cells

    def describe_fields(self, capacity: Callable[[], Expr]) -> None:
        """Set the fields of the results. `capacity` gives the storage coefficient, which a steady case may lack."""
        domain, law, k, q = self.domain, self.law, self.problem.degree, self.flux
        fields, derived = self.fluid.fields(self.potential), law.derived_fields(q)
        degrees = dict.fromkeys(fields, k) | {"flux": k + 1} | dict.fromkeys(derived, 0)
        fields, limit = fields | {"flux": q} | derived, PORE_REYNOLDS_LIMIT if law.is_darcian else None
        self.parts = [DomainPart("fields", domain.mesh, domain.cells, fields, degrees, law.reynolds(q), limit)]
        self.porous_flux, self.exponent = q, law.norm_exponent
        self.norms = {"flux": ("div",) if self.exponent is None else ("div", "Ls")}
        if self.transient:
            resistance = self.medium.resistivity_along(q) if law.is_darcian else norm(law.gradient(q)) / norm(q)
            self.diffusivity = 1 / (resistance * capacity())

    @abstractmethod
    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        """Return the residual form of the single cells, without the loads and without the terms of the traces."""

    def update_lagged_coefficients(self) -> None:
        return

    @property
    def switches(self) -> Sequence[Switch]:
        return self.contribution.switches

    def excess_head_loss(self, evaluation: Evaluation, unknown: str) -> np.ndarray:
        """Return, in each owned cell, the fall of potential that a switched inflow needs less the fall there is."""
        raise NotImplementedError

    def update_switches(self, evaluation: Evaluation, slack: float, may_open: bool) -> bool:
        return update_switches(self, lambda unknown: self.excess_head_loss(evaluation, unknown) - slack, may_open)

    def facet_inflows(self) -> np.ndarray:
        return self.facets.all_inflows()

    def storage_rates(self) -> np.ndarray:
        before = self.time_derivative.references[0].reshape(self.cell.rows.shape)[:, self.cell.state_columns]
        gains = np.einsum("ci,ci->c", self._capacities, self.states - before)
        return np.asarray(gains * self.time_derivative.inverse_step.value)

    def unknown_count(self) -> int:
        # The flux through a facet counts once, as its trace does. The named numbers serve only the solver.
        return super().unknown_count() - (self.traces.entries.shape[1] + len(self.cell)) * self.domain.cell_count

    def gradient_law(self) -> Gradient | None:
        return None if self.law.is_darcian else self.law.gradient

    def flow_fields(self) -> list[FlowFields]:
        (fields,), degree = super().flow_fields(), self.problem.degree
        return [replace(fields, gradient=self.law.gradient(self.flux), degree=degree, is_conservative=True)]

    def load_of_unit_rise(self, name: str) -> np.ndarray:
        """Return the load on each cell's equations if the given potential of a boundary or a river rises by one."""
        rows = np.zeros_like(self.cell.rows)
        for term in self.contribution.terms:
            if isinstance(term, GivenPotential) and term.name == name:
                self.load_facets(rows, term.facets)
        for links, cells in self.components.rivers.crossings_of(name) if self.components.rivers else ():
            self.load_crossings(rows, links, cells)
        return rows

    @abstractmethod
    def load_facets(self, rows: np.ndarray, facets: np.ndarray) -> None:
        """Write the load of a unit potential on some outer facets into the rows of the cells' equations."""

    @abstractmethod
    def load_crossings(self, rows: np.ndarray, links: RiverLinks, cells: np.ndarray) -> None:
        """Write the load of a unit stage at the crossings in some cells into the rows of the cells' equations."""

    def reconstruction_data(
        self, evaluation: Evaluation, force: Expr, solved_facets: list[np.ndarray]
    ) -> CellPotential:
        """Return the data for probes at degree 0, where the traces on `solved_facets` also bound the potential."""
        slope = force - self.medium.resistivity * self.law_value(evaluation)
        solved = [(facets, partial(self.traces.on_facets, facets)) for facets in solved_facets] + self.facets.walls
        everywhere = [term for term in self.contribution.terms if isinstance(term, GivenInflow) and term.where is None]
        source = sum(term.rate for term in everywhere if self.law.is_darcian)
        curvature = source / (self.geometry.weight * mean(self.medium.conductivity))
        degree, offsets = self.dx.metadata()["quadrature_degree"], self.geometry.potential_offsets
        return CellPotential(self.potential, slope, degree, self.facets.given_potentials, solved, offsets, curvature)
