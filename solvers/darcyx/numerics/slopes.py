"""How the solver takes a model's nonlinear terms: linear below a floor of the flux, and with secant slopes."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import largest
from darcyx.assembly.symbolic import norm
from darcyx.models.protocol import CellwiseEquations, Evaluation, Nonlinearity
from darcyx.numerics.secant import Secant

_SAFE_REGULARIZATION = 1e-9  # after a failure; it keeps the contrast of the slopes well within double precision
_LOWEST_FLOOR = 1e-135  # its square is still a number
_DRIFT = 3  # the factor by which a size may move before what depends on it follows
# A law that loses its resistance at rest, as Izbash's for fast flow does, would short-circuit stagnant zones. Its floor
# is this share of the largest flux at least; the gradient that is misjudged below it is smaller still.
_SOFT_FLOOR = 1e-7
_SOFTENS = 1e-3  # the resistance at that floor over the one at the largest flux, below which a law counts as such
_FIRST_REACH = 0.1  # of the solution's size, below which a flux counts as at rest; it shrinks by this each iteration
_REACH_POWER = 8  # on the last relative change, so that the reach is gone as soon as the solution takes shape


class Regularized(Evaluation):
    """The flow law is linear where the flux is below `floor`, so its slope at rest is finite."""

    def __init__(self, floor: Expr) -> None:
        self.floor = floor

    def speed(self, q: Expr) -> Expr:
        return ufl.sqrt(ufl.max_value(ufl.dot(q, q), self.floor * self.floor))

    def size_at(self, term: Nonlinearity, flux: Expr) -> Expr:
        """Of the term's value for a flux of this size."""
        return term.curve(flux * ufl.unit_vector(0, *term.argument.ufl_shape), lambda _: flux)[0]


class _Linearized(Evaluation):
    """For the Jacobian."""

    def __init__(self, secants: dict[Nonlinearity, Secant]) -> None:
        self._secants = secants

    def value(self, term: Nonlinearity) -> Expr:
        return self._secants[term].slope * term.argument


class _Balanced(_Linearized):
    """For the results."""

    def value(self, term: Nonlinearity) -> Expr:
        return self._secants[term].value


class Slopes:
    def __init__(self, model: CellwiseEquations) -> None:
        self._domain, self._law = model.domain, model.flow_law
        self._given = self.regularization = model.problem.solver.regularization
        self._floor, self._largest = (Constant(model.domain.mesh, size) for size in (self._given, 1))
        self.regularized = Regularized(self._floor)
        self._secants = {term: self._secant(term) for term in model.nonlinearities}
        self.linearized, self.balanced = _Linearized(self._secants), _Balanced(self._secants)
        self._measured: float | None = None  # the largest flow through a facet when the scales were last measured
        self._iteration = 0
        self._softening: PointKernel | None = None
        self.remember()

    def _secant(self, term: Nonlinearity) -> Secant:
        def inverse(value: Expr) -> Expr:
            assert term.inverse is not None
            least = self.regularized.size_at(term, self._floor) if term is self._law else 0
            return term.inverse(value, ufl.max_value(norm(value), least))

        def curve(x: Expr) -> Expr:
            return term.curve(x, self.regularized.speed)

        return Secant(self._domain, term, curve, inverse if term.inverse else None)

    def remember(self) -> None:
        """At the start of a solve, which may fail and leave the sizes infinite."""
        self._before = [secant.scale for secant in self._secants.values()], float(self._floor.value)

    def restore(self) -> None:
        scales, self._floor.value = self._before
        for secant, scale in zip(self._secants.values(), scales, strict=True):
            secant.scale = scale
        self._measured = None

    def take_floor(self, other: "Slopes") -> None:
        self._floor.value = other._floor.value

    def use_safe_floor(self, safe: bool, levels: tuple[float, ...] = (_SAFE_REGULARIZATION,)) -> bool:
        """Take the next higher of these levels, or else the given one again. True if that changed anything."""
        before = self.regularization
        higher = next((level for level in levels if level > before), before)
        self.regularization = higher if safe and self._law else self._given
        return self.regularization != before

    def follow(self, flow: float, fresh: bool, settling: bool) -> bool:
        """Follow the size of the solution, whose largest flow is given. True if the floor moved."""
        if settling and self._measured is not None and self._measured / _DRIFT <= flow <= _DRIFT * self._measured:
            return False
        self._measured = flow
        for secant in self._secants.values():
            secant.measure(fresh)
        if self._law is None:
            return False
        scale = self._secants[self._law].scale
        share = max(self.regularization, _SOFT_FLOOR * self._softens(self._law, scale))
        floor = max(share * scale, _LOWEST_FLOOR)
        if 1 / _DRIFT < floor / self._floor.value < _DRIFT:
            return False
        self._floor.value = floor
        return True

    def _softens(self, law: Nonlinearity, scale: float) -> bool:
        if self._softening is None:
            slow, fast = (self.regularized.size_at(law, share * self._largest) / share for share in (_SOFT_FLOOR, 1))
            self._softening = PointKernel(self._domain, [fast / slow], self._domain.centre)
        self._largest.value = scale
        return largest(self._domain.comm, self._softening(self._domain.cells)) > 1 / _SOFTENS

    def update(self, fresh: bool, change: float) -> None:
        """While the solution is still wholly changing, what is at rest is made mobile, less so at each iteration."""
        self._iteration = 0 if fresh else self._iteration + 1
        reach = _FIRST_REACH ** (self._iteration + 1) * change**_REACH_POWER
        for secant in self._secants.values():
            secant.update(fresh, reach)

    def near_the_floor(self, cells: np.ndarray) -> np.ndarray:
        """Those of these cells whose flux is so small that the floor shapes their potential."""
        assert self._law is not None
        slow = ufl.conditional(norm(self._law.argument) < 100 * self._floor, 1.0, 0.0)
        return np.asarray(cells[at_centres(self._domain, slow, cells) > 0])
