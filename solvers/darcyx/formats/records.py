"""The reading of a time series from a table: which columns hold its times and its values, and what they say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.formats import dates
from darcyx.formats.account import Account, comma_list
from darcyx.formats.errors import CaseError
from darcyx.formats.gaps import without_codes
from darcyx.formats.record_dates import DateRequest, read_dates
from darcyx.formats.tables.cells import BLANKS
from darcyx.formats.tables.headings import UnitHints, names_time, unit_hints
from darcyx.formats.tables.table import Table
from darcyx.formats.text import is_number, to_float

_ROW_COUNTER_HEADING = re.compile(r"|#|index|idx|id|no\.?|nr\.?|n|row|rec|record|scan|sample|unnamed: 0|\.\.\.1")
_STATION_HEADING = re.compile(
    r"(well|bore(hole)?|piezometer|station|stn|site|location|gauge|messstelle)"
    r"([ _.-]?(id|no|nr|name|code|number))?|id|name"
)
_EARLIEST_SERIAL_DATE = 15000  # a spreadsheet's number for a day of 1941

type Column = int | str


@dataclass(frozen=True)
class MissingMarks:
    """The numbers and words that, according to the case, mark a missing value in a file."""

    codes: tuple[float, ...] | None = None  # None: the case says nothing
    words: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Record:
    """The times and values of a table, with what its headings say about their units."""

    table: Table
    times: np.ndarray | dates.Timestamps  # numbers in a unit still to be settled, or dates
    time_hints: UnitHints | None  # None for dates, and for clocks, which are in seconds
    since: dates.Timestamps | None  # the date that a heading like "days since 2020-01-01" counts from
    values: np.ndarray  # NaN where there is none
    value_hints: UnitHints
    heading: str  # the heading of the column of values


def looks_like_record(table: Table) -> bool:
    """Return whether a table has a column of dates, or a first column that is headed as a time."""
    return "date" in table.kinds or (len(table.kinds) > 1 and names_time(table, 0))


def read_record(
    table: Table,
    time_columns: Sequence[Column],
    column: Column | None,
    request: DateRequest,
    missing: MissingMarks,
    account: Account,
) -> Record:
    """Return a table's times and values, from the columns that the case names or else from those that it suggests."""
    given = None if column is None else table.find(column, account)
    when = [table.find(which, account) for which in time_columns] or _time_columns(table, given, account)
    date_format = request.date_format
    hints, since = None, None
    times: np.ndarray | dates.Timestamps
    if table.kinds[when[0]] == "clock" and len(when) == 1:
        times = dates.read_clocks(table.words(when[0]), date_format, table.place)
    elif date_format or len(when) > 1 or table.kinds[when[0]] == "date":
        times, when = read_dates(table, when, given, request, account)
    elif table.kinds[when[0]] == "text":
        raise CaseError(
            f"{table.place(0)}: '{table.words(when[0])[0][:40]}' is neither a number nor a date of a usual form;"
            ' give `time_column`, or a `date_format` such as "%d %B %Y"'
        )
    else:
        times, hints = table.numbers(when[0], account), unit_hints(table, when[0])
        if found := re.search(rf"(?i)\bsince ({dates.IS_DATE.pattern})", table.heading(when[0])):
            since = dates.read_stamps([found[1]], None, lambda _: f"the heading of {table.name}")
            since = since.in_zone(request.zone, table.place)
        elif re.match("dat[eu]", table.word(when[0])) and np.nanmin(times) > _EARLIEST_SERIAL_DATE:
            account.warnings.append(
                f"{table.title(when[0])} of {table.name} is taken as elapsed time, but looks like dates; if so, give"
                ' date_format = "excel" for a spreadsheet\'s days, or one like "%Y%m%d"'
            )
    value = _value_column(table, when, account) if given is None else given
    if value in when:
        raise CaseError(f"{table.title(value)} of {table.name} cannot hold both times and values; give `time_column`")
    values = without_codes(table.numbers(value, account, missing.words), missing.codes, table.place, account)
    _warn_of_several_stations(table, [*when, value], account)
    table.describe({"times": when, "values": [value]}, account)
    return Record(table, times, hints, since, values, unit_hints(table, value), table.heading(value))


def _is_row_counter(table: Table, column: int) -> bool:
    """Return whether a column merely counts the rows, like those that pandas, R and loggers add."""
    if not table.header or table.kinds[column] != "number" or not _ROW_COUNTER_HEADING.fullmatch(table.word(column)):
        return False
    words = table.sampled(column)
    return all(map(str.isdigit, words)) and len(set(words)) == len(words) and _increases(table, column)


def _increases(table: Table, column: int) -> bool:
    numbers = [to_float(word.replace(",", ".")) for word in table.sampled(column) if is_number(word.replace(",", "."))]
    return bool((np.diff(numbers) >= 0).all())


def _time_columns(table: Table, value: int | None, account: Account) -> list[int]:
    """Return the column or columns of times: the first, unless the table shows that others hold them."""
    filled = [i for i, kind in enumerate(table.kinds) if kind != "blank"]
    first, others = filled[0], [i for i in filled[1:] if i != value]
    days, clocks = ([i for i in filled if table.kinds[i] == kind] for kind in ("date", "clock"))
    advice = f"give `time_column`; the columns are: {table.titles}"
    if table.kinds[first] != "number" or (days and (_is_row_counter(table, first) or table.kinds[filled[1]] == "date")):
        if len(days) > 1 or len(clocks) > 1 or (not days and not clocks and first + 1 < len(filled) > 2):
            raise CaseError(f"{table.name} has no single column of times; {advice}")
        return days + clocks or [first]
    rivals = [i for i in others if table.kinds[i] in ("date", "clock") or names_time(table, i)]
    if _is_row_counter(table, first) and len(filled) > 2 and (rivals or value is None):
        raise CaseError(f"the first column of {table.name} only counts the rows; {advice}")
    is_only_number = table.kinds.count("number") == 1
    if len(rivals) == 1 and not names_time(table, first) and (is_only_number or not _increases(table, first)):
        return rivals
    if _is_row_counter(table, first) or (rivals and not names_time(table, first)):
        account.warnings.append(f"{table.title(first)} of {table.name} is only guessed to hold the times; {advice}")
    return [first]


def _value_column(table: Table, when: list[int], account: Account) -> int:
    """Return the column of values if the table has only one candidate, and otherwise raise a CaseError or warn."""
    if table.main_column is not None:
        return table.main_column
    for column in range(len(table.kinds)):
        table.check_calculated(column)
    numeric = [i for i, kind in enumerate(table.kinds) if kind == "number" and i not in when]
    numeric = [i for i in numeric if i > 0 or not _is_row_counter(table, i)]
    second = [1] if when == [0] and len(table.kinds) > 1 else []
    if len(numeric) == 1 and (len(table.kinds) == 2 or not names_time(table, numeric[0])):
        return numeric[0]
    if not numeric and second:
        return 1  # whose cells then say what is wrong with them
    advice = f"give `column`; the columns are: {table.titles}"
    # Earlier cases may rely on the second column beside times that are plain numbers.
    if second and numeric[:1] == second and table.kinds[0] == "number" and not names_time(table, 1):
        account.warnings.append(f"{table.title(1)} of {table.name} is only guessed to hold the values; {advice}")
        return 1
    raise CaseError(f"{table.name} has {'several columns' if numeric else 'no column'} of values; {advice}")


def _warn_of_several_stations(table: Table, used: list[int], account: Account) -> None:
    """Warn if a column that is not used names more than one well or station."""
    for column in range(len(table.kinds)):
        if column not in used and _STATION_HEADING.fullmatch(table.heading(column).lower()):
            names = [word for word in table.sampled(column) if word.lower() not in BLANKS]
            are_names = table.kinds[column] == "text" or all(map(str.isdigit, names))  # not the readings in a well
            if are_names and 1 < len(set(names)) <= (len(names) + 1) / 2:
                account.warnings.append(
                    f"{table.title(column)} of {table.name} names several stations"
                    f" ({comma_list(sorted(set(names)), 3)}),"
                    " but all rows are taken as one record; keep the rows of one"
                )
