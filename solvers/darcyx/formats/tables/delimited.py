"""The splitting of a text table into rows of cells, which finds its comments, its separator and its quotes."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from darcyx.formats.dates import CLOCK_PATTERN, DAY_PATTERN
from darcyx.formats.errors import CaseError
from darcyx.formats.tables.cells import SPACED_THOUSANDS, Row, kind_of, stripped_cell

_COMMENT_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"  # a spreadsheet's errors are no comments
_COMMENT_START = re.compile(rf"\s*({_COMMENT_HASH}|%|!|//|--(?=\s*[^\W\d]|-|\s*$))")
_LATE_COMMENT = re.compile(rf"\s+{_COMMENT_HASH}.*")
_NOT_EMPTY = re.compile(r"""[^\s,;|"']""")
_DATE_OR_CLOCK = re.compile(
    rf"(?<![\w.])(?:{DAY_PATTERN}(?:[T ]{CLOCK_PATTERN})?|{CLOCK_PATTERN})(?![\d.])", re.IGNORECASE
)
# Between blanks, but a name keeps its unit in brackets, and a clock its AM or PM.
_BLANK_SEPARATED_CELL = re.compile(r""""[^"]*"|\S*\d [AaPp][Mm]\b|(?:\s*[(\[][^()\[\]]*[)\]]|\S)+""")
_SAMPLED_LINES = 200  # a file is judged by this many of its last lines


@dataclass(frozen=True)
class WorkbookFacts:
    """What a workbook says about a sheet beyond the values of its cells."""

    counts_from_1904: bool
    shows_percentages: bool  # whether cells that are formatted as percentages are known, and have their sign
    uncalculated: dict[int, int]  # by column, the last row with a formula that has no stored result


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of a file or a worksheet that are not empty, before anything is known of their meaning."""

    rows: list[Row]
    lines: list[int]
    comments: dict[int, str]  # by line
    separator: str | None  # None for white space; "" in a workbook
    workbook: WorkbookFacts | None = None


def split_line(line: str, separator: str | None) -> Row:
    """Split a line into its cells. A separator of None means white space."""
    if separator is None:
        return tuple(map(stripped_cell, _BLANK_SEPARATED_CELL.findall(line)))
    return tuple(map(stripped_cell, next(csv.reader([line], delimiter=separator, skipinitialspace=True), ())))


def split_text(name: str, text: str) -> Sheet:
    """Split a text into its comments and its rows of cells, with the separator that its data use."""
    every_line = text.split("\n")
    comments, dropped = {}, set()
    for number, line in [(i, line) for i, line in enumerate(every_line, 1) if not "0" <= line < ":"]:  # no digit first
        if comment := _COMMENT_START.match(line):
            comments[number] = line[comment.end() :]
        if comment or not _NOT_EMPTY.search(line):
            dropped.add(number)
    lines = [number for number in range(1, len(every_line) + 1) if number not in dropped]
    content = [every_line[number - 1] for number in lines]
    if not content:
        raise CaseError(f"{name} holds no numbers")
    told = re.fullmatch(r'"?sep=(.)"?', content[0])  # a spreadsheet's own first line
    separator = told[1] if told else _detect_separator(name, content)
    try:
        if "#" in text:
            content = _without_late_comments(content, separator)
        if separator is None:
            rest = "\n".join(content[_SAMPLED_LINES:])
            if any(mark in rest for mark in "\"'([Mm"):
                rows = [split_line(line, None) for line in content]
            else:  # the quick way gives the same
                rows = [split_line(line, None) for line in content[:_SAMPLED_LINES]]
                rows += map(tuple, map(str.split, content[_SAMPLED_LINES:]))
            return Sheet(rows, lines, comments, None)
        rows = list(map(tuple, csv.reader(content, delimiter=separator, skipinitialspace=True)))
        if len(rows) < len(content):
            content, lines = _joined_remarks(content, lines, separator)
            rows = [split_line(line, separator) for line in content]
    except csv.Error as error:
        raise CaseError(f"cannot read {name}: {error}") from None
    return Sheet(rows, lines, comments, separator)


def _without_late_comments(content: list[str], separator: str | None) -> list[str]:
    """Return the lines without comments at their ends. A hash before further cells, as in "valve #2", begins none."""
    if separator is None:
        return [_LATE_COMMENT.sub("", line) for line in content]
    last = content[-_SAMPLED_LINES:]
    plain = [line for line in last if not _LATE_COMMENT.search(line)] or [_LATE_COMMENT.sub("", line) for line in last]
    counts = Counter(line.count(separator) for line in plain[len(plain) // 2 :])
    usual = max(counts, key=lambda count: (counts[count], count))
    bare = (_LATE_COMMENT.sub("", line) if "#" in line else line for line in content)
    return [
        line
        if short.count(separator) < usual or (line.count(separator) == usual and _ends_in_text(short, separator))
        else short
        for line, short in zip(content, bare, strict=True)
    ]


def _ends_in_text(line: str, separator: str) -> bool:
    """Return whether the last cell of a line is text."""
    return kind_of(stripped_cell(line.rpartition(separator)[2])) == "text"


def _joined_remarks(content: list[str], lines: list[int], separator: str) -> tuple[list[str], list[int]]:
    """Return the lines and their numbers, with quoted remarks that run over several lines joined into one.

    A stray quote does not swallow the rows below it.
    """
    joined: list[str] = []
    numbers = []
    for line, number in zip(content, lines, strict=True):
        is_open = joined and joined[-1].count('"') % 2
        if is_open and sum(_is_value(stripped_cell(cell)) for cell in line.split(separator)) < 2:
            joined[-1] += f" {line}"
        else:
            joined.append(line)
            numbers.append(number)
    return joined, numbers


def _is_value(word: str) -> bool:
    return kind_of(word) in ("number", "date", "clock")


def _rows_of_data(lines: list[str]) -> list[str]:
    """Return some of the last lines, chosen so that they surely hold data and no heading or title."""
    last = lines[-5 * _SAMPLED_LINES :]
    has_number = [bool(re.search(r"""(?:^|[\s,;|"'])[-+.]?\d""", line)) for line in last]
    end = max((i + 1 for i, has in enumerate(has_number) if has), default=len(last))
    begin = max((i + 1 for i, has in enumerate(has_number[: end - 1]) if not has), default=0)
    data = last[begin:end]
    begin_with_number = [line for line in data if re.match(r"""[\s"',;|]*[-+.]?\d""", line)]
    data = begin_with_number if begin_with_number[-1:] == data[-1:] else data
    letters = [len(re.findall(r"[^\W\d]", _LATE_COMMENT.sub("", line))) for line in (data[0], data[-1])]
    return data[1:] if letters[0] > letters[1] + 3 else data


def _detect_separator(name: str, lines: list[str]) -> str | None:
    """Return the separator of a table's cells, or None for white space."""
    data = _rows_of_data(lines)
    bare = (_LATE_COMMENT.sub("", line) for line in data[-_SAMPLED_LINES:])
    sample = [_DATE_OR_CLOCK.sub("0", re.sub(r'"[^"]*"', "0", line)).strip(" ") for line in bare]

    def values(separator: str) -> int:
        return sum(_is_value(stripped_cell(cell)) for line in sample for cell in line.split(separator))

    for separator in ";|\t":
        if 2 * sum(separator in line for line in sample) > len(sample):
            if separator == "\t" and _has_blanks_between_numbers(sample, lines[0]):
                break
            if values(separator) >= min(values(","), 1.5 * len(sample)):
                return separator
    sample = [line.strip() for line in sample]
    if not any("," in line for line in sample):
        return None
    blanks = sum(
        bool(re.search(r"\d\s+[-+]?\d", line)) and not re.match(r"\S*,\s|\S*,\S*,|\S+\s+,", line) for line in sample
    )
    if blanks == len(sample) and not any(re.search(r"\d,\s+[-+.\d]|\d\s+,", line) for line in sample):
        return None
    if all(re.fullmatch(r"[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?", line) for line in sample) and not _DATE_OR_CLOCK.match(
        data[-1]
    ):
        if '"' in data[-1] and any("," in line for line in sample):
            return ","
        header = [line for line in lines[: lines.index(data[0])][-1:] if "," in line]
        if not header and any("," not in line or re.search(r",0\d", line) for line in sample):
            return None  # only one column with decimal commas looks like this
        if not header and any(re.search(r"[eEdD]", line) for line in sample):
            raise CaseError(f"{name}: '{sample[0]}' may be one number or two; add a header row, or use decimal points")
    return ","


def _has_blanks_between_numbers(sample: list[str], first_line: str) -> bool:
    """Return whether blanks separate numbers within tab-separated cells, so that tabs are mere white space.

    Blanks that group thousands do not count, if all lines have the same number of tabs.
    """
    tabs = {line.count("\t") for line in (first_line, *sample)}
    return any(
        len(words := cell.split()) > 1
        and all(map(_is_value, words))
        and not (len(tabs) == 1 and SPACED_THOUSANDS.fullmatch(cell.strip()))
        for line in sample
        for cell in line.split("\t")
    )
