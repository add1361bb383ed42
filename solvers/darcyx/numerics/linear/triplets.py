"""A sparse matrix whose values come as one list, with a row and a column for each. Repeated entries add up."""

from typing import Any

import numpy as np
from petsc4py import PETSc

_HAS_COO = hasattr(PETSc.Mat, "setPreallocationCOO")  # the petsc4py of many clusters lacks this method


class Triplets:
    """A PETSc matrix with a fixed list of places for its values. The rows may belong to any rank."""

    def __init__(self, comm: Any, sizes: Any, rows: np.ndarray, columns: np.ndarray) -> None:
        places = [index.astype(PETSc.IntType) for index in (rows, columns)]
        if _HAS_COO:
            self.matrix = PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm)
            self.matrix.setPreallocationCOO(*places)
            return
        counts = PETSc.Vec().createMPI(sizes[0], comm=comm)
        counts.setValues(places[0], np.ones(rows.size), addv=True)
        counts.assemble()
        widths = (counts.local_size, counts.size - counts.local_size)
        room = [np.minimum(counts.array_r, width).astype(PETSc.IntType) if widths[0] else 0 for width in widths]
        counts.destroy()
        self.matrix = PETSc.Mat().createAIJ(sizes, nnz=room, comm=comm)
        self._places = [index[:, None] for index in places]

    def set(self, values: np.ndarray) -> PETSc.Mat:
        """Replace the matrix's values, given in the order of its places, and return the matrix."""
        if _HAS_COO:
            self.matrix.setValuesCOO(values, PETSc.InsertMode.INSERT)
            return self.matrix
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        if values.size:
            self.matrix.setValuesRCV(*self._places, values[:, None], addv=True)
        self.matrix.assemble()
        return self.matrix
