"""Each example runs where `darcyx new` puts it, and shows what its comments say."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import darcyx
from darcyx.case.case import problem_of
from darcyx.case.shipped import copy_example, examples
from support import ROOT, command, other_warnings


def run(name, values=None):
    path = Path(f"{name}.toml") if values else copy_example(name, Path())[0]
    result = darcyx.run(darcyx.load(path, values), None if values else "out")
    assert not result.summary["warnings"]
    assert Path("out/report.html").exists()
    return result


def test_every_listed_example_can_be_copied_out_and_read_with_its_data():
    listed = [line.split()[0] for line in command("new").splitlines()[:-1]]
    assert listed == list(examples()) and "karst" in listed
    for name in listed:
        assert not problem_of(darcyx.load(copy_example(name, Path(name))[0])).warnings


def test_karst():
    budget = run("karst").budget
    assert budget["exchange"][0] < 0 < budget["exchange"].max() and budget["exchange"][-1] < 0
    assert budget["spring"].argmin() > budget["sinkhole"].argmax()


def two_months_of_the_catchment(values=None):
    path = copy_example("catchment", Path())[0]
    return darcyx.load(path, {"time.end": "2023-12-01", "mesh.size": "250 m"} | (values or {}))


def test_catchment():
    """With the values that its hydrograph was made with. The steady start passes the stream and the mean rain on the
    outline, by Shapely's area."""
    case = two_months_of_the_catchment({"material.specific_yield": 0.02, "pipe.cave.diameter.scale": 1})
    result = darcyx.run(case, "out")
    assert not result.summary["warnings"] and Path("out/report.html").exists()
    budget, area = result.budget, shapely.Polygon(case.to_dict()["mesh"]["outline"]).area
    assert -budget["spring"][0] == pytest.approx(0.175 + area * 0.6 * 2.5e-3 / 86400, rel=1e-5)
    assert budget["exchange"][0] < 0 < budget["exchange"].max()
    assert 0 < (budget["overflow"] < 0).sum() < 10 and budget["overflow"].max() == 0
    # The conduits drain the matrix on the day of the dye test, so all of the dye leaves by the springs.
    recovered = result.summary["transport"]["recovered"]
    assert recovered["spring"] + recovered["overflow"] == pytest.approx(2, rel=1e-3)
    assert "Breakthrough curves" in Path("out/report.html").read_text()


def test_a_fit_to_the_catchments_hydrograph():
    found = darcyx.fit(two_months_of_the_catchment(), "out")
    assert [item["value"] for item in found["parameters"].values()] == pytest.approx([0.02, 1], rel=0.05)
    assert not found["warnings"] and Path("out/best/report.html").exists()


def test_conduit_3d():
    """Hagen and Poiseuille: the speed on the axis is twice the mean, here of the flow halfway along."""
    summary = run("conduit-3d").summary
    flow = (summary["inflow"]["inlet"] - summary["inflow"]["outlet"]) / 2
    assert summary["probes"]["axis"]["velocity"][0] == pytest.approx(2 * flow / (math.pi * 0.05**2), rel=0.02)


def test_tight_well():
    assert (
        run("tight-well").summary["rmse"]
        > 10 * run("tight-well", {"material.exponent": 0.3, "material.conductivity": 2e-8}).summary["rmse"]
    )


@pytest.mark.parametrize(
    ("name", "truth"), [("step-drawdown", [35 / 86400, 2e-5, 3, 2500]), ("pulse-decay", [3e-19, 0.06])]
)
def test_the_fits_recover_what_the_records_were_made_with(name, truth):
    found = darcyx.fit(darcyx.load(copy_example(name, Path())[0]), "out")
    assert [item["value"] for item in found["parameters"].values()] == pytest.approx(truth, rel=0.04, abs=0)
    assert not other_warnings(found, *["steps"] * (name == "step-drawdown")) and Path("out/best/report.html").exists()


def test_gas_blowdown():
    probes = run("gas-blowdown").summary["probes"]
    assert 40e5 < probes["near_side"]["pressure"] < 0.5 * probes["far_side"]["pressure"] < 100e5


def test_gravel_waves():
    budget = run("gravel-waves").budget
    phase, flow = math.pi * budget["time"][-100:], budget["xmin"][-100:]
    assert math.atan2(-flow @ np.cos(phase), flow @ np.sin(phase)) == pytest.approx(math.atan(math.pi * 0.25), rel=0.01)


def test_layered_aquifer():
    """The pumped volume is the sum of the record's weeks, and the rain falls on the polygon less its hole."""
    result = run("layered-aquifer")
    weeks = pd.read_csv("layered-aquifer.csv", sep=";", decimal=",").iloc[:-1]
    area = 3_704_911  # of the polygon as it was drawn in UTM, before it was saved in degrees
    amounts = result.summary["budget"]["total_inflow"]
    assert amounts["supply"] == pytest.approx(-7 * 86.4 * weeks["Pumping (L/s)"].sum())
    assert amounts["recharge"] == pytest.approx(7e-3 * area * weeks["Recharge (mm/d)"].sum())
    is_pumped = result.budget["supply"] < 0  # the clay keeps some of the drawdown from the cover
    assert (result.probes["sand.head"] < result.probes["cover.head"])[1:][is_pumped].all()
    assert result.probes["date"][-1] == np.datetime64("2024-09-02")
    with rasterio.open(max(result.folder.glob("fields/head_*.tif"))) as heads:
        assert heads.crs.to_epsg() == 25832 and heads.tags()["date"] == "2024-09-02 00:00:00"
        sand = heads.read(1)
        assert np.isfinite(sand).sum() * 20**2 == pytest.approx(area, rel=0.002)
        assert np.isnan(sand[heads.index(514150, 5404250)])  # the hill
        assert (
            math.dist(heads.xy(*np.unravel_index(np.nanargmin(sand), sand.shape)), (513100, 5403900)) < 30
        )  # the well
        assert sand[heads.index(513200, 5403950)] == pytest.approx(result.probes["sand.head"][-1], abs=0.2)


def test_dam():
    uplift = run("dam").summary["probes"]["heel"]["head"]
    assert run("dam", {"material.sheet_pile.conductivity": "8 m/d"}).summary["probes"]["heel"]["head"] > 2 * uplift
    script = [sys.executable, ROOT / "scripts" / "sweep_example.py", "dam.toml", "dam.sweep"]
    assert "16 members" in subprocess.run(script, capture_output=True, text=True, timeout=300).stdout
