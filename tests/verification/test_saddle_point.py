"""The eliminated systems against the plain saddle point with LU, as the benchmark's textbook scripts solve it."""

import subprocess
import sys

import pytest

from support import ROOT, box, paper, solve

STEADY = {
    "model": "darcy",
    "mesh": box((1, 1, 1), (5, 5, 5)),
    "material": {"conductivity": "exp(3*sin(9*x)*sin(11*y)*sin(7*z))"},
    "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
}


def textbook(*arguments):
    script = ROOT / "scripts" / "benchmarks" / "textbook.py"
    return float(
        subprocess.run(
            [sys.executable, script, *map(str, arguments)], capture_output=True, check=True, timeout=300
        ).stdout
    )


def test_hybridised_darcy():
    assert solve(STEADY)["inflow"]["xmin"] == pytest.approx(textbook("cube", 5, 0), rel=1e-10)


def test_dg_with_facet_pressures_is_the_papers_method():
    errors = solve(paper("qian-table1", {"mesh.cells": [4, 4], "time.steps": 64}))["errors"]
    assert errors["velocity"]["L2"] == pytest.approx(textbook("unsteady", 4, 64), rel=1e-5)
