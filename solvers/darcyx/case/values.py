"""The value of a key, in SI: a formula, a series, gridded data, a callable, or a vector or tensor of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from darcyx.case import formulas
from darcyx.case.formulas import Node
from darcyx.case.physics import Bounds
from darcyx.case.units import Scale
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid


@dataclass(frozen=True, eq=False)
class Series:
    """A time series, in which each value holds until the next time, or is joined to the next value by a line."""

    times: np.ndarray
    values: np.ndarray
    linear: bool = False

    def before(self, time: float) -> float:
        """Return the value for the time step that ends at `time`."""
        if self.linear:
            return float(np.interp(time, self.times, self.values))
        index = int(np.searchsorted(self.times, time - 1e-13 * abs(time))) - 1
        return float(self.values[max(index, 0)])

    def integral(self, start: float, end: float) -> float:
        """Return the integral of the values between two times."""
        times = np.concatenate([[start], self.times[(self.times > start) & (self.times < end)], [end]])
        if self.linear:
            return float(np.trapezoid(np.interp(times, self.times, self.values), times))
        return float(self.values[(self.times.searchsorted(times[:-1], "right") - 1).clip(min=0)] @ np.diff(times))

    @property
    def changes(self) -> np.ndarray:
        """Return the times at which the value jumps, or at which the slope of a linear series may change."""
        return self.times if self.linear else self.times[1:][np.diff(self.values) != 0]


@dataclass(frozen=True)
class CellData:
    """A reference to an array of cell values in the mesh file, with its unit."""

    name: str
    scale: Scale


@dataclass(frozen=True)
class PythonFunction:
    """A user's Python function of the position, the time or both, with the names of its arguments."""

    function: Callable[..., Any]
    arguments: tuple[str, ...]

    def __call__(self, x: np.ndarray, t: float) -> np.ndarray:
        if set(self.arguments) <= set("xyzt") and set(self.arguments) not in ({"x"}, {"x", "t"}):
            named = {"x": x[0], "y": x[1], "z": x[2], "t": t}
            return np.asarray(self.function(*(named[name] for name in self.arguments)), dtype=float)
        return np.asarray(self.function(*(x, t)[: len(self.arguments)]), dtype=float)


@dataclass(frozen=True, eq=False)
class OwnFunction:
    """One component of a user's `dolfinx.fem.Function`."""

    function: Any
    component: int


@dataclass(frozen=True, eq=False)
class Value:
    """The content of one key of a case, in SI units.

    A tuple is a vector, and a tuple of tuples is a tensor. None means that the manufactured solution gives the value.
    """

    key: str
    content: "Node | Series | Grid | CellData | PythonFunction | OwnFunction | tuple[Value, ...] | None"

    @property
    def shape(self) -> tuple[int, ...]:
        """Return () for a scalar, and the counts of the components for a vector or a tensor."""
        return (len(self.content), *self.content[0].shape) if isinstance(self.content, tuple) else ()

    def leaves(self) -> Iterator["Value"]:
        """Yield the scalar components, or the value itself if it is a scalar."""
        if isinstance(self.content, tuple):
            for item in self.content:
                yield from item.leaves()
        else:
            yield self

    @property
    def number(self) -> float | None:
        """Return the value if it is one constant number, and otherwise None."""
        return self.content.number if isinstance(self.content, Node) and self.content.op == "number" else None

    @property
    def variables(self) -> frozenset[str]:
        """Return which of x, y, z and t the value may depend on."""
        match self.content:
            case tuple():
                return frozenset().union(*(leaf.variables for leaf in self.leaves()))
            case Node():
                return self.content.variables
            case Series():
                return frozenset("t")
            case PythonFunction(arguments=names) if names == ("t",):
                return frozenset("t")
            case PythonFunction(arguments=names) if "t" in names or (len(names) == 2 and not set(names) <= set("xyz")):
                return frozenset("xyzt")
        return frozenset("xyz")

    @property
    def drives_in_time(self) -> bool:
        """Return whether the value acts on the run and changes during it, unlike an initial or an exact field."""
        return "t" in self.variables and not self.key.startswith(("initial.", "exact.", "manufactured."))

    @property
    def is_formula(self) -> bool:
        """Return whether every component is a number or a formula."""
        return all(isinstance(leaf.content, Node) for leaf in self.leaves())

    def reciprocal(self) -> "Value":
        """Return one over a formula, gridded data or a Python function."""
        content = self.content
        if isinstance(content, Node):
            return Value(self.key, Node("/", (formulas.number(1), content)))
        if isinstance(content, Grid):
            values = np.divide(1, content.values, out=np.full(content.values.shape, np.nan), where=content.values > 0)
            return Value(self.key, replace(content, values=values))
        assert isinstance(content, PythonFunction)
        return Value(self.key, replace(content, function=lambda *given: 1 / np.asarray(content.function(*given))))

    def check(self, bounds: Bounds) -> None:
        """Raise a CaseError if a number or a series lies outside the bounds.

        Values that vary in space need the mesh.
        """
        for number in self.content.values if isinstance(self.content, Series) else [self.number]:
            if number is not None and not bounds.contains(number):
                raise CaseError(f"must be {bounds.text}, not {number:g}", self.key)

    def at_time(self, time: float) -> float:
        """Return a scalar that does not vary in space, at a given time."""
        if isinstance(self.content, Series):
            return self.content.before(time)
        if isinstance(self.content, PythonFunction):
            result = float(self.content(np.zeros((3, 1)), time))
        else:
            assert isinstance(self.content, Node)
            result = float(formulas.evaluate(self.content, {"t": time}))
        if not math.isfinite(result):
            raise CaseError(f"has no finite value at t = {time:g} s", self.key)
        return result
