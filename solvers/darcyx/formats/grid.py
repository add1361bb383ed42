"""Data on a grid, at points or on a mesh's own cells, whatever file they came from."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.maps.coordinates import CoordinateSystem, Reprojection
from darcyx.formats.records import MissingMarks
from darcyx.formats.tables.headings import UnitHints

type Counts = tuple[int, ...]

_LARGE_GRID_VALUES = 100_000  # a grid with more values than this is read by one rank, and a smaller one by all


@dataclass(frozen=True)
class GridRequest:
    """The keys with which a case names gridded data, and what their reader needs to know about the mesh."""

    keyword: str | None = None
    column: int | str | None = None
    layer: int | str | None = None
    grid: Counts | None = None
    rows: str | None = None  # "north-first" or "south-first"
    sheet: str | int | None = None
    missing: MissingMarks = field(default_factory=MissingMarks)
    has_unit: bool = False
    has_scale: bool = False
    cells: Counts | None = None  # the mesh's counts of cells, if it is a box
    is_mesh: bool = False  # whether the file is the mesh as well


@dataclass(frozen=True, eq=False)
class Grid:
    """Gridded or scattered values, with x running fastest and the last axis upwards, and NaN where there
    are no data.
    """

    source: str
    values: np.ndarray
    counts: Counts | None  # None: one value for each of the `points`, or else for each cell of the mesh file
    extent: np.ndarray | None = None  # lower and upper corner; None: the mesh's bounding box
    active: np.ndarray | None = None
    # The edges of uneven cells along each axis, from 0; they are stretched to the extent.
    edges: tuple[np.ndarray | None, ...] = ()
    points: np.ndarray | None = None
    axes: tuple[int, ...] | None = None  # which of x, y and z it is placed in, where the file says so
    in_order: bool = False  # whether the file's rows would lie the same without their coordinates
    length: float | None = None  # the size of its coordinates' unit in metres, if the file gives it
    is_raster: bool = False
    system: CoordinateSystem | None = None
    # For a raster in another system than the mesh. Its pixels are not resampled, and `extent` stays in its own system.
    reprojection: Reprojection | None = None
    names_unit: bool = False  # whether the file gave the unit of its values
    usual_unit: str | None = None  # the unit of its values if the case gives none
    hints: UnitHints = field(default_factory=UnitHints)
    left_out: int = 0  # the number of values, if another rank holds them

    def __post_init__(self) -> None:
        if self.counts and self.size != math.prod(self.counts):
            raise CaseError(
                f"{self.source} has {self.values.size} values, but the grid has {' x '.join(map(str, self.counts))}"
                f" = {math.prod(self.counts)} cells; set `grid` if it differs from the mesh"
            )

    @property
    def size(self) -> int:
        return self.left_out or self.values.size

    @property
    def is_large(self) -> bool:
        return self.size > _LARGE_GRID_VALUES

    def without_values(self) -> "Grid":
        """Return a copy without the values, to send to the ranks that do not need them."""
        active = None if self.active is None else self.active[:0]
        return replace(
            self,
            values=self.values[:0],
            active=active,
            points=None if self.points is None else self.corners,
            left_out=self.size,
        )

    @property
    def corners(self) -> np.ndarray | None:
        """Return the lower and the upper corner of the data, or None if the file does not place them."""
        if self.reprojection and self.extent is not None:
            lattice = np.stack(np.meshgrid(*np.linspace(self.extent[0], self.extent[1], 9).T), axis=-1).reshape(-1, 2)
            points = np.ma.masked_invalid(self.reprojection.to_mesh(lattice))
            return np.array([points.min(axis=0), points.max(axis=0)])
        return self.extent if self.points is None else np.array([self.points.min(axis=0), self.points.max(axis=0)])

    def own_coordinates(self, points: np.ndarray) -> np.ndarray:
        """Return some points of the mesh in the coordinates of `extent`."""
        if not (self.reprojection and self.extent is not None):
            return points
        found = self.reprojection.to_map(points)
        if self.reprojection.source.is_geographic and self.extent[1, 0] > 181:  # its longitudes run from 0 to 360
            found[:, 0] = self.extent[0, 0] + (found[:, 0] - self.extent[0, 0]) % 360
        return found

    def in_metres(self, usual_length: float) -> "Grid":
        """Return the grid with its coordinates in metres. `usual_length` is their unit if the file names none."""
        length = self.length or usual_length
        extent, points = (None if part is None else part * length for part in (self.extent, self.points))
        edges = tuple(None if along is None else along * length for along in self.edges)
        return replace(self, extent=extent, points=points, edges=edges, length=1.0)

    def on_axes(self, dimension: int) -> "Grid":
        """Return the grid without its axis of one cell, if it has more axes than a mesh of this dimension."""
        if self.counts is None or len(self.counts) <= dimension or 1 not in self.counts:
            return self
        single = 2 - self.counts[::-1].index(1)
        counts, edges = ((*along[:single], *along[single + 1 :]) for along in (self.counts, self.edges))
        return replace(self, counts=counts, edges=edges)
