"""The fields in plan view as GeoTIFF. The head falls linearly with x, so its value under each pixel is known."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from pytest import approx

import darcyx
from support import CHANNEL, TRANSIENT, command, make, save

CASE = {
    "model": "darcy",
    "mesh": {"box": [[500000, 5400000], [500100, 5400040]], "cells": [10, 2], "crs": "EPSG:25832"},
    "material": {"conductivity": 1e-4},
    "boundary": {"xmin": {"head": 10}, "xmax": {"head": 0}},
    "output": {"rasters": {"size": 5}, "fields": False},
}
SOLID = {"mesh.box": [[500000, 5400000, 0], [500100, 5400040, 7]], "mesh.cells": [10, 2, 2]}


def heads_and_places(name):
    with rasterio.open(name) as file:
        return (
            file.read(),
            file.xy(0, np.arange(file.width))[0],
            file.profile | {"bounds": file.bounds, "units": file.units},
        )


@pytest.mark.parametrize(
    ("values", "tolerance"),
    [
        ({"discretization.degree": 1}, 1e-6),
        ({"discretization.degree": 2}, 1e-6),
        ({"mesh.cell": "quadrilateral"}, 0.251),  # a cell has one head, that of its middle
        (SOLID | {"discretization.degree": 1}, 1e-6),
        (SOLID | {"mesh.cell": "hexahedron"}, 0.251),
    ],
)
def test_heads_and_fluxes_lie_in_the_right_place(values, tolerance):
    darcyx.run(make(CASE, values), "out")
    heads, x, facts = heads_and_places("out/fields/head.tif")
    assert tuple(facts["bounds"]) == (500000, 5400000, 500100, 5400040) and facts["crs"].to_epsg() == 25832
    assert heads == approx(np.broadcast_to(10 - (x - 500000) / 10, (1, 8, 20)), abs=tolerance) and facts["units"] == (
        "m",
    )
    assert heads_and_places("out/fields/flux_x.tif")[0] == approx(1e-5) and not Path("out/fields.pvd").exists()


def test_a_band_for_each_layer_on_two_ranks():
    """The upper layer conducts three times as well, and the south-western corner is inactive."""
    values = {
        "mesh.surfaces": [0, "2 + (y - 5400000)/20", 9],
        "mesh.active": "y > 5400020",
        "material.layer2.conductivity": 3e-4,
    }
    command("run", save(CASE, values), "-o", "out", ranks=2)
    fluxes = heads_and_places("out/fields/flux_x.tif")[0]
    assert fluxes[0, :4] == approx(1e-5) and fluxes[1, :4] == approx(3e-5) and np.isnan(fluxes[:, 4:]).all()


def test_a_map_in_feet_stays_in_feet():
    darcyx.run(make(CASE, {"mesh.crs": "EPSG:2263", "output.rasters.size": "5 usft"}), "out")
    assert tuple(heads_and_places("out/fields/head.tif")[2]["bounds"]) == approx(
        (500000, 5400000, 500100, 5400040), abs=1e-3
    )


def test_a_resumed_run_keeps_the_files_up_to_its_checkpoint():
    case = make(TRANSIENT["darcy"], {"output.rasters.size": 1, "output.every": 2})
    with darcyx.Simulation(case, "out") as simulation:
        next(state for state in simulation if state.step == 4)
    Path("out/fields/head_000007.tif").touch()
    darcyx.run(case, "out", resume=True)
    assert sorted(path.stem for path in Path("out/fields").glob("head*.tif")) == [
        f"head_00000{i}" for i in range(0, 9, 2)
    ]


def test_each_part_of_a_resolved_conduit_fills_its_own_pixels():
    darcyx.run(make(CHANNEL, {"output.rasters.size": "0.5 mm"}), "out")
    heads = heads_and_places("out/fields/head.tif")[0][0]
    assert np.isfinite(heads[2:]).all() and np.nanmean(heads) == approx(0.100005, abs=1e-6)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"output.rasters.size": "0.001 mm"}, "output.rasters.size: each raster has .* more than the limit"),
        (
            {
                "mesh": {"radius": 100},
                "boundary": {"rim": {"head": 0}},
                "well": [{"at": [0, 0], "radius": 0.1, "rate": -1e-3}],
            },
            "no radial mesh",
        ),
    ],
)
def test_rasters_that_are_refused(values, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        darcyx.Simulation(make(CASE, values), "out")
