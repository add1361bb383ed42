"""The sparse matrix of a solute's equations, into which DOLFINx assembles the form directly to save memory."""

from dataclasses import dataclass

import numpy as np
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from darcyx.assembly.cells import global_entries
from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.domain.neighbours import neighbour_pairs
from darcyx.models.transport.model import SoluteModel


@dataclass
class MatrixKind:
    """What the linear solver must know of a matrix. One that is not `linear` changes from each solve to the next."""

    problem: Problem
    domain: Domain
    symmetric: bool
    linear: bool
    transient: bool


def empty_matrix(model: SoluteModel) -> PETSc.Mat:
    """Return a matrix with room for a model's entries, whose local numbers are those of the form's space."""
    domain, holders, width = model.domain, model.holders, model.setting.basis.size
    counts = PETSc.Vec().createMPI((holders.size, None), comm=domain.comm)
    counts.setValues(
        model.transfers.places[0].astype(PETSc.IntType), np.ones(model.transfers.places[0].size), addv=True
    )
    counts.assemble()
    cells, others = neighbour_pairs(domain).T
    is_own, transfers = others < domain.cells.size, counts.array_r.astype(int)
    own, remote = transfers + 1, transfers * (domain.comm.size > 1)
    for room, blocks in ((own, np.append(cells[is_own], domain.cells)), (remote, cells[~is_own])):
        room[: domain.cells.size * width] += width * np.bincount(blocks, minlength=domain.cells.size).repeat(width)
    limits = holders.size, counts.size - holders.size
    room = [
        np.minimum(x, limit).astype(PETSc.IntType) if holders.size else 0
        for x, limit in zip((own, remote), limits, strict=True)
    ]
    matrix = PETSc.Mat().createAIJ((counts.sizes,) * 2, nnz=room, comm=domain.comm)
    numbers = holders.global_mobile_entries(global_entries(model.setting.basis.space.dofmap.index_map))
    numbering = PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=domain.comm)
    matrix.setLGMap(numbering, numbering)
    for item in (counts, numbering):
        item.destroy()
    return matrix


def assemble(matrix: PETSc.Mat, model: SoluteModel) -> None:
    """Write the matrix K for a model's present water, without the decay. All ranks must call it."""
    between, losses = model.update_coefficients()
    if matrix.assembled:
        matrix.zeroEntries()
    assemble_matrix(matrix, model.form.compiled)
    diagonal = model.holders.first_entry + np.arange(losses.size)
    rows, columns = (np.append(index, diagonal).astype(PETSc.IntType)[:, None] for index in model.transfers.places)
    if rows.size:
        matrix.setValuesRCV(rows, columns, np.append(between, losses)[:, None], addv=True)
    matrix.assemble()
