"""A table whose cells are still text. A column is converted only on demand, so faults in unused ones do no harm."""

import functools
import operator
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.formats.account import Account, comma_list
from darcyx.formats.errors import CaseError, match
from darcyx.formats.tables.cells import Kind, Row, check_points, decimal_marks, kind_of, stripped_cell, to_numbers
from darcyx.formats.tables.delimited import WorkbookFacts

_SAMPLED_ROWS = 300  # the number of rows, spread over the table, by which its columns are judged


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of data in a file, with their line numbers, their header and the text around them."""

    name: str
    rows: list[Row]
    lines: list[int]
    separator: str | None  # None for white space; "" in a workbook
    kinds: list[Kind]  # the kind of each column
    header: Row  # empty if there is none
    units: Row  # the row below the header, where that holds units
    aligned: bool  # whether the header has as many words as the table has columns
    above: list[str]  # titles and comments
    skipped: list[str]  # descriptions of the titles and remarks around the table
    workbook: WorkbookFacts | None = None
    main_column: int | None = None  # the first channel of a logger, which is read unless the case names another
    has_several_downloads: bool = False  # whether its heading came again, with more rows below

    def place(self, row: int) -> str:
        """Return the file's name and the line of a row, for a message."""
        return f"{self.name}, {'row' if self.separator == '' else 'line'} {self.lines[row]}"

    def heading(self, column: int) -> str:
        """Return a column's heading as it is written, or "" if it has none."""
        return self.header[column] if column < len(self.header) else ""

    def word(self, column: int) -> str:
        """Return a column's heading in lower case, without its unit."""
        return without_unit(self.heading(column)).lower()

    def title(self, column: int) -> str:
        """Return the words that name a column in a message, such as "column 2 'head'"."""
        return f"column {column + 1}" + (f" '{self.heading(column)}'" if self.heading(column) else "")

    @property
    def titles(self) -> str:
        """Return the list of all columns for a message."""
        return comma_list([self.heading(column) or str(column + 1) for column in range(len(self.kinds))])

    def find(self, which: int | str, account: Account) -> int:
        """Return the index of a column, given its heading or its number counted from 1."""
        if isinstance(which, int):
            if not 1 <= which <= len(self.kinds):
                raise CaseError(
                    f"{self.name} has {len(self.kinds)} column(s), counted from 1; there is no column {which}"
                )
            return which - 1
        spellings = [list(row) for row in (self.header, self.units)]
        spellings += [list(map(without_unit, row)) for row in spellings]
        titles = next((row for row in spellings if which.strip().lower() in map(str.lower, row)), spellings[2])
        title = match(which, dict.fromkeys(titles), f"column of {self.name}")
        if titles.count(title) > 1:
            raise CaseError(f"{self.name} has several columns named '{title}'; give the column's number")
        column = self.find(titles.index(title) + 1, account)
        if not self.aligned:
            account.warnings.append(
                f"the heading of {self.name} has more words than the table has columns, so '{title}' is only guessed"
                f" to be column {column + 1}; give the column's number"
            )
        return column

    @functools.cached_property
    def _rows_of_wrong_length(self) -> list[int]:
        """Return the rows that have fewer or more cells than the table has columns."""
        width = len(self.kinds)
        other = np.flatnonzero(np.fromiter(map(len, self.rows), int) != width).tolist()
        return [i for i in other if len(self.rows[i]) < width or any(map(str.strip, self.rows[i][width:]))]

    def check_calculated(self, column: int) -> None:
        """Refuse a column of a workbook that has formulas without results."""
        if self.workbook and self.workbook.uncalculated.get(column, 0) >= self.lines[0]:
            raise uncalculated_error(f"{self.title(column)} of {self.name}")

    def words(self, column: int) -> list[str]:
        """Return the text of each cell of a column."""
        self.check_calculated(column)
        for index in self._rows_of_wrong_length:
            if not self._is_cell_trustworthy(column, index):
                count = max(i + 1 for i, word in enumerate(self.rows[index]) if word)
                raise CaseError(f"{self.place(index)}: {count} value(s), but other rows have {len(self.kinds)}")
        cells = list(map(str.strip, map(operator.itemgetter(column), self.rows)))
        joined = "".join(cells)
        return list(map(stripped_cell, cells)) if '"' in joined or "'" in joined else cells

    def _is_cell_trustworthy(self, column: int, index: int) -> bool:
        """Return whether a column's cell can be trusted in a row with too few or too many cells.

        A remark may be missing or may hold the separator, but no number may have slipped or been cut off.
        """
        row = self.rows[index]
        if len(row) < len(self.kinds):
            may_have_slipped = self.separator is None or (index == len(self.rows) - 1 and column == len(row) - 1)
            return column < len(row) and not (may_have_slipped and "number" in self.kinds[len(row) :])
        later = range(column + 1, len(self.kinds))
        remarks = next((i for i in later if self.kinds[i] in ("text", "blank")), len(self.kinds))
        return kind_of(stripped_cell(row[remarks])) == "text"

    @functools.cached_property
    def _sampled_rows(self) -> list[Row]:
        return [tuple(map(stripped_cell, row)) for row in self.rows[:: -(-len(self.rows) // _SAMPLED_ROWS)]]

    def sampled(self, column: int) -> list[str]:
        """Return some cells of a column, spread over the whole table."""
        return [row[column] for row in self._sampled_rows if column < len(row)]

    def numbers(self, column: int, account: Account, blanks: Collection[str] = ()) -> np.ndarray:
        """Return a column as numbers, with NaN where a cell is blank or holds one of the further `blanks`."""
        if self.kinds[column] in ("date", "clock"):
            raise CaseError(f"{self.title(column)} of {self.name} holds dates or times, not numbers")
        others = [i for i, kind in enumerate(self.kinds) if kind == "number" and i != column]
        marks = decimal_marks(word for i in others for word in self.sampled(i))
        return self._parse_numbers(self.words(column), self.lines, marks, account, blanks)

    def column(self, which: int | str) -> np.ndarray:
        """Return the numbers of a column, given its heading or its number from 1, and drop any warnings."""
        account = Account()
        return self.numbers(self.find(which, account), account)

    def all_numbers(self, account: Account, blanks: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Return all numbers of the table row after row, and the count in each row, since rows may differ in length."""
        for column in self.workbook.uncalculated if self.workbook else ():
            self.check_calculated(column)
        rows = [[word for word in map(stripped_cell, row) if word] for row in self.rows]
        counts = np.array(list(map(len, rows)))
        words = [word for row in rows for word in row]
        return self._parse_numbers(words, np.repeat(self.lines, counts).tolist(), set(), account, blanks), counts

    def _parse_numbers(
        self, words: list[str], lines: Sequence[int], marks: set[str], account: Account, blanks: Collection[str]
    ) -> np.ndarray:
        def place(index: int) -> str:
            return self.place(self.lines.index(lines[index]))

        words = ["" if word in blanks else word for word in words] if blanks else words
        if self.separator not in (",", "") and (doubt := check_points(words, place, marks, self.separator == ";")):
            account.warnings.append(doubt)
        return to_numbers(words, place, marks)

    def describe(self, used: Mapping[str, Sequence[int]], account: Account) -> None:
        """Record in an account which columns were used for what, their first and last cells, and what was skipped."""
        columns = [column for group in used.values() for column in group]
        account.facts += [f"{use}: {' and '.join(map(self.title, group))}" for use, group in used.items()]
        for end, index in (("first", 0), ("last", -1)):
            cells = [stripped_cell(self.rows[index][column]) for column in columns] or list(self.rows[index])
            account.facts.append(
                f"{end} of {len(self.rows):,} rows, on line {self.lines[index]}: {comma_list(cells, 6)}"
            )
        unused = [i for i, kind in enumerate(self.kinds) if i not in columns and (kind != "blank" or self.heading(i))]
        account.skipped += [*map(self.title, unused if columns else []), *self.skipped]


def uncalculated_error(what: str) -> CaseError:
    """Return the error for formulas whose results the workbook has not stored."""
    return CaseError(
        f"{what} has formulas without results; open it in a spreadsheet program to recalculate it, and save it"
    )


def without_unit(heading: str) -> str:
    """Return a heading without the part in brackets."""
    return re.sub(r"\s*[(\[].*", "", heading)
