"""Making a layered 3D mesh from a mesh in plan and the elevations of its surfaces."""

from dataclasses import replace

import numpy as np

from darcyx.case.problem import Layers
from darcyx.domain.sampling import Frame
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_cells
from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.formats.meshes.splitting import as_tetrahedra, as_triangles, has_distinct_vertices

# A layer thinner than this share of the whole height has pinched out, but for a raster's rounding.
_PINCH_OUT_SHARE = 1e-6


def layered_mesh(plan: MeshData, frame: Frame, layers: Layers, positions: np.ndarray) -> MeshData:
    """Return the layered mesh, of tetrahedra from triangles or hexahedra from quadrilaterals.

    `positions` has its levels, in units of the case's own layers of cells. Cells are dropped where a layer pinches out.
    """
    if frame.axes != (0, 1):
        raise CaseError("need a 2D mesh in x and y", "mesh.surfaces")
    total, own_layers = positions.size - 1, positions[:-1].astype(int)
    check_cells(3 * len(plan.cells) * total, 1, "mesh.layers")
    plan = plan.straightened()
    own = _node_elevations(plan, frame, layers)
    levels = np.vstack([own[own_layers] + (positions[:-1, None] % 1) * np.diff(own, axis=0)[own_layers], own[-1]])
    count = len(plan.points)
    nodes = np.arange(levels.size).reshape(levels.shape)
    # A node that coincides with the one below it is merged with that node.
    merged = np.maximum.accumulate(np.where(np.diff(levels, axis=0, prepend=np.nan) == 0, 0, nodes), axis=0).ravel()
    pinched = bool((merged != nodes.ravel())[np.isin(nodes % count, plan.cells).ravel()].any())
    if plan.cell == "quadrilateral" and (pinched or plan.invalid_cells().size):
        plan = plan.as_triangles().with_notes(
            "the layers are cut into tetrahedra, since some hexahedra would be degenerate"
        )

    def stacked(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower = (rows + count * np.arange(total)[:, None, None]).reshape(-1, rows.shape[1])
        return lower, lower + count

    def as_facets(faces: np.ndarray) -> np.ndarray:
        facets = merged[as_triangles(faces).reshape(-1, 3) if plan.cell == "triangle" else faces]
        return np.asarray(facets[has_distinct_vertices(facets)])

    def walls(edges: np.ndarray) -> np.ndarray:
        lower, upper = stacked(edges)
        return as_facets(np.hstack([lower, upper[:, ::-1]]))

    cells, parents = np.hstack(stacked(plan.cells)), np.arange(total * len(plan.cells))
    floor = plan.cells if plan.cell == "triangle" else plan.cells[:, [0, 1, 3, 2]]
    if plan.cell == "triangle":
        cells, parents = as_tetrahedra(cells)
    kept = has_distinct_vertices(merged[cells])
    if not kept.any():
        raise CaseError("enclose nothing: the top lies on the bottom", "mesh.surfaces")
    level, column = np.divmod(parents[kept], len(plan.cells))
    between = np.repeat(np.arange(len(layers.counts)), layers.counts).repeat(frame.rows)
    groups = {"bottom": as_facets(floor), "top": as_facets(floor + total * count)}
    groups["sides"] = walls(plan.facets[plan.is_outer])
    return replace(
        plan,
        cell="tetrahedron" if plan.cell == "triangle" else "hexahedron",
        points=np.column_stack([np.tile(plan.points[:, :2], (total + 1, 1)), levels.ravel()]),
        cells=merged[cells[kept]],
        rows=plan.rows[column] + own_layers[level] * frame.rows,
        regions={f"layer{i + 1}": between == i for i in range(len(layers.counts))}
        | {name: np.tile(members, len(own) - 1) for name, members in plan.regions.items()},
        cell_data={name: np.concatenate([values] * (len(own) - 1)) for name, values in plan.cell_data.items()},
        facet_groups=groups | {name: walls(edges) for name, edges in plan.facet_groups.items()},
        structure=plan.structure and (*plan.structure, len(own) - 1),
    )


def _node_elevations(plan: MeshData, frame: Frame, layers: Layers) -> np.ndarray:
    """Return the elevations of the nodes, by level from the bottom and by point of the plan."""
    used = np.unique(plan.cells)
    surfaces = np.zeros((len(layers.surfaces), len(plan.points)))
    for surface, value in zip(surfaces, layers.surfaces, strict=True):
        surface[used] = frame.smooth(value, plan.points[used])
        if not np.isfinite(surface).all():
            place = frame.place(plan.points[np.isfinite(surface).argmin()])
            raise CaseError(f"has no value at {place}{frame.extent_of_data(value)}", value.key)
    slack = _PINCH_OUT_SHARE * np.ptp(surfaces[:, used]) + 2e-7 * np.abs(surfaces).max()
    for below, above, value in zip(surfaces, surfaces[1:], layers.surfaces[1:], strict=False):
        if (above < below - slack).any():
            worst = (above - below).argmin()
            raise CaseError(
                f"lies {(below - above)[worst]:.4g} m below the surface before it at {frame.place(plan.points[worst])};"
                " list them from the bottom up. They may touch, but not cross",
                value.key,
            )
        above[...] = np.where(above < below + slack, below, above)
    steps = [
        below + np.linspace(0, 1, count, endpoint=False)[:, None] * (above - below)
        for below, above, count in zip(surfaces, surfaces[1:], layers.counts, strict=False)
    ]
    return np.vstack([*steps, surfaces[-1]])
