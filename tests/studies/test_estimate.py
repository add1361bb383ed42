"""Error bars and convergence studies with no exact solution given."""

import math
from dataclasses import replace
from pathlib import Path

import estimates
import pytest
from closed_forms import Draw, Problem
from pytest import approx

import darcyx
from darcyx.case.case import with_problem
from support import COLUMN, TRANSIENT, command, make, save, summary_of


@pytest.mark.parametrize("name", estimates.FORMS)
def test_the_estimate_is_within_a_factor_of_three(name, tmp_path):
    for fineness in estimates.FINENESS:
        true, estimated = estimates.errors(name, fineness, tmp_path)
        assert true / 3 < estimated < 3 * true, fineness


@pytest.mark.parametrize(
    ("values", "cause"),
    [({"mesh.cells": [40, 2], "time.steps": 4}, "steps"), ({"mesh.cells": [3, 1], "time.steps": 2000}, "cells")],
)
def test_the_screen_and_the_report_say_what_is_to_blame(values, cause):
    text = command("run", save(TRANSIENT["darcy"], values | {"output.report": True}), "--estimate")
    (line,) = (line for line in text.splitlines() if line.split()[:1] == ["probes.p.head"] and "±" in line)
    assert line.split()[-2:] == ["m", cause]
    parts = summary_of("case.out")["accuracy_by_cause"]["probes.p.head"]
    assert max(parts, key=parts.get) == cause
    assert "Estimated errors" in Path("case.out/report.html").read_text()


def test_two_ranks_add_the_same_estimate_to_a_finished_run(tmp_path):
    case = Problem(Draw("consolidation", mesher="free", fineness=0.3), tmp_path).case
    alone = darcyx.run(make(case), estimate=True).summary["accuracy"]
    command("run", save(case, {"output.fields": False}))
    command("run", "case.toml", "--resume", "--estimate", ranks=2)
    assert summary_of("case.out")["accuracy"] == approx(alone, rel=1e-5)


def test_a_finer_solve_that_fails_leaves_the_run():
    case = make(COLUMN, {"regions.middle": "abs(x - 4.5) < 0.1", "mesh.cell": "quadrilateral"})
    with pytest.raises(darcyx.CaseError, match=r"(?s)selects no cell.*the run itself is complete"):
        darcyx.run(case, "out", estimate=True)
    assert summary_of("out")["status"] == "completed"


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_refined_meshes_keep_their_groups_and_data(cell):
    """Two layers in series, from a grid of values; the flow is exact on any mesh that follows them."""
    solid = cell in ("tetrahedron", "hexahedron")
    Path("k.csv").write_text("1e-5\n3e-5\n")
    Path("m.geo").write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\nRectangle(2) = {1, 0, 0, 1, 1};\nCoherence;\n'
        + "Recombine Surface{1, 2};\n" * (cell in ("quadrilateral", "hexahedron"))
        + f"Extrude {{0, 0, 1}} {{ Surface{{1, 2}}; Layers{{2}}; {'Recombine;' * (cell == 'hexahedron')} }}\n" * solid
        + f'Physical {"Volume" if solid else "Surface"}("rock") = {{1, 2}};\n'
        + 'Physical {0}("inlet") = {0} In BoundingBox{{-1, -1, -1, 0.01, 2, 2}};\n'.format(["Curve", "Surface"][solid])
    )
    values = {
        "mesh": {"file": "m.geo", "size": 0.5},
        "material": {"rock": {"conductivity": {"file": "k.csv", "grid": [2, 1, 1][: 2 + solid]}}},
        "boundary": {"inlet": {"head": 1}, "xmax": {"head": 0}},
        "probe": None,
    }
    case = make(COLUMN, values)
    coarse, fine = (darcyx.run(with_problem(case, replace(case._problem, refinements=n))).summary for n in (0, 2))
    assert fine["cells"] == coarse["cells"] * (64 if solid else 16)
    assert fine["inflow"]["inlet"] == approx(1 / (1 / 1e-5 + 1 / 3e-5), rel=1e-7)


def test_converge_without_an_exact_solution_on_a_mesh_file(tmp_path):
    case, key, exact = estimates.ring_of_curved_cells(1, tmp_path)
    levels = darcyx.converge(make(case))
    assert [level["cell_count"] // levels[0]["cell_count"] for level in levels] == [1, 4, 16]
    assert levels[-1]["orders"][key] == approx(2, abs=0.1)
    assert levels[0]["errors"][key] == approx(abs(levels[0]["values"][key] - exact), rel=0.05)
    assert "estimated error" in command("converge", save(case), "-o", "levels")
    assert Path("levels/convergence.png").exists()


def test_converge_with_an_exact_solution_on_a_mesh_file(tmp_path):
    case, _, _ = estimates.ring_of_curved_cells(1, tmp_path)
    levels = darcyx.converge(make(case, {"exact.head": f"log(10/sqrt(x^2 + y^2))/{math.log(5)}"}))
    assert levels[-1]["orders"]["head.L2"] == approx(1, abs=0.05)


def test_spe10_layer_85(public):
    """Finer meshes and higher degrees put the truth between 108.7 and 110.1 mD; its own grid gives 102.09."""
    permeability = {"file": public / "spe10" / "model2_layer85_kx_ky_kz.csv", "column": 1, "unit": "mD"}
    case = {
        "model": "darcy",
        "mesh": {"box": [[0, 0], [1200, 2200]], "cells": [60, 220], "unit": "ft", "cell": "quadrilateral"},
        "material": {"permeability": permeability, "viscosity": "1 cP"},
        "boundary": {"ymin": {"pressure": "101 bar"}, "ymax": {"pressure": "100 bar"}},
    }
    summary = darcyx.run(make(case), estimate=True).summary
    assert summary["accuracy"]["inflow.ymin"] / summary["inflow"]["ymin"] == approx(109.4 / 102.09 - 1, rel=0.5)
