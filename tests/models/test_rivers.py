"""Rivers, drains and overflow springs in confined aquifers, against flows that are linear in pieces."""

import json
import math
from pathlib import Path

import meshio
import numpy as np
import pytest

import darcyx
from support import TRANSIENT, box, command, make, save, solve, summary_of

K, THICKNESS, LENGTH, WIDTH, PLACE = 1e-4, 20.0, 1000.0, 200.0, 370.0
T = K * THICKNESS
STRIP = {
    "model": "darcy",
    "mesh": box((LENGTH, WIDTH), (20, 4), cell="quadrilateral", thickness=THICKNESS),
    "material": {"conductivity": K, "storage": 1e-5},
    "boundary": {"xmin": {"head": 0}, "xmax": {"head": 8}, "river": {"path": [[PLACE, -9], [PLACE, 250]], "head": 10}},
    "output": {"report": False},
}


def inflow(level, conductance=math.inf, place=PLACE):
    """Between the two held ends, which alone would give the line a head of 8 x/L."""
    return WIDTH * (level - 8 * place / LENGTH) / (1 / conductance + place * (LENGTH - place) / (LENGTH * T))


@pytest.mark.parametrize("place", [PLACE, 400], ids=["through cells", "along edges"])
@pytest.mark.parametrize(
    ("values", "within"),
    [
        ({}, 1e-4),
        ({"mesh.cell": "triangle"}, 0.005),
        ({"mesh.cell": "triangle", "discretization.degree": 1}, 0.01),
        ({"mesh.cell": "triangle", "mesh.cells": [20, 100]}, 0.01),
        ({"mesh": box((LENGTH, WIDTH, THICKNESS), (20, 4, 1), cell="hexahedron")}, 1e-4),
    ],
    ids=["squares", "triangles", "degree 1", "flat cells", "one layer"],
)
def test_a_line_has_a_constant_head_or_lies_behind_a_conductance(values, within, place):
    values = values | {"boundary.river.path": [[place, -9], [place, 250]]}
    behind = solve(STRIP, values | {"boundary.river.conductance": "1e-5 m/s"})
    assert behind["inflow"]["river"] == pytest.approx(inflow(10, 1e-5, place), rel=within)
    held = solve(STRIP, values)
    assert held["inflow"]["river"] == pytest.approx(inflow(10, place=place), rel=2 * within)
    assert any("as wide as its cells" in text for text in held["warnings"]) == ("mesh" in values)


@pytest.mark.parametrize(("cell", "layers"), [("hexahedron", 3), ("tetrahedron", 1)])
def test_a_line_on_top_of_a_3d_mesh(cell, layers):
    """The flow converges on it, but less than on a half pipe of radius 1 m, which would add ln(b/πr)/πK."""
    values = {"mesh": box((LENGTH, WIDTH, THICKNESS), (40, 8, layers), cell=cell), "boundary.river.conductance": 1e-5}
    converging = math.log(THICKNESS / math.pi) / (math.pi * K)
    assert inflow(10, 1 / (1e5 + converging)) < solve(STRIP, values)["inflow"]["river"] < inflow(10, 1e-5)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_an_oblique_line_in_an_anisotropic_medium(cell):
    """The head falls away from the line on both sides, and the rim has that solution."""
    across = "(0.8*(x - 487) + 0.6*(y - 500))"
    boundary = {
        "rest": {"head": f"10 - 0.01*abs{across} + 0.004*{across}"},
        "river": {"path": [[487 - 600, 500 + 800], [487 + 600, 500 - 800]], "head": 10},
    }
    case = STRIP | {"mesh": box((1000, 1000), (20, 20), cell=cell), "boundary": boundary}
    summary = solve(case, {"material.conductivity": [K, K / 30], "probe": [{"at": [487 + 104, 500 + 78]}]})
    assert summary["inflow"]["river"] == pytest.approx(0.02 * K * (0.64 + 0.36 / 30) * 1250, rel=0.01)
    in_a_cell = 0.01 * 50
    assert summary["probes"]["probe1"]["head"] == pytest.approx(10 - 0.006 * 130, abs=in_a_cell / 10)


@pytest.mark.parametrize(("degree", "within"), [(1, 0.02), (2, 0.006)])
@pytest.mark.parametrize(("cell", "rows"), [("quadrilateral", 2), ("triangle", 2), ("triangle", 40)])
def test_higher_degrees_see_the_mound_in_a_rivers_cells(cell, rows, degree, within):
    """Recharge raises a parabola, which lowers the inflow of a line at one head. Degree 0 is 4 to 11 % off here."""
    recharge = 1e-7
    values = {"mesh.cell": cell, "discretization.degree": degree, "source.recharge": recharge}
    mound = recharge * PLACE * (LENGTH - PLACE) / (2 * T)
    straight = solve(STRIP, values | {"mesh.cells": [5, rows]})["inflow"]["river"]
    assert straight == pytest.approx(inflow(10 - mound), rel=1e-4 if cell == "quadrilateral" else within)

    across, transmissivity = "(0.8*(x - 487) + 0.6*(y - 500))", T * (0.64 + 0.36 / 30)
    boundary = {
        "rest": {"head": f"10 - 0.01*abs{across} + 0.004*{across} - {recharge / (2 * transmissivity)}*{across}^2"},
        "river": {"path": [[487 - 600, 500 + 800], [487 + 600, 500 - 800]], "head": 10},
    }
    case = STRIP | {"mesh": box((1000, 1000), (5, rows + 3), thickness=THICKNESS), "boundary": boundary}
    oblique = solve(case, values | {"material.conductivity": [K, K / 30]})["inflow"]["river"]
    assert oblique == pytest.approx(0.02 * transmissivity * 1250, rel=within)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"conductance": 1e-6, "bed": 9}, 1e-6 * WIDTH),
        ({"conductance": 1e-6, "bed": 2}, inflow(10, 1e-6)),
        ({"conductance": 1e-6, "head": 0, "bed": 1}, inflow(1, 1e-6)),
        ({"conductance": f"{1e-6 / THICKNESS} 1/s"}, inflow(10, 1e-6)),
        ({"outflow_only": True}, 0),
        ({"outflow_only": True, "head": 1}, inflow(1)),
    ],
    ids=["perched", "above its bed", "run dry", "per area", "a dry drain", "a drain"],
)
def test_switches(keys, expected):
    summary = solve(STRIP, {f"boundary.river.{key}": value for key, value in keys.items()})
    assert summary["inflow"]["river"] == pytest.approx(expected, rel=1e-4, abs=1e-15)


@pytest.mark.parametrize("model", ["darcy", "forchheimer"])
def test_a_drain_along_the_flow_finds_where_it_ends(model):
    """In a narrow strip, a drain at h = 4 takes all that it can at its upper end, x = 900. Below that it is dry."""
    drain = {"path": [[900, 0.5], [0, 0.5]], "head": 4, "outflow_only": True}
    case = STRIP | {"model": model, "mesh": box((LENGTH, 1), (200, 1), cell="quadrilateral")}
    resistance = 1e9 * (model == "forchheimer")
    values = {"material.quadratic_resistance": resistance} if resistance else {}
    summary = solve(case, values | {"boundary.river": drain})

    def flux(gradient):
        return 2 * K * gradient / (1 + math.sqrt(1 + 4 * resistance * K**2 * gradient))

    assert summary["inflow"]["xmin"] == pytest.approx(-flux(4 / 900), rel=0.01)
    assert summary["inflow"]["river"] == pytest.approx(flux(4 / 900) - flux(4 / 100), rel=0.03)


def test_a_side_that_only_lets_water_out_follows_a_tide():
    """With so little storage each step is steady: it flows while the sea is below the other end."""
    boundary = {"xmin": {"head": "4*sin(t/1e9)", "outflow_only": True}, "xmax": {"head": 0}}
    budget = darcyx.run(make(STRIP | {"boundary": boundary, "time": {"end": 1.2e10, "steps": 24}})).budget
    expected = T * WIDTH / LENGTH * np.minimum(4 * np.sin(budget["time"] / 1e9), 0)
    assert budget["xmin"] == pytest.approx(expected, abs=2e-6) and budget["xmin"].max() < 1e-15


def test_rain_on_a_drained_surface_in_3d():
    """Where the head would rise above the land, the water runs off. The aquifer takes N x² / 2T of it to x = 0."""
    boundary = {"xmin": {"head": 0}, "zmax": {"head": 1, "conductance": 1e-5, "outflow_only": True}}
    case = STRIP | {"mesh": box((LENGTH, 50, THICKNESS), (100, 1, 1), cell="hexahedron"), "boundary": boundary}
    summary = solve(case, {"source.recharge": 1e-8, "solver.linear": "iterative"})
    reach = math.sqrt(2 * T / 1e-8)
    assert summary["inflow"]["xmin"] == pytest.approx(-1e-8 * reach * 50, rel=0.01)
    assert summary["inflow"]["zmax"] == pytest.approx(-1e-8 * (LENGTH - reach) * 50, rel=0.02)


def test_a_river_alone_gives_no_more_than_its_bed_lets_through():
    river = STRIP["boundary"]["river"] | {"conductance": 1e-6, "bed": 9}
    case = STRIP | {
        "boundary": {"river": river},
        "well": [{"name": "w", "at": [725, 75], "radius": 0.1, "rate": -1e-3}],
    }
    with pytest.raises(darcyx.CaseError, match=r"0.001 m\^3/s are drawn, but at most 0.0002 come in"):
        solve(case)
    assert solve(case, {"well.w.limit": -50})["inflow"]["w"] == pytest.approx(-2e-4)


def map_of_two_reaches():
    reaches = [([[PLACE, 0], [PLACE, 100]], 1e-5), ([[PLACE, 100], [PLACE, 160], [PLACE, 900]], 1e-5)]
    features = [
        {
            "type": "Feature",
            "properties": {"Stage": 10, "cond_m_d": 86400 * conductance},
            "geometry": {"type": "LineString", "coordinates": line},
        }
        for line, conductance in reaches
    ]
    Path("river.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return {"file": "river.geojson", "head": {"column": "stage"}, "conductance": {"column": "cond_m_d", "unit": "m/d"}}


def test_a_map_gives_the_line_and_its_values_on_two_ranks():
    case = save(STRIP, {"boundary.river": map_of_two_reaches(), "output.report": True})
    assert "conductance 1e-05 m/s, on 200 m in 4 cells" in command("check", case)
    assert "700 of the 900 m of boundary.river lie outside" in command("run", case, "-o", "out", ranks=2)
    assert summary_of("out")["inflow"]["river"] == pytest.approx(inflow(10, 1e-5), rel=1e-4)
    assert Path("out/report.html").exists()


@pytest.mark.parametrize("kind", ["asc", "npy", "csv"])
def test_levels_from_a_map_of_the_ground(kind):
    """The river reads the valley's floor, 10 m, and not the slope at its cells' midpoints. The side at x = 1000 takes
    the 8 m of its own cells."""
    x = np.arange(1, LENGTH, 2)
    ground = np.tile(
        np.where(x > 900, 8, 10 + np.maximum(np.abs(x - PLACE) - 2, 0)), (100 if kind == "csv" else 250, 1)
    )
    level = {"file": f"ground.{kind}"}
    if kind == "asc":
        np.savetxt(
            level["file"], ground, header="ncols 500\nnrows 250\nxllcorner 0\nyllcorner 0\ncellsize 2", comments=""
        )
    elif kind == "npy":
        np.save(level["file"], ground)
        level["grid"] = [500, 250]
    else:
        rows = np.column_stack([np.tile(x, 100), np.arange(1, WIDTH, 2).repeat(500), ground.ravel()])
        np.savetxt(level["file"], rows, "%g", ",", header="x,y,level (m)", comments="")
    case = save(STRIP, {"boundary.river.head": level, "boundary.xmax.head": level})
    command("run", case, ranks=2 if kind == "asc" else None)
    summary = summary_of("case.out")
    assert summary["inflow"]["river"] == pytest.approx(inflow(10), rel=1e-4) and not summary["warnings"]


def test_no_reach_is_lost_to_the_spelling_of_its_type():
    river, path = map_of_two_reaches(), Path("river.geojson")
    path.write_text(path.read_text().replace('"LineString"', '"linestring "', 1))
    assert solve(STRIP, {"boundary.river": river})["inflow"]["river"] == pytest.approx(inflow(10, 1e-5), rel=1e-4)
    path.write_text(path.read_text().replace('"LineString"', '"Polyline"'))
    with pytest.raises(darcyx.CaseError, match="unknown type 'Polyline'"):
        solve(STRIP, {"boundary.river": river})


def test_two_rivers_in_one_cell_have_their_own_columns():
    halves = {
        name: STRIP["boundary"]["river"] | {"conductance": share * 1e-5} for name, share in (("a", 0.25), ("b", 0.75))
    }
    flows = solve(STRIP | {"boundary": {"xmin": {"head": 0}, "xmax": {"head": 8}} | halves})["inflow"]
    assert flows["a"] + flows["b"] == pytest.approx(inflow(10, 1e-5), rel=0.02)
    assert flows["b"] / flows["a"] == pytest.approx(3, rel=0.07)


def test_a_group_inside_a_mesh_is_a_line():
    x, y = np.meshgrid(np.linspace(0, LENGTH, 11), [0, 100, WIDTH])
    corners = (np.arange(10) + 11 * np.arange(2)[:, None]).reshape(-1, 1)
    cells = [("quad", corners + np.array([0, 1, 12, 11])), ("line", [[4, 15], [15, 26]])]
    tags = {name: [np.ones(20, dtype=int), np.array([7, 7])] for name in ("gmsh:physical", "gmsh:geometrical")}
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    meshio.Mesh(points, cells, cell_data=tags, field_data={"Creek": [7, 1]}).write("strip.msh", "gmsh22", binary=False)
    boundary = {"xmin": {"head": 0}, "xmax": {"head": 8}, "creek": {"head": 10, "conductance": 1e-5}}
    case = STRIP | {"mesh": {"file": "strip.msh", "thickness": THICKNESS}, "boundary": boundary}
    summary = darcyx.run(make(case), estimate=True).summary
    assert summary["inflow"]["creek"] == pytest.approx(inflow(10, 1e-5, 400), rel=1e-4)
    assert summary["accuracy"]["inflow.creek"] < 1e-4 * summary["inflow"]["creek"]


def test_an_overflow_spring_runs_only_in_flood():
    """A sealed laminar pipe falls by 128 ν Q / (π g D⁴) a metre, so its middle reaches the overflow at one rate."""
    spill = 0.01 / (50 * 128e-6 / (math.pi * 9.81 * 0.02**4))
    boundary = {
        "xmin": {"head": 0},
        "sinkhole": {"at": [100, 100], "rate": {"times": [0, 1, 2], "values": [0.5 * spill, 3 * spill, 0.9 * spill]}},
        "overflow": {"at": [150, 100], "head": 0.01, "outflow_only": True},
        "spring": {"at": [200, 100], "head": 0},
    }
    pipe = {"path": [[100, 100], [200, 100]], "diameter": 0.02, "roughness": 0, "wall_conductance": 0}
    budget = darcyx.run(make(STRIP | {"boundary": boundary, "pipe": [pipe], "time": {"end": 3, "steps": 3}})).budget
    assert -budget["overflow"] / spill == pytest.approx([0, 2, 0], abs=1e-6)
    assert -budget["spring"] / spill == pytest.approx([0.5, 1, 0.9])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bed": 1}, "bed: needs a `conductance`"),
        ({"path": [[2000, 0], [2000, 9]]}, "lies outside the mesh"),
        ({"path": [[1, 1]]}, "at least two points"),
        ({"path": [[1, 1], [1, 1]]}, "has no length"),
        ({"file": "river.geojson"}, "not both"),
        ({"conductance": "1 m^2/s"}, "conductance"),
        ({"head": None, "rate": 1}, "needs the outer head beside it"),
    ],
)
def test_mistakes(keys, message):
    river = {key: value for key, value in (STRIP["boundary"]["river"] | keys).items() if value is not None}
    with pytest.raises(darcyx.CaseError, match=message):
        solve(STRIP, {"boundary.river": river})


def test_the_other_models_refuse_them():
    with pytest.raises(darcyx.CaseError, match="has no lines, drains or rivers"):
        solve(TRANSIENT["unsteady-darcy"], {"boundary.xmax.outflow_only": True})


@pytest.mark.parametrize(("cell", "apart"), [("quadrilateral", 0), ("quadrilateral", 22), ("triangle", 0)])
def test_two_lines_in_one_cell_feel_each_other(cell, apart):
    """Each raises the head at the other by Green's function of the strip, a (L - b) / LT."""
    places, levels, conductances = np.array([PLACE, PLACE + apart]), np.array([10, 2]), np.array([1e-3, 3e-4])
    green = np.minimum.outer(places, places) * (LENGTH - np.maximum.outer(places, places)) / (LENGTH * T)
    expected = WIDTH * np.linalg.solve(green + np.diag(1 / conductances), levels - 8 * places / LENGTH)
    lines = {
        f"boundary.{name}": {"path": [[place, 0], [place, WIDTH]], "head": level, "conductance": conductance}
        for name, place, level, conductance in zip(("river", "canal"), places, levels, conductances, strict=True)
    }
    found = solve(STRIP, lines | {"mesh.cell": cell})["inflow"]
    assert [found["river"], found["canal"]] == pytest.approx(expected, rel=0.002 if cell == "quadrilateral" else 0.05)


def test_two_constant_head_lines_on_one_path_get_a_warning():
    twin = STRIP["boundary"]["river"] | {"head": 9}
    assert "both fix the head on one line" in str(darcyx.run(make(STRIP, {"boundary.twin": twin})).summary["warnings"])


def test_a_short_reach_has_its_whole_conductance():
    """So little flows that the head stays that of the two ends."""
    by_formula = {"boundary.river.conductance": "where(abs(y - 107) < 2, 1e-9, 1e-20)"}
    by_condition = {"boundary.river.conductance": 1e-9, "boundary.river.where": "abs(y - 107) < 2"}
    for values in (by_formula, by_condition):
        assert solve(STRIP, values)["inflow"]["river"] == pytest.approx(4e-9 * (10 - 8 * PLACE / LENGTH), rel=1e-4)
