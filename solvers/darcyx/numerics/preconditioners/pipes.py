"""A preconditioner that solves exactly for the nodes of the pipes, before and after another one treats the porous
medium.

The pipes' conductances change by decades from one iteration to the next, while the porous medium hardly notices. So the
other preconditioner, which costs far more to make, can be kept.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.numerics.errors import UnsuitablePreconditioner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.linear.solver import Preconditioner
from darcyx.numerics.linear.trace_matrix import TraceMatrix


class PipePreconditioner:
    """The context of a PETSc preconditioner.

    `inner` sets up the preconditioner of the porous medium, for the whole matrix.
    """

    def __init__(self, pc: PETSc.PC, options: Options, traces: TraceMatrix, inner: Preconditioner) -> None:
        self._traces, self._owned = traces, PetscObjects()
        self._inner = self._owned(PETSc.PC().create(pc.comm))
        self._inner.setOptionsPrefix(options.prefix)
        self._inner.setOperators(pc.getOperators()[0])
        try:
            self._owned(inner(self._inner, options))
        except UnsuitablePreconditioner:
            self.destroy()
            raise
        self._inner.setFromOptions()
        self._inner.setUp()
        self._inner.setReusePreconditioner(True)
        self._remainder = self._owned(traces.matrix.createVecLeft())
        self._nodes = slice(traces.free.size - traces.own_pipe_nodes, traces.free.size)
        self._factors: Any = None
        self._scale = 1.0
        pc.setType("python")
        pc.setPythonContext(self)

    def update_for_new_values(self, scale: float) -> None:
        """Factorise the block of the pipes' nodes again. The solver has multiplied the matrix by `scale`."""
        from scipy.sparse.linalg import splu

        self._scale = scale
        if self._traces.own_pipe_nodes:
            self._factors = splu(
                scale * self._traces.pipe_node_block(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0
            )

    def _solve_nodes(self, right: np.ndarray, x: PETSc.Vec) -> None:
        found = x.array
        if self._factors:
            found[self._nodes] = self._factors.solve(right)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        nodes, remainder, at_walls = self._nodes, self._remainder, self._traces.wall_block
        x.zeroEntries()
        self._solve_nodes(b.array_r[nodes], x)
        at_walls.mult(x, remainder)
        remainder.aypx(-self._scale, b)
        remainder.array[nodes] = 0
        self._inner.apply(remainder, x)
        x.array[nodes] = 0
        at_walls.mult(x, remainder)
        self._solve_nodes(b.array_r[nodes] - self._scale * remainder.array_r[nodes], x)

    def destroy(self, *_: object) -> None:
        self._owned.destroy()
