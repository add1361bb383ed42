"""How the solver takes a model's nonlinear terms: as linear below a floor of the flux, and with secant slopes."""

from collections.abc import Callable

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant
from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import largest
from darcyx.assembly.symbolic import norm
from darcyx.models.protocol.cellwise import CellwiseEquations
from darcyx.models.protocol.nonlinearity import Evaluation, Nonlinearity
from darcyx.numerics.systems.hybrid.secant import Secant
from darcyx.numerics.systems.system import Regularization

# The strength after a failure, which keeps the contrast of the slopes well within double precision.
_SAFE_REGULARIZATION = 1e-9
_THRESHOLD_LAW_STRENGTHS = (1e-5, 1e-3)  # the strengths to try in turn for a threshold law under a water table
_SETTLING_CHANGE = 0.3  # the relative change below which the solution has about found its size
_NEGLIGIBLE_FALL = 1e-5  # a fall across a probe's cell, relative to the largest potential, that needs no warning
_LOWEST_FLUX_FLOOR = 1e-135  # the lowest floor whose square does not underflow
_MAX_SCALE_DRIFT = 3  # a scale may change by this factor before the values that depend on it are updated
# A law that loses its resistance at rest, as Izbash's for fast flow does, would short-circuit stagnant zones. Its floor
# is this share of the largest flux at least; the gradient that is misjudged below it is smaller still.
_FLUX_FLOOR_OF_SOFT_LAWS = 1e-7
# A law counts as such if its resistance at that floor is below this share of that at the largest flux.
_SOFTENING_RATIO = 1e-3
# At first, a flux below this share of the largest counts as at rest; the share shrinks by this each iteration.
_FIRST_RESTING_SHARE = 0.1
# That share is also multiplied by this power of the last change, so it vanishes once the solution takes shape.
_RESTING_SHARE_POWER = 8


class RegularizedEvaluation(Evaluation):
    """Evaluates a flow law as linear where the flux is below `floor`, so that its slope at rest is finite."""

    def __init__(self, floor: Expr) -> None:
        self.floor = floor

    def speed(self, q: Expr) -> Expr:
        return ufl.sqrt(ufl.max_value(ufl.dot(q, q), self.floor * self.floor))

    def size_at(self, term: Nonlinearity, flux: Expr) -> Expr:
        """Return the size of a nonlinear term's value for a flux of this size."""
        return term.curve(flux * ufl.unit_vector(0, *term.argument.ufl_shape), lambda _: flux)[0]


class _LinearizedEvaluation(Evaluation):
    """Evaluates each nonlinear term as its secant slope times its argument, for the Jacobian."""

    def __init__(self, secants: dict[Nonlinearity, Secant]) -> None:
        self._secants = secants

    def value(self, term: Nonlinearity) -> Expr:
        return self._secants[term].slope * term.argument


class _BalancedEvaluation(_LinearizedEvaluation):
    """Evaluates each nonlinear term by its last linearisation, which is the value that balanced the potentials, for the
    results.
    """

    def value(self, term: Nonlinearity) -> Expr:
        return self._secants[term].value


class LawRegularization(Regularization):
    """Makes a flow law linear below a floor of the flux, and gives the Jacobian secant slopes for all nonlinear terms.

    `largest_flow` returns the largest present flow through a facet, which shows when the solution changes its size.
    """

    def __init__(self, model: CellwiseEquations, largest_flow: Callable[[], float]) -> None:
        self._model, self._domain, self._law, self._largest_flow = model, model.domain, model.flow_law, largest_flow
        self.probed_cells = model.domain.cells[:0]
        self._given = self.strength = model.problem.solver.regularization
        self._floor, self._largest = (Constant(model.domain.mesh, size) for size in (self._given, 1))
        self.regularized = RegularizedEvaluation(self._floor)
        self._secants = {term: self._secant(term) for term in model.nonlinearities}
        self.linearized, self.evaluation = _LinearizedEvaluation(self._secants), _BalancedEvaluation(self._secants)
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
        """Save the present scales at the start of a solve, which may fail and leave them infinite."""
        self._before = [secant.scale for secant in self._secants.values()], float(self._floor.value)

    def forget_failure(self) -> None:
        scales, self._floor.value = self._before
        for secant, scale in zip(self._secants.values(), scales, strict=True):
            secant.scale = scale
        self._measured = None

    def copy_floor_from(self, other: "LawRegularization") -> None:
        """Use the same floor of the flux as the regularisation of a like model."""
        self._floor.value = other._floor.value

    def _stronger_levels(self) -> tuple[float, ...]:
        """Return the strengths to try after a failure, in rising order."""
        return (_SAFE_REGULARIZATION,) if self._law else ()

    def strengthen(self) -> bool:
        before = self.strength
        self.strength = next((level for level in self._stronger_levels() if level > before), before)
        return self.strength != before

    def reset(self) -> None:
        self.strength = self._given

    def rescale(self, is_first: bool, change: float) -> bool:
        if not self._secants:
            return False
        flow, settling = self._largest_flow(), change < _SETTLING_CHANGE
        if (
            settling
            and self._measured is not None
            and self._measured / _MAX_SCALE_DRIFT <= flow <= _MAX_SCALE_DRIFT * self._measured
        ):
            return False
        self._measured = flow
        for secant in self._secants.values():
            secant.measure(is_first)
        if self._law is None:
            return False
        scale = self._secants[self._law].scale
        share = max(self.strength, _FLUX_FLOOR_OF_SOFT_LAWS * self._softens_at_rest(self._law, scale))
        floor = max(share * scale, _LOWEST_FLUX_FLOOR)
        if 1 / _MAX_SCALE_DRIFT < floor / self._floor.value < _MAX_SCALE_DRIFT:
            return False
        self._floor.value = floor
        return True

    def _softens_at_rest(self, law: Nonlinearity, scale: float) -> bool:
        """Return whether a law loses most of its resistance at rest, when the largest flux has this size."""
        if self._softening is None:
            slow, fast = (
                self.regularized.size_at(law, share * self._largest) / share for share in (_FLUX_FLOOR_OF_SOFT_LAWS, 1)
            )
            self._softening = PointKernel(self._domain, [fast / slow], self._domain.centre)
        self._largest.value = scale
        return largest(self._domain.comm, self._softening(self._domain.cells)) > 1 / _SOFTENING_RATIO

    def update(self, is_first: bool, change: float) -> None:
        """Update the secant slopes. While the solution still changes wholly, fluid at rest gets the slope of a moving
        fluid.
        """
        self._iteration = 0 if is_first else self._iteration + 1
        reach = _FIRST_RESTING_SHARE ** (self._iteration + 1) * change**_RESTING_SHARE_POWER
        for secant in self._secants.values():
            secant.update(is_first, reach)

    def warnings(self) -> list[str]:
        if self.strength > self._given:
            return [
                f"solver.regularization was raised to {self.strength:g},"
                " since the contrast of the fluxes is beyond double precision"
            ]
        model, comm = self._model, self._domain.comm
        if self._law is None or not model.problem.probes:
            return []
        is_slow = ufl.conditional(norm(self._law.argument) < 100 * self._floor, 1.0, 0.0)
        cells = self.probed_cells[values_at_centres(self._domain, is_slow, self.probed_cells) > 0]
        traces = model.traces.vector.array
        falls = np.abs((traces[model.traces.entries[cells]] - model.states[cells, -1:]) * model.signs[cells])
        if largest(comm, falls) <= _NEGLIGIBLE_FALL * largest(comm, np.abs(traces)):
            return []
        name = model.problem.physics.potential
        return [f"the flux at a probe is as small as solver.regularization, so the {name} there depends on that key"]


class DryingRegularization(LawRegularization):
    """The regularisation under a water table, where a law with a threshold gradient may need a much stronger one.

    The head on a facet between two nearly dry cells can stand anywhere within the threshold, and may never settle.
    """

    def _stronger_levels(self) -> tuple[float, ...]:
        has_threshold = self._law is not None and self._law.threshold_weight is not None
        return _THRESHOLD_LAW_STRENGTHS if has_threshold else super()._stronger_levels()

    def warnings(self) -> list[str]:
        if self.strength <= self._given:
            return []
        return [
            f"solver.regularization was raised to {self.strength:g} to converge, so the flow law is taken as linear"
            " below that share of the largest flux; where the flow is that slow, the heads may be off"
        ]
