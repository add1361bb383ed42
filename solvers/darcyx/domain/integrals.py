"""Integrals that are needed at every step, evaluated no more often than they change."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import ConstantValue, IntValue, MathFunction, MultiIndex, Power, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from darcyx.domain.compiler import Constant, compile_form, is_timed
from darcyx.domain.domain import Domain
from darcyx.domain.kernels import FormKernel, PointKernel
from darcyx.domain.parallel import total


def point_function(domain: Domain, degree: int, size: int) -> tuple[fem.Function, np.ndarray]:
    """A vector with a value at each quadrature point, and its array by cell, point and component."""
    element = basix.ufl.quadrature_element(domain.cell_type, value_shape=(size,), degree=degree)
    function = fem.Function(domain.cellwise_space(element))
    return function, function.x.array.reshape(-1, len(domain.quadrature(degree)[1]), size)[: domain.cells.size]


def _costly_parts(integrand: Expr) -> list[Expr]:
    """The outermost transcendental functions of position alone."""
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


def hoisted(domain: Domain, form: ufl.Form) -> ufl.Form:
    """The same form, with sin(x) and its like evaluated once at the quadrature points and not at every use."""
    integrals = []
    for integral in expand_derivatives(form).integrals():
        integrand = strip_variables(integral.integrand())
        if integral.integral_type() == "cell" and (parts := _costly_parts(integrand)):
            degree = integral.metadata()["quadrature_degree"]
            function, values = point_function(domain, degree, len(parts))
            PointKernel(domain, parts, domain.quadrature(degree)[0])(domain.cells, values)
            integrand = ufl.replace(integrand, {part: function[i] for i, part in enumerate(parts)})
        integrals.append(integral.reconstruct(integrand=integrand))
    return ufl.Form(integrals)


class Load:
    """A linear form of given data, as a vector of this rank's contributions."""

    def __init__(self, domain: Domain, form: ufl.Form) -> None:
        self.space = form.arguments()[0].ufl_function_space()
        self._domain, self._timed = domain, is_timed(form)
        form = hoisted(domain, form) if self._timed else form
        self._values = np.zeros(domain.local_size(self.space))
        self._moment: int | None = None
        if self.space in domain.cellwise_spaces and not form.integrals_by_type("interior_facet"):
            kernel = FormKernel(domain, form)
            self._assemble = lambda values: kernel.add_to(values.reshape(-1, *kernel.shape))
        else:
            compiled = compile_form(domain.comm, form, domain.entity_maps)
            self._assemble = lambda values: fem.assemble_vector(values, compiled)

    @property
    def values(self) -> np.ndarray:
        if self._moment is None or (self._timed and self._moment != self._domain.moment):
            self._values[:] = 0
            self._assemble(self._values)
            self._moment = self._domain.moment
        return self._values

    def total(self) -> float:
        """The integral of the data, since the test functions of a balance add up to one."""
        return float(self.values.sum())


class Functional:
    """A number integrated over cells or single sides of facets."""

    def __init__(self, domain: Domain, form: ufl.Form) -> None:
        self._comm, self._kernel = domain.comm, FormKernel(domain, form)

    def local(self) -> float:
        return float(self._kernel.rows().sum())

    def total(self) -> float:
        return float(total(self._comm, self.local()))


def area(domain: Domain, facets: np.ndarray) -> float:
    """Per unit thickness in 2D."""
    return Functional(domain, 1 * domain.ds(2, facets)).total()


def volumes(domain: Domain, cells: np.ndarray) -> np.ndarray:
    return FormKernel(domain, 1 * domain.dx(2, cells)).rows()


def cell_projection(domain: Domain, expression: Expr, space: fem.FunctionSpace, degree: int) -> np.ndarray:
    """The L2 projection onto a discontinuous space, as a row of coefficients for each owned cell."""
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass = FormKernel(domain, ufl.inner(trial, test) * domain.dx(degree)).rows()
    load = FormKernel(domain, ufl.inner(expression, test) * domain.dx(degree)).rows()
    return load / mass[:, 0] if load.shape[1] == 1 else np.linalg.solve(mass, load[..., None])[..., 0]
