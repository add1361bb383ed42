"""The rough sizes of the pivots of a saddle-point system, by which it is scaled."""

import itertools

import numpy as np
from petsc4py import PETSc

from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.systems.blocks.base import BlockSystem
from darcyx.numerics.systems.blocks.linear import squared_entries


def estimated_pivots(system: BlockSystem, matrix: PETSc.Mat, *orders: tuple[int, ...]) -> list[np.ndarray]:
    """Return the rough size of each diagonal entry of a matrix, for each of several orders of elimination.

    An order lists blocks, and the entries of each are those after the one before it has been eliminated.
    """
    owned, found = PetscObjects(), []
    diagonal, squares = owned(matrix.getDiagonal()), owned(squared_entries(matrix))
    inverses, gains = map(owned, matrix.createVecs())
    for order in orders:
        pivots = np.abs(diagonal.array_r)
        for earlier, block in itertools.pairwise(system.blocks[index] for index in order):
            inverses.array[:], inverses.array[earlier] = 0, 1 / pivots[earlier]
            squares.mult(inverses, gains)
            pivots[block] += gains.array_r[block]
        found.append(pivots)
    owned.destroy()
    return found


def conduit_pivots(system: BlockSystem) -> np.ndarray:
    """Return the pivots of a Stokes-Darcy Jacobian when the conduit's velocities are eliminated first."""
    return np.asarray(np.maximum(*estimated_pivots(system, system.jacobian, (0, 1), (0, 2))))
