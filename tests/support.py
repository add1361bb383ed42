"""Small cases of each model, and ways to run them."""

import gc
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import tomli_w

import darcyx

# As the command does: UFL makes so many objects that Python would otherwise collect garbage all along.
gc.set_threshold(300_000, 10, 100)

ROOT = Path(__file__).resolve().parents[1]
_PROGRAMS = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
DARCYX = shutil.which("darcyx", path=_PROGRAMS)
MPIRUN = shutil.which("mpirun", path=_PROGRAMS)


def make(case, values=None):
    return darcyx.Case.from_dict(case).with_values(values or {})


def solve(case, values=None):
    summary = darcyx.run(make(case, values)).summary
    assert summary["budget"]["relative_error"] < 1e-8
    return summary


def advice(warnings):
    """Return those warnings of a run or a fit that come from its own check of the cells and the steps."""
    return [text for text in warnings if "--accuracy 1%" in text]


def blamed(summary):
    """Return which of "cells" and "steps" a run or a fit has warned to be too coarse."""
    return {"steps" if "time steps" in text else "cells" for text in advice(summary["warnings"])}


def other_warnings(summary, *too_coarse):
    """Return the warnings of a run or a fit but those of its own check, which must blame just these causes."""
    assert blamed(summary) == set(too_coarse), summary["warnings"]
    return [text for text in summary["warnings"] if not advice([text])]


def beyond_units(warnings):
    """Return the warnings other than that a heading without a unit is taken in SI."""
    return [text for text in warnings if "names no unit that darcyx knows" not in text]


def save(case, values=None, name="case.toml"):
    Path(name).write_text(tomli_w.dumps(make(case, values).to_dict()), encoding="utf-8")
    return name


def command(*arguments, ranks=None, code=0, env=None, **options):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    done = subprocess.run(
        [*launcher, DARCYX, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=400,
        env=os.environ | (env or {}),
        **options,
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr and "Warning:" not in done.stderr
    return done.stdout + done.stderr


def python(*arguments, ranks):
    """What Python prints on that many ranks, with the tests' own modules at hand. An error on one rank ends all."""
    paths = [ROOT / "tests", ROOT / "scripts" / "benchmarks", *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [MPIRUN, "-n", str(ranks), sys.executable, "-W", "error::RuntimeWarning", "-m", "mpi4py", *arguments],
        capture_output=True,
        text=True,
        timeout=1200,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def summary_of(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def paper(name, values=None):
    return darcyx.load(ROOT / "problems" / "papers" / f"{name}.toml", values).to_dict()


def box(upper, cells, **more):
    return {"box": [[0] * len(upper), list(upper)], "cells": list(cells), **more}


# 10 m by 2 m, so 1 m of head drives 2e-6 m³/s.
COLUMN = {
    "model": "darcy",
    "mesh": box((10, 2), (10, 2)),
    "material": {"conductivity": 1e-5, "storage": 1e-4},
    "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
    "probe": [{"name": "p", "at": [3.3, 0.7]}],
    "output": {"report": False},
}
GAS = {
    "permeability": "1 mD",
    "viscosity": "0.018 cP",
    "porosity": 0.1,
    "gamma": 1.4,
    "reference_pressure": "1 bar",
    "reference_density": 1.2,
}
GRAVEL = {"permeability": 1e-7, "viscosity": 1e-3, "density": 1000, "porosity": 0.4}
# Beavers and Joseph's channel, 1 mm deep, over 4 mm of a bed with k = 1e-8 m².
CHANNEL = {
    "model": "stokes-darcy",
    "mesh": {"box": [[0, -4], [10, 1]], "unit": "mm", "cells": [6, 10]},
    "regions": {"conduit": "y > 0"},
    "material": {"kinematic_viscosity": 1e-6, "conductivity": 0.0981, "storage": 10.0},
    "interface": {"slip": 0.5},
    "boundary": {"xmin": {"head": "100.01 mm"}, "xmax": {"head": "100 mm"}},
    "probe": [{"name": "p", "at": [0.004, 0]}],
    "output": {"report": False},
}
_PRESSURES = {"xmin": {"pressure": "5 bar"}, "xmax": {"pressure": "1 bar"}}
TRANSIENT = {
    "darcy": COLUMN | {"time": {"end": 400, "steps": 8}},
    "pre-darcy": COLUMN
    | {
        "model": "pre-darcy",
        "material": COLUMN["material"] | {"exponent": 0.4, "reference_flux": 1e-6},
        "time": {"end": 400, "steps": 8},
    },
    "isentropic-gas": COLUMN
    | {
        "model": "isentropic-gas",
        "material": GAS,
        "boundary": _PRESSURES,
        "initial": {"pressure": "1 bar"},
        "time": {"end": 2e5, "steps": 8},
    },
    "unsteady-darcy": COLUMN
    | {
        "model": "unsteady-darcy",
        "material": GRAVEL,
        "boundary": {"xmin": {"pressure": 5}, "xmax": {"pressure": 0}},
        "time": {"end": 0.4, "steps": 8},
    },
    "stokes-darcy": CHANNEL | {"initial": {"head": 0.1}, "time": {"end": 0.2, "steps": 8}},
}
_LAWS = {
    "forchheimer": {"quadratic_resistance": 1e11},
    "mixed-regime": {"exponent": 0.3, "transition_flux": 5e-7, "quadratic_resistance": 1e11},
    "threshold-gradient": {"threshold": 0.03},
}
_NITROGEN = {"permeability": "1 mD", "porosity": 0.1, "gas": "nitrogen", "temperature": "20 degC"}
EVERY_MODEL = {
    **TRANSIENT,
    **{
        model: TRANSIENT["darcy"] | {"model": model, "material": COLUMN["material"] | law}
        for model, law in _LAWS.items()
    },
    "navier-stokes-darcy": TRANSIENT["stokes-darcy"] | {"model": "navier-stokes-darcy"},
    "real-gas": TRANSIENT["isentropic-gas"] | {"model": "real-gas", "material": _NITROGEN},
}
