"""A smoother for flat cells, which solves exactly for the unknowns along each stack of them.

In a flat cell, the vertices above one another are coupled far more strongly than those side by side. Gauss-Seidel then
leaves errors that are smooth along a stack but rough across it, and no coarser space has those.
"""

import itertools
from typing import Any

import numpy as np
from petsc4py import PETSc

from darcyx.assembly.cells import Cells
from darcyx.assembly.parallel import total
from darcyx.assembly.shares import joined_labels
from darcyx.formats.meshes.mesh_data import connected_components
from darcyx.numerics.linear.petsc_objects import PetscObjects

_SHORT_EDGE_SHARE = 0.4  # an edge below this share of its cell's longest one leads along a stack
_OVERLAP_STEP = 8  # the overlap between ranks grows by so many layers at a time


def stack_labels(domain: Cells, mesh: Any, resistivities: np.ndarray) -> np.ndarray | None:
    """Return the number of the stack of each vertex of a mesh of simplices, or None if no cell is flat.

    `mesh` is the domain's or a submesh. Lengths are weighted by `resistivities`, with a matrix for each of the domain's
    owned cells, since an anisotropic medium makes well-shaped cells flat.
    """
    parents, numbering = domain.parents(mesh), mesh.topology.index_map(0)
    is_owned, ends = parents < domain.cells.size, np.array(list(itertools.combinations(range(domain.dimension + 1), 2)))
    vertices = mesh.topology.connectivity(domain.dimension, 0).array.reshape(-1, domain.dimension + 1)[is_owned]
    corners = domain.mesh.geometry.x[domain.cell_nodes[parents[is_owned]], : domain.dimension]
    edges = corners[:, ends[:, 1]] - corners[:, ends[:, 0]]
    squares = np.einsum("cei,cei->ce", edges @ resistivities[parents[is_owned]], edges)
    short_edges = vertices[:, ends][squares < _SHORT_EDGE_SHARE**2 * squares.max(axis=1, keepdims=True)]
    if not domain.any([short_edges.size > 0]):
        return None
    count, labels = connected_components(numbering.size_local + numbering.num_ghosts, short_edges)
    return np.asarray(joined_labels(domain.comm, count, numbering, labels)[labels])


def within_groups(matrix: PETSc.Mat, groups: np.ndarray) -> PETSc.Mat:
    """Return the entries of a matrix that couple unknowns of one group, given a row of numbers for each owned unknown.

    Two unknowns are in one group if those rows are equal.
    """
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(groups), dtype=np.int32), np.diff(starts))
    is_used = np.zeros(matrix.size[1], dtype=bool)
    is_used[columns] = True
    owned, used = PetscObjects(), np.flatnonzero(is_used).astype(PETSc.IntType)
    mine, theirs = owned(matrix.createVecRight()), owned(PETSc.Vec().createSeq(used.size))
    scatter = owned(PETSc.Scatter().create(mine, owned(PETSc.IS().createGeneral(used, PETSc.COMM_SELF)), theirs, None))
    kept, places = np.arange(columns.size), (np.cumsum(is_used, dtype=np.int32) - 1)[columns]
    for numbers in groups.T:
        mine.array[:] = numbers
        scatter.scatter(mine, theirs)
        kept = kept[theirs.array_r[places[kept]] == numbers[rows[kept]]]
    owned.destroy()
    starts = np.append(0, np.cumsum(np.bincount(rows[kept], minlength=len(groups)))).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, columns[kept], values[kept]), comm=matrix.comm)


def exact_block_options(blocks: PETSc.Mat) -> dict[str, Any]:
    """Return the options of a PC that inverts a block-diagonal matrix exactly, even if ranks share its blocks."""
    factors = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
    if blocks.comm.size == 1:
        return factors
    first, last = blocks.getOwnershipRange()
    reached = PETSc.IS().createGeneral(np.arange(first, last, dtype=PETSc.IntType), PETSc.COMM_SELF)
    overlap, size = 0, -1
    while total(blocks.comm.tompi4py(), reached.size > size):
        size, overlap = reached.size, overlap + _OVERLAP_STEP
        blocks.increaseOverlap(reached, _OVERLAP_STEP)
    reached.destroy()
    each_rank = {f"sub_{name}": setting for name, setting in factors.items()}
    return {"pc_type": "asm", "pc_asm_type": "restrict", "pc_asm_overlap": overlap - _OVERLAP_STEP} | each_rank
