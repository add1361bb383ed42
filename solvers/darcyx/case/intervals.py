"""Bounds of a formula over whole boxes, by interval arithmetic.

Samples can miss a narrow basin or a short constriction. Bounds cannot, although they may be wider than the true range.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from darcyx.case.formulas import FUNCTIONS, VARIABLES, Node, evaluate

_MONOTONE_FUNCTIONS = {"sinh", "tanh", "exp", "log", "log10", "sqrt", "asin", "acos", "atan", "erf", "erfc"}
_FUNCTION_DOMAINS = {"log": (0, np.inf), "log10": (0, np.inf), "sqrt": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1)}
_JUMP_RESOLUTION = 1e-8  # the accuracy to which a jump is located, as a fraction of its segment
_MAX_PIECES = 500_000  # the largest number of pieces that are halved at once
_NEAR_ZERO_SHARE = 1e-3  # below this fraction of a formula's size, its changes count absolutely and not relatively


@dataclass(frozen=True, eq=False)
class Range:
    """The lowest and the highest value in each box, and whether the value may jump there."""

    low: Any
    high: Any
    jumps: Any = False


def formula_bounds(node: Node, variables: Mapping[str, Range]) -> Range:
    """Return bounds of a formula, given bounds of each variable."""
    if node.op == "number":
        return Range(np.float64(node.number), np.float64(node.number))
    if node.op in VARIABLES:
        return variables[node.op]
    arguments = [formula_bounds(argument, variables) for argument in node.args]
    with np.errstate(all="ignore"):
        found = _conditional_bounds(*arguments) if node.op == "where" else _operation_bounds(node, arguments)
    low, high = np.where(np.isnan(found.low), -np.inf, found.low), np.where(np.isnan(found.high), np.inf, found.high)
    return Range(low, high, found.jumps & (low < high))


def _operation_bounds(node: Node, arguments: list[Range]) -> Range:
    """Return bounds of an operation's result, given bounds of its arguments."""
    if (truth := _condition_masks(node.op, arguments)) is not None:
        return Range(1.0 * truth[0], 1.0 * truth[1], True)
    if node.op == "sign":
        return Range(np.sign(arguments[0].low), np.sign(arguments[0].high), True)
    low, high = _binary_bounds(node.op, *arguments) if len(arguments) == 2 else _unary_bounds(node, arguments[0])
    return Range(low, high, arguments[0].jumps | arguments[-1].jumps)


def _nonzero_masks(value: Range) -> tuple[Any, Any]:
    """Return where a value is surely not zero, and where it may be not zero."""
    return (value.low > 0) | (value.high < 0), (value.low != 0) | (value.high != 0)


def _condition_masks(op: str, arguments: list[Range]) -> tuple[Any, Any] | None:
    """Return where a condition surely holds and where it may hold; None if the operation is no condition."""
    a, b = arguments[0], arguments[-1]
    match op:
        case "<":
            return a.high < b.low, a.low < b.high
        case "<=":
            return a.high <= b.low, a.low <= b.high
        case ">" | ">=":
            return _condition_masks(op.replace(">", "<"), [b, a])
        case "!=":
            return _nonzero_masks(Range(*_binary_bounds("-", a, b)))
        case "==" | "not":
            surely, maybe = _nonzero_masks(a if op == "not" else Range(*_binary_bounds("-", a, b)))
            return ~maybe, ~surely
        case "and":
            return _nonzero_masks(a)[0] & _nonzero_masks(b)[0], _nonzero_masks(a)[1] & _nonzero_masks(b)[1]
        case "or":
            return _nonzero_masks(a)[0] | _nonzero_masks(b)[0], _nonzero_masks(a)[1] | _nonzero_masks(b)[1]
    return None


def _conditional_bounds(condition: Range, first: Range, second: Range) -> Range:
    """Return bounds of `where(condition, first, second)`."""
    surely, maybe = _nonzero_masks(condition)

    def chosen(own: Any, other: Any, either: Any) -> Any:
        return np.where(surely, own, np.where(maybe, either, other))

    return Range(
        chosen(first.low, second.low, np.minimum(first.low, second.low)),
        chosen(first.high, second.high, np.maximum(first.high, second.high)),
        chosen(first.jumps, second.jumps, True),
    )


def _extremes(*values: Any) -> tuple[Any, Any]:
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _magnitude_bounds(value: Range) -> tuple[Any, Any]:
    """Return the lowest and the highest absolute value."""
    return np.maximum(np.maximum(value.low, -value.high), 0), np.maximum(-value.low, value.high)


def _unary_bounds(node: Node, value: Range) -> tuple[Any, Any]:
    """Return the lowest and the highest result of a function of one argument."""
    op, low, high = node.op, value.low, value.high
    if op == "neg":
        return -high, -low
    if op == "integer_power":
        low, high = (low, high) if node.number % 2 else _magnitude_bounds(value)
        return low ** int(node.number), high ** int(node.number)
    function = FUNCTIONS[op][1]
    if op in ("abs", "cosh"):
        return _extremes(*map(function, _magnitude_bounds(value)))
    if op in _MONOTONE_FUNCTIONS:
        return _extremes(
            *(function(np.clip(end, *_FUNCTION_DOMAINS.get(op, (-np.inf, np.inf)))) for end in (low, high))
        )

    def passes(first: float, period: float) -> Any:
        return np.floor((high - first) / period) > np.floor((low - first) / period)

    at_ends = _extremes(function(low), function(high))
    if op == "tan":
        at_pole = passes(math.pi / 2, math.pi)
        return np.where(at_pole, -np.inf, at_ends[0]), np.where(at_pole, np.inf, at_ends[1])
    crest = math.pi / 2 if op == "sin" else 0.0
    return (
        np.where(passes(crest + math.pi, 2 * math.pi), -1, at_ends[0]),
        np.where(passes(crest, 2 * math.pi), 1, at_ends[1]),
    )


def _binary_bounds(op: str, a: Range, b: Range) -> tuple[Any, Any]:
    """Return the lowest and the highest result of an operation on two arguments."""
    pairs = [(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    match op:
        case "+":
            return a.low + b.low, a.high + b.high
        case "-":
            return a.low - b.high, a.high - b.low
        case "min" | "max":
            return FUNCTIONS[op][1](a.low, b.low), FUNCTIONS[op][1](a.high, b.high)
        case "*":
            return _extremes(*(np.where((x == 0) | (y == 0), 0, x * y) for x, y in pairs))
        case "/":
            return _extremes(*(np.where(_nonzero_masks(b)[0], x / y, np.nan) for x, y in pairs))
        case "^":
            at_zero = np.where((a.low < 0) & (a.high > 0), np.power(0.0, b.low), np.power(a.high, b.low))
            return _extremes(at_zero, *(np.power(x, y) for x, y in pairs))
    # What is left is atan2, which leaps on the negative axis of its second argument.
    leaps = (a.low <= 0) & (a.high >= 0) & (b.low <= 0)
    low, high = _extremes(*(np.arctan2(x, y) for x, y in pairs))
    return np.where(leaps, -math.pi, low), np.where(leaps, math.pi, high)


def bounds_over_boxes(
    formula: Node, lower: np.ndarray, upper: np.ndarray, times: tuple[float, float] = (0, 0)
) -> Range:
    """Return bounds of a formula in boxes with these corners in x, y and z, at any time between the two."""
    variables = {name: Range(lower[:, axis], upper[:, axis]) for axis, name in enumerate("xyz")}
    found = formula_bounds(formula, variables | {"t": Range(*map(np.float64, times))})
    return Range(*(np.broadcast_to(item, len(lower)) for item in (found.low, found.high, found.jumps)))


def breakpoints(formula: Node, ends: np.ndarray, change: float) -> tuple[np.ndarray, np.ndarray]:
    """Return where to cut segments so that a formula in x, y and z changes by about this fraction at most in a piece.

    `ends` has the two points of each segment. The result has the segment of each cut, and its place from 0 to 1.
    """

    def points(segments: np.ndarray, along: np.ndarray) -> np.ndarray:
        return np.asarray(ends[segments, 0] + along[:, None] * (ends[segments, 1] - ends[segments, 0]))

    def bounds(segments: np.ndarray, starts: np.ndarray, length: float) -> Range:
        first, last = points(segments, starts), points(segments, starts + length)
        return bounds_over_boxes(formula, np.minimum(first, last), np.maximum(first, last))

    def at(segments: np.ndarray, along: np.ndarray) -> np.ndarray:
        variables = dict(zip("xyz", points(segments, along).T, strict=True))
        return np.broadcast_to(evaluate(formula, variables), along.size)

    segments, starts, length = np.arange(len(ends)), np.zeros(len(ends)), 1.0
    whole = bounds(segments, starts, length)
    sizes = (np.abs(np.nan_to_num(item, posinf=0, neginf=0)) for item in (at(segments, starts + 0.5), whole.high))
    near_zero = _NEAR_ZERO_SHARE * next((size.max() for size in sizes if size.any()), 1.0)

    def grade(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.arcsinh(np.nan_to_num(values, posinf=1e100, neginf=-1e100) / near_zero) / change)

    leaves = []
    while True:
        found = bounds(segments, starts, length)
        varies = (grade(found.high) - grade(found.low) > 1) | found.jumps
        varies &= length > _JUMP_RESOLUTION and np.count_nonzero(varies) < _MAX_PIECES
        kept = segments[~varies], starts[~varies]
        leaves.append(np.column_stack([*kept, grade(at(kept[0], kept[1] + length / 2)).round()]))
        if not varies.any():
            break
        length /= 2
        segments, starts = segments[varies].repeat(2), (starts[varies, None] + [0, length]).ravel()
    pieces = np.vstack(leaves)
    owners, starts, grades = pieces[np.lexsort((pieces[:, 1], pieces[:, 0]))].T
    is_cut = (np.diff(owners) == 0) & (np.diff(grades) != 0)
    return owners[1:][is_cut].astype(int), starts[1:][is_cut]
