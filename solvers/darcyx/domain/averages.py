"""The means of a source over cells, for use where sampling it at quadrature points would gain or lose water."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from mpi4py import MPI

from darcyx.assembly.cells import are_facets
from darcyx.case.formulas import Node, terms_in_space
from darcyx.case.intervals import Range, bounds_over_boxes
from darcyx.case.values import PythonFunction, Value
from darcyx.domain.domain import Domain
from darcyx.domain.plan_cover import raster_means
from darcyx.domain.simplices import sizes_of, split
from darcyx.domain.subdivision import Integrand, Rule, adapted_rule
from darcyx.formats.grid import Grid

# These operations cannot make the edge of a feature move with time.
_SHAPE_PRESERVING_OPERATIONS = {"+", "-", "*", "/", "neg", "where", "and", "or", "not", "min", "max"}
_MAX_UNREPORTED_ERROR = 0.01  # the estimated relative error of a total above which the run warns
# A mean within this share of the raster's largest value from the midpoint's value is replaced by that.
_ROUND_OFF_SHARE = 1e-9


def _formula_nodes(formula: Node) -> Iterator[Node]:
    yield formula
    for argument in formula.args:
        yield from _formula_nodes(argument)


class Averages:
    """The means of a formula or a Python function over those cells or facets in which it jumps or peaks.

    If its shape `moves` with time, each rank finds those cells anew at every time.
    """

    def __init__(self, domain: Domain, value: Value, where: np.ndarray) -> None:
        self._domain, self._value, self._where = domain, value, where
        self._cells = domain.cells_of(where)
        content, is_timed = value.content, "t" in value.variables
        self.moves = is_timed and (
            not isinstance(content, Node)
            or any(
                node.op not in _SHAPE_PRESERVING_OPERATIONS and node.variables > {"t"}
                for node in _formula_nodes(content)
            )
        )
        self.is_needed = self.moves
        if not self.moves:
            terms = dict.fromkeys(terms_in_space(content)) if isinstance(content, Node) else [content]
            integrands = [self._integrand(Value(value.key, term), 0.0) for term in terms]
            self._rule = adapted_rule(domain, where, integrands, domain.comm)
            self.is_needed = domain.any([self._rule.owners.size > 0])
            _warn_if_doubtful(domain, value, self._rule)
            if is_timed:
                self._rule = _without_repeats(self._rule, integrands)

    def _integrand(self, value: Value, time: float) -> Integrand:
        def at(points: np.ndarray, owners: np.ndarray) -> np.ndarray:
            return self._domain.sample(value, points, self._cells[owners], time)

        if isinstance(value.content, PythonFunction):
            return Integrand(at, None)
        assert isinstance(value.content, Node)
        axes = tuple(axis for axis, name in enumerate("xyz") if name in value.variables)
        return Integrand(at, partial(bounds_over_boxes, value.content, times=(time, time)), axes)

    def at(self, time: float) -> np.ndarray:
        """Return the mean in each cell of the mesh, or NaN where the value itself will do. It does not communicate."""
        integrand = self._integrand(self._value, time)
        if self.moves:
            self._rule = adapted_rule(self._domain, self._where, [integrand], MPI.COMM_SELF)
        return _rule_means(self._domain, self._where, self._rule, integrand)


def _without_repeats(rule: Rule, integrands: list[Integrand]) -> Rule:
    """Merge the points of a cell at which all terms in space agree, so that each later time costs little."""
    rows = np.column_stack([rule.owners, *(integrand.at(rule.points, rule.owners) for integrand in integrands)])
    order = np.lexsort(rows.T[::-1])
    is_first = np.diff(rows[order], axis=0, prepend=np.nan).any(axis=1)
    weights = np.bincount(np.cumsum(is_first) - 1, rule.weights[order])
    return Rule(rule.owners[order[is_first]], rule.points[order[is_first]], weights, rule.error)


def _rule_means(domain: Domain, where: np.ndarray, rule: Rule, integrand: Integrand) -> np.ndarray:
    """Return a rule's mean in each cell of the mesh, or NaN. For facets, the mean is over all of the cell's facets in
    `where`.
    """
    cells = domain.cells_of(where)
    values = integrand.at(rule.points, rule.owners) if rule.owners.size else np.empty(0)
    is_known = np.isfinite(values)
    owners, weights, values = rule.owners[is_known], rule.weights[is_known], values[is_known]
    if are_facets(where):  # the smooth facets of a cell that has a rough one count too
        others = np.flatnonzero(np.isin(cells, cells[owners]) & ~np.isin(np.arange(cells.size), owners))
        corners, parts = split(domain, where[others])
        owners, weights = np.append(owners, others[parts]), np.append(weights, sizes_of(domain, corners))
        values = np.append(values, integrand.at(corners.mean(axis=1), others[parts]) if others.size else [])
    sums, sizes = (np.bincount(cells[owners], item, domain.local_count) for item in (weights * values, weights))
    return np.divide(sums, sizes, out=np.full(domain.local_count, np.nan), where=sizes > 0)


def _warn_if_doubtful(domain: Domain, value: Value, rule: Rule) -> None:
    if rule.error > _MAX_UNREPORTED_ERROR:
        domain.warn(
            f"{value.key} varies too finely to be integrated over these cells, so its total may be off by"
            f" {rule.error:.0%}; refine the mesh, or smooth the data"
        )


def gridded_means(domain: Domain, value: Value, where: np.ndarray) -> np.ndarray:
    """Return gridded data by cell: the means over the cells or facets `where`, and elsewhere the midpoint's value."""
    grid, frame = value.content, domain.frame
    assert isinstance(grid, Grid)
    at_midpoints = domain.sample(value, domain.midpoints, np.arange(domain.local_count), 0.0)
    if frame.is_by_cell(grid):
        return at_midpoints
    cells, lines = domain.cells_of(where), frame.grid_lines(value.key, grid)
    if list(lines) == [0, 1] and frame.axes[:2] == (0, 1) and domain.dimension - are_facets(where) == 2:
        means = raster_means(domain, grid, list(lines.values()), where)
    else:
        integrand = _gridded_integrand(domain, value, cells, lines, at_midpoints)
        rule = adapted_rule(domain, where, [integrand], domain.comm)
        _warn_if_doubtful(domain, value, rule)
        means = _rule_means(domain, where, rule, integrand)
    return np.where(
        np.abs(means - at_midpoints) > _ROUND_OFF_SHARE * np.nanmax(np.abs(grid.values)), means, at_midpoints
    )


def _gridded_integrand(
    domain: Domain, value: Value, cells: np.ndarray, lines: dict[int, np.ndarray], at_midpoints: np.ndarray
) -> Integrand:
    """Return gridded data as an integrand, with bounds that show where the lines of the grid cross a box."""
    grid = value.content
    assert isinstance(grid, Grid)

    def at(points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        inside = points + 1e-4 * (domain.midpoints[cells[owners]] - points)  # a facet may lie on the edge of the grid
        values = domain.sample(value, inside, cells[owners], 0.0)
        return np.where(np.isnan(values), at_midpoints[cells[owners]], values)

    if not lines:  # scattered points
        return Integrand(at, None)
    values, span = (
        grid.values.reshape([along.size - 1 for along in lines.values()], order="F"),
        np.nanmax(grid.values) - np.nanmin(grid.values),
    )

    def bounds(lower: np.ndarray, upper: np.ndarray) -> Range:
        if grid.reprojection:  # the box is turned on the raster, so take the one around it
            corners = [
                grid.own_coordinates(np.column_stack([x[:, 0], y[:, 1]]))
                for x in (lower, upper)
                for y in (lower, upper)
            ]
            lower, upper = np.min(corners, axis=0), np.max(corners, axis=0)
        first, last = (
            np.array([np.searchsorted(along[1:-1], ends[:, axis]) for axis, along in lines.items()])
            for ends in (lower, upper)
        )
        choices = itertools.product(*zip(first, last, strict=True))
        at_corners = np.nan_to_num([values[index] for index in choices])
        hidden = span * (last - first > 1).any(axis=0)  # the corners do not show all that lies between them
        low, high = at_corners.min(axis=0), at_corners.max(axis=0) + hidden
        return Range(low, high, low < high)

    return Integrand(at, bounds, tuple(lines))
