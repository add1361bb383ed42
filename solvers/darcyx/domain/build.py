"""From a problem's mesh section to a `Domain`."""

from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.parallel import count_nodes, on_root
from darcyx.case.formulas import Node
from darcyx.case.problem import Box, MeshFile, OwnMesh, Problem
from darcyx.domain import box, own_functions, own_mesh
from darcyx.domain.domain import Domain
from darcyx.domain.outline import mesh_outline
from darcyx.domain.refinement import refined
from darcyx.domain.sampling import Frame
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.grids import Grid
from darcyx.formats.limits import check_cells
from darcyx.formats.mesh_data import MeshData
from darcyx.formats.mesh_files import convert, read_mesh_file


def build_domain(problem: Problem, comm: MPI.Comm, *, simplices: bool, straight: bool, ghosts: bool) -> Domain:
    """The keywords are the model's needs; terms on interior facets need `ghosts`."""
    shape = problem.mesh
    if isinstance(shape, Box):
        shape = replace(shape, cells=tuple(count * 2**problem.refinements for count in shape.cells))
        check_cells(box.cell_count(shape), count_nodes(comm), "mesh.cells")
        if simplices and not shape.simplices:
            raise CaseError(f"the model {problem.model} needs triangles or tetrahedra", "mesh.cell")
    if isinstance(shape, Box) and not problem.active:
        frame = _box_frame(shape)
        if ghosts or shape.diagonal == "crossed":
            share = (shape, comm.rank, comm.size)
            mesh = distribute(comm, box.cell_name(shape), 1, box.cells(*share), box.points(*share), ghosts)
        else:
            mesh = box.block_mesh(shape, comm)
        domain = Domain(comm, mesh, frame, frame.lower, None)
    else:
        domain = _from_whole_mesh(problem, comm, simplices, straight, ghosts)
    domain.functions = {value: own_functions.copied(domain, value) for value in problem.own_functions}
    frame = domain.frame
    if problem.thickness and domain.dimension == 3:
        raise CaseError("applies to 2D meshes only", "mesh.thickness")
    domain.thickness = problem.thickness or 1.0
    for name, condition in problem.regions.items():
        if name in domain.regions:
            raise CaseError("the mesh has a group of this name already", f"regions.{name}")
        domain.regions[name] = frame.select(condition, domain.midpoints)
        if not domain.any(domain.regions[name]):
            span = f"{frame.place(frame.lower)} to {frame.place(frame.upper)}"
            raise CaseError(f"selects no cell; formulas are in metres, and the mesh spans {span}", f"regions.{name}")
    return domain


def _from_whole_mesh(problem: Problem, comm: MPI.Comm, simplices: bool, straight: bool, ghosts: bool) -> Domain:
    shape = problem.mesh
    given = own_mesh.gathered(shape, comm) if isinstance(shape, OwnMesh) else None
    with blame("mesh.file" if isinstance(shape, MeshFile) else "mesh"):
        data, frame, pieces = on_root(comm, lambda: _whole_mesh(problem, given, simplices, straight))
    mesh, origin = None, frame.lower
    if given and isinstance(shape, OwnMesh):
        if reason := own_mesh.obstacle(shape, given, data, comm, ghosts):
            data = replace(data, notes=(*data.notes, f"the results are on a copy of mesh.dolfinx, since {reason}"))
        else:
            mesh, origin = shape.mesh, np.zeros(3)
    if mesh is None:
        cells = np.array_split(data.cells, comm.size)[comm.rank]
        points = np.array_split((data.points - origin)[:, frame.axes], comm.size)[comm.rank]
        mesh = distribute(comm, data.cell, 1 + data.curved, cells, points, ghosts)
    domain = Domain(comm, mesh, frame, origin, data)
    if pieces.any():
        domain.pieces = pieces[domain.cell_ids]
        domain.notes.append(
            f"the mesh falls into {pieces.max() + 1} pieces that share no facet, so nothing flows between them"
        )
    return domain


def _box_frame(shape: Box) -> Frame:
    lower, upper = (np.pad(corner, (0, 3 - len(corner))) for corner in (shape.lower, shape.upper))
    return Frame(tuple(range(len(shape.cells))), lower, upper, box.cell_count(shape))


def _whole_mesh(
    problem: Problem, given: MeshData | None, simplices: bool, straight: bool
) -> tuple[MeshData, Frame, np.ndarray]:
    shape = problem.mesh
    if isinstance(shape, Box):
        points = np.pad(box.points(shape) + shape.lower, ((0, 0), (0, 3 - len(shape.cells))))
        data = MeshData(box.cell_name(shape), points, box.cells(shape), np.arange(box.cell_count(shape)))
    elif isinstance(shape, MeshFile):
        data = read_mesh_file(shape.path, shape.size and shape.size / shape.length)
        data = replace(data, points=data.points * shape.length)
    elif isinstance(shape, OwnMesh):
        assert given is not None
        data = given
    else:
        data = convert(mesh_outline(shape))
        if shape.elongation > 1:
            note = f"the outline's cells are {shape.elongation} times as long along the rock's easy axis as across it"
            data = replace(data, notes=(*data.notes, note))
    used = data.points[np.unique(data.cells)]
    frame = Frame(data.axes(), used.min(axis=0), used.max(axis=0), int(data.rows.max()) + 1, data.cell_data)
    data = _active(problem, data, frame)
    if data.cell == "quadrilateral" and (simplices or data.invalid_cells().size):
        reason = f"the model {problem.model} needs triangles" if simplices else "some are not convex"
        data = replace(data.as_triangles(), notes=(*data.notes, f"each quadrilateral is cut in two, since {reason}"))
    if simplices and data.cell == "hexahedron":
        raise CaseError(f"the model {problem.model} needs tetrahedra, not hexahedra")
    if straight and data.curved:
        data = replace(
            data.straightened(), notes=(*data.notes, f"the model {problem.model} takes curved cells as straight")
        )
    if (invalid := data.invalid_cells()).size:
        raise CaseError(
            f"{invalid.size} cell(s) are flat or folded, the first at {frame.place(data.midpoints()[invalid[0]])}"
        )
    data = data.untangled() if data.curved else data
    for _ in range(problem.refinements):
        check_cells(len(data.cells) * 2**data.dimension, 1, "mesh")
        data = refined(data)
    joined = not isinstance(shape, MeshFile | OwnMesh) and not problem.active
    return data, frame, np.zeros(1, dtype=int) if joined else data.pieces()


def _active(problem: Problem, data: MeshData, frame: Frame) -> MeshData:
    count = len(data.cells)
    for value in problem.active:
        midpoints, content = data.midpoints(), value.content
        if isinstance(content, Node):
            marks = frame.select(content, midpoints).astype(float)
        elif isinstance(content, Grid) and content.active is not None:
            marks = frame.on_grid(value.key, content, content.active, midpoints, data.rows)
        else:
            marks = frame.sample(value, midpoints, data.rows)
        data = data.keep(np.nan_to_num(marks) != 0)
        if not len(data.cells):
            raise CaseError("leaves no active cell", value.key)
    if len(data.cells) < count:
        return replace(
            data, notes=(*data.notes, f"{count - len(data.cells)} of {count} cells are inactive and left out")
        )
    return data


def distribute(
    comm: MPI.Comm, cell: str, degree: int, cells: np.ndarray, points: np.ndarray, ghosts: bool
) -> dolfinx.mesh.Mesh:
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    partitioner = dolfinx.mesh.create_cell_partitioner(mode, 2) if comm.size > 1 else None
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
