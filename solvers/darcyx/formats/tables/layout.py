"""The search for the table in a file: its rows of data, its header, and the titles and remarks around them."""

import functools
import re
from collections import Counter
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from darcyx.formats.errors import CaseError
from darcyx.formats.tables.cells import Kind, Row, kind_of, stripped_cell
from darcyx.formats.tables.delimited import Sheet, split_line, split_text
from darcyx.formats.tables.loggers import logger_table
from darcyx.formats.tables.table import Table, uncalculated_error
from darcyx.formats.tables.workbooks import is_workbook, read_sheet
from darcyx.formats.text import read_bytes, read_text

_VALUE_KINDS = ("number", "date", "clock")
_SAMPLED_ROWS = 400  # rows
_MAX_PREAMBLE_LINES = 2000  # the most lines of titles and settings that may stand above the data
_NOT_A_COLUMN_NAME = re.compile(r"[(\[].*|-*|\d+[sdn]")  # a unit, a rule, or the width of a column of the USGS
_COMMON_UNIT = re.compile(
    r"s|sec|min|h|hrs?|hours|d|days|m|cm|mm|ft|bar|psi|[khM]?Pa|gpm|cfs|\w{1,4}/\w{1,4}", re.IGNORECASE
)


def holds_workbook(path: Path) -> bool:
    """Return whether a file is a spreadsheet workbook, judged by its first bytes."""
    with path.open("rb") as file:
        return is_workbook(file.read(8))


def read_table(path: Path, sheet: str | int | None = None) -> Table:
    """Return the table in a text file or in a sheet of a workbook."""
    if holds_workbook(path):
        return _table_from_workbook(path.name, read_bytes(path), sheet)
    if sheet is not None:
        raise CaseError(f"{path.name} is no workbook, so it has no `sheet`")
    return _table_from_text(path.name, read_text(path))


# Several keys may name one file, and a fit reads its case for every run. The content is the key, so nothing is stale.
@functools.lru_cache(maxsize=4)
def _table_from_text(name: str, text: str) -> Table:
    return logger_table(name, text) or _table_of_downloads(name, split_text(name, text))


@functools.lru_cache(maxsize=4)
def _table_from_workbook(name: str, raw: bytes, sheet: str | int | None) -> Table:
    title, content = read_sheet(name, raw, sheet)
    try:
        return replace(_table_of_downloads(f"{name} (sheet '{title}')", content), workbook=content.workbook)
    except CaseError:
        if content.workbook and content.workbook.uncalculated:
            raise uncalculated_error(name) from None
        raise


def _table_of_downloads(name: str, sheet: Sheet) -> Table:
    """Return the table in a file's rows. If its heading comes again, leave that out, with the lines around it."""
    table = _find_table(name, sheet)
    start = sheet.lines.index(table.lines[0])
    heading = next((row for row in sheet.rows[:start] if tuple(map(stripped_cell, row)) == table.header), None)
    if heading is None or heading not in table.rows:
        return table
    valued = [(column, kind) for column, kind in enumerate(_cell_kinds(table.rows[0])) if kind in _VALUE_KINDS][:2]

    def is_data(row: Row) -> bool:
        kinds = _cell_kinds(row)
        return len(row) > valued[-1][0] and kinds[valued[0][0]] == valued[0][1] and _filled_length(row) > 1

    dropped = set()
    for index in (index for index in range(start, len(sheet.rows)) if sheet.rows[index] == heading):
        before, after = (
            list(takewhile(lambda i: not is_data(sheet.rows[i]), way))
            for way in (range(index - 1, start, -1), range(index, len(sheet.rows)))
        )
        if [sheet.rows[i] for i in after] != sheet.rows[sheet.rows.index(heading) : start]:
            raise CaseError(
                f"{name}, line {sheet.lines[index]}: the heading comes again, but with other units below it"
            )
        dropped |= {*before, *after}
    kept = [index for index in range(len(sheet.rows)) if index not in dropped]
    table = _find_table(name, replace(sheet, rows=[sheet.rows[i] for i in kept], lines=[sheet.lines[i] for i in kept]))
    later = [
        _row_text(sheet.rows[index], sheet)
        for index in sorted(dropped)
        if sheet.rows[index] not in (heading, table.units)
    ]
    return replace(table, above=table.above + later, has_several_downloads=True)


def _cell_kinds(row: Row) -> list[Kind]:
    return [kind_of(stripped_cell(cell)) for cell in row]


def _filled_length(row: Row) -> int:
    """Return the length of a row up to its last cell that is not empty."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def _column_kinds(rows: list[Row]) -> list[Kind]:
    """Return the most common kind of cell in each column, not counting blanks."""
    counts: list[Counter[Kind]] = [Counter() for _ in range(max(map(len, rows)))]
    for row in rows:
        for count, kind in zip(counts, _cell_kinds(row), strict=False):
            count[kind] += kind != "blank"
    return [max(+count, key=lambda kind: (count[kind], kind != "text"), default="blank") for count in counts]


def _find_table(name: str, sheet: Sheet) -> Table:
    """Return the table within a file's rows, separated from the titles above it and the remarks below it."""
    rows, lines = sheet.rows, sheet.lines
    end = len(rows)
    while end and not set(_cell_kinds(rows[end - 1])) & set(_VALUE_KINDS):
        end -= 1
    if not end:
        raise CaseError(f"{name} holds no row of numbers; line {lines[-1]} is '{_row_text(rows[-1], sheet)}'")
    begin = end
    while begin > max(end - 2 * _SAMPLED_ROWS, 0) and set(_cell_kinds(rows[begin - 1])) != {"text"}:
        begin -= 1
    last = rows[min((begin + end) // 2, max(end - 3, begin)) : end]
    if len(last) <= 3:  # too few for a title with a number in it to be outvoted
        last = [row for row in last[-2:] if len(row) == len(last[-1])]
    width = Counter(map(len, last)).most_common(1)[0][0]
    # A closing line is a single remark. Anything else down there is a row of data, and must prove it when it is read.
    below = rows[end:]
    if width == 1 or any(
        (sheet.separator is not None and _filled_length(row) > 1) or "text" not in _cell_kinds(row) for row in below
    ):
        end, below = len(rows), []
    start = _first_row(rows[: min(end, _MAX_PREAMBLE_LINES)], _column_kinds(last), min(map(len, last)))
    if start is None:
        raise CaseError(
            f"{name} holds no full row of numbers; line {lines[end - 1]} is '{_row_text(rows[end - 1], sheet)}'"
        )

    body = rows[start:end]
    sample = body[:: -(-len(body) // _SAMPLED_ROWS)]
    widths = Counter(map(len, sample))
    width = max(widths, key=lambda count: (widths[count], -count if sheet.separator else count))
    width = min(width, max(map(_filled_length, sample)))
    table = Table(name, body, lines[start:end], sheet.separator, [], (), (), True, [], [])
    table = _with_heading(table, sheet, start, width)
    width = max(width, _filled_length(table.header) if sheet.separator is not None else 0)
    kinds: list[Kind] = [*_column_kinds(sample), *["blank"] * width]  # type: ignore[list-item]
    table = replace(table, kinds=kinds[:width])
    if below:
        table.skipped.append(f"the closing line '{_row_text(below[0], sheet)}'")
    return _with_stamps_joined(table, sheet, start)


def _row_text(row: Row, sheet: Sheet) -> str:
    return (sheet.separator or " ").join(row[: _filled_length(row)])[:60]


def _first_row(rows: list[Row], kinds: list[Kind], least_width: int) -> int | None:
    """Return the index of the first row of data, or None.

    Damaged rows right above the first complete one count as data, so that they are reported and not taken for a
    heading.
    """
    valued = [column for column, kind in enumerate(kinds) if kind in _VALUE_KINDS]

    def cells(row: Row) -> list[tuple[Kind, Kind]]:
        return [(kind_of(stripped_cell(row[column])), kinds[column]) for column in valued if column < len(row)]

    def is_whole(row: Row) -> bool:
        if len(row) < least_width or (len(row) > 1 and all(map(_NOT_A_COLUMN_NAME.fullmatch, map(stripped_cell, row)))):
            return False
        if len(valued) == 1 and "text" in _cell_kinds(row[len(kinds) :]):  # a title that begins with a year
            return False
        return all(found in (expected, "blank") for found, expected in cells(row)) and (
            any(found == expected for found, expected in cells(row)) or "text" not in _cell_kinds(row)
        )

    def is_spoilt(row: Row) -> bool:
        pairs = cells(row)
        begins_as_data = valued[:1] == [0] and pairs[0][0] == pairs[0][1] and len(row) <= len(kinds)
        has_decimals = len(row) == len(kinds) and any(
            re.fullmatch(r"[-+]?\d*[.,]\d+", stripped_cell(cell)) for cell in row
        )
        return (begins_as_data or has_decimals) and sum(found == "text" for found, _ in pairs) <= 1

    start = next((index for index, row in enumerate(rows) if is_whole(row)), None)
    while start and is_spoilt(rows[start - 1]):
        start -= 1
    return start


def _split_heading(text: str, sheet: Sheet, width: int) -> Row:
    """Split a line into column names. Where blanks separate the columns, the names may contain blanks too."""
    if sheet.separator is not None:
        return split_line(text, sheet.separator) if sheet.separator else (text,)
    ways = [split_line(text, "," if "," in text else None)]
    ways += [
        tuple(filter(None, map(stripped_cell, re.split(gap, text)))) for gap in (r"\t|\s\s+(?![(\[])", r"(?<=[)\]])\s")
    ]
    return next((row for row in ways if len(row) == width), ways[0])


def _with_heading(table: Table, sheet: Sheet, start: int, width: int) -> Table:
    """Return the table with its header, which is the nearest line above the data that names each column.

    That line may be a comment.
    """
    texts = {line: text for line, text in sheet.comments.items() if line < table.lines[0]}
    candidates = {line: _split_heading(text, sheet, width) for line, text in texts.items()}
    for line, row in zip(sheet.lines[:start], sheet.rows, strict=False):
        texts[line] = (sheet.separator or "  " * (sheet.separator == "") or " ").join(row[: _filled_length(row)])
        plain = sheet.separator is not None or len(row) == width
        candidates[line] = tuple(map(stripped_cell, row)) if plain else _split_heading(texts[line], sheet, width)
    wide = [line for line in sorted(candidates, reverse=True) if len(candidates[line]) >= width]
    if sheet.rows[0][0] == "TOA5" and len(wide) >= 3:  # Campbell's loggers: names, units, and how each was sampled
        wide = wide[1:]
    named = [line for line in wide if not all(map(_NOT_A_COLUMN_NAME.fullmatch, candidates[line]))]
    if len(named) > 1 and _holds_units(candidates[named[0]], candidates[named[1]], sheet.rows[0][0] == "TOA5"):
        named = named[1:]
    header_line = named[0] if named else 0
    units_line = min((line for line in wide if line > header_line), default=0)
    for line, row in zip(sheet.lines[:start], sheet.rows, strict=False):
        if (
            line > header_line
            and line not in wide
            and len(row) <= width
            and re.fullmatch(r"[-+.]?\d\S*", stripped_cell(row[0]))
        ):
            raise CaseError(f"{table.name}, line {line}: '{texts[line][:60]}' is neither a heading nor a full row")
    header, units = candidates.get(header_line, ()), candidates.get(units_line, ())
    aligned = sheet.separator is not None or len(header) in (0, width)
    titles = [texts[line] for line in sheet.lines[:start] if line < header_line or line not in wide]
    skipped = [f"the line '{titles[0][:40]}'" + f" and {len(titles) - 1} more" * (len(titles) > 1)] if titles else []
    above = [texts[line] for line in sorted(texts) if line not in (header_line, units_line) or not aligned]
    return replace(table, header=header, units=units, aligned=aligned, above=above, skipped=skipped)


def _holds_units(lower: Row, upper: Row, surely: bool) -> bool:
    """Return whether the lower of two rows of text holds the units, without brackets, of the names in the upper."""
    if surely:
        return True
    is_names = "number" not in _cell_kinds(upper) and _filled_length(upper) >= _filled_length(lower) > 1
    return is_names and all(len(cell) <= 10 for cell in lower) and any(map(_COMMON_UNIT.fullmatch, lower))


def _with_stamps_joined(table: Table, sheet: Sheet, start: int) -> Table:
    """Return the table with a header that has one name fewer than there are columns, where that can be explained.

    Between blanks, a date and its clock time are two columns with one name. R gives its row numbers no name.
    """
    if table.header or not start:
        return table
    header = tuple(map(stripped_cell, sheet.rows[start - 1]))
    if len(header) != len(table.kinds) - 1 or len(header) < 2 or set(_cell_kinds(header)) != {"text"}:
        return table
    pairs = list(zip(table.kinds, table.kinds[1:], strict=False))
    if ("date", "clock") in pairs and sheet.separator is None:
        clock = pairs.index(("date", "clock")) + 1
        return replace(table, header=(*header[:clock], "", *header[clock:]), skipped=[], above=table.above[:-1])
    if [stripped_cell(row[0]) for row in table.rows[:3]] == ["1", "2", "3"] and sheet.separator != ",":
        return replace(table, header=("", *header), skipped=[], above=table.above[:-1])
    return table
