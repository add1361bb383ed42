"""The dates of a record, from all the columns that take part in them: day, time of day, milliseconds and zone."""

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np

from darcyx.formats import dates, zones
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.tables.cells import BLANKS
from darcyx.formats.tables.table import Table

_HOUR_HEADING = re.compile(
    r"(h(ou)?rs?|hh(mm)?|hrmn|time|(uhr)?zeit|stunde|uur|tijd|heure|hora|\w+_tm)( ?[(\[](hh.?(mm)?|utc|gmt)[)\]])?"
)
_MINUTE_HEADING = re.compile(r"mm|min|minutes?|minuten")
_ZONE_HEADING = re.compile(r"(\w+_)?(tz(_cd)?|time[ _]?zone|zeitzone|utc[ _]offset)")
_LINE_ABOUT_ZONE = re.compile(
    r"(?i)time[ _]?zone|zeitzone|\btz\b|utc[ _]offset|\b(?:times?|dates?) (?:are )?in\b|instrument number"
)


@dataclass(frozen=True)
class DateRequest:
    """What a case says about the dates of a record."""

    date_format: str | None = None
    zone: dt.tzinfo | None = None
    start: dt.datetime | None = None  # of the run, which gives a year of two digits its century
    names_columns: bool = False  # whether the case has chosen the columns of times itself


def read_dates(
    table: Table, when: list[int], value: int | None, request: DateRequest, account: Account
) -> tuple[dates.Timestamps, list[int]]:
    """Return the dates in the columns `when`, and all the columns that were used. `value` is never one of those."""
    when = _with_clock_column(table, when, account)
    unused = [column for column in range(len(table.kinds)) if column not in (*when, value)]
    columns, date_format = [table.words(column) for column in when], request.date_format
    if table.kinds[when[0]] == "date" and not re.search("%[HI]$|%[HI][^:]", date_format or ""):
        when, columns = _with_numbers_as_clocks(table, when, columns, unused, request, account)
    if len(columns) > 1 and ":" in "".join(columns[1]):
        columns[0] = [word.removesuffix(" 00:00:00") for word in columns[0]]
        if unknown := sum(word.lower() in BLANKS for word in columns[1]):
            account.notes.append(f"{unknown} row(s) of {table.name} have no time of day, and are taken at midnight")
            columns[1] = ["00:00" if word.lower() in BLANKS else word for word in columns[1]]
    has_clock, zone = any(":" in word for word in columns[-1]), _zone_of_file(table, when)
    for column in (column for column in unused if table.kinds[column] == "text"):
        distinct = {word.lower().replace(".", "") for word in table.sampled(column)}
        if has_clock and distinct <= {"am", "pm"}:
            when, columns = [*when, column], [*columns, table.words(column)]
    for column in [column for column in unused if _ZONE_HEADING.fullmatch(table.word(column))][:1]:
        names = table.words(column)
        if len(set(names)) == 1 and "/" in names[0]:
            when, zone = [*when, column], zones.named_zone(names[0])
        elif has_clock and all(name.lower() not in BLANKS for name in names):
            when, columns = [*when, column], [*columns, names]
    words = columns[0] if len(columns) == 1 else list(map(" ".join, zip(*columns, strict=True)))
    if date_format and date_format.lower() == "excel" and table.workbook and table.workbook.counts_from_1904:
        date_format = dates.EXCEL_1904
    stamps = dates.read_stamps(words, date_format, table.place, request.start, ignores_names=bool(request.zone))
    after = max(when) + 1
    if has_clock and after in unused and table.heading(after) in ("ms", "msec") and table.kinds[after] == "number":
        parts = np.round(1000 * np.nan_to_num(table.numbers(after, account))).astype(np.int64)
        stamps, when = replace(stamps, microseconds=stamps.microseconds + parts), [*when, after]
    return _in_zone(table, stamps, zone, request.zone, account), when


def _with_clock_column(table: Table, when: list[int], account: Account) -> list[int]:
    """Return the columns of times with the day first, and with a nameless column of clock times that follows it."""
    if len(when) == 2 and table.kinds[when[0]] == "clock":
        return when[::-1]
    if len(when) == 1 and table.kinds[when[0] + 1 :][:1] == ["clock"]:
        if not table.heading(when[0] + 1):
            return [*when, when[0] + 1]
        account.warnings.append(
            f"{table.name} has times of day in {table.title(when[0] + 1)}, which are left out;"
            " to use them, give `time_column` as a list of both columns"
        )
    return when


def _with_numbers_as_clocks(
    table: Table, when: list[int], columns: list[list[str]], unused: list[int], request: DateRequest, account: Account
) -> tuple[list[int], list[list[str]]]:
    """Return the columns of times and their words, with times of day that are written as numbers, such as 9 or 0930."""
    if len(when) == 1:
        days = [word.removesuffix(" 00:00:00") for word in columns[0]]
        numeric = [column for column in unused if table.kinds[column] == "number"]
        # With a unit, as in "time (min)", it is an elapsed time.
        hours = [column for column in numeric if _HOUR_HEADING.fullmatch(table.heading(column).lower())]
        if not hours or any(":" in word for word in days):
            return when, columns
        if len(set(days)) == len(days):  # one row a day may be right as it is
            if not request.names_columns:
                account.warnings.append(
                    f"{table.title(hours[0])} of {table.name} may be the time of day, but the rows are taken at"
                    " midnight; give `time_column`, as the column of dates alone or as a list of both"
                )
            return when, columns
        minutes = (
            [hours[0] + 1] if hours[0] + 1 in numeric and _MINUTE_HEADING.fullmatch(table.word(hours[0] + 1)) else []
        )
        when = [*when, hours[0], *minutes]
        account.notes.append(f"{table.title(hours[0])} of {table.name} is taken as the time of day")
    if any(table.kinds[column] != "number" for column in when[1:]):
        return when, columns
    parts = [table.words(column) for column in when[1:]]
    if len(parts) > 1:
        return when, [columns[0], [":".join(part.zfill(2) for part in row) for row in zip(*parts, strict=True)]]
    return when, [columns[0], _as_clocks([word.replace(",", ".") for word in parts[0]], table, when[1])]


def _as_clocks(words: list[str], table: Table, column: int) -> list[str]:
    """Return hours, such as 9 or 9.5, or hours and minutes, such as 0930 or 09.30, as clock times."""
    if all(word.isdigit() for word in words):
        has_minutes = max(map(len, words)) > 2
        return [f"{int(word) // 100}:{int(word) % 100:02}" if has_minutes else f"{word}:00" for word in words]
    if all(re.fullmatch(r"\d\d\.[0-5]\d|\d\.00", word) for word in words) and any(
        word.startswith("0") or word.endswith((".30", ".15", ".45")) for word in words
    ):
        return [word.replace(".", ":") for word in words]
    if all(re.fullmatch(r"\d\d?(\.(0*|50*|250*|750*))?", word) for word in words):
        return [f"{int(float(word))}:{60 * (float(word) % 1):02.0f}" for word in words]
    raise CaseError(
        f"{table.title(column)} of {table.name} may hold decimal hours, or hours and minutes; write them like 09:30,"
        ' or give both columns as `time_column` and a `date_format` such as "%d.%m.%Y %H.%M"'
    )


def _zone_of_file(table: Table, when: list[int]) -> dt.tzinfo | None:
    """Return the zone that the headings of the times or a line above the table name, or None."""
    texts = [f"{table.heading(column)} {' '.join(table.units[column : column + 1])}" for column in when]
    texts += [line for line in table.above if _LINE_ABOUT_ZONE.search(line)]
    return next(filter(None, map(zones.zone_in, texts)), None)


def _in_zone(
    table: Table, stamps: dates.Timestamps, own: dt.tzinfo | None, given: dt.tzinfo | None, account: Account
) -> dates.Timestamps:
    """Return dates with their offsets from UTC: those in the rows, or else the case's, or else the file's."""
    if stamps.offsets is not None:
        account.facts.append("time zone: as each row says")
        return stamps
    if (zone := given or own) is None:
        return stamps
    account.facts.append(f"time zone: {zone}" + ", by its own word" * (given is None))
    if given and isinstance(own, dt.timezone):
        year = stamps.at(0).year
        if own.utcoffset(None) not in (given.utcoffset(dt.datetime(year, month, 1)) for month in (1, 7)):
            raise CaseError(
                f"{table.name} is in {own}, but `timezone` says {given};"
                " leave `timezone` out, or mend the one that is wrong"
            )
    return stamps.in_zone(zone, table.place)
