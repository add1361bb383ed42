"""Smoothed-aggregation multigrid that coarsens and interpolates only along the strong couplings.

PETSc's GAMG smooths its interpolation with the whole matrix, so on flat cells its levels fill in. Here PyAMG groups
each rank's unknowns, and PETSc makes the products and runs the cycle.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.garbage import return_freed_memory
from darcyx.formats.libraries import load_library
from darcyx.numerics.errors import UnsuitablePreconditioner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects

# A coupling is strong if it exceeds this share of its row's most negative entry, as in Ruge and Stüben's method.
_STRONG_COUPLING_SHARE = 0.25
_JACOBI_DAMPING = 2 / 3  # the damping of the Jacobi step that smooths the interpolation
# A row with more strong couplings is not smoothed; that of a vessel would make the next level dense.
_MAX_SMOOTHED_COUPLINGS = 60
_MAX_CHAIN_LENGTH = 4  # the longest chain of unknowns that may follow one another into an aggregate
_COARSEST_LEVEL_SIZE = 200  # a level with no more unknowns than this is factorised
_MAX_COARSEST_LEVEL_SIZE = 50_000
_MAX_KEPT_SHARE = 0.8  # coarsening ends when a level would keep more than this share of the unknowns
# The most entries that all levels may have, relative to the first; they usually have under half of this.
_MAX_COMPLEXITY = 5

GAUSS_SEIDEL = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}


def set_up(pc: PETSc.PC, options: Options, finest_smoother: dict[str, Any] = GAUSS_SEIDEL) -> PetscObjects:
    """Make a PC a multigrid cycle, and return the objects to destroy with it.

    It raises `UnsuitablePreconditioner` as soon as the levels fill in or stop shrinking.
    """
    owned, matrices, interpolations = PetscObjects(), [pc.getOperators()[0]], []
    try:
        while matrices[-1].size[0] > _COARSEST_LEVEL_SIZE and (interpolation := _interpolation(matrices[-1])):
            interpolations.append(owned(interpolation))
            matrices.append(owned(_galerkin_product(matrices[-1], interpolation)))
            if sum(map(_count_nonzeros, matrices)) > _MAX_COMPLEXITY * _count_nonzeros(matrices[0]):
                raise UnsuitablePreconditioner("its levels fill in")
        if matrices[-1].size[0] > _MAX_COARSEST_LEVEL_SIZE and _count_nonzeros(matrices[-1]) > 2 * matrices[-1].size[0]:
            raise UnsuitablePreconditioner("its levels stop shrinking")
    except UnsuitablePreconditioner:
        owned.destroy()
        raise
    prefix = (pc.getOptionsPrefix() or "").removeprefix(options.prefix)
    pc.setType("mg")
    pc.setMGLevels(len(matrices))
    for level, matrix in enumerate(reversed(matrices)):
        pc.getMGSmoother(level).setOperators(matrix)
        settings: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        if level:
            pc.setMGInterpolation(level, interpolations[-level])
            settings = finest_smoother if matrix is matrices[0] else GAUSS_SEIDEL
        own = (pc.getMGSmoother(level).getOptionsPrefix() or "").removeprefix(options.prefix) or prefix
        options.set({own + name: setting for name, setting in settings.items()})
    return owned


def _count_nonzeros(matrix: PETSc.Mat) -> float:
    return float(matrix.getInfo()["nz_used"])


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return the product of two matrices as an independent matrix.

    PETSc's own product would keep both factors alive.
    """
    linked = left.matMult(right)
    free = linked.copy()
    linked.destroy()
    return free


def _galerkin_product(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    """Return the coarse matrix Pᵀ A P."""
    owned = PetscObjects()
    return_freed_memory()
    coarse = product(owned(interpolation.transpose(PETSc.Mat())), owned(matrix.matMult(interpolation)))
    owned.destroy()
    return_freed_memory()
    return coarse


def _strong_part(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and sizes of the strong couplings, and each row's strongest coupling and its sum.

    The diagonal entries are listed among the couplings, with a size of zero.
    """
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(starts.size - 1, dtype=np.int32), np.diff(starts))
    strongest = -np.minimum.reduceat(values, starts[:-1]).clip(max=0)  # each row has its diagonal
    kept = (values < (-_STRONG_COUPLING_SHARE * strongest)[rows]) | (columns == rows + matrix.getOwnershipRange()[0])
    row_sums = np.add.reduceat(values, starts[:-1]).clip(min=0)
    return rows[kept], columns[kept], np.maximum(-values[kept], 0), strongest, row_sums


def _smoothing_and_aggregates(matrix: PETSc.Mat) -> tuple[PETSc.Mat, np.ndarray, int]:
    """Return the smoother of the interpolation, the aggregate of each row, and this rank's number of aggregates.

    The smoother is one Jacobi step for the strong couplings, with the weak ones lumped into the diagonal.
    """
    rows, columns, strengths, strongest, row_sums = _strong_part(matrix)
    aggregates, count = _aggregates(matrix, rows, columns, strengths, strongest)
    widths, on_diagonal = np.bincount(rows, minlength=row_sums.size), columns == rows + matrix.getOwnershipRange()[0]
    narrow = widths <= _MAX_SMOOTHED_COUPLINGS
    strengths *= (_JACOBI_DAMPING / (np.bincount(rows, strengths, row_sums.size) + row_sums + 1e-300))[rows]
    strengths[on_diagonal] = 1 - _JACOBI_DAMPING * narrow
    if not narrow.all():
        kept = narrow[rows] | on_diagonal
        widths, columns, strengths = np.where(narrow, widths, 1), columns[kept], strengths[kept]
    return matrix_from_rows(matrix, matrix.sizes, widths, columns, strengths), aggregates, count


def _interpolation(matrix: PETSc.Mat) -> PETSc.Mat | None:
    """Return the interpolation from the next coarser level, or None if that level would not be much smaller."""
    smoothing, aggregates, count = _smoothing_and_aggregates(matrix)
    owned, coarse_size, interpolation = PetscObjects([smoothing]), matrix.comm.tompi4py().allreduce(count), None
    if 0 < coarse_size < _MAX_KEPT_SHARE * matrix.size[0]:
        placed, sizes = aggregates >= 0, (matrix.sizes[0], (count, coarse_size))
        plain = owned(matrix_from_rows(matrix, sizes, placed, aggregates[placed], np.ones(placed.sum())))
        interpolation = product(smoothing, plain)
    owned.destroy()
    return interpolation


def matrix_from_rows(
    like: PETSc.Mat, sizes: Any, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """Return a matrix on the communicator of `like`, from the length of each row and the columns and values of all
    rows.
    """
    starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns.astype(PETSc.IntType, copy=False), values), comm=like.comm)


def _aggregates(
    matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, strengths: np.ndarray, strongest: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the global number of each owned row's aggregate, or -1, and how many aggregates this rank has begun."""
    own = np.arange(*matrix.getOwnershipRange())
    aggregates, count = _local_aggregates(rows, columns - matrix.getOwnershipRange()[0], strengths, strongest)
    leaders = own.copy()
    is_strongest = strengths == strongest[rows]
    leaders[rows[is_strongest]] = columns[is_strongest]
    owned = PetscObjects()
    mine, theirs = map(owned, matrix.createVecs())
    scatter = owned(
        PETSc.Scatter().create(
            mine, owned(PETSc.IS().createGeneral(leaders.astype(PETSc.IntType), matrix.comm)), theirs, None
        )
    )

    def of_leaders(numbers: np.ndarray) -> np.ndarray:
        mine.array[:] = numbers
        scatter.scatter(mine, theirs)
        return np.array(theirs.array_r, dtype=int)

    # A row's leader is its strongest neighbour. Two rows on different ranks that lead each other form an aggregate, and
    # the rest follow their leaders.
    paired = (of_leaders(np.where(aggregates < 0, leaders, -1)) == own) & (aggregates < 0) & (own < leaders)
    aggregates[paired] = count + np.arange(paired.sum())
    count += int(paired.sum())
    comm = matrix.comm.tompi4py()
    aggregates[aggregates >= 0] += sum(comm.allgather(count)[: comm.rank])
    for _ in range(_MAX_CHAIN_LENGTH):
        aggregates = np.where(aggregates < 0, of_leaders(aggregates), aggregates)
    owned.destroy()
    return aggregates, count


def _local_aggregates(
    rows: np.ndarray, columns: np.ndarray, strengths: np.ndarray, strongest: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the aggregates within this rank, and their number.

    They use only couplings that are strong for both ends, so none bridges a barrier.
    """
    size, aggregates = strongest.size, np.full(strongest.size, -1)
    roots = np.sqrt(_STRONG_COUPLING_SHARE * strongest).astype(np.float32)
    mutual = (columns >= 0) & (columns < size) & (strengths > roots[rows] * roots.take(columns, mode="clip"))
    if not mutual.any():
        return aggregates, 0
    from scipy.sparse import csr_array

    starts = np.append(0, np.cumsum(np.bincount(rows[mutual], minlength=size))).astype(np.int32)
    graph = csr_array(
        (np.ones(starts[-1], dtype=np.int8), columns[mutual].astype(np.int32), starts), shape=(size, size)
    )
    members, _ = load_library("pyamg.aggregation", "pyamg", "an iterative solve").standard_aggregation(graph)
    aggregates[np.diff(members.indptr) > 0] = members.indices
    return aggregates, members.shape[1]
