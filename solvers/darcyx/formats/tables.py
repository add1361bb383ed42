"""Tables of numbers as spreadsheets, loggers and Fortran programs save them."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from darcyx.formats.errors import CaseError, match
from darcyx.formats.text import is_number, read_text, to_float

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # a spreadsheet's errors are no comments
_COMMENT = re.compile(rf"\s*({_HASH}|%|!|//|--(?=\s*[^\W\d]|-|\s*$))")
_THOUSANDS = r"[-+]?[1-9]\d{0,2}%s\d{3}"


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    values: np.ndarray  # NaN where a value is missing
    lines: list[int]
    labels: frozenset[int] = frozenset()  # columns of text

    def column(self, which: int | str) -> np.ndarray:
        """A column by its number, counted from 1, or by its heading."""
        if isinstance(which, str):
            titles = self.header if which in self.header else [re.sub(r"\s*[(\[].*", "", h) for h in self.header]
            title = match(which, titles, f"column of {self.name}")
            if titles.count(title) > 1:
                raise CaseError(f"{self.name} has several columns named '{title}'; give the column's number")
            which = titles.index(title) + 1
        if not 1 <= which <= self.values.shape[1]:
            raise CaseError(
                f"{self.name} has {self.values.shape[1]} column(s), counted from 1; there is no column {which}"
            )
        if which - 1 in self.labels:
            raise CaseError(f"column {which} of {self.name} holds text or dates, not numbers")
        return self.values[:, which - 1]


def _separator(name: str, lines: list[str]) -> str | None:
    """The column separator, None for white space. Judged by the lines that hold the most digits."""
    data = [line for line in lines if re.match(r"""[\s"',;|]*[-+.]?\d""", line)] or lines
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in data[-200:]]
    for separator in ";|":
        if 2 * sum(separator in line for line in sample) > len(sample):
            return separator
    if not any("," in line for line in sample):
        tabs = any("\t" in line for line in sample)
        spaces = any(re.search(r"\d +[-+.\d]", line) for line in sample)
        return "\t" if tabs and not spaces else None
    if all(re.search(r"\d\s+[-+]?\d", line) and not re.search(r",\s|\s,|,\S*,", line) for line in sample):
        return "\t" if all("\t" in line for line in sample) else None
    if all(re.fullmatch(r"[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?", line) for line in sample):
        header = [line for line in lines[: lines.index(data[0])] if "," in line]
        if any("," not in line or re.search(r",0\d", line) for line in sample):
            return None  # only one column with decimal commas looks like this
        if not header and any(re.search(r"[eEdD]", line) for line in sample):
            raise CaseError(f"{name}: '{sample[0]}' may be one number or two; add a header row, or use decimal points")
    return ","


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        words = re.findall(r'"[^"]*"|\S+', re.sub(r"\s+(?=[(\[])", "", line))
    else:
        words = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [word.strip().strip("\"'").strip() for word in words]


def _decimal_commas(name: str, rows: list[list[str]]) -> bool:
    words = [word for row in rows for word in row if re.fullmatch(r"[-+\d.,eEdD]+", word)]
    commas = [word for word in words if "," in word]
    if not commas:
        return False
    if any("." in word for word in words):
        raise CaseError(f"{name} mixes decimal points with commas ('{commas[0]}'); remove the thousands separators")
    if all(re.fullmatch(_THOUSANDS % ",", word) for word in commas):
        raise CaseError(f"{name}: the comma in '{commas[0]}' may mark decimals or thousands; use decimal points")
    return True


def read_table(path: Path, ragged: bool = False) -> Table:
    """Read columns of numbers. With `ragged`, rows may differ in length and all values form one column."""
    text = read_text(path).split("\n")
    numbered = [(n, line) for n, line in enumerate(text, 1) if re.search(r"""[^\s,;|"']""", line)]
    content = [(n, re.sub(rf"\s+{_HASH}.*", "", line)) for n, line in numbered if not _COMMENT.match(line)]
    if not content:
        raise CaseError(f"{path.name} holds no numbers")
    separator = _separator(path.name, [line for _, line in content])
    try:
        rows = [_split(line, separator) for _, line in content]
    except csv.Error as error:
        raise CaseError(f"cannot read {path.name}: {error}") from None

    def pattern(row: list[str]) -> list[bool]:
        return [word.lower() in _MISSING or is_number(word.replace(",", ".")) for word in row]

    # A column of names or dates beside the numbers is text in all of the last rows.
    tail = [pattern(row) for row in rows[len(rows) // 2 :][-20:]]
    labels = frozenset(i for i in range(min(map(len, tail))) if not any(row[i] for row in tail))
    widths = [len(row) for row in rows[len(rows) // 2 :]]

    def is_data(row: list[str]) -> bool:
        numeric = [ok for i, ok in enumerate(pattern(row)) if i not in labels]
        if len(row) > 1 and "-" in row and set(row) <= {"-", ""}:  # a row of units
            return False
        return bool(numeric) and all(numeric) and (ragged or len(row) >= min(widths))

    start = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise CaseError(f"{path.name} holds no row of numbers; line {content[-1][0]} is '{content[-1][1][:60]}'")
    for (n, line), row in zip(content[:start], rows, strict=False):
        begins_as_data = len(row) <= max(widths) and re.fullmatch(r"[-+.]?\d\S*", row[0]) and 0 not in labels
        decimals = separator and len(row) in widths and any(re.fullmatch(r"[-+]?\d*[.,]\d+", word) for word in row)
        if begins_as_data or (decimals and n == content[start - 1][0]):
            raise CaseError(f"{path.name}, line {n}: '{line[:60]}' is neither a heading nor a full row of numbers")
    above = [_COMMENT.sub("", line, count=1) for n, line in numbered if n < content[start][0]]
    headings = [_split(line, separator or ("," if "," in line else None)) for line in reversed(above)]
    body, lines = rows[start:], [n for n, _ in content[start:]]
    width = max(max((i + 1 for i, word in enumerate(row) if word), default=0) for row in body)
    units_row = re.compile(r"[(\[].*|-|")
    header = next((row for row in headings if len(row) >= width and not all(map(units_row.fullmatch, row))), [])
    commas = _decimal_commas(path.name, body)

    values = []
    for n, row in zip(lines, body, strict=True):
        if not ragged and len(row) < width:
            raise CaseError(f"{path.name}, line {n}: {len(row)} value(s), but other rows have {width}")
        cells = [word for word in row if word] if ragged else row[:width]
        values.append([_cell(path.name, n, word, commas, i in labels) for i, word in enumerate(cells)])
    array = np.concatenate(values)[:, None] if ragged else np.array(values)
    return Table(path.name, header[:width], array, lines, labels)


def _cell(name: str, line: int, word: str, decimal_commas: bool, is_label: bool) -> float:
    if is_label or word.lower() in _MISSING:
        return math.nan
    try:
        return to_float(word.replace(",", ".") if decimal_commas else word)
    except ValueError:
        raise CaseError(f"{name}, line {line}: '{word[:40]}' is not a number") from None
