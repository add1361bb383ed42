"""Hoisting out of a form those parts that do not change from step to step, so that they are evaluated only once."""

import math
from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import ConstantValue, IntValue, MathFunction, MultiIndex, Power, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import Constant
from darcyx.assembly.kernels import FormKernel, PointKernel
from darcyx.assembly.symbolic import with_derivatives_expanded

_MAX_TIME_FACTORS = 6
_DOMINANT_FACTOR = 2.0**200  # a factor this large drowns the round-off of the terms without it
_LINEAR_OPERATORS = (classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor)


def point_function(domain: Cells, degree: int, size: int) -> tuple[fem.Function, np.ndarray]:
    """Return a vector function with a value at each quadrature point, and a view of its array by cell, point and
    component.
    """
    element = basix.ufl.quadrature_element(domain.cell_type, (size,), domain.quadrature_rule(degree), degree)
    function = fem.Function(domain.cellwise_space(element))
    return function, function.x.array.reshape(-1, len(domain.quadrature(degree)[1]), size)[: domain.cells.size]


def _costly_parts(integrand: Expr) -> list[Expr]:
    """Return the outermost transcendental functions in an expression that depend on the position alone."""
    fixed: set[Expr] = set()
    spatial: set[Expr] = set()
    for node in unique_post_traversal(integrand):
        if isinstance(node, SpatialCoordinate) or spatial.intersection(node.ufl_operands):
            spatial.add(node)
        if node._ufl_is_terminal_:
            if isinstance(node, SpatialCoordinate | ConstantValue | MultiIndex) or (
                isinstance(node, Constant) and not node.timed
            ):
                fixed.add(node)
        elif fixed.issuperset(node.ufl_operands):
            fixed.add(node)
    found, seen, stack = [], set(), [integrand]
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        costly = isinstance(node, MathFunction) or (
            isinstance(node, Power) and not isinstance(node.ufl_operands[1], IntValue)
        )
        if costly and node in fixed and node in spatial:
            found.append(node)
        else:
            stack += node.ufl_operands
    return found


def hoist(domain: Cells, expression: Expr, degree: int) -> Expr:
    """Return an equal expression for one quadrature rule, in which terms such as sin(x) have been evaluated once in
    advance.
    """
    parts = _costly_parts(expression)
    if not parts:
        return expression
    function, values = point_function(domain, degree, len(parts))
    PointKernel(domain, parts, domain.quadrature(degree)[0])(domain.cells, values)
    return ufl.replace(expression, {part: function[i] for i, part in enumerate(parts)})


def _time_factors(integrand: Expr) -> list[Expr] | None:
    """Return the outermost functions of time alone in an integrand, or None unless each of its terms has at most one as
    a factor.
    """
    uniform: set[Expr] = set()
    degree: dict[Expr, float] = {}
    factors: dict[Expr, None] = {}
    for node in unique_post_traversal(integrand):
        operands = node.ufl_operands
        inner = [degree[operand] for operand in operands]
        timed = getattr(node, "timed", False) or any(inner)
        if uniform.issuperset(operands) if operands else isinstance(node, Constant | ConstantValue | MultiIndex):
            uniform.add(node)
            degree[node] = timed and (1 if _is_number(node) else math.inf)
            continue
        factors |= {operand: None for operand in operands if operand in uniform and degree[operand]}
        if isinstance(node, classes.Product):
            degree[node] = sum(inner)
        elif (
            isinstance(node, _LINEAR_OPERATORS)
            or (isinstance(node, classes.Division) and not inner[1])
            or (isinstance(node, classes.Conditional) and not inner[0])
        ):
            degree[node] = max(inner)
        else:
            degree[node] = timed and math.inf
    return list(factors) if degree[integrand] == 1 and len(factors) <= _MAX_TIME_FACTORS else None


def _is_number(node: Expr) -> bool:
    return not (isinstance(node, classes.Condition) or node.ufl_shape or node.ufl_free_indices)


def timed_rows(domain: Cells, form: ufl.Form) -> Callable[[], np.ndarray]:
    """Return a function like `FormKernel.rows` for a form that changes in time.

    Data such as g(t) f(x) are integrated once, and then scaled.
    """
    integrals = expand_derivatives(form).integrals()
    measure, integrand = integrals[0], with_derivatives_expanded(sum(integral.integrand() for integral in integrals))
    factors = _time_factors(integrand)
    if factors is None:
        if measure.integral_type() == "cell":
            integrand = hoist(domain, integrand, measure.metadata()["quadrature_degree"])
        return FormKernel(domain, ufl.Form([measure.reconstruct(integrand=integrand)])).rows
    switches = {factor: Constant(domain.mesh, 0) for factor in factors}
    kernel = FormKernel(domain, ufl.Form([measure.reconstruct(integrand=ufl.replace(integrand, switches))]))
    shapes = [kernel.rows()]
    for switch in switches.values():
        switch.value = _DOMINANT_FACTOR
        shapes.append((kernel.rows() - shapes[0]) / _DOMINANT_FACTOR)
        switch.value = 0
    stacked, shape = np.array([rows.ravel() for rows in shapes]), shapes[0].shape
    sizes = PointKernel(domain, [1.0, *factors], domain.centre)
    return lambda: (sizes(domain.cells[:1]).sum(axis=(0, 1)) @ stacked).reshape(shape)
