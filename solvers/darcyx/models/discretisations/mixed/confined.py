"""The hybridised Raviart-Thomas method for a porous medium that is saturated throughout.

    K⁻¹ law(q) + ∇potential = force        capacity ∂state/∂t + div q = source

For a liquid, the state is the potential itself.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad
from ufl.classes import Zero
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.integrals import cell_projection, values_at_centres
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.symbolic import norm
from darcyx.case.formulas import Node
from darcyx.case.physics import FINITE
from darcyx.formats.errors import CaseError
from darcyx.models.components.context import ExactSolution
from darcyx.models.components.pipes.component import PipeLinks
from darcyx.models.components.rivers.component import RiverLinks
from darcyx.models.components.terms import GivenInflow, GivenPotential, LinearExchange, NodeOnFacets, Term
from darcyx.models.components.wells.component import AxialWell, WellboreLinks
from darcyx.models.discretisations.mixed import cell_terms
from darcyx.models.discretisations.mixed.base import MixedModel
from darcyx.models.discretisations.mixed.conforming import conforming_forms
from darcyx.models.discretisations.mixed.river_terms import RiverTerms
from darcyx.models.mixed_flow import MixedFlow
from darcyx.models.outputs import CellPotential, Forms
from darcyx.models.protocol.nonlinearity import Evaluation, Gradient, Nonlinearity


class ConfinedModel(MixedModel):
    """A flow law in a confined aquifer or a reservoir, at any polynomial degree."""

    def __init__(self, law: MixedFlow) -> None:
        super().__init__(law)
        problem, domain = self.problem, self.domain
        self._force = self.fluid.buoyancy
        if "force" in problem.sources:
            self._force += self.values.vector(problem.sources["force"])
        self.read_exact_fields()
        exact, exact_source = self._manufactured_solution() if problem.manufactured else (None, None)

        cell = self.create_unknowns(self.place_components(self.method, exact).cell_unknowns)
        self._state_law = self.equation_of_state()
        self.potential = self._potential(Evaluation())
        self._rivers: dict[str, RiverTerms] = {}
        self._exchanges: list[LinearExchange] = []
        self._excess_losses: dict[str, FormKernel] = {}
        if exact_source is not None:
            self._add_inflow(GivenInflow("source", "manufactured", exact_source, None))
        for term in self.connect(cell):
            self._add_term(term)

        self.flux, law_argument, self._flux_test = self._fluxes_within_cells()
        self.declare_nonlinearities(law_argument, [river.loss for river in self._rivers.values()], self._state_law)
        self.linear = not self.nonlinearities
        self.symmetric = self.symmetric_law and not (self._state_law and problem.degree)
        self.load(self.unknowns[0], dot(self._force, self._flux_test) * domain.dx(self.data_degree))
        self._storing = self.storage_form(self.medium.capacity) if self.transient else 0
        storing_cells = self.add_storage(self.medium.capacity) if self.transient else domain.cells[:0]
        self.describe_fields(lambda: self.medium.capacity)
        self.fix_level(storing_cells, self.unknowns[0], cell.balance_test, self.dx)

    def equation_of_state(self) -> Nonlinearity | None:
        """Return the potential as a function of the state, or None if the two are the same."""
        return None

    def state_of(self, name: str, value: Expr) -> Expr:
        """Return the state for a value of one of the case's quantities, such as the head."""
        return self.fluid.potential(name, value)

    def source_in_step(self, rate: Expr) -> Expr:
        """Return the rate that a source has during a time step. For a liquid, that is its rate at the step's end."""
        return rate

    def gradient_near(self, term: WellboreLinks) -> Gradient:
        """Return the flow law for the radial flow between a group of wellbores and their cells."""
        return self.law.gradient

    def _add_term(self, term: Term) -> None:
        match term:
            case GivenInflow():
                self._add_inflow(term)
            case GivenPotential():
                self.add_given_potential(term)
            case LinearExchange():
                self._add_exchange(term)
            case NodeOnFacets():
                self.add_wall(term.node, term.facets, 0 if term.conductance is None else 1 / term.conductance)
            case AxialWell():
                self.add_axial_well(term, self.cell.flux, self.cell.flux_test)
            case WellboreLinks():
                self.add_wellbores(term, self.gradient_near(term))
            case PipeLinks():
                self.add_pipe_walls(term)
            case RiverLinks():
                self._rivers[term.unknown] = RiverTerms(self.domain, term, self.potential_degree, self.cell)
            case _:
                self.refuse_term(term)

    def _add_inflow(self, term: GivenInflow) -> None:
        rate = self.source_in_step(term.rate) if term.is_source else term.rate
        if are_facets(term.where):
            self.ledger.add_given(term.name, self.facets.add_inflow(rate, term.where))
        else:
            form = rate * self.cell.balance_test * self.domain.dx(self.data_degree, term.where)
            self.ledger.add_given(term.name, self.load(self.unknowns[0], form))

    def _add_exchange(self, term: LinearExchange) -> None:
        if are_facets(term.where):
            self.ledger.add(self.facets.add_exchange(term, term.where))
            return
        dx = self.domain.dx(self.potential_degree, term.where)
        self._exchanges.append(term)
        self.load(self.unknowns[0], term.conductance * term.outer * self.cell.balance_test * dx)
        self.integrated_flow(term.name, term.inflow(self.potential), self.potential_degree, term.where)

    def _fluxes_within_cells(self) -> tuple[Expr, Expr, Expr]:
        """Return the flux for the results, the flux that the law acts on, and the test function of the law.

        Within a cell, the flux is that through its facets, less what a river delivers straight to those facets.
        """
        shown = resisted = self.cell.flux
        test, inflows = self.cell.flux_test, {name: river.inflow for name, river in self._rivers.items()}
        for river in self._rivers.values():
            river.declare_loss(self.law.gradient, inflows)
            shown -= river.unknown * river.links.delivery
            resisted -= river.inflow * river.links.delivery
            test -= river.test * river.links.delivery
        shape, weight = self.flux_shape, self.geometry.weight
        return shape(shown) / weight, shape(resisted) / weight, shape(test)

    def _potential(self, evaluation: Evaluation) -> Expr:
        return evaluation.value(self._state_law)[0] if self._state_law else self.cell.state

    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        domain, potential = self.domain, self._potential(evaluation)
        q, v, r = self.cell.flux, self.cell.flux_test, self.cell.balance_test
        form = (
            cell_terms.resistance(domain, self.medium.resistivity, self.law_value(evaluation), self._flux_test, self.dx)
            + cell_terms.gradient(potential, v, domain.dx(self.potential_degree))
            + cell_terms.divergence(q, r, self.dx)
            + self.facets.resistance(q, v)
            + self._storing
        )
        for exchange in self._exchanges:  # the term of the outer potential is a load
            form += exchange.conductance * potential * r * domain.dx(self.potential_degree, exchange.where)
        for radial in self.radial_terms:
            form += radial.form(self.loss_value(evaluation, radial.loss), potential)
        if self.axial_skin:
            form += self.axial_skin.form(evaluation)
        for river in self._rivers.values():
            form += river.form(self.loss_value(evaluation, river.loss), potential)
        return form

    def excess_head_loss(self, evaluation: Evaluation, unknown: str) -> np.ndarray:
        def work(flux: Expr, cells: np.ndarray) -> ufl.Form:
            gradient = self.medium.resistivity * self.law_value(evaluation) - self._force
            return dot(gradient, self.flux_shape(flux)) * self.domain.dx(self.dx.metadata()["quadrature_degree"], cells)

        if unknown not in self._excess_losses:
            river = self._rivers[unknown]
            loss = self.loss_value(evaluation, river.loss)
            self._excess_losses[unknown] = river.excess_loss_kernel(loss, self.potential, work)
        return self._excess_losses[unknown].write_to(np.empty((self.domain.cells.size, 1)))[:, 0]

    def load_facets(self, rows: np.ndarray, facets: np.ndarray) -> None:
        rows[self.traces.columns(facets)] = self.facets.inward_signs(facets)

    def load_crossings(self, rows: np.ndarray, links: RiverLinks, cells: np.ndarray) -> None:
        assert links.is_open is not None
        rows[cells, self.cell[links.unknown].column] = links.is_open.x.array[cells]

    def _flux_of(self, potential: Expr) -> Expr:
        """Return the flux that a potential drives. If the law has no exact inverse, Darcy's flux stands in for it."""
        law, darcy = self.law, self.medium.conductivity * (self._force - grad(potential))
        return law.inverse_law(darcy, norm(darcy)) if law.inverse_is_exact and not law.is_darcian else darcy

    def _manufactured_solution(self) -> tuple[ExactSolution, Expr]:
        """Return the exact solution of [manufactured] and its source, and set the force that it needs."""
        name, weight = next(name for name in self.exact if name != "flux"), self.geometry.weight
        potential, state = self.fluid.potential(name, self.exact[name]), self.state_of(name, self.exact[name])
        q = self.exact.get("flux", self._flux_of(potential))
        if "flux" in self.exact or not (self.law.is_darcian or self.law.inverse_is_exact):
            self._force = self.law.gradient(q) + grad(potential)
        self.exact = self.fluid.fields(potential) | self.exact | {"flux": q}
        if (thickness := self.problem.varying_thickness) and not thickness.is_formula:
            raise CaseError("must be a formula, since [manufactured] differentiates it", thickness.key)
        storing = weight * self.medium.capacity * self.exact_rate(state) if self.transient else 0
        return ExactSolution(potential, q), div(weight * q) + storing

    def start_fields(self) -> None:
        problem, domain = self.problem, self.domain
        given = problem.initial if set(problem.initial) - {"flux"} else problem.manufactured | problem.initial
        name = next((name for name in given if name != "flux"), problem.physics.potential)
        value, is_sloping = self.values.constant(0), False
        if name in given:
            bounds = FINITE if problem.manufactured else self.context.potential_bounds
            value = self.values.scalar(given[name], bounds=bounds, initial=True)
            is_sloping = isinstance(given[name].content, Node) and bool(given[name].variables - {"t"})
        self.set_initial_state(name, value)
        if "flux" in given:
            flux = self.values.vector(given["flux"], initial=True)
        elif is_sloping and (self.law.is_darcian or self.law.inverse_is_exact):
            flux = self._flux_of(self.fluid.potential(name, value))
        else:
            return
        space = domain.cellwise_space(self.cell.flux_element)
        coefficients = cell_projection(domain, self.geometry.weight * flux, space, 2 * problem.degree + 2)
        self.cell.rows[:, : coefficients.shape[1]] = np.nan_to_num(coefficients, posinf=0, neginf=0)

    def set_initial_state(self, name: str, value: Expr) -> None:
        """Set the cells' states from the initial value of one of the case's quantities."""
        self.states[:] = self.projected(self.state_of(name, value))

    def projected(self, value: Expr) -> np.ndarray:
        """Return the coefficients of an expression in the state's space.

        At degree 0, a flat cell gets the value at the point that its potential belongs to, and not its mean.
        """
        domain, degree, offsets = self.domain, self.data_degree + 2, self.geometry.potential_offsets
        coefficients = cell_projection(domain, value, domain.discontinuous(self.problem.degree), degree)
        if offsets is None:
            return coefficients
        linear = fem.Function(domain.discontinuous(1))
        nodal = cell_projection(domain, value, linear.function_space, degree)
        linear.x.array[: nodal.size] = nodal.ravel()
        slopes = values_at_centres(domain, grad(linear), domain.cells)
        return np.asarray(coefficients + (slopes * offsets[domain.cells]).sum(axis=1, keepdims=True))

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        if self.problem.degree:
            return None
        # Towards a no-flow boundary the potential levels off, unless a force presses the fluid against it.
        is_forced = not isinstance(self._force, Zero)
        solved = [facets for facets, _ in self.trace_loads] + [self.boundaries.no_flow] * is_forced
        return self.reconstruction_data(evaluation, self._force, solved)

    def forms(self) -> Forms:
        residual = self.cell_residual(Evaluation()) - sum(load.form for load in self.unknowns[0].loads)
        residual -= self.wall_loads(self.w.function_space)
        walls = {term.unknown: term.walls for term in self.contribution.terms if isinstance(term, PipeLinks)}
        for radial in self.radial_terms:
            if self.pipes and radial.unknown in walls:
                residual -= (
                    radial.per_volume * self.pipes.wall_potential(walls[radial.unknown]) * radial.test * radial.dx
                )
        return conforming_forms(residual, self.w, float(self.datum.value))
