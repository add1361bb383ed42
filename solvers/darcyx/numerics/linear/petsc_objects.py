"""Destroying PETSc objects together, because in parallel the garbage collector would leave them for later."""

from typing import Any


class PetscObjects(list[Any]):
    """A list of objects to destroy. Calling it adds an object and returns that object."""

    def __call__[T](self, item: T) -> T:
        self.append(item)
        return item

    def destroy(self) -> None:
        while self:
            self.pop().destroy()
