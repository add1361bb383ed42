"""A model's fields as arrays for the files, and as DOLFINx functions for users."""

import functools
from collections.abc import Sequence

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import extremes, largest
from darcyx.models.discretisations.model import Model
from darcyx.models.outputs import DomainPart
from darcyx.results.bounds import Readings
from darcyx.results.vtu import Piece

_CELL_TYPES = {
    "triangle": ("triangle", "triangle6"),
    "tetrahedron": ("tetra", "tetra10"),
    "quadrilateral": ("quad",),
    "hexahedron": ("hexahedron",),
}
# For each cell type, in VTK's order: the ends of the edges from the first node that are right-handed, and the nodes of
# the mirror image.
_CELL_ORIENTATIONS = {
    "triangle": ([1, 2], [0, 2, 1]),
    "triangle6": ([1, 2], [0, 2, 1, 5, 4, 3]),
    "quad": ([1, 3], [0, 3, 2, 1]),
    "tetra": ([1, 2, 3], [0, 2, 1, 3]),
    "tetra10": ([1, 2, 3], [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]),
    "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]),
}


class PartSampler:
    """Evaluates the fields of one part: once in each cell at the lowest degree, and else at each cell's own nodes,
    which keeps jumps.
    """

    def __init__(self, model: Model, part: DomainPart) -> None:
        self.part, self._domain = part, model.domain
        domain = model.domain
        self._order = min(max(part.degrees.values()), 1 + domain.simplices) if model.problem.degree else 0
        self._points, self._cell_type = domain.centre, _CELL_TYPES[domain.cell_name][self._order == 2]
        if self._order:
            self._points = basix.create_element(basix.ElementFamily.P, domain.cell_type, self._order).points
        self._expressions = part.fields | ({} if part.reynolds is None else {"reynolds": part.reynolds})
        self._kernel = PointKernel(domain, list(self._expressions.values()), self._points)

    def sample(self, stride: int = 1) -> dict[str, np.ndarray]:
        """Return the present values of all fields by their names, in all cells or in one of every `stride`."""
        cells = self.part.cells
        cells = cells if stride == 1 else cells[self._domain.cell_ids[cells] % stride == 0]
        values = self._kernel(cells).reshape(-1, self._kernel.shape[1])
        return {
            name: values[:, columns] if expression.ufl_shape else values[:, columns.start]
            for (name, expression), columns in zip(self._expressions.items(), self._kernel.columns, strict=True)
        }

    def ranges(self, values: dict[str, np.ndarray]) -> dict[str, tuple[float, float]]:
        """Return the lowest and the highest value of each field over all ranks.

        For a vector, they are those of its length.
        """
        sizes = {name: v if v.ndim == 1 else np.sqrt(np.einsum("ij,ij->i", v, v)) for name, v in values.items()}
        return {name: extremes(self._domain.comm, sizes[name]) for name in self.part.fields}

    def readings(self, values: np.ndarray, with_heights: bool) -> Readings:
        """Return the sampled values of a scalar field together with their cells, and with their elevations if asked."""
        domain, cells = self._domain, self.part.cells
        heights = domain.points_in(cells, self._points)[..., domain.frame.axes[-1]].ravel() if with_heights else 0.0
        return Readings(values, heights, np.repeat(cells, len(self._points)))

    def reynolds(self, values: dict[str, np.ndarray]) -> float | None:
        return largest(self._domain.comm, values["reynolds"]) if "reynolds" in values else None

    @functools.cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and the cells of this rank's part, in VTK's order of nodes."""
        domain, cells = self._domain, self.part.cells
        if self._order:
            points = domain.points_in(cells, self._points).reshape(-1, 3)
            nodes = np.arange(len(points)).reshape(-1, len(self._points))
        else:
            points, nodes = domain.nodes, domain.cell_nodes[cells]
        order = np.argsort(dolfinx.cpp.io.perm_vtk(domain.mesh.topology.cell_type, nodes.shape[1]))
        nodes = np.ascontiguousarray(nodes[:, order], dtype=np.int32)
        # DOLFINx does not mind a cell that is inside out, but VTK gives it a negative volume.
        edges, mirrored = _CELL_ORIENTATIONS[self._cell_type]
        corners = points[:, domain.frame.axes][nodes[:, [0, *edges]]]
        inside_out = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        nodes[inside_out] = nodes[inside_out][:, mirrored]
        return points, nodes

    def piece(self, values: dict[str, np.ndarray], names: tuple[str, ...]) -> Piece:
        """Return the named fields of a sample, with their cells, for writing to a file."""
        chosen = {}
        for name in (name for name in self.part.fields if name in names):
            chosen[name] = np.ascontiguousarray(values[name])
            if values[name].ndim == 2:
                chosen[name] = np.zeros((len(values[name]), 3))
                chosen[name][:, self._domain.frame.axes] = values[name]
        return Piece(self.part.name, self._cell_type, *self._geometry, chosen, self._order > 0)


class Functions:
    """Makes copies of a model's fields in discontinuous spaces, on meshes that have the case's own coordinates."""

    def __init__(self, model: Model, further_parts: Sequence[DomainPart] = ()) -> None:
        self._model = model
        self.names = [*model.problem.physics.fields, *(name for part in further_parts for name in part.fields)]
        self._part_of_field = {name: part for part in [*further_parts, *model.parts[::-1]] for name in part.fields}
        self._meshes: dict[str, dolfinx.mesh.Mesh] = {}
        self._makers: dict[str, tuple[fem.FunctionSpace, PointKernel]] = {}

    def _mesh(self, part: DomainPart) -> dolfinx.mesh.Mesh:
        domain, geometry = self._model.domain, part.mesh.geometry
        origin = domain.origin[list(domain.frame.axes)]
        if origin.any() and part.name not in self._meshes:
            shifted = dolfinx.mesh.create_geometry(
                geometry.index_map(), np.array(geometry.dofmaps[0]), geometry.cmaps[0],
                geometry.x[:, : domain.dimension] + origin, np.array(geometry.input_global_indices),
            )  # fmt: skip
            mesh = type(part.mesh._cpp_object)(domain.comm, part.mesh.topology._cpp_object, shifted._cpp_object)
            self._meshes[part.name] = dolfinx.mesh.Mesh(
                mesh, type(part.mesh.ufl_domain())(part.mesh.ufl_domain().ufl_coordinate_element())
            )
        return self._meshes.get(part.name, part.mesh)

    def make(self, name: str) -> fem.Function:
        """Return the present value of one field as a new DOLFINx function."""
        domain, part = self._model.domain, self._part_of_field[name]
        if name not in self._makers:
            element = basix.ufl.element(
                "DG", domain.cell_name, part.degrees[name], shape=part.fields[name].ufl_shape or None
            )
            space = fem.functionspace(self._mesh(part), element)
            self._makers[name] = space, PointKernel(domain, [part.fields[name]], space.element.interpolation_points)
        space, kernel = self._makers[name]
        function = fem.Function(space, name=name)
        function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = kernel(domain.parents(part.mesh))
        return function
