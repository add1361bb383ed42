"""Figures must show the numbers that they are given: these tests read them back from what is drawn."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.contour import ContourSet
from PIL import Image

import darcyx
from darcyx.report import pages
from darcyx.report.charts import sweep_figure
from darcyx.report.histories import history_figure
from darcyx.report.planes import choose_planes
from darcyx.results.files import read_columns
from support import CHANNEL, COLUMN, TRANSIENT, box, make, save

PUMP = {"well": [{"name": "pump", "at": [6.5, 1.2], "rate": -1e-7}]}


def maps_of(case, values=None):
    figure = darcyx.run(make(case, values)).plot()
    return [axes for axes in figure.axes if axes.images]


def streamlines(axes):
    lines = [item for item in axes.collections if type(item) is LineCollection and item.get_linewidth()[0] < 1]
    return [segment for item in lines for segment in item.get_segments()]


def test_a_map_shows_each_value_at_its_place():
    """h = 1 - x/10 in the column."""
    heads, speeds = maps_of(COLUMN, {"mesh.cells": [40, 4]})
    (image,), (contours,) = heads.images, [item for item in heads.collections if isinstance(item, ContourSet)]
    x = np.linspace(*image.get_extent()[:2], image.get_array().shape[1])
    assert np.abs(image.get_array() - (1 - x / 10)).max() < 0.02
    assert len(contours.labelTexts) >= 4
    for label in contours.labelTexts:
        assert float(label.get_text()) == pytest.approx(1 - label.get_position()[0] / 10, abs=0.01)
    lines = streamlines(speeds)
    assert lines and all(np.ptp(line[:, 1]) < 1e-6 and line[-1, 0] >= line[0, 0] for line in lines)


def test_wells_probes_and_boundaries_are_marked_where_they_are():
    names = {text.get_text(): text.xy for text in maps_of(COLUMN, PUMP)[0].texts if hasattr(text, "xy")}
    assert names["pump"] == pytest.approx((6.5, 1.2)) and names["p"] == pytest.approx((3.3, 0.7))
    assert (names["xmin"][0], names["xmax"][0]) == pytest.approx((0, 10))


def test_no_streamlines_where_nothing_flows():
    assert not streamlines(maps_of(COLUMN, {"boundary.xmax.head": 1})[1])
    # A pump at x = 6.5 m draws from the left end alone; the dead end on its right is at rest.
    dead_end = {"mesh": box((30, 2), (60, 4)), "boundary.xmax": None}
    reached = np.vstack(streamlines(maps_of(COLUMN, PUMP | dead_end)[1]))[:, 0]
    assert reached.min() < 1 and reached.max() < 16


def test_a_conduit_and_its_matrix_each_fill_a_scale_of_their_own():
    rock, conduit = maps_of(CHANNEL)[1].images
    assert conduit.norm.vmax > 10 * rock.norm.vmax
    assert all(np.ma.median(image.norm(image.get_array())) > 0.3 for image in (rock, conduit))


def test_the_derivative_of_a_pumping_record_levels_off_at_jacobs_value():
    """Q/4πT, once r²S/4Tt is small."""
    case = TRANSIENT["darcy"] | {
        "mesh": {"outline": [[-900, -900], [900, -900], [900, 900], [-900, 900]], "size": 200, "size_at_wells": 0.3},
        "boundary": {"rest": {"head": 0}},
        "well": [{"name": "pump", "at": [0, 0], "rate": -1e-4}],
        "probe": [{"name": "p", "at": [3, 0]}],
        "time": {"end": 1e5, "step": 1, "growth": 1.3, "scheme": "bdf2"},
    }
    result = darcyx.run(make(case), "out")
    figure = history_figure(
        result.summary, result.probes, result.budget, read_columns(result.folder / "steps.csv"), {}, True, []
    )
    (record,) = [axes for axes in figure.axes if "pumping" in axes.get_title()]
    drawdown, derivative = (line.get_ydata() for line in record.lines)
    assert record.get_xscale() == "log" and drawdown[-1] == pytest.approx(-result.probes["p.head"][-1])
    # The last step is cut short, to land on the end.
    assert derivative[-9:-1] == pytest.approx(1e-4 / (4 * np.pi * 1e-5), rel=0.02)


def test_a_sweep_shows_what_varies_in_the_units_given(monkeypatch):
    drawn = []
    monkeypatch.setattr(pages, "sweep_figure", lambda *given: drawn.append(sweep_figure(*given)) or drawn[-1])
    vary = {"material.conductivity": ["1 m/d", "100 cm/h"], "material.storage": [1e-4], "boundary.xmin.head": [1, 2]}
    darcyx.sweep(make(COLUMN, PUMP), vary, output="out")
    charts = drawn[-1].axes
    assert {axes.get_xlabel() for axes in charts} == {"material.conductivity [m/d]", "boundary.xmin.head [m]"}
    assert {axes.get_ylabel().split()[0] for axes in charts} == {"probes.p.head", "inflow.xmin", "inflow.xmax"}
    assert charts[0].lines[0].get_xdata() == pytest.approx([1, 24])


@pytest.mark.parametrize(
    "values",
    [
        {"boundary.xmin.head": 0},
        {"output.fields": ["flux"]},
        {"mesh.box": [[5e5, 5.5e6], [5e5 + 0.01, 5.5e6 + 900]], "mesh.cells": [1, 1], "probe": None},
        {"probe": [{"name": f"Скважина {n} " + "long " * n, "at": [0.3 * n, 1]} for n in range(30)]},
        {"probe": [{"name": name, "at": [3, 1]} for name in (r"$\frac$", "_a", "井戸")]} | PUMP,
        {"mesh": box((10, 2, 3), (4, 2, 2), cell="hexahedron"), "probe.p.at": [6, 1, 1.5]} | PUMP,
    ],
    ids=["at rest", "no potential", "a sliver on a map", "many long names", "names like markup", "a well in 3D"],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_odd_runs_get_their_pictures(values):
    result = darcyx.run(make(TRANSIENT["darcy"], values | {"output.report": True}), "out")
    figure = result.plot()
    assert {"head [m]", "|flux| [m/s]"} <= {axes.get_ylabel() for axes in figure.axes}
    assert Image.open("out/fields.png").width > 1000 and 'class="frame shown"' in Path("out/report.html").read_text()
    # Every map is filled, with heads that span the run's own range.
    maps = [axes.images[0] for axes in figure.axes if axes.images]
    heads = np.concatenate([image.get_array().ravel() for image in maps if "head" in image.colorbar.ax.get_ylabel()])
    lowest, highest = result.summary["range"]["head"]
    assert lowest - 1e-9 <= heads.min() <= heads.max() <= highest + 1e-9
    assert np.ptp(heads) >= 0.8 * (highest - lowest) - 1e-9


def test_a_notebook_gets_the_picture_without_pyplot():
    assert Image.open(io.BytesIO(darcyx.run(make(COLUMN)).plot()._repr_png_())).width > 500


def test_a_run_that_draws_nothing_loads_none_of_the_slow_libraries():
    code = f"import darcyx, sys; darcyx.run(darcyx.load('{save(COLUMN)}'), 'out'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300).stdout.split()
    assert "dolfinx" in modules and not {"matplotlib", "PIL", "meshio", "scipy", "pint", "gmsh"} & set(modules)


def test_one_layer_of_hexahedra_is_sliced_through_its_whole_height():
    pieces, landmarks = darcyx.run(
        make(COLUMN, {"mesh": box((10, 2, 1), (5, 2, 1), cell="hexahedron"), "probe": None})
    )._picture()
    planes = choose_planes(pieces, landmarks, "head")
    assert len(planes) == 3 and planes[1].extent == pytest.approx((0, 10, 0, 1))
