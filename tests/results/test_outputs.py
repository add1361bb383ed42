"""Field files, tables, pictures and the report."""

import csv
import os
import pty
import re
import subprocess
from pathlib import Path

import meshio
import numpy as np
import pytest

import darcyx
from darcyx.results import frames
from darcyx.results.pixels import Plane, rasterize
from darcyx.results.vtu import read_piece
from support import CHANNEL, COLUMN, DARCYX, ROOT, TRANSIENT, box, command, make, save


def test_field_files_form_a_time_series():
    result = darcyx.run(make(TRANSIENT["darcy"], {"output.every": 4}), "out")
    entries = re.findall(r'timestep="([^"]+)".*file="([^"]+)"', Path("out/fields.pvd").read_text())
    assert [float(time) for time, _ in entries] == [0, 200, 400]
    np.testing.assert_allclose(meshio.read(f"out/{entries[-1][1]}").cell_data["head"][0], result.fields["head"].x.array)


def test_both_regions_of_stokes_darcy_on_two_ranks():
    command("run", save(CHANNEL), ranks=2)
    pieces = frames.read_frame(Path("case.out"), frames.read_series(Path("case.out"))[0])
    assert {part: sum(len(p.cells) for p in pieces if p.part == part) for part in ("conduit", "matrix")} == {
        "conduit": 24,
        "matrix": 96,
    }
    for piece in pieces:
        np.testing.assert_allclose(piece.values["head"], 0.10001 - 1e-3 * piece.points[:, 0], rtol=1e-9)
        corners = piece.points[piece.cells]
        np.testing.assert_allclose(corners[:, 3], corners[:, :2].mean(axis=1))  # VTK's order of nodes


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_slices_show_the_field(cell):
    case = make(COLUMN, {"mesh": box((10, 2, 3), (3, 2, 2), cell=cell), "probe": None, "discretization.degree": 1})
    result = darcyx.run(case, "out")
    plane = Plane((0, 2), np.linspace(0.1, 9.9, 30), np.linspace(0.1, 2.9, 10), 1, 0.7)
    image = rasterize(frames.read_frame(Path("out"), frames.read_series(Path("out"))[0]), plane)["head"]
    np.testing.assert_allclose(image, np.tile(1 - plane.x / 10, (10, 1)), atol=1e-9)
    assert {"x [m]", "y [m]"} <= {axes.get_xlabel() for axes in result.plot().axes}


def test_users_names_stay_text():
    name = "=1+1 <script>alert(1)</script> $x^$"
    observed = {"times": [100, 300], "values": [0.4, 0.6]}
    values = {"title": name, "probe": [{"name": name, "at": [3, 1], "observed": observed}], "output.report": True}
    darcyx.run(make(TRANSIENT["darcy"], values), "out")
    page = Path("out/report.html").read_text()
    assert page.count("<script") == 1 and "<script>alert" not in page and "&lt;script&gt;" in page  # the viewer's own
    assert "http" not in re.sub(r'base64,[^"]*', "", page)
    with open("out/probes.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[4][f"'{name}.observed"]) == pytest.approx(0.5)
    assert Path("out/fields.png").stat().st_size > 10_000


def test_the_stored_case_runs_from_anywhere():
    Path("k.csv").write_text("2e-5\n" * 20)
    command("run", save(COLUMN), "--set", 'material.conductivity={file="k.csv"}', "-o", "deep/out")
    assert darcyx.run(darcyx.load("deep/out/case.toml")).summary["inflow"]["xmin"] == pytest.approx(4e-6)


def test_a_users_own_files_are_never_overwritten():
    assert "not from a run" in command("run", save(COLUMN), "-o", ".", "--overwrite", code=2)


def test_a_bar_on_a_terminal_and_lines_in_a_log():
    text = command("run", save(TRANSIENT["darcy"]), ranks=2)
    assert text.count("100%  step 8") == 1 and "\x1b" not in text
    terminal, device = pty.openpty()
    subprocess.run(
        [DARCYX, "run", "case.toml", "--overwrite"],
        stderr=device,
        env=os.environ | {"TERM": "xterm"},
        check=True,
        timeout=120,
    )
    assert "━" in os.read(terminal, 10_000).decode(errors="ignore")


def test_doctor():
    assert "Darcy's flow" in command("doctor")


def test_field_files_read_as_meshio_reads_them():
    """New files, and those that meshio wrote for earlier runs."""
    darcyx.run(make(CHANNEL), "new")
    darcyx.run(make(COLUMN, {"mesh.cell": "quadrilateral"}), "quadrilaterals")
    paths = [*Path().rglob("*.vtu"), *(ROOT / "tests" / "format1").rglob("*.vtu")]
    assert len(paths) > 10
    for path in paths:
        piece, mesh = read_piece(path, ""), meshio.read(path)
        values = mesh.point_data or {name: blocks[0] for name, blocks in mesh.cell_data.items()}
        np.testing.assert_equal(
            (piece.points, {piece.cell_type: piece.cells}, piece.values), (mesh.points, mesh.cells_dict, values)
        )


def test_a_report_names_a_damaged_field_file():
    darcyx.run(make(COLUMN), "out")
    (path,) = Path("out/fields").iterdir()
    path.write_bytes(path.read_bytes()[:500])
    assert f"{path.name}: is damaged" in command("report", "out", code=2)
