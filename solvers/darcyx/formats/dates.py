"""The reading of calendar dates and clock times. Each distinct day is parsed once, which keeps long records quick."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.zones import fixed_zone, offsets_in

EPOCH = dt.datetime(1970, 1, 1)
EXCEL_1904 = "excel 1904"  # the format of a spreadsheet's numbers of days, in a workbook that counts from 1904
# How the months begin in English, German, French, Dutch, Spanish, Italian and Portuguese.
_MONTHS = {
    "jan": "jan|jän|ene|gen", "feb": "feb|fév|fev", "mar": "mar|mär|mrz|mrt|maa", "apr": "apr|avr|abr",
    "may": "may|mai|mei|mag", "jun": "jun|juin|giu", "jul": "jul|juil|lug", "aug": "aug|aoû|aou|ago",
    "sep": "sep|set", "oct": "oct|okt|ott|out", "nov": "nov", "dec": "dec|dez|déc|dic",
}  # fmt: skip
_MONTH_PATTERN = rf"(?:{'|'.join(_MONTHS.values())})[a-zç]{{0,7}}\.?"
_YEAR_PATTERN = r"(?:\d{4}|\d\d)"
DAY_PATTERN = (
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]{_YEAR_PATTERN}|\d\d?\.\d\d?\.{_YEAR_PATTERN}"
    rf"|\d\d?\.?[-/ ]?{_MONTH_PATTERN},?[-/ ]?{_YEAR_PATTERN}"
    rf"|{_MONTH_PATTERN} \d\d?,? \d{{4}}|\d{{4}}[-/ ]{_MONTH_PATTERN}[-/ ]\d\d?)"
)
_ZONE_PATTERN = r"(?:(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|(?:z|utc|msk|wib|[a-z]{2,3}[tz])\b)"
CLOCK_PATTERN = r"\d{1,6}:[0-5]\d(?::[0-6]\d(?:\.\d+)?)?(?: ?[ap]\.?m\b\.?)?"
_CLOCK_PARTS = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(.*)", re.IGNORECASE)
IS_CLOCK = re.compile(rf"{CLOCK_PATTERN}(?:,\d+)?(?: ?{_ZONE_PATTERN})?", re.IGNORECASE)
IS_DATE = re.compile(rf"{DAY_PATTERN}(?:(?:[T_]|,? +){IS_CLOCK.pattern})?", re.IGNORECASE)
_DAY_AND_CLOCK = re.compile(r"([^:]*?)(?:(?:[T_]|,?\s+)(\d+:.*))?")
_NUMERIC_DATE_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_ORDERS_WITH_MONTH_NAMES = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y")
_SPREADSHEET_FORMAT_CODES = {
    "yyyy": "%Y",
    "yy": "%y",
    "mmm": "%b",
    "dd": "%d",
    "mm": "%m",
    "ss": "%S",
    "d": "%d",
    "m": "%m",
}
_SPREADSHEET_EPOCHS = {"excel": dt.datetime(1899, 12, 30), EXCEL_1904: dt.datetime(1904, 1, 1)}
_MONTHS_PER_CENTURY = 1200
_LARGEST_UNIX_SECONDS = 1e10  # in 2286; larger Unix times count thousandths, millionths or billionths

type Place = Callable[[int], str]  # names where the word with this index stands in its file


@dataclass(frozen=True, eq=False)
class Timestamps:
    """A column of dates and times, as the file's own clock shows them."""

    microseconds: np.ndarray  # since 1970; whole numbers, so that differences are exact
    offsets: np.ndarray | None = None  # that clock's offset from UTC in seconds, if the file gives it

    def in_zone(self, zone: dt.tzinfo | None, place: Place) -> "Timestamps":
        """Return the dates on the clock of a zone, unless they have their offsets already or the zone is None."""
        if zone is None or self.offsets is not None:
            return self
        return Timestamps(self.microseconds, offsets_in(zone, self.microseconds, place))

    def at(self, index: int) -> dt.datetime:
        """Return one of the dates as a datetime, with its zone if that is known."""
        moment = EPOCH + dt.timedelta(microseconds=int(self.microseconds[index]))
        if self.offsets is None:
            return moment
        return moment.replace(tzinfo=dt.timezone(dt.timedelta(seconds=float(self.offsets[index]))))


def microseconds(moment: dt.datetime) -> int:
    """Return the microseconds from 1970 to a date, on the date's own clock."""
    return (moment.replace(tzinfo=None) - EPOCH) // dt.timedelta(microseconds=1)


def date_text(start: dt.datetime, seconds: float = 0.0) -> str:
    """Return the date that lies so many seconds after `start` as text, to the millisecond."""
    try:
        moment = start + dt.timedelta(milliseconds=round(1000 * seconds))
    except OverflowError:
        return ""
    return moment.isoformat(" ", "milliseconds" if moment.microsecond else "seconds")


def _parse_clock(text: str) -> tuple[float, float]:
    """Return a clock time's seconds since midnight, and its zone's offset. Raise ValueError if it is none.

    The offset is NaN if it names no zone, and infinite if the name does not tell the offset for certain.
    """
    if not text:
        return 0.0, np.nan
    found = _CLOCK_PARTS.fullmatch(text)
    if not found:
        raise ValueError(text)
    hours, minutes, seconds = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    zone = fixed_zone(found[5]) if found[5] else None
    offset = zone.utcoffset(None).total_seconds() if zone else np.inf if found[5] else np.nan
    if minutes > 59 or seconds >= 61 or (offset == np.inf and not found[5].isalpha()) or (found[4] and hours > 12):
        raise ValueError(text)
    if found[4]:
        hours = hours % 12 + 12 * (found[4].lower() == "p")
    return 3600 * hours + 60 * minutes + seconds, offset


def _parse_clock_column(words: Sequence[str], place: Place, expected: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds since midnight and the zone's offset for each clock time of a column."""
    found = _parse_each_distinct(words, _parse_clock, place, expected)
    return np.array([seconds for seconds, _ in found]), np.array([offset for _, offset in found])


def _parse_each_distinct[T](words: Sequence[str], read: Callable[[str], T], place: Place, expected: str) -> list[T]:
    """Apply `read` to a column of words, once for each distinct word, and name the place of one that fails."""
    known = {}
    for word in dict.fromkeys(words):
        try:
            known[word] = read(word)
        except (ValueError, OverflowError, re.error):
            raise CaseError(f"{place(words.index(word))}: '{word[:40]}' is not {expected}") from None
    return list(map(known.__getitem__, words))


def _strptime_format(given: str) -> str:
    """Return a date format for `strptime`, translating a spreadsheet's spelling such as dd/mm/yyyy hh:mm."""
    if "%" in given:
        return given
    clock = re.sub(r"(?i)hh?:(?:mm|nn)", "%H:%M", re.sub(r"(?i)(?<!:)mm:ss", "%M:%S", given))
    return re.sub(
        rf"(?i)%.|{'|'.join(_SPREADSHEET_FORMAT_CODES)}",
        lambda found: _SPREADSHEET_FORMAT_CODES.get(found[0].lower(), found[0]),
        clock,
    )


def _in_english(part: str) -> str:
    """Return the English abbreviation of a month's name, and any other part of a date as it is."""
    names = (name for name, beginnings in _MONTHS.items() if re.match(beginnings, part, re.IGNORECASE))
    return part if part.isdigit() else next(names, part)


def _parse_day_column(words: Sequence[str], place: Place) -> tuple[list[int], str]:
    """Return a column of days in microseconds since 1970, and the only order of day, month and year that suits all."""
    parts = {word: " ".join(map(_in_english, re.findall(r"\d+|[^\W\d_]+", word))) for word in dict.fromkeys(words)}
    readings: dict[str, dict[str, int]] = {}
    furthest = 0  # the furthest row that any order reached before it failed
    for order in _ORDERS_WITH_MONTH_NAMES if re.search("[A-Za-z]", words[0]) else _NUMERIC_DATE_ORDERS:
        days: dict[str, int] = {}
        for word, text in parts.items():
            try:
                days[word] = microseconds(dt.datetime.strptime(text, order))
            except ValueError:
                furthest = max(furthest, words.index(word))
                break
        if len(days) == len(parts) and days not in readings.values():
            readings[order] = days
    if not readings:
        raise CaseError(
            f"{place(furthest)}: '{words[furthest][:40]}' is not a date like those around it;"
            ' mend it, or give a `date_format` such as "%d/%m/%Y"'
        )
    if len(readings) > 1:
        separator = next(mark for mark in words[0] if not mark.isdigit())
        choices = " or ".join(f'"{order.replace(" ", separator)}"' for order in readings)
        raise CaseError(
            f"{place(0)}: in dates like '{words[0]}', day and month could be swapped; give date_format = {choices}"
        )
    ((order, days),) = readings.items()
    return [days[word] for word in words], order


def _days_and_clocks(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split each word of a column into its day and its clock time, which may be empty."""
    first = _DAY_AND_CLOCK.fullmatch(words[0])
    if first and first[2] and len(set(map(len, words))) == 1:  # a logger's fixed columns, which are quick to cut
        end, start = first.end(1), first.start(2)
        if {word[end:start] for word in words} == {words[0][end:start]}:
            return [word[:end] for word in words], [word[start:] for word in words]
    pairs = [found.groups("") if (found := _DAY_AND_CLOCK.fullmatch(word)) else (word, "") for word in words]
    return [day for day, _ in pairs], [clock for _, clock in pairs]


def read_stamps(
    words: Sequence[str],
    date_format: str | None,
    place: Place,
    near: dt.datetime | None = None,
    ignores_names: bool = False,
) -> Timestamps:
    """Read a column of dates, each with or without a clock time. `date_format` may describe the day alone.

    Years of two digits are put in the century that brings them closest to `near`. With `ignores_names`, abbreviations
    of zones other than UTC are passed over, since the caller knows the zone.
    """
    if (kind := (date_format or "").lower()) in ("unix", *_SPREADSHEET_EPOCHS):
        numbers = np.array(_parse_each_distinct(words, lambda word: float(word.replace(",", ".")), place, "a number"))
        return from_unix_times(numbers, place) if kind == "unix" else _from_serials(numbers, kind, place)
    pattern, expected = _strptime_format(date_format or ""), f"a date of the form {date_format}"
    day_pattern = re.sub(r"(?:[T_]|,?\s+)%[HI]:%M.*", "", pattern)
    if re.search("%[HIMSXcT]", day_pattern):  # a clock without colons
        moments = _parse_each_distinct(words, lambda word: _with_hour_24(word, pattern), place, expected)
        zones = [offset.total_seconds() for moment in moments if (offset := moment.utcoffset()) is not None]
        found = np.array(list(map(microseconds, moments)))
        return Timestamps(_in_century(found, near) if "%y" in pattern else found, np.array(zones) if zones else None)

    day_words, clock_words = _days_and_clocks(words)
    if day_pattern:
        days = _parse_each_distinct(
            day_words, lambda word: microseconds(dt.datetime.strptime(word, day_pattern)), place, expected
        )
    else:
        days, day_pattern = _parse_day_column(day_words, place)
    if ignores_names:
        bare = {word: re.sub(r"(?i) ?(?!utc|gmt|[ap]m\b)(?<![a-z])[a-z]{3,4}$", "", word) for word in set(clock_words)}
        clock_words = [bare[word] for word in clock_words]
    seconds, offsets = _parse_clock_column(clock_words, place, "a time of day")
    if (seconds > 86400).any():
        raise CaseError(f"{place(int(seconds.argmax()))}: '{words[int(seconds.argmax())]}' is beyond the day's end")
    if (unknown := np.isinf(offsets)).any():
        raise CaseError(
            f"{place(int(unknown.argmax()))}: the zone in '{words[int(unknown.argmax())]}' is unknown, or could be"
            ' several; give the `timezone`, such as "Asia/Kolkata"'
        )
    if 0 < np.isnan(offsets).sum() < offsets.size:
        raise CaseError(f"{place(int(np.isnan(offsets).argmax()))}: has no time zone, but other rows have one")
    found = _in_century(np.array(days), near) if "%y" in day_pattern else np.array(days)
    return Timestamps(found + np.round(seconds * 1e6).astype(np.int64), None if np.isnan(offsets[0]) else offsets)


def _with_hour_24(word: str, pattern: str) -> dt.datetime:
    """Parse a date whose hours may count from 1 to 24, where 24 is the next midnight."""
    try:
        return dt.datetime.strptime(word, pattern)
    except ValueError:
        return dt.datetime.strptime(word, pattern.replace("%H", "24")) + dt.timedelta(days=1)


def _in_century(found: np.ndarray, near: dt.datetime | None) -> np.ndarray:
    """Return dates whose years had two digits as one unbroken record, in the century that is closest to a date."""
    moments = found.astype("datetime64[us]")
    months = moments.astype("datetime64[M]")
    numbers = months.astype(np.int64)
    if (np.diff(numbers) < 0).any() and (np.diff(numbers) > 0).any():  # it may pass from one century to the next
        unbroken = np.unwrap(numbers, period=_MONTHS_PER_CENTURY)
        numbers = unbroken - (unbroken - numbers)[unbroken.argmax()]
    if near:
        aim, shifts = 12 * (near.year - EPOCH.year) + near.month - 1, _MONTHS_PER_CENTURY * np.array([0, -1, 1, -2])
        numbers = numbers + shifts[np.abs(np.clip(aim, numbers.min() + shifts, numbers.max() + shifts) - aim).argmin()]
    return np.asarray((numbers.astype("datetime64[M]") + (moments - months)).astype(np.int64))


def _from_serials(days: np.ndarray, kind: str, place: Place) -> Timestamps:
    if not (is_valid := np.abs(days) < 2e6).all():
        raise CaseError(f"{place(int(is_valid.argmin()))}: this is no spreadsheet's day")
    return Timestamps(microseconds(_SPREADSHEET_EPOCHS[kind]) + 1000 * np.round(days * 86400e3).astype(np.int64))


def from_unix_times(numbers: np.ndarray, place: Place) -> Timestamps:
    """Return the dates of some seconds since 1970 in UTC, or of their milli-, micro- or nanoseconds."""
    if not (is_finite := np.isfinite(numbers)).all():
        raise CaseError(f"{place(int(is_finite.argmin()))}: the time is missing")
    per_second = 1.0
    while np.abs(numbers).max() > _LARGEST_UNIX_SECONDS * per_second:
        per_second *= 1000
    return Timestamps(np.round(numbers * (1e6 / per_second)).astype(np.int64), np.zeros(numbers.size))


def read_clocks(words: Sequence[str], date_format: str | None, place: Place) -> np.ndarray:
    """Return the seconds in a column of times like 36:00:00, which have no date."""
    pattern = _strptime_format(date_format or "")
    if pattern.startswith("%M:%S"):
        return np.array(_parse_each_distinct(words, _minutes_and_seconds, place, "minutes and seconds"))
    if not pattern and all(word.count(":") == 1 and not word.lower().endswith("m") for word in words):
        raise CaseError(
            f'{place(0)}: times like \'{words[0]}\' may be hours or minutes; give date_format = "%H:%M" or "%M:%S"'
        )
    return _parse_clock_column(words, place, "a time like 01:30:00")[0]


def _minutes_and_seconds(word: str) -> float:
    minutes, seconds = word.replace(",", ".").split(":")
    return 60 * int(minutes) + float(seconds)
