"""Evapotranspiration against closed forms, and against 1D solutions that SciPy finds."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_bvp, solve_ivp

import darcyx
from support import COLUMN, box, command, make, save, solve, summary_of

K, LENGTH, WIDTH, RAIN, LOSS, DEPTH, YIELD = 1e-4, 1000.0, 100.0, 1e-8, 5e-8, 2.0, 0.2
PLACES = np.array([60.0, 310.0, 560.0, 910.0])
STRIP = {
    "model": "darcy",
    "mesh": box((LENGTH, WIDTH), (50, 2), cell="quadrilateral"),
    "material": {"conductivity": K, "bottom": 0, "specific_yield": YIELD},
    "boundary": {"xmin": {"head": 12.5}, "xmax": {"head": 5}},
    "source": {
        "recharge": RAIN,
        "evapotranspiration": {"rate": LOSS, "surface": "12 - 0.003 * x", "extinction_depth": DEPTH},
    },
    "probe": [{"at": [x, 30]} for x in PLACES.tolist()],
    "output": {"report": False},
}
BASIN = {"boundary": None, "mesh.cells": [4, 2], "source.evapotranspiration.surface": 12}


def heads(summary):
    return np.array([probe["head"] for probe in summary["probes"].values()])


def loss(depth):
    return LOSS * np.clip(1 - depth / DEPTH, 0, 1)


@pytest.fixture(scope="module")
def strip_in_1d():
    """The head and the discharge per width, from dh/dx = -Q / Kh and dQ/dx = recharge - loss."""
    x = np.linspace(0, LENGTH, 2001)
    found = solve_bvp(
        lambda x, y: [-y[1] / y[0], (RAIN - loss(12 - 0.003 * x - y[0])) / K],
        lambda left, right: [left[0] - 12.5, right[0] - 5],
        x,
        [12.5 - 7.5 * x / LENGTH, np.full(x.size, 0.06)],
        tol=1e-7,
        max_nodes=50_000,
    )
    depths = 12 - 0.003 * x - found.sol(x)[0]
    assert found.success and depths.min() < 0 and depths.max() > DEPTH  # all three branches of the law occur
    return lambda x: found.sol(x) * [[1], [K]]


def check_strip(summary, strip_in_1d):
    assert heads(summary) == approx(strip_in_1d(PLACES)[0], abs=0.01)
    entering, leaving = WIDTH * strip_in_1d([0, LENGTH])[1]
    assert summary["inflow"] == approx({"xmin": entering, "xmax": -leaving}, rel=0.003)


@pytest.mark.parametrize("values", [{}, {"mesh.cell": "triangle"}, {"mesh.cells": [50, 60]}])
def test_a_strip_whose_water_table_sinks_from_above_the_surface_to_below_the_roots(values, strip_in_1d):
    result = darcyx.run(make(STRIP, values))
    check_strip(result.summary, strip_in_1d)
    entering, leaving = WIDTH * strip_in_1d([0, LENGTH])[1]
    assert result.budget["evapotranspiration"][0] == approx(leaving - entering - RAIN * LENGTH * WIDTH, rel=0.003)
    assert not result.summary["warnings"]


def test_the_strip_on_two_ranks_in_the_users_units(strip_in_1d):
    values = {"source.evapotranspiration.rate": "4.32 mm/d", "source.evapotranspiration.extinction_depth": "200 cm"}
    assert "extinction_depth" in command("check", save(STRIP, values))
    command("run", "case.toml", "-o", "out", ranks=2)
    check_strip(summary_of("out"), strip_in_1d)


def test_a_closed_basin_fills_until_it_loses_all_its_recharge():
    assert heads(solve(STRIP, BASIN)) == approx(12 - DEPTH * (1 - RAIN / LOSS), abs=1e-6)


def test_a_closed_basin_that_gains_more_than_it_can_lose_has_no_steady_state():
    with pytest.raises((darcyx.SolverError, darcyx.CaseError)):
        solve(STRIP, BASIN | {"source.recharge": 2 * LOSS, "solver.max_iterations": 10})


def test_the_seasons_move_a_level_water_table():
    """With no lateral flow, Sy dh/dt = recharge - loss."""
    year = 365 * 86400
    values = BASIN | {
        "source.evapotranspiration.rate": f"{LOSS} * (1 + sin(2 * pi * t / {year}))",
        "initial": {"head": 12.3},
        "time": {"end": year, "steps": 200, "scheme": "bdf2"},
    }
    result = darcyx.run(make(STRIP, values))

    def rise(t, h):
        return (RAIN - (1 + math.sin(2 * math.pi * t / year)) * loss(12 - h)) / YIELD

    expected = solve_ivp(rise, (0, year), [12.3], t_eval=result.probes["time"], rtol=1e-9, max_step=year / 400).y[0]
    assert result.probes["probe1.head"] == approx(expected, abs=0.005)
    assert result.summary["budget"]["relative_error"] < 1e-8


def test_roots_below_the_base_take_only_the_water_that_is_there():
    values = BASIN | {
        "source.recharge": None,
        "source.evapotranspiration.extinction_depth": 50,
        "initial": {"head": 0.5},
        "time": {"end": "200 d", "steps": 20},
    }
    lost = solve(STRIP, values)["budget"]["total_inflow"]["evapotranspiration"]
    assert lost == approx(-0.5 * YIELD * LENGTH * WIDTH, rel=1e-5)


@pytest.mark.parametrize(
    ("case", "values", "words"),
    [
        (COLUMN, {"source": STRIP["source"]}, "needs a water table"),
        (STRIP, {"source.evapotranspiration.rate": -1e-8}, "rate.*zero or positive"),
        (STRIP, {"source.evapotranspiration.extinction_depth": "1 - x"}, "extinction_depth.*must be positive"),
        (STRIP, {"source.evapotranspiration.surface": None}, "surface.*is missing"),
        (STRIP, {"source.evapotranspiration.rate": "3 m"}, "rate"),
        (STRIP, {"well": [{"name": "evapotranspiration", "at": [5, 5], "rate": 0}]}, "is taken"),
    ],
)
def test_refusals(case, values, words):
    with pytest.raises(darcyx.CaseError, match=words):
        solve(case, values)
