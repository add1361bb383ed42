"""The reading of time series, from lists in the case or from a record in a file."""

import datetime as dt
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case import units
from darcyx.case.calendar import zone_of
from darcyx.case.numbers import NumberReader, check_keys, column_of, sheet_of
from darcyx.case.readers.amounts import MONTH, Totals, amount_unit, as_rates
from darcyx.case.readers.file_units import amount_and_period, settle_unit, unit_in_file
from darcyx.case.readers.series_rows import (
    GapCheck,
    SeriesRows,
    are_alike,
    as_series,
    check_clock_changes,
    in_time_order,
    warn_of_repeated_times,
)
from darcyx.case.units import Scale
from darcyx.case.values import Series
from darcyx.formats.account import Account
from darcyx.formats.dates import Timestamps, from_unix_times
from darcyx.formats.errors import CaseError, match
from darcyx.formats.gaps import without_codes
from darcyx.formats.record_dates import DateRequest
from darcyx.formats.records import Record, read_record
from darcyx.formats.tables.layout import read_table
from darcyx.formats.text import find_file

_COMMON_KEYS = ("time_unit", "timezone", "unit", "totals", "interpolation", "scale", "offset", "missing")
LIST_KEYS = ("times", "values", *_COMMON_KEYS)
FILE_KEYS = ("file", "time_column", "column", "date_format", "sheet", *_COMMON_KEYS)
_DOWNWARD_HEADING = re.compile(r"(?i)drawdown|depth|absenkung|abstich|rabattement|\bdtw\b|\bb(?:g[sl]|toc)\b|\bbelow\b")
_CUMULATIVE_HEADING = re.compile(r"(?i)[ck]umul|\bcum\b|cum_|_cum|\bacc(um)?\b|running|totali[sz]|zählerstand")
_RISES_OF_A_RUNNING_TOTAL = 4  # amounts that rise this often and never fall are suspect, whatever their heading
_EARLIEST_UNIX_TIME = 1e8  # in 1973
_MAX_YEARS_FROM_START = 30  # for the end of a record that is taken for Unix times


def read_series(reader: NumberReader, table: Mapping[str, Any], key: str, unit: str, drives: bool) -> Series:
    """Return the time series that a key's table describes, in SI units.

    A series that `drives` the run needs values throughout the run. Observations may lack values, and may repeat a time.
    """
    return _SeriesReader(reader, table, key, unit, drives).series()


class _SeriesReader:
    def __init__(self, reader: NumberReader, table: Mapping[str, Any], key: str, unit: str, drives: bool) -> None:
        self._reader, self._table, self._key, self._unit, self._drives = reader, table, key, unit, drives
        self._path = find_file(str(table["file"]), reader.folder) if "file" in table else None
        self._account: Account = reader.files.account(key, self._path)
        check_keys(table, *(FILE_KEYS if self._path else LIST_KEYS))
        self._zone: dt.tzinfo | None = zone_of(table["timezone"]) if "timezone" in table else None
        self._linear = match(table.get("interpolation", "step"), ("step", "linear"), "interpolation") == "linear"
        self._totals = self._given_totals()
        self._scale = Scale()  # the unit in which `scale` and a bare `offset` act

    def _given_totals(self) -> Totals | None:
        if "totals" not in self._table:
            return None
        kind = match(self._table["totals"], ("interval", "cumulative"), "kind of totals")
        if amount_unit(self._unit) is None:
            raise CaseError(f"`totals` is for amounts that make a rate, but this key is in {self._unit or 'no unit'}")
        if self._linear:
            raise CaseError("`totals` are spread evenly over their intervals, so they take no `interpolation`")
        if self._table.get("offset") and not self._reader.parameters.has_unit(self._table["offset"]):
            raise CaseError(f"beside `totals`, `offset` is a rate and needs its unit, such as {self._unit}")
        return Totals(is_cumulative=kind == "cumulative")

    def series(self) -> Series:
        reader, account = self._reader, self._account
        rows = self._rows_from_file() if self._path else in_time_order(self._rows_from_lists(), False, account)
        check_clock_changes(rows, reader.calendar, reader.span, account)
        check = GapCheck(reader.calendar, reader.span or (0.0, 0.0), self._linear, "missing" in self._table, account)
        if self._totals:
            rows = as_rates(rows, self._totals, check, self._drives)
        rows = replace(rows, values=reader.rescaled(rows.values, self._table, self._key, self._unit, self._scale))
        if not self._drives:
            warn_of_repeated_times(rows, reader.calendar, account)
        elif not self._totals:
            check.check_values(rows)
            check.check_lost_rows(rows, is_flux=bool(self._path) and self._unit in ("m/s", "kg/(m^2*s)"))
        series = as_series(rows, self._linear) if self._drives else Series(rows.times, rows.values, self._linear)
        self._describe(rows, series)
        return series

    def _unit_of_values(self) -> tuple[str | None, str]:
        """Return the unit that the case gives the values, and their SI unit. For amounts, mm/d counts as mm."""
        given = self._table.get("unit")
        if not self._totals:
            return given, self._unit
        parts = amount_and_period(given)
        return parts[0] if parts else given, amount_unit(self._unit) or ""

    def _rows_from_lists(self) -> SeriesRows:
        """Return the rows of a series that the case gives as the lists `times` and `values`."""
        reader, table, key = self._reader, self._table, self._key
        lists = [table.get("times"), table.get("values")]
        are_lists = all(isinstance(items, list | tuple | np.ndarray) and len(items) for items in lists)
        if not are_lists or len(table["times"]) != len(table["values"]):
            raise CaseError("`times` and `values` must be lists of one length")
        time_scale, (given, unit) = units.scale(str(table.get("time_unit", "s")), "s"), self._unit_of_values()
        self._scale = scale = reader.parameters.scale(given or unit, unit)
        times = np.array([reader.time(item, f"{key}.times", time_scale, self._zone) for item in table["times"]])
        values = np.array([reader.number(item, f"{key}.values", unit, scale) for item in table["values"]])
        codes = [scale.to_si(code) for code in reader.missing(table).codes or ()]
        values = without_codes(values, codes, str, self._account)
        return SeriesRows("the series", times, values, lambda index: f"entry {index + 1}")

    def _rows_from_file(self) -> SeriesRows:
        """Return the rows of a file's record in the order of time, and in SI units of rates or of amounts."""
        assert self._path
        reader, table, account = self._reader, self._table, self._account
        given = table.get("time_column", [])
        time_columns = [column_of(item, "time_column") for item in (given if isinstance(given, list) else [given])]
        record = read_record(
            read_table(self._path, sheet_of(table)),
            [column for column in time_columns if column is not None],
            column_of(table.get("column"), "column"),
            DateRequest(table.get("date_format"), self._zone, reader.calendar.origin, bool(time_columns)),
            reader.missing(table),
            account,
        )
        times = self._times_of(record)
        name, values = record.table.name, self._values_of(record)
        if isinstance(times, Timestamps):
            seconds = reader.calendar.seconds(times, name, self._drives, account)
            rows = SeriesRows(name, seconds, values, record.table.place, True, times.offsets is None)
            reader.calendar.files_without_zone += [name] * rows.lacks_zone
        else:
            rows = SeriesRows(name, times, values, record.table.place)
        rows = in_time_order(rows, record.table.has_several_downloads, account)
        self._warn_of_signs(record, rows)
        return self._with_calendar_months(record, rows)

    def _times_of(self, record: Record) -> np.ndarray | Timestamps:
        """Return a record's dates, or its seconds from the start of the run."""
        reader, name, given = self._reader, record.table.name, self._table.get("time_unit")
        if isinstance(record.times, Timestamps):
            return record.times
        if self._zone and not record.since:
            raise CaseError(f'`timezone` is for dates, and {name} has none; for Unix times, say date_format = "unix"')
        if record.time_hints is None:
            return reader.calendar.from_clocks(record.times, name, self._account)
        origin, end = reader.calendar.origin, reader.span[1] if reader.span else 0.0
        # As elapsed times they would all lie after the run, in any unit.
        if origin and not record.since and record.times.min() > max(end, _EARLIEST_UNIX_TIME):
            stamps = from_unix_times(record.times, record.table.place)
            if abs(stamps.at(int(stamps.microseconds.argmax())).year - origin.year) < _MAX_YEARS_FROM_START:
                self._account.notes.append(f"the times of {name} are taken as Unix times, from {stamps.at(0)}")
                return stamps
        times = settle_unit(given, "time_unit", "s", record.time_hints, False, self._account).to_si(record.times)
        if record.since and reader.calendar.origin:
            times += reader.calendar.seconds(record.since, name, False, self._account)[0]
        return np.asarray(times)

    def _values_of(self, record: Record) -> np.ndarray:
        """Return a record's values in SI units. A column in mm that the case gives in mm/d holds amounts."""
        gas, hints, amounts = self._reader.parameters.standard_density, record.value_hints, amount_unit(self._unit)
        parts = amount_and_period(self._table.get("unit"))
        if parts and amounts and not self._totals and not unit_in_file(hints, self._unit, gas):
            own = unit_in_file(hints, amounts, gas)
            if own and math.isclose(own[1].size, units.scale(parts[0], amounts, gas).size):
                self._totals = Totals(period=parts[1])
        given, unit = self._unit_of_values()
        scale = settle_unit(given, "unit", unit, hints, "scale" in self._table, self._account, gas)
        self._scale = Scale(scale.size / self._totals.period) if self._totals and self._totals.period else scale
        return np.asarray(scale.to_si(record.values))

    def _with_calendar_months(self, record: Record, rows: SeriesRows) -> SeriesRows:
        """Return monthly rows in a unit such as mm/month as the amounts of their own months, whose lengths differ."""
        is_monthly = rows.dated and rows.times.size > 1 and are_alike(np.diff(rows.times).min(), MONTH)
        if self._totals or self._linear or not (self._drives and is_monthly):
            return rows
        own = unit_in_file(record.value_hints, self._unit, self._reader.parameters.standard_density)
        parts = amount_and_period(self._table.get("unit") or (own and own[0]))
        if not (parts and are_alike(parts[1], MONTH)):
            return rows
        self._totals = Totals(period=parts[1])
        return replace(rows, values=rows.values * parts[1])

    def _warn_of_signs(self, record: Record, rows: SeriesRows) -> None:
        """Warn of values that look like a drawdown or a running total, if the case does not say what they are."""
        source, values = record.value_hints.source, rows.values[~np.isnan(rows.values)]
        downwards = _DOWNWARD_HEADING.search(record.heading) and (values > 0).sum() > (values < 0).sum()
        if downwards and self._unit in ("m", "Pa") and "scale" not in self._table:
            self._account.warnings.append(
                f"{source} counts downwards, but is taken with its sign as a level;"
                " give scale = -1, and the level that it counts from as `offset`"
            )
        rises = np.diff(values)
        only_rises = self._totals and (rises >= 0).all() and (rises > 0).sum() >= _RISES_OF_A_RUNNING_TOTAL
        if (
            amount_unit(self._unit)
            and "totals" not in self._table
            and (only_rises or _CUMULATIVE_HEADING.search(record.heading))
        ):
            self._account.warnings.append(
                f"{source} looks like a running total, but each value is taken by itself; give"
                ' totals = "cumulative", or "interval" if each is the amount of its own interval'
            )

    def _describe(self, rows: SeriesRows, series: Series) -> None:
        """Add the first and the last value, the range and any total to the account that `darcyx check` shows."""
        known, when, facts = np.flatnonzero(~np.isnan(rows.values)), self._reader.calendar.text, self._account.facts
        if not known.size:
            return
        if self._totals:
            kind = "running totals" if self._totals.is_cumulative else "the amounts of the intervals that begin at them"
            facts.append(f"the rows are {kind}")
        first, last = (f"{rows.values[row]:.6g} {self._unit} at {when(rows.times[row])}" for row in known[[0, -1]])
        blanks = rows.values.size - known.size
        facts.append(f"first {first}; last {last}")
        facts.append(
            f"range: {np.nanmin(rows.values):.6g} to {np.nanmax(rows.values):.6g} {self._unit}"
            + f", {blanks} missing" * bool(blanks)
        )
        if self._drives and (unit := amount_unit(self._unit)) and self._reader.span:
            totals = series.integral(series.times[0], series.times[-1]), series.integral(*self._reader.span)
            of_record, in_run = (
                f"{total:.6g} {unit}" + f" ({1000 * total:.6g} mm)" * (unit == "m") for total in totals
            )
            facts.append(f"total: {of_record} up to its last time, and {in_run} within the run")
