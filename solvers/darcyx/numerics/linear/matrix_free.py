"""The matrix of the traces, applied cell by cell. That is as fast as a sparse matrix, and takes no memory."""

from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.assembly.cache import call_c
from darcyx.models.protocol.cellwise import CellwiseEquations


class MatrixFreeTraces:
    """The context of a PETSc Python matrix.

    `library` is the compiled condense.c, and `wall_block` is the matrix that the walls add.
    """

    def __init__(
        self, model: CellwiseEquations, library: Any, wall_block: PETSc.Mat | None, scratch: dolfinx.la.Vector
    ) -> None:
        self._library, self.wall_block, self._owned = library, wall_block, model.unknowns[1].owned
        traces, self._inverses = model.traces, np.empty(0)
        self._layout = (
            model.w.ufl_element().dim,
            traces.entries.shape[1],
            len(traces.entries),
            model.signs,
            traces.entries,
        )
        self._given, self._found = dolfinx.la.vector(traces.vector.index_map, traces.per_facet), scratch
        self._factor, self.added = 1.0, np.zeros(0)

    def take_cells(self, inverses: np.ndarray, size: int) -> None:
        """Start a new matrix of this size from the inverses of the cells' Jacobians."""
        self._inverses, self._factor, self.added = inverses, 1.0, np.zeros(size)

    def add_to_diagonal(self, entries: np.ndarray, values: np.ndarray) -> None:
        np.add.at(self.added, entries, values)

    def _sum_of_cells(self, function: Any, *arguments: np.ndarray | int) -> np.ndarray:
        """Return the owned entries of the vector to which a function of condense.c adds each cell's share."""
        found = self._found.array
        found[:] = 0
        call_c(function, *self._layout, self._inverses, *arguments, found)
        self._found.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.asarray(found[: self._owned])

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        self._given.array[: self._owned] = x.array_r[: self._owned]
        self._given.scatter_forward()
        np.multiply(self.added, x.array_r, out=y.array)
        y.array[: self._owned] += self._sum_of_cells(self._library.multiply, transposed, self._given.array)
        if self.wall_block:
            (self.wall_block.multTransposeAdd if transposed else self.wall_block.multAdd)(x, y, y)
        y.scale(self._factor)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mult(matrix, x, y, transposed=True)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self.wall_block.getDiagonal(diagonal) if self.wall_block else diagonal.zeroEntries()
        diagonal.array[: self._owned] += self._sum_of_cells(self._library.diagonal)
        diagonal.array[:] += self.added
        diagonal.scale(self._factor)

    def setDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec, _: PETSc.InsertMode) -> None:
        present = matrix.getDiagonal()
        self.added += (diagonal.array_r - present.array_r) / self._factor
        present.destroy()

    def scale(self, _: PETSc.Mat, factor: float) -> None:
        self._factor *= factor
