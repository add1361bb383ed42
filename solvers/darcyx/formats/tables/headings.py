"""The interpretation of a table's headings: whether a column holds times, and which unit it has."""

import re
from dataclasses import dataclass, field, replace
from typing import Literal

from darcyx.formats.tables.cells import BLANKS
from darcyx.formats.tables.table import Table
from darcyx.formats.text import is_number, to_float

_TIME_HEADING = re.compile(
    r"t|(?:date|time|elapsed|zeit|datum|temps|tijd|tiempo|fecha|stunde|tag|heure|jour)(?:time|stamp|n|e|s)?"
    r"|(?:sec|second|min|minute|hr|hour|day|week|month|year)s?"
)
_BRACKETED_TEXT = re.compile(r"[(\[]\s*((?:[^()\[\]]|\([^()]*\))+?)\s*[)\]]")
DATUM_PATTERN = r"(?:a\.?m?\.?s\.?l\.?|msl|aod|ahd|nap|nh?n|navd ?(?:88)?|ngvd ?(?:29)?|bg[sl]|btoc)"
_LABELLED_UNIT = re.compile(r"(?i)\bunits?\s*[:=]\s*\[?([^\s,;\]]+)")
_UNIT_HEADING = re.compile(r"(?:\w+[ _])?(?:units?|uom|einheit|eenheid)(?:[ _]of[ _]measure\w*|[ _]code)?")
# At the end of a name these are more often something else: an inlet, a well's letter, a minimum.
_UNLIKELY_UNIT_SUFFIXES = {"in", "a", "y", "t", "g", "l", "D", "P", "N", "L", "H", "S", "A", "T", "Y", "G"}


@dataclass(frozen=True)
class UnitHints:
    """The texts that may name the unit of some values, from the surest to the vaguest.

    Which of them are units is decided later, when the expected dimension is known.
    """

    source: str = ""  # for messages
    stated: list[str] = field(default_factory=list)  # where a unit belongs, as in brackets
    implied: list[str] = field(default_factory=list)  # such as the end of the name `head_cm`
    mentioned: list[str] = field(default_factory=list)  # in a title or a comment
    by_part: list[str] = field(default_factory=list)  # of single rows or downloads, which must all agree
    height_unit: str = ""  # that of a map's vertical coordinate system
    has_text: bool = False  # whether there is any text in which a unit could stand
    # Whether "all" or "some" cells show a percent sign, or may "perhaps" do so in a workbook that does not say.
    percentages: Literal["", "all", "some", "perhaps"] = ""


def names_time(table: Table, column: int) -> bool:
    """Return whether a column's heading says that it holds times."""
    first = re.split(r"[\W_]+", table.word(column))[0]
    # A capital T is a temperature or a transmissivity as often, and "min" may begin "min. level".
    return (
        bool(_TIME_HEADING.fullmatch(first))
        and table.heading(column)[:1] + first != "Tt"
        and not (first == "min" and table.word(column) != "min")
    )


def preamble_hints(name: str, lines: list[str]) -> UnitHints:
    """Return what the titles and comments above a file's numbers say about their unit."""
    mentioned = _LABELLED_UNIT.findall("\n".join(lines)) + [
        text.rstrip(".")
        for line in lines
        for text in _BRACKETED_TEXT.findall(line) + re.findall(r"\bin ([^\s,;]+)", line)
    ]
    return UnitHints(
        f"the heading of {name}", mentioned=mentioned, has_text=bool(re.search(r"[^\W\d]", "".join(lines)))
    )


def unit_hints(table: Table, column: int | None) -> UnitHints:
    """Return what a table says about the unit of a column, or of the whole table if `column` is None."""
    if column is None:
        return preamble_hints(table.name, [*table.above, " ".join(table.header)])
    above = preamble_hints(table.name, table.above)
    own = name_hints(f"{table.title(column)} of {table.name}", table.heading(column) if table.aligned else "")
    below = "".join(table.units[column : column + 1])
    is_unit = below and not re.fullmatch(r"-+|\d+[sdn]", below)  # a rule, or the width of a column of the USGS
    of_column, of_any = _labelled_units(table, column)
    return replace(
        own,
        stated=own.stated + (_BRACKETED_TEXT.findall(below) or [below] * bool(is_unit)),
        by_part=list(dict.fromkeys(of_column + _units_in_rows(table, column))),
        implied=own.implied + of_any,
        mentioned=own.mentioned + above.mentioned,
        has_text=own.has_text or above.has_text or bool(below),
        percentages=_percentages(table, column),
    )


def _labelled_units(table: Table, column: int) -> tuple[list[str], list[str]]:
    """Return the units in lines such as "UNIT: ft": those below this column's name, and those below that of none."""
    names, of_column, of_any = [table.word(other) for other in range(len(table.kinds))], [], []
    # Solinst's older programs put the unit on a line of its own.
    lines = re.sub(r"(?im)^\s*unit\s*\n", "unit: ", "\n".join(table.above)).split("\n")
    for before, line in zip(["", *lines], lines, strict=False):
        if (name := before.strip().lower()) and name in names:
            of_column += _LABELLED_UNIT.findall(line) * (name == names[column])
        else:
            of_any += _LABELLED_UNIT.findall(line)
    return of_column, of_any


def _units_in_rows(table: Table, column: int) -> list[str]:
    """Return the texts in a column of units that follows this one, or that is the only one for the only numbers."""
    found = [i for i, kind in enumerate(table.kinds) if kind == "text" and _UNIT_HEADING.fullmatch(table.word(i))]
    is_alone = len(found) == 1 and table.kinds.count("number") == 1
    chosen = found if is_alone else [i for i in found if i == column + 1]
    return [word for i in chosen for word in dict.fromkeys(table.words(i)) if word.lower() not in BLANKS]


def _percentages(table: Table, column: int) -> Literal["", "all", "some", "perhaps"]:
    words = [word for word in table.sampled(column) if word.lower() not in BLANKS]
    if shown := sum(word.endswith("%") for word in words):
        return "all" if shown == len(words) else "some"
    is_small = all(is_number(word) and abs(to_float(word)) <= 1 for word in words)
    return "perhaps" if is_small and table.workbook and not table.workbook.shows_percentages else ""


def name_hints(source: str, name: str) -> UnitHints:
    """Return what a name such as `head_cm`, `wl_ft_navd88` or `Q (L/s)` says about its unit."""
    bare = re.sub(rf"(?i)(?<=\w)[_\s]{DATUM_PATTERN}$", "", _BRACKETED_TEXT.sub("", name).strip())
    words = re.findall(r"[A-Z]?[a-z]+", bare)[1:]
    return UnitHints(
        source, _BRACKETED_TEXT.findall(name), list(filter(None, _unit_endings(bare))), words, has_text=bool(name)
    )


def _unit_endings(name: str) -> list[str]:
    """Return the endings of a name that may be its unit, longest first: `rain_mm_d` gives mm/d, and then d."""
    if since := re.match(r"(\w+) since ", name):
        return [since[1]]
    words = re.split(r"[_,\s]+", re.sub(r"^([^\W\d]\w*)\s*/\s*(?=\S+$)", r"\1 ", name) if name.count("/") > 1 else name)
    endings = ["/".join(word for word in words[i:] if word != "per") for i in range(len(words))]
    endings += re.findall(r"^\w+\s*/\s*(\S+)$", name)  # t/min, as physicists write it
    single_letter = len(name) == 1
    return [text for text in endings if text not in _UNLIKELY_UNIT_SUFFIXES and not single_letter]
