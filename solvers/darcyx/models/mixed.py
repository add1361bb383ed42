"""Darcy, pre-Darcy, Forchheimer and gas flow: one mixed form with different laws.

    resistance(q) + ∇potential(p) = force        capacity ∂p/∂t + div q = source

The flux is Raviart-Thomas, broken between cells and joined again by the traces of the potential. So the residual here
is that of single cells, and the solver can eliminate all but the traces.
"""

from functools import partial
from typing import Self

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad
from ufl.classes import Zero
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.forms import Constant
from darcyx.assembly.hoisting import hoist
from darcyx.assembly.integrals import Load, at_centres, cell_projection
from darcyx.assembly.kernels import FormKernel, PointKernel
from darcyx.assembly.parallel import largest
from darcyx.case.formulas import Node
from darcyx.case.physics import FINITE, NOT_NEGATIVE, POSITIVE
from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.domain.points import Hits
from darcyx.domain.traces import TraceExchange, Traces
from darcyx.models import laws, media
from darcyx.models.base import Model, Part, PointFields, Unknown, unknown_of
from darcyx.models.flat_cells import FluxShape
from darcyx.models.fluids import Gas, Liquid
from darcyx.models.reconstruction import FacetPotentials, Reconstruction
from darcyx.models.secant import Secant
from darcyx.models.sources import Exchange, Sources
from darcyx.models.wells.bores import BoreTerms
from darcyx.models.wells.local_flow import MixedElements


class MixedModel(Model):
    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        self.medium = media.Medium(self)
        self.fluid = Gas(self) if problem.physics.form == "gas" else Liquid(self)
        self.sources = Sources(self, self.medium.resistivity, self.fluid.potential, MixedElements("RT", problem.degree))
        self._create_spaces(problem.degree)
        self.regularization = problem.solver.regularization
        self.floor = Constant(domain.mesh, problem.solver.regularization)
        self._shape = FluxShape(domain, self.medium.resistivity, problem.degree)
        self.flux, self._flux_test = self._shape(self.q), self._shape(self.v)
        self.law = self.medium.law(self.flux, self.floor)
        # A gas is solved for its density, whose storage is linear, unless nothing is stored.
        self.gas = self.fluid if isinstance(self.fluid, Gas) and transient else None
        self.potential = self.gas.potential("density", self.p) if self.gas else self.p
        self.linear = self.law.linear and not self.gas
        anisotropic = bool(self.medium.resistivity.ufl_shape) and not self.law.linear
        self.symmetric_law = not (anisotropic or problem.law)
        self.symmetric = self.symmetric_law and not (self.gas and problem.degree)
        self.secants: list[Secant] = []
        self.watched = domain.cells[:0]  # cells whose slopes are reported, so that their traces must converge too

        self.read_exact()
        self._force = self.fluid.buoyancy
        if "force" in problem.sources:
            self._force += self.values.vector(problem.sources["force"])
        if problem.manufactured:
            self._manufacture()
        self._describe_fields()
        self._write_forms()

    def _create_spaces(self, k: int) -> None:
        domain = self.domain
        flux = basix.ufl.element(
            "RT", domain.cell_name, k + 1, lagrange_variant=basix.LagrangeVariant.equispaced, discontinuous=True
        )
        potential = basix.ufl.element("DG", domain.cell_name, k)
        # A well with a given potential is one more facet of its cells, with a flux of its own.
        bore = [basix.ufl.element("DG", domain.cell_name, 0)] if self.sources.bores else []
        element = basix.ufl.mixed_element([flux, *bore, potential])
        self.w = fem.Function(domain.cellwise_space(element))
        self.reference = fem.Function(self.w.function_space) if self.transient else None
        self.q, *self._bore_flux, self.p = ufl.split(self.w)
        self.v, *self._bore_test, self.r = ufl.TestFunctions(self.w.function_space)
        self.rows = self.w.x.array.reshape(-1, element.dim)
        self.flux_count = element.dim - potential.dim
        self._flux_element = flux
        self.traces = Traces(domain, k)
        self.unknowns = [unknown_of(domain, self.w), Unknown(self.traces.vector, lambda: self.traces.entries)]
        self.dx, self._data_degree, self._potential_degree = domain.dx(2 * k + 2), 2 * k + 4, 3 * k + 1
        outflows = FormKernel(domain, div(self.v) * domain.dx(2 * k + 1)).rows()
        self.signs = np.sign(outflows[:, : self.traces.entries.shape[1]]).astype(np.int8, order="C")

    def resistance(self, q: Expr, resistivity: Expr | None = None, curve: laws.Curve | None = None) -> Expr:
        """The gradient that drives the flux q."""
        curve = curve or self.law.curve or (lambda q: q)
        gradient = (self.medium.resistivity if resistivity is None else resistivity) * curve(q)
        return gradient + self.law.gradient(q) if self.law.gradient else gradient

    def _flux_of(self, potential: Expr) -> Expr:
        """The flux that a potential drives; Darcy's, where the law has no inverse in closed form."""
        darcy = media.inverse(self.medium.resistivity) * (self._force - grad(potential))
        return self.law.exact(darcy) if self.law.exact else darcy

    def _manufacture(self) -> None:
        name = next(name for name in self.exact if name != "flux")
        self._exact_potential = potential = self.fluid.potential(name, self.exact[name])
        state = self.gas.convert(self.exact[name], name, "density") if self.gas else self.exact[name]
        q = self.exact.get("flux", self._flux_of(potential))
        if "flux" in self.exact or not self.law.exact:
            unregularised = self.medium.law(q, Constant(self.domain.mesh, 1e-120))
            self._force = self.resistance(q, curve=unregularised.curve) + grad(potential)
        self.exact = self.fluid.fields(potential) | self.exact | {"flux": q}
        self._exact_source = div(q) + (self.medium.capacity * self.time_derivative(state) if self.transient else 0)

    def _describe_fields(self) -> None:
        problem, k = self.problem, self.problem.degree
        fields = self.fluid.fields(self.potential) | ({"density": self.p} if self.gas else {})
        degrees = dict.fromkeys(fields, k) | {"flux": k + 1}
        fields["flux"] = self.flux
        if problem.model == "mixed-regime":
            fields["regime"], degrees["regime"] = self.medium.regime(self.flux), 0
        limit = media.PORE_REYNOLDS_LIMIT if self.law.linear else None
        reynolds = self.medium.reynolds(self.flux)
        self.parts = [Part("fields", self.domain.mesh, self.domain.cells, fields, degrees, reynolds, limit)]
        q = self.flux
        self.resistivity, self.porous_flux = self.medium.resistivity, q
        if self.transient:
            resistance = self.medium.along(q) if self.law.linear else laws.norm(self.resistance(q)) / laws.norm(q)
            # A gas stores density, and flows down a power of it.
            stiffness = (self.medium["gamma"] + 1) * self.potential / self.p if self.gas else 1
            self.diffusivity = stiffness / (resistance * self.medium.capacity)
        self.norms = {"flux": ("div", "Ls") if problem.model == "pre-darcy" else ("div",)}
        self.exponent = self.medium["exponent"] if problem.model == "pre-darcy" else None

    def _write_forms(self) -> None:
        domain, cells, q, v, r = self.domain, self.unknowns[0], self.q, self.v, self.r
        dx, dp = self.dx, domain.dx(self._potential_degree)
        resistivity = hoist(domain, self.medium.resistivity, dx.metadata()["quadrature_degree"])
        anchored = self.sources.anchored()
        linear_terms = div(q) * r * dx + self._boundary_terms(anchored)
        self.evolving = np.zeros(sum(unknown.owned for unknown in self.unknowns), dtype=bool)
        if self.transient:
            capacity = hoist(domain, self.medium.capacity, dx.metadata()["quadrature_degree"])
            linear_terms += capacity * self.inverse_step * (self.p - ufl.split(self.reference)[-1]) * r * dx
            stored = FormKernel(domain, capacity * r * dx).rows()
            self.storage = (cells, stored.ravel())
            self.evolving[: stored.size] = stored.ravel() > 0
            anchored.append(np.flatnonzero(stored.any(axis=1)))

        def residual(curve: laws.Curve | None, potential: Expr) -> ufl.Form:
            friction = dot(self.resistance(self.flux, resistivity, curve), self._flux_test) * dx
            form = friction - potential * div(v) * dp + linear_terms
            for leakage in self.sources.leakage:
                if not are_facets(leakage.where):
                    form += leakage.conductance * potential * r * domain.dx(self._potential_degree, leakage.where)
            return form

        curve, potential = self.law.curve, self.potential
        if curve:
            law_secant = Secant(domain, curve, self.law.inverse, self.flux, dx, exact=self.law.exact is not None)
            self.secants.append(law_secant)
            curve = lambda q: law_secant.slope * q  # noqa: E731
        if gas := self.gas:
            self.secants.append(
                Secant(
                    domain,
                    lambda rho: ufl.as_vector([gas.potential("density", rho[0])]),
                    lambda u: ufl.as_vector([gas.convert(u[0], "pseudo_pressure", "density")]),
                    ufl.as_vector([self.p]),
                    dp,
                    exact=True,
                )
            )
            # From vacuum, a first slope that is too steep does no harm, and one that is too flat overfills a cell.
            self.secants[-1].scale = 300 * (self.problem.materials["reference_density"][0][1].number or 1.0)
            potential = self.secants[-1].slope[0, 0] * self.p
        self.residual, linearised = residual(None, self.potential), residual(curve, potential)
        if self.sources.bores:
            exact, approximate = self._bore_terms(potential)
            self.residual, linearised = self.residual + exact, linearised + approximate
        self.jacobian = ufl.derivative(linearised, self.w)
        self._source_terms()
        self.anchor(anchored, cells, r, dx)

    def _boundary_terms(self, anchored: list[np.ndarray]) -> ufl.Form | int:
        domain, cells, n = self.domain, self.unknowns[0], self.n
        self.trace_loads: list[tuple[np.ndarray, Load]] = []
        self.trace_exchanges: list[TraceExchange] = []
        self.fixed_traces = np.zeros(self.traces.vector.array.size, dtype=bool)
        self._held: list[tuple[np.ndarray, Expr]] = []  # facets, and their given potential
        terms = 0
        for boundary, facets in self.boundaries:
            ds = domain.ds(self._data_degree, facets)
            if not self.is_potential(boundary):
                inflow = self.given_inflow(boundary, facets, self.exact.get("flux"))
                if inflow is not None:
                    self.supply(boundary.name, self._trace_load(inflow, facets))
                continue
            assert boundary.value is not None
            resistance = 1 / self.values.scalar(boundary.conductance, facets, POSITIVE) if boundary.conductance else 0
            if boundary.value.content is None:
                outer = self._exact_potential - resistance * dot(self.exact["flux"], n)
            else:
                bounds = NOT_NEGATIVE if isinstance(self.fluid, Gas) else FINITE
                outer = self.fluid.potential(boundary.kind, self.values.scalar(boundary.value, facets, bounds))
            self.load(cells, -outer * dot(self.v, n) * ds)
            if boundary.conductance:
                terms += resistance * dot(self.q, n) * dot(self.v, n) * ds
            index = self.traces.columns(facets)
            self.flows[boundary.name].append(partial(self._facet_inflows, index, self.signs[index]))
            self._held.append((facets, outer))
            self.signs[index], self.fixed_traces[self.traces.entries[index]] = 0, True
            anchored.append(facets[:, 0])
        return terms

    def _trace_load(self, inflow: Expr, facets: np.ndarray) -> Load:
        test = ufl.TestFunction(self.domain.discontinuous(self.problem.degree))
        load = Load(self.domain, inflow * test * self.domain.ds(self._data_degree, facets))
        self.trace_loads.append((facets, load))
        return load

    def _bore_terms(self, linearised_potential: Expr) -> tuple[ufl.Form, ufl.Form]:
        domain, inflow, (test,) = self.domain, ufl.as_vector(self._bore_flux), self._bore_test
        terms = BoreTerms(domain, self.sources.bores, self.resistance, self._potential_degree)
        for bore in self.sources.bores:
            dx = domain.dx(self._potential_degree, bore.cells)
            self.load(self.unknowns[0], terms.share * bore.potential * test * dx)
            self.flows[bore.well.name].append(partial(self._bore_inflows, bore.cells))
        loss = linearised_loss = terms.loss(inflow)
        if not self.law.linear:
            self.secants.append(Secant(domain, terms.loss, None, inflow, terms.dx))
            linearised_loss = self.secants[-1].slope * inflow
        return (
            terms.form(inflow, loss, self.potential, test, self.r),
            terms.form(inflow, linearised_loss, linearised_potential, test, self.r),
        )

    def _bore_inflows(self, cells: np.ndarray) -> np.ndarray:
        return self.rows[cells, self.flux_count - 1]

    def _facet_inflows(self, index: tuple[np.ndarray, np.ndarray], signs: np.ndarray) -> np.ndarray:
        return np.asarray(-(signs * self.rows[index]).sum(axis=1))

    def _source_terms(self) -> None:
        domain, cells = self.domain, self.unknowns[0]
        in_step = self.values.step_mean if self.gas else lambda rate: rate
        self.load(cells, dot(self._force, self._flux_test) * domain.dx(self._data_degree))
        if self.problem.manufactured:
            self.supply("source", self.load(cells, in_step(self._exact_source) * self.r * domain.dx(self._data_degree)))
        for supply in self.sources.supplies:
            rate, where = in_step(supply.rate), supply.where
            if are_facets(where):
                self.supply(supply.name, self._trace_load(rate, where))
            else:
                self.supply(supply.name, self.load(cells, rate * self.r * domain.dx(self._data_degree, where)))
        for leakage in self.sources.leakage:
            if are_facets(leakage.where):
                self._leak_through(leakage, leakage.where)
                continue
            dx = domain.dx(self._potential_degree, leakage.where)
            self.load(cells, leakage.conductance * leakage.outer * self.r * dx)
            self.measure_flow(leakage.name, leakage.conductance * (leakage.outer - self.potential) * dx)

    def _leak_through(self, leakage: Exchange, facets: np.ndarray) -> None:
        """The traces are the potential on these facets, so the exchange is a term of theirs."""
        domain, space = self.domain, self.domain.discontinuous(self.problem.degree)
        form = leakage.conductance * ufl.TrialFunction(space) * ufl.TestFunction(space)
        exchange = self.traces.exchange(facets, FormKernel(domain, form * domain.ds(self._data_degree, facets)).rows())
        self.trace_exchanges.append(exchange)
        given = self._trace_load(leakage.conductance * leakage.outer, facets)
        self.flows.setdefault(leakage.name, []).append(
            lambda: given.amounts() - exchange.outflows(self.traces.vector.array).sum(axis=1)
        )

    def piezometric(self, kind: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        if self.problem.physics.form != "gas":
            return super().piezometric(kind, values, heights)
        assert isinstance(self.fluid, Gas)
        return self.fluid.pressures(kind, values)

    def rescale(self, fresh: bool) -> bool:
        """Measure the size of the solution. True if that moved the law's floor, and so changed the residual."""
        scales = [secant.measure(fresh) for secant in self.secants]
        if not self.law.curve:
            return False
        floor = max(self.regularization * scales[0], 1e-135)
        if 1 / 3 < floor / self.floor.value < 3:
            return False
        self.floor.value = floor
        return True

    def cautions(self) -> list[str]:
        if self.regularization > self.problem.solver.regularization:
            return [
                f"solver.regularization was raised to {self.regularization:g},"
                " since the contrast of the fluxes is beyond double precision"
            ]
        if not self.law.curve or not self.problem.probes:
            return []
        domain = self.domain
        resting = (
            at_centres(domain, ufl.conditional(laws.norm(self.flux) < 100 * self.floor, 1.0, 0.0), self.watched) > 0
        )
        cells = self.watched[resting]
        potentials = self.traces.vector.array
        falls = np.abs((potentials[self.traces.entries[cells]] - self.rows[cells, -1:]) * self.signs[cells])
        if largest(domain.comm, falls) <= 1e-5 * largest(domain.comm, np.abs(potentials)):
            return []
        return ["the flux at a probe is as small as solver.regularization, so the potential there depends on that key"]

    def unknown_count(self) -> int:
        doubled = self.traces.entries.shape[1] + len(self._bore_flux)  # a facet's flux counts once, as its trace does
        return super().unknown_count() - doubled * self.domain.cell_count

    def start(self) -> None:
        problem, domain = self.problem, self.domain
        given = problem.initial if set(problem.initial) - {"flux"} else problem.manufactured | problem.initial
        name = next((name for name in given if name != "flux"), problem.physics.potential)
        value = self.values.constant(0)
        if name in given:
            bounds = NOT_NEGATIVE if self.gas and not problem.manufactured else FINITE
            value = self.values.scalar(given[name], bounds=bounds, initial=True)
        # The start is the cell mean of the quantity that the case names.
        potential = self.fluid.potential(name, value)
        self._set_state(self._projected(value if self.gas else potential), name)
        flux = None
        if "flux" in given:
            flux = self.values.vector(given["flux"], initial=True)
        elif (
            name in given and self.law.exact and isinstance(given[name].content, Node) and given[name].variables - {"t"}
        ):
            flux = self._flux_of(potential)
        if flux is not None:
            coefficients = cell_projection(
                domain, flux, domain.cellwise_space(self._flux_element), 2 * problem.degree + 2
            )
            self.rows[:, : coefficients.shape[1]] = np.nan_to_num(coefficients, posinf=0, neginf=0)

    def _projected(self, value: Expr) -> np.ndarray:
        """Its coefficients as a potential. In a flat cell that is not its mean, but its value beside the centroid."""
        domain, degree, offsets = self.domain, self._data_degree + 2, self._shape.potential_offset
        if offsets is None:
            return cell_projection(domain, value, domain.discontinuous(self.problem.degree), degree)
        linear = fem.Function(domain.discontinuous(1))
        linear.x.array[:] = cell_projection(domain, value, linear.function_space, degree).ravel()
        rises = (at_centres(domain, grad(linear), domain.cells) * offsets).sum(axis=1, keepdims=True)
        return np.asarray(cell_projection(domain, value, domain.discontinuous(0), degree) + rises)

    def _set_state(self, coefficients: np.ndarray, name: str) -> None:
        if self.gas and name != "density":
            given = fem.Function(self.domain.discontinuous(self.problem.degree))
            given.x.array[:] = coefficients.ravel()
            nodes = given.function_space.element.interpolation_points
            coefficients = PointKernel(self.domain, [self.gas.convert(given, name, "density")], nodes)(
                self.domain.cells
            )[..., 0]
        self.rows[:, self.flux_count :] = coefficients

    def start_from(self, steady: Self) -> None:
        super().start_from(steady)
        self._set_state(steady.rows[:, self.flux_count :], "pseudo_pressure")

    def point_fields(self, part: Part, hits: Hits) -> PointFields:
        if self.problem.degree:
            return super().point_fields(part, hits)
        self.watched = hits.cells
        curve = (lambda _: self.secants[0].value) if self.law.curve else None
        slope = self._force - self.resistance(self.flux, curve=curve)
        # Towards a closed wall the potential levels off, unless a force holds the fluid against it.
        driven = [facets for facets, _ in self.trace_loads] + [self.closed] * (not isinstance(self._force, Zero))
        boundary = [FacetPotentials.given(self.domain, *side) for side in self._held]
        boundary += [FacetPotentials(facets, partial(self._traces_on, facets)) for facets in driven]
        degree, offsets = self.dx.metadata()["quadrature_degree"], self._shape.potential_offset
        best = Reconstruction(self.domain, self.potential, slope, degree, offsets, boundary, hits)
        return PointFields(part.fields | self.fluid.fields(self.potential + best.rise), best.turns)

    def _traces_on(self, facets: np.ndarray) -> np.ndarray:
        return np.asarray(self.traces.vector.array[self.traces.entries[facets[:, 0], facets[:, 1]]])
