"""For the tests and the benchmark: two Barenblatt fronts and a pumping test with a shut-in."""

import functools

import numpy as np

import darcyx

SHUT_IN_TOLERANCE = 3e-3


def _front(model, cells, steps, density, **keys):
    mesh, time = {"box": [[-4, -4], [4, 4]], "cells": [cells] * 2}, {"start": 0.1, "end": 1, "steps": steps}
    return {
        "model": model,
        "mesh": mesh,
        "time": time,
        "initial": {"density": density},
        "exact": {"density": density},
        **keys,
    }


def pre_darcy(alpha):
    """Return the case of Barenblatt's solution of the p-Laplace equation."""
    return _front(
        "pre-darcy", 32, 20,
        "max(1 - (p - 2)/p*k^(1/(1 - p))*((x^2 + y^2)/t^(2/k))^(p/(2*p - 2)), 0)^((p - 1)/(p - 2))/t^(2/k)",
        parameters={"p": (2 - alpha) / (1 - alpha), "k": "3*p - 4"},
        material={"resistance": 1, "exponent": alpha},
    )  # fmt: skip


# Barenblatt's solution of the porous medium equation, with exponent γ + 1.
GAS = _front(
    "isentropic-gas", 64, 40,
    "max(0.3 - 1.4/(4*2.4^2)*(x^2 + y^2)/t^(1/2.4), 0)^(1/1.4)/t^(1/2.4)",
    material={"permeability": 1, "viscosity": 1, "porosity": 1, "gamma": 1.4,
              "reference_pressure": 2.4 / 1.4, "reference_density": 1},
)  # fmt: skip

_TIMES = [600, 1800, 3600, 7200, 7800, 9000, 10800, 14400]


def _shut_in(time):
    case = {
        "model": "darcy",
        "mesh": {
            "outline": [[-2e3, -2e3], [2e3, -2e3], [2e3, 2e3], [-2e3, 2e3]],
            "size": 800,
            "size_at_wells": 5,
            "growth": 0.5,
        },
        "material": {"conductivity": 1e-4, "storage": 1e-5},
        "well": [{"at": [0, 0], "rate": {"times": [0, 7200], "values": [-1e-3, 0]}}],
        "probe": [{"name": "p", "at": [30, 0]}],
        "time": {"end": 14400} | time,
        "output": {"times": _TIMES},
    }
    result = darcyx.run(darcyx.Case.from_dict(case))
    return np.interp(_TIMES, result.probes["time"], result.probes["p.head"]), result.summary["steps"]


@functools.cache
def _reference():
    return _shut_in({"scheme": "bdf2", "step": 0.05, "growth": 1.02})[0]


def shut_in_error(time):
    """Return the largest error at eight times relative to the largest drawdown, against fine steps, and
    the step count.
    """
    heads, steps = _shut_in(time)
    return np.abs(heads - _reference()).max() / np.abs(_reference()).max(), steps
