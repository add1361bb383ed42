"""Resolved conduits in a matrix so tight that the heads along them differ only in their last digits.

A pool is a connected body of open water. Three things go wrong for it in double precision.

First, a pool's uniform level exerts no force, but leaves a round-off that drives more flow than the matrix does. So the
level is subtracted before the momentum balance is summed.

Second, the heads cannot represent the differences that balance the flow. So the digits that rounding takes from them
are kept separately during a solve.

Third, only the matrix fixes the level of a pool with no open end, and a solver cannot sense that beside the conduit. So
one head in the pool is fixed, and its level is found afterwards from the pool's own mass balance.
"""

from collections.abc import Callable

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.parallel import total
from darcyx.models.protocol.blocks import ConduitEquations
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.systems.blocks.linear import LinearBlockSystem
from darcyx.numerics.systems.blocks.pools import Pools


class PoolLevels:
    """Applies those three remedies to a Stokes-Darcy system.

    `tied` lists the entries that are fixed during a linear solve.
    """

    def __init__(self, system: LinearBlockSystem, model: ConduitEquations) -> None:
        self._system, self._model, self._pools = system, model, Pools(model.domain, model.spaces[1])
        domain, owned = model.domain, system.owned
        self._cells, self._count = self._pools.by_cell()
        wet = np.flatnonzero(self._cells >= 0)
        rows = [(domain.cell_dofs(space)[wet], self._cells[wet]) for space in model.spaces[:2]]
        rows.append((domain.facet_dofs(model.spaces[2], model.interface[:, 2:]), self._cells[model.interface[:, 0]]))
        self._of_velocity, self._of_pool_head, of_wall_head = (
            self._pools.by_entry(space, *row) for space, row in zip(model.spaces, rows, strict=True)
        )
        self._heads = slice(system.blocks[1].start, system.size)
        self._of_head = np.concatenate([self._of_pool_head, of_wall_head])

        velocities, all_heads = owned(system.indices(0)), owned(system.indices(1, 2))
        self._viscous = owned(system.steady.createSubMatrix(velocities, velocities))
        self._v = [owned(vector) for vector in self._viscous.createVecs()]
        self._read_forces(owned, velocities, all_heads)
        self._openings = self._inflow_through_ends()
        self._loose = self._loose_pools()
        self.tied = self._one_head_in_each()
        self._modes: list[np.ndarray] | None = None
        self._last_heads, self._rounded_off = np.zeros((2, self._of_head.size))

    def begin(self) -> None:
        self._rounded_off[:] = 0

    def keep_rounded_digits(self, update: np.ndarray) -> None:
        """Keep the digits that rounding will take from an update when it is subtracted from the heads."""
        heads, change = self._last_heads, update[self._heads]
        self._rounded_off += (heads - (heads - change)) - change

    def _read_forces(self, owned: PetscObjects, velocities: PETSc.IS, heads: PETSc.IS) -> None:
        """Keep the entries that turn heads into forces, and a way to fetch the head of each, from any rank."""
        forces = self._system.steady.createSubMatrix(velocities, heads)
        starts, columns, self._weights = forces.getValuesCSR()
        self._rows = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        self._all_heads = owned(forces.createVecRight())
        self._fetched = owned(PETSc.Vec().createSeq(columns.size, comm=PETSc.COMM_SELF))
        wanted = owned(PETSc.IS().createGeneral(columns, PETSc.COMM_SELF))
        self._fetch = owned(PETSc.Scatter().create(self._all_heads, wanted, self._fetched, None))
        forces.destroy()

    def _inflow_through_ends(self) -> np.ndarray:
        """Return the inflow through the open ends per unit of each velocity, which is also the force of a uniform unit
        head.
        """
        velocity = self._system.model.unknowns[0]
        inflow = dolfinx.la.vector(velocity.vector.index_map, velocity.vector.block_size)
        for end in self._model.open_ends:
            end.inflow.add_to(inflow.array)
        return summed_over_ranks(inflow)[: velocity.owned] * ~self._system.fixed[self._system.blocks[0]]

    def _loose_pools(self) -> np.ndarray:
        """Return the numbers of the pools whose level no boundary gives."""
        fixed_pools = [self._of_head[self._system.fixed[self._heads]]]
        fixed_pools += [self._cells[end.facets[:, 0]] for end in self._model.open_ends if not end.has_conductance]
        counts = total(self._system.comm, np.bincount(np.concatenate(fixed_pools) + 1, minlength=self._count + 1))
        return np.flatnonzero(counts[1:] == 0)

    def _one_head_in_each(self) -> np.ndarray:
        """Return this rank's entries among the heads that are chosen, one in each loose pool."""
        system, block = self._system, self._system.blocks[1]
        numbers = system.first + np.arange(block.start, block.stop)
        chosen = self._largest_by_pool(self._of_pool_head, numbers)[self._loose].astype(int) - system.first
        return np.asarray(chosen[(chosen >= 0) & (chosen < system.size)])

    def _largest_by_pool(self, pools: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the largest of some values in each pool, over all ranks."""
        found = np.full(self._count + 1, -np.inf)
        np.maximum.at(found, pools, values)
        return np.asarray(total(self._system.comm, found[:-1], MPI.MAX))

    def _sum_by_pool(self, pools: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the sum of some values in each loose pool, over all ranks."""
        return np.asarray(total(self._system.comm, np.bincount(pools + 1, values, self._count + 1))[1:][self._loose])

    def _forces(self, heads: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the force on each velocity of the heads' excess over their pools' levels."""
        self._all_heads.array[:] = heads
        self._fetch.scatter(self._all_heads, self._fetched)
        above = self._fetched.array_r - levels[self._of_velocity[self._rows]]
        return np.bincount(self._rows, self._weights * above, self._of_velocity.size)

    def momentum(self, x: np.ndarray) -> np.ndarray:
        """Return the steady terms of the momentum balance.

        The loads of the open ends change with it, and must be summed again.
        """
        self._last_heads[:] = x[self._heads]
        levels = self._largest_by_pool(self._of_pool_head, x[self._system.blocks[1]])
        self._model.set_datum_of_open_ends(levels[self._cells])
        self._v[0].array[:] = x[self._system.blocks[0]]
        self._viscous.mult(*self._v)
        forces = self._forces(self._last_heads, levels) + self._forces(self._rounded_off, 0 * levels)
        return np.asarray(self._v[1].array_r + forces)

    def matrix_changed(self, head_block: PETSc.Mat) -> None:
        """Take the new Jacobian's block for all heads, and discard the pools' responses to the old one."""
        self._head_block, self._modes = head_block, None

    def _head_block_times(self, x: np.ndarray) -> np.ndarray:
        block, vectors = self._heads, PetscObjects(self._head_block.createVecs())
        vectors[0].array[:] = x[block]
        self._head_block.mult(*vectors)
        product = np.zeros_like(x)
        product[block] = vectors[1].array_r
        vectors.destroy()
        return product

    def _outflows(self, x: np.ndarray) -> np.ndarray:
        """Return the flow out of each loose pool and its wall together.

        The flow between the two cancels, and is never summed.
        """
        through_ends = self._sum_by_pool(self._of_velocity, self._openings * x[self._system.blocks[0]])
        return np.asarray(self._sum_by_pool(self._of_head, self._head_block_times(x)[self._heads]) - through_ends)

    def _response_to_pool(self, pool: int, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the response of all unknowns to a unit rise of one pool."""
        rise, levels = np.zeros(self._system.size), np.arange(self._count) == pool
        rise[self._heads] = self._of_head == pool
        residual = self._head_block_times(rise)
        forces = self._forces(rise[self._heads], levels) + self._openings * levels[self._of_velocity]
        residual[self._system.blocks[0]] = forces
        return np.asarray(rise - solve(residual))

    def with_levels(
        self, residual: np.ndarray, tied_update: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return the whole update, from that of the system with tied heads.

        `solve` must invert that system accurately.
        """
        if not self._loose.size:
            return tied_update
        if self._modes is None:
            self._modes = [self._response_to_pool(pool, solve) for pool in self._loose]
            self._stiffness = np.column_stack([self._outflows(mode) for mode in self._modes])
        missing = self._sum_by_pool(self._of_head, residual[self._heads]) - self._outflows(tied_update)
        return np.asarray(tied_update + np.linalg.solve(self._stiffness, missing) @ self._modes)
