"""Factors that serve many solves on one rank.

PETSc's own LU takes several times as long to make as MUMPS's, and a third of the time to apply; its Cholesky takes
twice as long to apply. The LU does not pivot, so the order of elimination is made safe, and the factors tested.
"""

import math

import numpy as np
from petsc4py import PETSc

from darcyx.models.protocol import Equations
from darcyx.numerics.options import Options
from darcyx.numerics.owned import Owned

_WEAK = 0.01  # a diagonal entry below this share of its row's largest is no safe pivot
_BACKWARD_ERROR = 1e-10  # below what the iterative solvers leave


def are_worth_making(model: Equations, size: int) -> bool:
    """Small ones cost no more than MUMPS's. Large ones need many steps of one size, and twice the memory."""
    timing = model.problem.timing
    if not (timing and model.transient and model.domain.dimension == 2 and model.domain.comm.size == 1):
        return False
    return size < 2e4 or (size < 5e5 and timing.is_uniform and timing.end - timing.start > 30 * timing.step)


def _elimination_order(matrix: PETSc.Mat, definite: bool) -> np.ndarray:
    """Nested dissection. In a saddle point, a pressure waits for all its velocities, which give it a pivot."""
    orderings = Owned(matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"))
    order = orderings[0].indices.astype(np.intp)
    orderings.destroy()
    if definite:
        return order
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(order.size), np.diff(starts))
    weak = np.abs(values[rows == columns]) < _WEAK * np.maximum.reduceat(np.abs(values), starts[:-1])
    turn = np.argsort(order)
    last_neighbour = np.maximum.reduceat(np.where(weak[columns] | (values == 0), -1, turn[columns]), starts[:-1])
    waits = np.where(weak, np.maximum(turn, last_neighbour + 0.5), turn)
    return np.argsort(waits, kind="stable")


class LastingFactors:
    """A PC. Factors that fail the test are reported as a failure of the PC."""

    def __init__(self, pc: PETSc.PC, options: Options, definite: bool) -> None:
        matrix, self._owned = pc.getOperators()[0], Owned()
        self._definite, self._order = definite, _elimination_order(matrix, definite)
        self._turn = np.argsort(self._order)
        self._permutation = self._owned(PETSc.IS().createGeneral(self._order.astype(PETSc.IntType), pc.comm))
        self._permutation.setPermutation()
        self._right, self._found = map(self._owned, matrix.createVecs())
        self._factors = self._owned(PETSc.PC().create(pc.comm))
        self._factors.setOptionsPrefix(f"{options.prefix}lasting_")
        self._factors.setType("lu")
        options.set({"lasting_pc_factor_mat_ordering_type": "natural", "lasting_pc_factor_zeropivot": 1e-300})
        self._factors.setFromOptions()
        self.cost = math.sqrt(self._order.size) / 3.5  # of a factorisation in the plane, in applications
        pc.setType("python")
        pc.setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        permuted = pc.getOperators()[0].permute(self._permutation, self._permutation)
        self._factors.reset()
        self._factors.setOperators(permuted)
        self._factors.setUp()
        if self._factors.getFailedReason() or not (self._definite or self._is_accurate(permuted)):
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)
        permuted.destroy()

    def _is_accurate(self, matrix: PETSc.Mat) -> bool:
        self._found.array[:] = np.cos(np.arange(self._order.size) ** 2)  # no pattern that a mesh would share
        matrix.mult(self._found, self._right)
        given = np.array(self._right.array_r)
        self._factors.apply(self._right, self._found)
        matrix.mult(self._found, self._right)
        size = matrix.norm(PETSc.NormType.INFINITY) * self._found.norm(PETSc.NormType.INFINITY)
        return bool(np.abs(self._right.array_r - given).max() <= _BACKWARD_ERROR * size)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        np.take(b.array_r, self._order, out=self._right.array, mode="clip")
        self._factors.apply(self._right, self._found)
        np.take(self._found.array_r, self._turn, out=x.array, mode="clip")

    def last_solution(self) -> np.ndarray:
        return np.take(self._found.array_r, self._turn, mode="clip")

    def destroy(self, *_: object) -> None:
        self._owned.destroy()
