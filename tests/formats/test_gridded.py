"""Rasters, arrays and tables of points. Most hold one field, 1 to 6 from the south-west, on cells of 10 m."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from pytest import approx

import darcyx
from darcyx.domain.sampling import Frame
from support import COLUMN, beyond_units, box, make, solve

NORTH_FIRST = np.array([[4.0, 5, 6], [1, 2, 3]])
CENTRES = np.array([[x, y, 0] for y in (5, 15) for x in (5, 15, 25)], dtype=float)
PLACE = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 0, 20, 0))]


def read(name, keys=None, mesh=None):
    problem = make(
        COLUMN, {"mesh": mesh or box((30, 20), (3, 2)), "material.conductivity": {"file": str(name)} | (keys or {})}
    )._problem
    value = problem.materials["conductivity"][0][1]
    return Frame((0, 1), np.zeros(3), np.array([30, 20, 0]), 6).sample(value, CENTRES, np.arange(6)), problem


def points(header, template, order=(3, 4, 5, 0, 1, 2)):
    return header + "".join(template.format(x=CENTRES[i, 0], y=CENTRES[i, 1], v=i + 1) + "\n" for i in order)


def geokeys(*pairs):
    words = [word for key, value in pairs for word in (key, 0, 1, value)]
    return (34735, "H", 4 + len(words), (1, 1, 0, len(pairs), *words))


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("1 2 3\n4 5 6\n", {}),
        ("1 2 3 4\n5 6\n", {}),
        ("DSAA \n3 2\n5 25\n5 15\n1 6\n1 2 3\n4 5 6\n", {}),
        ("K of the field, realisation 7\n1\n2\n3\n4\n5\n6\n", {}),
        ("4;5;6\n1;2;3\n", {"rows": "north-first"}),
        ("INTERNAL 0.5 (FREE) -1 hk\n8 10 12\n2 4 6\n", {}),
        ("INTERNAL FACTOR 0.5 IPRN 1\n8 10 12\n2 4 6\n", {}),
        ("# multiplier: 0.5\n2 4 6\n8 10 12\n", {"scale": 0.5}),
        ("K (cm/s)\n100\n200\n300\n400\n500\n600\n", {}),
        (points("X,Y,K\n", "{x},{y},{v}"), {}),
        (points("", "{x} {y} {v}"), {}),
        (points("x y z\n", "{x} {y} {v}", (5, 0, 2, 1, 4, 3)), {}),
        (points("id;Northing;Easting;K [cm/s];rock\n", "1;{y};{x};{v}00;sand"), {"column": "K"}),
        ("x,y,K\n4,6,1\n16,3,2\n27,5,3\n2,17,4\n14,16,5\n25,14,6\n", {}),
        ("x (km),y (km),K\n.005,.015,4\n.015,.015,5\n.025,.015,6\n.005,.005,1\n.015,.005,2\n.025,.005,3\n", {}),
        ("NCOLS 3\nnrows 2\nXLLCENTER 5\nYLLCENTER 5\ncellsize 10\nNODATA_value 0\n4 5 6\n1 2 3\n", {}),
        ("north: 20\nsouth: 0\neast: 30\nwest: 0\nrows: 2\ncols: 3\nmultiplier: 0.5\n8 10 12\n2 4 6\n", {}),
    ],
)
def test_text_forms_of_one_field(text, keys):
    Path("k.txt").write_text(text)
    values, problem = read("k.txt", keys)
    assert values.tolist() == approx([1, 2, 3, 4, 5, 6]) and not beyond_units(problem.warnings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2\n3 4\n5 6\n", "transpose"),
        ("scale factor 1e-5\n1 2 3\n4 5 6\n", "names a factor"),
        ("# K x 1e-5\n1 2 3\n4 5 6\n", "names a factor"),
        ("# origin = (500, 800)\n1 2 3\n4 5 6\n", "places its values"),
        ("1 2 3\n4 -9999 6\n", "line 2: -9999"),
        ("lon,lat,K\n5.1,52,1\n5.2,52,2\n", "degrees"),
        ("x,y,K\n5,5,1\n5,5,2\n15,8,3\n", "line 3: this point has another value"),
        ("x,y,K,S\n5,5,1,1\n15,8,3,1\n", "choose one with `column`"),
    ],
)
def test_tables_that_are_refused(text, cause):
    Path("k.txt").write_text(text)
    with pytest.raises(darcyx.CaseError, match=cause):
        read("k.txt")


def test_a_table_from_another_map_still_covers_its_box():
    Path("k.csv").write_text(points("x,y,K\n", "500{x:04.1f},700{y:04.1f},{v}", range(6)))
    values, problem = read("k.csv", {"column": "K"})
    assert values.tolist() == [1, 2, 3, 4, 5, 6] and "lie elsewhere" in beyond_units(problem.warnings)[0]


def test_numpy_arrays():
    np.save("k.npy", NORTH_FIRST)
    assert read("k.npy", {"rows": "north-first"})[0].tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("image", "tags", "options", "keys"),
    [
        (NORTH_FIRST, PLACE, {"compression": "lzw", "predictor": True, "tile": (16, 16)}, {}),
        (NORTH_FIRST.astype("u1"), PLACE, {"byteorder": ">", "bigtiff": True}, {}),
        (NORTH_FIRST[::-1], [(34264, "d", 16, (10, 0, 0, 0, 0, 10, *[0] * 9, 1))], {}, {}),
        (NORTH_FIRST, [PLACE[0], (33922, "d", 6, (0, 0, 0, 5, 15, 0)), geokeys((1025, 2))], {}, {}),
        (
            NORTH_FIRST,
            [(33550, "d", 3, (10 / 0.3048,) * 3), (33922, "d", 6, (0, 2, 0, 0, 0, 0)), geokeys((3076, 9002))],
            {},
            {},
        ),
        (
            (2 * NORTH_FIRST - 2).astype("i2"),
            [
                *PLACE,
                (
                    42112,
                    "s",
                    0,
                    '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item>'
                    '<Item name="OFFSET" sample="0" role="offset">1</Item></GDALMetadata>',
                ),
            ],
            {},
            {},
        ),
        (np.stack([0 * NORTH_FIRST, NORTH_FIRST]), PLACE, {"planarconfig": "separate"}, {"column": 2}),
        (np.dstack([0 * NORTH_FIRST, NORTH_FIRST]), PLACE, {"planarconfig": "contig"}, {"column": 2}),
        (NORTH_FIRST, [], {}, {}),
    ],
)
def test_geotiffs_of_one_field(image, tags, options, keys):
    tifffile.imwrite("k.tif", image, extratags=tags, photometric="minisblack", **options)
    Path("k.tfw").write_text("" if tags else "10\n0\n0\n-10\n5\n15\n")
    values, problem = read("k.tif", keys)
    assert values.tolist() == [1, 2, 3, 4, 5, 6]
    assert problem.materials["conductivity"][0][1].content.extent.ravel().tolist() == approx([0, 0, 30, 20])


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ([], "does not say where it lies"),
        ([(34264, "d", 16, (8, 6, 0, 0, 6, -8, *[0] * 9, 1))], "rotated"),
        ([*PLACE, geokeys((1024, 2))], "degrees"),
        ([*PLACE, (42113, "s", 0, "5")], r"no data .* at \(1.*spans \(0, 0\) to \(30, 20\)"),
    ],
)
def test_geotiffs_that_are_refused(tags, cause):
    tifffile.imwrite("k.tif", NORTH_FIRST, extratags=tags)
    with pytest.raises(darcyx.CaseError, match=cause):
        solve(COLUMN, {"mesh": box((30, 20), (3, 2)), "material.conductivity": {"file": "k.tif"}})


def test_a_huge_geotiff_is_refused_before_it_is_unpacked():
    tifffile.imwrite("k.tif", NORTH_FIRST, extratags=PLACE, compression="zlib")
    with tifffile.TiffFile("k.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength"):
            file.pages.first.tags[name].overwrite(60000)
    with pytest.raises(darcyx.CaseError, match="more than the limit"):
        read("k.tif")


def test_a_public_geotiff(public):
    """Its matrix has a positive step along y, so the first row is the southern."""
    grid = read(public / "gis/float.tif")[1].materials["conductivity"][0][1].content
    assert grid.extent.tolist() == [[0, 0], [300, 200]] and grid.values[[0, 5]] == approx([1.41, -1.88])


@pytest.mark.parametrize(
    ("name", "keys", "header"),
    [
        ("gis/hk_Layer_1.ref", {"rows": "north-first", "missing": 0, "grid": [20, 40]}, 0),
        ("raster/freyberg_k11.asc", {}, 6),
    ],
)
def test_public_arrays_against_numpy(public, name, keys, header):
    grid = read(public / name, keys)[1].materials["conductivity"][0][1].content
    expected = np.loadtxt(public / name, skiprows=header)[::-1].ravel()
    np.testing.assert_array_equal(grid.values, np.where(expected == 0, np.nan, expected))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("active", [None, "x > -1"])
def test_an_array_lies_on_the_cells_of_an_uneven_box(cell, active):
    Path("k.txt").write_text("1 2 7\n1 2 7\n")
    mesh = {"edges": [[0, 1, 3, 10], [0, 0.5, 2]], "cell": cell, "active": active}
    case = make(COLUMN, {"mesh": mesh, "material.conductivity": {"file": "k.txt", "unit": "um/s"}})
    summary = darcyx.run(case, estimate=True).summary
    assert summary["inflow"]["xmin"] == approx(2e-6 / 3) and summary["accuracy"]["inflow.xmin"] < 1e-14
