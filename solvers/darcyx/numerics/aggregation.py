"""Smoothed aggregation that coarsens and interpolates along the strong couplings alone.

PETSc's GAMG smooths its interpolation with the whole matrix, so on flat cells its levels fill in. Here PyAMG groups
each rank's unknowns, and PETSc makes the products and runs the cycle.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.garbage import return_freed_memory
from darcyx.formats.libraries import load
from darcyx.numerics.errors import TooCostly
from darcyx.numerics.options import Options
from darcyx.numerics.owned import Owned

_STRONG = 0.25  # of a row's most negative entry, as Ruge and Stüben have it
_DAMPING = 2 / 3  # of the Jacobi step that smooths the interpolation
_WIDEST = 60  # strong couplings of a row that is still smoothed; a vessel's would make the next level dense
_CHAIN = 4  # unknowns that may hang on one another before one of them is in an aggregate
_COARSEST = 200  # unknowns, which are factorised
_LARGEST_COARSEST = 50_000
_LEAST_GAIN = 0.8  # a level with more of the last one's unknowns ends the coarsening
_MOST_ENTRIES = 5  # of all levels, over those of the first; they usually have less than half of that

_GAUSS_SEIDEL = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}


def set_up(pc: PETSc.PC, options: Options, finest_smoother: dict[str, Any] = _GAUSS_SEIDEL) -> Owned:
    """Raises `TooCostly` as soon as the levels are seen to fill in, or to stop shrinking."""
    owned, matrices, interpolations = Owned(), [pc.getOperators()[0]], []
    try:
        while matrices[-1].size[0] > _COARSEST and (interpolation := _interpolation(matrices[-1])):
            interpolations.append(owned(interpolation))
            matrices.append(owned(_galerkin(matrices[-1], interpolation)))
            if sum(map(_entries, matrices)) > _MOST_ENTRIES * _entries(matrices[0]):
                raise TooCostly("its levels fill in")
        if matrices[-1].size[0] > _LARGEST_COARSEST and _entries(matrices[-1]) > 2 * matrices[-1].size[0]:
            raise TooCostly("its levels stop shrinking")
    except TooCostly:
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
            settings = finest_smoother if matrix is matrices[0] else _GAUSS_SEIDEL
        own = (pc.getMGSmoother(level).getOptionsPrefix() or "").removeprefix(options.prefix) or prefix
        options.set({own + name: setting for name, setting in settings.items()})
    return owned


def _entries(matrix: PETSc.Mat) -> float:
    return float(matrix.getInfo()["nz_used"])


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """PETSc's own would keep both factors alive."""
    linked = left.matMult(right)
    free = linked.copy()
    linked.destroy()
    return free


def _galerkin(matrix: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
    owned = Owned()
    return_freed_memory()
    coarse = product(owned(interpolation.transpose(PETSc.Mat())), owned(matrix.matMult(interpolation)))
    owned.destroy()
    return_freed_memory()
    return coarse


def _strong_part(matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The owned rows, columns and sizes of the strong couplings, and of a zero for each diagonal entry; and for each
    row its strongest coupling, and what it leaks."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(starts.size - 1, dtype=np.int32), np.diff(starts))
    strongest = -np.minimum.reduceat(values, starts[:-1]).clip(max=0)  # each row has its diagonal
    kept = (values < (-_STRONG * strongest)[rows]) | (columns == rows + matrix.getOwnershipRange()[0])
    leaks = np.add.reduceat(values, starts[:-1]).clip(min=0)
    return rows[kept], columns[kept], np.maximum(-values[kept], 0), strongest, leaks


def _smoothing_and_aggregates(matrix: PETSc.Mat) -> tuple[PETSc.Mat, np.ndarray, int]:
    """The first is one Jacobi step for the strong couplings, with the weak ones lumped into the diagonal."""
    rows, columns, pulls, strongest, leaks = _strong_part(matrix)
    aggregates, count = _aggregates(matrix, rows, columns, pulls, strongest)
    widths, on_diagonal = np.bincount(rows, minlength=leaks.size), columns == rows + matrix.getOwnershipRange()[0]
    narrow = widths <= _WIDEST
    pulls *= (_DAMPING / (np.bincount(rows, pulls, leaks.size) + leaks + 1e-300))[rows]
    pulls[on_diagonal] = 1 - _DAMPING * narrow
    if not narrow.all():
        kept = narrow[rows] | on_diagonal
        widths, columns, pulls = np.where(narrow, widths, 1), columns[kept], pulls[kept]
    return from_rows(matrix, matrix.sizes, widths, columns, pulls), aggregates, count


def _interpolation(matrix: PETSc.Mat) -> PETSc.Mat | None:
    """None if it would gain too little."""
    smoothing, aggregates, count = _smoothing_and_aggregates(matrix)
    owned, coarse_size, interpolation = Owned([smoothing]), matrix.comm.tompi4py().allreduce(count), None
    if 0 < coarse_size < _LEAST_GAIN * matrix.size[0]:
        placed, sizes = aggregates >= 0, (matrix.sizes[0], (count, coarse_size))
        plain = owned(from_rows(matrix, sizes, placed, aggregates[placed], np.ones(placed.sum())))
        interpolation = product(smoothing, plain)
    owned.destroy()
    return interpolation


def from_rows(like: PETSc.Mat, sizes: Any, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray) -> PETSc.Mat:
    starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns.astype(PETSc.IntType, copy=False), values), comm=like.comm)


def _aggregates(
    matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, pulls: np.ndarray, strongest: np.ndarray
) -> tuple[np.ndarray, int]:
    """The aggregate of each owned row across all ranks, or -1; and how many this rank has begun."""
    own = np.arange(*matrix.getOwnershipRange())
    aggregates, count = _within_the_rank(rows, columns - matrix.getOwnershipRange()[0], pulls, strongest)
    leaders = own.copy()
    is_strongest = pulls == strongest[rows]
    leaders[rows[is_strongest]] = columns[is_strongest]
    owned = Owned()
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

    # Two that lead each other from different ranks make an aggregate too. The rest follow their leaders.
    paired = (of_leaders(np.where(aggregates < 0, leaders, -1)) == own) & (aggregates < 0) & (own < leaders)
    aggregates[paired] = count + np.arange(paired.sum())
    count += int(paired.sum())
    comm = matrix.comm.tompi4py()
    aggregates[aggregates >= 0] += sum(comm.allgather(count)[: comm.rank])
    for _ in range(_CHAIN):
        aggregates = np.where(aggregates < 0, of_leaders(aggregates), aggregates)
    owned.destroy()
    return aggregates, count


def _within_the_rank(
    rows: np.ndarray, columns: np.ndarray, pulls: np.ndarray, strongest: np.ndarray
) -> tuple[np.ndarray, int]:
    """By the couplings that are strong for both of their ends, so that no aggregate bridges a barrier."""
    size, aggregates = strongest.size, np.full(strongest.size, -1)
    roots = np.sqrt(_STRONG * strongest).astype(np.float32)
    mutual = (columns >= 0) & (columns < size) & (pulls > roots[rows] * roots.take(columns, mode="clip"))
    if not mutual.any():
        return aggregates, 0
    from scipy.sparse import csr_array

    starts = np.append(0, np.cumsum(np.bincount(rows[mutual], minlength=size))).astype(np.int32)
    graph = csr_array(
        (np.ones(starts[-1], dtype=np.int8), columns[mutual].astype(np.int32), starts), shape=(size, size)
    )
    members, _ = load("pyamg.aggregation", "pyamg", "an iterative solve").standard_aggregation(graph)
    aggregates[np.diff(members.indptr) > 0] = members.indices
    return aggregates, members.shape[1]
