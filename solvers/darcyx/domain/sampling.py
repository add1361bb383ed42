"""Evaluating the values of a case at points with NumPy, for data files, for selections and for checks."""

import functools
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from darcyx.case import formulas
from darcyx.case.values import CellData, OwnFunction, PythonFunction, Series, Value
from darcyx.formats.errors import CaseError, match
from darcyx.formats.grid import Grid


@dataclass(frozen=True, eq=False)
class Frame:
    """The position and the cell data of a mesh as its file or box gives it, before inactive cells are removed."""

    axes: tuple[int, ...]  # which of x, y and z it extends in
    lower: np.ndarray  # the corners of the bounding box, with three coordinates each
    upper: np.ndarray
    rows: int  # the number of cells in the file
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    # The cell data that cannot be used, each with the reason.
    refused_data: dict[str, str] = field(default_factory=dict)
    edges: tuple[tuple[float, ...], ...] = ()  # the cells' edges along each axis of an uneven box
    structure: tuple[int, ...] | None = None  # the counts of a structured grid whose cells the rows number
    layered: bool = False  # whether the mesh was made of layers, so that a map holds at all depths
    own_rows: np.ndarray | None = None  # this rank's rows in rising order, if `cell_data` has only those

    @property
    def slack(self) -> float:
        """Return the distance within which two coordinates count as the same."""
        return float(1e-10 * (self.upper - self.lower).max() + 1e-15 * np.abs([self.lower, self.upper]).max())

    def place(self, point: np.ndarray) -> str:
        """Return a point's coordinates along the mesh's axes as text, for messages."""
        return "(" + ", ".join(f"{point[axis]:.9g}" for axis in self.axes) + ")"

    def evaluate(self, node: formulas.Node, points: np.ndarray, time: float = 0.0, slack: float = 0.0) -> np.ndarray:
        variables = dict(zip("xyz", points.T, strict=True)) | {"t": time}
        return np.broadcast_to(formulas.evaluate(node, variables, slack), len(points))

    def select(self, condition: formulas.Node, points: np.ndarray) -> np.ndarray:
        """Return a mask of the points at which a condition holds."""
        return np.asarray(self.evaluate(condition, points, slack=self.slack) != 0)

    def sample(self, value: Value, points: np.ndarray, rows: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Return a scalar value at some points, which lie in the file's cells `rows`.

        It is NaN where there are no data.
        """
        match content := value.content:
            case formulas.Node():
                return self.evaluate(content, points, time)
            case Series():
                return np.full(len(points), content.before(time))
            case PythonFunction():
                return self.call(value, points, time, ())
            case OwnFunction():
                raise CaseError("cannot be a DOLFINx function; give a condition or a Python function", value.key)
            case CellData():
                name = match(content.name, self.cell_data, "cell data of the mesh", value.key)
                if name in self.refused_data:
                    raise CaseError(self.refused_data[name], value.key)
                data = self.cell_data_in_rows(name, rows)
                if np.prod(data.shape[1:]) != 1:
                    raise CaseError(f"'{content.name}' has several components; give one value for each cell", value.key)
                return np.asarray(content.scale.to_si(data.ravel()), dtype=float)
        assert isinstance(content, Grid)
        return self.grid_values_at(value.key, content, content.values, points, rows)

    def cell_data_in_rows(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Return the named cell data in these of the file's cells."""
        return np.asarray(self.cell_data[name][rows if self.own_rows is None else self.own_rows.searchsorted(rows)])

    def call(self, value: Value, points: np.ndarray, time: float, shape: tuple[int, ...]) -> np.ndarray:
        """Return the values of a user's Python function at some points, each of this shape."""
        assert isinstance(value.content, PythonFunction)
        try:
            result = value.content(points.T, time)
            return np.broadcast_to(result[..., None] if result.shape == shape else result, (*shape, len(points))).T
        except Exception as error:
            raise CaseError(
                f"the function must map arrays of points to arrays of values: {error!r}", value.key
            ) from error

    def grid_values_at(
        self, key: str, grid: Grid, values: np.ndarray, points: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return, at each point, the value of the grid's cell that it lies in, or of the nearest of the grid's
        scattered points.
        """
        if grid.points is not None:
            return _nearest_values(grid.points, values, points[:, self._axes_of(key, grid)])
        if grid.counts is None:
            if values.size != self.rows:
                raise CaseError(
                    f"{grid.source} has {values.size} values, but the mesh has {self.rows} cells; or give `grid`", key
                )
            return np.asarray(values[rows], dtype=float)
        if grid.extent is None and grid.counts == self.structure:
            return np.asarray(values[rows], dtype=float)
        grid = grid.on_axes(len(self.axes))
        counts = list(grid.counts or ())
        # The offset settles points on a grid line in the same way in all units.
        index = np.floor(self._in_grid_units(key, grid, points) + 1e-6).astype(np.int64)
        inside = ((index >= 0) & (index < counts)).all(axis=1)
        return np.where(inside, values[np.ravel_multi_index(tuple(index.T), counts, order="F", mode="clip")], np.nan)

    def _axes_of(self, key: str, grid: Grid) -> list[int]:
        """Return the axes of the mesh along which a grid's own axes lie."""
        count = len(grid.counts or grid.axes or ())
        fits = count == len(self.axes) or (count < len(self.axes) and (grid.extent is not None or self.layered))
        if grid.axes is None and not fits:
            raise CaseError(
                f"the grid {list(grid.counts or ())} of {grid.source} does not fit a {len(self.axes)}D mesh", key
            )
        if grid.axes is None:
            return list(self.axes[:count])
        if set(grid.axes) <= set(self.axes):
            return list(grid.axes)
        if count == len(self.axes):  # this is a vertical section, whose height one of the two calls y and the other z
            return list(self.axes)
        raise CaseError(f"the points of {grid.source} vary in more directions than the mesh does", key)

    def _in_grid_units(self, key: str, grid: Grid, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of some points in units of a grid's cells, from its lower corner."""
        axes, counts = self._axes_of(key, grid), grid.counts or ()
        lower, upper = (self.lower[axes], self.upper[axes]) if grid.extent is None else grid.extent
        places = (grid.own_coordinates(points[:, axes]) - lower) / (upper - lower) * counts
        for i, count in enumerate(counts):
            if (shares := self._uneven_edges(grid, i)) is not None:
                places[:, i] = np.interp(places[:, i] / count, shares, np.arange(count + 1))
        return np.asarray(places)

    def is_by_cell(self, grid: Grid) -> bool:
        """Return whether gridded data give one value for each cell of the mesh as it was read."""
        return grid.points is None and (grid.counts is None or (grid.extent is None and grid.counts == self.structure))

    def grid_lines(self, key: str, grid: Grid) -> dict[int, np.ndarray]:
        """Return the edges of a grid's cells in its own coordinates, by axis; nothing for scattered points."""
        if grid.points is not None:
            return {}
        grid = grid.on_axes(len(self.axes))
        axes, lines = self._axes_of(key, grid), {}
        lower, upper = (self.lower[axes], self.upper[axes]) if grid.extent is None else grid.extent
        for i, count in enumerate(grid.counts or ()):
            shares = self._uneven_edges(grid, i)
            lines[axes[i]] = lower[i] + (upper[i] - lower[i]) * (
                np.arange(count + 1) / count if shares is None else shares
            )
        return lines

    def _uneven_edges(self, grid: Grid, i: int) -> np.ndarray | None:
        """Return where the edges of a grid's cells lie along its axis `i`, from 0 to 1; None if they are even."""
        edges = grid.edges[i] if grid.edges else None
        if grid.extent is None and i < len(self.edges) and len(self.edges[i]) == (grid.counts or ())[i] + 1:
            edges = np.array(self.edges[i])  # a grid with as many cells as an uneven box has that box's cells
        return None if edges is None else (edges - edges[0]) / np.ptp(edges)

    def smooth(self, value: Value, points: np.ndarray) -> np.ndarray:
        """Return a value at some nodes, interpolated linearly between the points of gridded data.

        The nodes may lie on the data's edge.
        """
        grid = value.content
        if not isinstance(grid, Grid):
            return self.sample(value, points, np.zeros(len(points), dtype=int))
        if grid.points is not None:
            return _interpolate_scattered(grid.points, grid.values, points[:, self._axes_of(value.key, grid)])
        if grid.counts is None:
            raise CaseError(f"{grid.source} needs `grid` to say how its values lie", value.key)
        grid = grid.on_axes(2)
        return _interpolate_grid(
            grid.values.reshape(grid.counts or (), order="F"), self._in_grid_units(value.key, grid, points)
        )

    def is_coarser_than(self, grid: Grid) -> bool:
        """Return whether the mesh has clearly fewer cells than a grid has over the same area."""
        if grid.extent is None or grid.counts is None or len(grid.counts) != len(self.axes):
            return grid.extent is None and grid.size > self.rows
        share = ((self.upper - self.lower)[list(self.axes)] / np.ptp(np.asarray(grid.corners), axis=0)).prod()
        return bool(share * grid.size > 1.5 * self.rows)

    @property
    def span(self) -> str:
        """Return the two corners of the mesh's bounding box as text, for messages."""
        return f"{self.place(self.lower)} to {self.place(self.upper)} m"

    def extent_of_data(self, value: Value) -> str:
        """Return the end of a message about a gap in gridded data, which gives their extent, or nothing if they have
        none.
        """
        grid = value.content
        if not isinstance(grid, Grid) or (corners := grid.corners) is None:
            return ""
        low, high = (", ".join(f"{x:.9g}" for x in corner) for corner in corners)
        return f"; {grid.source} spans ({low}) to ({high}) m"


def _nearest_values(known: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the value of the nearest known point, or NaN for a point that is further outside them than
    they lie apart.
    """
    reach = np.array([np.diff(np.sort(along)).max() for along in known.T])
    reach = np.maximum(reach, np.ptp(known, axis=0) / len(known) ** (1 / known.shape[1]))
    near = ((points >= known.min(axis=0) - reach) & (points <= known.max(axis=0) + reach)).all(axis=1)
    return np.where(near, values[_search_tree(known.tobytes(), known.shape[1]).query(points)[1]], np.nan)


@functools.lru_cache(maxsize=4)  # cells are sampled a few thousand at a time
def _search_tree(points: bytes, dimension: int) -> Any:
    from scipy.spatial import KDTree

    return KDTree(np.frombuffer(points).reshape(-1, dimension))


def _interpolate_scattered(known: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return scattered data interpolated linearly, and the nearest value just outside their convex hull."""
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    known, values = known[~np.isnan(values)], values[~np.isnan(values)]
    outside = _nearest_values(known, values, points)
    try:
        inside = np.ravel(griddata(known - known[0], values, points - known[0]))
    except QhullError:  # the points lie on one line
        return outside
    return np.where(np.isnan(inside), outside, inside)


def _interpolate_grid(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return a grid interpolated bilinearly, up to its edge.

    Beside a gap, only those of the four cells that have a value count.
    """
    counts = np.array(values.shape)
    first = np.clip(np.floor(places - 0.5).astype(np.int64), 0, np.maximum(counts - 2, 0))
    shares = np.where(counts > 1, places - 0.5 - first, 0)
    corners = np.array(list(itertools.product((0, 1), repeat=len(counts))))
    found = np.array([values[tuple(np.minimum(first + corner, counts - 1).T)] for corner in corners])
    weights = np.where(corners[:, None], shares, 1 - shares).prod(axis=2)
    weights = np.where(np.isnan(found).any(axis=0), ~np.isnan(found) * (weights.clip(0) + 1e-9), weights)
    covered = ((places >= -1e-3) & (places <= counts + 1e-3)).all(axis=1) & weights.any(axis=0)
    return np.where(covered, np.nansum(weights * found, axis=0) / np.where(covered, weights.sum(axis=0), 1), np.nan)
