"""Records in time as loggers, agencies and spreadsheets save them."""

import datetime as dt
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import darcyx
from support import COLUMN, beyond_units, command, make, save, summary_of

HOURS = [0, 3600, 7200]
START = "2024-03-15 10:00"


def problem(content, keys=None, start=START, key="boundary.xmin.head", end="3 h"):
    path = content if isinstance(content, Path) else Path("record.csv")
    if path is not content:
        path.write_text(content, encoding="utf-8")
    return make(
        COLUMN, {key: {"file": str(path)} | (keys or {}), "time": {"start": start, "end": end, "steps": 3}}
    )._problem


def driving(*arguments, **options):
    read = problem(*arguments, **options)
    return read.boundaries[0].value.content, read


def observed(path, keys, start, end="50 yr"):
    return problem(path, keys, start, "probe.p.observed", end).observations[0].series


def rows(header, template, hours=(10, 11, 12)):
    return header + "".join(
        template.format(h=hour, v=value) + "\n" for hour, value in zip(hours, (1.5, 2.5, 3.5), strict=True)
    )


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (rows("date,head\n", "2024-03-15T{h}:00:00,{v}"), {}),
        (rows("", "2024/3/15 {h}:00\t{v}"), {}),
        (rows("", "15.03.2024 {h}:00 {v}"), {}),
        (rows("stamp head\n", "2024-03-15 {h}:00:00.000 {v}"), {"column": "head"}),
        (rows("Date Time head\n", "15-Mar-2024 {h}:00 {v}"), {"time_column": ["Date", "Time"]}),
        (rows("Time;Date;head\n", '{h}:00:00;"March 15, 2024";{v}'), {}),
        (rows("when,head\n", "3/15/2024 {h},{v}", ("10:00 AM", "11:00 AM", "12:00 PM")), {}),
        (rows("when,head\n", "15/03/24 {h}:00,{v}"), {"date_format": "dd/mm/yy hh:mm"}),
        (rows("when,head\n", "20240315{h}00,{v}"), {"date_format": "%Y%m%d%H%M"}),
        (rows("Y,M,D,H,head\n", "2024,3,15,{h},{v}"), {"date_format": "%Y %m %d %H", "time_column": [1, 2, 3, 4]}),
        (rows("when,head\n", "2024-03-15T{h},{v}", ("10:00+01:00", "12:00+02:00", "11:00Z")), {}),
        (
            rows(
                "site\tdatetime\ttz_cd\tv\n5s\t20d\t6s\t14n\n",
                "A\t2024-03-15 {h}\t{v}",
                ("10:00\tEST", "12:00\tEDT", "13:00\tEDT"),
            ),
            {},
        ),
        (rows("elapsed,head\n", "0{h}:00:00,{v}", (0, 1, 2)), {}),
        (rows("clock,head\n", "{h}:00:00,{v}"), {}),
        (rows("t,head\n", "{h}:00,{v}", (0, 60, 120)), {"date_format": "%M:%S"}),
        (rows("hours since 2024-03-15,head\n", "{h},{v}"), {}),
        (rows(",date,head\n", "{h},2024-03-15 {h}:00,{v}"), {}),
        (rows('"#","Date Time, GMT+01:00","Level, m"\n', "{h},2024-03-15 {h}:00,{v}"), {}),
        (
            rows("Serial:\n1234567\nLEVEL\nUNIT: m\nOffset: 0.0 m\nDate,Time,LEVEL\n", "2024/03/15,{h}:00:00,{v}")
            + "END OF DATA\n",
            {},
        ),
        ("date;h\n15.03.2024 12:00;3,5\n15.03.2024 11:00;2,5\n15.03.2024 10:00;1,5\n", {}),
        ("time (min),head (cm)\n0,150\n60,250\n120,350\n", {}),
        ("head （cm）,time (h)\n900,-1\n150,0\n250,1\n350,2\n", {}),
        ("time_h,head_cm\n0,150\n1,250\n2,350\n", {}),
        ("t / h;h / cm\n0;150\n1;250\n2;350\n", {}),
        ("time,head\nmin,cm\n0,150\n60,250\n120,350\n", {"column": "head"}),
        ("time,head\n[h],[cm a.s.l.]\n0,150\n1,250\n2,350\n", {}),
        ("Elapsed time (h)  Water level (cmH2O)\n0  150\n1  250\n2  350\n", {}),
        ("# time (h), head (1e-2 m)\n0 150\n1 250\n2 350\n", {}),
        (
            '"TOA5","site","CR1000"\n"TIMESTAMP","RECORD","Lvl"\n"TS","RN","cm"\n"","","Avg"\n'
            '"2024-03-15 10:00:00",0,150\n"2024-03-15 11:00:00",1,250\n"2024-03-15 12:00:00",2,350\n',
            {"column": "Lvl"},
        ),
        ("hours,depth (cm)\n0,850\n1,750\n2,650\n", {"scale": -1, "offset": "10 m"}),
        ("hours,p (kPa)\n0,5\n1,15\n2,25\n", {"scale": 0.1, "offset": 1, "unit": "m"}),
        ("hours,h,T,note\n0,1.5,ERR\n1,2.5,9.1,valve #2, slowly\n2,3.5,9.2,\n", {"column": "h"}),
        ('hours,note,h\n0,"two\nlines",1.5\n1,valve #2,2.5\n2,6" pipe,3.5\n', {}),
        ("hours,h\n-2,\n-1,5\n-1,6\n0,1.5\n1,2.5\n1,2.5\n2,3.5\n9,NaN\n", {}),
        ("hours;h (mm)\n0;1 500\n1;2'500\n2;3 500,0\n", {}),
    ],
)
def test_forms_of_one_record(text, keys):
    series, read = driving(text, keys)
    assert (series.times[-3:].tolist(), series.values[-3:].tolist()) == (HOURS, approx([1.5, 2.5, 3.5]))
    names_unit = re.search(r"cm|mm|kPa|Level, m|UNIT: m", text)
    assert not (read.warnings if names_unit else beyond_units(read.warnings))


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("date,h\n03/04/2024,1\n03/05/2024,2\n", {}, 'swapped; give date_format = "%d/%m/%Y" or "%m/%d/%Y"'),
        ("date,h\n01.03.2024,1\n02.03.2024,2\n", {}, "swapped"),
        ("date,h\n13/03/24,1\n14/03/24,2\n", {}, "swapped"),
        ("date,h\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3: '2024-02-30'"),
        ("date,h\n2024-03-16,1\n2024-03-17,2\n", {}, "starts at 2024-03-16 00:00:00; it needs a value at the start"),
        ("t,h\n00:00,1\n01:30,2\n", {}, "hours or minutes"),
        ("date,a,b\n2024-03-01,1,2\n2024-03-16,1,2\n", {}, "give `column`; the columns are: date, a, b"),
        ("id,hours,h\n1,0,5\n2,1,6\n", {"column": "h"}, "only counts the rows"),
        ('"hours" "h"\n"1" 0 5\n"2" 1 6\n"3" 2 7\n', {}, "only counts the rows"),
        ("hours,h (ft)\n0,1\n1,2\n", {"unit": "m"}, "is in ft, but `unit` says m"),
        ("hours,h (kPa)\n0,1\n1,2\n", {}, "is in kPa, but this key needs a unit like m"),
        ("hours,h\n0,1\n1,\n2,3\n", {}, "line 3: the series has no value"),
        ("hours,h\n0,1\n1,dry\n2,3\n", {}, "line 3: 'dry' is not a number; .* `missing`"),
        ("hours,h\n0,1\n1,1e30\n2,3\n", {}, "missing = 1e[+]30"),
        ("hours,h\n0,1\n1,2\n1,3\n", {}, "two values"),
        ("hours,h\n0,1\n2,2\n1,3\n", {}, "line 4: times must increase"),
        ("hours,h\n0,900\n1,1,200\n2,950\n", {}, "line 3: 3 value"),
        ("hours,h,note\n0,900,a\n1,1,200,b\n2,950,c\n", {}, "line 3: 4 value"),
        ("hours h T\n0 1 9\n1 9\n2 3 9\n", {"column": "h"}, "line 3: 2 value"),
        ("hours;h\n0;900\n1;1,200\n", {}, "decimals or thousands"),
        ("hours,h\n0,1\n1,2\nhours,h\n0,5\n1,6\n", {}, "line 5: times must increase"),
    ],
)
def test_records_that_are_refused(text, keys, cause):
    with pytest.raises(darcyx.CaseError, match=cause):
        problem(text, keys)


@pytest.mark.parametrize(
    ("text", "keys", "doubt"),
    [
        ("t,a,b\n0,1,5\n60,2,6\n", {}, "only guessed to hold the values"),
        (",h\n0,1\n1,2\n", {}, "only guessed to hold the times"),
        ("t,h (Fuss)\n0,1\n60,2\n", {}, "no unit that darcyx knows"),
        ("# times in minutes\n0,1\n60,2\n", {}, "mentions minutes"),
        ("t;h\n0;1.250\n60;2.500\n", {}, "taken to mark decimals"),
        ("t,drawdown\n0,1\n60,2\n", {}, "scale = -1"),
        ("t,h\n0,1\n60,dry\n90,-1\n120,2\n", {"missing": ["dry", -1]}, "2 gap(s) within the run"),
        ("t,h\n" + "".join(f"2024-03-15 10:{minute:02},1\n" for minute in range(40)), {}, "after 2024-03-15 10:39"),
    ],
)
def test_guesses_are_kept_with_a_warning(text, keys, doubt):
    (warning,) = beyond_units(problem(text, keys).warnings)
    assert doubt in warning


@given(
    st.lists(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)), min_size=2, max_size=6, unique=True),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d %b %Y"]),
    st.sampled_from([" %H:%M:%S.%f", "T%H:%M:%S.%f", " %I:%M:%S.%f %p"]),
)
def test_dates_are_read_rightly_or_refused(tmp_path_factory, moments, day, clock):
    moments, path = sorted(moments), tmp_path_factory.getbasetemp() / "dates.csv"
    path.write_text("".join(f"{moment.strftime(day + clock)};1\n" for moment in moments))
    expected = [(moment - moments[0]).total_seconds() for moment in moments]
    assert observed(path, {"date_format": day + clock}, moments[0], "300 yr").times.tolist() == expected
    try:
        assert observed(path, {}, moments[0], "300 yr").times.tolist() == expected
    except darcyx.CaseError as error:
        assert "swapped" in error.cause and max(moment.day for moment in moments) <= 12


def test_numbers_of_days_are_not_taken_for_seconds_in_silence():
    (warning,) = beyond_units(problem("date,h\n45366,1\n45367,2\n", key="probe.p.observed", end="9 d").warnings)
    assert 'date_format = "excel"' in warning


def test_observations_need_the_date_of_the_start():
    with pytest.raises(darcyx.CaseError, match=r'time.start must be one too, such as "2024-03-15 10:00:00"'):
        observed(rows("date,h\n", "2024-03-15 {h}:00,{v}"), {}, 0)


@pytest.mark.parametrize("start", ["03/04/2024", "2024-02-30"])
def test_a_doubtful_date_in_a_case(start):
    with pytest.raises(darcyx.CaseError, match=r"time.start: .* write it like"):
        problem("0,1\n", start=start)


def test_a_date_in_a_formula():
    with pytest.raises(darcyx.CaseError, match=r"is a date"):
        darcyx.Simulation(make(COLUMN, {"boundary.xmin.head": "where(t > 2023-11-15, 1, 0)"}))


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Well 3")
    for row in ([None, "Pumping test"], [], [None, "Date", "Time", "Elapsed", "Head (cm)", "Remark"]):
        sheet.append(row)
    for hour, head in enumerate([150, 250.125, "350.5"]):
        sheet.append([None, dt.datetime(2024, 3, 15), dt.time(10 + hour), dt.timedelta(hours=hour), head, "a, b"])
    book.save("book.xlsx")
    for columns in (["Date", "Time"], "Elapsed"):
        series, _ = driving(Path("book.xlsx"), {"sheet": "well 3", "time_column": columns})
        assert (series.times.tolist(), series.values.tolist()) == (HOURS, approx([1.5, 2.50125, 3.505]))
    with pytest.raises(darcyx.CaseError, match=r"choose a `sheet` .* Sheet, Well 3"):
        problem(Path("book.xlsx"))
    sheet["XFD1048576"] = 1
    book.save("book.xlsx")
    with pytest.raises(darcyx.CaseError, match=r"XFD1048576, past the limit"):
        problem(Path("book.xlsx"), {"sheet": 2})


def test_a_workbook_that_unpacks_to_too_much(monkeypatch):
    monkeypatch.setattr("darcyx.formats.tables.workbook_xml.MAX_WORKBOOK_BYTES", 10**6)
    with zipfile.ZipFile("book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 2 * 10**6)
    with pytest.raises(darcyx.CaseError, match=r"unpacked, book.xlsx takes 2 MB"):
        problem(Path("book.xlsx"))


@pytest.mark.parametrize(
    ("name", "keys", "options", "days"),
    [
        ("loggers/head_nb1.csv", {"column": "head"}, {}, "%Y-%m-%d"),
        ("loggers/solinst_pw02a.csv", {"column": "Level"}, {}, "ISO8601"),
        ("karst/kerschbaum_py.csv", {"column": "discharge"}, {"sep": ";"}, "%d.%m.%Y"),
        ("gas/measurement_file1.txt", {"column": "Inlet_Pressure"}, {"sep": " "}, "%d.%m.%Y %H:%M:%S"),
        (
            "loggers/waterservices_peaks.txt",
            {"column": "gage_ht", "time_column": ["peak_dt", "peak_tm"]},
            {"sep": "\t", "comment": "#"},
            "%Y-%m-%d %H:%M",
        ),
    ],
)
def test_public_records_against_pandas(public, name, keys, options, days):
    table = pd.read_csv(public / name, dtype=str, **options).iloc[int("peaks" in name) :]
    columns = keys.get("time_column") or list(table.columns[: 1 + ("gas" in name)])
    dates = pd.to_datetime(table[columns].fillna("00:00").agg(" ".join, axis=1), format=days)
    values = table[keys["column"]].astype(float)
    series = observed(public / name, keys, "1980-01-01")
    np.testing.assert_array_equal(series.times, (dates - pd.Timestamp("1980")).dt.total_seconds()[values.notna()])
    np.testing.assert_array_equal(series.values, values.dropna())


def test_public_records_with_units_in_their_headings(public):
    series = observed(public / "loggers/watex_example.csv", {"column": "kruin"}, 0)
    assert (series.times[1], series.values[1]) == approx((1800, 0.173))
    rain = {"file": str(public / "karst/kerschbaum_py.csv"), "column": "precipitation_mm_d"}
    time = {"start": dt.date(2001, 1, 2), "end": dt.date(2001, 1, 10), "step": "1 d"}
    budget = darcyx.run(make(COLUMN, {"source.recharge": rain, "time": time})).summary["budget"]
    assert budget["total_inflow"]["recharge"] == approx(20 * (0.4 + 2.1 + 0.8 + 2.6 + 21.7) / 1000)  # the file's rows


def test_a_dated_run_in_the_users_units():
    Path("h.csv").write_text(rows("date,head (cm),remark\n", "2024-03-15 {h}:00,{v},ok"))
    values = {
        "material.storage": 0,
        "boundary.xmin.head": {"file": "h.csv"},
        "probe.p.observed": {"times": ["2024-03-15 10:30"], "values": ["1 cm"]},
        "time": {"start": dt.datetime(2024, 3, 15, 10), "end": "2024-03-15 13:00", "steps": 3},
        "output": {"times": ["2024-03-15 11:30"], "units": {"rate": "L/d", "head": "cm", "time": "h", "length": "ft"}},
    }
    shown = command("check", save(COLUMN, values))
    assert "column 2 'head (cm)'" in shown and "first of 3 rows, on line 2: 2024-03-15 10:00, 1.5" in shown
    assert "0.015 to 0.035 m" in shown and "not used in h.csv: column 3 'remark'" in shown
    with darcyx.Simulation(darcyx.load("case.toml"), "out") as simulation:
        next(iter(simulation))
    with pytest.raises(darcyx.CaseError, match=r"time.start differs"):
        darcyx.Simulation(darcyx.load("case.toml", {"time.start": "2024-03-15 10:01"}), "out", resume=True)
    lines = [line.split() for line in command("run", "case.toml", "-o", "out", "--resume", ranks=2).splitlines()]
    assert ["inflow.xmin", "6.048", "L/d"] in lines and ["p.head", "2.345", "cm"] in lines  # 2e-6 m²/s × 3.5 cm
    assert summary_of("out")["inflow"]["xmin"] == approx(7e-8) and summary_of("out")["date"] == "2024-03-15 13:00:00"
    assert "rate [L/d]" in Path("out/report.html").read_text() and "6.048" in Path("out/report.html").read_text()
    clocks = [date[-8:-3] for date in pd.read_csv("out/budget.csv")["date"]]
    assert clocks[:2] == ["11:00", "11:30"] and clocks[-1] == "13:00"
    assert all("date" in pd.read_csv(f"out/{name}.csv") for name in ("probes", "steps", "observations"))
