"""A source delivers its true total on any mesh. Each expected total is the data's integral in closed form."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import darcyx
from support import box, command, make, save, solve, summary_of

MESHES = {
    "triangle": box((400, 300), (7, 5)),
    "quadrilateral": box((400, 300), (7, 5), cell="quadrilateral"),
    "tetrahedron": box((400, 300, 20), (4, 3, 2)),
    "hexahedron": box((400, 300, 20), (4, 3, 2), cell="hexahedron"),
}
CORNERS = [[103, 41], [262, 77], [180, 120], [231, 219], [90, 160]]
AREA = abs(sum(a[0] * b[1] - a[1] * b[0] for a, b in zip(CORNERS, np.roll(CORNERS, -1, axis=0), strict=True))) / 2


def aquifer(cell, **source):
    boundary = {"xmin": {"head": 0}}
    return {"model": "darcy", "mesh": MESHES[cell], "material": {"conductivity": 1, "storage": 1}} | {
        "boundary": boundary,
        "source": source,
    }


def delivered(case, values=None):
    summary = solve(case, values)
    assert not [warning for warning in summary["warnings"] if "Reynolds" not in warning]
    return -summary["inflow"]["xmin"]


@pytest.mark.parametrize("cell", MESHES)
@pytest.mark.parametrize(
    ("recharge", "total"),
    [
        ("where(abs(x - 211) < 25 and abs(y - 140) < 15, 1, 0)", 1500),
        ("where((x - 211)^2 + (y - 140)^2 < 4, 1, 0)", 4 * math.pi),  # between all quadrature points
        ("exp(-((x - 211)^2 + (y - 140)^2)/2)", 2 * math.pi),
        ({"polygon": CORNERS, "value": 2}, 2 * AREA),
    ],
    ids=["basin", "pit", "peak", "polygon"],
)
def test_recharge(cell, recharge, total):
    assert delivered(aquifer(cell, recharge=recharge)) == approx(total, rel=1e-10 if total == 2 * AREA else 3e-4)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_rate_per_volume(cell):
    ball = "where((x - 211)^2 + (y - 140)^2 + (z - 9)^2 < 25, 1, 0)"
    assert delivered(aquifer(cell, rate=ball)) == approx(4 / 3 * math.pi * 125, rel=3e-3)
    assert delivered(aquifer(cell, rate={"polygon": CORNERS, "value": 1})) == approx(20 * AREA, rel=1e-10)


@pytest.mark.parametrize("cell", MESHES)
@pytest.mark.parametrize("counts", [(83, 61), (3, 2)], ids=["fine", "coarse"])
def test_a_raster(cell, counts):
    """A few wet pixels, in a raster that is larger than the mesh and does not follow its cells."""
    size, values = 500 / counts[0], np.zeros(counts[::-1])
    values[1, 1] = values[counts[1] // 2, counts[0] // 3] = 3
    heading = f"ncols {counts[0]}\nnrows {counts[1]}\nxllcorner -2\nyllcorner -3\ncellsize {size!r}"
    np.savetxt("rain.asc", values[::-1], header=heading, comments="")
    rows, columns = np.nonzero(values)
    widths, heights = (
        np.minimum(origin + (index + 1) * size, end) - (origin + index * size)
        for origin, index, end in ((-2, columns, 400), (-3, rows, 300))
    )
    total = 3 * widths @ heights
    assert delivered(aquifer(cell, recharge={"file": "rain.asc", "unit": "m/s"})) == approx(total, rel=1e-10)


def test_a_grid_in_three_dimensions():
    values = np.zeros((5, 7, 9))
    values[2, 3, 4] = 1
    np.save("rate.npy", values)
    total = 400 * 300 * 20 / values.size
    assert delivered(aquifer("tetrahedron", rate={"file": "rate.npy", "grid": [9, 7, 5]})) == approx(total, rel=3e-3)


@pytest.mark.parametrize(
    ("recharge", "total"),
    [
        ("where(abs(x - 211) < 25 and abs(y - 140) < 15 and t > 2, t, 0)", 1500 * (3 + 4)),
        ("where(abs(x - 211) < 5*t, 1, 0)", 3000 * (1 + 2 + 3 + 4)),
        (lambda x, y, t: t * (np.abs(x - 211) < 45), 27000 * (1 + 2 + 3 + 4)),
        ({"polygon": CORNERS, "value": {"times": [0, 3], "values": [1, 0]}}, 3 * AREA),
    ],
    ids=["switched", "growing", "python", "polygon"],
)
def test_recharge_in_time(recharge, total):
    summary = solve(aquifer("quadrilateral", recharge=recharge), {"time": {"end": 4, "steps": 4}})
    assert summary["budget"]["total_inflow"]["recharge"] == approx(total, rel=1e-3)


def test_a_flux_through_part_of_a_side_and_leakage_through_a_window():
    assert delivered(aquifer("triangle"), {"boundary.xmax.flux": "where(abs(y - 101) < 3, 1, 0)"}) == approx(
        6, rel=1e-3
    )
    window = {"head": 1, "resistance": "where(abs(x - 211) < 5 and abs(y - 140) < 5, 1e8, 1e20)"}
    assert delivered(aquifer("quadrilateral", leakage=window)) == approx(100 / 1e8, rel=1e-3)


def test_a_pond_round_a_well():
    well = {"name": "xmin", "at": [0, 0], "radius": 0.1, "head": 0}
    case = aquifer("triangle", recharge="where(x < 37, 1, 0)") | {
        "mesh": {"radius": 200},
        "boundary": {},
        "well": [well],
    }
    assert delivered(case) == approx(math.pi * (37**2 - 0.01), rel=3e-4)


def test_a_polygon_from_a_map_on_two_ranks():
    hole = [[140, 90], [160, 90], [160, 110], [140, 110], [140, 90]]
    Path("pond.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [[*CORNERS, CORNERS[0]], hole]}))
    sources = {"recharge": {"polygon": {"file": "pond.geojson"}, "value": 1}, "rate": "where(x + y < 77, 1, 0)"}
    command("run", save(aquifer("triangle", **sources), {"output.fields": False}), "-o", "out", ranks=2)
    assert summary_of("out")["inflow"]["xmin"] == approx(-(AREA - 400) - 77**2 / 2, rel=1e-4)


def test_a_polygon_outside_the_mesh():
    with pytest.raises(darcyx.CaseError, match="polygon: lies outside the mesh"):
        darcyx.run(make(aquifer("triangle", recharge={"polygon": [[-9, 0], [-1, 0], [-1, 9]], "value": 1})))
    half = {"polygon": [[-10, 0], [10, 0], [10, 9], [-10, 9]], "value": 1e-9}
    assert "50.0% of source.recharge.polygon lies outside" in solve(aquifer("triangle", recharge=half))["warnings"][0]
