"""Building the `Domain` of a problem from its [mesh] section."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from darcyx.assembly.parallel import count_nodes, together
from darcyx.case.problem import Box, MeshFile, Outline, OwnMesh, Problem, RadialMesh
from darcyx.domain import box, gridded, own_functions, own_mesh
from darcyx.domain.domain import Domain
from darcyx.domain.local_refinement import refined_like
from darcyx.domain.partition import MeshParts, distribute
from darcyx.domain.sampling import Frame
from darcyx.domain.spread_mesh import spread_domain
from darcyx.domain.whole_mesh import WholeMesh, whole_mesh
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.limits import check_cells
from darcyx.formats.maps.coordinates import looks_like_degrees
from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.formats.meshes.xdmf_layout import NeedsSerialReading

_LARGE_MESH = 1_000_000  # with more cells than this, the user is told if a single rank has read the whole mesh


def build_domain(problem: Problem, comm: MPI.Comm, *, simplices: bool, straight: bool, ghosts: bool) -> Domain:
    """Return a problem's domain. The keywords say whether its model needs simplices, straight cells, and
    ghost cells.
    """
    shape = problem.mesh
    if isinstance(shape, Box):
        shape = replace(shape, cells=tuple(count * 2**problem.refinements for count in shape.cells))
        check_cells(box.cell_count(shape), count_nodes(comm), "mesh.cells")
        if simplices and not shape.simplices:
            raise CaseError(f"the model {problem.model} needs triangles or tetrahedra", "mesh.cell")
    if isinstance(shape, Box) and not (problem.active or problem.layers or problem.refined):
        frame = _box_frame(shape)
        if ghosts or shape.diagonal == "crossed":
            share = (shape, comm.rank, comm.size)
            mesh = distribute(comm, box.cell_name(shape), 1, box.cells(*share), box.points(*share), ghosts)
        else:
            mesh = box.block_mesh(shape, comm)
        domain = Domain(comm, mesh, frame, frame.lower, None)
        if problem.has_refined_lines and domain.dimension == 3:
            domain.own_widths = np.ptp(mesh.geometry.x[domain.cell_nodes, :2], axis=1) * 2**problem.refinements
    else:
        build = _domain_from_file if isinstance(shape, MeshFile) else _domain_from_whole_mesh
        domain = build(problem, comm, simplices, straight, ghosts)
    domain.convex = isinstance(shape, Box) and not (problem.active or problem.layers)
    domain.gridded = gridded.grid_values_at_own_cells(domain, problem)
    domain.functions = {value: own_functions.copy_to_domain(domain, value) for value in problem.own_functions}
    frame = domain.frame
    if (
        not problem.unit_is_given
        and frame.axes[:2] == (0, 1)
        and looks_like_degrees(np.array([frame.lower, frame.upper]))
    ):
        domain.warn(
            f"the mesh spans {frame.place(frame.lower)} to {frame.place(frame.upper)}, which looks like degrees of"
            ' longitude and latitude but is taken in metres. Project it, such as to UTM, or say mesh.unit = "m"'
        )
    domain.radial = shape if isinstance(shape, RadialMesh) else None
    if (problem.thickness or problem.varying_thickness) and domain.dimension == 3:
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


def with_first_release_mesh(problem: Problem) -> Problem | None:
    """Return a problem with the mesh that the first release made of its case, or None if that mesh is the same.

    That release fitted the cells neither to an anisotropic medium nor to the uneven cells of an Eclipse deck. It let a
    script's factor on all sizes widen `mesh.size`.
    """
    shape = problem.mesh
    if isinstance(shape, MeshFile) and shape.size:
        return replace(problem, mesh=replace(shape, scales_size=True))
    if isinstance(shape, Outline) and shape.elongation > 1:
        return replace(problem, mesh=replace(shape, elongation=1))
    if isinstance(shape, Box) and shape.edges and shape.edges_from_deck:
        even = tuple(tuple(np.linspace(along[0], along[-1], len(along)).tolist()) for along in shape.edges)
        warning = "the checkpoint has even cells where the deck has uneven ones, so the results are wrong; start again"
        return replace(problem, mesh=replace(shape, edges=even), warnings=[*problem.warnings, warning])
    return None


def _domain_from_file(problem: Problem, comm: MPI.Comm, simplices: bool, straight: bool, ghosts: bool) -> Domain:
    """Return the domain of a mesh file. An XDMF file is read by all ranks together if it can be."""
    shape, reason = problem.mesh, "only XDMF can be read in parallel"
    assert isinstance(shape, MeshFile)
    if comm.size > 1 and shape.path.suffix.lower() in (".xdmf", ".xmf"):
        try:
            return spread_domain(problem, comm, simplices, ghosts)
        except NeedsSerialReading as irregular:
            reason = str(irregular)
    domain = _domain_from_whole_mesh(problem, comm, simplices, straight, ghosts)
    if comm.size > 1 and domain.cell_count > _LARGE_MESH:
        domain.note(f"one rank has read the whole of {shape.path.name}, since {reason}")
    return domain


def meshes_on_root(
    problem: Problem, comm: MPI.Comm, simplices: bool, straight: bool
) -> tuple[MeshData | None, WholeMesh | None]:
    """Return the user's own DOLFINx mesh as arrays, if there is one, and the whole mesh that the problem is solved on.

    All ranks must call it, and only rank 0 gets them.
    """
    shape = problem.mesh
    given = own_mesh.gathered_mesh(shape, comm) if isinstance(shape, OwnMesh) else None
    with blame("mesh.file" if isinstance(shape, MeshFile) else "mesh"), together(comm):
        if comm.rank > 0:
            return given, None
        if (pattern := problem.refined) and pattern.is_pattern:
            unrefined = replace(problem, refined=None, refinements=0)
            refined = refined_like(pattern, unrefined, whole_mesh(unrefined, given, simplices, straight))
            problem = replace(problem, refined=refined)
        return given, whole_mesh(problem, given, simplices, straight)


def _domain_from_whole_mesh(problem: Problem, comm: MPI.Comm, simplices: bool, straight: bool, ghosts: bool) -> Domain:
    """Return the domain of a mesh that rank 0 makes and checks whole, and then distributes."""
    shape = problem.mesh
    given, whole = meshes_on_root(problem, comm, simplices, straight)
    parts = MeshParts(comm, whole)
    data, frame = parts.outline.data, parts.outline.frame
    mesh, origin = None, frame.lower
    if isinstance(shape, OwnMesh):
        if reason := own_mesh.reason_to_rebuild(shape, given, whole.data if whole else None, comm, ghosts):
            data = data.with_notes(f"the results are on a copy of mesh.dolfinx, since {reason}")
        else:
            mesh, origin = shape.mesh, np.zeros(3)
    if mesh is None:
        cells, points = parts.take(lambda whole: whole.data.cells), parts.take(lambda whole: whole.data.points)
        mesh = distribute(comm, data.cell, 1 + data.curved, cells, (points - origin)[:, frame.axes], ghosts)
    ids = np.array(mesh.topology.original_cell_index)
    groups = parts.groups(ids)
    domain = Domain(comm, mesh, parts.frame(groups.rows), origin, groups)
    domain.notes += data.notes
    domain.warnings += data.warnings
    domain.set_pieces(parts.take(lambda whole: whole.pieces, ids))
    if problem.has_refined_lines and domain.dimension == 3:
        domain.own_widths = parts.take(WholeMesh.own_widths, ids)
    return domain


def _box_frame(shape: Box) -> Frame:
    lower, upper = (np.pad(corner, (0, 3 - len(corner))) for corner in (shape.lower, shape.upper))
    return Frame(tuple(range(len(shape.cells))), lower, upper, box.cell_count(shape), edges=shape.edges or ())
