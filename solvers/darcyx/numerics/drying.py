"""A hybridised system whose cells may run dry, so that the flows depend on the heads at both ends of each link.

Newton's method works on the depths alone: after each update the flows are found anew, cell by cell. The Jacobian of a
dry place is singular, and that of a nearly dry one says nothing of where it will end. `Restraint` sees to both.
"""

from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.cache import call_c
from darcyx.assembly.cells import summed
from darcyx.assembly.integrals import volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.assembly.parallel import largest, total
from darcyx.models.protocol import DryingEquations, Evaluation
from darcyx.numerics import multigrid
from darcyx.numerics.hybrid import ROUGH, HybridSystem
from darcyx.numerics.linear import Preconditioner
from darcyx.numerics.puddles import puddles
from darcyx.numerics.restraint import Restraint
from darcyx.numerics.slopes import Slopes
from darcyx.numerics.stopping import CLOSURE
from darcyx.numerics.system import EPSILON, Defect

_SAFE_UNDER_A_THRESHOLD = (1e-5, 1e-3)  # regularisations, in turn
_NOISE_IN_BALANCES = 4  # times that in the links: each shows in the balance of a cell and of a facet, from both ends
_NEGLIGIBLE = 1e-3  # of a film: a depth whose flows count as none


@dataclass(frozen=True, eq=False)
class _Cells:
    """The Jacobian of each cell, as far as a solve needs it."""

    of_flows: np.ndarray  # the inverse of the flows' block
    outflows: np.ndarray  # the mass balance's slopes by the flows
    by_state: np.ndarray  # of the flows, with the far heads held
    pivots: np.ndarray  # the mass balance's slope by the state, likewise


class DryingSystem(HybridSystem):
    model: DryingEquations
    restrains = True

    def __init__(self, model: DryingEquations) -> None:
        super().__init__(model)
        self._restraint = Restraint(self.comm, model.aquifer.film)
        self._walls = np.zeros(self._links.node_count)
        self._facets = model.signs.shape[1]
        self._can_settle = not model.nonlinearities  # a law must have been linearised first
        self._imbalances = np.zeros(self._count), np.zeros(self._owned)  # of the cells and the traces
        self._noise = self._outer_noise = self._trickle = self._conductance = 0.0
        self._puddles: np.ndarray | None = None

    @cached_property
    def _linearised(self) -> FormKernel:
        return FormKernel(self.model.domain, self._linear_form) if self.model.nonlinearities else self._residual

    @cached_property
    def _by_heads(self) -> FormKernel:
        return FormKernel(self.model.domain, ufl.derivative(self._linear_form, self.model.far_ends.function))

    def _linearised_by(self, slopes: Slopes) -> Evaluation:
        """A law's value counts too, since the saturated thickness multiplies it."""
        return slopes.balanced

    def _preconditioners(self) -> list[Preconditioner]:
        return [multigrid.robust]

    def _put(self, x: np.ndarray) -> None:
        """Also the heads at the far ends of the links."""
        self.write(x)
        model, links = self.model, self._links
        heads = np.zeros(model.far_ends.depths.shape)
        heads[:, : self._facets] = model.traces.vector.array[model.traces.entries] * (model.signs != 0)
        np.add.at(heads, links.cells, np.abs(links.outflows[:, : model.flux_count]) * self._walls[links.nodes, None])
        model.far_ends.take_heads(heads)

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        super().begin(x, reference, inverse_step)
        self._restraint.begin()
        if self._puddles is not None:
            self._rows(x)[self._puddles] = 0
            self._scratch.array[:] = 0
            self._scratch.array[self.model.traces.entries[self._puddles]] = 1
            drained = summed(self._scratch)[: self._owned] > 0
            x[self.blocks[1]][drained] = self.model.far_ends.lowest_traces[: self._owned][drained]
            self._puddles = self._puddles[:0]

    def can_start_from(self, reference: np.ndarray, last: np.ndarray) -> bool:
        """A cell that has just run dry would owe water."""
        amounts = [-self.stored(reference).clip(max=0).sum(), np.abs(self.stored(reference, last)).sum()]
        owed, moved = total(self.comm, amounts)
        return bool(owed <= CLOSURE / 10 * moved)

    def _depths(self, x: np.ndarray) -> np.ndarray:
        """Of the cells, and then of the traces."""
        lowest, is_free = self.model.far_ends.lowest_traces[: self._owned], self._traces.free[: self._owned]
        at_traces = (x[self.blocks[1]] - lowest) * is_free
        return np.append(self.model.aquifer.depths(self._rows(x)[:, -1]), at_traces)

    def restrain(self, x: np.ndarray, point: np.ndarray, walls: np.ndarray) -> None:
        aquifer, before = self.model.aquifer, self._depths(x)
        moves, states = self._depths(point) - before, self._rows(x)[:, -1]
        # Across the roof, the smaller of what the slopes on its two sides make of the step.
        straight = aquifer.depth_slopes(states) * (self._rows(point)[:, -1] - states)
        moves[: self._count] = np.where(np.abs(straight) < np.abs(moves[: self._count]), straight, moves[: self._count])
        depths = self._restraint.moved(before, moves)
        self._rows(point)[:, -1] = aquifer.states(depths[: self._count])
        point[self.blocks[1]] = self.model.far_ends.lowest_traces[: self._owned] + depths[self._count :]
        self._walls = walls
        if self._can_settle:
            self._settle(point)

    def highest_rise(self, depths: np.ndarray) -> np.ndarray:
        return self._restraint.highest_rise(depths)

    def heads_around_walls(self) -> np.ndarray:
        model, links, heads = self.model, self._links, np.full(self._links.node_count, -np.inf)
        in_cells = model.far_ends.cell_bases[:, 0] + model.aquifer.depths(model.states[:, 0])
        np.maximum.at(heads, links.nodes, in_cells[links.cells])
        return np.asarray(total(self.comm, heads, MPI.MAX))

    def _settle(self, x: np.ndarray) -> None:
        """Find the flows for the present heads. Each pass makes one more kind of them exact."""
        self._put(x)
        flows, residual = self._rows(x)[:, :-1], np.empty((self._count, self._n))
        if (named := self.model.thickness_columns).size:
            flows[:, named] = (flows[:, named] - self._linearised.write_to(residual)[:, named]).clip(0)
            self._put(x)
        inverses = self._inverted(self._jacobian.write_to(np.empty((self._count, self._n, self._n))))
        for _ in range(self.model.flow_passes):
            flows -= np.einsum("cij,cj->ci", inverses, self._linearised.write_to(residual)[:, :-1])
            self.model.w.x.array[: self.blocks[0].stop] = x[self.blocks[0]]

    def _inverted(self, jacobians: np.ndarray) -> np.ndarray:
        inverses = np.ascontiguousarray(jacobians[:, :-1, :-1])
        call_c(self._c.invert, self._n - 1, 0, self._count, 0, inverses)
        return inverses

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self._put(x)
        model, rows = self.model, self._residual.write_to(self._rows(out))
        inflows = -(model.signs * self._rows(x)[:, : self._facets])
        self._scratch.array[:] = np.bincount(model.traces.entries.ravel(), inflows.ravel(), self._scratch.array.size)
        self._scratch.scatter_reverse(dolfinx.la.InsertMode.add)
        out[self.blocks[1]] = self._scratch.array[: self._owned]
        self._imbalances = rows[:, -1].copy(), out[self.blocks[1]].copy()

    def residual_beside_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        self._walls, self._largest_wall = walls, np.abs(walls).max()
        self.residual(x, out)
        return self._links.into_rock(self._rows(x))

    def linearize(self, fresh: bool, change: float) -> None:
        """The cells' responses to the far heads take the place of the inverses' first columns."""
        model, links = self.model, self.model.flux_count
        self._slopes.update(fresh, change)
        self._can_settle, self._rough = True, change > ROUGH
        jacobians = self._jacobian.write_to(np.empty((self._count, self._n, self._n)))
        by_heads = self._by_heads.write_to(np.empty((self._count, self._n, links)))
        of_flows, outflows = self._inverted(jacobians), jacobians[:, -1, :-1].round()
        held = np.concatenate([jacobians[:, :, -1:], by_heads], axis=2)  # by the state, and by the far heads
        slopes = -of_flows @ held[:, :-1]

        # For a unit of the saturated thickness; a bore or a river counts for no more than a facet.
        conductances = np.abs(outflows[:, :links]) / jacobians[:, model.resisting, model.resisting]
        self._measure_noise(conductances)
        conductances = np.minimum(conductances, conductances[:, : self._facets].max(axis=1, keepdims=True))
        if model.nonlinearities:
            self._as_if_moving(conductances[:, : self._facets])
        mobile, in_cells, at_facets = self._regularisation(conductances, fresh)
        depth_slopes, own = model.aquifer.depth_slopes(model.states[:, 0]), np.arange(links)
        slopes[:, own, 0] += outflows[:, :links] * mobile * depth_slopes[:, None]
        slopes[:, own, 1 + own] -= outflows[:, :links] * mobile

        balance = np.einsum("ci,cij->cj", outflows, slopes) + held[:, -1]
        pivots = balance[:, 0] + in_cells * depth_slopes
        of_state = -balance[:, 1:] / pivots[:, None]
        self._inverses[:, :-1, :links] = slopes[:, :, 1:] + slopes[:, :, :1] * of_state[:, None]
        self._inverses[:, -1, :links] = of_state
        self._inverses[:, :, :links] *= -outflows[:, None, :links]
        self._inverses[:, :, links:] = 0
        self._inverses[:, own[: self._facets], own[: self._facets]] += at_facets * (model.signs != 0)
        self._cells = _Cells(of_flows, outflows, slopes[:, :, 0], pivots)
        self.solver.set_matrix(self._traces.assemble(self._inverses))

    def _as_if_moving(self, conductances: np.ndarray) -> None:
        """A law may conduct next to nothing at rest. Raise these to what is usual where water flows."""
        model, darcy = self.model, self.model.darcy_conductances
        flows = np.abs(model.w.x.array.reshape(-1, self._n)[: self._count, : self._facets])
        weighted, weight = total(self.comm, [(flows * conductances / darcy).sum(), flows.sum()])
        np.maximum(conductances, darcy * (weighted / weight if weight else 0), out=conductances)

    def _regularisation(self, conductances: np.ndarray, fresh: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the Jacobian gains: a conductance in each link, and a damping in each cell and at each facet."""
        entries, scratch = self.model.traces.entries, self._scratch
        scratch.array[:] = np.bincount(entries.ravel(), conductances[:, : self._facets].ravel(), scratch.array.size)
        at_traces = summed(scratch).copy()
        around = np.append(conductances.sum(axis=1), at_traces[: self._owned])
        depths, imbalances = self._depths(self.read()), np.concatenate(self._imbalances)
        if fresh:
            self._measure(conductances, depths, imbalances)
        damping = self._restraint.damping(depths, imbalances, around)
        scratch.array[: self._owned] = damping[self._count :]
        scratch.scatter_forward()
        at_facets = (scratch.array / at_traces.clip(1e-300))[entries] * conductances[:, : self._facets]
        return self._restraint.mobility * conductances, damping[: self._count], at_facets

    def _measure(self, conductances: np.ndarray, depths: np.ndarray, imbalances: np.ndarray) -> None:
        """A depth that the solve may reach: the largest there is, or that which carries off all that is unbalanced."""
        model, typical = self.model, np.log(conductances[:, : self._facets].max(axis=1))
        unbalanced, logarithms = total(self.comm, [np.abs(imbalances).sum(), typical.sum()])
        conductance = np.exp(logarithms / model.domain.cell_count)
        deepest = largest(self.comm, np.append(depths, model.far_ends.depths[:, : self._facets]))
        self._restraint.expect(max(deepest, np.sqrt(unbalanced / conductance)))
        self._conductance = conductance

    def _measure_noise(self, conductances: np.ndarray) -> None:
        """The flows that the last digits of the heads drive, or a negligible depth: in all links, and in outer ones."""
        model, facets = self.model, self._facets
        depths = np.maximum(model.aquifer.depths(model.states[:, 0]), model.far_ends.depths[:, :facets].max(axis=1))
        heads = np.abs(model.traces.vector.array[model.traces.entries]).max(axis=1) + depths
        flows = conductances * (EPSILON * depths * heads)[:, None]
        outer = flows.sum() - np.sum(flows[:, :facets], where=model.signs != 0)
        # Above the roof, the last digit of a state stands for a far larger change of head.
        states = model.states[:, 0]
        coarseness = np.maximum(states * model.aquifer.depth_slopes(states) / heads.clip(1e-300), 1)
        trickle = conductances[:, :facets].sum() * (_NEGLIGIBLE * model.aquifer.film) ** 2
        sums = [coarseness @ flows.sum(axis=1), abs(outer), trickle]
        self._noise, self._outer_noise, self._trickle = total(self.comm, sums)

    def first_pace(self) -> float:
        area = total(self.comm, volumes(self.model.domain, self.model.domain.cells).sum())
        return float(self._conductance * self._restraint.scale * self.model.domain.cell_count / area)

    def _with_own_solution(self, residual: np.ndarray) -> np.ndarray:
        """Each cell's update with the far heads held becomes its inverse's last column, which this then picks."""
        cells, rows, picking = self._cells, self._rows(residual), residual.copy()
        flows = np.einsum("cij,cj->ci", cells.of_flows, rows[:, :-1])
        states = (rows[:, -1] - np.einsum("ci,ci->c", cells.outflows, flows)) / cells.pivots
        self._inverses[:, :, -1] = np.column_stack([flows + cells.by_state * states[:, None], states])
        self._rows(picking)[:] = np.arange(self._n) == self._n - 1
        return picking

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        super().solve(self._with_own_solution(residual), update, accuracy)

    def solve_beside_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return super().solve_beside_walls(self._with_own_solution(residual), update, accuracy, at_walls)

    def use_safe_form(self, safe: bool) -> bool:
        """Under a threshold, a facet between two films can stand anywhere within it, and may never come to rest."""
        law = self.model.flow_law
        if law is None or law.threshold_weight is None:
            return super().use_safe_form(safe)
        return self._slopes.use_safe_floor(safe, _SAFE_UNDER_A_THRESHOLD)

    def cautions(self) -> list[str]:
        if (raised := self._slopes.regularization) <= self.model.problem.solver.regularization:
            return []
        return [
            f"solver.regularization was raised to {raised:g} to converge, so the flow law is taken as linear below"
            " that share of the largest flux; where the flow is that slow, the heads may be off"
        ]

    def forget_failure(self) -> None:
        super().forget_failure()
        self._restraint.forget()
        self._can_settle = not self.model.nonlinearities

    def revise(self, may_open: bool) -> bool:
        """In a steady state, a hollow that nothing feeds keeps whatever an iteration spilt into it."""
        if super().revise(may_open):
            return True
        if self.model.transient or self._puddles is not None:
            return False
        self._puddles = puddles(self.model, self._noise + self._trickle)
        return self.model.domain.any([self._puddles.size > 0])

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        model, at_traces, rows = self.model, residual[self.blocks[1]], self._rows(residual)
        stored = np.abs(self.stored(x)).sum() * self.inverse_step
        sums = [np.abs(rows[:, -1]).sum() + np.abs(at_traces).sum(), rows[:, -1].sum() + at_traces.sum(), stored]
        local, net, stored = total(self.comm, sums)
        law = 0.0
        if model.nonlinearities:
            depth = largest(self.comm, self._depths(x)) + model.aquifer.film
            law = largest(self.comm, np.abs(rows[:, model.resisting])) / depth**2
        flow = self.largest_flow(x)
        # An aquifer that drains to nothing never gets there.
        round_off = 2 * EPSILON * stored + self._outer_noise + self._trickle * (flow < self._trickle)
        return Defect(max(local - _NOISE_IN_BALANCES * self._noise, 0), net, round_off, flow, law, self._noise)

    def change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        rows, steps, aquifer = self._rows(x), self._rows(update), self.model.aquifer
        flows, rises = steps[:, : self.model.flux_count], steps[:, -1] * aquifer.depth_slopes(rows[:, -1])
        found = [np.abs(item).max(initial=0) for item in (flows, rises, aquifer.depths(rows[:, -1]))]
        flow, rise, depth = total(self.comm, found, MPI.MAX)
        beyond_noise = max(flow - self._noise - self._trickle, 0) / max(self.largest_flow(x), flow, 1e-300)
        return np.array([beyond_noise, rise / max(depth, rise, aquifer.film / _NEGLIGIBLE)])
