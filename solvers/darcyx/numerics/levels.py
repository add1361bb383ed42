"""Conduits in rock so tight that the heads along them differ only in their last digits.

Three things then go wrong in double precision.

- The force of a pool's level, which is zero, leaves a round-off that drives more flow than the rock does. So the level
  is taken out before the momentum balance is summed.
- The heads cannot hold the differences that balance the flow. So what rounding takes from them is kept while a solve
  lasts.
- A pool with no open end is held at its level only by the rock, which a solver cannot feel beside the conduit. So one
  head in it is tied down, and the level is found afterwards from the pool's own mass balance.
"""

from collections.abc import Callable

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from darcyx.assembly.cells import summed
from darcyx.assembly.parallel import total
from darcyx.models.protocol import ConduitEquations
from darcyx.numerics.linear_blocks import LinearBlockSystem
from darcyx.numerics.owned import Owned
from darcyx.numerics.pools import Pools


class PoolLevels:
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

    def keep_digits(self, update: np.ndarray) -> None:
        """Of the update that is about to be subtracted."""
        heads, change = self._last_heads, update[self._heads]
        self._rounded_off += (heads - (heads - change)) - change

    def _read_forces(self, owned: Owned, velocities: PETSc.IS, heads: PETSc.IS) -> None:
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
        """For a unit of each velocity. It is also the force of a unit head in the whole domain."""
        velocity = self._system.model.unknowns[0]
        inflow = dolfinx.la.vector(velocity.vector.index_map, velocity.vector.block_size)
        for end in self._model.open_ends:
            end.inflow.add_to(inflow.array)
        return summed(inflow)[: velocity.owned] * ~self._system.fixed[self._system.blocks[0]]

    def _loose_pools(self) -> np.ndarray:
        """Those whose level no boundary gives."""
        held = [self._of_head[self._system.fixed[self._heads]]]
        held += [self._cells[end.facets[:, 0]] for end in self._model.open_ends if not end.resisted]
        counts = total(self._system.comm, np.bincount(np.concatenate(held) + 1, minlength=self._count + 1))
        return np.flatnonzero(counts[1:] == 0)

    def _one_head_in_each(self) -> np.ndarray:
        system, block = self._system, self._system.blocks[1]
        numbers = system.first + np.arange(block.start, block.stop)
        chosen = self._largest(self._of_pool_head, numbers)[self._loose].astype(int) - system.first
        return np.asarray(chosen[(chosen >= 0) & (chosen < system.size)])

    def _largest(self, pools: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = np.full(self._count + 1, -np.inf)
        np.maximum.at(found, pools, values)
        return np.asarray(total(self._system.comm, found[:-1], MPI.MAX))

    def _sums(self, pools: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(total(self._system.comm, np.bincount(pools + 1, values, self._count + 1))[1:][self._loose])

    def _forces(self, heads: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Of the heads above each pool's level."""
        self._all_heads.array[:] = heads
        self._fetch.scatter(self._all_heads, self._fetched)
        above = self._fetched.array_r - levels[self._of_velocity[self._rows]]
        return np.bincount(self._rows, self._weights * above, self._of_velocity.size)

    def momentum(self, x: np.ndarray) -> np.ndarray:
        """The steady terms of the momentum balance. The loads of the open ends follow, and must be summed again."""
        self._last_heads[:] = x[self._heads]
        levels = self._largest(self._of_pool_head, x[self._system.blocks[1]])
        self._model.measure_ends_from(levels[self._cells])
        self._v[0].array[:] = x[self._system.blocks[0]]
        self._viscous.mult(*self._v)
        forces = self._forces(self._last_heads, levels) + self._forces(self._rounded_off, 0 * levels)
        return np.asarray(self._v[1].array_r + forces)

    def matrix_changed(self, rock: PETSc.Mat) -> None:
        """`rock` is the Jacobian's block for all the heads."""
        self._rock, self._modes = rock, None

    def _rock_times(self, x: np.ndarray) -> np.ndarray:
        block, vectors = self._heads, Owned(self._rock.createVecs())
        vectors[0].array[:] = x[block]
        self._rock.mult(*vectors)
        product = np.zeros_like(x)
        product[block] = vectors[1].array_r
        vectors.destroy()
        return product

    def _outflows(self, x: np.ndarray) -> np.ndarray:
        """From each loose pool with its wall. What passes between those two cancels, and is never summed."""
        through_ends = self._sums(self._of_velocity, self._openings * x[self._system.blocks[0]])
        return np.asarray(self._sums(self._of_head, self._rock_times(x)[self._heads]) - through_ends)

    def _mode(self, pool: int, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The response to a unit rise of one pool."""
        rise, levels = np.zeros(self._system.size), np.arange(self._count) == pool
        rise[self._heads] = self._of_head == pool
        residual = self._rock_times(rise)
        forces = self._forces(rise[self._heads], levels) + self._openings * levels[self._of_velocity]
        residual[self._system.blocks[0]] = forces
        return np.asarray(rise - solve(residual))

    def with_levels(
        self, residual: np.ndarray, tied_update: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The whole update, from that of the tied system. `solve` inverts that system accurately."""
        if not self._loose.size:
            return tied_update
        if self._modes is None:
            self._modes = [self._mode(pool, solve) for pool in self._loose]
            self._stiffness = np.column_stack([self._outflows(mode) for mode in self._modes])
        missing = self._sums(self._of_head, residual[self._heads]) - self._outflows(tied_update)
        return np.asarray(tied_update + np.linalg.solve(self._stiffness, missing) @ self._modes)
