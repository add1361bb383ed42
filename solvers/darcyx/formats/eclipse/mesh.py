"""A deck's grid as a mesh of hexahedra: x along I, y along J, and z the negative of the depth."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.eclipse.deck import read_deck
from darcyx.formats.eclipse.effects import active_cells, refuse_unhonoured
from darcyx.formats.eclipse.geometry import depths_at_column_centres, read_geometry
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_cells
from darcyx.formats.meshes.mesh_data import MeshData, structured_mesh

_MAX_FACE_SHIFT = 0.05  # moving a cell's faces by more than this fraction of its thickness gives a warning


def read_deck_mesh(path: Path, account: Account) -> tuple[MeshData, float | None]:
    """Return a deck's active cells as a mesh, and the size of its unit in metres if it names one."""
    deck = read_deck(path)
    if (shape := deck.dimensions) is None:
        raise CaseError(f"{deck.name} has no DIMENS or SPECGRID")
    check_cells(np.prod(shape, dtype=float), 1, "mesh.file")
    refuse_unhonoured(deck, shape, "mesh", account)
    geometry = read_geometry(deck, shape)
    x, y, depths = geometry.x, geometry.y, geometry.depths
    if x is None or y is None or depths is None:
        raise CaseError(f"to be the mesh, {deck.name} needs DX, DY and DZ, or DXV, DYV and DZV")
    active = active_cells(deck, shape, geometry)
    corners = geometry.corner_depths
    if corners is None:
        corners = _corner_depths(deck.name, x, y, depths, account)
    points = np.stack(np.broadcast_arrays(x, y[:, None], -corners[::-1]), axis=-1).reshape(-1, 3)
    data = structured_mesh(points, shape)
    nodes = np.arange(len(points)).reshape(corners.shape)
    faces = {
        name: structured_mesh(points, shape[:2]).cells[:, [0, 1, 3, 2]] + nodes[k, 0, 0]
        for name, k in (("bottom", 0), ("top", -1))
    }
    layers = shape[2] - data.rows // (shape[0] * shape[1])
    data = replace(data, facet_groups=faces, regions={f"layer{k}": layers == k for k in range(1, shape[2] + 1)})
    account.notes.append(
        f"the mesh is the {' x '.join(map(str, shape))} grid of {deck.name}, in {deck.system or 'the mesh unit'}"
        " units; z is minus the depth, and layer1 the top"
    )
    if active is not None:
        account.notes.append(f"{(~active).sum()} of the {active.size} cells of {deck.name} are inactive and left out")
        if not active.any():
            raise CaseError(f"{deck.name} has no active cell")
        data = data.keep(active[::-1].ravel())
    return data, deck.length


def _corner_depths(name: str, x: np.ndarray, y: np.ndarray, depths: np.ndarray, account: Account) -> np.ndarray:
    """Return the depths at the columns' corners, from those in their middles.

    A simulator joins neighbours whatever their depths, so the steps between columns become slopes.
    """
    top = _interpolate_to_edges(_interpolate_to_edges(depths[:1], x).swapaxes(1, 2), y).swapaxes(1, 2)
    thickness = np.diff(depths, axis=0)
    at_corners = _interpolate_to_edges(_interpolate_to_edges(thickness, x, 0.5).swapaxes(1, 2), y, 0.5).swapaxes(1, 2)
    corners = np.concatenate([top, top + at_corners.cumsum(axis=0)])
    middles = depths_at_column_centres(corners)
    changed = (
        np.abs(np.diff(middles, axis=0) - thickness) / thickness.mean(axis=(1, 2), keepdims=True).clip(1e-300)
    ).max()
    moved = np.abs(middles - depths).max() / thickness.sum(axis=0).mean()
    if max(changed, moved) > _MAX_FACE_SHIFT:
        account.warnings.append(
            f"TOPS or DZ in {name} jumps between columns. The mesh joins them by slopes, which changes a cell's"
            f" thickness by up to {changed:.0%} and its depth by up to {moved:.0%} of the whole grid's thickness"
        )
    return corners


def _interpolate_to_edges(values: np.ndarray, edges: np.ndarray, least: float | None = None) -> np.ndarray:
    """Interpolate values along the last axis from the cells' middles to their edges.

    The two outer edges keep at least the fraction `least` of their cell's value.
    """
    from scipy.interpolate import make_interp_spline

    if values.shape[-1] == 1:
        return np.repeat(values, 2, axis=-1)
    found = make_interp_spline((edges[1:] + edges[:-1]) / 2, values, k=1, axis=-1)(edges)
    if least is not None:
        found[..., [0, -1]] = np.maximum(found[..., [0, -1]], least * values[..., [0, -1]])
    return np.asarray(found)
