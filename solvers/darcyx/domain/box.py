"""Box meshes, in a numbering that does not depend on the number of ranks. No rank ever holds a whole one.

A box is divided into grid cells, which are rectangles or cuboids, and each of those may be split into simplices.
"""

import itertools
import math
from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from darcyx.assembly.shares import even_share
from darcyx.case.problem import Box
from darcyx.formats.meshes.mesh_data import MeshData

# The corners of a grid cell are numbered with x as the lowest bit. Number 4 is the centre of a crossed rectangle.
_TRIANGLE_CORNERS = {
    "right": [[0, 1, 3], [0, 2, 3]],
    "left": [[0, 1, 2], [1, 2, 3]],
    "crossed": [[0, 1, 4], [0, 2, 4], [1, 3, 4], [2, 3, 4]],
}
_FLAT_ASPECT_RATIO = 10  # a cell counts as flat if it is this many times wider than high
_TETRAHEDRON_CORNERS = [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)]


def cell_name(box: Box) -> str:
    return (("quadrilateral", "triangle"), ("hexahedron", "tetrahedron"))[len(box.cells) - 2][box.simplices]


def _corner_pattern(box: Box) -> list[list[int]]:
    """Return the corners of each mesh cell within one grid cell."""
    if not box.simplices:
        return [list(range(2 ** len(box.cells)))]
    return _TRIANGLE_CORNERS[box.diagonal] if len(box.cells) == 2 else _TETRAHEDRON_CORNERS


def cell_count(box: Box) -> int:
    return math.prod(box.cells) * len(_corner_pattern(box))


def _share_of_rank(count: int, rank: int, ranks: int) -> np.ndarray:
    return np.r_[even_share(count, rank, ranks)]


def _grid_indices(numbers: np.ndarray, counts: np.ndarray | tuple[int, ...]) -> np.ndarray:
    return np.column_stack(np.unravel_index(numbers, tuple(np.maximum(counts, 1)), order="F"))


def _strides(counts: np.ndarray | tuple[int, ...]) -> np.ndarray:
    return np.asarray(np.cumprod(counts, axis=-1) // np.maximum(counts, 1))


def _corner_numbers(grid_cells: np.ndarray, counts: np.ndarray | tuple[int, ...]) -> np.ndarray:
    strides, dimension = _strides(np.add(counts, 1)), len(counts)
    return np.asarray(
        (_grid_indices(grid_cells, counts) @ strides)[:, None]
        + _grid_indices(np.arange(2**dimension), (2,) * dimension) @ strides
    )


def _split_into_mesh_cells(box: Box, corners: np.ndarray) -> np.ndarray:
    return corners[:, _corner_pattern(box)].reshape(-1, len(_corner_pattern(box)[0]))


def cells(box: Box, rank: int = 0, ranks: int = 1) -> np.ndarray:
    """Return the vertices of the cells in one rank's share of a box."""
    grid_cells = _share_of_rank(math.prod(box.cells), rank, ranks)
    centres = math.prod(np.add(box.cells, 1)) + grid_cells
    return _split_into_mesh_cells(box, np.column_stack([_corner_numbers(grid_cells, box.cells), centres]))


def grid_of(box: Box, simplices: MeshData) -> MeshData:
    """Return the rectangles or cuboids that the simplices of a whole box have been cut from."""
    grid = replace(box, simplices=False)
    return replace(
        simplices, cell=cell_name(grid), cells=cells(grid), rows=simplices.rows[:: len(_corner_pattern(box))]
    )


def split_grid(box: Box, grid: MeshData) -> MeshData:
    """Return a mesh of rectangles or cuboids with each of them cut into a box's simplices."""
    rows = grid.rows.repeat(len(_corner_pattern(box)))
    return replace(grid, cell=cell_name(box), cells=_split_into_mesh_cells(box, grid.cells), rows=rows)


def _coordinates(box: Box, lattice: np.ndarray) -> np.ndarray:
    """Return the coordinates of points that are given in units of grid cells, measured from the lower corner."""
    if box.edges is None:
        return np.asarray(lattice / box.cells * np.subtract(box.upper, box.lower))
    # In a refined box there are several cells between two edges.
    return np.column_stack(
        [
            np.interp(along * (len(edges) - 1) / count, np.arange(len(edges)), np.subtract(edges, edges[0]))
            for along, count, edges in zip(lattice.T, box.cells, box.edges, strict=True)
        ]
    )


def points(box: Box, rank: int = 0, ranks: int = 1) -> np.ndarray:
    """Return one rank's share of a box's vertices, measured from its lower corner."""
    nodes = np.add(box.cells, 1)
    corners = math.prod(nodes)
    numbers = _share_of_rank(corners + (math.prod(box.cells) if box.diagonal == "crossed" else 0), rank, ranks)
    centres = _grid_indices(numbers[numbers >= corners] - corners, box.cells) + 0.5
    return _coordinates(box, np.vstack([_grid_indices(numbers[numbers < corners], nodes), centres]))


def _block_counts(box: Box, ranks: int) -> np.ndarray:
    """Return the number of the ranks' blocks along each axis, such that the blocks are as near to cubes of cells as
    they can be.

    A stack of flat cells stays on one rank while others can be cut, since the solvers' smoothers work along it.
    """
    blocks, widths = np.ones(len(box.cells), dtype=int), np.subtract(box.upper, box.lower) / box.cells
    preference = np.where(widths < widths.max() / _FLAT_ASPECT_RATIO, 1 / _FLAT_ASPECT_RATIO, 1)
    while ranks > 1:
        prime = next(n for n in range(2, ranks + 1) if ranks % n == 0)
        blocks[blocks.size - 1 - np.argmax((preference * box.cells / blocks)[::-1])] *= prime
        ranks //= prime
    return blocks


def block_mesh(box: Box, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    """Return a box mesh of which each rank has made its own block, without ghost cells.

    That avoids DOLFINx's partitioning and reordering.
    """
    blocks, counts = _block_counts(box, comm.size), np.array(box.cells)
    places = _grid_indices(np.arange(comm.size), blocks)
    starts, stops = (-(-(places + shift) * counts // blocks) for shift in (0, 1))
    # A vertex belongs to the block of the grid cell above it, or on the far side to that of the grid cell below.
    owned = (stops - starts + (stops == counts)) * (stops > starts)
    sizes, start = (stops - starts)[comm.rank], starts[comm.rank]
    lattice = start + _grid_indices(np.arange((sizes + 1).prod() if sizes.all() else 0), sizes + 1)
    owners = (np.minimum(lattice, counts - 1) * blocks // counts) @ _strides(blocks)
    order = np.argsort(owners != comm.rank, kind="stable")
    lattice, owners, mine = lattice[order], owners[order], int(owned[comm.rank].prod())
    first = np.cumsum(owned.prod(axis=1)) - owned.prod(axis=1)
    others = owners[mine:]
    ghosts = first[others] + ((lattice[mine:] - starts[others]) * _strides(owned)[others]).sum(axis=1)
    vertex_map = dolfinx.common.IndexMap(comm, mine, ghosts.astype(np.int64), others.astype(np.int32), 1202)

    grid_cells, per_grid_cell = np.arange(sizes.prod()), len(_corner_pattern(box))
    vertices = np.ascontiguousarray(
        _split_into_mesh_cells(box, np.argsort(order).astype(np.int32)[_corner_numbers(grid_cells, sizes)])
    )
    numbers = ((start + _grid_indices(grid_cells, sizes)) @ _strides(counts))[:, None] * per_grid_cell + np.arange(
        per_grid_cell
    )
    element = basix.ufl.element("Lagrange", cell_name(box), 1, shape=(counts.size,))
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.to_type(cell_name(box)), vertex_map, dolfinx.common.IndexMap(comm, len(vertices)),
        dolfinx.graph.adjacencylist(vertices)._cpp_object, numbers.ravel(),
    )  # fmt: skip
    coordinate_map = dolfinx.fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(
        vertex_map, vertices, coordinate_map, _coordinates(box, lattice), lattice @ _strides(counts + 1)
    )
    return dolfinx.mesh.Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))
