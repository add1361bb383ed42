"""Maps in the formats of a GIS, their coordinate systems, and files that must not lead anywhere else.

The places in other systems come from pyproj, called here on points whose place in UTM is known.
"""

import json
import sqlite3
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import rasterio.shutil
import shapefile
import shapely
import tifffile
from pytest import approx

import darcyx
from darcyx.case.case import problem_of
from darcyx.domain.sampling import Frame
from support import command, make, save, summary_of

UTM, CORNER = "EPSG:25832", np.array([500_000, 5_400_000])
SQUARE = shapely.Polygon(
    CORNER + np.array([[0, 0], [300, 0], [300, 200], [0, 200]]), [CORNER + np.array([[40, 40], [60, 40], [60, 60]])]
)
RIVER = shapely.LineString(CORNER + np.array([[100, 10], [130, 50], [130, 150]]))
CASE = {
    "model": "darcy",
    "mesh": {"box": [CORNER.tolist(), (CORNER + np.array([300, 200])).tolist()], "cells": [3, 2]},
    "material": {"conductivity": 1e-4},
    "boundary": {"rest": {"head": 0}},
}


def moved(points, system, source=UTM):
    return np.column_stack(pyproj.Transformer.from_crs(source, system, always_xy=True).transform(*points.T))


def write_layer(name, shape, system, **options):
    geometry = shapely.to_wkb([shapely.transform(shape, lambda points: moved(points, system))])
    columns = [np.array([150.0])], ["stage_cm"]
    options |= {"driver": "KML"} if name.endswith(".kml") else {}
    pyogrio.raw.write(name, geometry, *columns, geometry_type=shape.geom_type, crs=system, **options)


def write_raster(name, rows, system=UTM, driver="GTiff", corner=CORNER, size=100, unit=None):
    place = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1] + size * len(rows))
    with rasterio.open("source.tif", "w", "GTiff", *np.shape(rows)[::-1], 1, system, place, "float32") as file:
        file.write(np.array([rows]))
        file.units = [unit or ""]
    if driver == "GS7BG":  # GDAL cannot copy to this format
        with rasterio.open(name, "w", driver, *np.shape(rows)[::-1], 1, None, place, "float64") as file:
            file.write(np.array([rows]))
    else:
        rasterio.shutil.copy("source.tif", name, driver=driver)


def conductivity(name, keys=None, mesh=None):
    problem = problem_of(make(CASE, {"material.conductivity": {"file": name} | (keys or {})} | (mesh or {})))
    return problem.materials["conductivity"][0][1], problem


def sampled(value, points, smooth=False):
    frame, points = Frame((0, 1), np.zeros(3), np.ones(3), 1), np.pad(points, ((0, 0), (0, 1)))
    return frame.smooth(value, points) if smooth else frame.sample(value, points, np.zeros(len(points), dtype=int))


@pytest.mark.parametrize(
    ("suffix", "system"),
    [
        (".gpkg", "EPSG:25833"),
        (".shp", "EPSG:4258"),
        (".zip", "EPSG:3857"),
        (".kml", "EPSG:4326"),
        (".kmz", "EPSG:4326"),
        (".geojson", "EPSG:4326"),
    ],
)
def test_an_outline_and_a_river_are_reprojected(suffix, system):
    Path("a!b?").mkdir()
    names, plain = {}, {".zip": ".shp", ".kmz": ".kml"}.get(suffix, suffix)
    for layer, shape in (("basin", SQUARE), ("river", RIVER)):
        stem = "both" if suffix == ".gpkg" else layer
        write_layer(stem + plain, shape, system, layer=layer, **({"RFC7946": "YES"} if suffix == ".geojson" else {}))
        names[layer] = f"a!b?/{'both' if suffix == '.zip' else stem}{suffix}"
    for layer, name in names.items():
        if suffix in (".zip", ".kmz"):
            with zipfile.ZipFile(name, "a") as archive:
                for file in Path().glob(f"{layer}.*"):
                    archive.write(file, f"maps/{file.name}")
    for file in Path().glob("*.*"):
        file.rename(f"a!b?/{file.name}")
    values = {
        "mesh": {"outline": {"file": names["basin"]}, "crs": UTM},
        "boundary.river": {"file": names["river"], "head": {"column": "stage_cm"}},
    }
    problem = problem_of(make(CASE, values))
    ((outer, *holes),) = problem.mesh.polygons
    assert shapely.hausdorff_distance(shapely.Polygon(outer, holes), SQUARE) < 0.01  # GeoJSON keeps seven decimals
    assert shapely.hausdorff_distance(shapely.MultiLineString(list(problem.boundaries[1].line.ends)), RIVER) < 0.01
    assert problem.boundaries[1].value.number == 1.5 and not problem.warnings


def test_a_layer_is_chosen_by_its_name():
    for name, shape in (("river", RIVER), ("ditch", shapely.LineString(RIVER.coords[:2]))):
        write_layer("water.gpkg", shape, UTM, layer=name)
    with pytest.raises(darcyx.CaseError, match=r"choose a `layer` of water.gpkg; there are: river, ditch"):
        problem_of(make(CASE, {"boundary.r": {"file": "water.gpkg", "head": 1}}))
    shown = command("check", save(CASE, {"boundary.r": {"file": "water.gpkg", "layer": "Ditch", "head": 1}}))
    assert "(500100, 5400010) to (500130, 5400050) m" in shown and "1 links, 50 m long" in shown and UTM in shown


@pytest.mark.parametrize(
    ("driver", "unit"),
    [
        ("GTiff", "cm/s"),
        ("netCDF", None),
        ("HFA", None),
        ("GPKG", None),
        ("GSAG", None),
        ("GSBG", None),
        ("GS7BG", None),
    ],
)
def test_one_field_in_every_kind_of_raster(driver, unit):
    write_raster("k.gpkg", [[4, 5, 6], [1, 2, 3]], driver=driver, unit=unit)
    Path("k.gpkg").rename("k.dat")
    value, problem = conductivity("k.dat", {} if unit else {"unit": "cm/s"})
    centres = CORNER + np.array([[x, y] for y in (50, 150) for x in (50, 150, 250)])
    assert sampled(value, centres) == approx(np.arange(1, 7) / 100) and not problem.warnings
    assert value.content.extent.tolist() == CASE["mesh"]["box"]


def test_the_variables_and_axes_of_netcdf():
    from scipy.io import netcdf_file

    with netcdf_file("k.nc", "w") as file:
        for axis, centres in (("y", [5400.15, 5400.05]), ("x", [500.05, 500.15, 500.25])):
            file.createDimension(axis, len(centres))
            along = file.createVariable(axis, "d", (axis,))
            along[:], along.units, along.axis = centres, "km", axis.upper()
        for name, unit in (("k", "m/d"), ("top", "m")):
            field = file.createVariable(name, "h", ("y", "x"))
            field[:], field.units, field.scale_factor, field._FillValue = (
                [[8, 10, -1], [2, 4, 6]],
                unit,
                0.5,
                np.int16(-1),
            )
    grid = conductivity("k.nc", {"layer": "k"})[0].content
    assert grid.values * 86400 == approx([1, 2, 3, 4, 5, np.nan], nan_ok=True)
    assert grid.extent == approx(np.array(CASE["mesh"]["box"]), abs=1e-6)
    for keys, cause in (({}, "choose a `layer` of k.nc; there are: k, top"), ({"column": "top"}, "is in m, but")):
        with pytest.raises(darcyx.CaseError, match=cause):
            conductivity("k.nc", keys)


@pytest.mark.parametrize(("system", "size"), [("EPSG:25833", 50), ("EPSG:4326", 5e-4)])
def test_a_raster_in_another_system_is_read_without_resampling(system, size):
    """Its pixels hold a plane in UTM, which the interpolation of a surface must give back."""
    corner = moved(CORNER[None] + 100, system)[0] - 10 * size
    centres = corner + size * (0.5 + np.stack(np.meshgrid(range(20), range(19, -1, -1)), axis=-1))
    plane = (moved(centres.reshape(-1, 2), UTM, system) - CORNER) @ [0.1, 0.2] + 200
    write_raster("k.tif", plane.reshape(20, 20), system, corner=corner, size=size)
    value, points = conductivity("k.tif", mesh={"mesh.crs": UTM})[0], np.random.default_rng(0).uniform(0, 200, (50, 2))
    assert sampled(value, CORNER + points, smooth=True) == approx(points @ [0.1, 0.2] + 200, abs=1e-3)
    assert sampled(value, moved(centres.reshape(-1, 2), UTM, system)) == approx(plane)
    assert np.isnan(sampled(value, CORNER[None] + 2000)).all()


def test_maps_whose_systems_differ_need_that_of_the_mesh():
    write_layer("basin.gpkg", SQUARE, UTM)
    outline = {"mesh": {"outline": {"file": "basin.gpkg"}}}
    write_raster("k.tif", [[1]], "EPSG:32632", size=300)  # the same zone on WGS 84
    assert not conductivity("k.tif", mesh=outline)[1].warnings
    assert conductivity("k.tif", mesh={"mesh.crs": UTM})[0].content.reprojection is None
    write_raster("k.tif", [[1]], "EPSG:25833", size=300)
    with pytest.raises(darcyx.CaseError, match=r"k.tif is in EPSG:25833 .* basin.gpkg in EPSG:25832 .* mesh.crs"):
        conductivity("k.tif", mesh=outline)
    for crs, cause in (("EPSG:4326", "does not keep lengths"), (3857, "does not keep lengths"), ("UTM", "no known")):
        with pytest.raises(darcyx.CaseError, match=f"mesh.crs: .*{cause}"):
            problem_of(make(CASE, {"mesh.crs": crs}))


def test_an_unknown_change_of_datum_is_told():
    write_raster("k.tif", [[1]], "+proj=utm +zone=32 +ellps=intl", size=300)
    assert "some hundred metres off" in conductivity("k.tif", mesh={"mesh.crs": UTM})[1].warnings[0]


def test_a_raster_cannot_lead_to_another_file():
    write_raster("other.tif", [[0, 0, 0], [0, 0, 0]])
    source = f"<SimpleSource><SourceFilename>{Path('other.tif').resolve()}</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Byte">{source}</VRTRasterBand>'
    virtual = f'<VRTDataset rasterXSize="3" rasterYSize="2">{band}</VRTDataset>'
    overviews = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{Path("other.tif").resolve()}</MDI></Metadata>'
    for name, text in (
        ("k.tif", virtual),
        ("k.tif.msk", virtual),
        ("k.tif.aux.xml", f"<PAMDataset>{overviews}</PAMDataset>"),
    ):
        write_raster("k.tif", [[4, 5, 6], [1, 2, 3]])
        Path(name).write_text(text)
        with pytest.raises(darcyx.CaseError, match=r"k\.tif"):
            conductivity("k.tif")
        Path(name).unlink()
    listed = f'<MDI key="SUBDATASET_1_NAME">{Path("other.tif").resolve()}</MDI>'
    Path("k.tif.aux.xml").write_text(f'<PAMDataset><Metadata domain="SUBDATASETS">{listed}</Metadata></PAMDataset>')
    assert conductivity("k.tif", {"column": 1})[0].content.values.tolist() == [1, 2, 3, 4, 5, 6]
    with h5py.File("k.nc", "w") as file:
        file.create_dataset("k", (2, 3), "u1", external=[("other.tif", 0, 6)])
    with pytest.raises(darcyx.CaseError, match="refers to another file"):
        conductivity("k.nc")


def test_a_layer_cannot_lead_to_another_file():
    def outline(name):
        return problem_of(make(CASE, {"mesh": {"outline": {"file": name}}}))

    write_layer("other.gpkg", SQUARE, UTM)
    source = f"<SrcDataSource>{Path('other.gpkg').resolve()}</SrcDataSource>"
    for name in ("map.gpkg", "map.shp", "map.kml", "map.geojson", "map.vrt", "map.zip"):
        Path(name).write_text(f'<OGRVRTDataSource><OGRVRTLayer name="other">{source}</OGRVRTLayer></OGRVRTDataSource>')
        with pytest.raises(darcyx.CaseError):
            outline(name)
    Path("map.kml").write_text("<kml><NetworkLink><Link><href>other.kml</href></Link></NetworkLink></kml>")
    database = sqlite3.connect("other.gpkg")
    database.executescript(
        "PRAGMA writable_schema = ON; INSERT INTO sqlite_master VALUES"
        " ('table', 't', 't', 0, 'CREATE VIRTUAL TABLE t USING VirtualText(other.csv)')"
    )
    database.close()
    for name in ("map.kml", "other.gpkg"):
        with pytest.raises(darcyx.CaseError, match="refers to another file"):
            outline(name)
    crs = {"type": "link", "properties": {"href": "other.prj"}}
    Path("map.geojson").write_text(json.dumps(json.loads(shapely.to_geojson(SQUARE)) | {"crs": crs}))
    assert "is unknown" in outline("map.geojson").warnings[0]


def test_damaged_and_oversized_maps(monkeypatch):
    with shapefile.Writer("river") as file:
        file.field("name", "C")
        for _ in range(2):
            file.line([list(RIVER.coords)])
            file.record("a")
    Path("river.shx").unlink()
    river = {"boundary.r": {"file": "river.shp", "head": 1}}
    assert len(problem_of(make(CASE, river)).boundaries[1].line.ends) == 4 and not Path("river.shx").exists()
    monkeypatch.setattr("darcyx.formats.surveys.lines.MAX_LINE_POINTS", 5)
    with pytest.raises(darcyx.CaseError, match="6 points, more than the limit"):
        problem_of(make(CASE, river))
    Path("river.shp").write_bytes(Path("river.shp").read_bytes()[:-104])
    with pytest.raises(darcyx.CaseError, match=r"river\.shp"):
        problem_of(make(CASE, river))
    monkeypatch.setattr("darcyx.formats.maps.layers.MAX_GIS_BYTES", 10**6)
    with zipfile.ZipFile("river.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("river.shp", " " * 2 * 10**6)
    with pytest.raises(darcyx.CaseError, match=r"unpacked, river.zip takes 2 MB"):
        problem_of(make(CASE, {"boundary.r": {"file": "river.zip", "head": 1}}))


def test_pages_and_orientation_of_a_tiff():
    place = [(33550, "d", 3, (100, 100, 0)), (33922, "d", 6, (0, 0, 0, CORNER[0], CORNER[1] + 200, 0))]
    tifffile.imwrite("k.tif", np.arange(1.0, 13).reshape(2, 2, 3), extratags=place, photometric="minisblack")
    assert conductivity("k.tif", {"column": 2})[0].content.values.tolist() == [10, 11, 12, 7, 8, 9]
    tifffile.imwrite("k.tif", np.ones((2, 3)), extratags=[*place, (274, "H", 1, 4)])
    with pytest.raises(darcyx.CaseError, match="turned or mirrored"):
        conductivity("k.tif")


@pytest.mark.parametrize(("key", "unit", "tolerance"), [("recharge", "mm/d", 1e-5), ("rate", "1/d", 0.01)])
def test_a_source_from_a_reprojected_raster_on_two_ranks(key, unit, tolerance):
    """Only one square has rain. It is smaller than a cell, and its area in UTM is that of its four corners."""
    corner, rain = moved(CORNER[None] + 100, "EPSG:25833")[0] - 400, np.zeros((400, 400))
    rain[200:230, 200:230] = 1
    write_raster("rain.tif", rain, "EPSG:25833", corner=corner, size=2)
    wet = corner + 2 * np.array([[200, 170], [230, 170], [230, 200], [200, 200]])
    values = {"mesh.crs": UTM, f"source.{key}": {"file": "rain.tif", "unit": unit}, "output.report": False}
    values |= {"mesh.surfaces": [0, 0.001]} if key == "rate" else {}  # then it is a source in a layer of 1 mm
    values["material.conductivity"] = {"file": "rain.tif", "offset": 1}  # large, so one rank holds it
    command("run", save(CASE, values), "-o", "out", ranks=2)
    area = shapely.Polygon(moved(wet, UTM, "EPSG:25833")).area
    assert summary_of("out")["inflow"]["rest"] == approx(-area / 86400e3, rel=tolerance)
