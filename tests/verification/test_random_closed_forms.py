"""Closed forms in random models, cells and media. `scripts/benchmark accuracy` takes 500 such draws."""

import closed_forms
import pytest
from closed_forms import Draw


@pytest.mark.parametrize("seed", range(20))
def test_a_draw_is_right_or_warns(seed, tmp_path):
    draw = closed_forms.draw(seed)
    error, warnings = closed_forms.outcome(draw, tmp_path)
    assert closed_forms.holds(draw, error, warnings), (draw, error, warnings)


@pytest.mark.parametrize(
    "draw",
    [
        Draw("consolidation", aspect=1000, thin_axis=0),
        Draw("consolidation", degree=1, aspect=1000, thin_axis=0),
        Draw("leakage", cell="tetrahedron", aspect=30, anisotropy=1000),
        Draw("recharge", model="pre-darcy", aspect=300, thin_axis=0),
        Draw("column", degree=1, aspect=1000, anisotropy=1000, weak_axis=0),  # at the edge of double precision
        Draw("column", model="unsteady-darcy", cell="tetrahedron"),  # the penalty of degree 0
        Draw("leakage", model="unsteady-darcy", aspect=500),  # and that of flat cells
        Draw("column", model="stokes-darcy", degree=2, aspect=100, thin_axis=0),  # where the interface meets a wall
    ],
    ids=lambda draw: f"{draw.form}-{draw.model}-{draw.cell}-{draw.degree}",
)
def test_flat_cells_and_anisotropy_cost_no_accuracy(draw, tmp_path):
    error, warnings = closed_forms.outcome(draw, tmp_path)
    assert error < 0.005 and not warnings


def test_skewed_cells_give_a_warning_with_their_place(tmp_path):
    error, warnings = closed_forms.outcome(Draw("recharge", mesher="free", aspect=300, thin_axis=0), tmp_path)
    assert error > closed_forms.TOLERANCE
    assert any("angle near 180°" in warning and "is at (" in warning for warning in warnings)
