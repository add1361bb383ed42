"""One cave with a loop in every kind of file, and the mistakes that surveys have."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapefile

import darcyx
from support import ROOT, beyond_units, box, command, make, save

STATIONS = [[100, 500, 25], [500, 500, 25], [800, 700, 20], [800, 300, 30], [1100, 500, 25], [1900, 500, 25]]
LINKS = [[0, 1], [1, 2], [1, 3], [2, 4], [3, 4], [4, 5]]
LINES = [[STATIONS[i] for i in line] for line in ([0, 1, 2, 2, 4, 5], [1, 3, 4])]
ROCK = {
    "model": "darcy",
    "mesh": box((2000, 1000, 50), (4, 2, 1)),
    "material": {"conductivity": 1e-4},
    "boundary": {"spring": {"at": STATIONS[5], "head": 50}},
}
SURVEX = (ROOT / "tests" / "formats" / "surveys" / "fork.3d").read_bytes()


def read(pipe, **values):
    return make(ROCK | {"pipe": pipe if isinstance(pipe, list) else [pipe]}, values)._problem


def is_the_cave(problem, diameters=0.8):
    network = problem.network
    middles, expected = network.points[network.links].mean(axis=1), np.array(STATIONS)[LINKS].mean(axis=1)
    order = np.linalg.norm(middles - expected[:, None], axis=2).argmin(axis=1)
    assert (len(network.points), len(network.links)) == (6, 6) and middles[order] == pytest.approx(expected)
    assert network.values("diameter")[order] == pytest.approx(diameters) and not beyond_units(problem.warnings)


def tables(nodes, links, **keys):
    Path("nodes.csv").write_text(nodes)
    Path("links.csv").write_text(links)
    return {"nodes": "nodes.csv", "links": "links.csv"} | keys


def rows(form, items, names="ABCDEF"):
    return "".join(form.format(*item, name=names[i], i=i + 1) + "\n" for i, item in enumerate(items))


XYZ, FROM_ONE = rows("{} {} {}", STATIONS), rows("{} {}", np.add(LINKS, 1))
NAMED = [["ABCDEF"[end] for end in link] for link in LINKS]
SERIES = ["1.1", "1.10", "1.2", "1.20", "2", "3.0"]


@pytest.mark.parametrize(
    ("nodes", "links", "keys"),
    [
        (XYZ, FROM_ONE, {"diameter": 0.8}),
        (XYZ, rows("{} {}", LINKS), {"diameter": 0.8}),
        (XYZ, FROM_ONE + rows("{1} {0}", np.add(LINKS, 1)), {"diameter": 0.8}),
        (rows("{i},{},{},{}", STATIONS), rows("{},{},0.8", np.add(LINKS, 1)), {"diameter": {"column": 3}}),
        ("station,x,y,z\n" + rows("{name},{},{},{}", STATIONS), "from,to\n" + rows("{},{}", NAMED), {"diameter": 0.8}),
        (
            "Northing (km);Name;Easting (km);Altitude [m]\n"
            + rows("{1};{name};{0};{2}", np.divide(STATIONS, [1000, 1000, 1])).replace(".", ","),
            "id;Diameter (cm);To;From\n" + rows("{i};80;{1};{0}", NAMED),
            {},
        ),
        (
            "id,x,y,z,diameter\n" + rows("{name},{},{},{},0.8", STATIONS, SERIES),
            rows("{},{}", np.array(SERIES)[LINKS]),
            {},
        ),
        (
            XYZ,
            "from_node,to_node,width_mm\n" + rows("{},{},400", LINKS),
            {"diameter": {"column": "width_mm", "scale": 2}},
        ),
    ],
)
def test_tables(nodes, links, keys):
    is_the_cave(read(tables(nodes, links, **keys)))


def test_a_table_that_names_no_unit_has_the_meshs():
    pipe = tables(rows("{} {} {}", np.divide(STATIONS, 1000)), FROM_ONE, diameter=0.8)
    is_the_cave(read(pipe, **{"mesh.unit": "km"}))


def test_the_lengths_in_a_table_of_links_count():
    pipe = tables(XYZ, "from,to,length\n1,2,600\n", diameter=0.8)
    assert read(pipe).network.values("tortuosity") == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("nodes", "links", "cause"),
    [
        (XYZ, FROM_ONE + "6 7\n", r"links.csv, line 7: there is no station '7' among the 6 of nodes.csv"),
        (XYZ, FROM_ONE + "3 3\n", r"line 7 has a link of zero length, at \(800, 700, 20\)"),
        (XYZ + "1900 500 25\n", FROM_ONE + "6 7\n", "line 7 has a link of zero length"),
        ("id,x,y,z\nA,0,0,0\nA,1,1,1\n", "from,to\nA,A\n", "line 3: the station 'A' is there twice"),
        (rows("{i} {} {}", STATIONS), FROM_ONE, "give nodes.csv a heading with x, y"),
        (XYZ, rows("{i} {} {}", LINKS), "give links.csv a heading with `from` and `to`"),
        ("id,x,y\nA,0,0\nB,1,1\nC,2,0\n", "from,to,diameter\nA,B,n/a\nB,C,1\n", "from A to B lacks a number"),
        ("x,y,z\n0,0,0\n1,,1\n", "1 2\n", "line 3: a coordinate is missing"),
        (XYZ, "from,to,diameter\n1,2,0.8\n2,3,\n", r"pipe1.diameter: is missing at \(650, 600, 22.5\)"),
        (XYZ, "from,to,diameter (L/s)\n1,2,0.8\n", "needs a unit like m"),
        (XYZ, "from,to,length\n1,2,10\n", "line 2: its length is less than"),
    ],
)
def test_faulty_tables(nodes, links, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        read(tables(nodes, links, **({} if "diameter" in links else {"diameter": 0.8})))


def test_lines_of_a_map():
    features = [
        {"type": "Feature", "properties": {"DIAM_cm": size}, "geometry": {"type": "LineString", "coordinates": line}}
        for line, size in zip(LINES, (80, "50"), strict=True)
    ]
    Path("cave.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with shapefile.Writer("cave", shapefile.POLYLINEZ) as file:
        file.field("diameter", "N", decimal=2)
        for line, size in zip(LINES, (0.8, 0.5), strict=True):
            file.linez([line])
            file.record(size)
    for name in ("cave.geojson", "cave.shp"):
        is_the_cave(read({"file": name}), [0.8, 0.8, 0.5, 0.8, 0.5, 0.8])
    Path("cave.geojson").write_text(json.dumps({"type": "LineString", "coordinates": [[14.2, 45.7], [14.3, 45.8]]}))
    with pytest.raises(darcyx.CaseError, match="degrees"):
        read({"file": "cave.geojson", "diameter": 1})


def test_what_survex_wrote():
    Path("cave.3d").write_bytes(SURVEX)
    problem = read({"file": "cave.3d", "diameter": 0.8})
    is_the_cave(problem)
    assert any("1 surface leg(s)" in note and "1 splay leg(s)" in note for note in problem.notes)
    for size in range(0, len(SURVEX) - 1, 7):
        Path("cave.3d").write_bytes(SURVEX[:size])
        with pytest.raises(darcyx.CaseError, match=r"cave\.3d"):
            read({"file": "cave.3d", "diameter": 0.8})


def test_a_branch_joins_where_it_touches_and_a_near_miss_is_told():
    trunk = {"path": [STATIONS[0], STATIONS[5]], "diameter": 0.8}
    joined, missed = (read([trunk, {"path": [[700, 900, 25], [700, y, 25]], "diameter": 0.5}]) for y in (500.3, 501))
    assert (joined.network.bodies().max(), len(joined.network.links), joined.warnings) == (0, 3, [])
    assert missed.network.bodies().max() == 1 and "1 m from it, at (700, 501, 25)" in missed.warnings[0]


def test_a_station_outside_the_mesh_and_what_check_shows():
    case = ROCK | {"pipe": [tables(XYZ, FROM_ONE, diameter="80 cm")]}
    assert "6 links, 2642.36 m long, diameter 0.8 m" in command("check", save(case))
    said = command("check", save(case, {"mesh.box": [[0, 0, 22], [2000, 1000, 50]]}), code=2)
    assert "pipe.pipe1: 1 station(s) lie outside the mesh, the first at (800, 700, 20)" in said
