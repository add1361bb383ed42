"""From polygons and surfaces to meshes. Areas and volumes are measured by the water that a uniform source gives."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import shapefile
from pytest import approx

import darcyx
from support import box, command, make, save, solve, summary_of

EAST, NORTH = 500_000, 5_400_000
SQUARE = [[EAST + x, NORTH + y] for x, y in ((0, 0), (0, 100), (100, 100), (100, 0), (0, 0))]
HOLE = [[EAST + x, NORTH + y] for x, y in ((40, 40), (60, 40), (60, 60), (40, 60), (40, 40))]
BESIDE = [[x + 200, y] for x, y in SQUARE]
CASE = {
    "model": "darcy",
    "mesh": box((1, 1), (1, 1)),
    "material": {"conductivity": 1e-4},
    "source": {"rate": 1e-9},
    "boundary": {"rest": {"head": 0}},
}


def geojson(*geometries, **more):
    features = [
        {"type": "Feature", "properties": {"name": f"part {i}"}, "geometry": {"type": kind, "coordinates": points}}
        for i, (kind, points) in enumerate(geometries)
    ]
    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features} | more))
    return {"file": "map.geojson"}


def size_of(mesh):
    return -solve(CASE, {"mesh": mesh})["inflow"]["rest"] / 1e-9


def test_polygons_with_holes_and_parts():
    outline = geojson(("Polygon", [SQUARE, HOLE]), ("MultiPolygon", [[SQUARE, HOLE], [BESIDE]]), ("Point", SQUARE[0]))
    assert size_of({"outline": outline | {"feature": "part 0"}}) == approx(9600)
    assert size_of({"outline": outline | {"feature": 2}}) == approx(19600)
    with pytest.raises(darcyx.CaseError, match=r"`feature`.* 1 \(part 0\), 2 \(part 1\)"):
        size_of({"outline": outline})


def test_a_shapefile_in_feet():
    with shapefile.Writer("map") as writer:
        writer.field("name", "C")
        writer.poly([SQUARE, HOLE])
        writer.record("basin")
    Path("map.prj").write_text('PROJCS["x",GEOGCS["y",UNIT["Degree",0.0174532925]],UNIT["Foot",0.3048]]')
    assert size_of({"outline": {"file": "map.shp"}}) == approx(9600 * 0.3048**2)
    with pytest.raises(darcyx.CaseError, match=r"but mesh.unit says km"):
        size_of({"outline": {"file": "map.shp"}, "unit": "km"})


def test_a_hole_is_a_boundary():
    """Thiem's flow between two circles, whose many short sides must not make slivers."""
    angles = np.linspace(0, 2 * math.pi, 201)
    outline = geojson(("Polygon", [(radius * np.c_[np.cos(angles), np.sin(angles)]).tolist() for radius in (500, 20)]))
    summary = solve(
        CASE, {"mesh": {"outline": outline}, "source": None, "boundary": {"hole1": {"head": 1}, "outer": {"head": 0}}}
    )
    assert summary["inflow"]["hole1"] == approx(2e-4 * math.pi / math.log(25), rel=0.01) and not summary["warnings"]


@pytest.mark.parametrize(
    ("rings", "more", "cause"),
    [
        ([[[5.1, 52], [5.2, 52], [5.2, 52.1]]], {}, "in degrees"),
        ([[[0, 0], [50, 0], [50, 40]]], {"crs": {"properties": {"name": "EPSG:4326"}}}, "in degrees"),
        ([SQUARE, BESIDE], {}, "hole outside"),
        ([SQUARE, [SQUARE[0], *HOLE[1:4:2]]], {}, r"touches or crosses itself at \(500000, 5400000\)"),
        ([[[0, 0], [200, 200], [200, 0], [0, 200]]], {}, r"at \(100, 100\)"),
        ([[[0, 0], [1, "a"], [2]]], {}, "not lists of numbers"),
    ],
)
def test_outlines_that_are_refused(rings, more, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        size_of({"outline": geojson(("Polygon", rings), **more)})


def test_public_maps(public):
    assert size_of({"outline": {"file": str(public / "gis/model_extent.shp")}}) == approx(5000 * 10000)  # Freyberg's
    with pytest.raises(darcyx.CaseError, match=r"in degrees"):
        solve(CASE, {"boundary.river": {"file": str(public / "gis/issue1446.geojson"), "head": 0}})


PLANS = {
    "outline": {"outline": [[0, 0], [100, 0], [100, 50], [0, 50]], "size": 25},
    "tetrahedra": box((100, 50), (4, 2)),
    "hexahedra": {"edges": [[0, 10, 50, 100], [0, 20, 50]], "cell": "hexahedron"},
}


@pytest.mark.parametrize("plan", PLANS)
def test_surfaces_from_rasters_points_and_formulas(plan):
    """The raster is the plane z = 0.1 x + 0.2 y, which must hold up to its rim. The middle layer ends at x = 50."""
    Path("base.asc").write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 50\ndy 25\n10 15\n5 10\n")
    Path("top.csv").write_text("x,y,z\n0,0,40\n100,0,60\n100,50,60\n0,50,40\n30,17,46\n")
    assert size_of(PLANS[plan] | {"surfaces": [{"file": "base.asc"}, {"file": "top.csv"}], "layers": 2}) == approx(2e5)
    pinched = PLANS[plan] | {"surfaces": [0, 10, "max(10, 20 - x/5)", 30], "layers": [1, 2, 1]}
    values = {"mesh": pinched, "source": None, "boundary": {"top": {"head": 1}, "bottom": {"head": 0}}}
    assert solve(CASE, values)["inflow"]["top"] == approx(1e-4 * 5000 / 30)


@pytest.mark.parametrize("plan", PLANS)
def test_flow_along_dipping_flat_layers_on_two_ranks(plan):
    """Along the strike, layers of 1 m and 3 m conduct side by side."""
    values = {
        "mesh": PLANS[plan] | {"surfaces": ["x/20", "x/20 + 1", "x/20 + 4"], "layers": [1, 3]},
        "material": {"conductivity": [1e-4, 1e-4, 1e-6], "layer1": {"conductivity": 7e-4}},
        "source": None,
        "boundary": {"ymin": {"head": 1}, "ymax": {"head": 0}},
        "output": {"report": False},
    }
    command("run", save(CASE, values), "-o", "out", ranks=2)
    assert summary_of("out")["inflow"]["ymin"] == approx(2 * (7e-4 + 3e-4))


def test_an_array_follows_the_layers():
    np.save("k.npy", np.array([1e-4, 7e-4]).repeat(8).reshape(2, 2, 4))
    values = {
        "mesh": PLANS["tetrahedra"] | {"surfaces": ["x/20", "x/20 + 1", "x/20 + 4"]},
        "material.conductivity": {"file": "k.npy", "grid": [4, 2, 2], "rows": "north-first"},
        "source": None,
        "boundary": {"ymin": {"head": 1}, "ymax": {"head": 0}},
    }
    assert solve(CASE, values)["inflow"]["ymin"] == approx(2 * (7e-4 + 3e-4))


@pytest.mark.parametrize(
    ("surfaces", "cause"),
    [
        ([10, "x/5"], r"surfaces\[1\]: lies 10 m below the surface before it at \(0, "),
        ([0, {"file": "small.asc"}], r"has no value at .* spans \(0, 0\) to \(10, 10\)"),
        ([0, "z + 1"], "formula in x and y"),
        ([0, 0], "enclose nothing"),
    ],
)
def test_surfaces_that_are_refused(surfaces, cause):
    Path("small.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 10\n5\n")
    with pytest.raises(darcyx.CaseError, match=cause):
        darcyx.Simulation(make(CASE, {"mesh": PLANS["tetrahedra"] | {"surfaces": surfaces}}))
