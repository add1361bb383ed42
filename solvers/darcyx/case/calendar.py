"""Dates in a case, which become times in seconds from the date of the run's start."""

import datetime as dt
from typing import Any

import numpy as np

from darcyx.formats import dates
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.text import without_typography

_HOUR = 3600


def as_date(raw: Any) -> dates.Timestamps | None:
    """Return the date that a key's text spells, or None if the key holds anything else."""
    text = without_typography(raw).strip() if isinstance(raw, str) else ""
    if not dates.IS_DATE.fullmatch(text) or (text.count("/") == 2 and not any(len(p) > 3 for p in text.split("/"))):
        return None  # 10/2/25 is a division
    try:
        return dates.read_stamps([text], None, lambda _: "")
    except CaseError:
        raise CaseError(f"'{text}' is no date, or could be two; write it like 2024-03-05 10:00") from None


def as_clock(raw: Any) -> float | None:
    """Return the seconds in a clock time such as 10:30:00, or None if the key holds anything else."""
    text = raw.strip() if isinstance(raw, str) else ""
    return float(dates.read_clocks([text], "%H:%M", lambda _: "it")[0]) if dates.IS_CLOCK.fullmatch(text) else None


class Calendar:
    """Converts between dates and the times of a run, and finds the date of its start if the case names none."""

    def __init__(self, start: Any) -> None:
        """Take what `time.start` holds, or None for a steady run."""
        stamp = as_date(start)
        self.origin: dt.datetime | None = stamp.at(0) if stamp else None
        self._steady, self._is_free = start is None, start == 0
        self._taken_from = ""  # the series whose first date is the origin, if the case names none

    def seconds(self, stamps: dates.Timestamps, source: str, drives: bool, account: Account) -> np.ndarray:
        """Return dates as seconds from the start of the run.

        A series that `drives` the run needs a value at the start. If the case names no date, such a series sets it.
        """
        first = stamps.at(int(stamps.microseconds.argmin()))
        if self._steady:
            return np.asarray((stamps.microseconds - dates.microseconds(first)) / 1e6)
        if self.origin is None and drives and self._is_free:
            self.origin, self._taken_from = first, source
            account.notes.append(f"times count from {first}, the first date of {source}; time.start can name another")
        if self.origin is None or (drives and self._taken_from and first != self.origin):
            raise CaseError(f'{source} has dates, so time.start must be one too, such as "{first}"')
        times = (stamps.microseconds - dates.microseconds(self.origin)) / 1e6
        if stamps.offsets is None:
            if self.origin.tzinfo:
                account.notes.append(f"{source} names no time zone, and is taken in {self.origin.tzname()}")
            return np.asarray(times)
        if self.origin.tzinfo is None:
            self.origin = self.origin.replace(tzinfo=stamps.at(int(np.abs(times).argmin())).tzinfo)
            account.notes.append(
                f"time.start names no time zone, and is taken in {self.origin.tzname()} as {source} is"
            )
        return np.asarray(times - stamps.offsets + (self.origin.utcoffset() or dt.timedelta()).total_seconds())

    def from_clocks(self, clocks: np.ndarray, source: str, account: Account) -> np.ndarray:
        """Return clock times as seconds from the start.

        They count as elapsed times unless they are plainly times of day.
        """
        start = 0.0 if self.origin is None else dates.microseconds(self.origin) / 1e6 % 86400
        if start == 0 or clocks.min() == 0 or clocks.max() < start:
            return clocks
        if start < 2 * _HOUR or abs(clocks.min() - start) > _HOUR:
            raise CaseError(f"the times in {source} may be elapsed ones or times of day; give it a column of dates")
        account.notes.append(f"the times in {source} are taken as times of day on the date of time.start")
        return clocks - start

    def text(self, seconds: float) -> str:
        """Return a time for a message: as a date if the run has dates, and otherwise in seconds."""
        return dates.date_text(self.origin, seconds) if self.origin else f"{seconds:.10g} s"
