"""Hybridised mixed systems: each cell's unknowns are eliminated, which leaves a definite system for the traces."""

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
from darcyx.models.protocol import CellwiseEquations, Evaluation
from darcyx.numerics import multigrid
from darcyx.numerics.errors import TooCostly
from darcyx.numerics.linear import AS_GOOD_AS_DIRECT, LinearSolver, Preconditioner
from darcyx.numerics.links import Links
from darcyx.numerics.options import Options
from darcyx.numerics.round_pipes import RoundPipes
from darcyx.numerics.slopes import Slopes
from darcyx.numerics.system import EPSILON, Defect, RockSystem, System
from darcyx.numerics.trace_matrix import TraceMatrix
from darcyx.numerics.two_point import Stars, TwoPoint

_LIMITS = {2: (300_000, 3_000_000), 3: (15_000, 60_000)}
_SETTLING = 0.3  # the relative change below which the solution has about found its size
ROUGH = 0.1  # the relative change above which old factors are not worth a try
_SLACK = 1e-9  # of the potential, within which a drain stays shut
_SPARSE = 0.02  # of the entries
_FLAT_AT_PROBE = 1e-5  # of the potential: a fall across a cell that no one would miss


class HybridSystem(RockSystem):
    model: CellwiseEquations

    def __init__(self, model: CellwiseEquations) -> None:
        super().__init__(model)
        domain, traces = model.domain, model.traces
        self._c = c_library(self.comm, Path(__file__).with_name("condense.c"))
        self._count, self._n = domain.cells.size, model.w.ufl_element().dim
        self._layout = (self._n, traces.entries.shape[1], self._count, model.signs, traces.entries)
        self._slopes = slopes = Slopes(model)
        self.best_evaluation = slopes.balanced
        self._linear_form = model.cell_residual(self._linearised_by(slopes))
        self._residual = FormKernel(domain, model.cell_residual(slopes.regularized))
        self._is_timed = is_timed(self._linear_form)  # so that it changes from solve to solve, even at one step size
        uneven = model.transient and model.problem.timing is not None and not model.problem.timing.is_uniform
        self._links = Links(model)
        self._traces = TraceMatrix(model, self._links, self._c, often=not model.linear or self._is_timed or uneven)
        self._owned = model.unknowns[1].owned

        self._inverses = np.empty((self._count, self._n, self._n))
        self._assembled_for: float | None = None  # the inverse step of the matrix, while that stays valid
        self._loaded: np.ndarray | slice = slice(0)  # the cells' entries that have `_given`, the sum of the loads
        self._given = np.zeros(0)
        self._trace_given: list[tuple[np.ndarray, np.ndarray]] = []  # entries, and their loads
        self._scratch = self._traces.scratch
        self._largest_given = self._given_flows = 0.0  # a potential, and the sum of the loads of the mass balances
        self._largest_wall = 0.0
        self._own_springs = np.zeros(len(model.nodes))  # of the lumped nodes, without any links to conduits
        self._right, self._update = (PETSc.Vec().createMPI(self._traces.sizes[0], comm=self.comm) for _ in range(2))
        self._rough = True  # of the last `linearize`
        self._watched = domain.cells[:0]

        self._stars: Stars | None = None
        preconditioners = self._preconditioners()
        has_twin = preconditioners[0] == self._two_point
        if model.pipes:
            preconditioners = [partial(self._round_pipes, inner) for inner in preconditioners]
        self._twin = preconditioners[0] if has_twin else None
        self.solver = LinearSolver(model, self._traces.sizes[0][1], _LIMITS, preconditioners)

    @cached_property
    def _jacobian(self) -> FormKernel:
        """A system that only gives residuals never needs it."""
        return FormKernel(self.model.domain, ufl.derivative(self._linear_form, self.model.w))

    def _linearised_by(self, slopes: Slopes) -> Evaluation:
        return slopes.linearized

    def _preconditioners(self) -> list[Preconditioner]:
        if self.model.problem.degree:
            return [partial(multigrid.with_incomplete_factors, symmetric=self.model.symmetric), multigrid.robust]
        return [self._two_point, multigrid.robust]

    @property
    def _has_twin(self) -> bool:
        return self._twin is not None and self.solver.method is self._twin

    def _two_point(self, pc: PETSc.PC, options: Options) -> TwoPoint:
        stars, self._stars = self._stars, None
        if stars is None:
            raise TooCostly
        return TwoPoint(pc, options, self._traces, stars, self._inverses, self.solver.scale)

    def _round_pipes(self, inner: Preconditioner, pc: PETSc.PC, options: Options) -> RoundPipes:
        preconditioner = RoundPipes(pc, options, self._traces, inner)
        preconditioner.follow_pipes(self.solver.scale)
        return preconditioner

    def _rows(self, x: np.ndarray) -> np.ndarray:
        return x[self.blocks[0]].reshape(self._count, self._n)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        model = self.model
        self._slopes.remember()
        loads = np.zeros(self.blocks[0].stop)
        for load in model.unknowns[0].loads:
            load.add_to(loads)
        # Loads on the boundary alone are not worth a whole vector.
        self._loaded = np.flatnonzero(loads) if np.count_nonzero(loads) < _SPARSE * loads.size else self.blocks[0]
        self._given = loads[self._loaded]
        traces = model.traces
        self._trace_given = [
            (traces.entries[traces.columns(facets)], traces.moments(facets, load.values))
            for facets, load in model.trace_loads
        ]
        given = self._survey(loads)
        self._largest_given = given[0, : model.flux_count].max()
        # Near equilibrium, leakage is a small difference of these and their like.
        self._given_flows = given[1, model.flux_count :].sum() + sum(np.abs(on).sum() for _, on in self._trace_given)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.write(x)
        self.model.follow_solution()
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

    def residual_beside_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        self.residual(x, out)
        self._links.add_walls(self._rows(out), walls)
        self._largest_wall = np.abs(walls).max()
        return self._links.into_rock(self._rows(x))

    def set_springs(self, springs: np.ndarray) -> None:
        if not np.array_equal(springs, self._own_springs):
            self._traces.springs[: springs.size], self._own_springs, self._assembled_for = springs, springs, None

    def set_conductances(self, conductances: np.ndarray) -> None:
        """Of the pipes' links, before `linearize`."""
        pipes = self.model.pipes
        assert pipes is not None
        sums = np.bincount(pipes.walls_of_links.ravel(), conductances.repeat(2))
        self._traces.springs[:] = sums + np.append(self._own_springs, np.where(pipes.held, np.inf, 0))
        self._traces.conductances = conductances

    def follow(self, other: System) -> None:
        assert isinstance(other, HybridSystem)
        self._slopes.take_floor(other._slopes)
        for mine, theirs in zip(self.model.switches, other.model.switches, strict=True):
            mine[:] = theirs

    def revise(self, may_open: bool) -> bool:
        model = self.model
        if not model.switches:
            return False
        potentials = np.append(model.traces.vector.array, self._largest_wall)
        if changed := model.revise(self.best_evaluation, _SLACK * largest(self.comm, np.abs(potentials)), may_open):
            self._assembled_for = None
        return changed

    def rescale(self, fresh: bool, change: float) -> bool:
        if not self.model.nonlinearities:
            return False
        return self._slopes.follow(self.largest_flow(self.model.w.x.array), fresh, settling=change < _SETTLING)

    def forget_failure(self) -> None:
        self._slopes.restore()

    def use_safe_form(self, safe: bool) -> bool:
        return self._slopes.use_safe_floor(safe)

    def watch(self, cells: np.ndarray) -> None:
        """Their traces must then converge too."""
        self._watched = cells

    def cautions(self) -> list[str]:
        model, slopes = self.model, self._slopes
        if slopes.regularization > model.problem.solver.regularization:
            return [
                f"solver.regularization was raised to {slopes.regularization:g},"
                " since the contrast of the fluxes is beyond double precision"
            ]
        if model.flow_law is None or not model.problem.probes:
            return []
        cells, traces = slopes.near_the_floor(self._watched), model.traces.vector.array
        potentials = model.w.x.array.reshape(-1, self._n)[cells, -1:]
        falls = np.abs((traces[model.traces.entries[cells]] - potentials) * model.signs[cells])
        if largest(self.comm, falls) <= _FLAT_AT_PROBE * largest(self.comm, np.abs(traces)):
            return []
        return ["the flux at a probe is as small as solver.regularization, so the potential there depends on that key"]

    def linearize(self, fresh: bool, change: float) -> None:
        model = self.model
        self._rough = change > ROUGH
        cells_stand = (
            not (model.nonlinearities or (fresh and self._is_timed)) and self._assembled_for == self.inverse_step
        )
        if cells_stand and not model.pipes:
            return
        if cells_stand and self.solver.can_follow_pipes():
            self._traces.assemble(self._inverses, sparse=not self._has_twin)
            self.solver.follow_pipes()
            return
        self._slopes.update(fresh, change)
        mirrored = model.flux_count if model.symmetric_law else 0
        jacobians = self._jacobian.write_to(self._inverses)
        self._stars = Stars(jacobians) if self._has_twin else None
        call_c(self._c.invert, *self._layout[:3], mirrored, jacobians)
        assemble = partial(self._traces.assemble, self._inverses)
        self.solver.set_matrix(assemble(sparse=self._stars is None), assemble if self._stars else None)
        self._assembled_for = self.inverse_step

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self._solve(residual, update, accuracy, np.empty(0))

    def solve_beside_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        right = at_walls + self._links.eliminated(self._inverses, self._rows(residual))
        walls = self._solve(residual, update, accuracy, right * np.isfinite(self._traces.springs))
        self._links.recover(self._inverses, self._rows(update), walls)
        return walls, self._links.into_rock(self._rows(update))

    def _solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray) -> np.ndarray:
        """Returns the walls' update, of which the cells' has nothing yet."""
        traces, owned = self._scratch, self._owned
        traces.array[:owned], traces.array[owned:] = residual[self.blocks[1]], 0
        call_c(self._c.eliminate, *self._layout, self._inverses, residual, traces.array)
        traces.scatter_reverse(dolfinx.la.InsertMode.add)
        np.concatenate([traces.array[:owned], at_walls[: self._traces.own_walls]], out=self._right.array)
        lagged = AS_GOOD_AS_DIRECT * accuracy if self.model.linear else None if self._rough else accuracy
        self.solver.solve(self._right, self._update, accuracy, lagged)
        self._traces.balance(self._right.array_r, found := self._update.array)
        update[self.blocks[1]] = traces.array[:owned] = found[:owned]
        traces.scatter_forward()
        call_c(self._c.recover, *self._layout, self._inverses, residual, traces.array, update)
        return np.array(self.comm.bcast(found[owned:]) if at_walls.size and self.comm.size > 1 else found[owned:])

    def _survey(self, x: np.ndarray) -> np.ndarray:
        """For each of a cell's unknowns: the largest absolute value, the sum of those, and the plain sum."""
        found = np.zeros((3, self._n))
        call_c(self._c.survey, *self._layout[:3], x, found)
        return found

    def _largest_potential(self, x: np.ndarray) -> float:
        return float(max(np.abs(x[self.blocks[1]]).max(initial=0), self._largest_given, self._largest_wall))

    def largest_potential(self, x: np.ndarray) -> float:
        return float(total(self.comm, self._largest_potential(x), MPI.MAX))

    def largest_flow(self, x: np.ndarray) -> float:
        return largest(self.comm, self._survey(x)[0, : self.model.flux_count])

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        fluxes, at_traces = self.model.flux_count, residual[self.blocks[1]]
        cells, values = self._survey(residual), self._survey(x)
        terms = np.abs(self.stored(x)).sum() * self.inverse_step + 2 * self._given_flows
        sums = [cells[1, fluxes:].sum() + np.abs(at_traces).sum(), cells[2, fluxes:].sum() + at_traces.sum(), terms]
        local, net, terms = total(self.comm, sums)
        potential = self._largest_potential(x)
        law, potential, flow = total(self.comm, [cells[0, :fluxes].max(), potential, values[0, :fluxes].max()], MPI.MAX)
        return Defect(local, net, 2 * EPSILON * terms, flow, law and law / (potential or law))

    def change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        fluxes, traces = self.model.flux_count, self.blocks[1]
        self._scratch.array[: self._owned] = update[traces]
        self._scratch.scatter_forward()
        watched = np.abs(self._scratch.array[self.model.traces.entries[self._watched]]).max(initial=0)
        potential = self._largest_potential(x)
        found = [
            [largest[:fluxes].max(), largest[fluxes:].max(), last]
            for largest, last in ((self._survey(update)[0], watched), (self._survey(x)[0], potential))
        ]
        changes, sizes = total(self.comm, found, MPI.MAX)
        return np.asarray(changes / np.maximum(np.maximum(sizes, changes), 1e-300))

    def slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        fluxes = (self._rows(vector)[:, : self.model.flux_count] for vector in (residual, update))
        return float(total(self.comm, np.einsum("ci,ci->", *fluxes)))

    def close(self) -> None:
        super().close()
        self._traces.close()
        for item in (self._right, self._update):
            item.destroy()
