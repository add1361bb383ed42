"""The interpretation of a table's headings: whether a column holds times, and which unit it has."""

import re
from dataclasses import dataclass, field

from darcyx.formats.tables.table import Table

_TIME_HEADING = re.compile(
    r"t|(?:date|time|elapsed|zeit|datum|temps|tijd|tiempo|fecha|stunde|tag|heure|jour)(?:time|stamp|n|e|s)?"
    r"|(?:sec|second|min|minute|hr|hour|day|week|month|year)s?"
)
_BRACKETED_TEXT = re.compile(r"[(\[]\s*((?:[^()\[\]]|\([^()]*\))+?)\s*[)\]]")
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


def names_time(table: Table, column: int) -> bool:
    """Return whether a column's heading says that it holds times."""
    first = re.split(r"[\W_]+", table.word(column))[0]
    # A capital T is a temperature or a transmissivity as often, and "min" may begin "min. level".
    return (
        bool(_TIME_HEADING.fullmatch(first))
        and table.heading(column)[:1] + first != "Tt"
        and not (first == "min" and table.word(column) != "min")
    )


def unit_hints(table: Table, column: int | None) -> UnitHints:
    """Return what a table says about the unit of a column, or of the whole table if `column` is None."""
    lines = table.above if column is not None else [*table.above, " ".join(table.header)]
    labelled = re.findall(r"(?i)\bunits?\s*[:=]\s*\[?([^\s,;\]]+)", "\n".join(lines))
    mentioned = [
        text for line in lines for text in _BRACKETED_TEXT.findall(line) + re.findall(r"\bin ([^\s,;]+)", line)
    ]
    mentioned = [text.rstrip(".") for text in mentioned]
    if column is None:
        return UnitHints(f"the heading of {table.name}", [], labelled + mentioned)
    heading = table.heading(column) if table.aligned else ""
    below = table.units[column] if column < len(table.units) else ""
    own = name_hints(f"{table.title(column)} of {table.name}", heading)
    implied = list(filter(None, [below, *own.implied, *labelled]))
    return UnitHints(own.source, own.stated + _BRACKETED_TEXT.findall(below), implied, mentioned)


def name_hints(source: str, name: str) -> UnitHints:
    """Return what a name such as `head_cm` or `Q (L/s)` says about its unit."""
    return UnitHints(
        source, _BRACKETED_TEXT.findall(name), list(filter(None, _unit_endings(_BRACKETED_TEXT.sub("", name).strip())))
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
