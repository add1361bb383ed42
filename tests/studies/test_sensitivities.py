"""The derivatives that a run's tangent-linear models give, against central differences of whole runs."""

import numpy as np
import pytest

import darcyx
from central_differences import slopes_and_whole_runs
from darcyx.case.physics import BUILT_IN
from darcyx.studies.sensitivities import run_with_sensitivities
from support import EVERY_MODEL, make

WELL = {"name": "w", "at": [7, 1.2], "radius": 0.01, "rate": -2e-6, "casing_radius": 0.005, "quadratic_loss": 1e10}
IN_A_BORE = {"well": [WELL], "probe.p": {"name": "p", "well": "w"}, "initial.head": 0}
PIPE = {"pipe": [{"path": [[1, 0.5], [9, 1.5]]}]}
# By name: the model, what to set, and the keys with their values.
CASES = {
    "darcy": ("darcy", {}, {"material.conductivity": 1e-5, "material.storage": 1e-4, "boundary.xmin.head": 1}),
    "pre-darcy": ("pre-darcy", {}, {"material.exponent": 0.4, "material.storage": 1e-4}),
    "forchheimer": ("forchheimer", {}, {"material.quadratic_resistance": 1e11}),
    "mixed-regime": ("mixed-regime", {}, {"material.exponent": 0.3}),
    "threshold-gradient": ("threshold-gradient", {}, {"material.threshold": 0.03}),
    "isentropic-gas": ("isentropic-gas", {}, {"material.porosity": 0.1, "material.gamma": 1.4}),
    "real-gas": ("real-gas", {}, {"material.permeability": 1e-15, "material.temperature": 293}),
    "unsteady-darcy": ("unsteady-darcy", {}, {"material.permeability": 1e-7, "material.density": 1000}),
    "stokes-darcy": ("stokes-darcy", {}, {"interface.slip": 0.5, "material.conductivity": 0.0981}),
    "navier-stokes-darcy": ("navier-stokes-darcy", {}, {"material.conductivity": 0.0981}),
    "a pipe": ("darcy", PIPE, {"pipe.0.diameter": 0.01, "pipe.0.wall_conductance": 1e-4}),
    "a bore": ("darcy", IN_A_BORE | {"well.w.limit": -1}, {"well.w.quadratic_loss": 1e10, "well.w.skin": 2}),
    "a radial mesh": (
        "darcy",
        IN_A_BORE | {"mesh": {"radius": 20}, "boundary": {"rim": {"head": 0}}},
        {"well.w.casing_radius": 0.005, "well.w.skin": -1},
    ),
    "a vessel": ("isentropic-gas", {}, {"boundary.xmin.volume": 1}),
    "steady": ("pre-darcy", {"time": None, "source.rate": 1e-7}, {"material.exponent": 0.4}),
    "a steady start": ("darcy", {"initial.steady": True, "boundary.xmax.head": "t/400"}, {"boundary.xmin.head": 1}),
}


def test_every_model_has_a_case():
    assert set(BUILT_IN) <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_against_central_differences(name):
    model, values, keys = CASES[name]
    case = make(EVERY_MODEL[model], values | keys | {"solver.tolerance": 1e-10})
    observed, outlet = 0, "rim" if "rim" in case.to_dict()["boundary"] else "xmin"
    if timing := case._problem.timing:
        case = case.with_values({"time.scheme": "bdf2"})
        observed = {"times": timing.end * np.array([0.3, 0.6, 1]), "values": [0, 0, 0]}
    case = case.with_values({"probe.p.observed": observed, f"boundary.{outlet}.observed": observed})
    for key, slope, above, below in slopes_and_whole_runs(case, keys, 1e-3):
        for found, expected, size in zip(*(np.split(x, 2) for x in (slope, 500 * (above - below), above)), strict=True):
            assert found == pytest.approx(expected, abs=0.01 * np.abs(expected).max() + 1e-7 * np.abs(size).max()), key
        assert np.abs((above - below) / above).max() > 1e-6


def test_a_key_that_changes_the_cells_gets_runs_of_its_own():
    case = make(EVERY_MODEL["darcy"], {"probe.p.observed": 0})
    assert run_with_sensitivities(darcyx.Simulation(case), [case.with_values({"mesh.cells": [11, 2]})]) == [None]
