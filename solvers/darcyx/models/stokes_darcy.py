"""A conduit in a porous matrix, after Cao, Gunzburger, Hu, Hua, Wang and Zhao (2010).

    conduit:    ∂v/∂t - div T = f,  div v = 0,  T = -p I + 2ν D(v)
    matrix:     S ∂φ/∂t + div q = s,  q = -K ∇φ
    interface:  v·n = q·n,  -n·T n = g (φ - z),  -P_τ(T n) = α ν √d / √(trace Π) P_τ(v - q),  Π = K ν / g

The conduit is solved for its head h = p/g + z, which takes gravity out of f, and its momentum is divided by g. That is
the paper's scaling η, chosen so that the two sides of the coupling are transposes of each other.
"""

import math
from typing import ClassVar

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner, sym
from ufl.core.expr import Expr

from darcyx.assembly.cells import summed
from darcyx.assembly.integrals import Functional, Load, NodalValues, area, at_centres, volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.case.physics import NOT_NEGATIVE, POSITIVE
from darcyx.case.problem import Boundary, Problem
from darcyx.domain.boundaries import interface_facets
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models import laws, media
from darcyx.models.base import Flow, LinearModel, Part
from darcyx.models.held import HeldHeads, HeldVelocities
from darcyx.models.pools import OpenEnd, Pools
from darcyx.models.sources import Sources
from darcyx.models.wells.local_flow import ContinuousElements

CONDUIT_REYNOLDS_LIMIT = 100  # of speed × hydraulic diameter / ν; beyond it inertia shapes the flow at bends
_BYPASS = 1e3  # the least ratio of the conduit's conductance to that of the interface's rim, and of that to the rock's
_DEGREE = 4
_DATA_DEGREE = 6


class StokesDarcy(LinearModel):
    needs: ClassVar[dict[str, bool]] = {"simplices": True, "straight": False, "ghosts": True}
    symmetric = False

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        self._divide_domain()
        self.pools = Pools(domain, self.spaces[1])
        self._medium = media.Medium(self, ~self._in_conduit)
        self._K = K = self._medium["conductivity"]
        self._nu, self._g = nu, g = self._medium["kinematic_viscosity"], self._medium["gravity"]
        self.choose_datum()
        self.read_exact(lambda name: self._matrix if name in ("head", "flux") else self._conduit)
        if problem.manufactured:
            self.exact["flux"] = -K * grad(self.exact["head"])

        mixed = ufl.MixedFunctionSpace(*self.spaces)
        self._trial, self._test = (v, h, phi), (w, r, psi) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        conduit, matrix = domain.dx(_DEGREE, self._conduit), domain.dx(_DEGREE, self._matrix)
        dS, n = domain.dS(_DEGREE, self.interface), self.n("+")
        # The conduit is the "+" side of every facet of this measure.
        slip = self._slip(v("+"), (-K * grad(phi))("-"), n, self._friction()("-"))
        self.steady = (
            (2 * nu / g * inner(sym(grad(v)), sym(grad(w))) - h * div(w) + r * div(v)) * conduit
            + dot(K * grad(phi), grad(psi)) * matrix
            + (phi("-") * dot(w("+"), n) - psi("-") * dot(v("+"), n) + dot(slip, w("+"))) * dS
        )
        self.viscosity = float(nu.value / g.value)
        self.masses, self.corners = dot(v, w) * conduit + h * r * conduit, self._corners
        self.evolving = np.repeat([True, False, False], [unknown.owned for unknown in self.unknowns])

        self._sources = Sources(self, self._medium.resistivity, self._head_of, ContinuousElements(2), self._matrix)
        anchored = self._sources.anchored()
        if transient:
            self.storing = dot(v, w) / g * conduit + self._medium.capacity * phi * psi * matrix
            stored = Load(domain, self._medium.capacity * ufl.TestFunction(self.spaces[2]) * matrix)
            capacities = fem.Function(self.spaces[2]).x
            stored.add_to(capacities.array)
            self.storage = (self.unknowns[2], summed(capacities)[: self.unknowns[2].owned].copy())
            anchored.append(self._matrix[stored.values.any(axis=1)])
            self.evolving[self.evolving.size - self.unknowns[2].owned :] = True
        self._boundary_terms(anchored)
        self._join_rim()
        self._source_terms()
        self._describe_fields()
        self.anchor(anchored, self.unknowns[2], ufl.TestFunction(self.spaces[2]), matrix)

    def _divide_domain(self) -> None:
        domain, d = self.domain, self.domain.dimension
        assert self.problem.interface is not None
        regions = [domain.region(name, "interface.conduit") for name in self.problem.interface.conduit]
        self._in_conduit = inside = np.any(regions, axis=0)
        self._conduit, self._matrix = domain.cells[inside[domain.cells]], domain.cells[~inside[domain.cells]]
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

    def _friction(self) -> Expr:
        assert self.problem.interface is not None
        d = self.domain.dimension
        alpha = self.values.scalar(self.problem.interface.slip, self.interface[:, 2:], NOT_NEGATIVE)
        trace = d * media.mean(self._K) * self._nu / self._g
        return alpha * self._nu * math.sqrt(d) / ufl.sqrt(trace) / self._g

    def _slip(self, v: Expr, q: Expr, n: Expr, friction: Expr) -> Expr:
        assert self.problem.interface is not None
        relative = v if self.problem.interface.law == "saffman" else v - q
        return friction * (relative - dot(relative, n) * n)

    def _head_of(self, kind: str, value: Expr) -> Expr:
        return (value / self._g + self.domain.elevation if kind == "kinematic_pressure" else value) - self.datum

    def piezometric(self, kind: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return values if kind == "head" else np.asarray(values / float(self._g.value) + heights)

    def free_levels(self) -> np.ndarray:
        """The conduit's head has no maximum principle: it peaks at corners, and swings with inertia."""
        return np.asarray(self.conduit_head.x.array + float(self.datum.value))

    def _exact_stress(self) -> Expr:
        head = self._head_of("kinematic_pressure", self.exact["kinematic_pressure"])
        return 2 * self._nu / self._g * sym(grad(self.exact["velocity"])) - head * ufl.Identity(self.domain.dimension)

    def _boundary_terms(self, anchored: list[np.ndarray]) -> None:
        domain, inside = self.domain, self._in_conduit
        self._velocities = HeldVelocities(self, self.spaces[0], self.interface[:, :2])
        self._heads = HeldHeads(self, self.spaces[2])
        walls = [self.closed[inside[self.closed[:, 0]]]]
        for boundary, facets in self.boundaries:
            conduit, matrix = facets[inside[facets[:, 0]]], facets[~inside[facets[:, 0]]]
            in_conduit, in_matrix = (domain.any([len(side) > 0]) for side in (conduit, matrix))
            if boundary.value is None:
                walls.append(conduit)
                continue
            if self.is_potential(boundary):
                anchored.append((matrix if boundary.kind == "manufactured" else facets)[:, 0])
            if in_matrix and in_conduit and boundary.kind == "rate":
                domain.note(f"boundary.{boundary.name}: its rate goes through the conduit, and its matrix is closed")
            elif in_matrix:
                self._matrix_boundary(boundary, matrix)
            if in_conduit:
                self._conduit_boundary(boundary, conduit)
        self._wetted = np.vstack([*walls, self.interface[:, :2]])
        self.fixed = {0: self._velocities.fix(np.vstack(walls)), 2: self._heads.fix(self._K * grad(self.head))}

    def _join_rim(self) -> None:
        """Where the interface meets a wall, no slip holds its velocity, and the head there would be left to swing.

        In tight rock the water passes all the same, within a layer far thinner than a cell. So on those facets it may
        pass without a velocity, by a conductance far above the rock's and far below the conduit's.
        """
        domain, self._exchanges = self.domain, list[Flow]()
        nodes = domain.facet_dofs(self.spaces[0], self.interface[:, :2])
        rim = self.interface[self.fixed[0].entries[:: domain.dimension][nodes].any(axis=1)]
        areas = FormKernel(domain, 1 * domain.ds(2, rim[:, :2])).rows()
        lengths = np.linalg.norm(np.ptp(domain.nodes[domain.facet_nodes(rim[:, :2])], axis=1), axis=1)
        thickness = np.minimum(volumes(domain, rim[:, 0]) / areas, lengths)
        conduit = thickness**3 / lengths**2 / self.viscosity
        inverse = ufl.JacobianInverse(domain.mesh)
        stiffness = at_centres(domain, ufl.tr(inverse * self._K * inverse.T), rim[:, 2])
        conductances = _BYPASS * stiffness * volumes(domain, rim[:, 2]) / areas
        tight = _BYPASS * conductances < conduit
        if self.problem.manufactured or not domain.any(tight):
            return
        rim, table = rim[tight], np.zeros(domain.local_count)
        np.maximum.at(table, rim[:, 2], conductances[tight])
        conductance, (_, h, phi), (_, r, psi) = domain.cell_function(table), self._trial, self._test
        self.steady += conductance("-") * (h("+") - phi("-")) * (r("+") - psi("-")) * domain.dS(_DEGREE, rim)
        outside = FormKernel(domain, self.head * domain.ds(_DEGREE, rim[:, 2:]))
        inside = FormKernel(domain, self.conduit_head * domain.ds(_DEGREE, rim[:, :2]))
        self._exchanges.append(lambda: table[rim[:, 2]] * (inside.rows() - outside.rows()))

    def _outer_head(self, boundary: Boundary, facets: np.ndarray) -> Expr:
        assert boundary.value is not None
        return self._head_of(boundary.kind, self.values.scalar(boundary.value, facets))

    def _matrix_boundary(self, boundary: Boundary, facets: np.ndarray) -> None:
        ds, test = self.domain.ds(_DATA_DEGREE, facets), ufl.TestFunction(self.spaces[2])
        assert boundary.value is not None
        if not self.is_potential(boundary):
            inflow = self.given_inflow(boundary, facets, self.exact.get("flux"))
            self.supply(boundary.name, self.load(self.unknowns[2], inflow * test * ds))
            return
        derived = boundary.value.content is None
        outer = self._head_of("head", self.exact["head"]) if derived else self._outer_head(boundary, facets)
        if boundary.conductance is None:
            self._heads.add(boundary.name, facets, outer)
            return
        conductance = self.values.scalar(boundary.conductance, facets, POSITIVE)
        outer -= dot(self.exact["flux"], self.n) / conductance if derived else 0
        self._exchange(boundary.name, conductance, outer, ds)

    def _exchange(self, name: str, conductance: Expr, outer: Expr, measure: ufl.Measure) -> None:
        self.steady += conductance * self._trial[2] * self._test[2] * measure
        self.load(self.unknowns[2], conductance * outer * ufl.TestFunction(self.spaces[2]) * measure)
        self.measure_flow(name, conductance * (outer - self.head) * measure)

    def _conduit_boundary(self, boundary: Boundary, facets: np.ndarray) -> None:
        ds, n, test = self.domain.ds(_DATA_DEGREE, facets), self.n, ufl.TestFunction(self.spaces[0])
        gauge = Load(self.domain, -dot(test, n) * ds)
        self.flows[boundary.name].append(lambda: gauge.of(self.velocity.x.array))
        if boundary.kind == "manufactured" or not self.is_potential(boundary):
            self._velocities.add(boundary, facets, gauge)
            return
        resistance = 1 / self.values.scalar(boundary.conductance, facets, POSITIVE) if boundary.conductance else 0

        def open_end(v: Expr) -> Expr:
            """Without its first term, the free end of the symmetric stress would bend Poiseuille flow."""
            return -self._nu / self._g * dot(n, grad(v)) + resistance * dot(v, n) * n

        self.steady += dot(open_end(self._trial[0]), self._test[0]) * ds
        assert boundary.value is not None
        if boundary.value.content is None:
            traction = self._exact_stress() * n + open_end(self.exact["velocity"]) + self.pools.level * n
        else:
            traction = (self.pools.level - self._outer_head(boundary, facets)) * n
        load = self.load(self.unknowns[0], dot(traction, test) * ds)
        self.pools.open_ends.append(OpenEnd(facets, gauge, load, resisted=boundary.conductance is not None))

    def _source_terms(self) -> None:
        domain, (velocity, conduit_head, head) = self.domain, self.unknowns
        w, r, psi = map(ufl.TestFunction, self.spaces)
        conduit, matrix = domain.dx(_DATA_DEGREE, self._conduit), domain.dx(_DATA_DEGREE, self._matrix)
        if "force" in self.problem.sources:
            self.load(
                velocity, dot(self.values.vector(self.problem.sources["force"], self._conduit), w) / self._g * conduit
            )
        for supply in self._sources.supplies:
            self.supply(supply.name, self.load(head, supply.rate * psi * domain.over(_DATA_DEGREE, supply.where)))
        for exchange in self._sources.exchanges():
            self._exchange(exchange.name, exchange.conductance, exchange.outer, domain.over(_DEGREE, exchange.where))
        if self.problem.manufactured:
            v, q, phi, n = self.exact["velocity"], self.exact["flux"], self.exact["head"], self.n
            stored = self._medium.capacity * self.time_derivative(phi) if self.transient else 0
            self.supply("source", self.load(head, (stored + div(q)) * psi * matrix))
            # What the exact fields leave over in the interface conditions; n points out of each side.
            self.supply("source", self.load(head, dot(v - q, n) * psi * domain.ds(_DATA_DEGREE, self.interface[:, 2:])))
            traction = self._exact_stress() * n + self._head_of("head", phi) * n + self._slip(v, q, n, self._friction())
            self.load(velocity, dot(traction, w) * domain.ds(_DATA_DEGREE, self.interface[:, :2]))
            self.load(velocity, dot(self.time_derivative(v) / self._g - div(self._exact_stress()), w) * conduit)
            self.supply("source", self.load(conduit_head, div(self.exact["velocity"]) * r * conduit))

    def _describe_fields(self) -> None:
        domain, head = self.domain, self.conduit_head + self.datum
        flux = -self._K * grad(self.head)
        self.resistivity, self.porous_flux = self._medium.resistivity, flux
        if self.transient:
            self.diffusivity = 1 / (self._medium.along(flux) * self._medium.capacity)
        wetted = area(domain, self._wetted)
        diameter = self.values.constant(4 * Functional(domain, 1 * domain.dx(2, self._conduit)).total() / wetted)
        matrix = {"head": self.head + self.datum, "flux": flux}
        conduit = {"velocity": self.velocity, "kinematic_pressure": self._g * (head - domain.elevation), "head": head}
        self.parts = [
            Part(
                "matrix",
                self.spaces[2].mesh,
                self._matrix,
                matrix,
                {"head": 2, "flux": 1},
                self._medium.reynolds(flux),
                media.PORE_REYNOLDS_LIMIT,
            ),
            Part(
                "conduit",
                self.spaces[0].mesh,
                self._conduit,
                conduit,
                {"velocity": 2, "kinematic_pressure": 1, "head": 1},
                laws.norm(self.velocity) * diameter / self._nu,
                CONDUIT_REYNOLDS_LIMIT,
            ),
        ]
        self.norms = {"velocity": ("H1", "div"), "head": ("H1",)}
        gauge = Load(domain, dot(ufl.TestFunction(self.spaces[0]), self.n) * domain.ds(_DEGREE, self.interface[:, :2]))
        self._exchanges.append(lambda: gauge.of(self.velocity.x.array))
        self.transfers = {"exchange": lambda: np.concatenate([flow() for flow in self._exchanges])}

    def _corners(self) -> np.ndarray:
        """Which nodes of the conduit's head lie where its wall turns by more than about 50°."""
        test, ds = ufl.TestFunction(self.spaces[1]), self.domain.ds(1, self._wetted)
        sums = [fem.Function(self.spaces[1]).x for _ in range(1 + self.domain.dimension)]
        for weight, into in zip([1, *self.n], sums, strict=True):
            Load(self.domain, weight * test * ds).add_to(into.array)
        areas, *normals = map(summed, sums)
        return np.asarray(np.linalg.norm(normals, axis=0) < 0.9 * areas)

    def given_flows(self) -> list[np.ndarray]:
        return [*super().given_flows(), self._velocities.inflows()]

    def start(self) -> None:
        domain, given = self.domain, self.problem.manufactured | self.problem.initial
        if "velocity" in given:
            velocity = self.values.vector(given["velocity"], self._conduit, initial=True)
            NodalValues(domain, velocity, self.spaces[0]).write(self.velocity.x.array)
        for function, cells, kinds in (
            (self.head, self._matrix, ("head", "kinematic_pressure")),
            (self.conduit_head, self._conduit, ("kinematic_pressure", "head")),
        ):
            if kind := next((kind for kind in kinds if kind in given), None):
                checked = cells if kind == kinds[0] or function is self.head else cells[:0]
                head = self._head_of(kind, self.values.scalar(given[kind], checked, initial=True))
                NodalValues(domain, head, function.function_space).write(function.x.array)
        np.nan_to_num(self.conduit_head.x.array, copy=False)  # it is only shown, and the matrix's formula may fail here
