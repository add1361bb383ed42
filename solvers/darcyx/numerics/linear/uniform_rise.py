"""Closing the mass balance of an approximate solution, by raising all its potentials alike."""

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.precision import EPSILON

# A matrix resists a uniform rise by more than round-off if its sum is this share of its diagonal's sum.
_MIN_STIFFNESS = 1e4 * EPSILON


class UniformRise:
    """The flows that a uniform rise of the `free` potentials causes, in a system whose rows are mass balances."""

    def __init__(self, matrix: PETSc.Mat, diagonal: np.ndarray, free: np.ndarray, symmetric: bool) -> None:
        self._comm, self._free, vectors = matrix.comm.tompi4py(), free.copy(), PetscObjects(matrix.createVecs())
        vectors[0].array[:] = free
        (matrix.mult if symmetric else matrix.multTranspose)(*vectors)
        self._column_sums = vectors[1].array_r * free
        vectors.destroy()
        stiffness, diagonal_sum = total(self._comm, [self._column_sums.sum(), diagonal @ free])
        self._stiffness = stiffness if stiffness > _MIN_STIFFNESS * diagonal_sum else np.inf

    def close_balance(self, right: np.ndarray, found: np.ndarray) -> None:
        """Add to an approximate solution, in place, the uniform rise that makes the sum of its residuals zero."""
        found += total(self._comm, right.sum() - self._column_sums @ found) / self._stiffness
        found *= self._free
