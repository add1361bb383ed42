"""The classification of a table's cells, and the conversion of a column of them to numbers."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from darcyx.formats.dates import IS_CLOCK, IS_DATE, Place
from darcyx.formats.errors import CaseError
from darcyx.formats.text import is_number, to_float

type Kind = Literal["blank", "number", "date", "clock", "text"]
type Row = tuple[str, ...]

BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?")
_MARKED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+(?:\.\d+)?|(?:\.\d{3})+(?:,\d+)?)")
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may be for decimals or for thousands
_THREE_DIGIT_INTEGER = re.compile(r"[-+]?[1-9]\d\d")


def stripped_cell(cell: str) -> str:
    """Return a cell's text without the blanks and quotes around it."""
    return cell.strip().strip("\"'").strip()


def kind_of(word: str) -> Kind:
    """Return whether a cell is blank, a number, a date, a clock time or text."""
    if word.lower() in BLANKS:
        return "blank"
    word = word.removesuffix("%").rstrip() if word[0].isdigit() or word[0] in "+-." else word
    if is_number(word.replace(",", ".")) or SPACED_THOUSANDS.fullmatch(word) or _MARKED_THOUSANDS.fullmatch(word):
        return "number"
    return "date" if IS_DATE.fullmatch(word) else "clock" if IS_CLOCK.fullmatch(word) else "text"


def decimal_marks(words: Iterable[str]) -> set[str]:
    """Return the decimal marks that these numbers use, judged by those in which a mark cannot separate thousands."""
    marks: set[str] = set()
    for word in words:
        mark = "," if "," in word else "." if "." in word else ""
        if mark and mark not in marks and not _AMBIGUOUS_NUMBER.fullmatch(word) and is_number(word.replace(",", ".")):
            marks.add(mark)
    return marks


def check_points(words: Sequence[str], place: Place, elsewhere: set[str], semicolons: bool) -> str | None:
    """Check whether a point, as in 1.200, may separate thousands in a table whose decimal mark could be the comma.

    Raise a CaseError if that is likely, return a warning if it is possible, and otherwise return None.
    """
    index = next((i for i, word in enumerate(words) if "." in word), None)
    if (
        index is None
        or not _AMBIGUOUS_NUMBER.fullmatch(words[index])
        or "." in decimal_marks(words)
        or elsewhere == {"."}
    ):
        return None
    doubt = f"{place(index)}: the point in '{words[index]}' may mark decimals or thousands"
    beside_hundreds = any(map(_THREE_DIGIT_INTEGER.fullmatch, words))
    if "," in elsewhere or (semicolons and beside_hundreds):
        raise CaseError(f"{doubt}; remove the thousands separators, or write all numbers with their decimals")
    return f"{doubt}, and is taken to mark decimals" if semicolons or beside_hundreds else None


def to_numbers(words: Sequence[str], place: Place, elsewhere: set[str]) -> np.ndarray:
    """Return a column of cells as numbers, with NaN for blanks. `elsewhere` holds the other columns' decimal marks."""
    joined = "".join(words)
    if "," in joined:
        _check_commas(words, place, elsewhere)
        words = [word.replace(",", ".") for word in words]
    try:
        if "_" not in joined:
            return np.array(words, dtype=float)
    except ValueError:
        pass  # some cell needs a closer look
    return np.array([_parse_number(word, index, place) for index, word in enumerate(words)], dtype=float)


def _check_commas(words: Sequence[str], place: Place, elsewhere: set[str]) -> None:
    """Raise a CaseError unless the commas in a column of numbers surely mark decimals."""
    index = next(i for i, word in enumerate(words) if "," in word)
    word = words[index]
    if kind_of(word) != "number":
        raise CaseError(f"{place(index)}: '{word[:40]}' is not a number")
    if any("." in other for other in words) or word.count(",") > 1:
        raise CaseError(f"{place(index)}: '{word}' and its like mix points and commas; remove the thousands separators")
    if "," not in decimal_marks(words) and elsewhere != {","} and _AMBIGUOUS_NUMBER.fullmatch(word):
        raise CaseError(f"{place(index)}: the comma in '{word}' may mark decimals or thousands; use decimal points")


def _parse_number(word: str, index: int, place: Place) -> float:
    try:
        return to_float(word)
    except ValueError:
        if word.lower() in BLANKS:
            return math.nan
    if word.endswith("%") and is_number(word[:-1]):
        return to_float(word[:-1]) / 100
    if SPACED_THOUSANDS.fullmatch(word):
        return float(re.sub("[ '’]", "", word))
    hint = "remove the thousands separators" if kind_of(word) == "number" else "if it marks a gap, name it in `missing`"
    raise CaseError(f"{place(index)}: '{word[:40]}' is not a number; {hint}")
