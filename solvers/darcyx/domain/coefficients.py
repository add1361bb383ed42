"""The values of a case as UFL expressions on a domain, which are checked where they are used and follow the time."""

import math
from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant
from darcyx.assembly.parallel import together
from darcyx.assembly.symbolic import to_ufl, with_derivatives_expanded
from darcyx.case.formulas import Node
from darcyx.case.physics import FINITE, Bounds
from darcyx.case.problem import Problem
from darcyx.case.values import CellData, OwnFunction, PythonFunction, Series, Value
from darcyx.domain.averages import Averages, gridded_means
from darcyx.domain.domain import Domain
from darcyx.domain.signals import Signal
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid

_CELLS_PER_CHUNK = 8192  # the number of cells whose points fit in the processor's cache
_GAUSS_POINTS = (0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6)


class Coefficients:
    """Turns the values of a case into UFL, and updates those that depend on time."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.domain = problem, domain
        self.start = problem.timing.start if problem.timing else 0.0
        self.first_step = min(self.start + problem.timing.step, problem.timing.end) if problem.timing else 0.0
        self._now, *self._within_step = (Constant(domain.mesh, self.start, timed=True) for _ in range(3))
        self.t = ufl.variable(self._now)
        self._updates: list[Callable[[float], None]] = []
        self.signals: list[Signal] = []

    def set_time(self, time: float, span: float = 0.0) -> None:
        """Set all values to a time. `span` is the length of the step that ends then, over which
        `step_mean` averages.
        """
        if self.problem.timing and self.problem.timing.jumps_at(time):
            time -= 2 * self.problem.timing.slack  # the step that ends on a jump has the data from before it
        self._now.value = time
        for constant, fraction in zip(self._within_step, _GAUSS_POINTS, strict=True):
            constant.value = time - fraction * span
        self.domain.moment += 1
        if self._updates:
            with together(self.domain.comm):
                for update in self._updates:
                    update(time)

    @property
    def present_time(self) -> float:
        return float(self._now.value)

    def on_time_change(self, update: Callable[[float], None]) -> None:
        """Register a function to be called with the new time whenever the time is set. It must not communicate."""
        self._updates.append(update)

    def step_mean(self, expression: Expr) -> Expr:
        """Return the mean of an expression over the present time step, by the two-point Gauss rule."""
        plain = with_derivatives_expanded(expression)
        if self._now not in ufl.algorithms.analysis.extract_constants(plain):
            return expression
        return sum(ufl.replace(plain, {self._now: time}) for time in self._within_step) / 2

    def constant(self, number: float, timed: bool = False) -> Constant:
        """Return a number as a UFL constant. With `timed`, it may change during the run."""
        return Constant(self.domain.mesh, number, timed)

    def scalar(
        self, value: Value, where: np.ndarray | None = None, bounds: Bounds = FINITE, initial: bool = False
    ) -> Expr:
        """Return a scalar value as UFL, after checking it against `bounds` in the cells or facets `where`, or in all
        cells.
        """
        self._check_bounds(
            value, self.domain.cells if where is None else where, bounds, self.start if initial else self.first_step
        )
        return self._expression(value)

    def averaged(
        self, value: Value, where: np.ndarray | None = None, bounds: Bounds = FINITE, reciprocal: bool = False
    ) -> Expr:
        """Return a value, or its reciprocal, so that its integral over each of these cells or facets is the true one.

        Where it jumps or peaks within one of them, its mean there takes its place.
        """
        domain, content = self.domain, value.content
        where = domain.cells if where is None else where
        self._check_bounds(value, where, bounds, self.first_step)
        if not (isinstance(content, Node | Grid | PythonFunction) and value.variables - {"t"}):
            return 1 / self._expression(value) if reciprocal else self._expression(value)
        value = value.reciprocal() if reciprocal else value
        if isinstance(content, Grid):
            return domain.cell_function(np.nan_to_num(gridded_means(domain, value, where), nan=1.0, posinf=1.0))
        expression, averages = self._expression(value), Averages(domain, value, where)
        if not averages.is_needed:
            return expression
        is_rough, means = domain.cell_function(0.0), domain.cell_function(0.0)
        is_rough.timed, means.timed = averages.moves, "t" in value.variables

        def update(time: float) -> None:
            found = averages.at(time)
            is_rough.x.array[:], means.x.array[:] = ~np.isnan(found), np.nan_to_num(found)

        with together(domain.comm):
            update(self.start)
        if means.timed:
            self.on_time_change(update)
        return ufl.conditional(is_rough > 0, means, expression)

    def vector(self, value: Value, where: np.ndarray | None = None, initial: bool = False) -> Expr:
        """Return a vector value as UFL, after checking it in the cells or facets `where`, or in all cells."""
        if isinstance(value.content, PythonFunction):
            self._watch_in_time(value, self.domain.cells if where is None else where)
            return self._interpolate_function(value, (self.domain.dimension,))
        return ufl.as_vector([self.scalar(item, where, initial=initial) for item in self._components(value)])

    def _components(self, value: Value) -> tuple[Value, ...]:
        if set(value.shape) != {self.domain.dimension}:
            raise CaseError(f"needs one entry for each of {', '.join(self.domain.axis_names)}", value.key)
        assert isinstance(value.content, tuple)
        return value.content

    def samples(
        self, value: Value, where: np.ndarray, time: float, corners: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a scalar's values at some points in these cells or facets, and those points.

        With `corners`, the vertices are among them.
        """
        domain = self.domain
        cells = domain.cells_of(where)
        if isinstance(value.content, Grid | CellData):
            points = domain.midpoints[cells, None]
        elif where.ndim == 2:
            points = domain.nodes[domain.facet_nodes(where)].mean(axis=1, keepdims=True)
        else:
            points = domain.points_in(cells, domain.quadrature(2)[0])
        if corners and not isinstance(value.content, Grid | CellData):
            nodes = domain.facet_nodes(where) if where.ndim == 2 else domain.cell_nodes[cells]
            points = np.concatenate([points, domain.nodes[nodes]], axis=1)
        cells, points = np.repeat(cells, points.shape[1]), points.reshape(-1, 3)
        return domain.sample(value, points, cells, time), points

    def _check_bounds(self, value: Value, where: np.ndarray, bounds: Bounds, time: float) -> None:
        """Raise an error if a value leaves its bounds in these places, now or at any later time that is set."""

        def check(time: float) -> None:
            for start in range(0, max(len(where), 1), _CELLS_PER_CHUNK):
                values, points = self.samples(value, where[start : start + _CELLS_PER_CHUNK], time)
                if (wrong := ~bounds.contains(values)).any():
                    found, place = values[wrong][0], self.domain.frame.place(points[wrong][0])
                    place += f" at t = {time:g} s" if "t" in value.variables else ""
                    if isinstance(value.content, Grid) and np.isnan(found):
                        raise CaseError(
                            f"{value.content.source} has no data (or NaN) under the cell at {place}"
                            f"{self.domain.frame.extent_of_data(value)}; mend it, or leave such cells out with"
                            " mesh.active",
                            value.key,
                        )
                    if isinstance(value.content, OwnFunction) and np.isnan(found):
                        raise CaseError(f"is NaN, or its mesh does not reach, at {place}", value.key)
                    is_barrier = isinstance(value.content, Grid | CellData) and bool(found == 0)
                    hint = "; mesh.active, given the same data, leaves out the cells that are zero" * is_barrier
                    raise CaseError(f"must be {bounds.text}, but is {found:g} at {place}{hint}", value.key)

        if value.number is None and not isinstance(value.content, Series):  # those were checked when they were read
            with together(self.domain.comm):
                check(time)
            if "t" in value.variables and bounds is not FINITE:
                self.on_time_change(check)
            self._watch_in_time(value, where)

    def _watch_in_time(self, value: Value, where: np.ndarray) -> None:
        """Let the time loop follow a value that varies in time, so that no step passes over a feature of it."""
        timing = self.problem.timing
        # A user's function is called ahead of time only where the steps depend on it.
        if timing and value.drives_in_time and (timing.tolerance or value.is_formula):
            self.signals.append(Signal(self.domain, timing, value, where))

    def _expression(self, value: Value) -> Expr:
        content = value.content
        if isinstance(content, Node):
            return to_ufl(content, dict(zip("xyzt", (*self.domain.x, self.t), strict=True)), self.constant)
        if value.variables == {"t"}:
            constant = self.constant(value.at_time(self.start), timed=True)
            self.on_time_change(lambda time: setattr(constant, "value", value.at_time(time)))
            return constant
        if isinstance(content, PythonFunction):
            return self._interpolate_function(value, ())
        if isinstance(content, OwnFunction):
            function = self.domain.functions[value].copy()
            np.nan_to_num(function.x.array, copy=False, nan=1.0)  # where it is not used
            return function
        return self.domain.cell_function(np.nan_to_num(self._midpoint_values(value), nan=1.0))

    def _midpoint_values(self, value: Value) -> np.ndarray:
        """Return a value at the midpoint of each cell."""
        domain, grid = self.domain, value.content
        if isinstance(grid, Grid) and domain.frame.is_coarser_than(grid):
            domain.note(
                f"{value.key}: the mesh is coarser than {grid.source}; each cell takes the value at its midpoint"
            )
        with together(domain.comm):
            return domain.sample(value, domain.midpoints, np.arange(domain.local_count), self.first_step)

    def _interpolate_function(self, value: Value, shape: tuple[int, ...]) -> fem.Function:
        """Return a Python function as a quadratic in each cell, from interior points, so that jumps on facets stay
        sharp.
        """
        domain = self.domain
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", domain.cell_name, 2, lagrange_variant=variant, shape=shape or None)
        function = fem.Function(domain.cellwise_space(element))
        function.timed = "t" in value.variables
        points = domain.points_in(np.arange(domain.local_count), element.basix_element.points)

        def update(time: float) -> None:
            values = (
                domain.frame.call(value, points.reshape(-1, 3), time, shape).reshape(*points.shape[:2], *shape).copy()
            )
            if value.key.startswith("material"):
                # Where a material jumps inside a cell, a polynomial could turn negative.
                rough = values.max(axis=1) > 1.5 * values.min(axis=1)
                values[rough] = np.median(values[rough], axis=1, keepdims=True)
            function.x.array[:] = values.ravel()

        with together(domain.comm):
            update(self.start)
        if function.timed:
            self.on_time_change(update)
        return function

    def material(self, name: str, needed: np.ndarray | None = None) -> Expr:
        """Return a key of [material] as a UFL scalar or matrix.

        The mask `needed` has the cells that must have a value, by default all.
        """
        domain, pieces = self.domain, self.problem.materials[name]
        rule = self.problem.physics.materials[name]
        owner = np.full(domain.local_count, -1)
        for index, (region, value) in enumerate(pieces):
            owner[slice(None) if region is None else domain.region(region, value.key.rpartition(f".{name}")[0])] = index
        bare = (owner < 0) if needed is None else (owner < 0) & needed
        with together(domain.comm):
            if bare.any():
                within = [region for region, members in domain.regions.items() if members[bare.argmax()]]
                place = domain.frame.place(domain.midpoints[bare.argmax()]) + (f" in {within[0]}" if within else "")
                section = pieces[0][1].key.partition(".")[0]
                raise CaseError(
                    f"some cells have no value, as at {place}; give one in [{section}] or for their region",
                    f"{section}.{name}",
                )
        if needed is not None:
            owner[~needed] = -1
        values = [value for _, value in pieces]
        rank = max(len(value.shape) for value in values)
        if rank == 0:
            return self._piecewise_by_region(values, owner, rule.bounds)
        size = range(domain.dimension)
        entries = [[[self._tensor_entry(value, i, j) for value in values] for j in size] for i in size]
        if rank == 2:
            self._check_definite(values, entries, owner)
        upper = {
            (i, j): self._piecewise_by_region(entries[i][j], owner, rule.bounds if i == j else FINITE)
            for i in size
            for j in size
            if i == j or (rank == 2 and i < j)
        }
        return ufl.as_matrix([[upper.get((min(i, j), max(i, j)), 0) for j in size] for i in size])

    def _tensor_entry(self, value: Value, i: int, j: int) -> Value:
        """Return one entry of a tensor that the case gives as a scalar, as its diagonal, or in full."""
        if len(value.shape) == 2:
            return self._components(self._components(value)[i])[j]
        if i != j:
            return Value(value.key, Node("number"))
        return self._components(value)[i] if value.shape else value

    def _piecewise_by_region(self, values: list[Value], owner: np.ndarray, bounds: Bounds) -> Expr:
        """Return an expression that has, in each cell, the one of these values whose index `owner` gives."""
        domain = self.domain
        for index, value in enumerate(values):
            self._check_bounds(value, domain.cells[owner[domain.cells] == index], bounds, self.first_step)
        cellwise = [value.number is not None or isinstance(value.content, Grid | CellData) for value in values]
        if len(values) == 1 and not isinstance(values[0].content, Grid | CellData):
            return self._expression(values[0])
        table = np.ones(owner.size)
        for index in np.flatnonzero(cellwise).tolist():
            table[owner == index] = self._midpoint_values(values[index])[owner == index]
        result, owners = domain.cell_function(table), None if all(cellwise) else domain.cell_function(owner)
        for index in np.flatnonzero(np.logical_not(cellwise)).tolist():
            result = ufl.conditional(ufl.eq(owners, index), self._expression(values[index]), result)
        return result

    def _check_definite(self, values: list[Value], entries: list[list[list[Value]]], owner: np.ndarray) -> None:
        for index, value in enumerate(values):
            tensors = np.array(
                [[self._midpoint_values(entry[index])[owner == index] for entry in row] for row in entries]
            ).T
            tensors = np.nan_to_num(tensors)
            skew = np.abs(tensors - tensors.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-9 * np.abs(tensors).max(
                axis=(1, 2)
            )
            if self.domain.any(skew):
                raise CaseError("the tensor must be symmetric", value.key)
            if self.domain.any(np.linalg.eigvalsh(tensors)[:, 0] <= 0):
                raise CaseError("the tensor must be positive definite", value.key)
