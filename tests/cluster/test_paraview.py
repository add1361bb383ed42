"""A series of two ranks, opened by ParaView itself."""

import json
import subprocess
from pathlib import Path

import pytest

from support import TRANSIENT, box, command, save

SCRIPT = """
import json, sys
from paraview import servermanager, simple
series = simple.OpenDataFile(sys.argv[1])
integrals, found = simple.IntegrateVariables(series), {}
for time in series.TimestepValues:
    integrals.UpdatePipeline(time)
    data = servermanager.Fetch(integrals).GetCellData()
    found[time] = [data.GetArray(name).GetValue(0) for name in ("Volume", "head")]
print(json.dumps(found))
"""


@pytest.mark.parametrize(("kind", "file"), [("vtu", "fields.pvd"), ("vtkhdf", "fields/fields.vtkhdf")])
def test_a_column_fills(kind, file):
    """It holds 20 m³, and its mean head rises from 0 to the steady 0.5 m."""
    values = {
        "mesh": box((10, 2, 1), (5, 2, 1)),
        "probe": None,
        "time": {"end": 4e5, "steps": 4},
        "output.format": kind,
    }
    command("run", save(TRANSIENT["darcy"], values), ranks=2)
    Path("open.py").write_text(SCRIPT)
    words = ["pvpython", "open.py", f"case.out/{file}"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200, env={"PATH": "/usr/bin", "HOME": "."})
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert list(map(float, found)) == [0, 1e5, 2e5, 3e5, 4e5]
    assert [*found["0.0"], *found["400000.0"]] == pytest.approx([20, 0, 20, 10], abs=1e-6)
