"""Writing files so that a killed job or a full disk leaves the earlier contents readable."""

import csv
import datetime as dt
import io
import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.dates import date_text
from darcyx.formats.errors import CaseError

type Columns = dict[str, np.ndarray]

_SPREADSHEET_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to. The file takes the place of `path` only when the block has finished."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")  # hosts can share a process id
    try:
        yield partial
        if durable:
            sync(partial)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def sync(path: Path) -> None:
    """Wait until a file or a folder's listing has reached the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str, durable: bool = False) -> None:
    """Replace a file by some text, all at once. With `durable`, wait until it is on the disk."""
    with replacing(path, durable) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def json_ready(item: Any) -> Any:
    """Return nested data in Python's own types, with None for the numbers that JSON cannot hold."""
    if isinstance(item, dict):
        return {key: json_ready(inner) for key, inner in item.items()}
    if isinstance(item, list | tuple | np.ndarray):
        return [json_ready(inner) for inner in item]
    item = item.item() if isinstance(item, np.generic) else item
    return None if isinstance(item, float) and not math.isfinite(item) else item


def write_json(path: Path, content: Any, durable: bool = False) -> None:
    write_text(path, json.dumps(json_ready(content), indent=1) + "\n", durable)


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Return the content of one of darcyx's own JSON files, and refuse one in a format that is newer than this."""
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
        version = int(content["format"])
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise CaseError(
            f"cannot read it: {getattr(error, 'strerror', None) or 'it is damaged'}", file=str(path)
        ) from None
    if version > newest_format:
        raise CaseError(
            f"has format {version}, from a newer darcyx; this one reads up to {newest_format}", file=str(path)
        )
    return content


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Return rows as CSV text. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    text = io.StringIO()
    guarded = (
        [f"'{cell}" if isinstance(cell, str) and _SPREADSHEET_FORMULA.match(cell) else cell for cell in json_ready(row)]
        for row in rows
    )
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue()


def with_date_column(table: list[list[Any]], origin: dt.datetime | None) -> list[list[Any]]:
    """Return a table, whose first row is its header, with a last column of dates if the date `origin` of t = 0 is
    known.
    """
    if origin is None:
        return table
    time = table[0].index("time")
    return [[*table[0], "date"], *([*row, date_text(origin, row[time])] for row in table[1:])]


def read_rows(path: Path) -> list[list[str]]:
    """Return the complete lines of a file that `csv_text` made, as rows of text."""
    text = path.read_text(encoding="utf-8-sig")
    rows = csv.reader(io.StringIO(text[: text.rfind("\n") + 1]))
    return [
        [cell[1:] if cell[:1] == "'" and _SPREADSHEET_FORMULA.match(cell[1:]) else cell for cell in row] for row in rows
    ]


def read_columns(path: Path) -> Columns:
    """Return the numeric columns of one of a run's tables, by their headings. A column of dates is left out."""
    names, *rows = read_rows(path) or [[]]
    if names[-1:] == ["date"]:  # a boundary of that name could not be the last column
        names, rows = names[:-1], [row[:-1] for row in rows]
    values = np.array([[float(cell or "nan") for cell in row] for row in rows]).reshape(-1, len(names))
    return dict(zip(names, values.T, strict=True))


class Log:
    """A table that grows by one row at each step, in memory and, once it is attached to one, in a file."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.rows: list[list[float]] = []
        self._path: Path | None = None
        self._origin: dt.datetime | None = None
        self._written = 0

    def attach(self, path: Path, origin: dt.datetime | None) -> None:
        """Write the table to a file, and keep that file up to date.

        If `origin` gives the date at t = 0, each row ends with its date.
        """
        self._path, self._written, self._origin = path, len(self.rows), origin
        write_text(path, csv_text(with_date_column([self.names, *self.rows], origin)))

    def append(self, row: Sequence[float]) -> None:
        self.rows.append([float(value) for value in row])

    def flush(self) -> None:
        """Append the new rows to the file. After an error, none of them is in it."""
        if self._path is None or self._written == len(self.rows):
            return
        text = csv_text(with_date_column([self.names, *self.rows[self._written :]], self._origin)[1:]).encode()
        with self._path.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while text:
                    text = text[file.write(text) :]
            except OSError as error:
                file.truncate(size)
                raise OSError(error.errno, f"cannot write {self._path}: {error.strerror}") from None
        self._written = len(self.rows)

    def dated_columns(self, origin: dt.datetime | None) -> Columns:
        """Return the columns as the file has them, with dates as NumPy's in the time zone of `origin`."""
        columns = self.columns
        if origin is None:
            return columns
        elapsed = np.round(1000 * columns["time"]).astype("timedelta64[ms]")
        return columns | {"date": np.datetime64(origin.replace(tzinfo=None), "ms") + elapsed}

    @property
    def columns(self) -> Columns:
        return dict(zip(self.names, np.array(self.rows).reshape(-1, len(self.names)).T, strict=True))
