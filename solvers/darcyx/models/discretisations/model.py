"""The base class of all discretised models, which joins the components and gives the solvers and results their view."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.forms import is_zero
from darcyx.assembly.integrals import Load
from darcyx.assembly.kernels import FormKernel
from darcyx.case.physics import VECTOR_FIELDS
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.components.boundaries.placement import find_boundaries
from darcyx.models.components.collection import Components
from darcyx.models.components.component import CellUnknown
from darcyx.models.components.context import Context, ExactSolution, Method, middle_level
from darcyx.models.components.nodes import LumpedNodes, Shortfall
from darcyx.models.components.pipes.network_flow import NetworkFlow
from darcyx.models.components.terms import LinearExchange, Term
from darcyx.models.data import ModelData
from darcyx.models.discretisations.floating import FloatingLevel, is_floating
from darcyx.models.discretisations.time_derivative import TimeDerivative
from darcyx.models.flow_state import Flow, FlowState, Ledger
from darcyx.models.geometry import geometry_of, has_gravity
from darcyx.models.outputs import CellPotential, DomainPart, FlowFields, Forms
from darcyx.models.protocol.equations import Structure, Unknown
from darcyx.models.protocol.lumped import Junction
from darcyx.models.protocol.nonlinearity import Evaluation, Gradient


def unknown_of(domain: Domain, function: fem.Function) -> Unknown:
    """Return a DOLFINx function as a block of the solution. Checkpoints omit one that lives on the facets."""

    def entries() -> np.ndarray:
        cells = np.arange(domain.local_count)
        present = np.isin(cells, domain.parents(function.function_space.mesh))
        return np.where(present[:, None], domain.cell_entries(function.function_space, cells), -1)

    return Unknown(function.x, entries if function.function_space.mesh.topology.dim == domain.dimension else None)


class Model(ABC):
    """A problem's equations in one finite element method. Its flows are per unit thickness, and this rank's share.

    The constructor of a subclass calls `place_components`, creates its unknowns, writes the terms that `connect`
    returns in its own elements, and ends with `fix_level`.
    """

    needs: ClassVar[dict[str, bool]] = {"simplices": False, "straight": False, "ghosts": False}  # of the mesh
    features: ClassVar[frozenset[str]] = frozenset()  # the optional parts of a case that the method can take
    structure: Structure = "general"
    linear = True
    symmetric = True
    is_conservative = True  # whether the method balances the flows in every single cell

    # A subclass sets the next five. `Equations` describes the first two.
    unknowns: list[Unknown]
    evolving: np.ndarray
    parts: list[DomainPart]  # the porous medium comes first; a field belongs to the first part that has it
    norms: dict[str, tuple[str, ...]]  # the error norms of each field, beside L2
    porous_flux: Expr
    storage: tuple[Unknown, np.ndarray] | None = None
    continuation_factor: Expr | None = None
    diffusivity: Expr | None = None  # the hydraulic diffusivity in the direction of the flux, if anything is stored
    exponent: Expr | None = None  # the α of the norm L^s, with s = 2 - α

    def __init__(self, data: ModelData) -> None:
        self.problem, self.domain, self.transient = data.problem, data.domain, data.transient
        self.values, self.material, self.medium = data.values, data.material, data.medium
        self.datum, self.fluid = data.datum, data.fluid
        self._refuse_missing_features()
        self.n = ufl.FacetNormal(self.domain.mesh)
        self.geometry = geometry_of(data)
        self.boundaries = find_boundaries(self.problem, self.domain, "rivers" in self.features)
        self.time_derivative = TimeDerivative(self.domain)
        on_facets = [placed.boundary for placed in self.boundaries.on_facets]
        groups = on_facets, [river for river, _ in self.boundaries.rivers], self.problem.pipe_ends, self.problem.wells
        self.boundary_and_well_names = [item.name for items in groups for item in items]
        self.ledger = Ledger(self.boundary_and_well_names)
        self.exact: dict[str, Expr] = {}
        self.wall_facets: dict[int, np.ndarray] = {}  # by lumped node, outer facets that have its wall's potential
        self.wellbore_inflows: dict[str, Callable[[], np.ndarray]] = {}  # by well, the flows that shape its drawdown
        self._floating_level: FloatingLevel | None = None

    def _refuse_missing_features(self) -> None:
        problem = self.problem
        wanted = [
            ("axisymmetry", "axisymmetry", "mesh.radius" if self.domain.radial else None),
            ("thickness", "varying thickness", "mesh.thickness" if problem.varying_thickness else None),
            *(("vessels", "vessels", f"boundary.{item.name}.volume") for item in problem.boundaries if item.volume),
            ("pipes", "pipes", "pipe" if problem.network else None),
            *(("rivers", "lines, drains or rivers", f"boundary.{b.name}") for b in problem.boundaries if b.is_river),
        ]
        for feature, words, key in wanted:
            if key and feature not in self.features:
                advice = "" if self.features else "; the Raviart-Thomas models do"
                raise CaseError(f"the model {problem.model} has no {words}{advice}", key)

    def place_components(self, method: Method, exact: ExactSolution | None = None) -> Components:
        """Choose the datum, and place the case's components in the mesh, where they declare their unknowns."""
        given = self.problem, self.domain, self.values, self.medium, self.fluid, self.datum, self.transient
        self.context = Context(*given, self.geometry, self.boundaries, method, exact)
        self.datum.value = self.choose_datum()
        self.components = Components(self.context_of_components())
        self.junctions = [Junction() for _ in self.nodes.members]
        return self.components

    def context_of_components(self) -> Context:
        """Return the context of the components that act on the porous medium."""
        return self.context

    def choose_datum(self) -> float:
        """Return the level from which potentials are measured, which is the middle of the given heads or pressures."""
        return middle_level(self.context, self.domain.cells) or 0.0

    def connect(self, cell_unknowns: Mapping[str, CellUnknown]) -> Sequence[Term]:
        """Give the components their unknowns, record their budget entries, and return their terms of the residual."""
        self.contribution = self.components.contribute(cell_unknowns)
        for flow in self.contribution.flows:
            self.ledger.add(flow)
        return self.contribution.terms

    def refuse_term(self, term: Term) -> None:
        """Raise the error for a term that this method cannot write in its elements."""
        name = getattr(term, "name", type(term).__name__)
        raise CaseError(f"the model {self.problem.model} has no term for {name}", "model")

    @property
    def nodes(self) -> LumpedNodes:
        """Return the wellbores, pumps and vessels."""
        return self.components.nodes

    @property
    def pipes(self) -> NetworkFlow | None:
        """Return the flow in the pipe network, if the case has one."""
        return self.components.pipes.network_flow if self.components.pipes else None

    @property
    def sealed_nodes(self) -> np.ndarray:
        """Return a mask of the lumped nodes that are pumps in pipes which are sealed from the porous medium."""
        return self.pipes.bodies.sealed_lumped_nodes if self.pipes else np.zeros(len(self.nodes), dtype=bool)

    def load(self, unknown: Unknown, form: ufl.Form) -> Load | None:
        """Add a linear form to the right-hand side of an unknown's equations, and return it unless it is zero."""
        if is_zero(form):
            return None
        unknown.loads.append(Load(self.domain, form))
        return unknown.loads[-1]

    def integrated_flow(self, name: str, inflow: Expr, degree: int, where: np.ndarray | None) -> Flow:
        """Record in the budget, and return, the integral of an inflow that depends on the solution."""
        kernel = FormKernel(self.domain, inflow * self.domain.over(degree, where))
        self.ledger.add(flow := Flow(name, self.domain.cells if where is None else where, kernel.rows))
        return flow

    def wall_loads(self, space: fem.FunctionSpace) -> ufl.Form | int:
        """Return the loads that the lumped nodes, at their present potentials, put on the equations of a space."""
        pairs = zip(self.nodes.walls(), self.junctions, strict=True)
        gauges = [(wall, junction.gauge) for wall, junction in pairs if junction.gauge]
        return sum(self.values.constant(wall) * gauge.form for wall, gauge in gauges if gauge.space is space)

    def rate_of(self, function: fem.Function) -> Expr:
        """Return the time derivative of one of the unknowns, in whichever scheme the time loop takes."""
        return self.time_derivative.inverse_step * (function - self.reference_of(function))

    def reference_of(self, function: fem.Function) -> fem.Function:
        """Return the state from which the present step measures the change of one of the unknowns."""
        index = next(index for index, unknown in enumerate(self.unknowns) if unknown.vector is function.x)
        return self.time_derivative.reference_function(index, function.function_space)

    def read_exact_fields(self, cells: Callable[[str], np.ndarray | None] = lambda _: None) -> None:
        """Set `exact` to the fields of [manufactured] or [exact]. `cells` gives the cells that each field lives on."""
        for name, value in (self.problem.manufactured or self.problem.exact).items():
            self.exact[name] = (self.values.vector if name in VECTOR_FIELDS else self.values.scalar)(value, cells(name))

    def exact_rate(self, exact: Expr) -> Expr:
        """Return the time derivative of an exact field, which is zero in a steady problem."""
        return ufl.diff(exact, self.values.t) if self.transient else ufl.zero(exact.ufl_shape)

    def fix_level(self, storing_cells: np.ndarray, balance: Unknown, test: Expr, dx: ufl.Measure) -> None:
        """Find out what fixes the level of the potential. If nothing does, give it a mean of zero.

        `test` and `dx` belong to the mass balance, whose equations are those of the unknown `balance`.
        """
        domain, name, pipes = self.domain, self.problem.physics.potential, self.pipes
        self.linear = self.linear and self.nodes.linear and not pipes
        of_terms = [term.anchored_cells(domain) for term in self.contribution.terms]
        cells = np.concatenate([storing_cells, *of_terms, *(node.anchored_cells for node in self.nodes.members)])
        self.is_always_anchored = domain.any([cells.size > 0])  # that is, even when all switches are shut
        cells = np.concatenate([cells, *(switch.cells for switch in self.contribution.switches)])
        cells = np.append(cells, pipes.bodies.anchored_cells(pipes.is_fixed, cells)) if pipes else cells
        if not is_floating(domain, cells, name):
            return
        self.check_level_may_float()
        place = "outside the sealed pipes" if pipes and pipes.is_fixed.any() else "anywhere"
        domain.note(f"no {name} is given {place}, so it is found with zero mean")
        self._floating_level = FloatingLevel(self.context, self.parts[0].fields[name] - self.exact.get(name, 0), dx)
        balance.loads.append(load := Load(domain, self._floating_level.source * test * dx))
        self.ledger.add(Flow("source", load.places, load.amounts))

    def check_level_may_float(self) -> None:
        """Raise an error if the case has no meaning while nothing fixes the level of its potential."""
        for node, is_sealed in zip(self.nodes.members, self.sealed_nodes, strict=True):
            if (node.floor or node.ceiling) and not is_sealed:
                cause = (
                    f"means nothing while no {self.problem.physics.potential} is given anywhere and nothing is stored"
                )
                raise CaseError(cause, f"{node.key}.limit")

    @property
    def floating(self) -> bool:
        return self._floating_level is not None

    def given_flows(self) -> list[np.ndarray]:
        """Return this rank's share of the given inflows that reach the porous medium."""
        return [
            *(load.amounts() for load in self.ledger.given),
            self.nodes.given_rates()[~self.sealed_nodes][: None if self.domain.comm.rank == 0 else 0],
            *(self.pipes.given_rates() if self.pipes else ()),
        ]

    def set_step(self, inverse_step: float, reference: Sequence[np.ndarray]) -> None:
        self.time_derivative.set_step(inverse_step, reference)

    def set_continuation_factor(self, share: float) -> None:
        assert self.continuation_factor is not None
        self.continuation_factor.value = share

    def prepare(self, time: float, span: float = 0.0) -> None:
        self.values.set_time(time, span)
        if self._floating_level:
            self._floating_level.balance(self.given_flows(), time)

    def finish(self) -> None:
        if self._floating_level:
            self._floating_level.center()

    def flow_state(self) -> FlowState:
        """Return the flows that belong to the present values of the unknowns. All ranks must call it."""
        in_cells = self.storage_rates() if self.storage else np.zeros(self.domain.cells.size)
        in_pipes, in_taps = (
            np.split(self.pipes.flows.copy(), [len(self.pipes.links)]) if self.pipes else np.empty((2, 0))
        )
        in_wellbores = self.nodes.storage_rates()
        return FlowState(
            self.domain,
            self.ledger,
            self.facet_inflows,
            in_cells,
            in_wellbores,
            in_pipes,
            self.is_conservative,
            in_taps,
        )

    @abstractmethod
    def facet_inflows(self) -> np.ndarray:
        """Return the present flow into each owned cell through each of its facets."""

    def storage_rates(self) -> np.ndarray:
        """Return the present rate at which each owned cell takes fluid into storage, in a model that has `storage`."""
        raise NotImplementedError

    def unknown_count(self) -> int:
        """Return the number of unknowns in the method as its paper states it, without those that serve the solver."""
        return sum(unknown.size for unknown in self.unknowns if unknown.entries)

    def start(self) -> None:
        """Set all unknowns to the initial state that the case gives."""
        self.start_fields()
        name = self.problem.physics.potential
        in_medium = self.fluid.potential(name, self.parts[0].fields[name])
        if self.pipes:
            self.pipes.start(in_medium)
        self.nodes.start(in_medium)

    @abstractmethod
    def start_fields(self) -> None:
        """Set the unknowns on the mesh to the initial state that the case gives."""

    def start_from(self, steady: Self) -> None:
        """Set all unknowns to the solution of a steady model of the same problem."""
        self.datum.value = steady.datum.value
        for mine, theirs in zip(self.unknowns, steady.unknowns, strict=True):
            mine.vector.array[:] = theirs.vector.array
        self.nodes.start_from(steady.nodes)
        if self.pipes and steady.pipes:
            self.pipes.values[:] = steady.pipes.values

    def derive_missing_unknowns(self) -> None:
        return

    @property
    def is_bounded(self) -> bool:
        """Return whether the potential obeys a maximum principle, because nothing but its gradient drives the flow."""
        is_forced = "force" in self.problem.sources or (has_gravity(self.problem) and not self.fluid.weight)
        return not (is_forced or self.problem.manufactured)

    def bounding_levels(self) -> np.ndarray:
        """Return the present levels in wells, pipes and rivers, which bound those of the porous medium."""
        return np.concatenate(
            [self.nodes.bounding_levels(), *(levels() for levels in self.contribution.present_levels)]
        )

    def shortfalls(self) -> list[Shortfall]:
        """Return the given rates that are not met now. All ranks must call it."""
        return self.nodes.shortfalls()

    def gradient_law(self) -> Gradient | None:
        """Return the function that gives the gradient which drives a flux, or None under Darcy's law."""
        return None

    def cell_potential(self, evaluation: Evaluation) -> CellPotential | None:
        """Return what probes need to reconstruct a potential that is constant in each cell, or None if it is not."""
        return None

    def flow_fields(self) -> list[FlowFields]:
        """Return, for each of `parts`, the fields from which its discretisation errors are estimated."""
        resistivity, flux, part = self.medium.resistivity, self.porous_flux, self.parts[0]
        terms = [term for term in self.contribution.terms if isinstance(term, LinearExchange) and term.where is None]
        return [
            FlowFields(
                resistivity * flux,
                flux,
                resistivity,
                degree=max(part.degrees[self.problem.physics.potential] - 1, 0),
                is_conservative=False,
                thickness=self.geometry.weight,
                diffusivity=0.0 if self.diffusivity is None else self.diffusivity,
                leakance=sum(term.conductance for term in terms),
            )
        ]

    def frozen_coefficients(self) -> dict[str, str]:
        """Return `Forms.frozen`: what the forms take at its present value, although it depends on the unknowns."""
        name, nodes = self.problem.physics.potential, self.nodes
        found = {
            node.key: f"the {name} in it, which follows from its rate, storage or loss"
            for node, is_fixed in zip(nodes.members, nodes.is_fixed, strict=True)
            if not is_fixed or node.loss
        }
        pipes = self.problem.network.pipes if self.problem.network else ()
        return found | {pipe.key: f"the {name} along it, which follows from its flow" for pipe in pipes}

    @abstractmethod
    def forms(self) -> Forms:
        """Return the model's residual and Jacobian in UFL, for users."""
