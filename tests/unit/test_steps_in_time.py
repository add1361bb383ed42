"""The choice of time steps, and extrapolation from earlier states."""

import numpy as np
import pytest

from darcyx.case.case import problem_of
from darcyx.numerics.time.history import History
from darcyx.numerics.time.schedule import next_planned_time, step_end_towards
from support import COLUMN, make


def planned_times(values):
    timing, times = problem_of(make(COLUMN, values)).timing, [0.0]
    while times[-1] < timing.end:
        times.append(next_planned_time(timing, times[-1]))
    return times[1:]


def test_even_steps_also_land_on_output_times():
    assert planned_times({"time": {"end": 9, "step": 3}, "output.times": [4]}) == [3, 4, 6, 9]


def test_growing_steps_start_again_when_the_data_jump():
    values = {"time": {"end": 20, "step": 1, "growth": 2}, "boundary.xmin.head": {"times": [0, 10], "values": [1, 2]}}
    assert planned_times(values) == pytest.approx([1, 3, 7, 10, 11, 13, 17, 20])


def test_a_step_leaves_no_sliver_before_its_goal():
    assert [step_end_towards(0, 1, goal) for goal in (0.5, 1.1, 3)] == [0.5, 0.55, 1]


def test_extrapolation_from_uneven_steps_is_exact_for_a_parabola():
    history = History([0.0], [np.zeros(2)])
    for time in (0.5, 1.0, 3.0):
        history.add(time, np.array([time**2, -time]))
    assert history.extrapolated(7.0, order=2) == pytest.approx([49, -7])
    assert history.extrapolation_error(np.array([49.0, -7]), 7.0, order=1) == pytest.approx([-(7 - 3) * (7 - 1), 0])
