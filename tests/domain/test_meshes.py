"""Mesh files. A linear head is exact on any straight mesh, so its error tests the reader and the repairs."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import darcyx
from darcyx.formats.meshes.gmsh_files import gmsh_session
from support import COLUMN, command, save, solve

POINTS = np.array([[0, 0, 0], [4, 0, 0], [10, 0, 0], [0, 2, 0], [4, 2, 0], [10, 2, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 4], [0, 3, 4], [1, 2, 5], [5, 1, 4]])  # some are clockwise
LAYERED = 2 / (4 / 1e-5 + 6 / 3e-5)


def linear_flux_error(path, degree=0):
    exact = "1 + 2e-3*x - 3e-3*y + 1e-3*z"
    case = {
        "model": "darcy",
        "mesh": {"file": path},
        "material": {"conductivity": 1e-5},
        "manufactured": {"head": exact},
    }
    return solve(case, {"discretization.degree": degree})["errors"]["flux"]["relative_L2"]


@pytest.mark.parametrize(
    "name",
    [
        "dumux_bifurcation",
        "dumux_dome",
        "flow123d_tunnel_03_mesh",
        "ogs_geolayers_2d",
        "petsc_square_bin_physnames",
        "skfem_mixedtriquad",
        "skfem_quadratic_tri",
    ],
)
def test_public_meshes(public, name):
    curved = name in ("dumux_bifurcation", "skfem_quadratic_tri")  # there RT0 holds no constant flux
    assert linear_flux_error(public / "meshes" / f"{name}.msh") < (0.05 if curved else 1e-8)


def test_a_folded_second_order_cell_is_straightened():
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], dtype=float)
    middles = np.array([[0.5, 0.7, 0], [0.5, 0.5, 0], [0, 0.5, 0], [1, 0.5, 0], [0.5, 1, 0]])  # the first lies beyond
    cells = [("triangle6", [[0, 1, 2, 4, 5, 6], [1, 3, 2, 7, 8, 5]])]
    meshio.write("mesh.vtu", meshio.Mesh(np.vstack([corners, middles]), cells))
    assert linear_flux_error("mesh.vtu", degree=1) < 1e-8


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_material_ids_and_cell_data(suffix):
    data = {"MaterialIDs": [np.array([0, 0, 1, 1])], "K": [np.array([1.0, 1, 3, 3])]}
    meshio.write(f"mesh.{suffix}", meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data=data))
    for material in (
        {"conductivity": 1e-5, "1": {"conductivity": 3e-5}},
        {"conductivity": {"field": "K", "unit": "um/s"}},
    ):
        flow = solve(COLUMN, {"mesh": {"file": f"mesh.{suffix}"}, "material": material})["inflow"]["xmin"]
        assert flow == pytest.approx(LAYERED * (1 if "1" in material else 0.1))


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_formats_with_named_groups(version, binary):
    with gmsh_session() as gmsh:
        left, right = gmsh.model.occ.addRectangle(0, 0, 0, 4, 2), gmsh.model.occ.addRectangle(4, 0, 0, 6, 2)
        gmsh.model.occ.fragment([(2, left)], [(2, right)])
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [left], name="silt")
        gmsh.model.addPhysicalGroup(2, [right], name="Sand")
        gmsh.model.addPhysicalGroup(
            1, [gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 3, 1, 1)[0][1]], name="river"
        )
        gmsh.model.mesh.generate(2)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write("mesh.msh")
    values = {
        "mesh": {"file": "mesh.msh"},
        "material.sand.conductivity": 3e-5,
        "boundary": {"river": {"head": 1}, "xmax": {"head": 0}},
    }
    assert solve(COLUMN, values)["inflow"]["river"] == pytest.approx(LAYERED)
    if binary and version == 4.1:
        rows = [line.split() for line in command("check", save(COLUMN, values)).splitlines() if line[0] == " "]
        assert {(row[0], row[-2]) for row in rows} >= {("Sand", "12"), ("river", "2")}


def test_a_section_in_the_xz_plane():
    meshio.write("mesh.vtu", meshio.Mesh(POINTS[:, [0, 2, 1]], [("triangle", TRIANGLES)]))
    assert solve(COLUMN, {"mesh": {"file": "mesh.vtu"}, "boundary.zmax": {}})["probes"]["p"]["head"] == pytest.approx(
        0.67
    )


def test_inactive_cells_are_left_out():
    Path("deck.inc").write_text("PERMX\n 20*100 /\nACTNUM\n 10*0 10*1 /\n")  # the top row is inactive
    material = {"permeability": {"file": "deck.inc", "keyword": "PERMX"}, "viscosity": "1 cP"}
    summary = solve(COLUMN, {"material": material, "boundary": {"xmin": {"pressure": 1e5}, "xmax": {"pressure": 0}}})
    assert summary["inflow"]["xmin"] == pytest.approx(9.869233e-14 / 1e-3 * 1e4, rel=1e-6)


def test_each_piece_of_a_mesh_needs_its_own_head():
    case = COLUMN | {"probe": None, "mesh": COLUMN["mesh"] | {"active": "x < 4 or x > 6"}}
    inflow = solve(case, {"source.rate": 1e-7})["inflow"]
    assert inflow == pytest.approx({"xmin": -8e-7, "xmax": -8e-7})
    with pytest.raises(darcyx.CaseError, match="1 piece"):
        solve(case, {"boundary.xmax": None})


def test_a_truncated_mesh_is_refused():
    Path("cut.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n")
    with pytest.raises(darcyx.CaseError, match="not a whole Gmsh mesh"):
        solve(COLUMN, {"mesh": {"file": "cut.msh"}})
