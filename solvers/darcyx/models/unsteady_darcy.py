"""Darcy flow with inertia, by the mixed DG method of Qian, Wang, Zhang and Han (2022).

    inertia ∂u/∂t + drag u + ∇p = f        div u = s

Their forms couple the velocities of neighbours through {p}[v] + (η/h) [u][v]. Naming the facet's pressure
μ = {p} + (η/h) [u] gives the same solution and leaves each cell's velocity on its own, so the solver can eliminate it.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, div, dot, grad, jump
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.facets import facet_size
from darcyx.assembly.integrals import Load, cell_projection, values_at_centres
from darcyx.assembly.parallel import largest
from darcyx.case.problem import Problem
from darcyx.domain.boundaries import remaining_outer_facets
from darcyx.domain.domain import Domain
from darcyx.domain.neighbours import values_across_facets
from darcyx.models.algebra import mean
from darcyx.models.components.context import ExactSolution, Method
from darcyx.models.components.terms import GivenInflow, GivenPotential, LinearExchange
from darcyx.models.components.wells.component import WellboreLinks
from darcyx.models.data import ModelData
from darcyx.models.discretisations.blocks import LinearModel
from darcyx.models.discretisations.inertial_wells import InertialWells
from darcyx.models.elements.interpolation import bdm_interpolant
from darcyx.models.elements.local_flow import MixedElements
from darcyx.models.flow_state import Flow
from darcyx.models.materials.media import PORE_REYNOLDS_LIMIT
from darcyx.models.outputs import CellPotential, DomainPart
from darcyx.models.protocol.blocks import DirichletValues
from darcyx.models.protocol.equations import Structure
from darcyx.models.protocol.nonlinearity import Evaluation

_MAX_WELL_SHAPED_RATIO = 2.5  # the ratio of a facet's size to its cell's height up to which the penalty is not raised


def penalties(domain: Domain, degree: int, stabilization: str) -> list[tuple[int, Expr]]:
    """Return the degrees k and the weights of the penalty Σ weight ‖Π_k [u]‖², with the highest degree first. Π_k is
    the projection onto polynomials of degree k on a facet.
    """
    if stabilization == "jump":
        # The long facets of a flat cell would hardly be held together. The triangles of a square have a ratio of 2.
        volume = ufl.min_value(ufl.CellVolume(domain.mesh)("+"), ufl.CellVolume(domain.mesh)("-"))
        height = domain.dimension * volume / ufl.FacetArea(domain.mesh)("+")
        flatness = ufl.max_value(facet_size(domain) / (_MAX_WELL_SHAPED_RATIO * height), 1)
        return [(degree, flatness**2 / facet_size(domain))]
    # On a simplex the lifting's norm is diagonal in the facet's orthogonal polynomials, with these eigenvalues.
    d = domain.dimension
    eigenvalues = [(degree - k + 1) * (degree + k + d) / d for k in range(degree + 2)]
    scale = ufl.FacetArea(domain.mesh)("+") * avg(1 / ufl.CellVolume(domain.mesh)) / 2
    return [(k, (eigenvalues[k] - eigenvalues[k + 1]) * scale) for k in range(degree, -1, -1)]


class UnsteadyDarcy(LinearModel):
    """A discontinuous velocity of degree l + 1 and a pressure of degree l, joined by pressures on the facets."""

    needs: ClassVar[dict[str, bool]] = {"simplices": True, "straight": True, "ghosts": True}
    structure: Structure = "discontinuous"

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(ModelData(problem, domain, transient))
        l, d, n = problem.degree, domain.dimension, self.n  # noqa: E741
        material, drag, inertia = self.material, self.medium.resistivity, 0
        if problem.timing:
            inertia = material["inertia"] if "inertia" in material else material["density"] / material["porosity"]
        terms = penalties(domain, l + 1, problem.stabilization)
        facet_map = domain.mesh.topology.index_map(d - 1)
        skeleton = domain.submesh(d - 1, np.arange(facet_map.size_local + facet_map.num_ghosts))
        elements = [basix.ufl.element("DG", skeleton.basix_cell(), k) for k, _ in terms]
        facet_space = fem.functionspace(skeleton, basix.ufl.mixed_element(elements) if len(terms) > 1 else elements[0])
        self.read_exact_fields()
        exact = None
        if problem.manufactured:
            exact = ExactSolution(self.fluid.potential("pressure", self.exact["pressure"]), self.exact["velocity"])
        # BDM elements are the limit of this method without jumps, so they serve to measure the well index.
        method = Method(MixedElements("BDM", l), False, relaxation_time=inertia / mean(drag) if transient else None)
        self._well_unknowns = self.place_components(method, exact).cell_unknowns
        self._inertia, self._data_degree = inertia, 2 * l + 4
        self._flows, self.pressure, _ = self.create_unknowns(
            self._space_of_flows(len(self._well_unknowns)), domain.discontinuous(l), facet_space
        )
        self.velocity = self._velocity_of(self._flows)
        self._rows = self._flows.x.array.reshape(-1, self.spaces[0].ufl_element().dim)[: domain.cells.size]
        self.evolving = np.repeat([True, False, False], [unknown.owned for unknown in self.unknowns])
        self._facet_nodes = elements[0].basix_element.points  # the points at which the first coefficients of μ lie

        mixed = ufl.MixedFunctionSpace(*self.spaces)
        (flows, p, mu), (flow_tests, q, nu) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        u, v = self._velocity_of(flows), self._velocity_of(flow_tests)
        mu, nu = ([item[k] for k in range(len(terms))] if len(terms) > 1 else [item] for item in (mu, nu))
        dx, dS = domain.dx(2 * l + 3), domain.dS(2 * l + 2)
        eta = self.values.constant(problem.penalty or self._default_penalty(drag, inertia))
        self.steady = (dot(drag * u, v) - p * div(v) + q * div(u)) * dx
        for k, (_, weight) in enumerate(terms):
            mu_k, nu_k = mu[k]("+"), nu[k]("+")
            gap, test_gap = (mu_k - avg(p), nu_k - avg(q)) if k == 0 else (mu_k, nu_k)
            self.steady += (mu_k * jump(v, n) - nu_k * jump(u, n) + gap * test_gap / (eta * weight)) * dS
        if transient:
            self.storing = inertia * dot(u, v) * dx

        self._given_pressures: list[tuple[np.ndarray, Expr]] = []
        self._wells: list[InertialWells] = []
        for term in self.connect({}):
            match term:
                case GivenInflow():
                    self._add_inflow(term)
                case GivenPotential():
                    self._add_given_pressure(term, u, v)
                case LinearExchange():
                    self._add_exchange(term, *((mu[0], nu[0]) if are_facets(term.where) else (p, q)))
                case WellboreLinks():
                    self._add_wellbores(term, (flows, p), (flow_tests, q))
                case _:
                    self.refuse_term(term)
        self._constrain_normal_velocity(u, v, mu[0], nu[0])
        self._add_force(drag, inertia)
        fields = self.fluid.fields(self.pressure) | {"velocity": self.velocity}
        degrees = {"pressure": l, "velocity": l + 1}
        self.parts = [
            DomainPart(
                "fields",
                domain.mesh,
                domain.cells,
                fields,
                degrees,
                self.medium.reynolds(self.velocity),
                PORE_REYNOLDS_LIMIT,
            )
        ]
        self.porous_flux = self.velocity
        self.norms = {"velocity": ("div", "DG"), "pressure": ("H1",) if l else ()}
        self.fix_level(
            domain.cells[:0], self.unknowns[1], ufl.TestFunction(self.spaces[1]), domain.dx(self._data_degree)
        )

    def _space_of_flows(self, wells: int) -> fem.FunctionSpace:
        """Return the space of the velocity, followed in each cell by the inflows from so many wells."""
        domain = self.domain
        velocities = domain.discontinuous(self.problem.degree + 1, (domain.dimension,))
        inflows = [basix.ufl.element("DG", domain.cell_name, 0)] * wells
        return (
            domain.cellwise_space(basix.ufl.mixed_element([velocities.ufl_element(), *inflows]))
            if wells
            else velocities
        )

    def _velocity_of(self, flows: Expr) -> Expr:
        d = self.domain.dimension
        return flows if flows.ufl_shape == (d,) else ufl.as_vector([flows[i] for i in range(d)])

    def unknown_count(self) -> int:
        return super().unknown_count() - len(self._wells) * self.domain.cell_count

    def derive_missing_unknowns(self) -> None:
        for wells in self._wells:
            wells.derive_inflows()

    @property
    def is_bounded(self) -> bool:
        """Return whether the pressure obeys a maximum principle.

        Inertia raises it wherever a flow is braked, and only a uniform medium brakes it nowhere.
        """
        uniform = all(
            len(pieces) == 1 and pieces[0][1].number is not None for pieces in self.problem.materials.values()
        )
        return super().is_bounded and (
            not self.transient or (uniform and not (self.ledger.given or self.problem.wells or self.problem.initial))
        )

    def _default_penalty(self, drag: Expr, inertia: Expr) -> float:
        """Return the penalty η: the 0.1 that the paper uses on its unit square, scaled by drag × length².

        Within a step, inertia resists like a drag of inertia / step, and the penalty must outweigh that as well. At
        degree 0 even a uniform flow leaks through the jumps, by 4 % on 8³ cubes of tetrahedra; so it gets more.
        """
        domain, timing = self.domain, self.problem.timing
        size = (domain.frame.upper - domain.frame.lower).max()
        drags = values_at_centres(domain, drag, domain.cells)
        resistance = np.linalg.eigvalsh(drags)[:, -1] if drag.ufl_shape else drags
        if timing:
            resistance = resistance + values_at_centres(domain, inertia, domain.cells) / timing.step
        return float((0.1 if self.problem.degree else 10) * largest(domain.comm, resistance) * size**2)

    def _balance_test(self, unknown: int) -> Expr:
        """Return the test function of the mass balance in the cells (unknown 1) or on the facets (unknown 2)."""
        test = ufl.TestFunction(self.spaces[unknown])
        return test[0] if test.ufl_shape else test

    def _rates_by_place(self, where: np.ndarray | None, values: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
        """Return a function for the rates in these cells or facets, from one for the values of a load on them."""
        if not are_facets(where):
            return values
        entries = self.domain.facet_dofs(self.spaces[2], where)  # a load on the facets' space has a value by entry
        return lambda: values()[entries].sum(axis=1)

    def _add_inflow(self, term: GivenInflow) -> None:
        index = 2 if are_facets(term.where) else 1
        form = term.rate * self._balance_test(index) * self.domain.over(self._data_degree, term.where)
        if load := self.load(self.unknowns[index], form):
            self.ledger.given.append(load)
            self.ledger.add(Flow(term.name, load.places, self._rates_by_place(term.where, load.amounts)))

    def _add_given_pressure(self, term: GivenPotential, u: Expr, v: Expr) -> None:
        ds, n = self.domain.ds(self._data_degree, term.facets), self.n
        inflow = -dot(self._velocity_of(ufl.TestFunction(self.spaces[0])), n)
        self.load(self.unknowns[0], term.potential * inflow * ds)
        self._given_pressures.append((term.facets, term.potential))
        if term.conductance is not None:
            self.steady += term.resistance * dot(u, n) * dot(v, n) * ds
        self.ledger.add(Flow(term.name, term.facets, partial(Load(self.domain, inflow * ds).of, self._flows.x.array)))

    def _add_exchange(self, term: LinearExchange, pressure: Expr, test: Expr) -> None:
        """Add leakage, given the pressure of the cells or facets that it acts on and the test of their balance."""
        index, measure = 2 if are_facets(term.where) else 1, self.domain.over(self._data_degree, term.where)
        self.steady += term.conductance * pressure * test * measure
        given = self.load(self.unknowns[index], term.conductance * term.outer * self._balance_test(index) * measure)
        assert given is not None
        gauge = Load(self.domain, term.conductance * self._balance_test(index) * measure)
        rates = self._rates_by_place(term.where, lambda: given.amounts() - gauge.of(self.unknowns[index].vector.array))
        self.ledger.add(Flow(term.name, given.places, rates))

    def _add_wellbores(self, term: WellboreLinks, trials: tuple[Expr, Expr], tests: tuple[Expr, Expr]) -> None:
        """Add a group of wellbores. Each pair has the function of the cells' flows, and then that of their pressure."""
        number = self._well_unknowns.index(term.unknown)
        component, speeds = self.domain.dimension + number, self._rows[:, number - len(self._well_unknowns)]
        wells = InertialWells(self.domain, term.wellbores, speeds, 2 * self.problem.degree + 3)
        self.steady += wells.steady(trials[0][component], tests[0][component], trials[1], tests[1])
        if self.transient:
            self.storing += wells.storing(self._inertia, trials[0][component], tests[0][component])
        wells.couple(self, ufl.TestFunction(self.spaces[0])[component], self._balance_test(1), self.pressure.x.array)
        self._wells.append(wells)

    def _constrain_normal_velocity(self, u: Expr, v: Expr, mu: Expr, nu: Expr) -> None:
        """Make μ the multiplier that sets the normal velocity on the outer facets where no pressure is given."""
        domain, n = self.domain, self.n
        facets = remaining_outer_facets(domain, [facets for facets, _ in self._given_pressures])
        self.steady += (mu * dot(v, n) - nu * dot(u, n)) * domain.ds(2 * self.problem.degree + 2, facets)
        unused = domain.on_facets(self.spaces[2], domain.outer_facets)
        unused[domain.facet_dofs(self.spaces[2], facets)[:, : len(self._facet_nodes)]] = False
        self.fixed[2] = DirichletValues(unused)

    def _add_force(self, drag: Expr, inertia: Expr) -> None:
        domain, degree = self.domain, self._data_degree
        velocity_test, pressure_test = self._velocity_of(ufl.TestFunction(self.spaces[0])), self._balance_test(1)
        force = self.fluid.buoyancy
        if "force" in self.problem.sources:
            force += self.values.vector(self.problem.sources["force"])
        if self.problem.manufactured:
            u = self.exact["velocity"]
            force = (
                inertia * self.exact_rate(u) + drag * u + grad(self.fluid.potential("pressure", self.exact["pressure"]))
            )
            self.ledger.add_given("source", self.load(self.unknowns[1], div(u) * pressure_test * domain.dx(degree)))
        self.load(self.unknowns[0], dot(force, velocity_test) * domain.dx(degree))
        self._force = force

    @cached_property
    def _own_inflows(self) -> Callable[[], np.ndarray]:
        return self.inflows_of(self.velocity, self.domain.cells)

    def facet_inflows(self) -> np.ndarray:
        """Return the method's numerical flux, which between two cells is the mean of their normal velocities."""
        own = self._own_inflows()
        beyond = values_across_facets(self.domain, own)
        return np.where(np.isnan(beyond), own, (own - beyond) / 2)

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        if self.problem.degree:
            return None
        slope = self._force - self.medium.resistivity * self.velocity
        if self.transient:
            slope -= self._inertia * self._velocity_of(self.rate_of(self._flows))
        return CellPotential(self.pressure, slope, 2, self._given_pressures)

    def start_fields(self) -> None:
        domain = self.domain
        given = self.problem.manufactured | self.problem.initial
        if "pressure" in given:
            pressure = self.fluid.potential("pressure", self.values.scalar(given["pressure"], initial=True))
            values = cell_projection(domain, pressure, self.spaces[1], self._data_degree)
            self.pressure.x.array[: values.size] = values.ravel()
        if "velocity" in given:
            space = domain.discontinuous(self.problem.degree + 1, (domain.dimension,))
            values = bdm_interpolant(domain, self.values.vector(given["velocity"], initial=True), space)
            size = space.ufl_element().dim
            self._rows[:, :size] = values.reshape(-1, size)
