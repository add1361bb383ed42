"""Values of a case at points, in NumPy: for data files, for selections and for checks."""

from dataclasses import dataclass, field

import numpy as np

from darcyx.case import formulas
from darcyx.case.values import CellData, OwnFunction, PythonFunction, Series, Value
from darcyx.formats.errors import CaseError, match
from darcyx.formats.grids import Grid


@dataclass(frozen=True, eq=False)
class Frame:
    """Where the mesh lies, as its file or box has it, before inactive cells are removed."""

    axes: tuple[int, ...]  # which of x, y and z it extends in
    lower: np.ndarray  # three coordinates each
    upper: np.ndarray
    rows: int  # cells in the file
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def slack(self) -> float:
        """Coordinates closer than this are the same."""
        return float(1e-10 * (self.upper - self.lower).max() + 1e-15 * np.abs([self.lower, self.upper]).max())

    def place(self, point: np.ndarray) -> str:
        return "(" + ", ".join(f"{point[axis]:.9g}" for axis in self.axes) + ")"

    def evaluate(self, node: formulas.Node, points: np.ndarray, time: float = 0.0, slack: float = 0.0) -> np.ndarray:
        variables = dict(zip("xyz", points.T, strict=True)) | {"t": time}
        return np.broadcast_to(formulas.evaluate(node, variables, slack), len(points))

    def select(self, condition: formulas.Node, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.evaluate(condition, points, slack=self.slack) != 0)

    def sample(self, value: Value, points: np.ndarray, rows: np.ndarray, time: float = 0.0) -> np.ndarray:
        """A scalar value at points, each in the file's cell `rows`; NaN where there is no data."""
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
                data = self.cell_data[match(content.name, self.cell_data, "cell data of the mesh", value.key)]
                if data.size != len(data):
                    raise CaseError(f"'{content.name}' has several components; give one value for each cell", value.key)
                return np.asarray(data.ravel()[rows] * content.factor, dtype=float)
        assert isinstance(content, Grid)
        return self.on_grid(value.key, content, content.values, points, rows)

    def call(self, value: Value, points: np.ndarray, time: float, shape: tuple[int, ...]) -> np.ndarray:
        assert isinstance(value.content, PythonFunction)
        try:
            result = value.content(points.T, time)
            return np.broadcast_to(result[..., None] if result.shape == shape else result, (*shape, len(points))).T
        except Exception as error:
            raise CaseError(
                f"the function must map arrays of points to arrays of values: {error!r}", value.key
            ) from error

    def on_grid(self, key: str, grid: Grid, values: np.ndarray, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if grid.counts is None:
            if values.size != self.rows:
                raise CaseError(
                    f"{grid.source} has {values.size} values, but the mesh has {self.rows} cells; or give `grid`", key
                )
            return np.asarray(values[rows], dtype=float)
        counts = list(grid.counts)
        if len(counts) > len(self.axes) and 1 in counts:
            del counts[2 - counts[::-1].index(1)]
        if len(counts) != len(self.axes) and grid.extent is None:
            raise CaseError(f"the grid {list(grid.counts)} of {grid.source} does not fit a {len(self.axes)}D mesh", key)
        axes = list(self.axes[: len(counts)])
        lower, upper = (self.lower[axes], self.upper[axes]) if grid.extent is None else grid.extent
        # The offset settles points on a grid line in the same way in all units.
        index = np.floor((points[:, axes] - lower) / (upper - lower) * counts + 1e-6).astype(np.int64)
        inside = ((index >= 0) & (index < counts)).all(axis=1)
        return np.where(inside, values[np.ravel_multi_index(tuple(index.T), counts, order="F", mode="clip")], np.nan)
