"""The field files as VTK itself reads and integrates them, which is what ParaView does."""

import errno
import os
import shutil

import numpy as np
import pytest
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import darcyx
from darcyx.results.frames import read_frame, read_series
from support import COLUMN, EVERY_MODEL, ROOT, TRANSIENT, box, command, make, save


def integrals(folder, index=-1):
    """Over all parts of a frame, by name."""
    sums, frame = {}, read_series(folder)[index]
    for file in frame.files:
        reader = vtkHDFReader() if file.endswith("hdf") else vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(folder / file))
        reader.UpdateTimeStep(frame.time)
        integrator = vtkIntegrateAttributes()
        integrator.SetInputData(reader.GetOutputDataObject(0))
        integrator.Update()
        for data in (integrator.GetOutput().GetCellData(), integrator.GetOutput().GetPointData()):
            for array in map(data.GetArray, range(data.GetNumberOfArrays())):
                sums[array.GetName()] = sums.get(array.GetName(), 0) + np.array(array.GetTuple(0))
    return sums


@pytest.mark.parametrize("kind", ["vtu", "vtkhdf"])
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_column_in_every_cell(cell, degree, kind, tmp_path):
    """It holds 20 m³, with a mean head of 0.5 m and a flux of 1e-6 m/s."""
    d = 2 + cell.endswith("hedron")
    values = {"mesh": box((10, 2, 1)[:d], (5, 2, 1)[:d], cell=cell), "probe": None, "discretization.degree": degree}
    darcyx.run(make(COLUMN, values | {"output.format": kind}), "out")
    found = integrals(tmp_path / "out")
    assert [*found["Volume" if d == 3 else "Area"], *found["head"], found["flux"][0]] == pytest.approx([20, 10, 2e-5])


@pytest.mark.parametrize("kind", ["vtu", "vtkhdf"])
@pytest.mark.parametrize("model", EVERY_MODEL)
def test_every_model(model, kind, tmp_path):
    summary = darcyx.run(make(EVERY_MODEL[model], {"output.format": kind}), "out").summary
    found = integrals(tmp_path / "out")
    assert found["Area"] == pytest.approx(5e-5 if "stokes" in model else 20)
    assert set(found) == {"Area", *summary["range"]}


def test_the_pieces_of_two_ranks(tmp_path):
    command("run", save(COLUMN, {"mesh": box((10, 2, 1), (5, 2, 1)), "probe": None}), ranks=2)
    found = integrals(tmp_path / "case.out")
    assert [*found["Volume"], *found["head"]] == pytest.approx([20, 10])


ONE_FILE = {"output.format": "vtkhdf", "output.every": 1, "output.report": True}


def same_frames(folder, reference):
    assert [frame.time for frame in read_series(folder)] == [frame.time for frame in read_series(reference)]
    for index, frame in enumerate(read_series(folder)):
        expected = integrals(reference, index)["head"]
        assert integrals(folder, index)["head"] == pytest.approx(expected)
        heads = np.concatenate([piece.values["head"] for piece in read_frame(folder, frame)])
        assert heads.sum() * 20 / heads.size == pytest.approx(expected)


def test_one_file_holds_a_run_that_is_killed_and_goes_on_with_more_ranks(tmp_path):
    darcyx.run(make(TRANSIENT["darcy"], {"output.every": 1}), "whole")
    with darcyx.Simulation(make(TRANSIENT["darcy"], ONE_FILE | {"output.checkpoint_every": 3}), "first") as run:
        for state in run:
            if state.step == 5:
                shutil.copytree("first", "out")
    command("run", save(TRANSIENT["darcy"], ONE_FILE), "-o", "out", "--resume", ranks=3)
    assert os.listdir("out/fields") == ["fields.vtkhdf"] and (tmp_path / "out" / "fields.png").exists()
    same_frames(tmp_path / "out", tmp_path / "whole")
    with pytest.raises(darcyx.CaseError, match="other fields"):
        darcyx.run(make(TRANSIENT["darcy"], ONE_FILE | {"output.fields": ["head"]}), "out", resume=True)


def test_a_full_disk_leaves_the_earlier_frames_of_the_one_file(tmp_path, monkeypatch):
    finer, write = {"mesh.cells": [40, 16], "output.every": 1}, os.pwrite
    case = make(TRANSIENT["darcy"], ONE_FILE | finer | {"output.checkpoint_every": 1})

    def only_in_place(file, data, place):
        if place + len(data) > os.fstat(file).st_size:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, data, place)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        for state in darcyx.Simulation(case, "out"):
            if state.step == 2:
                patch.setattr(os, "pwrite", only_in_place)
    assert len(read_series(tmp_path / "out")) >= 3 and integrals(tmp_path / "out")["Area"] == pytest.approx(20)
    darcyx.run(case, "out", resume=True)
    darcyx.run(make(TRANSIENT["darcy"], finer), "whole")
    same_frames(tmp_path / "out", tmp_path / "whole")


class Killed(BaseException):
    """Stands for SIGKILL: nothing in the package catches it, or writes after it."""


@pytest.mark.parametrize("writes", [0, 1, 2, 7, 16, 25])
def test_a_kill_while_a_frame_is_committed(writes, tmp_path, monkeypatch):
    case, write, left = darcyx.load(ROOT / "tests" / "faults" / "physics" / "vtkhdf-kill.toml"), os.pwrite, [writes]

    def until_killed(file, data, place):
        left[0] -= os.path.exists("out/fields/fields.vtkhdf.journal")
        if left[0] < 0:
            raise Killed
        return write(file, data, place)

    with monkeypatch.context() as patch, pytest.raises(Killed), darcyx.Simulation(case, "out") as run:
        for state in run:
            if state.step == 9:
                patch.setattr(os, "pwrite", until_killed)
    assert read_frame(tmp_path / "out", read_series(tmp_path / "out")[5])
    assert integrals(tmp_path / "out", 4)["Area"] == pytest.approx(2e6)  # VTK, which knows of no journal
    darcyx.run(case, "out", resume=True)
    darcyx.run(case, "whole")
    assert os.listdir("out/fields") == ["fields.vtkhdf"]
    for index in range(8):
        assert integrals(tmp_path / "out", index)["head"] == pytest.approx(integrals(tmp_path / "whole", index)["head"])
