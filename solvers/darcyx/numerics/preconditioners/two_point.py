"""A preconditioner for lowest-order traces that is built on the two-point flux approximation.

With a lumped mass matrix, each cell is a star of conductances from its centre to its facets. On quadrilaterals and
hexahedra that follow the axes of the medium, that two-point system is within a factor of 3 of the true one, whatever
the contrast and the aspect ratio. Eliminating its facets leaves cell-centred finite volumes, on which multigrid is
cheap:

    two-point system⁻¹ = 1 / (the conductances at each facet) + interpolation × cells⁻¹ × interpolationᵀ
"""

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.parallel import total
from darcyx.numerics.errors import UnsuitablePreconditioner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.linear.trace_matrix import TraceMatrix
from darcyx.numerics.linear.triplets import Triplets
from darcyx.numerics.precision import EPSILON
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.preconditioners.aggregation import matrix_from_rows, product

# The ratio of the resistance of half a rectangular cell to the diagonal entry of its mass matrix.
_MASS_LUMPING_RATIO = 1.5
# A cell that conducts this many times more than its two-point star is skewed, or lies in a medium with turned axes.
_MAX_CONDUCTANCE_RATIO = 3.5
_SAMPLED_CELLS = 20_000  # the number of cells by which that is judged


class TwoPointConductances:
    """The conductances and the storage that the two-point system takes from the cells' Jacobians."""

    def __init__(self, jacobians: np.ndarray) -> None:
        diagonal = np.einsum("cii->ci", jacobians)
        self.conductances = 1 / (_MASS_LUMPING_RATIO * diagonal[:, :-1])
        # The last unknown, the state, may be a density, while the two-point system is in the potential.
        self.storing = diagonal[:, -1] * np.abs(jacobians[:, -1, 0]) / (np.abs(jacobians[:, 0, -1]) + 1e-100)
        self._is_coupled = jacobians[:, -1, :-1] != 0

    def conductances_to_rivers(self, cells: np.ndarray, linked: np.ndarray, facets: int) -> np.ndarray:
        """Return each cell's conductance to rivers: that of its further fluxes, without those that are `linked` to
        walls in these cells.
        """
        is_open = self._is_coupled[:, facets:].copy()
        rows, columns = np.nonzero(linked[:, facets:-1])
        is_open[cells[rows], columns] = False
        return np.asarray((self.conductances[:, facets:] * is_open).sum(axis=1))

    def destroy(self) -> None:
        """Free the arrays, because the set-up of multigrid needs their memory."""
        del self.conductances, self.storing, self._is_coupled


class TwoPointPreconditioner:
    """The context of a PETSc preconditioner.

    The walls stay unknowns beside the cells, because eliminating one would couple all its cells.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        options: Options,
        traces: TraceMatrix,
        lumped: TwoPointConductances,
        inverses: np.ndarray,
        scale: float,
    ) -> None:
        """Set the preconditioner up for a matrix that the solver has multiplied by `scale`."""
        comm, facets, stride = pc.comm.tompi4py(), traces.numbers.shape[1], 1 + len(inverses) // _SAMPLED_CELLS
        ratios = (np.einsum("cii->ci", inverses[::stride])[:, :facets] / lumped.conductances[::stride, :facets]).max(
            axis=1
        )
        unlike, count = total(comm, [np.count_nonzero(ratios > _MAX_CONDUCTANCE_RATIO), ratios.size])
        if unlike > 0.05 * count:
            raise UnsuitablePreconditioner
        self._owned, temporaries = PetscObjects(), PetscObjects([lumped])
        self._at_facets = self._owned(traces.matrix.createVecLeft())
        self._interpolation, cells = map(self._owned, self._eliminate_traces(traces, lumped, temporaries))
        temporaries.destroy()
        cells.scale(scale)
        self._at_facets.scale(1 / scale)
        self._right, self._found = map(self._owned, cells.createVecs())
        self._cycle = self._owned(PETSc.PC().create(pc.comm))
        self._cycle.setOptionsPrefix(f"{options.prefix}cells_")
        self._cycle.setOperators(cells)
        try:
            self._owned(multigrid.robust_multigrid(self._cycle, options))
        except UnsuitablePreconditioner:
            self.destroy()
            raise
        self._cycle.setFromOptions()
        pc.setType("python")
        pc.setPythonContext(self)

    def _eliminate_traces(
        self, traces: TraceMatrix, lumped: TwoPointConductances, temporaries: PetscObjects
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the interpolation from the cells and walls to the traces, and the matrix for those cells and walls."""
        matrix, links, (count, facets), walls = traces.matrix, traces.links, traces.numbers.shape, traces.own_walls
        arms = lumped.conductances[:, :facets] * (traces.signs != 0)
        lengths, wall_numbers = (
            np.append(np.full(count, facets), np.ones(walls, dtype=int)),
            traces.wall_numbers[:walls],
        )
        sizes = ((count + walls, None), matrix.sizes[1])
        star = temporaries(
            matrix_from_rows(
                matrix, sizes, lengths, np.append(traces.numbers, wall_numbers), np.append(arms, np.ones(walls))
            )
        )
        ones = temporaries(star.createVecLeft())
        ones.set(1)
        star.multTranspose(ones, self._at_facets)
        is_facet = np.arange(traces.free.size) < traces.free.size - walls
        self._at_facets.array[:] = traces.free / (
            self._at_facets.array + traces.extra_diagonal * is_facet + ~traces.free
        )
        interpolation = star.transpose(PETSc.Mat())
        interpolation.diagonalScale(self._at_facets)
        self._at_facets.array[~is_facet] = 0

        cells = product(star, interpolation)
        cells.scale(-1)
        # Facets with a given potential, and the arms to walls, count in this sum alone.
        linked = (np.abs(links.outflows[:, :-1]) * lumped.conductances[links.cells]).sum(axis=1)
        at_walls = total(matrix.comm.tompi4py(), np.bincount(links.nodes, linked, links.node_count))[:walls]
        in_cells = lumped.conductances[:, :facets].sum(axis=1) + lumped.storing
        in_cells += lumped.conductances_to_rivers(links.cells, links.outflows, facets)
        in_cells += np.bincount(links.cells, linked * (np.abs(links.outflows[:, facets:]).sum(axis=1) > 0), count)
        of_walls = at_walls + traces.extra_diagonal[~is_facet]
        ones.array[:] = np.append(in_cells * (1 + 16 * EPSILON), of_walls + traces.free[~is_facet])
        cells.setDiagonal(ones, PETSc.InsertMode.ADD)
        if links.node_count:
            first, free = cells.comm.tompi4py().bcast(count), np.isfinite(traces.diagonal_terms)
            ends = [links.cells + cells.getOwnershipRange()[0], links.nodes + first]
            self._subtract_conductances(cells, ends, linked * free[links.nodes], temporaries)
        if len(links.between):
            own = slice(None if walls else 0)
            self._subtract_conductances(
                cells,
                list(first + links.between[own].T),
                (traces.conductances * free[links.between].all(axis=1))[own],
                temporaries,
            )
        return interpolation, cells

    @staticmethod
    def _subtract_conductances(
        matrix: PETSc.Mat, ends: list[np.ndarray], conductances: np.ndarray, temporaries: PetscObjects
    ) -> None:
        """Subtract conductances from the entries of a matrix that join the unknowns at their two ends."""
        links = Triplets(matrix.comm, matrix.sizes, np.concatenate(ends), np.concatenate(ends[::-1]))
        matrix.axpy(-1, temporaries(links.set(np.tile(conductances, 2))), PETSc.Mat.Structure.DIFFERENT)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._interpolation.multTranspose(b, self._right)
        self._cycle.apply(self._right, self._found)
        x.pointwiseMult(self._at_facets, b)
        self._interpolation.multAdd(self._found, x, x)

    def destroy(self, *_: object) -> None:
        self._owned.destroy()
