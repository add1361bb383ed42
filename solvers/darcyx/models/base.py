"""What every model gives to the solvers and to the results."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant, is_zero
from darcyx.assembly.integrals import Functional, Load
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import extremes, total
from darcyx.case.physics import POSITIVE, VECTOR_FIELDS, Physics
from darcyx.case.problem import Boundary, Problem
from darcyx.case.values import Value
from darcyx.domain.boundaries import facets_without, inner_group, place_boundaries
from darcyx.domain.coefficients import Coefficients
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.protocol import Evaluation, Speed, Structure, Unknown
from darcyx.models.terms.fluids import Fluid, Liquid
from darcyx.models.terms.lumped import Lumps
from darcyx.models.terms.nodes import Nodes, Shortfall
from darcyx.models.terms.rock import ROCKS, Materials

if TYPE_CHECKING:
    from darcyx.models.terms.aquifer import Aquifer
    from darcyx.models.terms.pipes.flow import Pipes
    from darcyx.models.terms.rivers import Rivers
    from darcyx.models.terms.sources import Sources

BALANCE = 1e-4  # of the throughput: what rounded input or quadrature may leave over

type Flow = Callable[[], np.ndarray]  # through each of this rank's facets, cells or nodes


def unknown_of(domain: Domain, function: fem.Function) -> Unknown:
    def entries() -> np.ndarray:
        cells = np.arange(domain.local_count)
        present = np.isin(cells, domain.parents(function.function_space.mesh))
        return np.where(present[:, None], domain.cell_entries(function.function_space, cells), -1)

    return Unknown(function.x, entries if function.function_space.mesh.topology.dim == domain.dimension else None)


@dataclass(frozen=True, eq=False)
class Part:
    """A piece of the domain with the fields that live on it."""

    name: str
    mesh: dolfinx.mesh.Mesh
    cells: np.ndarray  # owned, as cells of the whole mesh
    fields: dict[str, Expr]
    degrees: dict[str, int]  # of the polynomials that hold each field
    reynolds: Expr | None = None
    reynolds_limit: float | None = None  # of the model's law
    beyond_limit: str = "Darcy's law leaves out inertial losses there; Forchheimer's has them"


@dataclass(frozen=True, eq=False)
class GivenLevel:
    """A potential that the case gives on some cells or facets, as the quantity `kind`."""

    kind: str
    value: Value
    where: np.ndarray


@dataclass(frozen=True, eq=False)
class CellPotential:
    """A potential with one value in each cell, and what is known of it within and around the cell."""

    value: Expr
    slope: Expr
    degree: int  # of the quadrature that `slope` may be evaluated with
    held: list[tuple[np.ndarray, Expr]]  # outer facets, with the potential that is given on them
    solved: Sequence[tuple[np.ndarray, Callable[[], np.ndarray]]] = ()  # or that is found there
    offsets: np.ndarray | None = None  # from each centroid to the point that `value` belongs to
    curvature: Expr | float = 0.0  # minus the Laplacian that the distributed sources alone would give it
    follows_base: Expr | None = None  # of a water table: from 0 to 1, how far the base's slope stands for `slope`


@dataclass(frozen=True, eq=False)
class Forms:
    """A model's weak form at the present step. With several unknowns, `residual` has a form for each, and `jacobian`
    a row. The potential in `unknowns` is measured from `datum`.

    `frozen` says, by the case's key, what stands in the forms as a number although the run solves for it. If it has
    entries, `jacobian` is not that of the whole problem, and an adjoint that is built on it alone is wrong.
    """

    residual: ufl.Form | list[ufl.Form]
    jacobian: ufl.Form | list[list[ufl.Form | None]]
    unknowns: list[fem.Function]
    datum: float
    entity_maps: list[Any] = field(default_factory=list)  # for `fem.form`, where unknowns live on submeshes
    frozen: dict[str, str] = field(default_factory=dict)


class Model:
    """What all models share: their data, boundaries and budget. Flows are per unit thickness, and this rank's share."""

    needs: ClassVar[dict[str, bool]] = {"simplices": False, "straight": False, "ghosts": False}  # of the mesh
    structure: Structure = "general"
    linear = True
    symmetric = True
    stores_potential = True  # so that its start matters
    takes_weight = False  # whether its forms follow `weight`
    takes_vessels = takes_pipes = takes_rivers = False

    # A subclass sets these; `Equations` describes the first two.
    unknowns: list[Unknown]
    evolving: np.ndarray
    parts: list[Part]  # the porous medium first; a field belongs to the first part that has it
    norms: dict[str, tuple[str, ...]]  # beside L2
    porous_flux: Expr
    sources: "Sources"
    pipes: "Pipes | None" = None
    rivers: "Rivers | None" = None
    aquifer: "Aquifer | None" = None  # with a water table
    hard_share: Expr | None = None
    diffusivity: Expr | None = None  # of the potential along that flux, where something is stored
    relaxation_time: Expr | None = None  # of the flux, in a model with inertia
    exponent: Expr | None = None  # α of the norm Ls

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        self.problem, self.domain, self.transient = problem, domain, transient
        self.values = Coefficients(problem, domain)
        self.material = Materials(self.values, self.porous_cells())
        self.rock = ROCKS[problem.physics.form](self.material)
        self.n = ufl.FacetNormal(domain.mesh)
        # Potentials are solved for above this level, so that 100 bar beside 100.01 bar costs no digits.
        self.datum = Constant(domain.mesh, 0)
        self.fluid = self.make_fluid()
        self.weight, self.depth = self._weight_and_depth()
        self.lumps = Lumps(self)
        self.cautions: list[str] = []  # what the model knows may be wrong with its answer
        self.floating = False
        self.is_anchored = True  # whether more than rivers and pipes, which may switch off, fix the level
        self.storage: tuple[Unknown, np.ndarray] | None = None
        self.flows: dict[str, list[Flow]] = {}
        self.transfers: dict[str, Flow] = {}  # between the parts
        self.supplies: list[Load] = []  # the given inflows
        self._inverse_step = Constant(domain.mesh, 0)
        self._reference: Sequence[np.ndarray] = ()
        self._past: dict[int, fem.Function] = {}  # by unknown: its reference, where a form has asked for that

        boundaries = list(problem.boundaries)
        for boundary in boundaries:
            if boundary.volume and not self.takes_vessels:
                raise CaseError(f"the model {problem.model} has no vessels", f"boundary.{boundary.name}.volume")
        if problem.network and not self.takes_pipes:
            raise CaseError(f"the model {problem.model} has no pipes; the Raviart-Thomas models do", "pipe")
        boundaries, facets = self._place_boundaries(boundaries)
        self.closed = facets_without(domain, list(facets.values()))
        if problem.manufactured and domain.any([len(self.closed) > 0]):
            name = "rest" if "rest" not in facets else "unnamed"
            boundaries.append(Boundary(name, None, "manufactured", Value("manufactured", None)))
            facets[name], self.closed = self.closed, self.closed[:0]
        self.boundaries = [(boundary, facets[boundary.name]) for boundary in boundaries]
        self.given_levels = [
            GivenLevel(boundary.kind, boundary.value, own)
            for boundary, own in self.boundaries
            if boundary.value and boundary.value.content is not None and self.is_potential(boundary)
        ]
        rivers = [boundary for boundary, _ in self.river_places]
        self.named = [item.name for items in (boundaries, rivers, problem.pipe_ends, problem.wells) for item in items]
        self.flows |= {name: [] for name in self.named}
        self.exact: dict[str, Expr] = {}

    def _place_boundaries(self, boundaries: list[Boundary]) -> tuple[list[Boundary], dict[str, np.ndarray]]:
        """The plain ones, and their facets. The others go into `river_places`, with their facets unless they have a
        line; to all other terms those facets are closed."""
        places: dict[str, np.ndarray | None] = {}
        for boundary in boundaries:
            if boundary.is_river and not self.takes_rivers:
                raise CaseError(
                    f"the model {self.problem.model} has no lines, drains or rivers; the Raviart-Thomas models do",
                    f"boundary.{boundary.name}",
                )
            is_held = boundary.kind in self.problem.physics.potentials and not boundary.volume
            if boundary.line:
                places[boundary.name] = None
            elif self.takes_rivers and is_held and (inner := inner_group(self.domain, boundary)) is not None:
                places[boundary.name] = inner
        facets = place_boundaries(self.domain, [boundary for boundary in boundaries if boundary.name not in places])
        places |= {item.name: facets.pop(item.name) for item in boundaries if item.is_river and item.name in facets}
        self.river_places = [(boundary, places[boundary.name]) for boundary in boundaries if boundary.name in places]
        return [boundary for boundary in boundaries if boundary.name in facets], facets

    @classmethod
    def physics(cls) -> tuple[Physics, ...]:
        """The sets of keys of a user's own model. The built-in ones have theirs in `case.physics`, free of DOLFINx."""
        raise TypeError("a model of your own must be a subclass of darcyx.FormModel or darcyx.MixedFlow")

    def _weight_and_depth(self) -> tuple[Expr | int, Expr | float]:
        """The true volume in a unit of the mesh's, over `domain.thickness`; and the thickness of a plan view."""
        domain, radial, thickness = self.domain, self.domain.radial, self.problem.varying_thickness
        if (radial or thickness) and not self.takes_weight:
            what, key = ("axisymmetry", "mesh.radius") if radial else ("varying thickness", "mesh.thickness")
            raise CaseError(f"the model {self.problem.model} has no {what}; the Raviart-Thomas models do", key)
        weight, depth = 1, radial.surfaces[-1] if radial else domain.thickness
        if radial:
            weight = 2 * math.pi * (ufl.SpatialCoordinate(domain.mesh)[0] + self.values.constant(radial.inner))
        if thickness:
            depth = self.values.scalar(thickness, bounds=POSITIVE)
            weight *= depth
        return weight, depth

    @functools.cached_property
    def nodes(self) -> Nodes:
        """Once the model is built."""
        return self.lumps.nodes()

    def wall_loads(self, space: fem.FunctionSpace) -> ufl.Form | int:
        """What the nodes put on the equations of this space, at their present potentials."""
        pairs = zip(self.nodes.walls(), self.nodes.junctions, strict=True)
        gauges = [(wall, junction.gauge) for wall, junction in pairs if junction.gauge]
        return sum(self.values.constant(wall) * gauge.form for wall, gauge in gauges if gauge.space is space)

    def porous_cells(self) -> np.ndarray | None:
        """A mask, if the medium does not fill the mesh."""
        return None

    def make_fluid(self) -> Fluid:
        return Liquid(self.values, self.datum)

    def rate_of(self, function: fem.Function) -> Expr:
        """∂/∂t of an unknown, in whichever scheme the time loop takes."""
        index = next(index for index, unknown in enumerate(self.unknowns) if unknown.vector is function.x)
        if index not in self._past:
            self._past[index] = fem.Function(function.function_space)
            self.set_step(float(self._inverse_step.value), self._reference)
        return self._inverse_step * (function - self._past[index])

    def set_step(self, inverse_step: float, reference: Sequence[np.ndarray]) -> None:
        self._inverse_step.value, self._reference = inverse_step, reference
        for index, past in self._past.items() if reference else ():
            past.x.array[: reference[index].size] = reference[index]
            past.x.scatter_forward()

    def ease(self, share: float) -> None:
        assert self.hard_share is not None
        self.hard_share.value = share

    @property
    def is_plan_view(self) -> bool:
        """A 2D mesh is a vertical section if it extends in z, or if gravity drives the flow along it."""
        if self.domain.radial:
            return self.domain.radial.is_plan
        return self.domain.frame.axes == (0, 1) and not self.is_buoyant

    @property
    def is_buoyant(self) -> bool:
        materials = self.problem.materials
        return "density" in materials and any(value.number for _, value in materials.get("gravity", ()))

    def is_potential(self, boundary: Boundary) -> bool:
        return boundary.kind in (*self.problem.physics.potentials, "manufactured")

    def field(self, name: str, value: Value, cells: np.ndarray | None = None, initial: bool = False) -> Expr:
        read = self.values.vector if name in VECTOR_FIELDS else self.values.scalar
        return read(value, cells, initial=initial)

    def read_exact(self, cells: Callable[[str], np.ndarray | None] = lambda _: None) -> None:
        given = self.problem.manufactured or self.problem.exact
        self.exact = {name: self.field(name, value, cells(name)) for name, value in given.items()}

    def is_differentiable(self, name: str) -> bool:
        value = self.problem.exact.get(name)
        return value is None or value.is_formula

    def time_derivative(self, exact: Expr) -> Expr:
        return ufl.diff(exact, self.values.t) if self.transient else ufl.zero(exact.ufl_shape)

    @property
    def is_bounded(self) -> bool:
        """Whether that level obeys a maximum principle: nothing but its own gradient drives the flow."""
        forced = "force" in self.problem.sources or (self.is_buoyant and not self.fluid.weight)
        return not (forced or self.problem.manufactured)

    def free_levels(self) -> np.ndarray:
        """Present levels that bound the porous medium's like given ones, although they are part of the solution."""
        nodes, name = self.nodes, self.problem.physics.potential
        free = [i for i, node in enumerate(nodes.members) if node.capacity or nodes.held[i]]
        levels = [self.fluid.level(name, np.array(nodes.fields(i)[name]), nodes.members[i].height) for i in free]
        if pipes := self.pipes:
            levels += list(self.fluid.level(name, pipes.fields(pipes.held)[name], pipes.heights[pipes.held]))
        return np.append(levels, self.rivers.levels if self.rivers else [])

    def choose_datum(self) -> None:
        """Set the datum to the middle of the given heads or pressures."""
        self.datum.value = self.middle_level(self.domain.cells) or 0.0

    def middle_level(self, cells: np.ndarray) -> float | None:
        """Return the middle of the initial levels in these cells, or else of those that the boundaries give."""
        problem, domain = self.problem, self.domain
        given: list[tuple[str, Value | None, np.ndarray]]
        if problem.timing and not problem.initial_steady and self.stores_potential:
            given = [(name, value, cells) for name, value in problem.initial.items()]
        else:
            given = [(boundary.kind, boundary.value, facets) for boundary, facets in self.boundaries]
            given += [(river.kind, river.value, domain.cells) for river, _ in self.river_places]
            given += [(well.kind, well.value, domain.cells) for well in problem.wells]
            given += [(end.kind, end.value, domain.cells) for end in problem.pipe_ends]
            given += [(problem.leakage.kind, problem.leakage.value, domain.cells)] if problem.leakage else []
        found = [np.empty(0)]
        for kind, value, where in given:
            if kind in problem.physics.potentials and value and not problem.manufactured:
                values, points = self.values.samples(value, where[:: 1 + len(where) // 1000], self.values.start)
                found.append(self.fluid.level(kind, values, points[:, domain.frame.axes[-1]]))
        levels = np.concatenate(found)
        low, high = extremes(domain.comm, levels[np.isfinite(levels)])
        return (low + high) / 2 if low <= high else None

    def given_inflow(self, boundary: Boundary, facets: np.ndarray, exact_flux: Expr | None) -> Expr | None:
        """Per area of the mesh, on a boundary that gives no potential; None if it is closed."""
        value = boundary.value
        if value is None:
            return None
        if value.content is None:
            return -self.weight * ufl.dot(exact_flux, self.n)
        if boundary.kind == "velocity":
            return -self.weight * ufl.dot(self.values.vector(value, facets), self.n)
        inflow = self.weight * self.values.averaged(value, facets)
        if boundary.kind == "rate":
            area = Functional(self.domain, self.weight * self.domain.ds(2, facets)).total()
            return inflow / self.values.constant(area * self.domain.thickness)
        return inflow

    def load(self, unknown: Unknown, form: ufl.Form) -> Load | None:
        if is_zero(form):
            return None
        unknown.loads.append(Load(self.domain, form))
        return unknown.loads[-1]

    def supply(self, name: str, load: Load | None) -> None:
        """Count a given inflow in the budget."""
        if load is not None:
            self.supplies.append(load)
            self.flows.setdefault(name, []).append(load.amounts)

    def measure_flow(self, name: str, form: ufl.Form) -> None:
        self.flows.setdefault(name, []).append(FormKernel(self.domain, form).rows)

    def anchor(self, anchored: list[np.ndarray], unknown: Unknown, test: Expr, dx: ufl.Measure) -> None:
        """Find out whether the level of the potential is fixed; the cells in `anchored` fix it."""
        domain, name = self.domain, self.problem.physics.potential
        self.linear = self.linear and self.nodes.linear and not self.pipes
        cells = np.concatenate([np.arange(0), *anchored, *self.lumps.anchored])
        self.is_anchored = domain.any([cells.size > 0])
        cells = np.append(cells, self.rivers.cells) if self.rivers else cells
        cells = np.append(cells, self.pipes.bodies.anchored(self.pipes.held, cells)) if self.pipes else cells
        if domain.pieces is not None:
            count = int(extremes(domain.comm, domain.pieces)[1]) + 1
            loose = total(domain.comm, np.bincount(domain.pieces[cells], minlength=count)) == 0
            if loose.any():
                points = domain.comm.allgather(domain.midpoints[loose[domain.pieces]][:1])
                raise CaseError(
                    f"{loose.sum()} piece(s) of the mesh, as at {domain.frame.place(np.vstack(points)[0])}, have no"
                    f" given {name} and no storage; give them one, join them, or leave them out with mesh.active",
                    "mesh",
                )
        self.floating = not domain.any([cells.size > 0])
        if self.floating:
            self.float_level(unknown, test, dx)

    def float_level(self, unknown: Unknown, test: Expr, dx: ufl.Measure) -> None:
        """Give the potential zero mean, and spread what the given flows leave over as a source."""
        domain, name = self.domain, self.problem.physics.potential
        for node, is_apart in zip(self.nodes.members, self.nodes_apart, strict=True):
            if (node.floor or node.ceiling) and not is_apart:
                raise CaseError(
                    f"means nothing while no {name} is given anywhere and nothing is stored", f"{node.key}.limit"
                )
        place = "outside the sealed pipes" if self.pipes and self.pipes.held.any() else "anywhere"
        domain.note(f"no {name} is given {place}, so it is found with zero mean")
        self._volume = Functional(domain, 1 * dx).total()
        self._makeup = Constant(domain.mesh, 0, timed=True)
        self.flows.setdefault("source", []).append(self.load(unknown, self._makeup * test * dx).amounts)  # type: ignore[union-attr]
        self._excess = Functional(domain, (self.parts[0].fields[name] - self.exact.get(name, 0)) * dx)

    @property
    def nodes_apart(self) -> np.ndarray:
        """Return a mask of the lumped nodes that are pumps in conduits sealed from the porous medium."""
        return self.pipes.bodies.apart[: len(self.nodes)] if self.pipes else np.zeros(len(self.nodes), dtype=bool)

    def given_flows(self) -> list[np.ndarray]:
        """Return this rank's share of the given inflows that reach the porous medium."""
        return [
            *(load.amounts() for load in self.supplies),
            self.nodes.given_rates()[~self.nodes_apart][: None if self.domain.comm.rank == 0 else 0],
            *(self.pipes.given_rates() if self.pipes else ()),
        ]

    @property
    def has_timed_flows(self) -> bool:
        timed_ends = any("t" in end.value.variables for end in self.problem.pipe_ends)
        return timed_ends or any(load.timed for load in self.supplies) or any(n.is_timed for n in self.nodes.members)

    def prepare(self, time: float, span: float = 0.0) -> None:
        """Move the data to the end of a step."""
        self.values.set_time(time, span)
        if self.floating:
            given = np.concatenate([[], *self.given_flows()])
            net, gross = total(self.domain.comm, [given.sum(), np.abs(given).sum()])
            if abs(net) > BALANCE * gross and not self.problem.manufactured:
                physics, thickness = self.problem.physics, self.domain.thickness
                raise CaseError(
                    f"no {physics.potential} is given anywhere and nothing is stored, so inflow and outflow must"
                    f" balance; but {(gross + net) / 2 * thickness:.6g} {physics.unit('rate')} go in and"
                    f" {(gross - net) / 2 * thickness:.6g} out" + (f" at t = {time:g} s" if self.transient else ""),
                    "boundary",
                )
            self._makeup.value = -net / self._volume

    def prepare_first_step(self) -> None:
        self.prepare(self.values.first_step)

    def finish(self) -> None:
        """After a solve."""
        if self.floating:
            self.datum.value -= self._excess.total() / self._volume

    def inflows(self) -> tuple[np.ndarray, float]:
        """The net value of each of `flows`, and the larger of all that goes in and all that goes out."""
        flows = [[flow() for flow in parts] for parts in self.flows.values()]
        gross = sum(np.abs(part).sum() for parts in flows for part in parts)
        sums = total(self.domain.comm, [gross, *(sum(part.sum() for part in parts) for parts in flows)])
        return sums[1:], float(sums[0] + abs(sums[1:].sum())) / 2

    def unknown_count(self) -> int:
        """Of the method as its paper states it, without the multipliers that serve the solver."""
        return sum(unknown.size for unknown in self.unknowns if unknown.entries)

    def start(self) -> None:
        """Put the initial state into the unknowns."""
        raise NotImplementedError

    def start_from(self, steady: Self) -> None:
        self.datum.value = steady.datum.value
        for mine, theirs in zip(self.unknowns, steady.unknowns, strict=True):
            mine.vector.array[:] = theirs.vector.array
        self.nodes.set_potentials(self.lumps.starts(steady.nodes.potentials()))
        self.nodes.values[1] = steady.nodes.values[1]
        if self.pipes and steady.pipes:
            self.pipes.values[:] = steady.pipes.values

    def fill_in(self) -> None:
        """Derive those unknowns from the others that the checkpoint of an earlier release lacks."""

    def start_nodes(self) -> None:
        """After `start`."""
        if self.pipes:
            self.pipes.start()
        self.nodes.set_potentials(self.lumps.starts())

    def lowest_level(self, cells: np.ndarray) -> float:
        """The potential below which a well in these cells is dry."""
        return -math.inf

    def shortfalls(self) -> list[Shortfall]:
        """Return the given rates that are not met now. All ranks must call it."""
        return self.nodes.shortfalls()

    def gradient_law(self) -> Callable[[Expr, Speed], Expr] | None:
        """The gradient that drives a flux, unless that is Darcy's."""
        return None

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        """For the probes, if the potential is constant in each cell."""
        return None

    def frozen(self) -> dict[str, str]:
        """Return `Forms.frozen`: what the forms take at its present value, although it depends on the unknowns."""
        name, nodes = self.problem.physics.potential, self.nodes
        found = {
            node.key: f"the {name} in it, which follows from its rate, storage or loss"
            for node, is_held in zip(nodes.members, nodes.held, strict=True)
            if not is_held or node.loss
        }
        if self.problem.network:
            found |= {
                pipe.key: f"the {name} along it, which follows from its flow" for pipe in self.problem.network.pipes
            }
        return found

    def forms(self) -> Forms:
        raise NotImplementedError
