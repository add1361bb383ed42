"""The system of a hybridised mixed method.

Eliminating each cell's unknowns leaves a positive definite system for the traces.
"""

from functools import cached_property, partial
from pathlib import Path

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.cache import c_library, call_c
from darcyx.assembly.forms import is_timed
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import largest, total
from darcyx.models.protocol.cellwise import CellwiseEquations
from darcyx.models.protocol.nonlinearity import Evaluation
from darcyx.numerics.errors import UnsuitablePreconditioner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.solver import DIRECT_ACCURACY_FACTOR, LinearSolver, Preconditioner
from darcyx.numerics.linear.trace_matrix import TraceMatrix
from darcyx.numerics.linear.wall_links import WallLinks
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.preconditioners.pipes import PipePreconditioner
from darcyx.numerics.preconditioners.two_point import TwoPointConductances, TwoPointPreconditioner
from darcyx.numerics.systems.hybrid.regularization import LawRegularization
from darcyx.numerics.systems.system import MeshSystem, ResidualNorms, System

_DIRECT_SOLVER_LIMITS = {2: (300_000, 3_000_000), 3: (15_000, 60_000)}
ROUGH_CHANGE = 0.1  # the relative change above which old factors are not worth a try
# A drain stays shut while the head exceeds its level by less than this share of the largest potential.
_DRAIN_OPENING_TOLERANCE = 1e-9
_SPARSE_LOAD_SHARE = 0.02  # loads on fewer than this share of the entries are kept as a sparse list


class HybridSystem(MeshSystem):
    """A system that inverts the Jacobian of each cell, and solves for the traces and the walls.

    Column j of a cell's `_responses` is the change of its unknowns when the potential at the far end of its flow j
    falls by one, in the direction of that flow. Here those are the first columns of the inverse itself.
    """

    model: CellwiseEquations
    regularization: LawRegularization
    _regularization_class = LawRegularization

    def __init__(self, model: CellwiseEquations) -> None:
        super().__init__(model)
        domain, traces = model.domain, model.traces
        self._c = c_library(self.comm, Path(__file__).with_name("condense.c"))
        self._count, self._n = domain.cells.size, model.w.ufl_element().dim
        self._layout = (self._n, traces.entries.shape[1], self._count, model.signs, traces.entries)
        self.regularization = slopes = self._regularization_class(model, self._largest_present_flow)
        self._linear_form = model.cell_residual(self._linearised_by(slopes))
        self._residual = FormKernel(domain, model.cell_residual(slopes.regularized))
        self._is_timed = is_timed(self._linear_form)  # if so, the Jacobian changes even at one step size
        uneven = model.transient and model.problem.timing is not None and not model.problem.timing.is_uniform
        self._links = WallLinks(model)
        self._traces = TraceMatrix(model, self._links, self._c, often=not model.linear or self._is_timed or uneven)
        self._owned = model.unknowns[1].owned

        self._inverses = self._responses = np.empty((self._count, self._n, self._n))
        self._assembled_for: float | None = None  # the inverse time step of the matrix, while that matrix is valid
        # The cells' entries that have a load; `_given` has the sums of those loads.
        self._loaded: np.ndarray | slice = slice(0)
        self._given = np.zeros(0)
        self._trace_given: list[tuple[np.ndarray, np.ndarray]] = []  # entries, and their loads
        self._scratch = self._traces.scratch
        # The largest given potential, and the sum of the absolute given flows.
        self._largest_given = self._given_flows = 0.0
        self._largest_wall = 0.0
        # The lumped nodes' own diagonal terms, without those of links to pipes.
        self._node_diagonal_terms = np.zeros(len(model.nodes))
        self._right, self._update = (PETSc.Vec().createMPI(self._traces.sizes[0], comm=self.comm) for _ in range(2))
        self._rough = True  # whether the last change was too large for old factors to be worth a try

        self._two_point_conductances: TwoPointConductances | None = None
        preconditioners = self._preconditioners()
        prefers_two_point = preconditioners[0] == self._two_point
        if model.pipes:
            preconditioners = [partial(self._with_pipe_solves, inner) for inner in preconditioners]
        self._two_point_method = preconditioners[0] if prefers_two_point else None
        self.solver = LinearSolver(model, self._traces.sizes[0][1], _DIRECT_SOLVER_LIMITS, preconditioners)

    @cached_property
    def _jacobian(self) -> FormKernel:
        """Return the kernel of the cells' Jacobians.

        It is compiled on first use, since a system that only gives residuals needs none.
        """
        return FormKernel(self.model.domain, ufl.derivative(self._linear_form, self.model.w))

    def _linearised_by(self, slopes: LawRegularization) -> Evaluation:
        """Return the evaluation of the nonlinear terms whose derivative is the Jacobian."""
        return slopes.linearized

    def _preconditioners(self) -> list[Preconditioner]:
        if self.model.problem.degree:
            return [
                partial(multigrid.multigrid_with_incomplete_factors, symmetric=self.model.symmetric),
                multigrid.robust_multigrid,
            ]
        return [self._two_point, multigrid.robust_multigrid]

    @property
    def _uses_two_point(self) -> bool:
        return self._two_point_method is not None and self.solver.method is self._two_point_method

    def _two_point(self, pc: PETSc.PC, options: Options) -> TwoPointPreconditioner:
        lumped, self._two_point_conductances = self._two_point_conductances, None
        if lumped is None:
            raise UnsuitablePreconditioner
        return TwoPointPreconditioner(pc, options, self._traces, lumped, self._inverses, self.solver.scale)

    def _with_pipe_solves(self, inner: Preconditioner, pc: PETSc.PC, options: Options) -> PipePreconditioner:
        preconditioner = PipePreconditioner(pc, options, self._traces, inner)
        preconditioner.update_for_new_values(self.solver.scale)
        return preconditioner

    def _rows(self, x: np.ndarray) -> np.ndarray:
        """Return a view of the cells' entries in a vector, with a row for each cell."""
        return x[self.blocks[0]].reshape(self._count, self._n)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        model = self.model
        self.regularization.remember()
        loads = np.zeros(self.blocks[0].stop)
        for load in model.unknowns[0].loads:
            load.add_to(loads)
        # Loads on the boundary alone are not worth a whole vector.
        self._loaded = (
            np.flatnonzero(loads) if np.count_nonzero(loads) < _SPARSE_LOAD_SHARE * loads.size else self.blocks[0]
        )
        self._given = loads[self._loaded]
        traces = model.traces
        self._trace_given = [
            (traces.entries[traces.columns(facets)], traces.moments(facets, load.values))
            for facets, load in model.trace_loads
        ]
        given = self._column_statistics(loads)
        self._largest_given = given[0, : model.flux_count].max()
        # Near equilibrium, leakage is a small difference of such loads, so they set the round-off.
        self._given_flows = given[1, model.flux_count :].sum() + sum(np.abs(on).sum() for _, on in self._trace_given)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        self.model.update_lagged_coefficients()
        if isinstance(self._loaded, slice):
            np.negative(self._given, out=out[self._loaded])
        else:
            out[self.blocks[0]], out[self._loaded] = 0, -self._given
        self._scratch.array[:] = 0
        for entries, moments in self._trace_given:
            self._scratch.array[entries] -= moments
        rows = self._residual.add_to(self._rows(out))
        call_c(
            self._c.couple,
            *self._layout,
            self.model.w.x.array,
            self.model.traces.vector.array,
            rows,
            self._scratch.array,
        )
        for exchange in self.model.trace_exchanges:
            self._scratch.array[exchange.entries] += exchange.outflows(self.model.traces.vector.array)
        self._scratch.scatter_reverse(dolfinx.la.InsertMode.add)
        out[self.blocks[1]] = self._scratch.array[: self._owned]

    def residual_with_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        self.residual(x, out)
        self._links.add_walls(self._rows(out), walls)
        self._largest_wall = np.abs(walls).max()
        return self._links.flows_into_medium(self._rows(x))

    def set_diagonal_terms(self, diagonal_terms: np.ndarray) -> None:
        if not np.array_equal(diagonal_terms, self._node_diagonal_terms):
            self._traces.diagonal_terms[: diagonal_terms.size], self._node_diagonal_terms, self._assembled_for = (
                diagonal_terms,
                diagonal_terms,
                None,
            )

    def set_conductances(self, conductances: np.ndarray) -> None:
        """Set the conductances of the pipes' links for the next Jacobian."""
        pipes = self.model.pipes
        assert pipes is not None
        sums = np.bincount(pipes.walls_of_links.ravel(), conductances.repeat(2))
        self._traces.diagonal_terms[:] = sums + np.append(
            self._node_diagonal_terms, np.where(pipes.is_fixed, np.inf, 0)
        )
        self._traces.conductances = conductances

    def copy_state_from(self, other: System) -> None:
        assert isinstance(other, HybridSystem)
        self.regularization.copy_floor_from(other.regularization)
        for mine, theirs in zip(self.model.switches, other.model.switches, strict=True):
            mine.is_open[:] = theirs.is_open

    def update_switches(self, may_open: bool) -> bool:
        model = self.model
        if not model.switches:
            return False
        potentials = np.append(model.traces.vector.array, self._largest_wall)
        if changed := model.update_switches(
            self.regularization.evaluation, _DRAIN_OPENING_TOLERANCE * largest(self.comm, np.abs(potentials)), may_open
        ):
            self._assembled_for = None
        return changed

    def watch(self, cells: np.ndarray) -> None:
        self.regularization.probed_cells = cells

    def linearize(self, is_first: bool, change: float) -> None:
        model = self.model
        self._rough = change > ROUGH_CHANGE
        cells_are_current = (
            not (model.nonlinearities or (is_first and self._is_timed)) and self._assembled_for == self.inverse_step
        )
        if cells_are_current and not model.pipes:
            return
        if cells_are_current and self.solver.can_update_preconditioner():
            self._traces.assemble(self._inverses, sparse=not self._uses_two_point)
            self.solver.update_preconditioner()
            return
        self.regularization.update(is_first, change)
        mirrored = model.flux_count if model.symmetric_law else 0
        jacobians = self._jacobian.write_to(self._inverses)
        self._two_point_conductances = TwoPointConductances(jacobians) if self._uses_two_point else None
        call_c(self._c.invert, self._n, 0, self._count, mirrored, jacobians, jacobians, 0)
        assemble = partial(self._traces.assemble, self._inverses)
        self.solver.set_matrix(
            assemble(sparse=self._two_point_conductances is None), assemble if self._two_point_conductances else None
        )
        self._assembled_for = self.inverse_step

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self._solve(residual, update, accuracy, np.empty(0))

    def solve_with_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        walls = self._solve(residual, update, accuracy, at_walls)
        self._links.recover(self._responses, self._rows(update), walls)
        return walls, self._links.flows_into_medium(self._rows(update))

    def _solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray) -> np.ndarray:
        """Solve for the traces, the cells and the walls, and return the walls' update.

        The cells' update lacks their response to it.
        """
        traces, owned = self._scratch, self._owned
        traces.array[:owned], traces.array[owned:] = residual[self.blocks[1]], 0
        call_c(self._c.solve_cells, *self._layout, self._inverses, residual, update, traces.array)
        if at_walls.size:
            is_free = np.isfinite(self._traces.diagonal_terms)
            at_walls = (at_walls - self._links.flows_into_medium(self._rows(update))) * is_free
        traces.scatter_reverse(dolfinx.la.InsertMode.add)
        np.concatenate([traces.array[:owned], at_walls[: self._traces.own_walls]], out=self._right.array)
        lagged = DIRECT_ACCURACY_FACTOR * accuracy if self.model.linear else None if self._rough else accuracy
        self.solver.solve(self._right, self._update, accuracy, lagged)
        self._traces.uniform_rise.close_balance(self._right.array_r, found := self._update.array)
        update[self.blocks[1]] = traces.array[:owned] = found[:owned]
        traces.scatter_forward()
        call_c(self._c.recover, *self._layout, self._responses.shape[2], self._responses, traces.array, update)
        return np.array(self.comm.bcast(found[owned:]) if at_walls.size and self.comm.size > 1 else found[owned:])

    def _column_statistics(self, x: np.ndarray) -> np.ndarray:
        """Return three rows with an entry for each of a cell's unknowns: its largest absolute value, the sum of those,
        and its plain sum.
        """
        found = np.zeros((3, self._n))
        call_c(self._c.column_statistics, *self._layout[:3], x, found)
        return found

    def _largest_potential(self, x: np.ndarray) -> float:
        return float(max(np.abs(x[self.blocks[1]]).max(initial=0), self._largest_given, self._largest_wall))

    def largest_potential(self, x: np.ndarray) -> float:
        """Return the largest absolute potential at the traces, boundaries and walls of all ranks."""
        return float(total(self.comm, self._largest_potential(x), MPI.MAX))

    def _largest_present_flow(self) -> float:
        return self.largest_flow(self.model.w.x.array)

    def largest_flow(self, x: np.ndarray) -> float:
        """Return the largest flow through one facet or link in a state, over all ranks."""
        return largest(self.comm, self._column_statistics(x)[0, : self.model.flux_count])

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        fluxes, at_traces = self.model.flux_count, residual[self.blocks[1]]
        cells, values = self._column_statistics(residual), self._column_statistics(x)
        terms = np.abs(self.stored(x)).sum() * self.inverse_step + 2 * self._given_flows
        sums = [cells[1, fluxes:].sum() + np.abs(at_traces).sum(), cells[2, fluxes:].sum() + at_traces.sum(), terms]
        local, net, terms = total(self.comm, sums)
        potential = self._largest_potential(x)
        law, potential, flow = total(self.comm, [cells[0, :fluxes].max(), potential, values[0, :fluxes].max()], MPI.MAX)
        return ResidualNorms(local, net, 2 * EPSILON * terms, flow, law and law / (potential or law))

    def relative_change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        fluxes, traces = self.model.flux_count, self.blocks[1]
        self._scratch.array[: self._owned] = update[traces]
        self._scratch.scatter_forward()
        watched = np.abs(self._scratch.array[self.model.traces.entries[self.regularization.probed_cells]]).max(
            initial=0
        )
        potential = self._largest_potential(x)
        found = [
            [largest[:fluxes].max(), largest[fluxes:].max(), last]
            for largest, last in (
                (self._column_statistics(update)[0], watched),
                (self._column_statistics(x)[0], potential),
            )
        ]
        changes, sizes = total(self.comm, found, MPI.MAX)
        return np.asarray(changes / np.maximum(np.maximum(sizes, changes), 1e-300))

    def energy_slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        fluxes = (self._rows(vector)[:, : self.model.flux_count] for vector in (residual, update))
        return float(total(self.comm, np.einsum("ci,ci->", *fluxes)))

    def close(self) -> None:
        super().close()
        self._traces.close()
        for item in (self._right, self._update):
            item.destroy()
