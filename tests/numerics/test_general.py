"""Condensation is an optimisation: from their residuals alone, models give the same answers."""

import pytest

from darcyx.models.stokes_darcy import StokesDarcy
from darcyx.models.unsteady_darcy import UnsteadyDarcy
from support import TRANSIENT, solve


@pytest.mark.parametrize(("model", "kind"), [("unsteady-darcy", UnsteadyDarcy), ("stokes-darcy", StokesDarcy)])
def test_a_model_that_promises_no_structure_is_solved_all_the_same(model, kind, monkeypatch):
    special = solve(TRANSIENT[model])
    monkeypatch.setattr(kind, "structure", "general")
    monkeypatch.setattr(kind, "symmetric", False)
    assert solve(TRANSIENT[model])["inflow"] == pytest.approx(special["inflow"], rel=1e-7)
