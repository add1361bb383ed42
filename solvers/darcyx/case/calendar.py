"""Dates in a case, which become times in seconds from the date of the run's start."""

import datetime as dt
from calendar import monthrange
from typing import Any

import numpy as np

from darcyx.formats import dates
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.text import without_typography
from darcyx.formats.zones import named_zone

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


def zone_of(raw: Any) -> dt.tzinfo:
    """Return the time zone that a `timezone` key names."""
    if (zone := named_zone(str(raw))) is None:
        raise CaseError(
            f'the time zone \'{raw}\' is unknown, or could be several; write it like "Europe/Berlin" or "+01:00"'
        )
    return zone


class Calendar:
    """Converts between dates and the times of a run, and finds the date of its start if the case names none."""

    def __init__(self, start: Any, zone: dt.tzinfo | None = None) -> None:
        """Take what `time.start` holds, or None for a steady run, and the `timezone` that all series share."""
        stamp = as_date(start)
        self.zone = zone if stamp is None or stamp.offsets is None else None  # that of the case's own dates
        self.files_without_zone: list[str] = []
        stamp = stamp and stamp.in_zone(self.zone, lambda _: "it")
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

    def month_from(self, seconds: float) -> float:
        """Return the seconds in the month that begins at a time of the run, or within two days after it."""
        moment = (self.origin or dates.EPOCH) + dt.timedelta(seconds=seconds, days=2)
        return 86400.0 * monthrange(moment.year, moment.month)[1]

    def warnings(self) -> list[str]:
        """Return a warning for each record that names no time zone, if the case or another record names one."""
        zone = self.origin and self.origin.tzname()
        names = dict.fromkeys(self.files_without_zone if zone else ())
        return [
            f"{name} names no time zone that darcyx knows, so it is taken in {zone}; give `timezone`" for name in names
        ]

    def text(self, seconds: float) -> str:
        """Return a time for a message: as a date if the run has dates, and otherwise in seconds."""
        return dates.date_text(self.origin, seconds) if self.origin else f"{seconds:.10g} s"
