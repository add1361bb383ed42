"""Figures must show the numbers that they are given: these tests read them back from the pixels."""

import io
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import darcyx
from darcyx.results.plots.axis import Axis
from darcyx.results.plots.png import png
from darcyx.results.plots.sheet import Curve, Panel, Shading, Sheet
from darcyx.results.plots.streamlines import streamlines
from support import COLUMN, TRANSIENT, make, save

SIZES = st.floats(-1e150, 1e150) | st.sampled_from([np.nan, np.inf, -np.inf, 100.00001, 100.00002])


def where(sheet, colour):
    """The columns and rows of the pixels of this colour."""
    pixels = np.asarray(Image.open(io.BytesIO(png(sheet))), dtype=int)
    return np.nonzero(np.abs(pixels - colour).sum(axis=2) < 30)[::-1]


@given(st.lists(SIZES, max_size=4), st.booleans(), st.integers(2, 12))
def test_an_axis_holds_its_values_and_its_ticks_say_what_they_mark(values, log, most):
    axis = Axis.around("", values, log)
    shown = np.array([value for value in values if np.isfinite(value) and (value > 1e-300 or not log)])
    assert np.all(np.abs(axis.fraction(shown) - 0.5) <= 0.5)
    ticks = axis.ticks(most)
    assert 2 <= len(ticks) <= max(most, 6)
    assert [float(text.replace("−", "-")) for text in ticks.values()] == list(ticks)


def test_a_point_lands_on_the_shading_of_its_place():
    """The upper right of four fields is red, and the point (10^1.5, 3) is its centre."""
    shading = Shading(np.array([[0, 0], [np.nan, 1.0]]), Axis("", 0, 1), ("black", "red"))
    point = Curve(np.array([10**1.5]), np.array([3.0]), "blue", line=None, marker="dot")
    sheet = Sheet([Panel("", Axis("", 1, 100, log=True), Axis("", 0, 4), [point], shading)], 1)
    (x, y), (red_x, red_y), (_, black_y) = (where(sheet, colour) for colour in ([0, 0, 255], [255, 0, 0], [0, 0, 0]))
    assert (x.mean(), y.mean()) == pytest.approx((np.median(red_x), np.median(red_y)), abs=2)
    assert np.median(red_y) < np.median(black_y) and x.mean() > sheet.width / 2


def test_a_line_breaks_where_its_values_are_missing():
    line = Curve(np.arange(7.0), np.array([1, 1, 1, np.nan, 1, 1, 1]), "blue")
    columns = np.unique(where(Sheet([Panel("", Axis("", 0, 6), Axis("", 0, 2), [line])], 1), [0, 0, 255])[0])
    assert np.diff(columns).max() / np.ptp(columns) == pytest.approx(1 / 3, abs=0.01)


def test_streamlines_of_a_vortex_are_circles_with_arrows_that_follow_the_flow():
    centre = 150 + 100j
    points = np.arange(300) + 0.5 + 1j * (np.arange(200)[:, None] + 0.5) - centre
    found = streamlines(1j * points * np.abs(points) ** -5) - centre  # the speed does not matter
    parts = [part[np.isfinite(part)] for part in np.split(found, np.flatnonzero(np.isnan(found)))]
    lines, arrows = parts[:-1:2], parts[1::2]
    assert len(lines) > 8 and max(np.ptp(np.abs(line)) for line in lines) < 2  # pixels, each with one direction
    assert all(np.angle(tip / (left + right)) > 0 for left, tip, right in arrows)


@pytest.mark.parametrize(
    "values",
    [
        {"boundary.xmin.head": 0},
        {"output.fields": ["flux"]},
        {"mesh.box": [[5e5, 5.5e6], [5e5 + 0.01, 5.5e6 + 900]], "mesh.cells": [1, 1], "probe": None},
        {"probe": [{"name": f"Скважина {n} " + "long " * n, "at": [0.3 * n, 1]} for n in range(30)]},
    ],
    ids=["at rest", "no potential", "a sliver on a map", "many long names"],
)
def test_odd_runs_get_their_pictures(values):
    result = darcyx.run(make(TRANSIENT["darcy"], values | {"output.report": True}), "out")
    assert len(Image.open("out/fields.png").getcolors(10**6)) > 100
    assert {"head [m]", "|flux| [m/s]"} <= {axes.get_ylabel() for axes in result.plot().axes}


def test_a_run_with_its_report_loads_none_of_the_slow_libraries():
    code = f"import darcyx, sys; darcyx.run(darcyx.load('{save(COLUMN, {'output.report': True})}'), 'out')"
    code += "; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300).stdout.split()
    assert "PIL" in modules and not {"matplotlib", "meshio", "scipy", "pint", "gmsh"} & set(modules)
