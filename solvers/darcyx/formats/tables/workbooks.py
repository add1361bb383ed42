"""The reading of a sheet of an Excel or OpenDocument workbook as rows of text, like those of any other table."""

import datetime as dt
import io
import re
import zipfile
import zlib
from typing import Any

from darcyx.formats.errors import CaseError, match
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, check_bytes
from darcyx.formats.tables.delimited import Sheet
from darcyx.formats.text import without_typography

_COLUMN_LETTERS = re.compile(rb""" r=["']([A-Za-z]+)""")
_ROW_NUMBER = re.compile(rb"""row [^>]*?\br=["'](\d+)""")


def is_workbook(raw: bytes) -> bool:
    """Return whether a file's first bytes are a workbook's.

    The suffix is no guide, as loggers save plain text as .xls.
    """
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(name: str, raw: bytes, sheet: str | int | None) -> tuple[str, Sheet]:
    """Return the name and the rows of the chosen sheet, or of the only one that has data."""
    calamine = load_library("python_calamine", "python-calamine", "a workbook")
    try:
        if raw.startswith(b"PK"):
            _check_size(name, raw)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        title = _choose_sheet(name, book, sheet)
        content = book.get_sheet_by_name(title)
        first_row, first_column = content.start or (0, 0)
        rows = [tuple(map(_cell_text, row)) for row in content.to_python()]
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise CaseError(f"cannot read the workbook {name} ({error}); save it again, or as CSV") from None
    comments = {i: " ".join(row) for i, row in enumerate(rows, first_row + 1) if row[0].startswith("# ")}
    lines = [i for i, row in enumerate(rows, first_row + 1) if any(row) and i not in comments]
    if not lines:
        raise CaseError(f"the sheet '{title}' of {name} is empty")
    margin = ("",) * first_column  # so that columns count from A
    return title, Sheet([margin + rows[line - first_row - 1] for line in lines], lines, comments, "")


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


def _check_size(name: str, raw: bytes) -> None:
    """Refuse a workbook that unpacks to too many bytes, or has a cell so far away that reading would fill
    the memory.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_bytes(f"unpacked, {name}", sum(item.file_size for item in archive.infolist()), MAX_WORKBOOK_BYTES)
        for item in archive.infolist():
            with archive.open(item) as file:
                content = file.read(item.file_size + 1)  # fails if the archive understates it
            if item.filename.endswith(".bin") and "worksheets/sheet" in item.filename:
                raise CaseError(f"{name} is a binary workbook; save it as .xlsx")
            letters = max(
                set(_COLUMN_LETTERS.findall(content)), key=lambda word: (len(word), word.upper()), default=b""
            )
            columns = sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1][:8]))
            rows = max(map(float, _ROW_NUMBER.findall(content)), default=0)
            if rows * columns > MAX_WORKBOOK_CELLS:
                raise CaseError(
                    f"a sheet of {name} reaches to the cell {letters[:8].decode()}{rows:.0f}, past the limit of"
                    f" {MAX_WORKBOOK_CELLS:,} cells; delete what lies far from the table, or save it as CSV"
                )


def _cell_text(cell: Any) -> str:
    """Return a cell's value as the text that a CSV file would hold."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return (cell if cell.isascii() else without_typography(cell)).strip() if isinstance(cell, str) else str(cell)
