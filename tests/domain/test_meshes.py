"""Mesh files. A linear head is exact on any straight mesh, so its error tests the reader and the repairs."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import darcyx
from darcyx.formats.meshes.gmsh_files import gmsh_session
from support import COLUMN, command, python, save, solve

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
        "petsc_hybrid_tetwedge",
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


def test_prisms_pyramids_and_hexahedra_are_cut_to_match():
    """Three cubes in a row, with their nodes numbered at random. A facet that did not match would be a wall."""
    points = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in range(4)] + [[2.5, 0.5, 0.5]], dtype=float)
    cube = np.array([0, 1, 5, 4, 8, 9, 13, 12])
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    blocks = {
        "hexahedron": cube[None],
        "wedge": 1 + cube[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]],
        "pyramid": np.c_[2 + cube[faces], [16] * 6],
    }
    for seed in range(4):
        numbers = np.random.default_rng(seed).permutation(len(points))
        cells = [(kind, numbers[nodes]) for kind, nodes in blocks.items()]
        meshio.write("mesh.vtu", meshio.Mesh(points[numbers.argsort()], cells))
        values = {"mesh": {"file": "mesh.vtu"}, "probe": None}
        assert solve(COLUMN, values)["inflow"]["xmin"] == pytest.approx(1e-5 / 3)


WRITER = """
import darcyx.assembly, dolfinx, numpy as np
from dolfinx.io import vtkhdf
from mpi4py import MPI
for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron"):
    kind = dolfinx.mesh.CellType[cell]
    if "hedron" in cell:
        mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [10, 2, 1]], [5, 2, 2], kind)
    else:
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10, 2]], [5, 2], kind)
    K, dimension = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="K"), mesh.topology.dim
    K.interpolate(lambda x: np.where(x[0] < 4, 1e-5, 3e-5))
    with dolfinx.io.VTKFile(mesh.comm, f"{cell}.pvd", "w") as file:
        file.write_function(K)
    with dolfinx.io.XDMFFile(mesh.comm, f"{cell}.xdmf", "w") as file:
        file.write_mesh(mesh)
        mesh.topology.create_connectivity(dimension - 1, dimension)
        for lower, name, where in ((0, "cells", lambda x: x[0] > 3.9), (1, "facets", lambda x: x[0] == 0)):
            entities = dolfinx.mesh.locate_entities(mesh, dimension - lower, where)
            tags = dolfinx.mesh.meshtags(mesh, dimension - lower, entities, 7)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(K)
    vtkhdf.write_mesh(f"{cell}.vtkhdf", mesh)
"""


def test_what_dolfinx_writes_on_two_ranks():
    python("-c", WRITER, ranks=2)
    by_field = {"material.conductivity": {"field": "K"}}
    by_tags = {"material.7.conductivity": 3e-5, "boundary": {"7": {"head": 1}, "xmax": {"head": 0}}}
    by_place = {"regions.sand": "x > 4", "material.sand.conductivity": 3e-5}
    for cell in ("triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        for suffix, values in (("pvd", by_field), ("xdmf", by_field), ("xdmf", by_tags), ("vtkhdf", by_place)):
            summary = solve(COLUMN, values | {"mesh": {"file": f"{cell}.{suffix}"}, "probe": None})
            assert summary["inflow"]["xmax"] == pytest.approx(-LAYERED) and not summary["warnings"] + summary["notes"]


TWO_PARTS = """SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 1;
Rectangle(1) = {0, 0, 0, 4, 2};
Rectangle(2) = {START, 0, 0, 10 - START, 2};
"""
JOINED = TWO_PARTS.replace("START", "4") + "Coherence;\n"


@pytest.mark.parametrize(
    ("script", "flow"),
    [
        (JOINED + 'Mesh 2;\nSave "saved.msh";\nExit;\nnonsense', 2e-6),
        ('Include "parts/inner.geo";\nnonsense', 2e-6),
        (JOINED + 'Physical Surface("left") = {1};', 5e-6),
        (JOINED + 'Physical Surface("left") = {1};\nMesh.SaveAll = 1;', 2e-6),
        (JOINED + 'Physical Surface("all") = {1, 2};\nMesh 2;\nPartitionMesh 3;', 2e-6),
    ],
)
def test_scripts_mean_what_gmsh_would_save(script, flow):
    Path("parts").mkdir()
    Path("parts/inner.geo").write_text(JOINED + "If (1)\nExit;\nEndIf\n")
    Path("mesh.geo").write_text(script, encoding="utf-16")
    summary = solve(COLUMN, {"mesh": {"file": "mesh.geo"}})
    assert summary["inflow"]["xmin"] == pytest.approx(flow) and not Path("saved.msh").exists()


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (TWO_PARTS.replace("START", "3"), "cells overlap"),
        (TWO_PARTS.replace("START, 0", "4, 0.3").replace("START", "4"), "hanging nodes"),
        ('SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 4, 2, 1};\nBox(2) = {4, 0.3, 0, 6, 3, 1};', "hanging nodes"),
        ('Include "other.geo";', "starts other programs"),
    ],
)
def test_parts_that_do_not_match_are_refused(script, cause):
    Path("other.geo").write_text('SystemCall "true";')
    Path("mesh.geo").write_text(script)
    with pytest.raises(darcyx.CaseError, match=cause):
        solve(COLUMN, {"mesh": {"file": "mesh.geo"}})


def test_parts_that_share_no_nodes_get_a_warning():
    Path("mesh.geo").write_text(TWO_PARTS.replace("START", "4"))
    assert "share no nodes" in solve(COLUMN, {"mesh": {"file": "mesh.geo"}})["warnings"][0]


def test_a_tangled_mesh_is_refused():
    meshio.write("mesh.vtu", meshio.Mesh(POINTS + np.outer(np.arange(6) == 1, [0, 3, 0]), [("triangle", TRIANGLES)]))
    with pytest.raises(darcyx.CaseError, match="overlap"):
        solve(COLUMN, {"mesh": {"file": "mesh.vtu"}})


def test_inner_lines_with_values_of_their_own_are_refused():
    cells = [("triangle", TRIANGLES), ("line", [[1, 4]])]
    meshio.write("mesh.vtu", meshio.Mesh(POINTS, cells, cell_data={"K": [np.ones(4), [100.0]]}))
    with pytest.raises(darcyx.CaseError, match="'K' has values on 1 line cell"):
        solve(COLUMN, {"mesh": {"file": "mesh.vtu"}, "material.conductivity": {"field": "K"}})


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_cell_data_of_a_gmsh_file_go_by_the_cells_numbers(version):
    with gmsh_session() as gmsh:
        surface = gmsh.model.addDiscreteEntity(2)
        gmsh.model.mesh.addNodes(2, surface, range(1, 7), POINTS.ravel())
        gmsh.model.mesh.addElementsByType(surface, 2, [1, 2, 3, 4], TRIANGLES.ravel() + 1)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.write("mesh.msh")
    with Path("mesh.msh").open("a") as file:
        file.write('$ElementData\n1\n"K"\n1\n0\n3\n0\n1\n4\n3 3e-5\n1 1e-5\n4 3e-5\n2 1e-5\n$EndElementData\n')
    values = {"mesh": {"file": "mesh.msh"}, "material.conductivity": {"field": "K"}}
    assert solve(COLUMN, values)["inflow"]["xmin"] == pytest.approx(LAYERED)
