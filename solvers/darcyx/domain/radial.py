"""The mesh of an axisymmetric case: a vertical section along x, from the wall of its well to its outer edge."""

import itertools
import math
from dataclasses import replace

import numpy as np

from darcyx.case.problem import RadialMesh
from darcyx.formats.limits import check_cells
from darcyx.formats.meshes.mesh_data import MeshData, structured_mesh

WALL = "\0wall"  # the group of the facets on the wellbore, under a name that no case can give
# The height of the cells at a screen's end, where the inflow is singular, in radii of the well.
_CELL_HEIGHT_AT_SCREEN_END = 0.25
_VERTICAL_GROWTH = 2  # the growth of the cells in height, relative to their growth along the radius


def radial_mesh(shape: RadialMesh) -> MeshData:
    """Return the quadrilaterals of a radial mesh, which are graded from the wellbore and from the ends of
    its screen.
    """
    radii = shape.inner + _graded_edges(shape.outer - shape.inner, shape.first, shape.growth, shape.size)
    heights = _edge_elevations(shape)
    counts = (radii.size - 1, heights.size - 1)
    check_cells(math.prod(counts), 1, "mesh")
    x, y = shape.centre
    data = structured_mesh(
        np.stack(np.broadcast_arrays(x + radii, y, heights[:, None]), axis=-1).reshape(-1, 3), counts
    )
    nodes = np.arange(len(data.points)).reshape(heights.size, radii.size)
    sides = {WALL: nodes[:, 0], "rim": nodes[:, -1]} | ({} if shape.is_plan else {"bottom": nodes[0], "top": nodes[-1]})
    layer = np.searchsorted(shape.surfaces, data.midpoints()[:, 2])
    regions = {} if shape.is_plan else {f"layer{i}": layer == i for i in range(1, len(shape.surfaces))}
    groups = {name: np.column_stack([along[:-1], along[1:]]) for name, along in sides.items()}
    note = (
        f"the case is axisymmetric about ({x:.9g}, {y:.9g}): whatever it gives along x from there holds in all"
        " directions, and vectors have a radial and a vertical part"
    )
    return replace(data, regions=regions, facet_groups=groups, structure=None).with_notes(note)


def _graded_edges(length: float, first: float, growth: float, largest: float) -> np.ndarray:
    """Return edges from 0 to `length`, for cells whose size is `first` + `growth` × the distance, up to `largest`."""
    first = min(first, largest)
    bend = min((largest - first) / growth, length)
    growing = math.log1p(growth * bend / first) / math.log1p(growth)  # the number of cells that still grow
    count = growing + (length - bend) / largest
    check_cells(count, 1, "mesh.size")
    cells = np.linspace(0, count, math.ceil(count - 1e-9) + 1)
    edges = first / growth * np.expm1(np.minimum(cells, growing) * math.log1p(growth))
    return np.append((edges + np.maximum(cells - growing, 0) * largest)[:-1], length)


def _edge_elevations(shape: RadialMesh) -> np.ndarray:
    """Return the elevations of the cells' edges: even in each layer, but finer towards the ends of a partially
    penetrating screen.
    """
    ends = [end for end in shape.screen if shape.surfaces[0] < end < shape.surfaces[-1]]
    first, growth = _CELL_HEIGHT_AT_SCREEN_END * shape.inner, _VERTICAL_GROWTH * shape.growth
    edges = [np.array(shape.surfaces[:1])]
    for (bottom, top), count in zip(itertools.pairwise(shape.surfaces), shape.layers, strict=True):
        for low, high in itertools.pairwise([bottom, *(end for end in ends if bottom < end < top), top]):
            largest = (top - bottom) / count
            if not ends:
                edges.append(np.linspace(low, high, count + 1)[1:])
                continue
            sizes = [first + growth * min(abs(side - end) for end in ends) for side in (low, high)]
            upwards, downwards = (_graded_edges((high - low) / 2, size, growth, largest) for size in sizes)
            edges += [low + upwards[1:], high - downwards[-2::-1]]
    return np.concatenate(edges)
