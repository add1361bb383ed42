"""Kernels work on several cells at once. NumPy and DOLFINx's own assembler, which do not, give the expected values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

from darcyx.assembly import cache
from darcyx.assembly.forms import Constant
from darcyx.assembly.kernels import FormKernel, PointKernel, compile_form
from darcyx.assembly.symbolic import to_ufl
from darcyx.case import formulas
from darcyx.domain.build import build_domain
from support import COLUMN, box, make


@pytest.fixture(params=["-mavx", "-mavx512", "none"], ids=["2 lanes", "up to 4", "up to 8"])
def domain(request, monkeypatch):
    """15 cells, which fill no width of vector."""
    flags = [flag for flag in cache.compiler_flags() if not flag.startswith(request.param)]
    monkeypatch.setattr(cache, "compiler_flags", lambda further=(): [*flags, *further])
    problem = make(COLUMN, {"mesh": box((1, 1), (5, 3), cell="quadrilateral"), "probe": None})._problem
    return build_domain(problem, MPI.COMM_SELF, simplices=False, straight=False, ghosts=False)


def test_every_function_of_a_formula_agrees_with_numpy(domain):
    arguments = {1: "x", 2: "x - 0.4, y - 0.6", 3: "x > y, x, 2"}
    texts = [f"{name}({arguments[count]})" for name, (count, _) in formulas.FUNCTIONS.items()]
    texts += [f"x {comparison} y" for comparison in ("<", "<=", ">", ">=", "==", "!=")]
    texts += ["x > 0.4 and not y > 0.6", "x > 0.8 or y < 0.2", "sign(x - 0.4) / (1 + (y > 0.6))", "x^y", "(-x)^-3"]
    texts += ["exp(-2000*x)", "exp(2000*x)", "log(x - 0.4)", "sin(1e9*(x > 0.4))", "where(x > 0.4, sqrt(x - 0.4), 0)"]
    trees = [formulas.parse(text, {}) for text in texts]
    variables = dict(zip("xy", domain.x, strict=False))
    expressions = [to_ufl(tree, variables, lambda number: Constant(domain.mesh, number)) for tree in trees]
    x, y, *found = PointKernel(domain, [*variables.values(), *expressions], domain.centre)(domain.cells)[:, 0].T
    for text, tree, values in zip(texts, trees, found, strict=True):
        expected = formulas.evaluate(tree, {"x": x, "y": y})
        np.testing.assert_allclose(values, expected, rtol=4e-15, atol=1e-300 + 3e-16 * ("erfc" in text), err_msg=text)


def test_rows_add_up_to_the_vector_that_dolfinx_assembles(domain):
    random = np.random.default_rng(0)
    space = domain.discontinuous(1)
    u, b = fem.Function(space), fem.Function(fem.functionspace(domain.mesh, ("Q", 2, (2,))))
    for function in (u, b):
        function.x.array[:] = random.random(function.x.array.size)
    v, facets = ufl.TestFunction(space), random.permutation(domain.outer_facets)
    form = ufl.exp(u) * ufl.dot(b, ufl.grad(v)) * domain.dx(3) + u**2 * v * domain.dx(2, domain.cells[::-2])
    form += ufl.dot(b, ufl.FacetNormal(domain.mesh)) * v * domain.ds(3, facets)
    rows = FormKernel(domain, form).add_to(np.ones((15, 4)))
    expected = fem.assemble_vector(compile_form(domain, form)).array
    np.testing.assert_allclose(rows.ravel() - 1, expected, atol=1e-14)
