"""Formulas, units and data files, as people write and save them."""

import contextlib
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import darcyx
from darcyx.case import formulas, units
from darcyx.formats.account import Account
from darcyx.formats.grid import GridRequest
from darcyx.formats.grids import read_grid
from darcyx.formats.tables.layout import read_table
from darcyx.studies.designs import read_members
from support import COLUMN, make, save

NUMBERS = st.floats(-1e12, 1e12).filter(lambda x: x == 0 or abs(x) > 1e-30)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "latin-1"]


@pytest.mark.parametrize(
    ("unit", "si", "size"),  # from NIST Special Publication 811
    [
        ("mD", "m^2", 9.869233e-16), ("md", "m^2", 9.869233e-16), ("bbl/d", "m^3/s", 0.1589873 / 86400),
        ("m3/d", "m^3/s", 1 / 86400), ("gpm", "m^3/s", 6.309020e-5), ("1/psi", "1/Pa", 1 / 6894.757),
        ("cP", "Pa*s", 1e-3), ("ft/day", "m/s", 0.3048 / 86400), ("M³/H", "m^3/s", 1 / 3600),
        ("µg/l", "kg/m^3", 1e-6), ("MG/L", "kg/m^3", 1e-3), ("ppb", "kg/m^3", 1e-6),
    ],
)  # fmt: skip
def test_units_of_the_field(unit, si, size):
    assert units.factor(unit, si) == pytest.approx(size, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", ["Mm3", "MM3", "Mg/d", "NM3/h", "Mpa", "Ms"])
def test_letter_case_is_kept_where_it_matters(unit):
    with pytest.raises(darcyx.CaseError, match="ambiguous"):
        units.factor(unit, None)


@pytest.mark.parametrize(
    ("unit", "si"), [("ft/D", "m/s"), ("M3/D", "m^3/s"), ("m D-1", "m/s"), ("cP/D", "Pa*s/m^2"), ("MM/DAY", "m/s")]
)
def test_a_unit_means_the_same_without_its_key(unit, si):
    assert units.factor(unit, None) == units.factor(unit, si)


def test_a_parameter_is_read_as_its_key_would_be():
    problem = make(
        COLUMN,
        {"parameters": {"T": "2 D", "K": "1 mD"}, "time": {"end": "T", "steps": 1}, "material.conductivity": "K"},
    )._problem
    assert problem.timing.end == 2 * 86400 and "needs a unit like m/s" in problem.warnings[0]


@given(st.text("mdPasft/*^-()0123 .", max_size=12))
def test_any_unit_has_a_size_or_a_message(text):
    with contextlib.suppress(darcyx.CaseError):
        assert 0 < units.factor(text, None) < math.inf


TREES = st.recursive(
    st.sampled_from(["x", "2", "0.5", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "abs", "-"]), inner)
    ),
    max_leaves=12,
)


@given(TREES, st.floats(-3, 3))
def test_formulas_agree_with_python(text, x):
    assert formulas.evaluate(formulas.parse(text, {}), {"x": x}) == pytest.approx(
        eval(text, {"x": x, "pi": math.pi, "sin": math.sin})
    )


@given(st.text("xyt12.e+-*/^(),<=>_ sinmaxwhere[]'", max_size=25))
def test_any_formula_is_parsed_or_refused(text):
    with contextlib.suppress(darcyx.CaseError):
        assert formulas.parse(text, {}).variables <= set("xyzt")


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getpid()", "x.real", "(lambda: 1)()", "9^9^9^9", "(" * 300 + "x" + ")" * 300, "x+" * 3000 + "x"],
)
def test_formulas_cannot_run_code_or_run_away(text):
    with pytest.raises(darcyx.CaseError):
        formulas.parse(text, {})


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=2, max_size=8),
    st.sampled_from(ENCODINGS),
    st.sampled_from([",", ";", "\t", "  "]),
    st.booleans(),
    st.booleans(),
)
def test_tables_as_people_save_them(tmp_path_factory, rows, encoding, separator, windows, fortran):
    lines = [separator.join(f"{value:.16E}".replace("E", "D" if fortran else "E") for value in row) for row in rows]
    lines = [line.replace(".", ",") for line in lines] if separator == ";" else lines
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes(
        ("\r\n" if windows else "\n")
        .join(["Piézomètre 3", separator.join(["time", "Head"]), "", *lines, ""])
        .encode(encoding)
    )
    assert read_table(path).column("head").tolist() == [row[1] for row in rows]


@given(st.lists(st.tuples(st.integers(1, 5), NUMBERS), min_size=1, max_size=6))
def test_eclipse_repeats(tmp_path_factory, runs):
    path = tmp_path_factory.getbasetemp() / "deck.inc"
    path.write_text(
        "permx -- a comment\n" + "\n-- another\n".join(f"{count}*{value!r}" for count, value in runs) + " /\n"
    )
    expected = [value for count, value in runs for _ in range(count)]
    assert read_grid(path, GridRequest("PERMX", grid=(len(expected), 1)), Account()).values.tolist() == expected


@pytest.mark.parametrize("rows", ["#DIV/0!,0.5\n2,0.6\n3,0.7", "1,0.5\n#REF!,0.6\n3,0.7", "about 1,0.5\n2,0.6\n3,0.7"])
def test_a_spoilt_row_is_not_taken_for_a_comment_or_a_heading(rows):
    Path("table.csv").write_text(f"time,head\n{rows}\n4,0.8\n")
    with pytest.raises(darcyx.CaseError, match=r"line [23]"):
        read_table(Path("table.csv")).column("time")


@pytest.mark.parametrize("units_row", ["-,-", "(h),-", "[h],[m]"])
def test_a_row_of_units_is_skipped(units_row):
    Path("table.csv").write_text(f"time,head\n{units_row}\n1,0.5\n2,0.6\n")
    assert read_table(Path("table.csv")).column("head").tolist() == [0.5, 0.6]


def test_eclipse_edits_and_layer_order():
    Path("deck.inc").write_text("PERMX\n1 2 3 4 /\nCOPY\n PERMX PERMZ /\n/\nMULTIPLY\n PERMZ 10 /\n/\n")
    assert read_grid(Path("deck.inc"), GridRequest("PERMZ", grid=(2, 2)), Account()).values.tolist() == [30, 40, 10, 20]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_case_files_as_people_save_them(encoding):
    text = "# perméabilité\n" + Path(save(COLUMN)).read_text().replace("1e-05", "1.0D-5").replace(
        "[material]", "[Material]"
    )
    Path("saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert darcyx.load("saved.toml")._problem.materials["conductivity"][0][1].number == 1e-5


def test_rows_of_a_sweep():
    Path("rows.csv").write_text("Plan A\nmaterial.conductivity [m/d];time.steps\n\n1,5;10\n", encoding="utf-16")
    assert read_members(Path("rows.csv")) == [{"material.conductivity": "1.5 m/d", "time.steps": 10}]
