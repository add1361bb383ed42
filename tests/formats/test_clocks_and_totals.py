"""Loggers' own files, time zones and amounts. The expected times come from pandas, and the totals from adding up."""

import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import darcyx
from darcyx.case.case import problem_of
from support import COLUMN, command, make, save

XLE = """<?xml version="1.0" ?>
<Body_xle><Instrument_info_data_header><Location>Forêt & Co</Location></Instrument_info_data_header>
<Ch1_data_header><Identification>LEVEL</Identification><Unit>cm</Unit></Ch1_data_header>
<Ch2_data_header><Identification>TEMPERATURE</Identification><Unit>°C</Unit></Ch2_data_header>
<Data><Log id="1"><Date>2024/03/15</Date><Time>10:00:00</Time><ms>0</ms><ch1>150,000</ch1><ch2>9,1</ch2></Log>
<Log id="2"><Date>2024/03/15</Date><Time>11:00:00</Time><ms>0</ms><ch1>250,000</ch1><ch2>9,1</ch2></Log>
</Data></Body_xle>"""
MON = """Data file for DataLogger.
[Logger settings]
  Instrument number       ={zone}
[Channel 1]
  Identification          =WATER HEAD (WC)
  {setting}
[Channel 2]
  Identification          =TEMPERATURE
  Range                   =100.00   °C
[Data]
2
2024/03/15 {hour}:00:00.0      150.000       9.100
2024/03/15 {next}:00:00.0      250.000       9.100
END OF DATA FILE OF DATALOGGER FOR WINDOWS
"""


def mon(zone="", setting="Unit =cm", hour=10):
    return MON.format(zone=zone, setting=setting, hour=hour, next=hour + 1)


def case(text, keys=None, start="2024-03-15 10:00", end="3 h", key="probe.p.observed", name="record.txt"):
    if text is not None:
        Path(name).write_text(text, encoding="latin-1")
    return make(COLUMN, {key: {"file": name} | (keys or {}), "time": {"start": start, "end": end, "steps": 3}})


def observed(*arguments, **options):
    problem = problem_of(case(*arguments, **options))
    return problem.observations[0].series, problem.warnings


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (XLE, {}),
        (XLE, {"column": "level"}),
        (mon(), {}),
        (mon(setting="Reference level =400.0   cm"), {"column": "water head"}),
        (mon(zone="UTC+2", hour=11), {}),
        (mon() + mon(), {}),
        ("t,well,h (m)\n2024-03-15 09:00Z,0.3,1.5\n2024-03-15 10:00Z,0.4,2.5\n", {"column": "h"}),
        ("h (m),well,date\n1.5,A,2024-03-15 09:00Z\n2.5,A,2024-03-15 10:00Z\n", {}),
        ("LEVEL\nUnit\n\tcm\nt,LEVEL\n2024-03-15 09:00Z,150\n2024-03-15 10:00Z,250\n", {}),
        ("t,h (m)\n1710493200000,1.5\n1710496800000,2.5\n", {}),
        ("t,h (m)\n1710493200,1.5\n1710496800,2.5\n", {"date_format": "unix"}),
        ("t,h (m)\n2024-03-15 14:30 IST,1.5\n2024-03-15 15:30 IST,2.5\n", {"timezone": "Asia/Kolkata"}),
        ("# time zone: America/New_York\nt,h (m)\n2024-03-15 05:00,1.5\n2024-03-15 06:00,2.5\n", {}),
        ("Date,Hour,Minute,h (m)\n2024-03-15,10,0,1.5\n2024-03-15,11,0,2.5\n", {"timezone": "+01:00"}),
        ("t (MEZ);h (m)\n15. März 2024 10:00;1,5\n15. März 2024 11:00;2,5\n", {}),
        (
            "No. 7\nh\nUNIT: cm\nt,h\n2024-03-15 09:00Z,150\n"
            + "No. 8\nh\nUNIT: cm\nt,h\n2024-03-15 09:00Z,150\n2024-03-15 10:00Z,250\n",
            {},
        ),
    ],
)
def test_forms_of_one_record(text, keys):
    names_zone = "UTC" in text or not text.startswith(("<?xml", "Data file"))
    series, warnings = observed(text, keys, start="2024-03-15 10:00" + "+01:00" * names_zone)
    assert (series.times.tolist(), series.values.tolist(), warnings) == ([0, 3600], approx([1.5, 2.5]), [])


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        (XLE[:-30], {}, "cut short"),
        (XLE.replace(">cm<", ">kPa<"), {}, "is in kPa"),
        (mon().replace("]\n2\n", "]\n3\n"), {}, "announces 3 readings, but has 2"),
        (mon() + mon(setting="Unit =ft", hour=12), {}, "different channels or units"),
        ("h\nUNIT: cm\nt,h\n0,1\n1,1\nh\nUNIT: ft\nt,h\n2,1\n3,1\n", {}, "partly in cm and partly in ft"),
        ("t,h\ns,cm\n0,1\n1,1\nt,h\ns,ft\n2,1\n3,1\n", {}, "other units below it"),
        ("t,value,unit\n2024-03-15,1,m\n2024-03-16,1,ft\n", {}, "partly in m and partly in ft"),
        ("t,h (m)\n2024-03-15 14:30 IST,1\n", {}, "could be several; give the `timezone`"),
        ("t,h (m)\n2024-03-31 02:30,1\n", {"timezone": "Europe/Berlin"}, "line 2: the clocks .* skip this time"),
        ("t (UTC),h (m)\n2024-03-15 10:00,1\n", {"timezone": "Europe/Berlin"}, "is in UTC, but `timezone` says"),
        ("t,h (m)\n2024-03-15 10:00,1\n", {"timezone": "Berlin"}, "unknown"),
        ("Date,Time,h (m)\n2024-03-15,10.20,1\n2024-03-15,10.40,1\n", {}, "decimal hours, or hours and minutes"),
        ("t,h (m)\n2024-03-15 10:00,1\n", {"totals": "interval"}, "amounts that make a rate"),
    ],
)
def test_records_that_are_refused(text, keys, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        observed(text, keys)


@pytest.mark.parametrize(
    ("text", "start", "doubt", "cure"),
    [
        ("t (s),level\n0,1\n", 0, "taken in m; give `unit`", {"unit": "m"}),
        ("t (s),head_darcy\n0,1\n", 0, "taken in m; give `unit`", {"unit": "m"}),
        ("t (s),h_bar\n0,1\n", 0, "taken in m; give `unit`", {"unit": "m"}),
        ("Well 3\n0,1\n5,1\n", 0, "taken in s; give `time_unit`", {"unit": "m", "time_unit": "s"}),
        ("t,h (m)\n2024-03-31 01:00,1\n", "2024-03-31 00:00Z", "taken in UTC; give `timezone`", {"timezone": "UTC"}),
        (
            "date,hour,h (m)\n2024-03-31,9,1\n2024-04-01,9,1\n",
            "2024-03-31",
            "may be the time of day",
            {"time_column": [1, 2]},
        ),
        (
            "t,h (m)\n" + "".join(f"2024-03-31 0{h}:00,1\n" for h in (0, 1, 3, 4)),
            "2024-03-31",
            "an hour is skipped",
            {"timezone": "Europe/Berlin"},
        ),
    ],
)
def test_what_is_assumed_is_told_until_a_key_settles_it(text, start, doubt, cure):
    column = {"column": "h"} if "hour" in text else {}
    assert doubt in observed(text, column, start, "9 d")[1][0] and not observed(text, column | cure, start, "9 d")[1]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("step", [1, -1])
def test_two_years_on_a_clock_that_changes(zone, step):
    moments = pd.date_range("2022-01-01", "2024-01-01", freq="30min", tz=zone)
    text = "t,h (m)\n" + "".join(f"{moment},1\n" for moment in moments.strftime("%Y-%m-%d %H:%M")[::step])
    series, warnings = observed(text, {"timezone": zone}, "2022-01-01", "2023-07-01")
    assert (
        series.times.tolist()
        == list(range(0, int((pd.Timestamp("2023-07-01", tz=zone) - moments[0]).total_seconds()) + 1, 1800))
        and not warnings
    )


def test_a_record_that_passes_the_turn_of_two_digit_years():
    series, _ = observed("t,h (m)\n14-Mar-67,1\n14-Mar-70,1\n14-Mar-99,1\n14-Mar-02,1\n", {}, "1967-03-14", "50 yr")
    assert (series.times / 86400).tolist() == [
        (dt.date(year, 3, 14) - dt.date(1967, 3, 14)).days for year in (1967, 1970, 1999, 2002)
    ]


@given(
    st.lists(st.integers(0, 50), min_size=3, max_size=14),
    st.sampled_from(["h", "D", "MS", "ME", "irregular"]),
    st.booleans(),
    st.booleans(),
)
def test_amounts_add_up_to_their_total(tmp_path_factory, amounts, spacing, is_cumulative, loses_row):
    dates = pd.date_range("2024-01-31", periods=len(amounts) + 2, freq=spacing.replace("irregular", "h"))
    dates = dates[0] + (dates - dates[0]) * (1 + np.arange(len(dates)) * (spacing == "irregular"))
    dates = dates.delete(2) if loses_row else dates
    values = np.cumsum([7, *amounts]) if is_cumulative else amounts
    path = tmp_path_factory.getbasetemp() / "rain.csv"
    path.write_text(
        "date,rain (mm)\n" + "".join(f"{date},{value}\n" for date, value in zip(dates, values, strict=False))
    )
    keys = {"totals": "cumulative" if is_cumulative else "interval"}
    problem = problem_of(case(None, keys, str(dates[0]), "9 yr", "source.recharge", str(path)))
    assert problem.sources["recharge"].content.integral(0, problem.timing.end) == approx(sum(amounts) / 1000)
    assert any("taken as zero" in warning for warning in problem.warnings)


@pytest.mark.parametrize("time", [{"steps": 3}, {"steps": 50, "scheme": "bdf2"}, {"tolerance": 1e-2}])
def test_a_run_gets_the_total_with_any_steps(time):
    """The gauge is emptied after 9 mm, and 14 mm fall on 20 m² in all."""
    Path("rain.csv").write_text("t (h),gauge (mm)\n0,2\n1,5\n1.5,5\n7,9\n8,1\n20,7\n")
    values = {"source.recharge": {"file": "rain.csv", "totals": "cumulative"}, "time": {"end": "20 h"} | time}
    summary = darcyx.run(make(COLUMN, values)).summary
    assert summary["budget"]["total_inflow"]["recharge"] == approx(0.28)
    assert "line 6: the running total falls 1 time(s); 1 of those" in summary["warnings"][0]


def test_rates_by_the_month_and_what_check_shows():
    Path("rain.csv").write_text("date,rain (mm/month)\n2023-01-01,100\n2023-02-01,50\n2023-03-01,10\n")
    time = {"start": "2023-02-01", "end": "2023-04-01", "steps": 2}
    shown = command("check", save(COLUMN, {"source.recharge": {"file": "rain.csv"}, "time": time}))
    assert "0.16 m (160 mm) up to its last time, and 0.06 m (60 mm) within the run" in shown and "warning" not in shown
    assert "in mm/month, by its own word" in shown and "first of 3 rows, on line 2: 2023-01-01, 100" in shown


def test_a_short_record_of_rain_is_not_held_in_silence():
    text = "date,rain (mm/d)\n2024-03-15,0\n2024-03-16,0\n2024-03-17,10\n"
    assert (
        "filled with the value before" in problem_of(case(text, {}, "2024-03-15", "9 d", "source.recharge")).warnings[0]
    )


def test_a_formula_without_a_result_blocks_only_its_own_column():
    book = openpyxl.Workbook()
    for row in (["t (s)", "a (m)", "b (m)"], [0, 1, "=B2"], [1, 2, "=B3"]):
        book.active.append(row)
    book.save("book.xlsx")
    assert observed(None, {"column": "a"}, 0, name="book.xlsx")[0].values.tolist() == [1, 2]
    with pytest.raises(darcyx.CaseError, match="recalculate"):
        observed(None, {}, 0, name="book.xlsx")
