"""The mixed form that the Raviart-Thomas models share. Each of those gives its own `law`.

    K⁻¹ law(q) + ∇potential = force        capacity ∂state/∂t + div q = source

The state is the potential itself, unless an `equation_of_state` joins the two. The flux is broken between cells, and
joined again by the traces of the potential; so the residual is that of single cells.

Where the thickness varies, or round an axis, the unknown is the flux times the `weight` of the place: 2πr, say. It is
constant in steady radial flow, which coarse cells then have exactly.
"""

from functools import partial
from typing import ClassVar

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad
from ufl.classes import Zero
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.integrals import Load, at_centres, cell_projection
from darcyx.assembly.kernels import FormKernel
from darcyx.case.formulas import Node
from darcyx.case.physics import FINITE, MODELS, Physics, Property
from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.domain.traces import Traces
from darcyx.formats.errors import CaseError
from darcyx.models.base import CellPotential, Forms, Model, Part, unknown_of
from darcyx.models.conforming import conforming_forms
from darcyx.models.protocol import Evaluation, Junction, Nonlinearity, Speed, Structure, Unknown
from darcyx.models.terms import mixed_cells as terms
from darcyx.models.terms.algebra import mean, norm
from darcyx.models.terms.confined_rivers import ConfinedTurn
from darcyx.models.terms.flat_cells import FluxShape
from darcyx.models.terms.mixed_boundaries import FacetTerms
from darcyx.models.terms.pipes.flow import Pipes, place_pipes
from darcyx.models.terms.rivers import Rivers
from darcyx.models.terms.rock import PORE_REYNOLDS_LIMIT
from darcyx.models.terms.sources import Sources
from darcyx.models.terms.switches import switch
from darcyx.models.terms.wells.axial_skin import AxialSkin
from darcyx.models.terms.wells.bores import BoreTerms, Gradient, in_turns
from darcyx.models.terms.wells.local_flow import MixedElements


class MixedFlow(Model):
    """A subclass gives `law`, and may give `inverse_law`. Both find the keys of [material] in `self.material`."""

    structure: Structure = "cellwise"
    keys: ClassVar[dict[str, Property]] = {}  # that a user's own subclass adds to those of `darcy`
    takes_weight = takes_vessels = takes_pipes = takes_rivers = True
    has_threshold = False  # the law needs a finite gradient for the least flow
    skin_follows_law = False  # if not, a well's skin is a Darcy resistance, which needs a true conductivity
    potential_bounds = FINITE  # of the values that a case may give

    def law(self, q: Expr, speed: Expr) -> Expr:
        """The flux that Darcy's law would give for the gradient that drives q. `speed` is |q|, and never quite zero."""
        raise NotImplementedError

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        """The q with law(q) = w, where `size` is |w|. The solver can do without it, in a few more iterations."""
        raise NotImplementedError

    @property
    def inverse_is_exact(self) -> bool:
        return self._has_inverse

    @property
    def is_darcian(self) -> bool:
        """If so, `law` is not called."""
        return False

    def has_symmetric_law(self) -> bool:
        return self.is_darcian or self.is_isotropic

    def equation_of_state(self, dx: ufl.Measure) -> Nonlinearity | None:
        return None

    def state_of(self, name: str, value: Expr) -> Expr:
        return self.fluid.potential(name, value)

    def in_step(self, rate: Expr) -> Expr:
        """The value that a source has for a step: here, that at its end."""
        return rate

    def follow_solution(self) -> None:
        """Bring up to date those coefficients that depend on the present unknowns; here there are none."""

    def gradient_near_wells(self, group: int) -> Gradient:
        """Return the law of the radial flow between this group of wellbores and their cells."""
        return self._gradient_for

    def reynolds(self) -> Expr | None:
        return self.rock.reynolds(self.flux)

    @classmethod
    def physics(cls) -> tuple[Physics, ...]:
        return tuple(physics.extended(**cls.keys) for physics in MODELS["darcy"])

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        k, resistivity = problem.degree, self.rock.resistivity
        self.is_isotropic = not resistivity.ufl_shape
        self._has_inverse = type(self).inverse_law is not MixedFlow.inverse_law
        self._dx, self._potential_degree, self._data_degree = domain.dx(2 * k + 2), 3 * k + 1, 2 * k + 4
        self.choose_datum()
        self._conduits = conduits = place_pipes(self, MixedElements("RT", k))
        self._pipe_walls = conduits.walls if conduits else []
        self.sources = Sources(self, MixedElements("RT", k), in_conduits=conduits.taps[:, 0] if conduits else ())
        self._wells = in_turns(self, self.sources.bores)
        self._shape = FluxShape(domain, resistivity, k)
        self._prepare_rivers()
        if self.river_places:
            self.rivers = Rivers(self, self._shape.potential_offset, self.potential_bounds, self._potential_degree)
        self._create_unknowns()
        self._create_fluxes()
        self._declare_nonlinearities()
        self.read_exact()
        self._force = self.fluid.buoyancy
        if "force" in problem.sources:
            self._force += self.values.vector(problem.sources["force"])
        exact_source = self._manufacture() if problem.manufactured else None
        self.describe_fields()
        self._boundary_conditions()
        self._source_terms(exact_source)
        self._storage_term()
        anchored = [*self.sources.anchored(), *(facets[:, 0] for facets, _ in self._facets.held), self._storing_cells]
        self.anchor(anchored, self.unknowns[0], self.r, self._dx)

    def _prepare_rivers(self) -> None:
        """Set up what the rivers must know of the model, once the cells' shapes are known."""

    def _create_unknowns(self) -> None:
        domain, k = self.domain, self.problem.degree
        variant = basix.LagrangeVariant.equispaced  # so that each flux on a facet meets one trace
        self._flux_element = basix.ufl.element("RT", domain.cell_name, k + 1, variant, discontinuous=True)
        state = basix.ufl.element("DG", domain.cell_name, k)
        # A bore is one more facet of its cells, with a flux of its own; and so is each strand of the pipes.
        self._bores = [BoreTerms(domain, group, self._potential_degree) for group in self._wells]
        for terms_of_group, group in zip(self._bores, self._wells if self.skin_follows_law else (), strict=False):
            terms_of_group.let_skin_follow_law(group)
        self._bores += [BoreTerms(domain, [walls], self._potential_degree) for walls in self._pipe_walls]
        self._turns = self.rivers.turns if self.rivers else []
        turns, links = len(self._turns), len(self._turns) + len(self._bores)
        numbers = [basix.ufl.element("DG", domain.cell_name, 0)] * (links + self._inner_count())
        element = basix.ufl.mixed_element([self._flux_element, *numbers, state])
        self.w = fem.Function(domain.cellwise_space(element))
        self.q, *unknowns, self.p = ufl.split(self.w)
        self.v, *tests, self.r = ufl.TestFunctions(self.w.function_space)
        self._river_flux, self._bore_flux, self._inner = unknowns[:turns], unknowns[turns:links], unknowns[links:]
        self._river_test, self._bore_test, self._inner_test = tests[:turns], tests[turns:links], tests[links:]
        self.flux_count = self._flux_element.dim + links
        self._rows = self.w.x.array.reshape(-1, element.dim)[: domain.cells.size]
        self.states = self._rows[:, -state.dim :]
        self._river_inflows = self._rows[:, self._flux_element.dim :][:, :turns]
        if self.rivers:
            self.rivers.count_in_budget(self._river_inflows)
        self.traces = Traces(domain, k)
        self.unknowns = [unknown_of(domain, self.w), Unknown(self.traces.vector, lambda: self.traces.entries)]
        self.unknowns[0].trailing = state.dim

    def _inner_count(self) -> int:
        """Of further numbers among each cell's unknowns, which meet nothing outside it."""
        return 0

    def _create_fluxes(self) -> None:
        """Within a cell, the flux is that through its facets, less what a river delivers straight to them."""
        columns = zip(self._turns, self._river_flux, self._river_test, self._river_inflows.T, strict=True)
        self._switched = [ConfinedTurn(self.domain, turn, *column) for turn, *column in columns]
        q, resisted, v = self.q, self.q, self.v
        for item in self._switched:
            q -= item.unknown * item.turn.delivery
            resisted -= item.inflow * item.turn.delivery
            v -= item.test * item.turn.delivery
        self.flux, self._flux_test = self._shape(q) / self.weight, self._shape(v)
        self._resisted = self._shape(resisted) / self.weight if self._switched else self.flux  # as the law takes it
        inflows = [item.inflow for item in self._switched]
        self._river_losses = [item.loss(self._gradient_for, inflows) for item in self._switched]
        self._bore_inflows = self._bore_flux

    def _declare_nonlinearities(self) -> None:
        self.flow_law = None
        if not self.is_darcian:
            inverse = self.inverse_law if self._has_inverse else None
            weight = self.rock.resistivity if self.has_threshold else None
            self.flow_law = Nonlinearity(
                self._darcy_flux, self._resisted, self._dx, inverse, self.inverse_is_exact, threshold_weight=weight
            )
        self._state_law = self.equation_of_state(self.domain.dx(self._potential_degree))
        weight = ufl.as_ufl(1) if self.has_threshold else None
        gradients = [
            *map(self.gradient_near_wells, range(len(self._wells))),
            *(self._gradient_for for _ in self._pipe_walls),
        ]
        self._bore_losses = [
            Nonlinearity(partial(bores.loss, gradient), ufl.as_vector([inflow]), bores.dx, threshold_weight=weight)
            for bores, gradient, inflow in zip(self._bores, gradients, self._bore_inflows, strict=True)
        ]
        self._axial_skin = None
        if self.domain.radial and self.skin_follows_law and self.problem.wells[0].skin > 0:
            self._axial_skin = AxialSkin(self, self._gradient_for, *self._flux_through_skin())
        losses = [*self._bore_losses, *self._river_losses, *([self._axial_skin.loss] if self._axial_skin else [])]
        declared = [self.flow_law, self._state_law, *(losses if self.flow_law else ())]
        self.nonlinearities = [term for term in declared if term]
        self.potential = self._potential(Evaluation())
        # Under a nonlinear law, two lines in one cell each take the other's inflow at their own slope.
        self.symmetric_law = self.has_symmetric_law() and (self.is_darcian or len(self._turns) < 2)
        self.linear = not self.nonlinearities
        self.symmetric = self.symmetric_law and not (self._state_law and self.problem.degree)

    def _flux_through_skin(self) -> tuple[Expr, Expr, Expr | int]:
        """Return the flux that the law acts on, times the weight; its test function; and the thickness it is for."""
        return self.q, self.v, 1

    def _darcy_flux(self, q: Expr, speed: Speed) -> Expr:
        return q if self.is_darcian else self.law(q, speed(q))

    def _gradient_for(self, q: Expr, speed: Speed = norm) -> Expr:
        """That drives the flux q."""
        return self.rock.resistivity * self._darcy_flux(q, speed)

    def gradient_law(self) -> Gradient | None:
        return None if self.is_darcian else self._gradient_for

    def _flux_of(self, potential: Expr) -> Expr:
        """That a potential drives; Darcy's, where the law has no inverse in closed form."""
        darcy = self.rock.conductivity * (self._force - grad(potential))
        return self.inverse_law(darcy, norm(darcy)) if self.flow_law and self.inverse_is_exact else darcy

    def _potential(self, evaluation: Evaluation) -> Expr:
        return evaluation.value(self._state_law)[0] if self._state_law else self.p

    def _law_value(self, evaluation: Evaluation) -> Expr:
        return evaluation.value(self.flow_law) if self.flow_law else self._resisted

    def _loss(self, evaluation: Evaluation, term: Nonlinearity) -> Expr:
        """Of a bore or a river, which is linear under Darcy's law."""
        return (evaluation if self.flow_law else Evaluation()).value(term)

    def cell_residual(self, evaluation: Evaluation) -> ufl.Form:
        domain, potential = self.domain, self._potential(evaluation)
        form = (
            terms.resistance(domain, self.rock.resistivity, self._law_value(evaluation), self._flux_test, self._dx)
            + terms.gradient(potential, self.v, domain.dx(self._potential_degree))
            + terms.divergence(self.q, self.r, self._dx)
            + self._facets.resistance(self.q, self.v)
            + self._storing
        )
        for leakage in self.sources.leakage:
            if not are_facets(leakage.where):
                form += terms.leakage(leakage, potential, self.r, domain.dx(self._potential_degree, leakage.where))
        for bores, term, test in zip(self._bores, self._bore_losses, self._bore_test, strict=True):
            form += bores.form(term.argument, self._loss(evaluation, term), potential, test, self.r)
        if self._axial_skin:
            form += self._axial_skin.form(evaluation)
        for item, loss in zip(self._switched, self._river_losses, strict=True):
            form += item.form(self._loss(evaluation, loss), potential, self.r)
        return form

    def _work(self, evaluation: Evaluation, flux: Expr, cells: np.ndarray) -> ufl.Form:
        """Of the resistance less the force, on a flux in these cells."""
        gradient = self.rock.resistivity * self._law_value(evaluation) - self._force
        return dot(gradient, self._shape(flux)) * self.domain.dx(self._dx.metadata()["quadrature_degree"], cells)

    def revise(self, evaluation: Evaluation, slack: float, may_open: bool) -> bool:
        wanted = [
            item.should_be_open(evaluation, self._loss(evaluation, loss), self.potential, self._work, slack)
            for item, loss in zip(self._switched, self._river_losses, strict=False)
        ]
        return switch(self, self._switched, wanted, may_open)

    @property
    def switches(self) -> list[np.ndarray]:
        springs = [self.pipes.held] if self.pipes and any(end.outflow_only for end in self.problem.pipe_ends) else []
        return [item.is_open.x.array for item in self._switched] + springs

    def _manufacture(self) -> Expr:
        """Complete the exact fields, and take the force from them. Returns their source."""
        name = next(name for name in self.exact if name != "flux")
        potential, state = self.fluid.potential(name, self.exact[name]), self.state_of(name, self.exact[name])
        q = self.exact.get("flux", self._flux_of(potential))
        if "flux" in self.exact or not (self.is_darcian or self.inverse_is_exact):
            self._force = self._gradient_for(q) + grad(potential)
        self.exact = self.fluid.fields(potential) | self.exact | {"flux": q}
        if (thickness := self.problem.varying_thickness) and not thickness.is_formula:
            raise CaseError("must be a formula, since [manufactured] differentiates it", thickness.key)
        storing = self.weight * self.rock.capacity * self.time_derivative(state) if self.transient else 0
        return div(self.weight * q) + storing

    def describe_fields(self) -> None:
        domain, k, q = self.domain, self.problem.degree, self.flux
        fields = self.fluid.fields(self.potential)
        degrees = dict.fromkeys(fields, k) | {"flux": k + 1}
        limit = PORE_REYNOLDS_LIMIT if self.is_darcian else None
        self.parts = [Part("fields", domain.mesh, domain.cells, fields | {"flux": q}, degrees, self.reynolds(), limit)]
        self.norms, self.porous_flux = {"flux": ("div",)}, q
        if self.transient:
            resistance = self.rock.along(q) if self.is_darcian else norm(self._gradient_for(q)) / norm(q)
            self.diffusivity = 1 / (resistance * self._capacity)

    def _boundary_conditions(self) -> None:
        self._facets = facets = FacetTerms(self, self.traces, self.v, self._rows)
        self.signs, self.fixed_traces = facets.signs, facets.fixed
        self.trace_loads, self.trace_exchanges = facets.loads, facets.exchanges
        for boundary, own in self.boundaries:
            if boundary.volume:
                facets.vessel(boundary, own)
            elif self.is_potential(boundary):
                facets.given_potential(boundary, own, self.potential_bounds)
            elif (inflow := self.given_inflow(boundary, own, self.exact.get("flux"))) is not None:
                self._given_inflow(boundary.name, inflow, own)
        if self.domain.radial:
            facets.axial_well(has_own_skin=self._axial_skin is not None)

    def _given_inflow(self, name: str, inflow: Expr, facets: np.ndarray) -> None:
        self.supply(name, self._facets.given_inflow(inflow, facets))

    def _source_terms(self, exact_source: Expr | None) -> None:
        domain, cells, r = self.domain, self.unknowns[0], self.r
        self._facets.load_potentials()
        self.load(cells, dot(self._force, self._flux_test) * domain.dx(self._data_degree))
        if exact_source is not None:
            self.supply("source", self.load(cells, self.in_step(exact_source) * r * domain.dx(self._data_degree)))
        for supply in self.sources.supplies:
            rate, where = self.in_step(supply.rate), supply.where
            if are_facets(where):
                self._given_inflow(supply.name, rate, where)
            else:
                self.supply(supply.name, self.load(cells, rate * r * domain.dx(self._data_degree, where)))
        for leakage in self.sources.leakage:
            if are_facets(leakage.where):
                self._facets.leakage(leakage, leakage.where)
                continue
            dx = domain.dx(self._potential_degree, leakage.where)
            self.load(cells, leakage.conductance * leakage.outer * r * dx)
            self.measure_flow(leakage.name, leakage.conductance * (leakage.outer - self.potential) * dx)
        self._join_bores()

    def bore_inflows(self, group: int, cells: np.ndarray) -> np.ndarray:
        """Return the present flow from a group of wellbores into each of these cells."""
        return np.asarray(self._rows[cells, self.flux_count - len(self._bores) + group])

    def _join_bores(self) -> None:
        domain, first = self.domain, self.flux_count - len(self._bores)
        for turn, (group, bores, test) in enumerate(zip(self._wells, self._bores, self._bore_test, strict=False)):
            for bore in group:
                dx = domain.dx(self._potential_degree, bore.cells)
                inflows = partial(self.bore_inflows, turn, bore.cells)
                top = self.sources.join(bore, Junction(Load(domain, bores.share * test * dx)), inflows)
                # Where the potential cannot take the fluid's weight in, the bore's column has that of the cell's.
                self.load(
                    self.unknowns[0],
                    bores.share
                    * self.fluid.buoyancy[domain.dimension - 1]
                    * (domain.elevation - self.values.constant(top))
                    * test
                    * dx,
                )
        if self._conduits:
            column = first + len(self._wells)
            self.pipes = Pipes(self, self._conduits, column, self._rows[:, column : self.flux_count])

    def _storage_term(self) -> None:
        domain, self._storing, self._storing_cells = self.domain, 0, self.domain.cells[:0]
        self.evolving = np.zeros(sum(unknown.owned for unknown in self.unknowns), dtype=bool)
        if self.transient:
            capacity = self.weight * self._capacity
            self._storing = self._storage_form(capacity)
            stored = FormKernel(domain, capacity * self.r * self._dx).rows()
            self.storage, self._storing_cells = (self.unknowns[0], stored.ravel()), np.flatnonzero(stored.any(axis=1))
            self.evolving[: stored.size].reshape(stored.shape)[self._storing_cells, -self.states.shape[1] :] = True

    @property
    def _capacity(self) -> Expr:
        return self.rock.capacity

    def _storage_form(self, capacity: Expr) -> ufl.Form:
        rate = self.rate_of(self.w)[self.w.ufl_shape[0] - 1]  # of the state, which comes last
        return terms.storage(self.domain, capacity, rate, self.r, self._dx)

    def unknown_count(self) -> int:
        # A facet's flux counts once, as its trace does.
        doubled = self.traces.entries.shape[1] + len(self._bore_flux) + len(self._river_flux) + len(self._inner)
        return super().unknown_count() - doubled * self.domain.cell_count

    def start(self) -> None:
        problem, domain = self.problem, self.domain
        given = problem.initial if set(problem.initial) - {"flux"} else problem.manufactured | problem.initial
        name = next((name for name in given if name != "flux"), problem.physics.potential)
        value, sloping = self.values.constant(0), False
        if name in given:
            bounds = FINITE if problem.manufactured else self.potential_bounds
            value = self.values.scalar(given[name], bounds=bounds, initial=True)
            sloping = isinstance(given[name].content, Node) and bool(given[name].variables - {"t"})
        self.set_start(name, value)
        if "flux" in given:
            flux = self.values.vector(given["flux"], initial=True)
        elif sloping and (self.is_darcian or self.inverse_is_exact):
            flux = self._flux_of(self.fluid.potential(name, value))
        else:
            return
        coefficients = cell_projection(
            domain, self.weight * flux, domain.cellwise_space(self._flux_element), 2 * problem.degree + 2
        )
        self._rows[:, : coefficients.shape[1]] = np.nan_to_num(coefficients, posinf=0, neginf=0)

    def set_start(self, name: str, value: Expr) -> None:
        self.states[:] = self.projected(self.state_of(name, value))

    def projected(self, value: Expr) -> np.ndarray:
        """Its coefficients as a state. In a flat cell that is not its mean, but its value beside the centroid."""
        domain, degree, offsets = self.domain, self._data_degree + 2, self._shape.potential_offset
        coefficients = cell_projection(domain, value, domain.discontinuous(self.problem.degree), degree)
        if offsets is None:
            return coefficients
        linear = fem.Function(domain.discontinuous(1))
        nodal = cell_projection(domain, value, linear.function_space, degree)
        linear.x.array[: nodal.size] = nodal.ravel()
        slopes = at_centres(domain, grad(linear), domain.cells)
        return np.asarray(coefficients + (slopes * offsets[domain.cells]).sum(axis=1, keepdims=True))

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        if self.problem.degree:
            return None
        slope = self._force - self.rock.resistivity * self._law_value(evaluation)
        # Towards a closed wall the potential levels off, unless a force holds the fluid against it.
        driven = [facets for facets, _ in self.trace_loads] + [self.closed] * (not isinstance(self._force, Zero))
        solved = [(facets, partial(self.traces.on_facets, facets)) for facets in driven] + self._facets.walls
        degree = self._dx.metadata()["quadrature_degree"]
        source = sum(supply.rate for supply in self.sources.supplies if supply.where is None and self.is_darcian)
        curvature = source / (self.weight * mean(self.rock.conductivity))
        offsets = self._shape.potential_offset
        return CellPotential(self.potential, slope, degree, self._facets.held, solved, offsets, curvature)

    def forms(self) -> Forms:
        residual = self.cell_residual(Evaluation()) - sum(load.form for load in self.unknowns[0].loads)
        residual -= self.wall_loads(self.w.function_space)
        of_pipes = zip(self._bores[len(self._wells) :], self._bore_test[len(self._wells) :], strict=True)
        for strand, (walls, test) in enumerate(of_pipes):
            assert self.pipes is not None
            residual -= walls.share * self.pipes.at_walls(strand) * test * walls.dx
        return conforming_forms(residual, self.w, float(self.datum.value))
