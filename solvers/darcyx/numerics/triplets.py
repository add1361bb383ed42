"""A sparse matrix whose values come as one list, with a row and a column for each. Repeated entries add up."""

from typing import Any

import numpy as np
from petsc4py import PETSc

_REMEMBERS = hasattr(PETSc.Mat, "setPreallocationCOO")  # many clusters have a petsc4py without it


class Triplets:
    """The rows may be those of any rank."""

    def __init__(self, comm: Any, sizes: Any, rows: np.ndarray, columns: np.ndarray) -> None:
        places = [index.astype(PETSc.IntType) for index in (rows, columns)]
        if _REMEMBERS:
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
        if _REMEMBERS:
            self.matrix.setValuesCOO(values, PETSc.InsertMode.INSERT)
            return self.matrix
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        if values.size:
            self.matrix.setValuesRCV(*self._places, values[:, None], addv=True)
        self.matrix.assemble()
        return self.matrix
