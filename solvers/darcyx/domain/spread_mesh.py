"""Reading and checking a mesh file on all ranks together, so that no rank holds the whole of it.

Whatever needs a repair, a warning or a refusal raises `NeedsSerialReading` on every rank, and is left to `whole_mesh`.
"""

from dataclasses import replace

import dolfinx
import numpy as np
from mpi4py import MPI

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.parallel import count_nodes, extremes, total
from darcyx.assembly.shares import RowExchange, even_share, joined_labels
from darcyx.case.problem import MeshFile, Problem
from darcyx.domain.domain import Domain, Groups
from darcyx.domain.partition import distribute
from darcyx.domain.sampling import Frame
from darcyx.formats.account import comma_list
from darcyx.formats.limits import check_cells
from darcyx.formats.meshes.conformity import Surface
from darcyx.formats.meshes.mesh_data import MeshData, connected_components, plane_axes, reference_facets
from darcyx.formats.meshes.xdmf_layout import Layout, NeedsSerialReading, StoredArray, Tags, read_layout


def spread_domain(problem: Problem, comm: MPI.Comm, simplices: bool, ghosts: bool) -> Domain:
    """Return the domain of an XDMF file that each rank has read a share of."""
    shape = problem.mesh
    assert isinstance(shape, MeshFile)
    layout = read_layout(shape.path)
    if problem.active or problem.layers or problem.refined or problem.refinements:
        raise NeedsSerialReading("cells are added to it or left out")
    if simplices and layout.cell not in ("triangle", "tetrahedron"):
        raise NeedsSerialReading("its cells must be cut")
    check_cells(layout.cells.shape[0], count_nodes(comm), "mesh.file")
    mesh, frame = _distributed_mesh(comm, layout, shape.length or 1.0, ghosts)
    ids = np.array(mesh.topology.original_cell_index)
    share = even_share(frame.rows, comm.rank, comm.size)
    mine = RowExchange(comm, share.stop - share.start, np.sort(ids))
    cell_data = {name: mine.fetch(_read_own_rows(comm, stored)) for name, stored in layout.cell_data.items()}
    frame = replace(frame, cell_data=cell_data, own_rows=np.sort(ids))
    domain = Domain(comm, mesh, frame, frame.lower, Groups(ids))
    _check_cells(domain)
    if layout.tag_data:
        _add_regions(domain, frame.cell_data_in_rows(layout.tag_data, ids).ravel().astype(int))
    for tags in layout.tags:
        _add_tags(domain, tags, layout.points.shape[0])
    domain.set_pieces(_connected_pieces(domain))
    return domain


def _require(comm: MPI.Comm, holds: bool | np.bool_, otherwise: str) -> None:
    """Raise `NeedsSerialReading` with this reason on all ranks, unless a condition holds on all of them."""
    if not comm.allreduce(bool(holds), MPI.LAND):
        raise NeedsSerialReading(otherwise)


def _read_own_rows(comm: MPI.Comm, stored: StoredArray) -> np.ndarray:
    """Return this rank's even share of the rows of an array in the file."""
    try:
        rows = stored.read(even_share(stored.shape[0], comm.rank, comm.size))
    except OSError:
        rows = None
    _require(comm, rows is not None, "a part of it cannot be read")
    return np.asarray(rows)


def _distributed_mesh(comm: MPI.Comm, layout: Layout, length: float, ghosts: bool) -> tuple[dolfinx.mesh.Mesh, Frame]:
    cells, points = (
        _read_own_rows(comm, layout.cells).astype(np.int64),
        _read_own_rows(comm, layout.points).astype(float) * length,
    )
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    known = ((cells >= 0) & (cells < layout.points.shape[0])).all() and np.diff(np.sort(cells, axis=1)).all()
    _require(comm, known and np.isfinite(points).all(), "its cells name nodes that are missing or repeated")
    _require(comm, cells.size > 0, "it has fewer cells than there are ranks")
    used = RowExchange(comm, len(points), np.unique(cells)).fetch(points)
    lower, upper = np.array([extremes(comm, along) for along in used.T]).T
    axes = tuple(range(3))
    if layout.cell in ("triangle", "quadrilateral"):
        axes = plane_axes(upper - lower)
        _require(comm, bool(axes), "it is not in a coordinate plane")
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(layout.cell), cells.shape[1])
    mesh = distribute(comm, layout.cell, 1, np.ascontiguousarray(cells[:, order]), (points - lower)[:, axes], ghosts)
    return mesh, Frame(axes, lower, upper, layout.cells.shape[0])


def _check_cells(domain: Domain) -> None:
    comm = domain.comm
    _require(comm, domain.cells.size > 0, "a rank would have no cells")
    part = MeshData(domain.cell_name, domain.mesh.geometry.x, domain.cell_nodes[domain.cells], domain.cells)
    _require(comm, not part.invalid_cells().size, "some cells are flat or folded")
    _require(comm, _lie_on_opposite_sides(domain), "some cells overlap")
    (cells, local), points = domain.outer_facets.T, part.points[:, : domain.dimension]
    mine = Surface.of(part, points, cells * len(reference_facets(part.cell)) + local)
    surface = Surface.joined(comm.allgather(mine), comm.rank)
    _require(comm, not surface.other_cells(part, points).any(), "some cells touch without matching")


def _lie_on_opposite_sides(domain: Domain) -> bool:
    """Return whether no facet has two cells on the same side of it, whichever ranks have them."""
    x, names = domain.mesh.geometry.x, np.asarray(domain.mesh.geometry.input_global_indices)
    vertices, facets = domain.cell_nodes[domain.cells], domain.cell_facets[domain.cells]
    centres = x[vertices].mean(axis=1)
    counts = dolfinx.la.vector(domain.mesh.topology.index_map(domain.dimension - 1), 2)
    for local, corners in enumerate(reference_facets(domain.cell_name)):
        nodes = vertices[:, corners]
        # Both cells of a facet get its vertices in the same order.
        points = x[np.take_along_axis(nodes, names[nodes].argsort(axis=1), axis=1)]
        across = points[:, 2] - points[:, 0] if domain.dimension == 3 else np.array([0, 0, 1])
        heights = (np.cross(points[:, 1] - points[:, 0], across) * (centres - points.mean(axis=1))).sum(axis=1)
        np.add.at(counts.array, 2 * facets[:, local] + (heights > 0), 1)
    return bool(summed_over_ranks(counts).max() <= 1)


def _numbers_in_use(comm: MPI.Comm, numbers: np.ndarray) -> list[int]:
    return sorted(set().union(*comm.allgather(np.unique(numbers[numbers >= 0]).tolist())))


def _add_regions(domain: Domain, numbers: np.ndarray) -> None:
    domain.regions |= {str(number): numbers == number for number in _numbers_in_use(domain.comm, numbers)}


def _add_tags(domain: Domain, tags: Tags, points: int) -> None:
    comm, mesh, dimension = domain.comm, domain.mesh, domain.dimension - tags.on_facets
    vertices, numbers = _read_own_rows(comm, tags.vertices).astype(np.int64), _read_own_rows(comm, tags.numbers).ravel()
    # DOLFINx assumes that this is the file's count, but a file may have unused points.
    count = mesh.geometry.index_map().size_global
    _require(comm, count == points and ((vertices >= 0) & (vertices < count)).all(), "it has points that no cell uses")
    entities, values = dolfinx.io.distribute_entity_data(mesh, dimension, vertices, numbers.astype(np.int32))
    mesh.topology.create_connectivity(dimension, 0)
    found = dolfinx.mesh.meshtags_from_entities(mesh, dimension, dolfinx.graph.adjacencylist(entities), values)
    numbering = mesh.topology.index_map(dimension)
    placed = total(comm, np.count_nonzero(found.indices < numbering.size_local))
    _require(comm, placed == tags.vertices.shape[0], "its tags are repeated, or lie elsewhere")
    table = np.full(numbering.size_local + numbering.num_ghosts, -1)
    table[found.indices] = found.values
    (_add_facet_groups if tags.on_facets else _add_regions)(domain, table)


def _add_facet_groups(domain: Domain, numbers: np.ndarray) -> None:
    comm, mesh, outer = domain.comm, domain.mesh, domain.facet_numbers(domain.outer_facets)
    tagged = np.argwhere(numbers[domain.cell_facets[domain.cells]] >= 0)
    vertices = np.asarray(mesh.geometry.input_global_indices)[domain.facet_nodes(tagged)]
    is_inner = np.arange(numbers.size) < mesh.topology.index_map(domain.dimension - 1).size_local
    is_inner[outer] = False
    for number in _numbers_in_use(comm, numbers):
        domain.facet_groups[str(number)] = vertices[numbers[domain.facet_numbers(tagged)] == number]
        inner = np.flatnonzero(is_inner & (numbers == number)).astype(np.int32)
        midpoints = np.tile(domain.origin, (inner.size, 1))
        local = dolfinx.mesh.compute_midpoints(mesh, domain.dimension - 1, inner).reshape(-1, 3)
        midpoints[:, domain.frame.axes] += local[:, : domain.dimension]
        if domain.any([inner.size > 0]):
            domain.inner_facets[str(number)] = midpoints
    if domain.inner_facets:
        names = comma_list(list(domain.inner_facets))
        domain.note(f"the facets inside the mesh, in the group(s) {names}, neither carry nor block any flow")


def _connected_pieces(domain: Domain) -> np.ndarray:
    """Return the number of the connected piece of the mesh that each cell belongs to."""
    facets, numbering = domain.cell_facets, domain.mesh.topology.index_map(domain.dimension - 1)
    pairs = np.column_stack([np.repeat(facets[:, 0], facets.shape[1] - 1), facets[:, 1:].ravel()])
    count, labels = connected_components(numbering.size_local + numbering.num_ghosts, pairs)
    return np.asarray(joined_labels(domain.comm, count, numbering, labels)[labels[facets[:, 0]]])
