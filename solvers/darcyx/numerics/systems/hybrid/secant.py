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
from darcyx.assembly.symbolic import TINY, norm, with_derivatives_expanded
from darcyx.models.protocol.nonlinearity import Nonlinearity

type Curve = Callable[[Expr], Expr]

_SMALLEST_ARGUMENT = 1e-120  # the smallest argument whose square does not underflow
_MIN_SECANT_DISTANCE = 1e-10  # the squared relative distance from which two guesses give a secant with digits to spare
_MIN_EXPONENT = 0.05  # the least exponent that a guessed inverse takes a curve to have
_MAX_EXTRAPOLATION = 1e6  # that guess is at most this multiple of what a linear law would give
_MIN_GUESS_RATIO = 1e-12  # the smaller of the two guesses counts as at least this share of the larger


def _tangent(curve: Curve, x: Expr) -> Expr:
    """Return the derivative of a curve at x."""
    variable = ufl.variable(x)
    return with_derivatives_expanded(ufl.diff(curve(variable), variable))


def _guessed_inverse(curve: Curve, x: Expr, value: Expr, target: Expr) -> Expr:
    """Return the argument that gives the value `target` under the power law which touches the curve at x."""
    order = ufl.max_value(dot(x, _tangent(curve, x) * x) / (dot(x, value) + TINY), _MIN_EXPONENT)
    ratio = norm(target) / norm(value)
    return norm(x) * ufl.min_value(ratio ** (1 / order), _MAX_EXTRAPOLATION * ratio) * target / norm(target)


def _primal_dual(curve: Curve, x: Expr, value: Expr, target: Expr, weight: Expr) -> Expr:
    """Return the slope of a primal-dual Newton method, for a term that jumps by a threshold at rest.

    Along x, the tangent does not see the threshold, so a step overshoots wherever the flow should stop. This slope
    includes the part of the threshold that the last linearised value did not use.
    """
    tangent = _tangent(curve, x)
    whole, used = (weight * (item - tangent * x) for item in (value, target))
    unused = whole - ufl.min_value(1, norm(whole) / norm(used)) * used
    stiffening = ufl.sym(outer(unused, x)) / (dot(x, x) + TINY)
    return tangent + (ufl.inv(weight) * stiffening if weight.ufl_shape else stiffening / weight)


class Secant:
    """The matrix `slope` that replaces one nonlinear term's derivative at each quadrature point.

    `curve` and `inverse` must be regularised.
    """

    def __init__(self, domain: Cells, term: Nonlinearity, curve: Curve, inverse: Curve | None) -> None:
        x, degree = term.argument, term.dx.metadata()["quadrature_degree"]
        (size,), self._domain = x.ufl_shape, domain
        self._cells = domain.cells if term.dx.subdomain_data() is None else term.dx.subdomain_data()
        stored, self._stored = point_function(domain, degree, size + size**2)
        self.slope = ufl.as_matrix([[stored[size + size * i + j] for j in range(size)] for i in range(size)])
        self.scale = term.generous_size  # the size of the argument, which `measure` updates
        # A reach of -1 means that there is no slope yet.
        self._is_first, self._reach = Constant(domain.mesh, 1), Constant(domain.mesh, -1)

        value = curve(x)
        linearised = ufl.as_vector([stored[i] for i in range(size)]) + self.slope * x
        target = conditional(self._is_first > 0, value, linearised)
        # Where x is nearly zero this is the better value: it is the one that balanced the potentials.
        self.value = conditional(self._reach < 0, value, linearised)
        other = inverse(target) if inverse else _guessed_inverse(curve, x, value, target)
        larger = conditional(dot(x, x) >= dot(other, other), x, other)
        step, rise = x - other, value - (target if term.inverse_is_exact else curve(other))
        # Far from the solution, fluid at rest gets the slope at the flux `reach`. Otherwise a front would gain only one
        # cell in each iteration.
        resting = dot(larger, larger) < self._reach**2
        point = conditional(resting, self._reach * ufl.unit_vector(0, size), larger)
        tangent = _tangent(curve, point)
        push = tangent * step
        # The BFGS update of the tangent.
        secant = tangent - outer(push, push / dot(push, step)) + outer(rise, rise / dot(rise, step))
        apart = ufl.And(dot(step, step) > _MIN_SECANT_DISTANCE * dot(larger, larger), dot(rise, step) > 0)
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

    def measure(self, is_first: bool) -> None:
        """Set `scale` to the smaller of the two guesses' largest sizes, since both err on the large side where they are
        wrong.
        """
        self._is_first.value = is_first
        largest = self._sizes(self._cells).reshape(-1, 2).max(axis=0, initial=0)
        sizes = np.sqrt(total(self._domain.comm, largest, MPI.MAX))
        if sizes.max() > _SMALLEST_ARGUMENT:
            self.scale = float(max(sizes.min(), _MIN_GUESS_RATIO * sizes.max(), _SMALLEST_ARGUMENT))

    def update(self, is_first: bool, reach: float) -> None:
        """Compute the slopes. With `is_first`, the last ones are not from this solve.

        Fluxes below `reach` × `scale` count as at rest.
        """
        self._is_first.value, self._reach.value = is_first, max(reach * self.scale, _SMALLEST_ARGUMENT)
        kernel = self._start if is_first else self._update
        if self._cells is self._domain.cells:
            kernel(self._cells, self._stored)
        else:
            self._stored[self._cells] = kernel(self._cells)
