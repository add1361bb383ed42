"""The fast kernels are held to the plain back end, which uses only the public API of DOLFINx."""

import ffcx
import numpy as np
import pytest

import darcyx
from darcyx.assembly import choice
from darcyx.assembly.fast import kernels
from darcyx.case.physics import BUILT_IN
from support import COLUMN, EVERY_MODEL, box, make, solve

CASES = dict(EVERY_MODEL)
CASES["a well in flat bricks"] = EVERY_MODEL["darcy"] | {
    "mesh": box((100, 100, 2), (4, 4, 2), cell="hexahedron"),
    "well": [{"name": "w", "at": [40, 60], "radius": 0.1, "head": -3}],
    "probe": [{"name": "p", "at": [33, 7, 0.3]}],
}
CASES["a water table"] = EVERY_MODEL["darcy"] | {
    "material": {"conductivity": 1e-3, "bottom": "x/20", "specific_yield": 0.1},
    "initial": {"head": 0.8},
}
CASES["a water table and a drain"] = CASES["a water table"] | {
    "boundary": {"xmin": {"head": 1}, "drain": {"path": [[2.5, 0], [2.5, 2]], "head": 0.5, "outflow_only": True}},
}


def test_every_model_has_a_case():
    assert {case["model"] for case in CASES.values()} == set(BUILT_IN)


@pytest.mark.parametrize("name", CASES)
def test_both_back_ends_agree(name, monkeypatch):
    results = []
    if name in ("pre-darcy", "stokes-darcy", "a water table and a drain"):
        monkeypatch.delenv("DARCYX_CFLAGS")
    for back_end in ("darcyx", "dolfinx"):
        monkeypatch.setenv("DARCYX_ASSEMBLY", back_end)
        results.append(darcyx.run(make(CASES[name])))
        assert results[-1].summary["assembly"] == back_end
    fast, plain = results
    for field, function in plain.fields.items():
        assert fast.fields[field].x.array == pytest.approx(function.x.array, abs=1e-8 * np.abs(function.x.array).max())
    largest = max(np.abs(plain.budget[boundary]).max() for boundary in plain.summary["inflow"])
    for boundary in plain.summary["inflow"]:
        assert fast.budget[boundary] == pytest.approx(plain.budget[boundary], abs=1e-8 * largest)


def falls_back(cause):
    summary = solve(COLUMN)
    assert summary["assembly"] == "dolfinx" and any(cause in note for note in summary["notes"])
    assert summary["inflow"]["xmin"] == pytest.approx(2e-6, rel=1e-9)


def test_an_untested_ffcx_gets_the_plain_back_end(monkeypatch):
    monkeypatch.delenv("DARCYX_ASSEMBLY", raising=False)
    monkeypatch.setattr(ffcx, "__version__", "0.12.0")
    falls_back("not tested with FFCx 0.12.0")


def test_kernels_that_fail_to_build_get_the_plain_back_end(monkeypatch):
    def fail(*_):
        raise choice.BuildError("no such builtin")

    monkeypatch.delenv("DARCYX_ASSEMBLY", raising=False)
    monkeypatch.setattr(kernels, "FormRows", fail)
    falls_back("no such builtin")


def test_a_complex_petsc_and_an_unknown_back_end_are_refused(monkeypatch):
    monkeypatch.setenv("DARCYX_ASSEMBLY", "dolphin")
    with pytest.raises(darcyx.CaseError, match=r"DARCYX_ASSEMBLY.*dolfinx"):
        solve(COLUMN)
    monkeypatch.setattr(choice.PETSc, "ScalarType", np.complex128)
    with pytest.raises(darcyx.CaseError, match="complex128"):
        solve(COLUMN)
