"""A preconditioner for traces of the lowest order, from their twin with two-point fluxes.

With each cell's mass matrix lumped, the cell is a star that joins its centre to its facets. On bricks with their axes
along the rock's, that twin is within a factor of 3 of the true system, whatever the contrast and the aspect ratio.
Eliminating its facets leaves the system of cell-centred finite volumes, on which multigrid is cheap:

    twin⁻¹ = 1 / (the conductances at each facet) + interpolation × cells⁻¹ × interpolationᵀ
"""

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.numerics import multigrid
from darcyx.numerics.aggregation import from_rows, product
from darcyx.numerics.errors import TooCostly
from darcyx.numerics.options import Options
from darcyx.numerics.owned import Owned
from darcyx.numerics.system import EPSILON
from darcyx.numerics.trace_matrix import TraceMatrix
from darcyx.numerics.triplets import Triplets

_LUMPING = 1.5  # a brick's diagonal of the mass matrix, over the resistance of its half
_UNLIKE = 3.5  # times the twin's conductance: a cell that conducts this much is skewed, or in rock with turned axes
_SAMPLE = 20_000  # cells, by which that is judged


class Stars:
    """What the twin needs of the cells' Jacobians, whose last unknown is the state."""

    def __init__(self, jacobians: np.ndarray) -> None:
        diagonal = np.einsum("cii->ci", jacobians)
        self.conductances = 1 / (_LUMPING * diagonal[:, :-1])
        # The state may be a density, while the twin is in the potential.
        self.storing = diagonal[:, -1] * np.abs(jacobians[:, -1, 0]) / (np.abs(jacobians[:, 0, -1]) + 1e-100)
        self._is_coupled = jacobians[:, -1, :-1] != 0

    def to_rivers(self, cells: np.ndarray, linked: np.ndarray, facets: int) -> np.ndarray:
        """For each cell, the conductance of its further fluxes, but for those `linked` to walls in these cells."""
        is_open = self._is_coupled[:, facets:].copy()
        rows, columns = np.nonzero(linked[:, facets:-1])
        is_open[cells[rows], columns] = False
        return np.asarray((self.conductances[:, facets:] * is_open).sum(axis=1))

    def destroy(self) -> None:
        """Their memory is needed for the set-up of multigrid."""
        del self.conductances, self.storing, self._is_coupled


class TwoPoint:
    """A PC. The walls of lumped nodes stay unknowns beside the cells, since eliminating one would join all of its."""

    def __init__(
        self, pc: PETSc.PC, options: Options, traces: TraceMatrix, stars: Stars, inverses: np.ndarray, scale: float
    ) -> None:
        """`scale` is that of the solver's matrix."""
        comm, facets, stride = pc.comm.tompi4py(), traces.numbers.shape[1], 1 + len(inverses) // _SAMPLE
        ratios = (np.einsum("cii->ci", inverses[::stride])[:, :facets] / stars.conductances[::stride, :facets]).max(
            axis=1
        )
        unlike, count = total(comm, [np.count_nonzero(ratios > _UNLIKE), ratios.size])
        if unlike > 0.05 * count:
            raise TooCostly
        self._owned, scrap = Owned(), Owned([stars])
        self._at_facets = self._owned(traces.matrix.createVecLeft())
        self._interpolation, cells = map(self._owned, self._eliminated(traces, stars, scrap))
        scrap.destroy()
        cells.scale(scale)
        self._at_facets.scale(1 / scale)
        self._right, self._found = map(self._owned, cells.createVecs())
        self._cycle = self._owned(PETSc.PC().create(pc.comm))
        self._cycle.setOptionsPrefix(f"{options.prefix}cells_")
        self._cycle.setOperators(cells)
        try:
            self._owned(multigrid.robust(self._cycle, options))
        except TooCostly:
            self.destroy()
            raise
        self._cycle.setFromOptions()
        pc.setType("python")
        pc.setPythonContext(self)

    def _eliminated(self, traces: TraceMatrix, stars: Stars, scrap: Owned) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The interpolation from the cells and the walls to the traces, and the system for those."""
        matrix, links, (count, facets), walls = traces.matrix, traces.links, traces.numbers.shape, traces.own_walls
        arms = stars.conductances[:, :facets] * (traces.signs != 0)
        lengths, wall_numbers = (
            np.append(np.full(count, facets), np.ones(walls, dtype=int)),
            traces.wall_numbers[:walls],
        )
        sizes = ((count + walls, None), matrix.sizes[1])
        star = scrap(
            from_rows(matrix, sizes, lengths, np.append(traces.numbers, wall_numbers), np.append(arms, np.ones(walls)))
        )
        ones = scrap(star.createVecLeft())
        ones.set(1)
        star.multTranspose(ones, self._at_facets)
        is_facet = np.arange(traces.free.size) < traces.free.size - walls
        self._at_facets.array[:] = traces.free / (self._at_facets.array + traces.beside_cells * is_facet + ~traces.free)
        interpolation = star.transpose(PETSc.Mat())
        interpolation.diagonalScale(self._at_facets)
        self._at_facets.array[~is_facet] = 0

        cells = product(star, interpolation)
        cells.scale(-1)
        # Facets with a given potential, and the arms to walls, count in this sum alone.
        linked = (np.abs(links.outflows[:, :-1]) * stars.conductances[links.cells]).sum(axis=1)
        at_walls = total(matrix.comm.tompi4py(), np.bincount(links.nodes, linked, links.node_count))[:walls]
        in_cells = stars.conductances[:, :facets].sum(axis=1) + stars.storing
        in_cells += stars.to_rivers(links.cells, links.outflows, facets)
        in_cells += np.bincount(links.cells, linked * (np.abs(links.outflows[:, facets:]).sum(axis=1) > 0), count)
        of_walls = at_walls + traces.beside_cells[~is_facet]
        ones.array[:] = np.append(in_cells * (1 + 16 * EPSILON), of_walls + traces.free[~is_facet])
        cells.setDiagonal(ones, PETSc.InsertMode.ADD)
        if links.node_count:
            first, free = cells.comm.tompi4py().bcast(count), np.isfinite(traces.springs)
            ends = [links.cells + cells.getOwnershipRange()[0], links.nodes + first]
            self._link(cells, ends, linked * free[links.nodes], scrap)
        if len(links.between):
            own = slice(None if walls else 0)
            self._link(
                cells,
                list(first + links.between[own].T),
                (traces.conductances * free[links.between].all(axis=1))[own],
                scrap,
            )
        return interpolation, cells

    @staticmethod
    def _link(matrix: PETSc.Mat, ends: list[np.ndarray], conductances: np.ndarray, scrap: Owned) -> None:
        links = Triplets(matrix.comm, matrix.sizes, np.concatenate(ends), np.concatenate(ends[::-1]))
        matrix.axpy(-1, scrap(links.set(np.tile(conductances, 2))), PETSc.Mat.Structure.DIFFERENT)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._interpolation.multTranspose(b, self._right)
        self._cycle.apply(self._right, self._found)
        x.pointwiseMult(self._at_facets, b)
        self._interpolation.multAdd(self._found, x, x)

    def destroy(self, *_: object) -> None:
        self._owned.destroy()
