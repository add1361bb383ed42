"""Turning a user's DOLFINx mesh and its tags into the arrays that a mesh file gives."""

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from darcyx.case.problem import OwnMesh
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import MeshData, vertex_count

_CELL_SHAPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
# Further from the origin than this many times its extent, a mesh's coordinates lose too many digits.
_FAR_FROM_ORIGIN = 100


def check_ranks(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, key: str) -> None:
    """Refuse a mesh that is distributed over other ranks than those of the run, since those could not
    help to read it.
    """
    if mesh.comm.size > 1 and not _same_ranks(mesh, comm):
        raise CaseError("is spread over other ranks than this run; make it on the run's, or on MPI.COMM_SELF", key)


def _same_ranks(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> bool:
    return mesh.comm.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)


def gathered_mesh(own: OwnMesh, comm: MPI.Comm) -> MeshData | None:
    """Return the whole mesh on rank 0, in the order in which DOLFINx was given it and with a group for each tag, and
    None elsewhere.
    """
    mesh = own.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise CaseError(f"must be a dolfinx.mesh.Mesh, not {str(mesh)[:60]}", "mesh.dolfinx")
    check_ranks(mesh, comm, "mesh.dolfinx")
    topology, geometry = mesh.topology, mesh.geometry
    if topology.cell_name() not in _CELL_SHAPES or geometry.cmaps[0].degree > 2:
        raise CaseError(f"needs cells of first or second order, of one of: {', '.join(_CELL_SHAPES)}", "mesh.dolfinx")

    def joined(local: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.gather(local) or [local[:0]])

    owned = topology.index_map(topology.dim).size_local
    names = np.asarray(geometry.input_global_indices)
    all_names = joined(names)
    points = np.zeros((all_names.max(initial=0) + 1, 3))
    points[all_names] = joined(geometry.x)
    cells, places = joined(names[geometry.dofmaps[0][:owned]]), _cell_numbers(mesh)
    cells = cells[joined(places[:owned]).argsort()]
    regions, groups = {}, {}
    if own.cell_tags is not None:
        tags = _checked_tags(own.cell_tags, mesh, topology.dim, "mesh.cell_tags")
        tagged, values = joined(places[tags.indices]), joined(tags.values)
        regions = {str(tag): np.isin(np.arange(len(cells)), tagged[values == tag]) for tag in np.unique(values)}
    if own.facet_tags is not None:
        tags = _checked_tags(own.facet_tags, mesh, topology.dim - 1, "mesh.facet_tags")
        facets, values = joined(names[_facet_vertices(mesh, tags.indices)]), joined(tags.values)
        groups = {str(tag): facets[values == tag] for tag in np.unique(values)}
    data = MeshData(topology.cell_name(), points, cells, np.arange(len(cells)), regions, facet_groups=groups)
    return data if comm.rank == 0 else None


def _keeps_input_order(mesh: dolfinx.mesh.Mesh) -> bool:
    """Return whether a mesh knows the original number of each cell, which a submesh does not."""
    numbering = mesh.topology.index_map(mesh.topology.dim)
    try:
        known = len(mesh.topology.original_cell_index) == numbering.size_local + numbering.num_ghosts
    except (RuntimeError, IndexError):
        known = False
    return bool(mesh.comm.allreduce(known, MPI.LAND))


def _cell_numbers(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the global number of each of this rank's cells, including the ghosts."""
    if _keeps_input_order(mesh):
        return np.asarray(mesh.topology.original_cell_index)
    numbering = mesh.topology.index_map(mesh.topology.dim)
    return np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])


def _checked_tags(tags: object, mesh: dolfinx.mesh.Mesh, dimension: int, key: str) -> dolfinx.mesh.MeshTags:
    ours = isinstance(tags, dolfinx.mesh.MeshTags) and tags._cpp_object.topology is mesh.topology._cpp_object
    if not ours or getattr(tags, "dim", None) != dimension:
        raise CaseError(f"must be MeshTags of dimension {dimension} on the mesh in mesh.dolfinx", key)
    return tags


def _facet_vertices(mesh: dolfinx.mesh.Mesh, facets: np.ndarray) -> np.ndarray:
    """Return the geometry nodes of each of these facets, in an order that goes around the facet."""
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    mesh.topology.create_connectivity(dimension + 1, dimension)
    shape = basix.cell.sub_entity_type(mesh.basix_cell(), dimension, 0).name
    order = [0, 1, 3, 2] if shape == "quadrilateral" else list(range(vertex_count(shape)))
    return np.asarray(dolfinx.mesh.entities_to_geometry(mesh, dimension, facets))[:, order]


def reason_to_rebuild(
    own: OwnMesh, given: MeshData | None, used: MeshData | None, comm: MPI.Comm, ghosts: bool
) -> str | None:
    """Return the reason why the run cannot use the user's mesh itself, or None.

    Rank 0 passes the mesh as it was `given` and as it is `used`.
    """
    mesh = own.mesh
    is_changed, is_far = comm.bcast(given and used and (_is_changed(given, used), _is_far_from_origin(given)))
    if is_changed:
        return "its cells had to be changed"
    if not _same_ranks(mesh, comm):
        return "it is not spread over the ranks"
    if mesh.geometry.dim != mesh.topology.dim or mesh.geometry.x.dtype != np.float64 or not _keeps_input_order(mesh):
        return "it is a submesh, a surface in space or of single precision"
    if is_far:
        return "it lies far from the origin"
    if ghosts and comm.size > 1 and not comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts):
        return "the model needs ghost cells"
    return None


def _is_changed(given: MeshData, used: MeshData) -> bool:
    return not (np.array_equal(given.cells, used.cells) and np.array_equal(given.points, used.points))


def _is_far_from_origin(data: MeshData) -> bool:
    points = data.points[np.unique(data.cells)]
    return bool(np.abs(points).max() > _FAR_FROM_ORIGIN * np.ptp(points, axis=0).max())
