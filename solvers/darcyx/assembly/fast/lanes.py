"""Printing FFCx's syntax trees as C code that works on several cells at once, each in one lane of a SIMD vector.

The kernels of low-order elements are too short for a compiler to vectorise, and spend their time in exp and log.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter, math_table
from ffcx.codegeneration.expression_generator import ExpressionGenerator
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.analysis.valuenumbering import ValueNumberer
from ffcx.ir.representation import compute_ir
from ufl.core.expr import Expr

_KERNEL_TEMPLATE = """
static void batch_{number}(lanes *restrict A, lanes *restrict scratch, const input_t *inputs, const int64_t *cells,
                           const int *entity_local_index, const double *restrict c) {{
  const uint8_t quadrature_permutation[2] = {{0, 0}};
  const lanes *coordinate_dofs = scratch, *w = scratch + {geometry};
  {gathers}
  {body}
}}

void kernel_{number}(int64_t count, const int32_t *entities, int64_t stride, const input_t *inputs,
                     const double *constants, double *out, int64_t by_cell) {{
  run(batch_{number}, {size}, {length}, count, entities, stride, inputs, constants, out, by_cell);
}}
"""


class _LanesFormatter(Formatter):
    """Prints C in which every variable is a SIMD vector, while tables and constants stay plain numbers."""

    def __call__(self, node: Any) -> str:
        match node:
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.BOOL:
                return f"truths {self(node.symbol)} = {self(node.value)};\n"
            case lnodes.VariableDecl():
                return f"lanes {self(node.symbol)} = {self._in_all_lanes(node.value)};\n"
            case lnodes.ArrayDecl(const=False):
                return f"lanes {super().__call__(node).partition(' ')[2]}"
            case lnodes.Assign():
                return f"{self(node.lhs)} = {self._in_all_lanes(node.rhs)};\n"
            case lnodes.EQ() | lnodes.NE() | lnodes.LT() | lnodes.GT() | lnodes.LE() | lnodes.GE():
                return f"({self._in_all_lanes(node.lhs)} {node.op} {self._in_all_lanes(node.rhs)})"
            case lnodes.And() | lnodes.Or():
                return f"({self(node.lhs)} {node.op[0]} {self(node.rhs)})"
            case lnodes.Not():
                return f"~{self(node.arg)}"
            case lnodes.Conditional():
                return (
                    f"choose({self(node.condition)}, {self._in_all_lanes(node.true)}, {self._in_all_lanes(node.false)})"
                )
            case lnodes.MathFunction(function="power", args=[base, lnodes.LiteralInt(value=2)]):
                return f"lanes_square({self._in_all_lanes(base)})"
            case lnodes.MathFunction():
                name = math_table["float64"].get(node.function, node.function)
                return f"lanes_{name}({', '.join(map(self._in_all_lanes, node.args))})"
        return str(super().__call__(node))

    def _in_all_lanes(self, node: Any) -> str:
        return f"ALL({self(node)})"


def _symbols_by_index(numberer: ValueNumberer, expression: Expr) -> Any:
    """Return the symbols of one node of FFCx's graph, from the graph's own index.

    FFCx compares the expression with every node in turn, which takes a fifth of its time on a large form.
    """
    return numberer.V_symbols[numberer.G.e2i[expression]]


ValueNumberer.get_node_symbols = _symbols_by_index


def c_code(source: Any, mesh: ufl.Mesh, coefficients: Sequence[Any], size: int, options: dict[str, Any]) -> str:
    """Return the C code of a form or an expression, to be appended to lanes.h.

    Its string `contents` lists the coefficients that are read, and the integral that each kernel computes.
    """
    ir = compute_ir(analyze_ufl_objects([source], options["scalar_type"]), {}, "", options, False)
    (whole,) = ir.forms or ir.expressions
    trees = [ExpressionGenerator(part, FFCXBackend(part, options)).generate() for part in ir.expressions]
    for part in ir.integrals:
        (shape,) = {shape for shape, _ in part.expression.integrand}
        trees.append(IntegralGenerator(part, FFCXBackend(part, options)).generate(shape))
    names = [part.expression.name for part in ir.integrals]
    integrals = [
        (names.index(name), kind, subdomain)
        for form in ir.forms
        for kind, subdomains in form.subdomain_ids.items()
        for name, subdomain in zip(form.integral_names[kind], subdomains, strict=True)
    ]

    geometry = mesh.ufl_coordinate_element()
    elements = [coefficients[i].ufl_element() for i in whole.original_coefficient_positions]
    shapes = [(geometry.dim // geometry.block_size, 3), *((e.dim // e.block_size, e.block_size) for e in elements)]
    starts = np.cumsum([0, *map(math.prod, shapes)])
    gathers = "".join(
        f"gather(scratch + {starts[i]}, inputs + {i}, cells, {dofs}, {block});"
        for i, (dofs, block) in enumerate(shapes)
    )
    formatted = _LanesFormatter(options["scalar_type"])
    kernels = [
        _KERNEL_TEMPLATE.format(
            number=number, geometry=starts[1], gathers=gathers, body=formatted(tree), size=size, length=starts[-1]
        )
        for number, tree in enumerate(trees)
    ]
    contents = json.dumps({"coefficients": whole.original_coefficient_positions, "integrals": integrals})
    return "".join(kernels) + f"const char *contents = {json.dumps(contents)};\n"
