"""A conduit in a porous matrix, after Cao, Gunzburger, Hu, Hua, Wang and Zhao (2010).

    conduit:    ∂v/∂t - div T = f,  div v = 0,  T = -p I + 2ν D(v)
    matrix:     S ∂φ/∂t + div q = s,  q = -K ∇φ
    interface:  v·n = q·n,  -n·T n = g (φ - z),  -P_τ(T n) = α ν √d / √(trace Π) P_τ(v - q),  Π = K ν / g

The conduit is solved for its head h = p/g + z, which takes gravity out of f, and its momentum is divided by g. That is
the paper's scaling η, chosen so that the two sides of the coupling are transposes of each other.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner, sym
from ufl.core.expr import Expr

from darcyx.assembly.integrals import Functional, Load, NodalValues, area
from darcyx.assembly.symbolic import norm
from darcyx.case.physics import NOT_NEGATIVE
from darcyx.case.problem import Problem
from darcyx.domain.boundaries import interface_facets, remaining_outer_facets
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.algebra import mean
from darcyx.models.components.boundaries.condition import boundary_conditions
from darcyx.models.components.component import Contribution, Solution
from darcyx.models.components.context import Context, ExactSolution, Method, PlacedBoundary
from darcyx.models.components.terms import GivenInflow, GivenPotential
from darcyx.models.data import ModelData
from darcyx.models.discretisations.blocks import LinearModel
from darcyx.models.discretisations.conduit_velocities import GivenVelocities
from darcyx.models.discretisations.continuous import ContinuousMedium
from darcyx.models.discretisations.interface_edge import edge_conductance
from darcyx.models.elements.local_flow import ContinuousElements
from darcyx.models.flow_state import EXCHANGE, Flow
from darcyx.models.materials.conduit_water import ConduitWater
from darcyx.models.materials.media import PORE_REYNOLDS_LIMIT
from darcyx.models.outputs import DomainPart, FlowFields
from darcyx.models.protocol.blocks import OpenEnd
from darcyx.models.protocol.equations import Structure

_QUADRATURE_DEGREE = 4
_DATA_DEGREE = 6


class _StokesDarcyData(ModelData):
    def make_fluid(self) -> ConduitWater:
        return ConduitWater(self.domain, self.material["gravity"], self.datum)


class StokesDarcy(LinearModel):
    """Taylor-Hood elements in the conduit, and a continuous quadratic head in the porous matrix."""

    needs: ClassVar[dict[str, bool]] = {"simplices": True, "straight": False, "ghosts": True}
    structure: Structure = "conduit"
    symmetric = False
    is_conservative = False
    reynolds_limit = 100  # for speed × hydraulic diameter / ν; above it, inertia shapes the flow at bends
    beyond_reynolds_limit = (
        "Stokes flow leaves out inertia and turbulence, and so overestimates the flow. The model navier-stokes-darcy"
        " has inertia, up to about 1000; a [[pipe]] in the model darcy has turbulent friction"
    )

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        assert problem.interface is not None
        regions = [domain.region(name, "interface.conduit") for name in problem.interface.conduit]
        self._in_conduit = np.asarray(np.any(regions, axis=0))
        super().__init__(_StokesDarcyData(problem, domain, transient, porous=~self._in_conduit))
        self._divide_domain()
        self._K, self._nu, self._g = K, nu, g = [
            self.material[name] for name in ("conductivity", "kinematic_viscosity", "gravity")
        ]
        self.viscosity = float(nu.value / g.value)
        self.read_exact_fields(lambda name: self._matrix if name in ("head", "flux") else self.conduit)
        exact = None
        if problem.manufactured:
            self.exact["flux"] = -K * grad(self.exact["head"])
            exact = ExactSolution(self.fluid.potential("head", self.exact["head"]), self.exact["flux"])
        self.place_components(Method(ContinuousElements(problem.degree)), exact)

        mixed = ufl.MixedFunctionSpace(*self.spaces)
        self._trial, self._test = (v, h, phi), (w, r, psi) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        conduit, matrix = domain.dx(_QUADRATURE_DEGREE, self.conduit), domain.dx(_QUADRATURE_DEGREE, self._matrix)
        dS, n = domain.dS(_QUADRATURE_DEGREE, self.interface), self.n("+")
        # The conduit is the "+" side of every facet of this measure.
        slip = self._slip_stress(v("+"), (-K * grad(phi))("-"), n, self._interface_friction()("-"))
        self.steady = (
            (2 * nu / g * inner(sym(grad(v)), sym(grad(w))) - h * div(w) + r * div(v)) * conduit
            + dot(K * grad(phi), grad(psi)) * matrix
            + (phi("-") * dot(w("+"), n) - psi("-") * dot(v("+"), n) + dot(slip, w("+"))) * dS
        )
        self.evolving = np.repeat([True, False, transient], [unknown.owned for unknown in self.unknowns])
        self._matrix_balance = balance = ContinuousMedium(self, self.connect({}), -K * grad(self.head))
        if transient:
            self.storing = dot(v, w) / g * conduit + self.medium.capacity * phi * psi * matrix
            balance.add_storage(matrix)
        self._add_conduit_boundaries()
        self.steady += balance.exchanges(phi, psi)
        self._force_terms()
        self._describe_fields()
        self._add_exchange()
        self.fix_level(balance.storing_cells, self.unknowns[2], ufl.TestFunction(self.spaces[2]), matrix)

    def _divide_domain(self) -> None:
        """Split the mesh into the conduit and the matrix, and create the unknowns on each."""
        domain, d = self.domain, self.domain.dimension
        inside = self._in_conduit
        self.conduit, self._matrix = domain.cells[inside[domain.cells]], domain.cells[~inside[domain.cells]]
        self.interface = interface_facets(domain, inside)
        if not domain.any([len(self.interface) > 0]):
            cause = "shares no facet with the matrix; the two must be parts of one matching mesh"
            raise CaseError(f"the conduit {cause if domain.any(~inside) else 'leaves no matrix'}", "interface.conduit")
        conduit, matrix = (domain.submesh(d, np.flatnonzero(cells)) for cells in (inside, ~inside))
        self.velocity, self.conduit_head, self.head = self.create_unknowns(
            fem.functionspace(conduit, basix.ufl.element("P", domain.cell_name, 2, shape=(d,))),
            fem.functionspace(conduit, basix.ufl.element("P", domain.cell_name, 1)),
            fem.functionspace(matrix, basix.ufl.element("P", domain.cell_name, 2)),
        )

    def _interface_friction(self) -> Expr:
        """Return the Beavers-Joseph coefficient of friction on the interface, divided by g."""
        assert self.problem.interface is not None
        d = self.domain.dimension
        alpha = self.values.scalar(self.problem.interface.slip, self.interface[:, 2:], NOT_NEGATIVE)
        trace = d * mean(self._K) * self._nu / self._g
        return alpha * self._nu * math.sqrt(d) / ufl.sqrt(trace) / self._g

    def _slip_stress(self, v: Expr, q: Expr, n: Expr, friction: Expr) -> Expr:
        """Return the tangential stress on the interface, by the law of Beavers and Joseph or by Saffman's
        simplification of it.
        """
        assert self.problem.interface is not None
        relative = v if self.problem.interface.law == "saffman" else v - q
        return friction * (relative - dot(relative, n) * n)

    def bounding_levels(self) -> np.ndarray:
        """Return the bounding levels with the conduit's heads among them, since those peak at corners and swing with
        inertia.
        """
        return np.append(super().bounding_levels(), self.conduit_head.x.array + float(self.datum.value))

    def _exact_stress(self) -> Expr:
        head = self.fluid.potential("kinematic_pressure", self.exact["kinematic_pressure"])
        return 2 * self._nu / self._g * sym(grad(self.exact["velocity"])) - head * ufl.Identity(self.domain.dimension)

    def _boundaries_of(self, cells: np.ndarray) -> list[PlacedBoundary]:
        """Return the parts of the boundaries that lie on the cells in this mask, for those that have such a part."""
        parts = [
            replace(placed, facets=placed.facets[cells[placed.facets[:, 0]]]) for placed in self.boundaries.on_facets
        ]
        return [placed for placed in parts if self.domain.any([len(placed.facets) > 0])]

    def context_of_components(self) -> Context:
        """Return the context of the matrix, in which each boundary has only its facets on the matrix."""
        on_conduit = {placed.boundary.name for placed in self._boundaries_of(self._in_conduit)}
        on_matrix = []
        for placed in self._boundaries_of(~self._in_conduit):
            if placed.boundary.kind == "rate" and (name := placed.boundary.name) in on_conduit:
                self.domain.note(
                    f"boundary.{name}: its rate goes through the conduit, and its matrix is a no-flow boundary"
                )
            else:
                on_matrix.append(placed)
        return replace(self.context, boundaries=replace(self.boundaries, on_facets=on_matrix))

    def _conduit_conditions(self) -> Contribution:
        """Return what the boundary conditions give on the conduit. Its unnamed sides take a manufactured velocity."""
        on_conduit = [
            PlacedBoundary(replace(placed.boundary, kind="velocity"), placed.facets, gives_potential=False)
            if placed.boundary.kind == "manufactured"
            else placed
            for placed in self._boundaries_of(self._in_conduit)
        ]
        exact = self.context.exact and replace(self.context.exact, flux=self.exact["velocity"])
        context = replace(self.context, boundaries=replace(self.boundaries, on_facets=on_conduit), exact=exact)
        solution = Solution({}, self.nodes)
        return sum((condition.contribute(solution) for condition in boundary_conditions(context)), Contribution())

    def _add_conduit_boundaries(self) -> None:
        domain, conditions = self.domain, self._conduit_conditions()
        self.contribution += conditions
        self.open_ends: list[OpenEnd] = []
        self._end_level, self._end_loads = domain.cell_function(0.0), list[Load | None]()
        self._end_level.timed = True  # or a load with a head that changes in time would keep the first level
        inlets, openings = [], []
        for term in conditions.terms:
            match term:
                case GivenInflow(where=np.ndarray() as facets):
                    inlets.append((term, self._measure_inflow(term.name, facets)))
                case GivenPotential(facets=facets):
                    self._add_open_end(term, self._measure_inflow(term.name, facets))
                case _:
                    self.refuse_term(term)
            openings.append(facets)
        walls = remaining_outer_facets(domain, openings)
        walls = walls[self._in_conduit[walls[:, 0]]]
        self.wetted = np.vstack([walls, self.interface[:, :2]])
        self._velocities = GivenVelocities(domain, self.spaces[0], walls, self.interface[:, :2], inlets)
        self.fixed[0] = self._velocities.values

    def _measure_inflow(self, name: str, facets: np.ndarray) -> Load:
        """Record the flow into the conduit through some facets in the budget, and return the form that gives it."""
        gauge = Load(self.domain, -dot(ufl.TestFunction(self.spaces[0]), self.n) * self.domain.ds(_DATA_DEGREE, facets))
        self.ledger.add(Flow(name, facets, partial(gauge.of, self.velocity.x.array)))
        return gauge

    def _add_open_end(self, term: GivenPotential, gauge: Load) -> None:
        ds, n = self.domain.ds(_DATA_DEGREE, term.facets), self.n

        def end_traction(v: Expr) -> Expr:
            # Without the first term, the free end of the symmetric stress would bend Poiseuille flow.
            return -self._nu / self._g * dot(n, grad(v)) + term.resistance * dot(v, n) * n

        self.steady += dot(end_traction(self._trial[0]), self._test[0]) * ds
        if term.is_manufactured:
            traction = self._exact_stress() * n + end_traction(self.exact["velocity"]) + self._end_level * n
        else:
            traction = (self._end_level - term.potential) * n
        self._end_loads.append(self.load(self.unknowns[0], dot(traction, ufl.TestFunction(self.spaces[0])) * ds))
        self.open_ends.append(OpenEnd(term.facets, gauge, has_conductance=term.conductance is not None))

    def set_datum_of_open_ends(self, levels: np.ndarray) -> None:
        self._end_level.x.array[:] = levels
        for load in filter(None, self._end_loads):
            load.expire()

    def _add_exchange(self) -> None:
        """Record the flow across the interface, and let it pass in tight media where a wall fixes the velocity."""
        domain, (_, h, phi), (_, r, psi), inside = self.domain, self._trial, self._test, self.interface[:, :2]
        gauge = Load(domain, dot(ufl.TestFunction(self.spaces[0]), self.n) * domain.ds(_QUADRATURE_DEGREE, inside))
        self.ledger.add(
            Flow(EXCHANGE, self.interface[:, 2:], partial(gauge.of, self.velocity.x.array), is_internal=True)
        )
        is_fixed = self.fixed[0].entries[:: domain.dimension][domain.facet_dofs(self.spaces[0], inside)].any(axis=1)
        if self.problem.manufactured:
            return
        if edge := edge_conductance(domain, self.interface[is_fixed], self._K, self.viscosity):
            self.steady += edge.form((h, phi), (r, psi))
            self.ledger.add(edge.flow(self.conduit_head, self.head))

    def _force_terms(self) -> None:
        """Add the body force, and the sources and tractions that a manufactured solution needs."""
        domain, (velocity, conduit_head, head) = self.domain, self.unknowns
        w, r, psi = map(ufl.TestFunction, self.spaces)
        conduit, matrix = domain.dx(_DATA_DEGREE, self.conduit), domain.dx(_DATA_DEGREE, self._matrix)
        if "force" in self.problem.sources:
            self.load(
                velocity, dot(self.values.vector(self.problem.sources["force"], self.conduit), w) / self._g * conduit
            )
        if self.problem.manufactured:
            v, q, phi, n = self.exact["velocity"], self.exact["flux"], self.exact["head"], self.n
            stored = self.medium.capacity * self.exact_rate(phi) if self.transient else 0
            self.ledger.add_given("source", self.load(head, (stored + div(q)) * psi * matrix))
            # The next two loads are what the exact fields leave over in the interface conditions. n points out of each
            # side.
            self.ledger.add_given(
                "source", self.load(head, dot(v - q, n) * psi * domain.ds(_DATA_DEGREE, self.interface[:, 2:]))
            )
            traction = (
                self._exact_stress() * n
                + self.fluid.potential("head", phi) * n
                + self._slip_stress(v, q, n, self._interface_friction())
            )
            self.load(velocity, dot(traction, w) * domain.ds(_DATA_DEGREE, self.interface[:, :2]))
            self.load(velocity, dot(self.exact_rate(v) / self._g - div(self._exact_stress()), w) * conduit)
            self.ledger.add_given("source", self.load(conduit_head, div(self.exact["velocity"]) * r * conduit))

    def _describe_fields(self) -> None:
        domain = self.domain
        flux = -self._K * grad(self.head)
        self.porous_flux = flux
        if self.transient:
            self.diffusivity = 1 / (self.medium.resistivity_along(flux) * self.medium.capacity)
        wetted = area(domain, self.wetted)
        diameter = self.values.constant(4 * Functional(domain, 1 * domain.dx(2, self.conduit)).total() / wetted)
        matrix = {"head": self.head + self.datum, "flux": flux}
        conduit = {"velocity": self.velocity} | self.fluid.fields(self.conduit_head)
        self.parts = [
            DomainPart(
                "matrix",
                self.spaces[2].mesh,
                self._matrix,
                matrix,
                {"head": 2, "flux": 1},
                self.medium.reynolds(flux),
                PORE_REYNOLDS_LIMIT,
            ),
            DomainPart(
                "conduit",
                self.spaces[0].mesh,
                self.conduit,
                conduit,
                {"velocity": 2, "kinematic_pressure": 1, "head": 1},
                norm(self.velocity) * diameter / self._nu,
                self.reynolds_limit,
                self.beyond_reynolds_limit,
            ),
        ]
        self.norms = {"velocity": ("H1", "div"), "head": ("H1",)}

    @cached_property
    def _facet_inflows(self) -> list[tuple[np.ndarray, Callable[[], np.ndarray]]]:
        sides = (self.conduit, self.velocity), (self._matrix, self.porous_flux)
        return [(cells, self.inflows_of(flux, cells)) for cells, flux in sides]

    def flow_fields(self) -> list[FlowFields]:
        slopes = grad(self.velocity)
        in_a_row = ufl.as_vector([slopes[index] for index in np.ndindex(slopes.ufl_shape)])
        viscous = FlowFields(in_a_row, self._nu / self._g * in_a_row, self._g / self._nu, 1, is_conservative=False)
        return [*super().flow_fields(), viscous]

    def facet_inflows(self) -> np.ndarray:
        found = np.empty(self.domain.cell_facets[self.domain.cells].shape)
        for cells, inflows in self._facet_inflows:
            found[cells] = inflows()
        return found

    def storage_rates(self) -> np.ndarray:
        return self._matrix_balance.storage_rates()

    def given_flows(self) -> list[np.ndarray]:
        return [*super().given_flows(), self._velocities.inflows()]

    def start_fields(self) -> None:
        domain, given = self.domain, self.problem.manufactured | self.problem.initial
        if "velocity" in given:
            velocity = self.values.vector(given["velocity"], self.conduit, initial=True)
            NodalValues(domain, velocity, self.spaces[0]).write(self.velocity.x.array)
        if kind := next((kind for kind in ("head", "kinematic_pressure") if kind in given), None):
            self._matrix_balance.start(kind, given[kind])
            # The conduit's initial head is only shown, so it is not checked: the matrix's formula may fail there.
            kind, checked = (
                ("kinematic_pressure", self.conduit) if "kinematic_pressure" in given else (kind, self.conduit[:0])
            )
            head = self.fluid.potential(kind, self.values.scalar(given[kind], checked, initial=True))
            NodalValues(domain, head, self.spaces[1]).write(self.conduit_head.x.array)
            np.nan_to_num(self.conduit_head.x.array, copy=False)
