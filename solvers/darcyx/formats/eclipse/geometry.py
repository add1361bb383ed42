"""The shape of a deck's grid: rectangular in plan, with layers of any depth and thickness."""

import itertools
from dataclasses import dataclass

import numpy as np

from darcyx.formats.eclipse.deck import Deck, Shape
from darcyx.formats.errors import CaseError

_SIZE_TOLERANCE = 1e-4  # sizes within this fraction are equal, since decks are written with few digits


@dataclass(frozen=True, eq=False)
class Geometry:
    """The edges and depths of a deck's cells, in the deck's unit. A part that the deck does not give is None."""

    x: np.ndarray | None  # the edges of the columns
    y: np.ndarray | None
    depths: np.ndarray | None  # the depths of the cells' tops and of the last bottom, in the middle of each column
    corner_depths: np.ndarray | None = None  # the same at the columns' corners, in a corner-point grid

    @property
    def thickness(self) -> np.ndarray | None:
        return None if self.depths is None else np.diff(self.depths, axis=0)

    def volumes(self) -> np.ndarray | None:
        if self.x is None or self.y is None or self.thickness is None:
            return None
        return np.asarray(self.thickness * np.abs(np.outer(np.diff(self.y), np.diff(self.x))))


def read_geometry(deck: Deck, shape: Shape) -> Geometry:
    """Return the geometry of a Cartesian deck, or of a corner-point deck that is Cartesian in effect."""
    if deck.last("COORD", "ZCORN"):
        return _corner_point_geometry(deck, shape)
    dx, dy, dz = (_cell_sizes(deck, shape, axis) for axis in range(3))
    x, y = _cell_edges(deck, "DX", "I", dx), _cell_edges(deck, "DY", "J", None if dy is None else dy.swapaxes(1, 2))
    if dz is None:
        return Geometry(x, y, None)
    below_top = np.concatenate([np.zeros((1, *dz.shape[1:])), dz.cumsum(axis=0)])
    if (keyword := deck.last("DEPTHZ")) and keyword.records:
        top = _array_of_shape(deck, "DEPTHZ", (shape[1] + 1, shape[0] + 1))
        corners = top + below_top[:, :1, :1]
        return Geometry(x, y, depths_at_column_centres(corners), corners)
    tops = deck.array("TOPS", shape) if "TOPS" in deck.arrays else np.zeros((1, 1, 1))
    if np.isnan(tops[0]).any():
        raise CaseError(f"TOPS in {deck.name} does not cover the top layer")
    if (np.abs(tops - tops[0] - below_top[:-1]) > 0.01 * dz.mean()).any() and "TOPS" in deck.arrays:
        raise CaseError(f"TOPS in {deck.name} leaves gaps or overlaps between the layers; give it for the top one only")
    return Geometry(x, y, tops[0] + below_top)


def _cell_edges(deck: Deck, name: str, index: str, sizes: np.ndarray | None) -> np.ndarray | None:
    """Return the cell edges from sizes that may vary along their last axis only."""
    if sizes is not None and not (np.allclose(sizes, sizes[0, 0], _SIZE_TOLERANCE, 0) and sizes.min() > 0):
        raise CaseError(f"{name} in {deck.name} must be positive and vary with {index} alone, or cells do not meet")
    return None if sizes is None else np.cumsum([0, *sizes[0, 0]])


def _cell_sizes(deck: Deck, shape: Shape, axis: int) -> np.ndarray | None:
    """Return each cell's size along an axis, from DXV or DX and their like, or None if the deck has neither."""
    name = "D" + "XYZ"[axis]
    if f"{name}V" in deck.arrays:
        along = _array_of_shape(
            deck, f"{name}V", tuple(count if i == axis else 1 for i, count in enumerate(shape))[::-1]
        )
        return np.broadcast_to(along, shape[::-1])
    if name not in deck.arrays:
        return None
    sizes = deck.array(name, shape)
    for above, layer in itertools.pairwise(sizes):
        layer[...] = np.where(np.isnan(layer), above, layer)
    if not (sizes >= 0).all():
        raise CaseError(f"{name} in {deck.name} is missing or negative in some cells")
    return sizes


def _array_of_shape(deck: Deck, name: str, shape: tuple[int, ...]) -> np.ndarray:
    keyword = deck.last(name)
    values = keyword.records[0].numbers() if keyword and keyword.records else np.empty(0)
    if values.size != np.prod(shape) or np.isnan(values).any():
        raise CaseError(f"{name} in {deck.name} has {values.size} values, but the grid needs {np.prod(shape)}")
    return values.reshape(shape)


def depths_at_column_centres(corners: np.ndarray) -> np.ndarray:
    """Return the depths in the middles of the columns, from those at their corners."""
    return np.asarray((corners[:, 1:, 1:] + corners[:, 1:, :-1] + corners[:, :-1, 1:] + corners[:, :-1, :-1]) / 4)


def _corner_point_geometry(deck: Deck, shape: Shape) -> Geometry:
    """Return the geometry of a corner-point grid, which must have upright pillars in rows and no faults."""
    nx, ny, nz = shape
    pillars = _array_of_shape(deck, "COORD", (ny + 1, nx + 1, 2, 3))
    zcorn = _array_of_shape(deck, "ZCORN", (2 * nz, 2 * ny, 2 * nx))
    x, y = pillars[0, :, 0, 0], pillars[:, 0, 0, 1]
    slack = _SIZE_TOLERANCE * min(np.abs(np.diff(x)).min(), np.abs(np.diff(y)).min())
    in_rows = np.allclose(pillars[..., 0], x[:, None], 0, slack) and np.allclose(
        pillars[..., 1], y[:, None, None], 0, slack
    )
    corners = zcorn[np.ix_(*([*range(0, 2 * count, 2), 2 * count - 1] for count in (nz, ny, nx)))]
    expanded = corners[np.ix_(*((np.arange(2 * count) + 1) // 2 for count in (nz, ny, nx)))]
    if not in_rows or not np.allclose(zcorn, expanded, 0, _SIZE_TOLERANCE * np.ptp(zcorn) / nz):
        fault = (
            "ZCORN has faults or gaps" if in_rows else "the pillars of COORD are not upright and in rows along x and y"
        )
        raise CaseError(f"{deck.name} is a corner-point grid in which {fault}, and that geometry is not supported")
    return Geometry(x, y, depths_at_column_centres(corners), corners)
