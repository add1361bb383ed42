"""Helpers for PETSc's objects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc


class PetscObjects(list[Any]):
    """A list of objects to destroy together, because in parallel the garbage collector would leave them for later.

    Calling it adds an object and returns that object.
    """

    def __call__[T](self, item: T) -> T:
        self.append(item)
        return item

    def destroy(self) -> None:
        while self:
            self.pop().destroy()


def apply_to_array(
    operator: Callable[[PETSc.Vec, PETSc.Vec], None], x: np.ndarray | float, into: PETSc.Vec, out: PETSc.Vec
) -> np.ndarray:
    """Return the result of a PETSc operator on an array, using two vectors as work space."""
    into.array[:] = x
    operator(into, out)
    return np.array(out.array_r)
