"""The rows of a time series on their way to a `Series`, and the checks of their order, repeats and gaps."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np

from darcyx.case.calendar import Calendar
from darcyx.case.values import Series
from darcyx.formats.account import Account
from darcyx.formats.dates import Place
from darcyx.formats.errors import CaseError

_INTERVAL_TOLERANCE = 0.11  # intervals within this fraction of each other are alike, as months are
_REGULAR_SHARE = 0.8  # a record is regular, and can have gaps, if this fraction of its intervals are alike
_HOUR, _SUNDAY = 3600, 6


@dataclass(frozen=True, eq=False)
class SeriesRows:
    """The times and values of a series in SI units, with the means to name a row in a message."""

    source: str
    times: np.ndarray
    values: np.ndarray
    place: Place
    dated: bool = False
    lacks_zone: bool = False  # whether it has dates that name no time zone

    def taken(self, rows: np.ndarray) -> "SeriesRows":
        """Return the rows with these indices."""
        return replace(self, times=self.times[rows], values=self.values[rows], place=lambda i: self.place(int(rows[i])))


def in_time_order(rows: SeriesRows, may_overlap: bool, account: Account) -> SeriesRows:
    """Return the rows with increasing times. A record that runs backwards is reversed, and other disorder is an error.

    With `may_overlap`, as for several downloads in one file, a row that repeats an earlier one is left out.
    """
    if may_overlap:
        _, firsts = np.unique(np.column_stack([rows.times, np.nan_to_num(rows.values)]), axis=0, return_index=True)
        account.notes += [
            f"{rows.times.size - firsts.size} row(s) of {rows.source} are in two downloads, and count once"
        ] * (firsts.size < rows.times.size)
        rows = rows.taken(firsts if rows.dated else np.sort(firsts))
    if rows.times.size > 1 and (np.diff(rows.times) < 0).all():
        account.notes.append(f"{rows.source} has its latest time first, and is read backwards")
        rows = rows.taken(np.arange(rows.times.size)[::-1])
    for wrong, cause in (
        (~np.isfinite(rows.times), "the time is missing"),
        (np.isinf(rows.values), "the value must be finite"),
        (np.diff(rows.times, prepend=rows.times[0]) < 0, "times must increase, but this is before the one above it"),
    ):
        if wrong.any():
            hint = "; if the clock was put back, give its `timezone`" * (rows.dated and "increase" in cause)
            raise CaseError(f"{rows.place(int(wrong.argmax()))}: {cause}{hint}")
    return rows


def are_alike(intervals: np.ndarray | float, period: float) -> np.ndarray:
    """Mark the intervals that are about as long as a period."""
    return np.asarray(np.isclose(intervals, period, rtol=_INTERVAL_TOLERANCE, atol=0))


def usual_interval(times: np.ndarray) -> float | None:
    """Return the interval between the rows of a regular record, or None if they are irregular or fewer than three."""
    intervals = np.diff(times)
    if intervals.size < 2:
        return None
    usual = float(np.median(intervals))
    return usual if are_alike(intervals, usual).mean() >= _REGULAR_SHARE else None


def check_clock_changes(
    rows: SeriesRows, calendar: Calendar, span: tuple[float, float] | None, account: Account
) -> None:
    """Refuse dates without a zone that repeat an hour when the clocks go back, and warn if they skip one in spring."""
    intervals = np.diff(rows.times)
    if not (rows.lacks_zone and calendar.origin and span and (intervals > 0).any()):
        return
    usual = np.median(intervals[intervals > 0])
    is_changed = (
        (np.abs(intervals - usual) == _HOUR)
        & (usual <= _HOUR)
        & (rows.times[1:] >= span[0])
        & (rows.times[:-1] < span[1])
    )
    for row in np.flatnonzero(is_changed & ((intervals > 0) | (np.diff(rows.values) != 0))):
        moment = calendar.origin + dt.timedelta(seconds=rows.times[row])
        if moment.weekday() == _SUNDAY and moment.hour <= 2 and moment.month in (3, 4, 9, 10, 11):
            fault = "skipped" if intervals[row] else "there twice"
            found = f"{rows.place(int(row) + 1)}: an hour is {fault}, as when the clocks change"
            cure = 'give the `timezone`, such as "Europe/Berlin", or "+01:00" for a clock that was never changed'
            if not intervals[row]:
                raise CaseError(f"{found}; {cure}")
            account.warnings.append(f"{found}; {cure}")


def warn_of_repeated_times(rows: SeriesRows, calendar: Calendar, account: Account) -> None:
    """Warn of observations that have different values at one time, which may belong to different places."""
    known = rows.taken(np.flatnonzero(~np.isnan(rows.values)))
    if (clashes := np.flatnonzero((np.diff(known.times) == 0) & (np.diff(known.values) != 0))).size:
        account.warnings.append(
            f"{known.place(clashes[0] + 1)}: {clashes.size} observation(s) repeat a time with another value, the first"
            f" at {calendar.text(known.times[clashes[0]])}, and all are used. If they are of several wells, keep the"
            " rows of one; if the time of day is in another column, list it in `time_column`"
        )


@dataclass(frozen=True)
class GapCheck:
    """Checks a series that drives a run for gaps and repeated times. Flaws outside the run cannot change it."""

    calendar: Calendar
    span: tuple[float, float]
    linear: bool
    may_bridge: bool  # whether missing values are passed over with a warning
    account: Account

    def used(self, rows: SeriesRows) -> np.ndarray:
        """Mark the rows that act within the run."""
        first = max(int(np.searchsorted(rows.times, self.span[0], "right")) - 1, 0)
        used = np.zeros(rows.times.size, dtype=bool)
        used[first : max(int(np.searchsorted(rows.times, self.span[1])) + self.linear, first + 1)] = True
        return used

    @property
    def _bridged(self) -> str:
        return "joined by a line" if self.linear else "filled with the value before"

    def check_values(self, rows: SeriesRows, bridged: str = "") -> None:
        """Refuse two values at one time, and refuse or warn of blanks. `bridged` says what becomes of those."""
        times, used, blank, when = rows.times, self.used(rows), np.isnan(rows.values), self.calendar.text
        repeated = np.diff(times, prepend=-np.inf) == 0
        if (clash := repeated & used & (np.nan_to_num(np.diff(rows.values, prepend=0)) != 0)).any():
            index = int(clash.argmax())
            raise CaseError(f"{rows.place(index)}: the series has two values at t = {when(times[index])}")
        if (gaps := blank & used).any():
            found = f"{rows.place(int(gaps.argmax()))}: the series has no value at t = {when(times[gaps][0])}"
            if not self.may_bridge or blank.all():
                raise CaseError(
                    f"{found}. Fill it in, or say `missing = []` to have such gaps {bridged or self._bridged}"
                )
            self.account.warnings.append(
                f"{found}; its {gaps.sum()} gap(s) within the run are {bridged or self._bridged}"
            )

    def check_lost_rows(self, rows: SeriesRows, is_flux: bool) -> None:
        """Warn if a regular record lacks rows within the run. A short one may be a schedule, unless it is like rain."""
        is_long = rows.dated and rows.times.size >= 10
        if not (is_long or is_flux) or (usual := usual_interval(rows.times)) is None:
            return
        lasts = np.diff(np.append(rows.times, np.inf).clip(max=self.span[1]))
        if (before := rows.times[self.used(rows) & (lasts > 1.5 * usual) & (is_long | (rows.values != 0))]).size:
            self.account.warnings.append(
                f"{rows.source} has {before.size} stretch(es) of the run without rows, the first after"
                f" {self.calendar.text(before[0])}; they are {self._bridged}"
            )


def as_series(rows: SeriesRows, linear: bool) -> Series:
    """Return the rows that have a value, each time once."""
    kept = np.flatnonzero(~np.isnan(rows.values))
    kept = kept[np.diff(rows.times[kept], prepend=-np.inf) > 0]
    return Series(rows.times[kept], rows.values[kept], linear)
