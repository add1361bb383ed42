"""The slope that Newton's method uses for a law that is singular or flat at zero.

A Newton step leaves two guesses at each quadrature point: the argument x, and the value y that the linearised law
gave. A tangent at x is exact only if x was right, and one at y only if y was. The secant through both points of the
curve is exact in either case, and becomes the tangent as they meet.
"""

from collections.abc import Callable

import numpy as np
import ufl
from mpi4py import MPI
from ufl import conditional, dot, outer
from ufl.core.expr import Expr

from darcyx.assembly.cells import Cells
from darcyx.assembly.forms import Constant
from darcyx.assembly.hoisting import point_function
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.assembly.symbolic import TINY, expanded, norm
from darcyx.models.protocol import Nonlinearity

type Curve = Callable[[Expr], Expr]

_SMALLEST = 1e-120  # of an argument, so that its square is still a number
_APART = 1e-10  # the squared relative distance from which two guesses give a secant with digits to spare
_FLATTEST = 0.05  # the least order that a guessed inverse takes a curve to have
_FURTHEST = 1e6  # times what a linear law would give: as far as that guess may go
_WIDEST = 1e-12  # of the larger guess: the least that the smaller counts for


def _tangent(curve: Curve, x: Expr) -> Expr:
    variable = ufl.variable(x)
    return expanded(ufl.diff(curve(variable), variable))


def _guessed_inverse(curve: Curve, x: Expr, value: Expr, target: Expr) -> Expr:
    """That of the power law which touches the curve at x."""
    order = ufl.max_value(dot(x, _tangent(curve, x) * x) / (dot(x, value) + TINY), _FLATTEST)
    ratio = norm(target) / norm(value)
    return norm(x) * ufl.min_value(ratio ** (1 / order), _FURTHEST * ratio) * target / norm(target)


def _primal_dual(curve: Curve, x: Expr, value: Expr, target: Expr, weight: Expr) -> Expr:
    """The slope of a primal-dual Newton method, for a term that jumps at rest.

    Along x the tangent does not feel the threshold, so a step overshoots wherever the flow should stop. This slope
    feels as much of it as the last linearised value fell short of using.
    """
    tangent = _tangent(curve, x)
    whole, used = (weight * (item - tangent * x) for item in (value, target))
    unused = whole - ufl.min_value(1, norm(whole) / norm(used)) * used
    stiffening = ufl.sym(outer(unused, x)) / (dot(x, x) + TINY)
    return tangent + (ufl.inv(weight) * stiffening if weight.ufl_shape else stiffening / weight)


class Secant:
    """`slope` is the matrix to use in the place of the term's derivative. `curve` and `inverse` are regularised."""

    def __init__(self, domain: Cells, term: Nonlinearity, curve: Curve, inverse: Curve | None) -> None:
        x, degree = term.argument, term.dx.metadata()["quadrature_degree"]
        (size,), self._domain = x.ufl_shape, domain
        self._cells = domain.cells if term.dx.subdomain_data() is None else term.dx.subdomain_data()
        stored, self._stored = point_function(domain, degree, size + size**2)
        self.slope = ufl.as_matrix([[stored[size + size * i + j] for j in range(size)] for i in range(size)])
        self.scale = term.generous_size  # of x, once it has been measured
        self._fresh, self._reach = Constant(domain.mesh, 1), Constant(domain.mesh, -1)  # -1: no slope yet

        value = curve(x)
        linearised = ufl.as_vector([stored[i] for i in range(size)]) + self.slope * x
        target = conditional(self._fresh > 0, value, linearised)
        # Where x is nearly zero this is the better value: it is the one that balanced the potentials.
        self.value = conditional(self._reach < 0, value, linearised)
        other = inverse(target) if inverse else _guessed_inverse(curve, x, value, target)
        larger = conditional(dot(x, x) >= dot(other, other), x, other)
        step, rise = x - other, value - (target if term.inverse_is_exact else curve(other))
        # Far from the solution, what is at rest gets the slope at `reach`; else a front gains a cell an iteration.
        resting = dot(larger, larger) < self._reach**2
        point = conditional(resting, self._reach * ufl.unit_vector(0, size), larger)
        tangent = _tangent(curve, point)
        push = tangent * step
        secant = tangent - outer(push, push / dot(push, step)) + outer(rise, rise / dot(rise, step))  # BFGS
        apart = ufl.And(dot(step, step) > _APART * dot(larger, larger), dot(rise, step) > 0)
        chord = curve(point)[0] / self._reach * ufl.Identity(size)
        moving = conditional(apart, secant, tangent)
        if term.threshold_weight is not None:
            moving = _primal_dual(curve, x, value, target, term.threshold_weight)
        slope = conditional(resting, chord, moving)
        points = domain.quadrature(degree)[0]
        self._update = PointKernel(domain, [value - slope * x, slope], points)
        # At the start of a solve there is one point only, and a third of the work.
        still = dot(x, x) < self._reach**2
        start = conditional(still, self._reach * ufl.unit_vector(0, size), x)
        first = conditional(still, curve(start)[0] / self._reach * ufl.Identity(size), _tangent(curve, start))
        self._start = PointKernel(domain, [value - first * x, first], points)
        self._sizes = PointKernel(domain, [dot(x, x), dot(other, other)], points)

    def measure(self, fresh: bool) -> None:
        """Update `scale`: both guesses err on the large side where they are wrong."""
        self._fresh.value = fresh
        largest = self._sizes(self._cells).reshape(-1, 2).max(axis=0, initial=0)
        sizes = np.sqrt(total(self._domain.comm, largest, MPI.MAX))
        if sizes.max() > _SMALLEST:
            self.scale = float(max(sizes.min(), _WIDEST * sizes.max(), _SMALLEST))

    def update(self, fresh: bool, reach: float) -> None:
        """With `fresh`, the last slope is not from this solve. `reach` is relative to `scale`."""
        self._fresh.value, self._reach.value = fresh, max(reach * self.scale, _SMALLEST)
        kernel = self._start if fresh else self._update
        if self._cells is self._domain.cells:
            kernel(self._cells, self._stored)
        else:
            self._stored[self._cells] = kernel(self._cells)
