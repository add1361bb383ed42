"""The reading of calendar dates and clock times. Each distinct day is parsed once, which keeps long records quick."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.formats.errors import CaseError

EPOCH = dt.datetime(1970, 1, 1)
_MONTH_PATTERN = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_YEAR_PATTERN = r"(?:\d{4}|\d\d)"
DAY_PATTERN = (
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]{_YEAR_PATTERN}|\d\d?\.\d\d?\.{_YEAR_PATTERN}"
    rf"|\d\d?\.?[-/ ]?{_MONTH_PATTERN},?[-/ ]?{_YEAR_PATTERN}"
    rf"|{_MONTH_PATTERN} \d\d?,? \d{{4}}|\d{{4}}[-/ ]{_MONTH_PATTERN}[-/ ]\d\d?)"
)
# Hours east of Greenwich, as agencies' files name them.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "bst": 1, "akst": -9, "akdt": -8}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "hst": -10}
_ZONE_PATTERN = rf"(?:(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|(?:{'|'.join(_ZONE_HOURS)})\b)"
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
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)

type Place = Callable[[int], str]  # names where the word with this index stands in its file


@dataclass(frozen=True, eq=False)
class Timestamps:
    """A column of dates and times, as the file's own clock shows them."""

    microseconds: np.ndarray  # since 1970; whole numbers, so that differences are exact
    offsets: np.ndarray | None = None  # that clock's offset from UTC in seconds, if the file gives it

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


def zone_offset(text: str) -> float | None:
    """Return the offset from UTC in seconds of a zone such as "Z", "CET" or "+01:00", or None if it is unknown."""
    if text.lower() in _ZONE_HOURS:
        return 3600.0 * _ZONE_HOURS[text.lower()]
    found = re.fullmatch(r"(?:utc|gmt)? ?([-+])([01]?\d):?([0-5]\d)?", text, re.IGNORECASE)
    return float(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0)) if found else None


def _parse_clock(text: str) -> tuple[float, float]:
    """Return a clock time's seconds since midnight, and its zone's offset or NaN. Raise ValueError if it is none."""
    if not text:
        return 0.0, np.nan
    found = _CLOCK_PARTS.fullmatch(text)
    if not found:
        raise ValueError(text)
    hours, minutes, seconds = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    offset = zone_offset(found[5]) if found[5] else np.nan
    if minutes > 59 or seconds >= 61 or offset is None or (found[4] and hours > 12):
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


def _parse_day_column(words: Sequence[str], place: Place) -> list[int]:
    """Return a column of days in microseconds since 1970, in the only order of day, month and year that suits all."""
    parts = {
        word: " ".join(part[:3] if part.isalpha() else part for part in re.findall(r"\d+|[A-Za-z]+", word))
        for word in dict.fromkeys(words)
    }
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
    (days,) = readings.values()
    return [days[word] for word in words]


def _days_and_clocks(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split each word of a column into its day and its clock time, which may be empty."""
    first = _DAY_AND_CLOCK.fullmatch(words[0])
    if first and first[2] and len(set(map(len, words))) == 1:  # a logger's fixed columns, which are quick to cut
        end, start = first.end(1), first.start(2)
        if {word[end:start] for word in words} == {words[0][end:start]}:
            return [word[:end] for word in words], [word[start:] for word in words]
    pairs = [found.groups("") if (found := _DAY_AND_CLOCK.fullmatch(word)) else (word, "") for word in words]
    return [day for day, _ in pairs], [clock for _, clock in pairs]


def read_stamps(words: Sequence[str], date_format: str | None, place: Place) -> Timestamps:
    """Read a column of dates, each with or without a clock time. `date_format` may describe the day alone."""
    if date_format and date_format.lower() == "excel":
        serials = np.array(
            _parse_each_distinct(words, lambda word: float(word.replace(",", ".")), place, "a day's number")
        )
        if not (np.abs(serials) < 2e6).all():
            raise CaseError(f"{place(int((~(np.abs(serials) < 2e6)).argmax()))}: this is no spreadsheet's day")
        return Timestamps(microseconds(_SPREADSHEET_EPOCH) + 1000 * np.round(serials * 86400e3).astype(np.int64))
    pattern, expected = _strptime_format(date_format or ""), f"a date of the form {date_format}"
    day_pattern = re.sub(r"(?:[T_]|,?\s+)%[HI]:%M.*", "", pattern)
    if re.search("%[HIMSXcT]", day_pattern):  # a clock without colons
        moments = _parse_each_distinct(words, lambda word: dt.datetime.strptime(word, pattern), place, expected)
        zones = [offset.total_seconds() for moment in moments if (offset := moment.utcoffset()) is not None]
        return Timestamps(np.array(list(map(microseconds, moments))), np.array(zones) if zones else None)

    day_words, clock_words = _days_and_clocks(words)
    if day_pattern:
        days = _parse_each_distinct(
            day_words, lambda word: microseconds(dt.datetime.strptime(word, day_pattern)), place, expected
        )
    else:
        days = _parse_day_column(day_words, place)
    seconds, offsets = _parse_clock_column(clock_words, place, "a time of day")
    if (seconds > 86400).any():
        raise CaseError(f"{place(int(seconds.argmax()))}: '{words[int(seconds.argmax())]}' is beyond the day's end")
    if 0 < np.isnan(offsets).sum() < offsets.size:
        raise CaseError(f"{place(int(np.isnan(offsets).argmax()))}: has no time zone, but other rows have one")
    return Timestamps(
        np.array(days) + np.round(seconds * 1e6).astype(np.int64), None if np.isnan(offsets[0]) else offsets
    )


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
