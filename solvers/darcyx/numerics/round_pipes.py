"""A preconditioner that solves for the nodes of the pipes exactly, before and after another one does for the rock.

The pipes' conductances change by decades from one iteration to the next, while the rock hardly notices. So the other
preconditioner, which costs far more to make, can stay.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.numerics.errors import TooCostly
from darcyx.numerics.linear import Preconditioner
from darcyx.numerics.options import Options
from darcyx.numerics.owned import Owned
from darcyx.numerics.trace_matrix import TraceMatrix


class RoundPipes:
    """A PC. `inner` sets up that of the rock, for the whole matrix."""

    def __init__(self, pc: PETSc.PC, options: Options, traces: TraceMatrix, inner: Preconditioner) -> None:
        self._traces, self._owned = traces, Owned()
        self._inner = self._owned(PETSc.PC().create(pc.comm))
        self._inner.setOptionsPrefix(options.prefix)
        self._inner.setOperators(pc.getOperators()[0])
        try:
            self._owned(inner(self._inner, options))
        except TooCostly:
            self.destroy()
            raise
        self._inner.setFromOptions()
        self._inner.setUp()
        self._inner.setReusePreconditioner(True)
        self._rest = self._owned(traces.matrix.createVecLeft())
        self._nodes = slice(traces.free.size - traces.own_pipe_nodes, traces.free.size)
        self._factors: Any = None
        self._scale = 1.0
        pc.setType("python")
        pc.setPythonContext(self)

    def follow_pipes(self, scale: float) -> None:
        """`scale` is that of the solver's matrix."""
        from scipy.sparse.linalg import splu

        self._scale = scale
        if self._traces.own_pipe_nodes:
            self._factors = splu(scale * self._traces.among_pipes(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def _solve_nodes(self, right: np.ndarray, x: PETSc.Vec) -> None:
        found = x.array
        if self._factors:
            found[self._nodes] = self._factors.solve(right)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        nodes, rest, at_walls = self._nodes, self._rest, self._traces.at_walls
        x.zeroEntries()
        self._solve_nodes(b.array_r[nodes], x)
        at_walls.mult(x, rest)
        rest.aypx(-self._scale, b)
        rest.array[nodes] = 0
        self._inner.apply(rest, x)
        x.array[nodes] = 0
        at_walls.mult(x, rest)
        self._solve_nodes(b.array_r[nodes] - self._scale * rest.array_r[nodes], x)

    def destroy(self, *_: object) -> None:
        self._owned.destroy()
