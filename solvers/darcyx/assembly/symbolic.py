"""Turning a case's formulas into UFL. Every number becomes a constant, so that changing it needs no new compilation."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from darcyx.case.formulas import CONDITIONS, Node

TINY = 1e-280  # added under a square root, it keeps derivatives at rest finite and changes no value
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": ufl.lt,
    "<=": ufl.le,
    ">": ufl.gt,
    ">=": ufl.ge,
    "==": ufl.eq,
    "!=": ufl.ne,
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "neg": operator.neg,
    "abs": abs,
    "log": ufl.ln,
    "log10": lambda x: ufl.ln(x) / math.log(10),
    "erfc": lambda x: 1 - ufl.erf(x),
}


def to_ufl(tree: Node, variables: Mapping[str, Expr], constant: Callable[[float], Expr]) -> Expr:
    """Return a formula as a UFL expression, with these expressions for its variables and `constant` applied to its
    numbers.
    """

    def truth(node: Node) -> Any:
        if node.op not in CONDITIONS:
            return ufl.ne(value(node), 0)
        return _OPERATIONS[node.op](*map(truth if node.op in ("and", "or", "not") else value, node.args))

    def value(node: Node) -> Expr:
        if node.op == "number":
            return constant(node.number)
        if node.op in variables:
            return variables[node.op]
        if node.op in CONDITIONS:
            return ufl.conditional(truth(node), 1.0, 0.0)
        if node.op == "where":
            return ufl.conditional(truth(node.args[0]), value(node.args[1]), value(node.args[2]))
        if node.op == "integer_power":
            return math.prod([value(node.args[0])] * int(node.number))
        return (_OPERATIONS.get(node.op) or getattr(ufl, node.op))(*map(value, node.args))

    return value(tree)


def norm(q: Expr) -> Expr:
    """Return the length of a vector, with a finite derivative at zero."""
    return ufl.sqrt(ufl.dot(q, q) + TINY)


class _VariableRemover(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Expr, content: Expr, label: Expr) -> Expr:
        return content


def with_derivatives_expanded(expression: Expr) -> Expr:
    """Return an expression with its derivatives worked out and its variables unwrapped.

    UFL's `strip_variables` takes exponential time.
    """
    return map_expr_dag(_VariableRemover(), expand_derivatives(expression))
