"""Darcy flow with inertia, by the mixed DG method of Qian, Wang, Zhang and Han (2022).

    inertia ∂u/∂t + drag u + ∇p = f        div u = s

Their forms couple the velocities of neighbours through {p}[v] + (η/h) [u][v]. Naming the facet's pressure
μ = {p} + (η/h) [u] gives the same solution and leaves each cell's velocity on its own, so the solver can eliminate it.
"""

from functools import partial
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
from darcyx.assembly.integrals import Load, at_centres, cell_projection
from darcyx.assembly.parallel import largest
from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Problem
from darcyx.domain.boundaries import facets_without
from darcyx.domain.domain import Domain
from darcyx.models.base import CellPotential, Part
from darcyx.models.blocks import LinearModel
from darcyx.models.protocol import Evaluation, Fixed, Structure
from darcyx.models.terms.algebra import mean
from darcyx.models.terms.interpolation import bdm_interpolant
from darcyx.models.terms.rock import PORE_REYNOLDS_LIMIT
from darcyx.models.terms.sources import Sources
from darcyx.models.terms.wells.bores import in_turns
from darcyx.models.terms.wells.inertial import InertialWells
from darcyx.models.terms.wells.local_flow import MixedElements

_WELL_SHAPED = 2.5  # a facet's size over its cell's height


def penalties(domain: Domain, degree: int, stabilization: str) -> list[tuple[int, Expr]]:
    """The penalty as a sum of weight × ‖Π_k [u]‖², where Π_k projects on polynomials of degree k; highest k first."""
    if stabilization == "jump":
        # The long facets of a flat cell would hardly be held together. The triangles of a square have a ratio of 2.
        volume = ufl.min_value(ufl.CellVolume(domain.mesh)("+"), ufl.CellVolume(domain.mesh)("-"))
        height = domain.dimension * volume / ufl.FacetArea(domain.mesh)("+")
        flatness = ufl.max_value(facet_size(domain) / (_WELL_SHAPED * height), 1)
        return [(degree, flatness**2 / facet_size(domain))]
    # On a simplex the lifting's norm is diagonal in the facet's orthogonal polynomials, with these eigenvalues.
    d = domain.dimension
    eigenvalues = [(degree - k + 1) * (degree + k + d) / d for k in range(degree + 2)]
    scale = ufl.FacetArea(domain.mesh)("+") * avg(1 / ufl.CellVolume(domain.mesh)) / 2
    return [(k, (eigenvalues[k] - eigenvalues[k + 1]) * scale) for k in range(degree, -1, -1)]


class UnsteadyDarcy(LinearModel):
    needs: ClassVar[dict[str, bool]] = {"simplices": True, "straight": True, "ghosts": True}
    structure: Structure = "discontinuous"
    stores_potential = False

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        l, d, n = problem.degree, domain.dimension, self.n  # noqa: E741
        material, drag, inertia = self.material, self.rock.resistivity, 0
        if problem.timing:
            inertia = material["inertia"] if "inertia" in material else material["density"] / material["porosity"]
        self.choose_datum()
        terms = penalties(domain, l + 1, problem.stabilization)
        facet_map = domain.mesh.topology.index_map(d - 1)
        skeleton = domain.submesh(d - 1, np.arange(facet_map.size_local + facet_map.num_ghosts))
        elements = [basix.ufl.element("DG", skeleton.basix_cell(), k) for k, _ in terms]
        facet_space = fem.functionspace(skeleton, basix.ufl.mixed_element(elements) if len(terms) > 1 else elements[0])
        self.relaxation_time = inertia / mean(drag) if transient else None
        self.sources = sources = Sources(self, MixedElements("BDM", l))  # its limit without jumps
        groups = in_turns(self, sources.bores)
        self._flows, self.pressure, _ = self.create_unknowns(
            self._space_of_flows(len(groups)), domain.discontinuous(l), facet_space
        )
        self.velocity = self._velocity_of(self._flows)
        self._rows = self._flows.x.array.reshape(-1, self.spaces[0].ufl_element().dim)[: domain.cells.size]
        self._wells = [
            InertialWells(self, group, self._rows[:, number - len(groups)], 2 * l + 3)
            for number, group in enumerate(groups)
        ]
        self.evolving = np.repeat([True, False, False], [unknown.owned for unknown in self.unknowns])
        self._facet_nodes = elements[0].basix_element.points  # where the first coefficients of μ lie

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
        for column, wells in enumerate(self._wells, d):
            self.steady += wells.steady(flows[column], flow_tests[column], p, q)
            if transient:
                self.storing += wells.storing(inertia, flows[column], flow_tests[column])
            wells.join(ufl.TestFunction(self.spaces[0])[column], self._balance_test(1), self.pressure.x.array)

        self.read_exact()
        self._data_degree = 2 * l + 4
        anchored = sources.anchored()
        self._boundary_terms(u, v, mu[0], nu[0], anchored)
        self._force_terms(drag, inertia)
        self._source_terms(sources, (p, q), (mu[0], nu[0]))
        fields = self.fluid.fields(self.pressure) | {"velocity": self.velocity}
        degrees = {"pressure": l, "velocity": l + 1}
        self.parts = [
            Part(
                "fields",
                domain.mesh,
                domain.cells,
                fields,
                degrees,
                self.rock.reynolds(self.velocity),
                PORE_REYNOLDS_LIMIT,
            )
        ]
        self.porous_flux = self.velocity
        self.norms = {"velocity": ("div", "DG"), "pressure": ("H1",) if l else ()}
        self.anchor(anchored, self.unknowns[1], ufl.TestFunction(self.spaces[1]), domain.dx(self._data_degree))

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

    def fill_in(self) -> None:
        for wells in self._wells:
            wells.fill_in()

    @property
    def is_bounded(self) -> bool:
        """Where a flow is braked, inertia raises the pressure beyond the data. Only uniform rock does that nowhere."""
        uniform = all(
            len(pieces) == 1 and pieces[0][1].number is not None for pieces in self.problem.materials.values()
        )
        return super().is_bounded and (
            not self.transient or (uniform and not (self.supplies or self.problem.wells or self.problem.initial))
        )

    def _default_penalty(self, drag: Expr, inertia: Expr) -> float:
        """The paper's 0.1 on its unit square, with the dimension of drag × length².

        Within a step, inertia resists like a drag of inertia / step, and the penalty must outweigh that as well.
        At degree 0 even a uniform flow leaks through the jumps, by 4 % on 8³ cubes of tetrahedra; so it gets more.
        """
        domain, timing = self.domain, self.problem.timing
        size = (domain.frame.upper - domain.frame.lower).max()
        drags = at_centres(domain, drag, domain.cells)
        resistance = np.linalg.eigvalsh(drags)[:, -1] if drag.ufl_shape else drags
        if timing:
            resistance = resistance + at_centres(domain, inertia, domain.cells) / timing.step
        return float((0.1 if self.problem.degree else 10) * largest(domain.comm, resistance) * size**2)

    def _balance_test(self, unknown: int) -> Expr:
        """Of the mass balance of the cells (1) or of the facets (2)."""
        test = ufl.TestFunction(self.spaces[unknown])
        return test[0] if test.ufl_shape else test

    def _boundary_terms(self, u: Expr, v: Expr, mu: Expr, nu: Expr, anchored: list[np.ndarray]) -> None:
        """Where no pressure is given, μ is the multiplier that holds the normal velocity."""
        domain, n = self.domain, self.n
        velocity_test, facet_test = self._velocity_of(ufl.TestFunction(self.spaces[0])), self._balance_test(2)
        self._held: list[tuple[np.ndarray, Expr]] = []  # facets, and their given potential
        for boundary, facets in self.boundaries:
            ds = domain.ds(self._data_degree, facets)
            if not self.is_potential(boundary):
                inflow = self.given_inflow(boundary, facets, self.exact.get("velocity"))
                if inflow is not None:
                    self.supply(boundary.name, self.load(self.unknowns[2], inflow * facet_test * ds))
                continue
            assert boundary.value is not None
            resistance = 1 / self.values.scalar(boundary.conductance, facets, POSITIVE) if boundary.conductance else 0
            if boundary.value.content is None:
                outer = self.exact["pressure"] - resistance * dot(self.exact["velocity"], n)
            else:
                outer = self.values.scalar(boundary.value, facets)
            outer = self.fluid.potential("pressure", outer)
            self.load(self.unknowns[0], -outer * dot(velocity_test, n) * ds)
            self._held.append((facets, outer))
            if boundary.conductance:
                self.steady += resistance * dot(u, n) * dot(v, n) * ds
            gauge = Load(domain, -dot(velocity_test, n) * ds)
            self.flows[boundary.name].append(lambda gauge=gauge: gauge.of(self._flows.x.array))  # type: ignore[misc]
            anchored.append(facets[:, 0])
        held = facets_without(domain, [facets for facets, _ in self._held])
        self.steady += (mu * dot(v, n) - nu * dot(u, n)) * domain.ds(2 * self.problem.degree + 2, held)
        unused = domain.on_facets(self.spaces[2], domain.outer_facets)
        unused[domain.facet_dofs(self.spaces[2], held)[:, : len(self._facet_nodes)]] = False
        self.fixed[2] = Fixed(unused)

    def _force_terms(self, drag: Expr, inertia: Expr) -> None:
        domain, degree = self.domain, self._data_degree
        velocity_test, pressure_test = self._velocity_of(ufl.TestFunction(self.spaces[0])), self._balance_test(1)
        force = self.fluid.buoyancy
        if "force" in self.problem.sources:
            force += self.values.vector(self.problem.sources["force"])
        if self.problem.manufactured:
            u = self.exact["velocity"]
            force = (
                inertia * self.time_derivative(u)
                + drag * u
                + grad(self.fluid.potential("pressure", self.exact["pressure"]))
            )
            self.supply("source", self.load(self.unknowns[1], div(u) * pressure_test * domain.dx(degree)))
        self.load(self.unknowns[0], dot(force, velocity_test) * domain.dx(degree))
        self._force, self._inertia = force, inertia

    def _source_terms(self, sources: Sources, in_cells: tuple[Expr, Expr], on_facets: tuple[Expr, Expr]) -> None:
        """Each pair is a pressure and the test function of its balance."""
        domain, degree = self.domain, self._data_degree
        for supply in sources.supplies:
            index = 2 if are_facets(supply.where) else 1
            form = supply.rate * self._balance_test(index) * domain.over(degree, supply.where)
            self.supply(supply.name, self.load(self.unknowns[index], form))
        for exchange in sources.leakage:
            index, (p, q) = (2, on_facets) if are_facets(exchange.where) else (1, in_cells)
            measure, test = domain.over(degree, exchange.where), self._balance_test(index)
            self.steady += exchange.conductance * p * q * measure
            given = self.load(self.unknowns[index], exchange.conductance * exchange.outer * test * measure)
            assert given is not None
            gauge, pressures = Load(domain, exchange.conductance * test * measure), self.unknowns[index].vector.array
            self.flows.setdefault(exchange.name, []).append(partial(_exchanged, given, gauge, pressures))

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        if self.problem.degree:
            return None
        slope = self._force - self.rock.resistivity * self.velocity
        if self.transient:
            slope -= self._inertia * self._velocity_of(self.rate_of(self._flows))
        return CellPotential(self.pressure, slope, 2, self._held)

    def start(self) -> None:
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


def _exchanged(given: Load, gauge: Load, pressures: np.ndarray) -> np.ndarray:
    return np.asarray(given.amounts() - gauge.of(pressures))
