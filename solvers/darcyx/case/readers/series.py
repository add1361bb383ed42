"""The reading of time series, from lists in the case or from a record in a file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from darcyx.case import units
from darcyx.case.numbers import NumberReader, check_keys, column_of, sheet_of
from darcyx.case.readers.file_units import settle_unit
from darcyx.case.values import Series
from darcyx.formats.account import Account
from darcyx.formats.dates import Place, Timestamps
from darcyx.formats.errors import CaseError, match
from darcyx.formats.gaps import without_codes
from darcyx.formats.records import Record, read_record
from darcyx.formats.tables.layout import read_table
from darcyx.formats.text import find_file

_COMMON_KEYS = ("time_unit", "unit", "interpolation", "scale", "offset", "missing")
LIST_KEYS = ("times", "values", *_COMMON_KEYS)
FILE_KEYS = ("file", "time_column", "column", "date_format", "sheet", *_COMMON_KEYS)
_DOWNWARD_HEADING = re.compile(r"(?i)drawdown|depth|absenkung|abstich|rabattement|\bdtw\b|\bb(?:g[sl]|toc)\b|\bbelow\b")
_REGULAR_SHARE = 0.8  # a record is regular, and can have gaps, if this fraction of its intervals are alike


@dataclass(frozen=True, eq=False)
class _SeriesRows:
    """The times and values of a series in SI units, with the means to name a row in a message."""

    source: str
    times: np.ndarray
    values: np.ndarray
    place: Place
    dated: bool = False


def read_series(reader: NumberReader, table: Mapping[str, Any], key: str, unit: str, drives: bool) -> Series:
    """Return the time series that a key's table describes, in SI units.

    A series that `drives` the run needs values throughout the run. Observations may lack values, and may repeat a time.
    """
    path = find_file(str(table["file"]), reader.folder) if "file" in table else None
    account = reader.files.account(key, path)
    if path:
        check_keys(table, *FILE_KEYS)
        given = table.get("time_column", [])
        time_columns = [column_of(item, "time_column") for item in (given if isinstance(given, list) else [given])]
        record = read_record(
            read_table(path, sheet_of(table)),
            [column for column in time_columns if column is not None],
            column_of(table.get("column"), "column"),
            table.get("date_format"),
            reader.missing(table),
            account,
        )
        rows = _rows_from_record(reader, record, table, key, unit, drives, account)
    else:
        check_keys(table, *LIST_KEYS)
        rows = _rows_from_lists(reader, table, key, unit, account)
    rows = _in_time_order(rows, account)
    linear = match(table.get("interpolation", "step"), ("step", "linear"), "interpolation") == "linear"
    if known := rows.values[~np.isnan(rows.values)].tolist():
        span = f"{reader.calendar.text(rows.times[0])} to {reader.calendar.text(rows.times[-1])}"
        blanks = rows.values.size - len(known)
        account.facts.append(
            f"{span}: {min(known):.6g} to {max(known):.6g} {unit}" + f", {blanks} missing" * bool(blanks)
        )
    if not drives:
        return Series(rows.times, rows.values, linear)
    return _checked_for_gaps(reader, rows, linear, "missing" in table, account)


def _rows_from_lists(
    reader: NumberReader, table: Mapping[str, Any], key: str, unit: str, account: Account
) -> _SeriesRows:
    """Return the rows of a series that the case gives as the lists `times` and `values`."""
    lists = [table.get("times"), table.get("values")]
    if not all(isinstance(items, list | tuple | np.ndarray) and len(items) for items in lists):
        raise CaseError("`times` and `values` must be lists of one length")
    if len(table["times"]) != len(table["values"]):
        raise CaseError("`times` and `values` must be lists of one length")
    time_scale = units.scale(str(table.get("time_unit", "s")), "s")
    scale = reader.parameters.scale(str(table.get("unit", unit)), unit)
    times = np.array([reader.time(item, f"{key}.times", time_scale) for item in table["times"]])
    values = np.array([reader.number(item, f"{key}.values", unit, scale) for item in table["values"]])
    codes = [scale.to_si(code) for code in reader.missing(table).codes or ()]
    values = reader.rescaled(without_codes(values, codes, str, account), table, key, unit, scale)
    return _SeriesRows("the series", times, values, lambda index: f"entry {index + 1}")


def _rows_from_record(
    reader: NumberReader, record: Record, table: Mapping[str, Any], key: str, unit: str, drives: bool, account: Account
) -> _SeriesRows:
    """Return the rows of a series from a file's record, in SI units."""
    name, calendar = record.table.name, reader.calendar
    if isinstance(record.times, Timestamps):
        times = calendar.seconds(record.times, name, drives, account)
    elif record.time_hints is None:
        times = calendar.from_clocks(record.times, name, account)
    else:
        time_scale = settle_unit(table.get("time_unit"), "time_unit", "s", record.time_hints, False, account)
        times = time_scale.to_si(record.times)
        if record.since and calendar.origin:
            times += calendar.seconds(record.since, name, False, account)[0]
    gas = reader.parameters.standard_density
    scale = settle_unit(table.get("unit"), "unit", unit, record.value_hints, "scale" in table, account, gas)
    downwards = _DOWNWARD_HEADING.search(record.heading) and (record.values > 0).sum() > (record.values < 0).sum()
    if downwards and unit in ("m", "Pa") and "scale" not in table:
        account.warnings.append(
            f"{record.value_hints.source} counts downwards, but is taken with its sign as a level;"
            " give scale = -1, and the level that it counts from as `offset`"
        )
    values = reader.rescaled(scale.to_si(record.values), table, key, unit, scale)
    return _SeriesRows(name, times, values, record.table.place, isinstance(record.times, Timestamps))


def _in_time_order(rows: _SeriesRows, account: Account) -> _SeriesRows:
    """Return the rows with increasing times.

    A record that runs backwards is reversed, and any other disorder is an error.
    """
    times, values, last = rows.times, rows.values, rows.times.size - 1
    if last and (np.diff(times) < 0).all():
        account.notes.append(f"{rows.source} has its latest time first, and is read backwards")
        place = rows.place
        rows = _SeriesRows(rows.source, times[::-1], values[::-1], lambda row: place(last - row), rows.dated)
    for wrong, cause in (
        (~np.isfinite(rows.times), "the time is missing"),
        (np.isinf(rows.values), "the value must be finite"),
        (np.diff(rows.times, prepend=rows.times[0]) < 0, "times must increase, but this is before the one above it"),
    ):
        if wrong.any():
            hint = "; if the clock was put back, give the times with their zone" * (rows.dated and "increase" in cause)
            raise CaseError(f"{rows.place(int(wrong.argmax()))}: {cause}{hint}")
    return rows


def _checked_for_gaps(reader: NumberReader, rows: _SeriesRows, linear: bool, bridge: bool, account: Account) -> Series:
    """Return a series that drives the run, after checking it for gaps and repeated times within the run.

    With `bridge`, missing values are passed over with a warning. Flaws outside the run cannot change it, and are
    ignored.
    """
    times, values, when = rows.times, rows.values, reader.calendar.text
    start, end = reader.span or (0.0, 0.0)
    first = max(int(np.searchsorted(times, start, "right")) - 1, 0)
    used = np.zeros(times.size, dtype=bool)
    used[first : max(int(np.searchsorted(times, end)) + linear, first + 1)] = True
    blank, repeated = np.isnan(values), np.diff(times, prepend=-np.inf) == 0
    if (clash := repeated & used & (np.nan_to_num(np.diff(values, prepend=0)) != 0)).any():
        index = int(clash.argmax())
        raise CaseError(f"{rows.place(index)}: the series has two values at t = {when(times[index])}")
    bridged = "joined by a line" if linear else "filled with the value before"
    if (gaps := blank & used).any():
        found = f"{rows.place(int(gaps.argmax()))}: the series has no value at t = {when(times[gaps][0])}"
        if not bridge or blank.all():
            raise CaseError(f"{found}. Fill it in, or say `missing = []` to have such gaps {bridged}")
        account.warnings.append(f"{found}; its {gaps.sum()} gap(s) within the run are {bridged}")
    if rows.dated and (before := times[used & _before_lost_rows(times, end)]).size:
        account.warnings.append(
            f"{rows.source} has {before.size} stretch(es) of the run without rows, the first after {when(before[0])};"
            f" they are {bridged}"
        )
    kept = np.flatnonzero(~blank)
    kept = kept[np.diff(times[kept], prepend=-np.inf) > 0]
    return Series(times[kept], values[kept], linear)


def _before_lost_rows(times: np.ndarray, end: float) -> np.ndarray:
    """Mark the rows of a regular record, such as daily rain, after which rows are missing before the run's end."""
    intervals = np.diff(np.append(times, np.inf))
    usual = np.median(intervals)
    if times.size < 10 or np.isclose(intervals, usual, rtol=0.11, atol=0).mean() < _REGULAR_SHARE:  # months differ
        return np.zeros(times.size, dtype=bool)
    return np.asarray(np.minimum(intervals, end - times) > 1.5 * usual)
