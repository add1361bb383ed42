"""LU factors that are cached for many solves on one rank.

PETSc's own LU takes several times as long to make as that of MUMPS, and a third of the time to apply. PETSc's Cholesky
takes twice as long to apply. The LU does not pivot, so the order of elimination is made safe, and the factors are
tested.
"""

import math

import numpy as np
from petsc4py import PETSc

from darcyx.models.protocol.equations import MatrixOwner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects

_WEAK_PIVOT_SHARE = 0.01  # a diagonal entry below this share of its row's largest is no safe pivot
_BACKWARD_ERROR = 1e-10  # the largest backward error that is accepted, which is below what the iterative solvers leave


def is_cached_lu_worthwhile(model: MatrixOwner, size: int) -> bool:
    """Return whether PETSc's LU is likely to beat MUMPS for a model's system of this size.

    Small factors cost no more than those of MUMPS. Large ones need twice the memory, and pay only over many steps of
    one size.
    """
    timing = model.problem.timing
    if not (timing and model.transient and model.domain.dimension == 2 and model.domain.comm.size == 1):
        return False
    return size < 2e4 or (size < 5e5 and timing.is_uniform and timing.end - timing.start > 30 * timing.step)


def _elimination_order(matrix: PETSc.Mat, definite: bool) -> np.ndarray:
    """Return a nested-dissection order.

    In a saddle point, each pressure comes after all its velocities, which give it a pivot.
    """
    orderings = PetscObjects(matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"))
    order = orderings[0].indices.astype(np.intp)
    orderings.destroy()
    if definite:
        return order
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(order.size), np.diff(starts))
    weak = np.abs(values[rows == columns]) < _WEAK_PIVOT_SHARE * np.maximum.reduceat(np.abs(values), starts[:-1])
    position = np.argsort(order)
    last_neighbour = np.maximum.reduceat(np.where(weak[columns] | (values == 0), -1, position[columns]), starts[:-1])
    waits = np.where(weak, np.maximum(position, last_neighbour + 0.5), position)
    return np.argsort(waits, kind="stable")


class CachedLU:
    """A PETSc preconditioner that applies LU factors.

    Factors that fail their test are reported as a failure of the preconditioner.
    """

    def __init__(self, pc: PETSc.PC, options: Options, definite: bool) -> None:
        matrix, self._owned = pc.getOperators()[0], PetscObjects()
        self._definite, self._order = definite, _elimination_order(matrix, definite)
        self._inverse_order = np.argsort(self._order)
        self._permutation = self._owned(PETSc.IS().createGeneral(self._order.astype(PETSc.IntType), pc.comm))
        self._permuted: PETSc.Mat | None = None
        self._right, self._found = map(self._owned, matrix.createVecs())
        self._factors = self._owned(PETSc.PC().create(pc.comm))
        self._factors.setOptionsPrefix(f"{options.prefix}cached_lu_")
        self._factors.setType("lu")
        options.set({"cached_lu_pc_factor_mat_ordering_type": "natural", "cached_lu_pc_factor_zeropivot": 1e-300})
        self._factors.setFromOptions()
        self.cost = math.sqrt(self._order.size) / 3.5  # the cost of a factorisation in 2D, counted in applications
        pc.setType("python")
        pc.setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, order = pc.getOperators()[0], self._permutation
        if self._permuted and self._permuted.getInfo()["nz_used"] == matrix.getInfo()["nz_used"]:
            matrix.createSubMatrix(order, order, self._permuted)  # with the same pattern, PETSc keeps its analysis
        else:
            self._permuted = self._owned(matrix.createSubMatrix(order, order))
            self._factors.reset()
        self._factors.setOperators(permuted := self._permuted)
        self._factors.setUp()
        if self._factors.getFailedReason() or not (self._definite or self._is_accurate(permuted)):
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def _is_accurate(self, matrix: PETSc.Mat) -> bool:
        """Return whether the factors solve a test problem with a small backward error."""
        # These values have no pattern that a mesh would share.
        self._found.array[:] = np.cos(np.arange(self._order.size) ** 2)
        matrix.mult(self._found, self._right)
        given = np.array(self._right.array_r)
        self._factors.apply(self._right, self._found)
        matrix.mult(self._found, self._right)
        size = matrix.norm(PETSc.NormType.INFINITY) * self._found.norm(PETSc.NormType.INFINITY)
        return bool(np.abs(self._right.array_r - given).max() <= _BACKWARD_ERROR * size)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        np.take(b.array_r, self._order, out=self._right.array, mode="clip")
        self._factors.apply(self._right, self._found)
        np.take(self._found.array_r, self._inverse_order, out=x.array, mode="clip")

    def last_solution(self) -> np.ndarray:
        """Return the result of the last application of the factors."""
        return np.take(self._found.array_r, self._inverse_order, mode="clip")

    def destroy(self, *_: object) -> None:
        self._owned.destroy()
