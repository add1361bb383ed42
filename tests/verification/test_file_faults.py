"""Small files that were once misread without a word, or refused for no reason. Each gives its right result now."""

import functools
import re

import pytest
from pytest import approx

import darcyx
from support import ROOT, other_warnings

FOLDER = ROOT / "tests" / "faults" / "files"
PUMPED = "budget.total_inflow.pump"
DECK = 100 * 9.869233e-16 * 1e8 * 1000 / 400  # Darcy's law for 100 mD, 1 bar and 1 cP

# By case: a figure of the summary, its value by Darcy's law or by adding up the record, and the keys to set.
RESULTS = [
    ("calendar-timestamps", PUMPED, -60, {}),
    ("calendar-timestamps", PUMPED, -65, {"time.start": "2024-03-05 10:15"}),
    ("comma-in-unused-column", PUMPED, -61.5, {}),
    ("dates-are-subtracted", "time", 366 * 86400, {}),
    ("deck-layer-thickness", "inflow.xmin", 1.09 * DECK, {}),
    ("deck-nested-include", "inflow.xmin", DECK, {}),
    ("deck-pressure-unit", "range.pressure.1", 250e5, {"boundary.xmin.pressure": "250 bar"}),
    ("deck-rptgrid", "inflow.xmin", DECK, {}),
    ("deck-skip", "inflow.xmin", DECK, {}),
    ("deck-zero-perm", "cells", 6, {}),
    ("geo-scaling-factor", "inflow.xmin", 4e-7, {}),
    ("group-by-number", "inflow.2", -4e-5, {}),
    ("header-units-contradicted", "inflow.pump", -0.03, {"well.pump.rate": {"file": "rate.csv"}}),
    ("index-column-as-time", "inflow.pump", -30 / 3600, {"well.pump.rate.time_column": 2}),
    ("million-m3", "inflow.field", -2e6 / 31557600, {"well.field.rate": "-2 hm3/yr"}),
    ("missing-value-code", PUMPED, -50, {"well.pump.rate.missing": -9999}),
    ("modflow-array-mirrored", "inflow.northwest", 1e-4, {"material.conductivity.rows": "north-first"}),
    ("msh41-groups/negname_msh", "inflow.top", 2e-7, {}),
    ("msh41-groups/overlap41", "inflow.20", 2e-7, {}),
    ("nodata-null", "inflow.xmin", 1e-4 / 3, {}),
    ("prism-layers", "inflow.xmin", 4e-4, {}),
    ("remarks-column", PUMPED, -60, {}),
    ("river-partly-inside", "inflow.river", -4e-5, {"boundary.river.where": "x > 60"}),
    ("vtu-pieces/v_pieces", "inflow.xmin", 4e-6 / 3, {}),
    ("xyz-coordinates-ignored", "inflow.northwest", 1e-4, {}),
]
REFUSALS = {
    "array-transposed": "3 rows of 2 values",
    "deck-sealing-fault": "MULTFLT",
    "fracture-cells-dropped": "2 line cell.* carry no flow",
    "hanging-nodes": r"hanging nodes.*\(10, 15\)",
    "header-units-contradicted": "is in min, but `time_unit` says h",
    "index-column-as-time": "only counts the rows; give `time_column`",
    "million-m3": "ambiguous.*hm3",
    "missing-value-code": "line 3: -9999 .* missing = -9999",
    "outline-pinch-hangs": r"touches or crosses itself at \(100, 100\)",
    "outline-spike-message": r"\(1200, 500\)",
    "thousands-dot": "'-1.200' may mark decimals or thousands",
}
WARNINGS = {
    "lonlat-outline": "looks like degrees",
    "modflow-array-mirrored": 'rows = "north-first"',
    "side-of-digitised-outline": 'covers only 10% .* where = "x <= 0.01"',
}


def load(name, values=None):
    return darcyx.load(FOLDER / (f"{name}.toml" if "/" in name else f"{name}/case.toml"), values)


def test_every_folder_is_used():
    """The decks are compared with OPM elsewhere."""
    text = "".join(file.read_text() for file in (ROOT / "tests" / "verification").glob("test_file_*.py"))
    assert {folder.name for folder in FOLDER.iterdir() if f'"{folder.name}' not in text} <= {"decks"}


@pytest.mark.parametrize(("name", "figure", "expected", "values"), RESULTS)
def test_results(name, figure, expected, values):
    summary = darcyx.run(load(name, values)).summary
    found = functools.reduce(
        lambda item, key: item[int(key) if isinstance(item, list) else key], figure.split("."), summary
    )
    assert found == approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals(name):
    with pytest.raises(darcyx.CaseError, match=REFUSALS[name]):
        darcyx.Simulation(load(name))


@pytest.mark.parametrize("name", WARNINGS)
def test_warnings(name):
    (warning,) = darcyx.run(load(name)).summary["warnings"]
    assert re.search(WARNINGS[name], warning)


def test_a_river_that_lies_partly_inside_has_a_constant_head_there_too():
    """Its inner part at x = 50 spans three quarters of the width, so nearly twice as much flows as to x = 100."""
    summary = darcyx.run(load("river-partly-inside")).summary
    assert summary["probes"]["on_river"]["head"] == approx(0, abs=0.005)
    assert 0.95 * 8e-5 < -summary["inflow"]["river"] < 8e-5


def test_a_sheet_pile_from_the_crack_plugin():
    """The flow is that on the mesh which Gmsh itself saves from the script; without the pile it is 4e-5."""
    assert darcyx.run(load("geo-crack-plugin")).summary["inflow"]["xmin"] == approx(2.03e-5, rel=0.01)


@pytest.mark.parametrize(("name", "metres_a_day"), [("a", 20), ("b", 20), ("c", 20), ("d", 50)])
def test_bounds_of_a_fit_in_the_unit_of_its_key(name, metres_a_day):
    found = darcyx.fit(load(f"fit-bounds-unit/{name}"))["parameters"]["material.conductivity"]
    assert found["value"] == approx(metres_a_day / 86400, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("header-units-ignored", {}),
        ("drawdown-sign-message", {"probe.p30.observed.scale": -1}),
        (
            "serial-dates-message",
            {"probe.p30.observed.date_format": "excel", "probe.p30.observed.unit": "m", "time.start": "2023-03-15"},
        ),
    ],
)
def test_fits_to_a_theis_curve(name, values):
    """The records were made with 20 m/d and 1e-4 1/m."""
    found = darcyx.fit(load(name, values | {"material": {"conductivity": "18 m/d", "storage": 9e-5}}))
    assert [item["value"] for item in found["parameters"].values()] == approx([20 / 86400, 1e-4], rel=0.025)
    assert not other_warnings(found, "cells")


def test_fits_that_cannot_work_say_why():
    assert "opposite sign" in darcyx.fit(load("drawdown-sign-message", {"fit.max_runs": 6}))["warnings"][0]
    with pytest.raises(darcyx.CaseError, match="10 of 10 observations of p30 lie outside the run"):
        darcyx.fit(load("serial-dates-message"))
