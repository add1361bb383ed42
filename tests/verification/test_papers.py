"""The papers' examples. Expected errors come from independent scripts; see docs/methods/verification.md."""

import dataclasses

import pytest

from darcyx.studies.published import DIGITS, TABLES, Column
from darcyx.studies.verify import Outcome
from support import command, paper, solve

REFERENCE = [
    ("qian-table1", 8, 1024, {"pressure.L2": 2.53468e-4, "velocity.DG": 1.037e-2}),
    ("qian-table3", 8, 1024, {"pressure.L2": 4.7213e-2, "velocity.DG": 0.9794}),
    ("qian-table2", 16, 8, {"velocity.L2": 7.984e-3}),
    ("biswas-table5.1", 4, 5, {"pseudo_pressure.L2": 2.113e-2, "flux.L2": 3.018e-2}),
    ("biswas-table5.1", 16, 24, {"pseudo_pressure.L2": 3.490e-3, "flux.L2": 4.925e-3}),
    (
        "cao-table1",
        16,
        None,
        {"velocity.L2": 2.635e-5, "velocity.H1": 3.3e-3, "kinematic_pressure.L2": 2.296e-3, "head.H1": 6.710e-3},
    ),
    ("cao-table2", 8, 64, {"velocity.L2": 1.581e-3, "kinematic_pressure.L2": 2.341e-2, "head.L2": 4.976e-3}),
    ("choi-table6.1", 4, 7, {"density.L2": 1.746e-2, "flux.Ls": 2.405e-2}),
    ("choi-table6.1", 16, 14, {"density.L2": 4.446e-3, "flux.Ls": 6.255e-3}),
]


@pytest.mark.parametrize(("name", "cells", "steps", "expected"), REFERENCE)
def test_reference_errors(name, cells, steps, expected):
    errors = solve(paper(name, {"mesh.cells": [cells] * 2} | ({"time.steps": steps} if steps else {})))["errors"]
    for key, value in expected.items():
        field, norm = key.split(".")
        assert errors[field][norm] == pytest.approx(value, rel=0.02)


def test_verify_prints_both_columns_and_draws(tmp_path):
    assert "2.8270e-04" in command("verify", "--only", "cao-table1")
    assert (tmp_path / "verification" / "cao-table1.png").stat().st_size > 10_000


def test_verify_finds_a_wrong_order_and_wrong_digits():
    column = Column("e", (1.0, 0.25), order=2, ratio=DIGITS)
    levels = [{"errors": {"e": 1.0}, "orders": {}}, {"errors": {"e": 0.5}, "orders": {"e": 1.0}}]
    assert len(Outcome(dataclasses.replace(TABLES[0], columns=(column,)), levels).misses(column)) == 2
