"""The reading of a sheet of an Excel or OpenDocument workbook as rows of text, like those of any other table."""

import datetime as dt
import io
import zipfile
import zlib
from typing import Any
from xml.parsers.expat import ExpatError

import numpy as np

from darcyx.formats.errors import CaseError, match
from darcyx.formats.libraries import load_library
from darcyx.formats.tables import workbook_xml
from darcyx.formats.tables.delimited import Sheet, WorkbookFacts
from darcyx.formats.text import without_typography

_BIFF_EPOCH_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00"  # that record of an .xls file, and the start of the next
_LONGEST_DURATION = dt.timedelta(days=366)  # dates this close to a workbook's epoch are durations


def is_workbook(raw: bytes) -> bool:
    """Return whether a file's first bytes are a workbook's.

    The suffix is no guide, as loggers save plain text as .xls.
    """
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(name: str, raw: bytes, sheet: str | int | None) -> tuple[str, Sheet]:
    """Return the name and the rows of the chosen sheet, or of the only one that has data."""
    calamine = load_library("python_calamine", "python-calamine", "a workbook")
    try:
        is_zipped = raw.startswith(b"PK")
        contents = (
            workbook_xml.scan(name, raw)
            if is_zipped
            else workbook_xml.Contents(counts_from_1904=_BIFF_EPOCH_1904 in raw)
        )
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        title = _choose_sheet(name, book, sheet)
        content = book.get_sheet_by_name(title)
        first_row, first_column = content.start or (0, 0)
        cells = content.to_python()
        workbook_xml.locate_cells(raw, title, contents)
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ExpatError) as error:
        raise CaseError(f"cannot read the workbook {name} ({error}); save it again, or as CSV") from None
    _show_percentages(cells, {(row - first_row, column - first_column) for row, column in contents.percentages})
    _fill_merged(
        cells, np.reshape(content.merged_cell_ranges or [], (-1, 2, 2)).astype(int) - (first_row, first_column)
    )
    _restore_durations(cells, contents.counts_from_1904)
    rows = [tuple(map(_cell_text, row)) for row in cells]
    comments = {i: " ".join(row) for i, row in enumerate(rows, first_row + 1) if row[0].startswith("# ")}
    lines = [i for i, row in enumerate(rows, first_row + 1) if any(row) and i not in comments]
    if not lines:
        raise CaseError(f"the sheet '{title}' of {name} is empty")
    margin = ("",) * first_column  # so that columns count from A
    uncalculated = {column: row + 1 for row, column in sorted(contents.formulas)}
    facts = WorkbookFacts(contents.counts_from_1904, contents.is_excel, uncalculated)
    return title, Sheet([margin + rows[line - first_row - 1] for line in lines], lines, comments, "", facts)


def _show_percentages(cells: list[list[Any]], places: workbook_xml.Cells) -> None:
    """Write the numbers at these places as the percentages that they show."""
    for row, column in places:
        if type(cells[row][column]) in (int, float):
            cells[row][column] = f"{100 * cells[row][column]:.15g}%"


def _fill_merged(cells: list[list[Any]], ranges: np.ndarray) -> None:
    """Give a heading or a unit to each column that it is merged over. A title at the left edge stays one."""
    for (row, first), (_, last) in ranges.tolist():
        if 0 <= row < len(cells) and 0 < first < len(cells[row]) and isinstance(cells[row][first], str):
            cells[row][first : last + 1] = [cells[row][first]] * len(cells[row][first : last + 1])


def _restore_durations(cells: list[list[Any]], counts_from_1904: bool) -> None:
    """Turn into durations the columns of clock times beyond 24 hours, which come as dates just after the epoch."""
    epoch = dt.datetime(1904, 1, 1) if counts_from_1904 else dt.datetime(1899, 12, 31)
    for column in range(len(cells[0]) if cells else 0):
        last = next((row[column] for row in reversed(cells) if isinstance(row[column], dt.date)), None)
        if last is None or last.year > epoch.year + 1:
            continue
        moments = {
            i: dt.datetime.fromisoformat(str(row[column]))
            for i, row in enumerate(cells)
            if isinstance(row[column], dt.date)
        }
        if all(dt.timedelta() <= moment - epoch <= _LONGEST_DURATION for moment in moments.values()):
            for i, moment in moments.items():
                # The calendar of 1900 has a 29 February, which never was.
                leap = dt.timedelta(days=not counts_from_1904 and moment >= dt.datetime(1900, 3, 1))
                cells[i][column] = moment - epoch + leap


def _choose_sheet(name: str, book: Any, sheet: str | int | None) -> str:
    titles = list(book.sheet_names)
    if isinstance(sheet, str):
        return match(sheet, titles, f"sheet of {name}")
    if sheet is not None:
        if not 1 <= sheet <= len(titles):
            raise CaseError(f"{name} has {len(titles)} sheet(s), counted from 1; there is no sheet {sheet}")
        return str(titles[sheet - 1])
    filled = [title for title in titles if book.get_sheet_by_name(title).height] if len(titles) > 1 else titles
    if len(filled) != 1:
        raise CaseError(f"choose a `sheet` of {name}; those with data are: {', '.join(filled) or 'none'}")
    return str(filled[0])


def _cell_text(cell: Any) -> str:
    """Return a cell's value as the text that a CSV file would hold."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return (cell if cell.isascii() else without_typography(cell)).strip() if isinstance(cell, str) else str(cell)
