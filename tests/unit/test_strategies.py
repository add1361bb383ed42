"""Newton's method and its strategies, on equations that need no mesh."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from darcyx.case.schema import Solver
from darcyx.numerics.errors import SolverError
from darcyx.numerics.nonlinear.continuation import parameter_continuation, pseudo_transient_continuation
from darcyx.numerics.nonlinear.line_search import LineSearch, step_length
from darcyx.numerics.nonlinear.newton import Newton
from darcyx.numerics.nonlinear.stopping import ConvergenceTest
from darcyx.numerics.nonlinear.strategy import AdjustedStep, StepStrategy
from darcyx.numerics.progress import ProgressLogger
from darcyx.numerics.systems.hybrid.damping import DepthDamping
from darcyx.numerics.systems.system import ResidualNorms, System


class Arctangent(System):
    """The equation atan(x - root) = 0. Newton's method without a strategy diverges if it starts 1.392 or more away."""

    def __init__(self, roots):
        self.comm, self.size, self.blocks, self.roots = MPI.COMM_SELF, 1, [slice(1)], list(roots)
        self.solver = SimpleNamespace(progress=ProgressLogger(MPI.COMM_SELF), close=lambda: None)
        self.model = SimpleNamespace(
            problem=SimpleNamespace(solver=Solver(max_iterations=25)),
            domain=SimpleNamespace(cell_count=1, dimension=2),
            linear=False,
            nodes=[],
            set_step=lambda *_: None,
            finish=lambda: None,
            flow_state=lambda: SimpleNamespace(throughput=1.0, storage_turnover=0.0),
        )

    def residual(self, x, out):
        self._offset = x - self.roots[0]
        out[:] = np.arctan(self._offset)

    def linearize(self, is_first, change):
        self._slope = 1 / (1 + self._offset**2)

    def solve(self, residual, update, accuracy):
        update[:] = residual / self._slope

    def residual_norms(self, x, residual):
        return ResidualNorms(abs(residual[0]), residual[0], 1e-16, 1.0)

    def relative_change(self, x, update):
        return np.abs(update)

    def energy_slope(self, residual, update):
        return float(residual @ update)

    def update_switches(self, may_open):
        """Move on to the next root, as a drain that opens changes the equations."""
        return len(self.roots) > 1 and self.roots.pop(0) is not None


class Clipped(StepStrategy):
    def __init__(self, longest):
        self._longest = longest

    def adjust(self, x, residual, step, is_first):
        is_long = abs(step[0]) > self._longest
        np.clip(step, -self._longest, self._longest, out=step)
        return AdjustedStep(abs(step[0]), is_long, is_long)


def root_found(roots, strategy_for):
    system = Arctangent(roots)
    newton = Newton(system, strategy_for(system))
    try:
        return newton.solve(np.zeros(1), np.zeros(1), 0.0, True)[0]
    finally:
        newton.close()


def test_full_steps_diverge_and_the_error_shows_the_last_iterations():
    with pytest.raises(SolverError, match="mass residual"):
        root_found([3.0], lambda _: Clipped(math.inf))


@pytest.mark.parametrize("strategy_for", [LineSearch, lambda _: Clipped(0.7)], ids=["line search", "a new strategy"])
def test_a_strategy_makes_them_converge(strategy_for):
    assert root_found([3.0], strategy_for) == pytest.approx(3, abs=1e-9)


def test_the_equations_are_solved_again_after_a_switch():
    assert root_found([1.0, -0.5], LineSearch) == pytest.approx(-0.5, abs=1e-9)


def test_switches_that_never_settle_end_the_solve():
    with pytest.raises(SolverError, match="keep switching"):
        root_found([1.0, -1.0] * 100, LineSearch)


def test_the_line_search_finds_the_minimum_of_a_quadratic_energy_at_once():
    trials = []
    assert step_length(lambda length: trials.append(length) or 1 - 4 * length, at_end=-3) == pytest.approx(0.25)
    assert len(trials) == 1


def test_the_line_search_retreats_from_states_that_cannot_be_evaluated():
    def slope_at(length):
        return 1 - length / 0.02 if length < 0.05 else math.nan

    assert step_length(slope_at, math.nan) == pytest.approx(0.02, rel=0.3)


def test_parameter_continuation_takes_strides_that_the_solver_can_manage():
    def solve(guess, share):
        if share > 0.01 + 1.5 * guess[0]:
            raise SolverError("too far")
        return np.array([share])

    assert parameter_continuation(solve, np.zeros(1)) == [1]


def test_parameter_continuation_says_how_far_it_came_before_a_fold():
    def solve(guess, share):
        if share > 0.4:
            raise SolverError("no solution")
        return guess

    with pytest.raises(SolverError, match=r"with (3[89]|40)\.\d\d% of its inertia"):
        parameter_continuation(solve, np.zeros(1))


def test_pseudo_time_steps_lead_to_a_steady_state_that_a_direct_solve_misses():
    def solve(start, inverse_step):
        """Take a backward Euler step of x' = 5 - x, but fail if that moves x by more than 2."""
        end = (5 + inverse_step * start) / (1 + inverse_step)
        if abs(end - start) > 2:
            raise SolverError("too far")
        return end

    assert pseudo_transient_continuation(solve, np.zeros(1), lambda: 100.0) == [5]


def damping_from(depths):
    damping = DepthDamping(MPI.COMM_SELF, min_thickness=1e-3)
    damping.expect(1.0)
    return damping, damping.limited(np.array(depths), np.zeros(len(depths)))


def test_damping_keeps_depths_positive_limits_their_rise_and_leaves_small_changes_alone():
    damping, depths = damping_from([2.0, -1.0, 2.0])
    assert depths.tolist() == [2, 0, 2]
    assert damping.limited(depths, np.array([-50, 50, 0.125])) == pytest.approx([0.2, 1, 2.125])


def test_damping_calms_a_depth_that_oscillates():
    damping, depths = damping_from([10.0])
    moves = []
    for sign in (1, -1, 1, -1):
        moves.append(damping.limited(depths, np.array([sign * 1.0]))[0] - 10)
    assert moves == pytest.approx([1, -0.5, 0.25, -0.125])


def iterations_until_done(changes, flow_unit):
    test = ConvergenceTest(1e-7, linear=False, sections=10)
    test.residuals.append(ResidualNorms(math.inf, math.inf, 0, 0, math.inf))
    for count, (change, following) in enumerate(itertools.pairwise(changes), 1):
        test.add_change(change, damped=False)
        if test.is_done(ResidualNorms(following * flow_unit, 0, 0, flow_unit, following), flow_unit):
            return count
    return None


@pytest.mark.parametrize("flow_unit", [1e-15, 1, 1e9])
def test_the_stopping_test_sums_the_changes_still_to_come_in_any_unit(flow_unit):
    """After a change c, a contraction at the rate r leaves c r / (1 - r), which must be below 1e-7."""
    assert iterations_until_done([1e-1, 1e-2, 1e-4, 1e-8, 1e-16], flow_unit) == 4
    slow = 1e-3 * 0.8 ** np.arange(100)
    assert iterations_until_done(slow, flow_unit) == 1 + np.argmax(4 * slow <= 1e-7)
