"""The conversion of a record of amounts, such as millimetres of rain, to rates that have the same total."""

from dataclasses import dataclass, replace

import numpy as np

from darcyx.case.readers.series_rows import GapCheck, SeriesRows, are_alike, usual_interval
from darcyx.formats.errors import CaseError

MONTH = 365.25 * 86400 / 12  # seconds


@dataclass(frozen=True)
class Totals:
    """Says that the values of a record are amounts: of the interval that begins at each row, or running totals."""

    is_cumulative: bool = False
    period: float | None = None  # the seconds that each amount belongs to, if a unit such as mm/d says so


def amount_unit(rate_unit: str) -> str | None:
    """Return the SI unit of the amount that a rate adds up to, or None if the unit is that of no rate."""
    if rate_unit.endswith("/s"):
        return rate_unit.removesuffix("/s").removeprefix("1")
    return rate_unit.replace("*s)", ")") if rate_unit.endswith("*s)") else None


def as_rates(rows: SeriesRows, totals: Totals, check: GapCheck, drives: bool) -> SeriesRows:
    """Return the rates that spread each amount evenly over its interval.

    If the series `drives` the run, the rate is zero in gaps and after the last interval. An observed rate is placed in
    the middle of its interval.
    """
    if drives:
        check.check_values(rows, "shared with the next interval" if totals.is_cumulative else "taken as zero")
    if totals.is_cumulative:
        rows = rows.taken(np.flatnonzero(~np.isnan(rows.values)))
    is_first = np.diff(rows.times, prepend=-np.inf) > 0
    if not totals.is_cumulative and (repeats := ~is_first & check.used(rows) & (np.abs(rows.values) > 0)).any():
        check.account.warnings.append(
            f"{rows.place(int(repeats.argmax()))}: {repeats.sum()} amount(s) repeat the time above them,"
            " and are left out"
        )
    rows = rows.taken(np.flatnonzero(is_first))
    if rows.times.size < 2 and not totals.period:
        raise CaseError(f"{rows.source} needs at least two rows, so that its amounts have an interval")
    if totals.is_cumulative:
        ends, amounts = rows.times[1:], _increments(rows, check)
        rows = rows.taken(np.arange(ends.size))
    else:
        ends, amounts = _interval_ends(rows, totals.period, check), rows.values
    rates = amounts / (ends - rows.times)
    if not drives:
        return replace(rows, times=(rows.times + ends) / 2, values=rates)
    following = np.append(rows.times[1:], np.inf)
    gaps = np.flatnonzero(ends < following)
    slack = 1e-9 * (check.span[1] - check.span[0])
    if (within := gaps[(ends[gaps] < check.span[1] - slack) & (following[gaps] > check.span[0])]).size:
        check.account.warnings.append(
            f"{rows.source} has no amounts for {within.size} stretch(es) of the run, the first from"
            f" {check.calendar.text(ends[within[0]])}; they are taken as zero"
        )
    if check.linear:  # lines must not slope down to the zeros
        check.account.warnings.append(f"the rates of {rows.source} are joined by lines, which does not keep its total")
        return replace(rows, values=np.nan_to_num(rates))
    padded = rows.taken(np.insert(np.arange(ends.size), gaps + 1, gaps))
    times, values = np.insert(rows.times, gaps + 1, ends[gaps]), np.insert(np.nan_to_num(rates), gaps + 1, 0)
    return replace(padded, times=times, values=values)


def _increments(rows: SeriesRows, check: GapCheck) -> np.ndarray:
    """Return the amounts between the rows of a running total. One that falls to under half has been reset to zero."""
    before, after = rows.values[:-1], rows.values[1:]
    is_reset = np.abs(after) < np.abs(before) / 2
    if (falls := (np.abs(after) < np.abs(before)) & check.used(rows)[:-1]).any():
        check.account.warnings.append(
            f"{rows.place(int(falls.argmax()) + 1)}: the running total falls {falls.sum()} time(s);"
            f" {(falls & is_reset).sum()} of those are taken as a reset to zero, and the others as a loss"
        )
    return np.where(is_reset, after, after - before)


def _interval_ends(rows: SeriesRows, period: float | None, check: GapCheck) -> np.ndarray:
    """Return when the interval of each amount ends: at the next row, or earlier if a regular record has lost rows."""
    intervals, usual = np.diff(rows.times), usual_interval(rows.times)
    if period and (not intervals.size or are_alike(intervals.min(), period)):
        usual = period
    elif period:
        check.account.warnings.append(
            f"the rows of {rows.source} are {np.median(intervals):g} s apart, but its `unit` is per {period:g} s. Each"
            ' value is taken as the amount until the next row; if so, say totals = "interval", and if they are rates,'
            " write their unit in the heading"
        )
    ends = np.append(rows.times[1:], np.inf)
    length = usual or intervals[-1]
    # Rows that are always 28 or 30 days apart are no calendar months.
    is_month = rows.dated and are_alike(length, MONTH) and (intervals.size < 3 or np.ptp(intervals) > 0)
    for row in np.flatnonzero(ends - rows.times > 1.5 * usual) if usual else [ends.size - 1]:
        ends[row] = rows.times[row] + (check.calendar.month_from(rows.times[row]) if is_month else length)
    return ends
