"""The field files as VTK itself reads and integrates them, which is what ParaView does."""

import numpy as np
import pytest
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import darcyx
from darcyx.results.frames import read_series
from support import COLUMN, EVERY_MODEL, box, command, make, save


def integrals(folder):
    """Over all parts of the last frame, by name."""
    sums = {}
    for file in read_series(folder)[-1].files:
        reader, integrator = vtkXMLGenericDataObjectReader(), vtkIntegrateAttributes()
        reader.SetFileName(str(folder / file))
        reader.Update()
        integrator.SetInputData(reader.GetOutput())
        integrator.Update()
        for data in (integrator.GetOutput().GetCellData(), integrator.GetOutput().GetPointData()):
            for array in map(data.GetArray, range(data.GetNumberOfArrays())):
                sums[array.GetName()] = sums.get(array.GetName(), 0) + np.array(array.GetTuple(0))
    return sums


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_column_in_every_cell(cell, degree, tmp_path):
    """It holds 20 m³, with a mean head of 0.5 m and a flux of 1e-6 m/s."""
    d = 2 + cell.endswith("hedron")
    values = {"mesh": box((10, 2, 1)[:d], (5, 2, 1)[:d], cell=cell), "probe": None, "discretization.degree": degree}
    darcyx.run(make(COLUMN, values), "out")
    found = integrals(tmp_path / "out")
    assert [*found["Volume" if d == 3 else "Area"], *found["head"], found["flux"][0]] == pytest.approx([20, 10, 2e-5])


@pytest.mark.parametrize("model", EVERY_MODEL)
def test_every_model(model, tmp_path):
    summary = darcyx.run(make(EVERY_MODEL[model]), "out").summary
    found = integrals(tmp_path / "out")
    assert found["Area"] == pytest.approx(5e-5 if model == "stokes-darcy" else 20)
    assert set(found) == {"Area", *summary["range"]}


def test_the_pieces_of_two_ranks(tmp_path):
    command("run", save(COLUMN, {"mesh": box((10, 2, 1), (5, 2, 1)), "probe": None}), ranks=2)
    found = integrals(tmp_path / "case.out")
    assert [*found["Volume"], *found["head"]] == pytest.approx([20, 10])
