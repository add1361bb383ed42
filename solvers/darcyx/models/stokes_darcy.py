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

from darcyx.assembly.integrals import Functional, Load, NodalValues, area
from darcyx.case.physics import NOT_NEGATIVE, POSITIVE
from darcyx.case.problem import Boundary, Problem
from darcyx.domain.boundaries import interface_facets
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.base import Part
from darcyx.models.blocks import LinearModel
from darcyx.models.protocol import OpenEnd, Structure
from darcyx.models.terms.algebra import mean, norm
from darcyx.models.terms.continuous import ContinuousMedium
from darcyx.models.terms.held import HeldVelocities
from darcyx.models.terms.rim import bypass
from darcyx.models.terms.rock import PORE_REYNOLDS_LIMIT

_DEGREE = 4
_DATA_DEGREE = 6


class _Water:
    """Its potential is the head above the datum, also where the case gives a kinematic pressure."""

    weight, is_gas, usual_density = 0.0, False, 0.0

    def __init__(self, domain: Domain, g: Expr, datum: Expr) -> None:
        self._g, self._z, self._datum, self.buoyancy = g, domain.elevation, datum, ufl.zero(domain.dimension)

    def potential(self, name: str, value: Expr) -> Expr:
        return (value / self._g + self._z if name == "kinematic_pressure" else value) - self._datum

    def fields(self, potential: Expr) -> dict[str, Expr]:
        head = potential + self._datum
        return {"kinematic_pressure": self._g * (head - self._z), "head": head}

    def potential_at(self, name: str, values: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.level(name, values, height) - self._datum.value)

    def fields_at(self, potentials: np.ndarray, height: np.ndarray | float) -> dict[str, np.ndarray]:
        return {"head": potentials + self._datum.value}

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return values if name == "head" else np.asarray(values / float(self._g.value) + heights)


class StokesDarcy(LinearModel):
    needs: ClassVar[dict[str, bool]] = {"simplices": True, "straight": False, "ghosts": True}
    structure: Structure = "conduit"
    symmetric = False
    reynolds_limit = 100  # of speed × hydraulic diameter / ν; beyond it inertia shapes the flow at bends
    beyond_reynolds_limit = (
        "Stokes flow leaves out inertia and turbulence, and so overestimates the flow. The model navier-stokes-darcy"
        " has inertia, up to about 1000; a [[pipe]] in the model darcy has turbulent friction"
    )

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        self._divide_domain()
        self._K, self._nu, self._g = K, nu, g = [
            self.material[name] for name in ("conductivity", "kinematic_viscosity", "gravity")
        ]
        self.viscosity = float(nu.value / g.value)
        self.choose_datum()
        self.read_exact(lambda name: self._matrix if name in ("head", "flux") else self.conduit)
        if problem.manufactured:
            self.exact["flux"] = -K * grad(self.exact["head"])

        mixed = ufl.MixedFunctionSpace(*self.spaces)
        self._trial, self._test = (v, h, phi), (w, r, psi) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        conduit, matrix = domain.dx(_DEGREE, self.conduit), domain.dx(_DEGREE, self._matrix)
        dS, n = domain.dS(_DEGREE, self.interface), self.n("+")
        # The conduit is the "+" side of every facet of this measure.
        slip = self._slip(v("+"), (-K * grad(phi))("-"), n, self._friction()("-"))
        self.steady = (
            (2 * nu / g * inner(sym(grad(v)), sym(grad(w))) - h * div(w) + r * div(v)) * conduit
            + dot(K * grad(phi), grad(psi)) * matrix
            + (phi("-") * dot(w("+"), n) - psi("-") * dot(v("+"), n) + dot(slip, w("+"))) * dS
        )
        self.evolving = np.repeat([True, False, transient], [unknown.owned for unknown in self.unknowns])
        self._medium = medium = ContinuousMedium(self, self._matrix)
        if transient:
            self.storing = dot(v, w) / g * conduit + self.rock.capacity * phi * psi * matrix
            medium.storage(matrix)
        self._boundary_terms()
        medium.sources()
        self.steady += medium.exchanges(phi, psi)
        self._force_terms()
        self._describe_fields()
        self._join_rim()
        self.anchor(medium.anchored, self.unknowns[2], ufl.TestFunction(self.spaces[2]), matrix)

    def porous_cells(self) -> np.ndarray:
        assert self.problem.interface is not None
        regions = [self.domain.region(name, "interface.conduit") for name in self.problem.interface.conduit]
        return np.asarray(~np.any(regions, axis=0))

    def make_fluid(self) -> _Water:
        return _Water(self.domain, self.material["gravity"], self.datum)

    def _divide_domain(self) -> None:
        domain, d = self.domain, self.domain.dimension
        self._in_conduit = inside = ~self.porous_cells()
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

    def _friction(self) -> Expr:
        assert self.problem.interface is not None
        d = self.domain.dimension
        alpha = self.values.scalar(self.problem.interface.slip, self.interface[:, 2:], NOT_NEGATIVE)
        trace = d * mean(self._K) * self._nu / self._g
        return alpha * self._nu * math.sqrt(d) / ufl.sqrt(trace) / self._g

    def _slip(self, v: Expr, q: Expr, n: Expr, friction: Expr) -> Expr:
        assert self.problem.interface is not None
        relative = v if self.problem.interface.law == "saffman" else v - q
        return friction * (relative - dot(relative, n) * n)

    def free_levels(self) -> np.ndarray:
        """The conduit's head has no maximum principle: it peaks at corners, and swings with inertia."""
        return np.append(super().free_levels(), self.conduit_head.x.array + float(self.datum.value))

    def _exact_stress(self) -> Expr:
        head = self.fluid.potential("kinematic_pressure", self.exact["kinematic_pressure"])
        return 2 * self._nu / self._g * sym(grad(self.exact["velocity"])) - head * ufl.Identity(self.domain.dimension)

    def _boundary_terms(self) -> None:
        domain, inside = self.domain, self._in_conduit
        self._velocities = HeldVelocities(self, self.spaces[0], self.interface[:, :2])
        self.open_ends: list[OpenEnd] = []
        self._end_level, self._end_loads = domain.cell_function(0.0), list[Load | None]()
        walls = [self.closed[inside[self.closed[:, 0]]]]
        for boundary, facets in self.boundaries:
            conduit, matrix = facets[inside[facets[:, 0]]], facets[~inside[facets[:, 0]]]
            in_conduit, in_matrix = (domain.any([len(side) > 0]) for side in (conduit, matrix))
            if boundary.value is None:
                walls.append(conduit)
                continue
            if in_matrix and in_conduit and boundary.kind == "rate":
                domain.note(f"boundary.{boundary.name}: its rate goes through the conduit, and its matrix is closed")
            elif in_matrix:
                self._medium.boundary(boundary, matrix)
            if in_conduit:
                self._conduit_boundary(boundary, conduit)
        self.wetted = np.vstack([*walls, self.interface[:, :2]])
        self.fixed[0] = self._velocities.fix(np.vstack(walls))
        self._medium.hold(-self._K * grad(self.head))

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
            traction = self._exact_stress() * n + open_end(self.exact["velocity"]) + self._end_level * n
        else:
            traction = (
                self._end_level - self.fluid.potential(boundary.kind, self.values.scalar(boundary.value, facets))
            ) * n
        self._end_loads.append(self.load(self.unknowns[0], dot(traction, test) * ds))
        self.open_ends.append(OpenEnd(facets, gauge, resisted=boundary.conductance is not None))
        self._medium.anchored.append(facets[:, 0])

    def measure_ends_from(self, levels: np.ndarray) -> None:
        self._end_level.x.array[:] = levels
        for load in filter(None, self._end_loads):
            load.expire()

    def _join_rim(self) -> None:
        domain, (_, h, phi), (_, r, psi) = self.domain, self._trial, self._test
        held = self.fixed[0].entries[:: domain.dimension][domain.facet_dofs(self.spaces[0], self.interface[:, :2])]
        gauge = Load(domain, dot(ufl.TestFunction(self.spaces[0]), self.n) * domain.ds(_DEGREE, self.interface[:, :2]))
        flows = [lambda: gauge.of(self.velocity.x.array)]
        rim = (
            None
            if self.problem.manufactured
            else bypass(domain, self.interface[held.any(axis=1)], self._K, self.viscosity)
        )
        if rim:
            self.steady += rim.form((h, phi), (r, psi))
            flows.append(rim.flow(self.conduit_head, self.head))
        self.transfers = {"exchange": lambda: np.concatenate([flow() for flow in flows])}

    def _force_terms(self) -> None:
        """With the sources of a manufactured solution."""
        domain, (velocity, conduit_head, head) = self.domain, self.unknowns
        w, r, psi = map(ufl.TestFunction, self.spaces)
        conduit, matrix = domain.dx(_DATA_DEGREE, self.conduit), domain.dx(_DATA_DEGREE, self._matrix)
        if "force" in self.problem.sources:
            self.load(
                velocity, dot(self.values.vector(self.problem.sources["force"], self.conduit), w) / self._g * conduit
            )
        if self.problem.manufactured:
            v, q, phi, n = self.exact["velocity"], self.exact["flux"], self.exact["head"], self.n
            stored = self.rock.capacity * self.time_derivative(phi) if self.transient else 0
            self.supply("source", self.load(head, (stored + div(q)) * psi * matrix))
            # What the exact fields leave over in the interface conditions; n points out of each side.
            self.supply("source", self.load(head, dot(v - q, n) * psi * domain.ds(_DATA_DEGREE, self.interface[:, 2:])))
            traction = (
                self._exact_stress() * n + self.fluid.potential("head", phi) * n + self._slip(v, q, n, self._friction())
            )
            self.load(velocity, dot(traction, w) * domain.ds(_DATA_DEGREE, self.interface[:, :2]))
            self.load(velocity, dot(self.time_derivative(v) / self._g - div(self._exact_stress()), w) * conduit)
            self.supply("source", self.load(conduit_head, div(self.exact["velocity"]) * r * conduit))

    def _describe_fields(self) -> None:
        domain = self.domain
        flux = -self._K * grad(self.head)
        self.porous_flux = flux
        if self.transient:
            self.diffusivity = 1 / (self.rock.along(flux) * self.rock.capacity)
        wetted = area(domain, self.wetted)
        diameter = self.values.constant(4 * Functional(domain, 1 * domain.dx(2, self.conduit)).total() / wetted)
        matrix = {"head": self.head + self.datum, "flux": flux}
        conduit = {"velocity": self.velocity} | self.fluid.fields(self.conduit_head)
        self.parts = [
            Part(
                "matrix",
                self.spaces[2].mesh,
                self._matrix,
                matrix,
                {"head": 2, "flux": 1},
                self.rock.reynolds(flux),
                PORE_REYNOLDS_LIMIT,
            ),
            Part(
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

    def given_flows(self) -> list[np.ndarray]:
        return [*super().given_flows(), self._velocities.inflows()]

    def start(self) -> None:
        domain, given = self.domain, self.problem.manufactured | self.problem.initial
        if "velocity" in given:
            velocity = self.values.vector(given["velocity"], self.conduit, initial=True)
            NodalValues(domain, velocity, self.spaces[0]).write(self.velocity.x.array)
        if kind := next((kind for kind in ("head", "kinematic_pressure") if kind in given), None):
            self._medium.start(kind, given[kind])
            # The conduit's own head is only shown, and the matrix's formula may fail there.
            kind, checked = (
                ("kinematic_pressure", self.conduit) if "kinematic_pressure" in given else (kind, self.conduit[:0])
            )
            head = self.fluid.potential(kind, self.values.scalar(given[kind], checked, initial=True))
            NodalValues(domain, head, self.spaces[1]).write(self.conduit_head.x.array)
            np.nan_to_num(self.conduit_head.x.array, copy=False)
