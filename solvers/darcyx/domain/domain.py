"""The distributed mesh at its place in the world, with its regions and its groups of facets."""

import functools
import math
from dataclasses import dataclass, field

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import Constant
from darcyx.assembly.parallel import largest
from darcyx.case.problem import Point, RadialMesh
from darcyx.case.values import Value
from darcyx.domain.sampling import Frame
from darcyx.formats.errors import CaseError, match
from darcyx.formats.grid import Grid


@dataclass(frozen=True, eq=False)
class Groups:
    """The regions and groups of facets of one rank's cells. Each attribute means the same as in `MeshData`."""

    rows: np.ndarray
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    facet_groups: dict[str, np.ndarray] = field(default_factory=dict)
    region_numbers: dict[str, str] = field(default_factory=dict)
    boundary_numbers: dict[str, str] = field(default_factory=dict)
    inner_facets: dict[str, np.ndarray] = field(default_factory=dict)


class Domain(Cells):
    """The mesh of a case. Its DOLFINx mesh is measured from `origin`, so that map coordinates cost no digits, and `x`
    is the true position.
    """

    def __init__(
        self, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh, frame: Frame, origin: np.ndarray, groups: Groups | None
    ) -> None:
        super().__init__(comm, mesh)
        self.frame, self.origin, topology = frame, origin, mesh.topology
        # The cells' numbers in the input mesh, on any number of ranks.
        self.cell_ids: np.ndarray = np.array(topology.original_cell_index)
        self.convex = False  # convexity is known only of a whole box
        groups = groups or Groups(self.cell_ids)
        self.rows, self.regions, self.region_numbers = groups.rows, groups.regions, groups.region_numbers
        self.facet_groups, self.boundary_numbers = groups.facet_groups, groups.boundary_numbers
        self.inner_facets = groups.inner_facets
        self.pieces: np.ndarray | None = None  # if the mesh has separate pieces, the piece of each cell
        # In a refined 3D mesh with a river line: the extents in x and y of the case's own cell that each cell lies in.
        self.own_widths: np.ndarray | None = None
        self.thickness = 1.0
        self.radial: RadialMesh | None = None
        # The user's own DOLFINx functions, copied to these cells.
        self.functions: dict[Value, dolfinx.fem.Function] = {}
        self.gridded: dict[Grid, np.ndarray] = {}  # the values at these cells of the grids that only one rank holds
        local, offset = ufl.SpatialCoordinate(mesh), Constant(mesh, origin)
        self.x = [
            local[frame.axes.index(axis)] + offset[axis] if axis in frame.axes else offset[axis] for axis in range(3)
        ]
        self.elevation = self.x[frame.axes[-1]]

    def set_pieces(self, pieces: np.ndarray) -> None:
        """Record the connected piece of the mesh that each cell belongs to, if there are several."""
        if (count := int(largest(self.comm, pieces)) + 1) > 1:
            self.pieces = pieces
            self.note(f"the mesh falls into {count} pieces that share no facet, so nothing flows between them")

    @property
    def axis_names(self) -> list[str]:
        return ["xyz"[axis] for axis in self.frame.axes]

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """Return the three true coordinates of each geometry node."""
        return self.true_points(self.mesh.geometry.x[:, : self.dimension])

    def true_points(self, points: np.ndarray) -> np.ndarray:
        """Return the three true coordinates of points that are given in the mesh's own."""
        found = np.tile(self.origin, (*points.shape[:-1], 1))
        found[..., self.frame.axes] += points
        return found

    @functools.cached_property
    def midpoints(self) -> np.ndarray:
        """Return the three true coordinates of the midpoint of each cell."""
        return np.asarray(sum(self.nodes[column] for column in self.cell_nodes.T) / self.cell_nodes.shape[1])

    def points_in(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the true coordinates of some reference points in each of these cells."""
        degree = 2 if self.curved else 1
        element = basix.create_element(basix.ElementFamily.P, self.cell_type, degree, basix.LagrangeVariant.equispaced)
        weights = element.tabulate(0, reference)[0, :, :, 0]
        nodes = self.geometry_nodes.take(cells, axis=0)
        # One large product for each coordinate is several times quicker than a small one for each cell.
        return np.moveaxis(np.array([self.nodes[:, axis][nodes] @ weights.T for axis in range(3)]), 0, -1)

    def position(self, point: Point, key: str) -> np.ndarray:
        """Return the three true coordinates of a case's point, which gives those of the mesh's own axes
        or all three.
        """
        if shape := self.radial:
            if len(point) not in (3, 3 - shape.is_plan):
                raise CaseError(f"needs the coordinates x, y{'' if shape.is_plan else ', z'}", key)
            radius = max(math.dist(point[:2], shape.centre), shape.inner)
            height = shape.surfaces[-1] / 2 if shape.is_plan else point[2]
            return np.array([shape.centre[0] + radius, shape.centre[1], height])
        if len(point) not in (self.dimension, 3):
            raise CaseError(f"needs the coordinates {', '.join(self.axis_names)}", key)
        position = self.origin.copy()
        position[list(self.frame.axes)] = np.array(point)[list(self.frame.axes)] if len(point) == 3 else point
        return position

    def sample(self, value: Value, points: np.ndarray, cells: np.ndarray, time: float) -> np.ndarray:
        """Return a scalar value at some points, each of which lies in one of these cells.

        It is NaN where there are no data.
        """
        if isinstance(value.content, Grid) and value.content in self.gridded:
            return np.asarray(self.gridded[value.content][cells])
        if value not in self.functions:
            return self.frame.sample(value, points, self.rows[cells], time)
        local = np.pad((points - self.origin)[:, self.frame.axes], ((0, 0), (0, 3 - self.dimension)))
        return np.ravel(self.functions[value].eval(local, cells))

    def region(self, name: str, key: str) -> np.ndarray:
        """Return a mask of the cells in a region. `key` is blamed if there is no region of that name."""
        name = name if name in self.regions else self.region_numbers.get(name, name)
        return self.regions[match(name, self.regions, "region", key)]
