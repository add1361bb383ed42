"""A distributed mesh as forms need it, with its measures, its function spaces and the places of their entries."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from darcyx.assembly.choice import chosen_back_end
from darcyx.formats.meshes.mesh_data import reference_facets, vertex_count


class Cells:
    """A mesh on this rank. Arrays over cells have the owned cells first and then the ghosts.

    A facet is a cell and a local facet number.
    """

    def __init__(self, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh) -> None:
        self.comm, self.mesh = comm, mesh
        topology = mesh.topology
        self.dimension: int = topology.dim
        self.cell_name: str = topology.cell_name()
        self.cell_type = basix.CellType[self.cell_name]
        self.simplices = self.cell_name in ("triangle", "tetrahedron")
        self.curved: bool = mesh.geometry.cmaps[0].degree > 1
        self.geometry_nodes: np.ndarray = mesh.geometry.dofmaps[0]  # DOLFINx copies them at every call
        numbering = topology.index_map(self.dimension)
        self.cell_count: int = numbering.size_global
        self.local_count: int = numbering.size_local + numbering.num_ghosts
        self.cells = np.arange(numbering.size_local, dtype=np.int32)
        self.back_end, reason = chosen_back_end()
        self.notes = [reason] if reason else []
        self.warnings: list[str] = []
        self.moment = 0  # it counts the changes of time, so that cached values know when they are out of date
        self.entity_maps: list[Any] = []
        self.cellwise_spaces: list[fem.FunctionSpace] = []
        self._submesh_cells: list[tuple[dolfinx.mesh.Mesh, np.ndarray]] = []
        self._vertex_maps: list[tuple[dolfinx.mesh.Mesh, Any]] = []

        topology.create_connectivity(self.dimension - 1, self.dimension)
        outer = dolfinx.mesh.exterior_facet_indices(topology)
        self.outer_facets: np.ndarray = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, topology, outer
        ).reshape(-1, 2)

    def note(self, text: str) -> None:
        """Tell the user, once, of something about how the case was understood."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Tell the user, once, of something that may make the answer wrong."""
        if text not in self.warnings:
            self.warnings.append(text)

    def cells_of(self, where: np.ndarray | None) -> np.ndarray:
        """Return the cell of each entry in a list of cells or of facets. None stands for all owned cells."""
        return self.cells if where is None else where[:, 0] if are_facets(where) else where

    @property
    def cell_nodes(self) -> np.ndarray:
        """Return the geometry nodes at the vertices of each cell."""
        return np.asarray(self.geometry_nodes[:, : vertex_count(self.cell_name)])

    @property
    def cell_facets(self) -> np.ndarray:
        """Return the number on this rank of each facet of each cell."""
        links = self.mesh.topology.connectivity(self.dimension, self.dimension - 1)
        return np.asarray(links.array).reshape(-1, len(reference_facets(self.cell_name)))

    def facets_of(self, cells: np.ndarray) -> np.ndarray:
        """Return all facets of these cells, one cell after another."""
        count = self.cell_facets.shape[1]
        return np.column_stack([cells.repeat(count), np.tile(np.arange(count), cells.size)]).astype(np.int32)

    def facet_nodes(self, facets: np.ndarray) -> np.ndarray:
        """Return the geometry nodes at the vertices of each of these facets."""
        return np.asarray(self.cell_nodes[facets[:, :1], reference_facets(self.cell_name)[facets[:, 1]]])

    def facet_numbers(self, facets: np.ndarray) -> np.ndarray:
        """Return the number that each of these facets has on this rank, which is the same from both of its sides."""
        return np.asarray(self.cell_facets[facets[:, 0], facets[:, 1]])

    def quadrature_rule(self, degree: int) -> str:
        """Return the name of Basix's rule for a degree.

        The default for tetrahedra has negative weights, or points on facets where data may jump.
        """
        return "Xiao-Gimbutas" if self.cell_name == "tetrahedron" and degree > 2 else "default"

    def quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference points and the weights of the rule that is exact for polynomials of this degree."""
        rule = basix.quadrature.string_to_type(self.quadrature_rule(degree))
        points, weights = basix.make_quadrature(self.cell_type, degree, rule)
        return points, weights

    @property
    def centre(self) -> np.ndarray:
        """Return the midpoint of the reference cell, as a list of one point."""
        return np.asarray(basix.geometry(self.cell_type).mean(axis=0, keepdims=True))

    def _measure(self, kind: str, degree: int, entities: np.ndarray | None) -> ufl.Measure:
        degree += 2 * self.curved
        rule = self.quadrature_rule(degree) if kind == "dx" else "default"
        metadata = {"quadrature_degree": degree, "quadrature_rule": rule}
        return ufl.Measure(kind, self.mesh, subdomain_data=entities, metadata=metadata)

    def dx(self, degree: int, cells: np.ndarray | None = None) -> ufl.Measure:
        """Return a measure over some cells, or over all.

        It is exact for polynomials of this degree, and gets two more degrees on curved cells.
        """
        return self._measure("dx", degree, cells)

    def ds(self, degree: int, facets: np.ndarray) -> ufl.Measure:
        """Return a measure over one side of each of these facets."""
        return self._measure("ds", degree, facets)

    def over(self, degree: int, where: np.ndarray | None) -> ufl.Measure:
        """Return `ds` for a list of facets, and `dx` for a list of cells or for None."""
        return self.ds(degree, where) if are_facets(where) else self.dx(degree, where)

    def dS(self, degree: int, facet_pairs: np.ndarray | None = None) -> ufl.Measure:
        """Return a measure over inner facets, each given by both of its sides, or over all inner facets."""
        return self._measure("dS", degree, facet_pairs)

    def cellwise_space(self, element: Any) -> fem.FunctionSpace:
        """Return the space of a discontinuous element, whose array has one row for each cell."""
        for space in self.cellwise_spaces:
            if space.ufl_element() == element:
                return space
        space = fem.functionspace(self.mesh, element)
        dofs = space.dofmap.list
        assert np.array_equal(dofs.ravel(), np.arange(dofs.size)), "DOLFINx numbers discontinuous spaces cell by cell"
        self.cellwise_spaces.append(space)
        return space

    def discontinuous(self, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Return the discontinuous Lagrange space of this degree, for values of this shape."""
        return self.cellwise_space(basix.ufl.element("DG", self.cell_name, degree, shape=shape or None))

    def cell_function(self, values: np.ndarray | float, shape: tuple[int, ...] = ()) -> fem.Function:
        """Return a function that is constant in each cell, with a value for each cell or one for all."""
        function = fem.Function(self.discontinuous(0, shape))
        function.x.array.reshape(-1, *shape)[:] = values
        return function

    def function_in_cells(self, cells: np.ndarray, values: np.ndarray, elsewhere: float = 0.0) -> fem.Function:
        """Return a function that has these values in these cells, and one value elsewhere."""
        table = np.full((self.local_count, *values.shape[1:]), elsewhere)
        table[cells] = values
        return self.cell_function(table, values.shape[1:])

    def submesh(self, dimension: int, entities: np.ndarray) -> dolfinx.mesh.Mesh:
        """Return a mesh of some cells or facets, whose functions can stand in forms on the whole mesh."""
        mesh, entity_map, vertex_map, _ = dolfinx.mesh.create_submesh(self.mesh, dimension, entities.astype(np.int32))
        self.entity_maps.append(entity_map)
        parents = entity_map.sub_topology_to_topology(np.arange(len(entities), dtype=np.int32), inverse=False)
        self._vertex_maps.append((mesh, vertex_map))
        self._submesh_cells.append((mesh, np.array(parents)))
        return mesh

    def parents(self, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
        """Return, for each cell of a submesh, the cell or facet that it is in the whole mesh."""
        return next((cells for known, cells in self._submesh_cells if known is mesh), np.arange(self.local_count))

    def vertices_of(self, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
        """Return the vertices of each cell of this mesh or of a submesh, numbered as in the whole mesh."""
        vertices = np.array(mesh.topology.connectivity(mesh.topology.dim, 0).array)
        for known, vertex_map in self._vertex_maps:
            if known is mesh:
                vertices = np.array(vertex_map.sub_topology_to_topology(vertices, inverse=False))
        return vertices.reshape(-1, vertex_count(mesh.topology.cell_name()))

    def cell_dofs(self, space: fem.FunctionSpace) -> np.ndarray:
        """Return the nodes of a space in each cell of the whole mesh, with node 0 where a submesh lacks the cell."""
        if space.mesh is self.mesh:
            return np.asarray(space.dofmap.list)
        dofs = np.zeros((self.local_count, space.dofmap.list.shape[1]), dtype=np.int32)
        dofs[self.parents(space.mesh)] = space.dofmap.list
        return dofs

    def cell_entries(self, space: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
        """Return the entries of a space's array in each of these cells."""
        nodes, block = self.cell_dofs(space)[cells], space.dofmap.bs
        return np.asarray(nodes[:, :, None] * block + np.arange(block)).reshape(len(cells), nodes.shape[1] * block)

    @staticmethod
    def local_size(space: fem.FunctionSpace, ghosts: bool = True) -> int:
        """Return the length of a space's array on this rank, with or without its ghost entries."""
        numbering = space.dofmap.index_map
        return int((numbering.size_local + ghosts * numbering.num_ghosts) * space.dofmap.index_map_bs)

    def facet_dofs(self, space: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
        """Return the nodes of a space that lie on each of these facets.

        The space may be on cells or on the facets themselves.
        """
        if space.mesh.topology.dim < self.dimension:
            own = np.argsort(self.parents(space.mesh))  # such a submesh has every facet
            return np.asarray(space.dofmap.list[own[self.facet_numbers(facets)]])
        layout, count = space.dofmap.dof_layout, self.cell_facets.shape[1]
        on_facet = np.array([layout.entity_closure_dofs(self.dimension - 1, facet) for facet in range(count)])
        return np.asarray(self.cell_dofs(space)[facets[:, :1], on_facet[facets[:, 1]]])

    def on_facets(self, space: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
        """Return a mask of the entries of a space's array that lie on these facets, whichever rank has the facet."""
        marks = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        marks.array.reshape(-1, space.dofmap.index_map_bs)[self.facet_dofs(space, facets)] = 1
        return np.asarray(summed_over_ranks(marks) > 0)

    def any(self, local: np.ndarray | Sequence[bool]) -> bool:
        """Return whether any of these values is true on any rank. All ranks must call it."""
        found = bool(np.any(local))
        return bool(self.comm.allreduce(found, MPI.LOR)) if self.comm.size > 1 else found


def are_facets(where: np.ndarray | None) -> TypeGuard[np.ndarray]:
    """Return whether a list of places has facets, and not cells. None stands for all cells."""
    return where is not None and where.ndim == 2


def summed_over_ranks(vector: dolfinx.la.Vector) -> np.ndarray:
    """Add up all ranks' contributions to a vector, and return its array with the sums in owned and ghost
    entries alike.
    """
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return np.asarray(vector.array)


def global_entries(numbering: Any, block: int = 1) -> np.ndarray:
    """Return the global number of each local entry of an index map, including the ghosts."""
    nodes = np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])
    return np.asarray(nodes[:, None] * block + np.arange(block)).ravel()
