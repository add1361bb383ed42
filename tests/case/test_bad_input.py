"""Each mistake is refused before any solve, with its key and its cause."""

import subprocess
import sys
from pathlib import Path

import pytest

import darcyx
from support import CHANNEL, COLUMN, command, make, save

MISTAKES = [
    ({"material.conductivty": 1}, "did you mean 'conductivity'"),
    ({"material.conductivity": "5 mD"}, "material.conductivity: .* needs a unit like m/s"),
    ({"material.conductivity": -1}, "must be positive"),
    ({"material.conductivity": "x - 5"}, "must be positive, but is"),
    ({"material.conductivity": [[1, 2], [2, 1]]}, "positive definite"),
    ({"material.conductivity": {"file": "three.csv"}}, "has 3 values, but the grid has 10 x 2"),
    ({"material.conductivity": {"file": "holes.csv"}}, "no data"),
    ({"material.conductivity": {"file": "absent.csv"}}, "there is no file"),
    ({"material": {"left": {"conductivity": 1}}, "regions.left": "x < 5"}, "some cells have no value"),
    ({"material.clay.conductivity": 1}, "unknown region 'clay'"),
    ({"regions.far": "x > 50"}, "selects no cell"),
    ({"boundary.river.head": 1}, "There are: xmin, xmax, ymin, ymax"),
    ({"boundary.river": {"head": 1, "where": "y > 50"}}, "has no facet"),
    ({"boundary.xmin.flux": 1}, "gives head and flux"),
    ({"probe.p.at": [11, 1]}, "probe.p.at: .* outside the mesh"),
    ({"well": [{"at": [-1, 1], "rate": 1}]}, "outside the mesh"),
    ({"well": [{"at": [1, 1], "head": 1}]}, "radius: is missing"),
    ({"mesh.cells": [10**6, 10**6]}, "GB of memory"),
    ({"time": {"end": 1, "step": 1e-12}}, "the limit is"),
]


@pytest.mark.parametrize(("values", "message"), MISTAKES)
def test_mistakes_name_their_cause_and_write_nothing(values, message):
    Path("three.csv").write_text("1\n2\n3\n")
    Path("holes.csv").write_text("1\n" * 19 + "NaN\n")
    with pytest.raises(darcyx.CaseError, match=message):
        darcyx.Simulation(make(COLUMN, values), "out")
    assert not Path("out").exists()


def test_a_conduit_must_touch_the_matrix():
    with pytest.raises(darcyx.CaseError, match="shares no facet with the matrix"):
        darcyx.Simulation(make(CHANNEL, {"mesh.active": "y > 0 or y < -0.001"}))


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize(
    ("setting", "words"),
    [("mesh.cels=[2,2]", "mesh.cels: unknown key; did you mean 'cells'?"), ("probe.p.at=[50,1]", "probe.p.at")],
)
def test_the_command_exits_2_with_one_message(setting, words, ranks):
    text = command("run", save(COLUMN), "--set", setting, ranks=ranks, code=2)
    assert text.count(f"error: case.toml: {words}") == 1


def test_reading_a_case_loads_no_dolfinx():
    code = "import sys, darcyx, darcyx.cli.main; darcyx.load(sys.argv[1])._problem; assert 'dolfinx' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code, save(COLUMN)], timeout=60).returncode == 0
