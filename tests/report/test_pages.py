"""The tables, the colour scales and the case text of a report."""

import re
import tomllib
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import darcyx
from darcyx.report.scales import round_levels, spread_scale
from darcyx.report.stored_case import StoredCase
from darcyx.report.viewer import choose_frames
from darcyx.results.frames import Frame
from darcyx.results.pixels import Plane, Rasterizer
from darcyx.results.vtu import Piece
from support import COLUMN, TRANSIENT, box, make


def section(heading):
    return Path("out/report.html").read_text().partition(f"<h2>{heading}</h2>")[2].partition("<h2>")[0]


def table_in(heading):
    """Return the rows of a section's table by their first cells, each with its cells by their headings."""
    rows = re.findall("<tr>(.*?)</tr>", section(heading))
    header, *rows = (list(map(unescape, re.findall("<t[hd]>(.*?)</t[hd]>", row))) for row in rows)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def test_the_budget_gives_each_total_over_the_run():
    """A pump that takes 2 mL/s for the first 100 s of 400 s removes 0.2 L, or 0.5 mL/s on average."""
    pump = {"name": "pump", "at": [6.5, 1.2], "rate": {"times": [1000, 1100], "values": [-2e-6, 0]}}
    times = {"start": 1000, "end": 1400, "steps": 8}
    darcyx.run(make(COLUMN, {"well": [pump], "time": times, "output": {"units": {"rate": "mL/s"}}}), "out")
    table = table_in("Water budget")
    assert [float(cell) for cell in list(table["pump"].values())[1:]] == pytest.approx([0, -0.5, -2e-4])
    totals = {name: float(row["total over the run [m³]"]) for name, row in table.items()}
    assert totals["xmin"] + totals["xmax"] + totals["pump"] == pytest.approx(totals["storage"], rel=1e-4)


def test_observations_are_compared_with_the_run_in_the_users_unit():
    """The steady head at x = 3.3 m is 0.67 m, so these readings are 3 cm too high and 1 cm too low."""
    record = {"times": [100, 300, 900], "values": [0.70, 0.66, 5]}  # the last is after the run
    values = {"initial.steady": True, "probe.p.observed": record, "output": {"units": {"head": "cm"}}}
    darcyx.run(make(TRANSIENT["darcy"], values), "out")
    row = table_in("Observed and simulated values")["p.head"]
    found = [float(row[name]) for name in ("count", "mean simulated", "mean error", "RMSE", "largest error")]
    assert found == pytest.approx([2, 67, -1, 5**0.5, -3], rel=3e-3) and row["unit"] == "cm"
    assert "<img" in section("Observed and simulated values")


def test_a_deep_cone_leaves_most_colours_to_the_rest_of_the_map():
    heads = np.append(np.linspace(99, 100, 9900), np.linspace(60, 99, 100))
    scale = spread_scale(heads)
    assert scale(100) - scale(99) > 0.5  # a linear scale would give that metre 2.5 % of the colours
    assert (scale.vmin, scale.vmax) == (60, 100) and (np.diff(scale(np.linspace(60, 100, 500))) > 0).all()
    assert (round_levels(scale) > 99).sum() >= 4
    assert spread_scale(np.linspace(2, 4, 100))(2.5) == pytest.approx(0.25)


def test_dry_hills_do_not_count_for_the_scale_of_the_head():
    """A lake at 5 m rests beside a base that rises to 50 m."""
    hill = {"conductivity": 1e-5, "bottom": "5*x"}
    case = make(COLUMN, {"mesh": box((10, 2), (20, 2)), "material": hill, "boundary": {"xmin": {"head": 5}}})
    heads, dry = darcyx.run(case).plot().axes[0].images
    assert heads.norm.vmax < 6 and dry.get_array().count() / dry.get_array().size == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(("cells", "count"), [(100, 40), (200_000, 10), (5_000_000, 2)])
def test_a_long_or_large_run_keeps_its_first_and_last_time(cells, count):
    times = [frame.time for frame in choose_frames([Frame(time, []) for time in range(365)], cells)]
    assert len(set(times)) == count and (times[0], times[-1]) == (0, 364)


def test_a_frame_whose_cells_are_numbered_differently_is_located_again():
    """That happens when a run is resumed on another number of ranks."""
    points, cells = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]]), np.array([[0, 1, 2], [0, 2, 3]])
    plane, rasterizer = Plane((0, 1), np.array([0.2, 0.8]), np.array([0.3, 0.7])), Rasterizer()
    for order in ([0, 1], [1, 0]):
        piece = Piece("fields", "triangle", points, cells[order], {"head": np.array([1.0, 2.0])[order]}, False)
        assert rasterizer.images([piece], plane)["head"].tolist() == [[2, 1], [2, 1]]


@pytest.mark.parametrize("layers", [{"thickness": 10}, {"surfaces": [0, 10], "layers": 3}], ids=["rings", "layers"])
def test_a_radial_run_can_be_stepped_through(layers):
    well = {"at": [0, 0], "radius": 0.1, "rate": -1e-4}
    values = {"mesh": {"radius": 100} | layers, "boundary": {}, "well": [well], "probe": [], "output.report": True}
    darcyx.run(make(TRANSIENT["darcy"], values), "out")
    assert section("Maps").count('class="frame') == 9 * (2 if "layers" in layers else 1)


TEXTS = st.text('[], "\n=a\u2028', max_size=5)
VALUES = st.recursive(
    st.integers() | TEXTS, lambda inner: st.lists(inner, max_size=12) | st.dictionaries(TEXTS, inner, max_size=3)
)


@given(st.dictionaries(TEXTS, VALUES, max_size=4))
def test_the_compact_text_is_the_same_case(keys):
    assert tomllib.loads(StoredCase(Path(), tomli_w.dumps(keys), keys).compact_text) == keys


def test_the_case_has_no_line_for_a_single_number():
    darcyx.run(make(COLUMN, {"output.report": True}), "out")
    assert "box = [[0, 0], [10, 2]]\ncells = [10, 2]\n" in section("The case as run")
