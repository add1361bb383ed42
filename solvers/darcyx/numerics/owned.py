"""PETSc objects to destroy together; in parallel the garbage collector would leave them for later."""

from typing import Any


class Owned(list[Any]):
    def __call__[T](self, item: T) -> T:
        self.append(item)
        return item

    def destroy(self) -> None:
        while self:
            self.pop().destroy()
