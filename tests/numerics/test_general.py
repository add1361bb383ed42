"""Condensation is an optimisation: from their residuals alone, models give the same answers."""

import pytest

from darcyx.models.catalogue import model_class
from support import TRANSIENT, solve


@pytest.mark.parametrize("model", ["unsteady-darcy", "stokes-darcy"])
def test_a_model_that_promises_no_structure_is_solved_all_the_same(model, monkeypatch):
    special = solve(TRANSIENT[model])
    monkeypatch.setattr(model_class(model), "structure", "general")
    monkeypatch.setattr(model_class(model), "symmetric", False)
    assert solve(TRANSIENT[model])["inflow"] == pytest.approx(special["inflow"], rel=1e-7)
