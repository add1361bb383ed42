"""Interval arithmetic against samples, and the cuts that it finds against the formulas' own edges."""

import numpy as np
import pytest

from darcyx.case import formulas
from darcyx.case.intervals import bounds_over_boxes, breakpoints

FORMULAS = [
    *(f"{name}(x*y - z)" for name, (count, _) in formulas.FUNCTIONS.items() if count == 1),
    *("min(x, y) - max(y, z)", "atan2(y, x)", "x/y", "abs(x)^y", "x^2 - y^3", "x^-2", "x^10", "-x*(1 - x)"),
    *("where(x < y and not z >= 0, x, y + 5)", "(x > 1 or y <= z)*z", "(x != y) + (sign(x) == 1)"),
]


@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_every_sample(text):
    random, formula = np.random.default_rng(1), formulas.parse(text, {})
    lower = random.uniform(-3, 3, (300, 3))
    upper = lower + 10 ** random.uniform(-3, 0.5, (300, 1))
    bounds = bounds_over_boxes(formula, lower, upper)
    values = formulas.evaluate(
        formula, dict(zip("xyz", random.uniform(lower, upper, (40, 300, 3)).transpose(2, 0, 1), strict=True))
    )
    assert not ((values < bounds.low) | (values > bounds.high)).any()
    is_known = np.isfinite(values).all(axis=0)
    assert (
        np.median(bounds.high[is_known] - bounds.low[is_known] - 3 * np.ptp(values[:, is_known], axis=0)) <= 0
    )  # tight


def test_a_short_stretch_is_cut_out_in_either_direction():
    formula, ends = formulas.parse("where(abs(x - 1030) < 0.01, 0.25, 0.8)", {}), np.array([[0, 0, 0], [2000.0, 0, 0]])
    links, along = breakpoints(formula, np.array([ends, ends[::-1]]), 0.1)
    assert list(links) == [0, 0, 1, 1]
    assert 2000 * along == pytest.approx([1029.99, 1030.01, 969.99, 970.01], abs=1e-4)
