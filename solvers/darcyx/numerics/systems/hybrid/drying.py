"""A hybridised system whose cells may run dry, so that the flows depend on the heads at both ends of each link.

The Jacobian of a dry place is singular, and that of a nearly dry one says nothing of where it will end. So in damped
steps, Newton's method works on the depths alone: `DepthDamping` limits them, and after each update the flows are found
anew, cell by cell. Undamped steps treat flows and depths alike, which is much cheaper where it converges.
"""

from functools import cached_property, reduce
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.cache import c_library, call_c
from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.integrals import volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import largest, total
from darcyx.models.protocol.cellwise import DryingEquations
from darcyx.models.protocol.nonlinearity import Evaluation
from darcyx.numerics.linear.solver import Preconditioner
from darcyx.numerics.nonlinear.stopping import MAX_IMBALANCE
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.systems.hybrid.damping import MIN_KEPT_SHARE, DepthDamping
from darcyx.numerics.systems.hybrid.isolated_cells import isolated_wet_cells
from darcyx.numerics.systems.hybrid.regularization import DryingRegularization, LawRegularization
from darcyx.numerics.systems.hybrid.system import ROUGH_CHANGE, HybridSystem
from darcyx.numerics.systems.system import ResidualNorms

# The round-off of a link shows this many times in the balances: in a cell and a facet, from both ends.
_ROUND_OFF_MULTIPLE = 4
_NEGLIGIBLE_DEPTH_SHARE = 1e-3  # the flows of a depth below this share of the minimum saturated thickness count as zero


def _row_maxima(table: np.ndarray) -> np.ndarray:
    """Return the largest entry of each row. For a few columns, this is many times faster than NumPy's `max`."""
    return np.asarray(reduce(np.maximum, table.T))


class DryingSystem(HybridSystem):
    """The system of a model with a water table.

    It eliminates the cells itself, since their flows depend on the heads around them.
    """

    model: DryingEquations
    _regularization_class = DryingRegularization

    def __init__(self, model: DryingEquations) -> None:
        super().__init__(model)
        self.damping = DepthDamping(self.comm, model.aquifer.min_thickness)
        self._walls = np.zeros(self._links.node_count)
        self._facets = model.signs.shape[1]
        self._can_solve_flows = not model.nonlinearities  # a nonlinear law must have been linearised first
        # The last mass residuals of the cells and of the traces.
        self._imbalances = np.zeros(self._count), np.zeros(self._owned)
        self._noise = self._outer_noise = self._negligible_flow = self._conductance = 0.0
        self._isolated_cells: np.ndarray | None = None
        self._drying_c = c_library(self.comm, Path(__file__).with_name("drying.c"))
        self._responses = np.empty((self._count, self._n, model.flux_count))
        pairs, columns = np.nonzero(self._links.outflows)
        # Each link from a cell to a wall is at one of these `_wall_ends`, and a weighted sum of walls gives its head.
        self._wall_ends, ends = np.unique(self._links.cells[pairs] * model.flux_count + columns, return_inverse=True)
        self._wall_sums = ends, self._links.nodes[pairs], np.abs(self._links.outflows[pairs, columns])
        self.is_damped = True  # if not, the flows are unknowns like the depths, and the Jacobian is the true one
        # The flow that would remove a unit residual of each of a cell's equations, and zero for its mass balance.
        self._flows_per_residual = np.zeros((self._count, self._n))

    @cached_property
    def _jacobians(self) -> np.ndarray:
        """Return the work space for the cells' Jacobians."""
        return np.empty((self._count, self._n, self._n + self.model.flux_count))

    @cached_property
    def _flow_inverses(self) -> np.ndarray:
        """Return the work space for the inverses of the cells' Jacobians at fixed depths."""
        return np.empty_like(self._inverses)

    @cached_property
    def _linearised_residual(self) -> FormKernel:
        return FormKernel(self.model.domain, self._linear_form) if self.model.nonlinearities else self._residual

    @cached_property
    def _jacobian(self) -> FormKernel:
        """Return the kernel of the derivatives by each cell's unknowns and then by the depths at its far ends."""
        model, (size,) = self.model, self.model.w.ufl_shape
        depths = [basix.ufl.element("DG", model.domain.cell_name, 0)] * model.flux_count
        element = basix.ufl.mixed_element([*model.w.ufl_element().sub_elements, *depths])
        trial = ufl.TrialFunction(model.domain.cellwise_space(element))
        directions = [ufl.as_vector([trial[i] for i in part.tolist()]) for part in np.split(range(len(trial)), [size])]
        return FormKernel(
            model.domain, ufl.derivative(self._linear_form, [model.w, model.far_ends.function], directions)
        )

    def _linearised_by(self, slopes: LawRegularization) -> Evaluation:
        """Return the linearised laws with their values, and not only their slopes, since the saturated thickness
        multiplies them.
        """
        return slopes.evaluation

    def _preconditioners(self) -> list[Preconditioner]:
        return [multigrid.robust_multigrid]

    def _write_state(self, x: np.ndarray) -> np.ndarray:
        """Write a state into the model, with the depths that it gives to the far ends of the links.

        Return this rank's share of the flow that the cells leave unbalanced at each trace.
        """
        self.write(x)
        far_ends, (ends, nodes, weights), unbalanced = self.model.far_ends, self._wall_sums, self._scratch.array
        unbalanced[:], traces = 0, self.model.traces.vector.array
        arrays = far_ends.bases, x, traces, far_ends.depths, unbalanced
        call_c(self._drying_c.join_traces, *self._layout, self.model.flux_count, *arrays)
        if ends.size:
            heads = np.bincount(ends, weights * self._walls[nodes])
            far_ends.depths.put(self._wall_ends, heads - far_ends.bases.take(self._wall_ends))
        return np.asarray(unbalanced)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        self.damping.begin()
        if self._isolated_cells is not None:
            self._rows(x)[self._isolated_cells] = 0
            self._scratch.array[:] = 0
            self._scratch.array[self.model.traces.entries[self._isolated_cells]] = 1
            drained = summed_over_ranks(self._scratch)[: self._owned] > 0
            x[self.blocks[1]][drained] = self.model.far_ends.lowest_traces[: self._owned][drained]
            self._isolated_cells = self._isolated_cells[:0]

    def would_owe_water(self, reference: np.ndarray, last: np.ndarray) -> bool:
        """Return whether an extrapolated state has negative storage worth mentioning, as it has just after a cell ran
        dry.
        """
        amounts = [-self.stored(reference).clip(max=0).sum(), np.abs(self.stored(reference, last)).sum()]
        owed, moved = total(self.comm, amounts)
        return not owed <= MAX_IMBALANCE / 10 * moved

    def _depths(self, x: np.ndarray) -> np.ndarray:
        """Return the depths of water in the cells of a state, followed by those at its traces."""
        lowest, is_free = self.model.far_ends.lowest_traces[: self._owned], self._traces.free[: self._owned]
        at_traces = (x[self.blocks[1]] - lowest) * is_free
        return np.append(self.model.aquifer.depths(self._rows(x)[:, -1]), at_traces)

    def limit_depths(self, x: np.ndarray, point: np.ndarray, walls: np.ndarray) -> None:
        """Limit the depths of the `point` that a step from x leads to, in place. If the steps are damped, also find its
        flows for these walls' potentials.
        """
        self._walls = walls
        if not self.is_damped:
            self._keep_wet(x, point)
            return
        aquifer, before = self.model.aquifer, self._depths(x)
        moves, states = self._depths(point) - before, self._rows(x)[:, -1]
        # A step that crosses the aquifer's top takes the smaller of the changes that the slopes on its two sides give.
        straight = aquifer.depth_slopes(states) * (self._rows(point)[:, -1] - states)
        moves[: self._count] = np.where(np.abs(straight) < np.abs(moves[: self._count]), straight, moves[: self._count])
        depths = self.damping.limited(before, moves)
        self._rows(point)[:, -1] = aquifer.states(depths[: self._count])
        point[self.blocks[1]] = self.model.far_ends.lowest_traces[: self._owned] + depths[self._count :]
        if self._can_solve_flows:
            self._solve_flows(point)

    def _keep_wet(self, x: np.ndarray, point: np.ndarray) -> None:
        """Raise the depths of a `point`, in place, to the least share of those in x that one iteration must leave."""
        states, traces = self._rows(point)[:, -1], point[self.blocks[1]]
        np.maximum(states, MIN_KEPT_SHARE * np.maximum(self._rows(x)[:, -1], 0), out=states)
        dry = self.model.far_ends.lowest_traces[: self._owned]
        lowest = dry + MIN_KEPT_SHARE * np.maximum(x[self.blocks[1]] - dry, 0)
        np.maximum(traces, lowest, out=traces, where=self._traces.free[: self._owned])

    def limited_pipe_heads(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the heads at the pipes' nodes after a step, with their changes limited like those of the depths."""
        bases = np.full(self._links.node_count, np.inf)
        np.minimum.at(bases, self._links.nodes, self.model.far_ends.cell_bases[self._links.cells, 0])
        heights = before - total(self.comm, bases, MPI.MIN)[-before.size :]
        deepest = largest(self.comm, self.model.aquifer.depths(self.model.states[:, 0]))
        return before + self.damping.limited_in_pipes(heights, after - before, deepest)

    def heads_around_walls(self) -> np.ndarray:
        """Return the highest present head of the cells beside each wall, or minus infinity if it has none."""
        model, links, heads = self.model, self._links, np.full(self._links.node_count, -np.inf)
        in_cells = model.far_ends.cell_bases[:, 0] + model.aquifer.depths(model.states[:, 0])
        np.maximum.at(heads, links.nodes, in_cells[links.cells])
        return np.asarray(total(self.comm, heads, MPI.MAX))

    def _solve_flows(self, x: np.ndarray) -> None:
        """Find the flows of a state for its heads, in place. Each pass makes one more kind of flow exact."""
        self._write_state(x)
        rows, (residual, update) = self._rows(x), np.empty((2, self._count, self._n))
        if (named := self.model.thickness_columns).size:
            rows[:, named] = (rows[:, named] - self._linearised_residual.write_to(residual)[:, named]).clip(0)
            self._write_state(x)
        jacobians, inverses = self._jacobian.write_to(self._jacobians), self._flow_inverses
        jacobians[:, -1] = np.arange(jacobians.shape[2]) == self._n - 1  # the state stays as it is
        call_c(self._c.invert, self._n, self.model.flux_count, self._count, 0, jacobians, inverses, 0)
        for _ in range(self.model.flow_passes):
            self._linearised_residual.write_to(residual)[:, -1] = 0
            call_c(self._c.solve_cells, self._n, 0, self._count, 0, 0, inverses, residual, update, 0)
            rows -= update
            self.model.w.x.array[: self.blocks[0].stop] = x[self.blocks[0]]

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        at_traces = self._write_state(x)
        rows = self._residual.write_to(self._rows(out))
        self._scratch.scatter_reverse(dolfinx.la.InsertMode.add)
        out[self.blocks[1]] = at_traces[: self._owned]
        if self.is_damped:
            self._imbalances = rows[:, -1].copy(), out[self.blocks[1]].copy()

    def residual_with_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        self._walls, self._largest_wall = walls, np.abs(walls).max()
        self.residual(x, out)
        return self._links.flows_into_medium(self._rows(x))

    def linearize(self, is_first: bool, change: float) -> None:
        model, links, facets = self.model, self.model.flux_count, np.arange(self._facets)
        self.regularization.update(is_first, change)
        # The Jacobian of undamped steps serves many solves, so it gets factors of its own.
        self._can_solve_flows, self._rough = True, change > ROUGH_CHANGE or not self.is_damped
        jacobians = self._jacobian.write_to(self._jacobians)
        self._flows_per_residual[:, :-1] = 1 / np.abs(np.einsum("cii->ci", jacobians[:, :-1, : self._n - 1]))

        # These are per unit of saturated thickness. A wellbore or a river counts for no more than a facet.
        conductances = np.abs(jacobians[:, -1, :links]).round() * self._flows_per_residual[:, model.law_columns]
        self._measure_noise(conductances)
        conductances = np.minimum(conductances, _row_maxima(conductances[:, : self._facets])[:, None])
        if model.nonlinearities:
            self._raise_resting_conductances(conductances[:, : self._facets])
        in_links, in_cells, at_facets = self._jacobian_damping(conductances, is_first)
        depth_slopes = model.aquifer.depth_slopes(model.states[:, 0])
        call_c(
            self._drying_c.prepare_jacobians, self._n, links, self._count, in_links, in_cells, depth_slopes, jacobians
        )
        call_c(self._c.invert, self._n, links, self._count, 0, jacobians, self._inverses, self._responses)
        self._responses[:, facets, facets] += at_facets * (model.signs != 0)
        self.solver.set_matrix(self._traces.assemble(self._responses))

    def _raise_resting_conductances(self, conductances: np.ndarray) -> None:
        """Raise the conductances to what is usual where water flows, because a nonlinear law may conduct next to
        nothing at rest.
        """
        model, darcy = self.model, self.model.darcy_conductances
        flows = np.abs(model.w.x.array.reshape(-1, self._n)[: self._count, : self._facets])
        weighted, weight = total(self.comm, [(flows * conductances / darcy).sum(), flows.sum()])
        np.maximum(conductances, darcy * (weighted / weight if weight else 0), out=conductances)

    def _jacobian_damping(self, conductances: np.ndarray, is_first: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what the Jacobian gains: a conductance in each link, and a diagonal term in each cell and at each
        facet.
        """
        if not self.is_damped:
            return self.damping.least_added_thickness * conductances, np.zeros(self._count), np.zeros(1)
        entries, scratch = self.model.traces.entries, self._scratch
        scratch.array[:] = np.bincount(entries.ravel(), conductances[:, : self._facets].ravel(), scratch.array.size)
        at_traces = summed_over_ranks(scratch).copy()
        around = np.append(conductances.sum(axis=1), at_traces[: self._owned])
        depths, imbalances = self._depths(self.read()), np.concatenate(self._imbalances)
        if is_first:
            self._estimate_depth(conductances, depths, imbalances)
        damping = self.damping.damping(depths, imbalances, around)
        scratch.array[: self._owned] = damping[self._count :]
        scratch.scatter_forward()
        at_facets = (scratch.array / at_traces.clip(1e-300))[entries] * conductances[:, : self._facets]
        return self.damping.added_thickness * conductances, damping[: self._count], at_facets

    def _estimate_depth(self, conductances: np.ndarray, depths: np.ndarray, imbalances: np.ndarray) -> None:
        """Estimate the depth that this solve may reach: the largest there is, or one that would carry off all
        imbalances.
        """
        model, typical = self.model, np.log(_row_maxima(conductances[:, : self._facets]))
        unbalanced, logarithms = total(self.comm, [np.abs(imbalances).sum(), typical.sum()])
        conductance = np.exp(logarithms / model.domain.cell_count)
        deepest = largest(self.comm, np.append(depths, model.far_ends.depths[:, : self._facets]))
        self.damping.expect(max(deepest, np.sqrt(unbalanced / conductance)))
        self._conductance = conductance

    def _measure_noise(self, conductances: np.ndarray) -> None:
        """Estimate the flows that round-off in the heads drives, in all links and in the outer ones, and those of a
        negligible depth.
        """
        model, facets = self.model, self._facets
        depths = np.maximum(model.aquifer.depths(model.states[:, 0]), _row_maxima(model.far_ends.depths[:, :facets]))
        heads = _row_maxima(np.abs(model.traces.vector.array)[model.traces.entries]) + depths
        flows = conductances * (EPSILON * depths * heads)[:, None]
        outer = flows.sum() - np.sum(flows[:, :facets], where=model.signs != 0)
        # Above the aquifer's top, the last digit of a state stands for a far larger change of head.
        states = model.states[:, 0]
        coarseness = np.maximum(states * model.aquifer.depth_slopes(states) / heads.clip(1e-300), 1)
        negligible_flow = conductances[:, :facets].sum() * (_NEGLIGIBLE_DEPTH_SHARE * model.aquifer.min_thickness) ** 2
        sums = [coarseness @ flows.sum(axis=1), abs(outer), negligible_flow]
        self._noise, self._outer_noise, self._negligible_flow = total(self.comm, sums)

    def easy_inverse_step(self) -> float:
        """Return the inverse of a time step that is easy to solve, for use after a steady solve has failed."""
        area = total(self.comm, volumes(self.model.domain, self.model.domain.cells).sum())
        return float(self._conductance * self.damping.scale * self.model.domain.cell_count / area)

    def forget_failure(self) -> None:
        """Discard what the damping has learnt during a solve that has failed."""
        self.damping.forget()
        self._can_solve_flows = not self.model.nonlinearities

    def update_switches(self, may_open: bool) -> bool:
        """Update the switches. In a steady state, also drain the isolated wet cells, which keep whatever an iteration
        spilt into them.
        """
        if super().update_switches(may_open):
            return True
        if self.model.transient or self._isolated_cells is not None:
            return False
        self._isolated_cells = isolated_wet_cells(self.model, self._noise + self._negligible_flow)
        return self.model.domain.any([self._isolated_cells.size > 0])

    def residual_norms(self, x: np.ndarray, residual: np.ndarray) -> ResidualNorms:
        model, at_traces, rows = self.model, residual[self.blocks[1]], self._rows(residual)
        stored = np.abs(self.stored(x)).sum() * self.inverse_step
        sums = [np.abs(rows[:, -1]).sum() + np.abs(at_traces).sum(), rows[:, -1].sum() + at_traces.sum(), stored]
        if not self.is_damped:  # the flows may then differ from those that the depths drive
            sums[0] += np.vdot(np.abs(rows), self._flows_per_residual)
        local, net, stored = total(self.comm, sums)
        law = 0.0
        if model.nonlinearities:
            depth = largest(self.comm, self._depths(x)) + model.aquifer.min_thickness
            law = largest(self.comm, np.abs(rows[:, model.law_columns])) / depth**2
        flow = self.largest_flow(x)
        # An aquifer that drains completely approaches zero flow without ever reaching it.
        round_off = 2 * EPSILON * stored + self._outer_noise + self._negligible_flow * (flow < self._negligible_flow)
        return ResidualNorms(max(local - _ROUND_OFF_MULTIPLE * self._noise, 0), net, round_off, flow, law, self._noise)

    def relative_change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        rows, steps, aquifer = self._rows(x), self._rows(update), self.model.aquifer
        flows, rises = steps[:, : self.model.flux_count], steps[:, -1] * aquifer.depth_slopes(rows[:, -1])
        found = [np.abs(item).max(initial=0) for item in (flows, rises, aquifer.depths(rows[:, -1]))]
        flow, rise, depth = total(self.comm, found, MPI.MAX)
        beyond_noise = max(flow - self._noise - self._negligible_flow, 0) / max(self.largest_flow(x), flow, 1e-300)
        return np.array([beyond_noise, rise / max(depth, rise, aquifer.min_thickness / _NEGLIGIBLE_DEPTH_SHARE)])
