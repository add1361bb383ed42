"""Formulas in x, y, z and t, which are parsed into a small tree and never executed as Python."""

import ast
import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from darcyx.formats.errors import CaseError, suggest

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_NODES = 4000  # after parameters are written out
VARIABLES = ("x", "y", "z", "t")
CONSTANTS = {"pi": math.pi, "e": math.e}


@dataclass(frozen=True)
class Node:
    """A node of a formula's tree: an operation on other nodes, a number or a variable."""

    op: str
    args: tuple["Node", ...] = ()
    number: float = 0.0

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        """Return which of x, y, z and t the formula depends on."""
        return frozenset({self.op} & set(VARIABLES)).union(*(arg.variables for arg in self.args))

    @functools.cached_property
    def size(self) -> int:
        """Return the number of nodes in the formula."""
        return 1 + sum(arg.size for arg in self.args)

    @functools.cached_property
    def depth(self) -> int:
        """Return how deeply the formula is nested."""
        return 1 + max((arg.depth for arg in self.args), default=0)


def number(value: float) -> Node:
    """Return the formula that is this constant."""
    return Node("number", number=float(value))


FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign".split()},  # noqa: SIM905
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "erf": (1, np.vectorize(math.erf, otypes=[float])),
    "erfc": (1, np.vectorize(math.erfc, otypes=[float])),
    "atan2": (2, np.arctan2),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
_FUNCTION_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": lambda gap, slack: gap < -slack,
    "<=": lambda gap, slack: gap <= slack,
    ">": lambda gap, slack: gap > slack,
    ">=": lambda gap, slack: gap >= -slack,
    "==": lambda gap, slack: abs(gap) <= slack,
    "!=": lambda gap, slack: abs(gap) > slack,
}
CONDITIONS = {*_COMPARISONS, "and", "or", "not"}
_OPERATORS_BY_AST_NODE = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.USub: "neg",
    ast.Not: "not",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
}


def evaluate(node: Node, variables: Mapping[str, Any], slack: float = 0.0) -> Any:
    """Evaluate a formula on arrays of its variables. Comparisons take values closer than `slack` as equal."""

    def visit(node: Node) -> Any:
        if node.op == "number":
            return np.float64(node.number)
        if node.op in VARIABLES:
            return np.asarray(variables[node.op], dtype=float)
        args = [visit(arg) for arg in node.args]
        if node.op == "integer_power":
            return args[0] ** int(node.number)
        if node.op in _COMPARISONS:
            return _COMPARISONS[node.op](args[0] - args[1], slack).astype(float)
        function = _ARITHMETIC.get(node.op) or FUNCTIONS[node.op][1]
        return np.asarray(function(*args), dtype=float)

    with np.errstate(all="ignore"):
        return visit(node)


def _operation(op: str, *args: Node, exponent: float = 0.0) -> Node:
    """Return the node for an operation, or the resulting number if all its arguments are constant."""
    node = Node(op, args, exponent)
    if node.size > MAX_NODES or node.depth > MAX_DEPTH:
        raise CaseError(f"the formula is too large: at most {MAX_NODES} operations, nested {MAX_DEPTH} deep")
    return node if node.variables else number(evaluate(node, {}))


def _syntax_tree(text: str) -> ast.expr:
    """Return Python's syntax tree of a formula, after translating spellings such as ^, && and 1d-3."""
    if len(text) > MAX_LENGTH:
        raise CaseError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    if "#" in text:
        raise CaseError("a formula cannot hold '#'; put the comment after the closing quote")
    if date := re.search(r"(?<![\w.])(?:\d{4}-[01]\d-[0-3]\d|[0-3]?\d/[0-3]?\d/(?:19|20)\d\d)(?![\w.])", text):
        raise CaseError(
            f"'{date[0]}' is a date, which only times take; in a formula, t is the seconds since time.start"
        )
    source = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD](?=[-+]?\d)", r"\1e", " ".join(text.split()))
    source = re.sub(r"&&?|\bAND\b", " and ", re.sub(r"\|\|?|\bOR\b", " or ", source.replace("^", "**")))
    source = re.sub(r"\blambda\b", "lambda_", source)
    if re.search(r"[^\w\s.,()+\-*/<>=!]", source):
        raise CaseError(f"the formula '{text[:80]}' has a character that formulas do not use")
    try:
        # Python's tokenizer warns of a keyword that touches a number.
        return ast.parse(
            re.sub(r"(?<=[\d.])(?=(?:and|or|if|in|is|not|else|for)\b)", " ", source).strip(), mode="eval"
        ).body
    except (SyntaxError, ValueError) as error:
        if "too many nested" not in str(error):
            raise CaseError(f"cannot read the formula '{text[:80]}': {error.args[0]}") from None
    except (RecursionError, MemoryError):
        pass
    raise CaseError(f"the formula is nested more than {MAX_DEPTH} deep")


def parse(text: str, parameters: Mapping[str, Node]) -> Node:
    """Parse a formula, write its parameters out and fold all that is constant."""

    def name(word: str) -> Node:
        word = "lambda" if word == "lambda_" else word
        for spelling in (word, word.lower()):
            if spelling in parameters:
                return parameters[spelling]
            if spelling in CONSTANTS:
                return number(CONSTANTS[spelling])
        if word in VARIABLES or (word in ("X", "Y", "Z")):
            return Node(word.lower())
        raise CaseError(f"unknown name '{word}' in a formula; {suggest(word, [*VARIABLES, *CONSTANTS, *parameters])}")

    def call(word: str, args: list[Node]) -> Node:
        word = _FUNCTION_ALIASES.get(word.lower(), word.lower())
        if word not in FUNCTIONS:
            raise CaseError(f"unknown function '{word}'; {suggest(word, FUNCTIONS)}")
        if word in ("min", "max") and len(args) > 2:
            return functools.reduce(functools.partial(_operation, word), args)
        if len(args) != FUNCTIONS[word][0]:
            raise CaseError(f"{word}() takes {FUNCTIONS[word][0]} argument(s), not {len(args)}")
        return _operation(word, *args)

    def visit(item: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise CaseError(f"the formula is nested more than {MAX_DEPTH} deep")
        inner = functools.partial(visit, depth=depth + 1)
        match item:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return number(value)
            case ast.Name(id=word):
                return name(word)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return inner(operand)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS_BY_AST_NODE:
                return _operation(_OPERATORS_BY_AST_NODE[type(op)], inner(operand))
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as power)) if 1 <= power <= 8:
                return _operation("integer_power", inner(left), exponent=power)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS_BY_AST_NODE:
                return _operation(_OPERATORS_BY_AST_NODE[type(op)], inner(left), inner(right))
            case ast.BoolOp(op=op, values=values):
                return functools.reduce(
                    functools.partial(_operation, _OPERATORS_BY_AST_NODE[type(op)]), map(inner, values)
                )
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in _OPERATORS_BY_AST_NODE for op in ops
            ):
                terms = [inner(term) for term in (left, *others)]
                links = [_operation(_OPERATORS_BY_AST_NODE[type(op)], *terms[i : i + 2]) for i, op in enumerate(ops)]
                return functools.reduce(functools.partial(_operation, "and"), links)
            case ast.Call(func=ast.Name(id=word), args=args, keywords=[]):
                return call(word, [inner(arg) for arg in args])
            case ast.Tuple():
                raise CaseError(f"'{text[:80]}' has a stray comma; write decimals with a point, and vectors as lists")
        raise CaseError(f"the formula '{text[:80]}' may hold only numbers, names, operators and the listed functions")

    tree = visit(_syntax_tree(text), 0)
    if tree.op == "number" and not math.isfinite(tree.number):
        raise CaseError(f"the formula '{text[:80]}' has no finite value")
    return tree


def terms_in_space(node: Node) -> Iterator[Node]:
    """Yield the largest parts of a formula that depend on the position and not on the time."""
    if "t" in node.variables:
        for argument in node.args:
            yield from terms_in_space(argument)
    elif node.variables:
        yield node


def scaled(node: Node, factor: float, zero: float) -> Node:
    """Return the formula `factor * node + zero`, which converts a formula's unit."""
    product = _operation("*", number(factor), node)
    return _operation("+", product, number(zero)) if zero else product
