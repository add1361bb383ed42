"""Small files whose units, times or totals are easily mistaken. The first line of each case gives the right result."""

import re

import numpy as np
import pytest
from pytest import approx

import darcyx
from darcyx.case.case import problem_of
from darcyx.formats.meshes.mesh_files import read_mesh_file
from support import ROOT

FOLDER = ROOT / "tests" / "faults" / "files"
DAY, SURVEY_FOOT = 86400, 1200 / 3937


def load(name, values=None):
    return darcyx.load(FOLDER / (f"{name}.toml" if "/" in name else f"{name}/case.toml"), values)


def only_probe(name, probe, **keys):
    case = load(name)
    chosen = next(item for item in case.to_dict()["probe"] if probe in (None, item["name"]))
    return problem_of(case.with_values({"probe": [chosen | {"observed": chosen["observed"] | keys}]}))


@pytest.mark.parametrize(
    ("name", "probe", "times", "values"),
    [
        ("count-line", None, [36000, 39600], [11.05, 11.06]),
        ("dino-cm", None, [0, DAY], [5.76, 5.77]),
        ("german-months", None, [0, 29 * DAY, 90 * DAY], [1, 2, 3]),
        ("minuten", None, [60, 120], [1.5, 2.5]),
        ("repeated-heading", None, [0, 3600, 7200, 10800], [1, 2, 3, 4]),
        ("time-column-dropped", "ms", [36000, 36000.125, 36000.25], [1, 0.9, 0.8]),
        ("time-column-dropped", "hour", [32400, 36000], [1, 2]),
        ("time-column-dropped", "hhmm", [32400, 36000], [1, 2]),
        ("time-column-dropped", "dots", [32400, 36000], [1.5, 2.5]),
        ("time-column-dropped", "pm", [46800, 50400], [1, 2]),
        ("two-digit-years", None, [0, 365 * DAY, 730 * DAY], [1, 2, 3]),
        ("unit-unseen", "column", [0, DAY], [3.048, 3.3528]),
        ("unit-unseen", "amsl", [0, DAY], [3.048, 3.3528]),
        ("unit-unseen", "navd", [0, DAY], [3.048, 3.3528]),
        ("unit-unseen", "nap", [0, DAY], [0.1, 0.11]),
        ("unix-time", None, [0, 3600], [1, 2]),
        ("zone-names", None, [36000], [1]),
        ("zone-unseen", "cet", [43200], [1]),
        ("zone-unseen", "utc", [46800], [1]),
        ("zone-unseen", "line", [64800], [1]),
    ],
)
def test_observations(name, probe, times, values):
    problem = only_probe(name, probe)
    series = problem.observations[0].series
    assert (series.times.tolist(), series.values.tolist()) == (times, approx(values)) and not problem.warnings


def test_observations_that_a_key_settles():
    assert only_probe("zone-unseen", "usgs", unit="m").observations[0].series.times.tolist() == [75600]
    autumn = only_probe("repeated-times", "autumn", timezone="Europe/Berlin")
    assert autumn.observations[0].series.times.tolist() == [0, 3600, 7200, 10800] and not autumn.warnings
    for probe in ("rdb", "camel"):
        (warning,) = only_probe("unit-unseen", probe).warnings
        assert "taken in m; give `unit`" in warning and not only_probe("unit-unseen", probe, unit="ft").warnings
    assert "names several stations (A, B)" in only_probe("repeated-times", "wells").warnings[0]


@pytest.mark.parametrize(
    ("name", "probe", "cause"),
    [
        ("hobo-pressure", None, "is in kPa, but"),
        ("pressure-as-head", "line", "is in kPa, but"),
        ("pressure-as-head", "row", "is in psig, but"),
        ("pressure-as-head", "suffix", "is in kPa, but"),
        ("repeated-times", "autumn", "line 4: an hour is there twice.*`timezone`"),
        ("workbook-formulas", None, "formulas without results; .* recalculate"),
    ],
)
def test_observations_that_are_refused(name, probe, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        only_probe(name, probe)


REFUSALS = {
    "eclipse-pinch": "PINCH would join the layers across 4 thin cells",
    "geojson-degrees": "in degrees.*mesh.crs",
    "geotiff-msk/inner": "no data",
    "geotiff-msk/side": "no data",
    "lrud-as-diameter": "diameter: is missing",
    "ods-far-cell": "past the limit of 30,000,000 cells",
    "passage-height": "may be the passage's height",
    "pipe-mixed-heights": "a point without a height",
    "rain-suffix-mm": 'is in mm, .* totals = "interval"',
    "river-9999": "feature 2: -9999 looks like a code",
    "unit-caps-ml": "'ML/MIN' is ambiguous",
    "unit-ms-1": "'ms-1' is ambiguous",
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals(name):
    with pytest.raises(darcyx.CaseError, match=REFUSALS[name]):
        darcyx.Simulation(load(name))


@pytest.mark.parametrize(
    ("name", "keys", "millimetres", "doubt"),
    [
        ("hour-24", {}, 3, None),
        ("rain-cumulative", {}, 6, 'running total.*totals = "cumulative"'),
        ("rain-cumulative", {"totals": "cumulative"}, 4, None),
        ("rain-held", {}, 10, "no amounts .* from 2024-01-22 00:00:00; they are taken as zero"),
        ("rain-interval", {}, 24, "3600 s apart"),
        ("rain-interval", {"totals": "interval"}, 24, None),
        ("rain-monthly", {}, 100, None),
        ("rain-suffix-mm", {"totals": "interval"}, 2, None),
    ],
)
def test_rain(name, keys, millimetres, doubt):
    case = load(name, {f"source.recharge.{key}": item for key, item in keys.items()})
    assert darcyx.run(case).summary["budget"]["total_inflow"]["recharge"] * 10 == approx(millimetres)
    assert [bool(re.search(doubt, warning)) for warning in problem_of(case).warnings] == [True] * bool(doubt)


@pytest.mark.parametrize(
    ("name", "times", "values"),
    [
        ("gauge-offset", [0, 10], [301325, 301325]),
        ("workbook-1904-serials", np.arange(4) * DAY, range(4)),
        ("workbook-clock-past-24h", np.arange(13) * 21600, range(13)),
        ("workbook-merged-unit", [0, 100], [2, 2]),
    ],
)
def test_series(name, times, values):
    series = problem_of(load(name)).boundaries[0].value.content
    assert (series.times.tolist(), series.values.tolist()) == (list(times), approx(list(values)))


@pytest.mark.parametrize(
    ("name", "width", "height"),
    [
        ("geotiff-units/both", 1000 * SURVEY_FOOT, 100 * SURVEY_FOOT),
        ("geotiff-units/height", 1000, 100 * SURVEY_FOOT),
        ("geotiff-units/old", 1000 * SURVEY_FOOT, 100),
        ("geotiff-units/plan10", 1000 * SURVEY_FOOT, 100),
        ("geotiff-units/plan11", 1000 * SURVEY_FOOT, 100),
    ],
)
def test_units_of_rasters(name, width, height):
    problem = problem_of(load(name))
    grid = problem.materials["bottom"][0][1].content
    assert np.ptp(grid.extent[:, 0]) == approx(width, rel=1e-5) and grid.values == approx(height)
    assert ["taken in m; give `unit`" in warning for warning in problem.warnings] == [True] * (height == 100)


def test_other_gridded_data():
    assert problem_of(load("tif-survey-foot")).initial["head"].content.values == approx(100 * SURVEY_FOOT)
    assert problem_of(load("workbook-percent")).materials["porosity"][0][1].content.values == approx(0.25)


def test_maps():
    recharge = darcyx.run(load("geojson-feet")).summary["inflow"]["edge"]
    assert -recharge * DAY == approx((1000 * SURVEY_FOOT) ** 2 / 1000)
    assert problem_of(load("attribute-comma")).boundaries[1].value.number == 1.5
    assert any("other feature" in note for note in problem_of(load("shapefile-cpg")).notes)
    assert problem_of(load("shapefile-z-unit")).network.points[:, 2] == approx(100)
    assert problem_of(load("station-ids")).network.lengths.sum() == approx(700)


def test_the_size_of_a_script_that_scales_its_sizes():
    """Gmsh's edges scatter about the size that it aims at."""
    mesh = read_mesh_file(FOLDER / "gmsh-size-factor" / "b.geo", 2)
    assert np.linalg.norm(np.diff(mesh.points[mesh.cells], axis=1), axis=2).mean() == approx(2, rel=0.05)
