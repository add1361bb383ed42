"""Mesh files and large grids on three ranks: which ranks read them whole, and what comes of them."""

import meshio
import numpy as np
import pytest
from mpi4py import MPI

import darcyx
from darcyx.assembly.parallel import on_root
from darcyx.case.readers import grids as read_grids
from darcyx.domain import build
from darcyx.formats.meshes.mesh_data import structured_mesh
from support import COLUMN, TRANSIENT, box, make, python

WORLD = MPI.COMM_WORLD
# 4 m at 1e-5 m/s and then 6 m at 3e-5 m/s, through 2 m².
LAYERED = 2 / (4 / 1e-5 + 6 / 3e-5)
BY_TAGS = {"material.7.conductivity": 3e-5, "boundary": {"7": {"head": 1}, "xmax": {"head": 0}}}
GRAVEL = {
    "model": "unsteady-darcy",
    "material": {"drag": 1e5},
    "boundary": {"7": {"pressure": 1}, "xmax": {"pressure": 0}},
}


def flow(values, case=COLUMN):
    summary = darcyx.run(make(case, {"probe": None} | values)).summary
    return -summary["inflow"]["xmax"], " ".join(summary["notes"] + summary["warnings"])


def write_with_dolfinx(cell):
    import dolfinx

    kind = dolfinx.mesh.to_type(cell)
    if (dimension := dolfinx.mesh.cell_dim(kind)) == 2:
        mesh = dolfinx.mesh.create_rectangle(WORLD, [[5e5, 0], [5e5 + 10, 2]], [10, 3], kind)
    else:
        mesh = dolfinx.mesh.create_box(WORLD, [[5e5, 0, 0], [5e5 + 10, 2, 1]], [10, 3, 2], kind)
    K = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="K")
    K.interpolate(lambda x: np.where(x[0] < 5e5 + 4, 1e-5, 3e-5))
    mesh.topology.create_connectivity(dimension - 1, dimension)
    with dolfinx.io.XDMFFile(WORLD, f"{cell}.xdmf", "w") as file:
        file.write_mesh(mesh)
        for lower, where in enumerate((lambda x: x[0] > 5e5 + 3.9, lambda x: np.isin(x[0].round(6) - 5e5, (0, 4)))):
            entities = dolfinx.mesh.locate_entities(mesh, dimension - lower, where)
            middles = dolfinx.mesh.compute_midpoints(mesh, dimension - lower, entities).reshape(-1, 3)[:, 0] - 5e5
            numbers = np.where(lower & (middles > 1), 8, 7).astype(np.int32)
            tags = dolfinx.mesh.meshtags(mesh, dimension - lower, entities, numbers)
            tags.name = f"tags{lower}"
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(K)
    return {"mesh": {"file": f"{cell}.xdmf"}}


def write_with_meshio(change, **more):
    """The column as 10 by 2 squares, changed."""
    points = np.array([[x, y, 0.0] for y in range(3) for x in range(11)])
    points, cells = change(points, structured_mesh(points, (10, 2)).cells[:, [0, 1, 3, 2]])
    on_root(WORLD, lambda: meshio.write_points_cells("made.xdmf", points, [("quad", cells)], **more))
    return {"mesh": {"file": "made.xdmf"}}


def plain_files_are_read_in_shares():
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(build, "whole_mesh")
        for cell in ("quadrilateral", "hexahedron", "tetrahedron", "triangle"):
            mesh = write_with_dolfinx(cell)
            assert flow(mesh | {"material.conductivity": {"field": "K"}})[0] == pytest.approx(LAYERED)
            assert flow(mesh | BY_TAGS)[0] == pytest.approx(LAYERED)
        assert flow(mesh | GRAVEL)[0] == pytest.approx(2e-6)  # with ghost cells
        with pytest.raises(
            darcyx.CaseError, match=r"3 facet\(s\) of the group lie inside the mesh, the first at \(500004,"
        ):
            flow(mesh | {"boundary.8.rate": 0})
        assert flow(mesh | {"boundary.8.head": 3})[0] == pytest.approx(3 * 2e-5 / 6, rel=1e-3)
        numbers = {"MaterialIDs": [np.tile(np.where(np.arange(10) < 4, 0, 7), 2)]}
        mesh = write_with_meshio(lambda *same: same, cell_data=numbers)
        assert flow(mesh | {"material.7.conductivity": 3e-5})[0] == pytest.approx(LAYERED)
        found, said = flow(write_with_meshio(lambda points, cells: (points, np.delete(cells, [4, 14], axis=0))))
        assert abs(found) < 1e-15 and "2 pieces" in said


def faulty_files_are_found_out():
    def cracked(points, cells):
        cells[5::10] = np.where(cells[5::10] % 11 == 5, cells[5::10] + 33, cells[5::10])
        return np.vstack([points, points]), cells

    def hanging(points, cells):
        return points, np.vstack([np.delete(cells, [9, 19], axis=0), [[9, 10, 32, 31]]])

    def tangled(points, cells):
        points[5::11, 0] = 6.5
        return points, cells

    assert "share no nodes" in flow(write_with_meshio(cracked))[1]
    assert flow(write_with_meshio(lambda points, cells: (points, cells[[*range(20), 3]])))[0] == pytest.approx(2e-6)
    for change, cause in ((hanging, "hanging nodes"), (tangled, "overlap"), (lambda p, c: (p[:-1], c), "missing")):
        with pytest.raises(darcyx.CaseError, match=cause):
            flow(write_with_meshio(change))


def large_grids_are_read_once():
    on_root(WORLD, lambda: np.save("K.npy", np.tile(np.where(np.arange(1000) < 400, 1e-5, 3e-5), (200, 1))))
    values = {"mesh": box((10, 2), (10, 3)), "material.conductivity": {"file": "K.npy", "grid": [1000, 200]}}
    with pytest.MonkeyPatch.context() as patch:
        if WORLD.rank:
            patch.delattr(read_grids, "read_grid")
        found, said = flow(values)
        assert found == pytest.approx(LAYERED) and "coarser than K.npy" in said
        darcyx.run(make(TRANSIENT["darcy"], values), "out")
        assert (
            darcyx.run(make(TRANSIENT["darcy"], values | {"time.end": 500}), "out", resume=True).summary["time"] == 500
        )
        with pytest.raises(darcyx.CaseError, match="does not fit a 3D mesh"):
            flow(values | {"mesh": box((10, 2, 1), (5, 2, 2))})


CHECKS = [plain_files_are_read_in_shares, faulty_files_are_found_out, large_grids_are_read_once]


def test_on_three_ranks():
    assert python(__file__, ranks=3).count("held") == 3 * len(CHECKS)


if __name__ == "__main__":
    for check in CHECKS:
        check()
        print(check.__name__, "held", flush=True)
