"""The parsing of a deck's files into keywords and their records. Nothing is evaluated here."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_values
from darcyx.formats.text import find_file, is_number, read_text, to_float

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
EDIT_KEYWORDS = ("COPY", "MULTIPLY", "ADD", "EQUALS", "MINVALUE", "MAXVALUE")
OTHER_EDITS = ("COPYBOX", "COPYREG", "MULTIREG", "ADDREG", "EQUALREG", "OPERATE", "OPERATER")
# Keywords whose records go on up to an empty one.
_RECORD_LIST_KEYWORDS = (*EDIT_KEYWORDS, *OTHER_EDITS, "FAULTS", "MULTFLT")
_KEYWORD_PATTERN = re.compile(r"(?!(?i:nan|inf)\b)[A-Za-z][A-Za-z0-9_]*-?(?=\s|$)")
_REPORT_KEYWORD = re.compile(r"RPT(?!ONLY|RUNSP|ISOL|NOSIM)\w*")  # one record, which names other keywords
_WELL_KNOWN_KEYWORD = re.compile(
    rf"PERM[XYZ]|PORO|NTG|ACTNUM|MULT[XYZ]-?|D[XYZ]V?|TOPS|BOX|ENDBOX|{'|'.join(_RECORD_LIST_KEYWORDS)}"
)
_BEFORE_COMMENT = re.compile(r"""(?:'[^']*'|"[^"]*"|-(?!-)|[^-#])*""")  # up to a comment
_BEFORE_SLASH = re.compile(r"""(?:'[^']*'|"[^"]*"|[^/])*""")
_ITEM_PATTERN = re.compile(r"""(?:'[^']*'|"[^"]*"|[^\s,'"])+""")
_MAX_INCLUDES = 2000
_MAX_RECORD_ITEMS = 100  # the longest record, other than an array

type Line = tuple[str, int, str]  # the file's name, the line's number, and its text without the comment


@dataclass
class Record:
    """The lines of one record of a keyword, up to its closing slash."""

    lines: list[Line] = field(default_factory=list)

    @property
    def where(self) -> str:
        return f"{self.lines[0][0]}, line {self.lines[0][1]}"

    def items(self) -> list[str]:
        """Return the record's items with repeats such as 3*1 written out. A defaulted item is an empty text."""
        items: list[str] = []
        for word in _ITEM_PATTERN.findall(" ".join(text for *_, text in self.lines))[:_MAX_RECORD_ITEMS]:
            count, star, value = word.partition("*")
            repeated = (
                [value] * min(int(count or 1), _MAX_RECORD_ITEMS) if star and (count or "1").isdigit() else [word]
            )
            items += [item.strip("'\"").strip() for item in repeated]
        return items

    def numbers(self) -> np.ndarray:
        """Return the record as an array of numbers, with NaN for defaulted values."""
        text = " ".join(text for *_, text in self.lines)
        if "*" not in text and "_" not in text:
            try:
                return np.array(text.split(), dtype=float)
            except ValueError:
                pass  # Fortran's exponents, or a mistake whose line is found below
        runs = [_count_and_value(word, line) for line in self.lines for word in line[2].split()]
        check_values(sum(count for count, _ in runs), f"{self.where}: with its repeats, the array")
        return np.repeat(np.array([value for _, value in runs], dtype=float), [count for count, _ in runs])


def _count_and_value(word: str, line: Line) -> tuple[int, float]:
    """Return the count and the value of an item such as 20*0.3."""
    count, star, value = word.rstrip(",").rpartition("*")
    try:
        if star and (count or value) and not (count.isdigit() and int(count) > 0):
            raise ValueError(count)
        return int(count or 1), to_float(value.strip("'\"")) if value else math.nan
    except ValueError:
        hint = "; Eclipse files use decimal points" if "," in word else ""
        raise CaseError(f"{line[0]}, line {line[1]}: '{word[:40]}' is not a number{hint}") from None


@dataclass
class Keyword:
    """One keyword of a deck, with its place and its records."""

    name: str
    section: str  # empty in a file without sections
    where: str
    records: list[Record] = field(default_factory=list)


class _DeckFiles:
    """Yields the lines of a deck that count, obeying INCLUDE, PATHS, SKIP, ENDINC and END."""

    def __init__(self, main: Path) -> None:
        self._main, self._ended = main, False
        self.opened: list[Path] = []
        self._aliases: dict[str, str] = {}

    def lines(self, path: Path, within: tuple[Path, ...] = ()) -> Iterator[Line]:
        self.opened.append(path)
        if path in within or len(self.opened) > _MAX_INCLUDES or len(within) > 50:
            raise CaseError(f"{path.name} includes itself, or the deck has more than {_MAX_INCLUDES} INCLUDEs")
        lines = self._own_lines(path)
        for line in lines:
            word, rest = _first_word(line[2])
            if word == "INCLUDE":
                named = rest if rest[:1] in ("'", '"') or rest.endswith("/") else next(lines, line)[2]
                yield from self.lines(self._find_included_file(named, path), (*within, path))
            elif word == "PATHS":
                for *_, text in lines:
                    items = Record([(*line[:2], text)]).items()
                    if text.startswith("/"):
                        break
                    self._aliases[items[0]] = items[1] if len(items) > 1 else ""
            elif word == "TITLE":
                next(lines, None)
            elif word == "ENDINC":
                return
            elif word == "END" and (not rest or line[2].startswith("END")):
                self._ended = True
            else:
                yield line
            if self._ended:
                return

    @staticmethod
    def _own_lines(path: Path) -> Iterator[Line]:
        skipping, name = False, path.name
        for number, text in enumerate(read_text(path).split("\n"), 1):
            if "--" in text or "#" in text:
                text = _BEFORE_COMMENT.match(text)[0]  # type: ignore[index]
            text = text.strip()
            word = _first_word(text)[0]
            if word in ("SKIP", "SKIP100", "SKIP300", "ENDSKIP"):
                skipping = word in ("SKIP", "SKIP100") or (skipping and word == "SKIP300")
            elif text and not skipping:
                yield name, number, text
        if skipping:
            raise CaseError(f"{name} has a SKIP without its ENDSKIP")

    def _find_included_file(self, text: str, including: Path) -> Path:
        quoted = re.match(r"""'([^']*)'|"([^"]*)\"""", text)
        name = (quoted[1] or quoted[2] or "").strip() if quoted else text.split()[0].rstrip("/")
        name = re.sub(r"\$(\w+)", lambda found: self._aliases.get(found[1], found[0]), name)
        try:
            return find_file(name, self._main.parent)
        except CaseError as error:
            try:  # no simulator looks there, but earlier cases may
                return find_file(name, including.parent)
            except CaseError:
                raise CaseError(f"INCLUDE in {including.name}: {error.cause}") from None


def included_files(path: Path) -> list[Path]:
    """Return all files that a deck includes, directly or through one another."""
    files = _DeckFiles(path)
    for _ in files.lines(path):
        pass
    return files.opened[1:]


def _first_word(text: str) -> tuple[str, str]:
    """Split a line into the keyword that begins it, in capitals, and the rest."""
    found = _KEYWORD_PATTERN.match(text) if text[:1].isalpha() else None
    return (found[0].upper(), text[found.end() :].strip()) if found else ("", text)


def _holds_only_numbers(text: str) -> bool:
    words = text.partition("/")[0].replace(",", " ").split()
    return bool(words) and all(is_number(word.rpartition("*")[2] or "0") for word in words)


def read_keywords(path: Path) -> list[Keyword]:
    """Return all keywords of a deck and its included files, in order."""
    keywords: list[Keyword] = []
    section, record = "", Record()
    waiting = False  # whether records of the last keyword are due, which may look like keywords themselves
    for file, number, text in _DeckFiles(path).lines(path):
        name, rest = _first_word(text)
        if name and not waiting:
            known = _WELL_KNOWN_KEYWORD.fullmatch(name) or name in SECTIONS
            if record.lines and known and not rest and section != "SUMMARY":
                raise CaseError(f"{record.where}: {keywords[-1].name} has no closing slash before {name}")
            if (not record.lines and (known or "/" not in rest or _holds_only_numbers(rest))) or name == "SCHEDULE":
                section, record = name if name in SECTIONS else section, Record()
                keywords.append(Keyword(name, section, f"{file}, line {number}"))
                waiting = section != "SUMMARY" and (
                    name in _RECORD_LIST_KEYWORDS or bool(_REPORT_KEYWORD.fullmatch(name))
                )
                # The rest of a keyword's line is a comment, but hand-made files put their data there.
                text = rest if _holds_only_numbers(rest) or (waiting and rest.endswith("/")) else ""
        if not keywords or not text:
            continue
        data = _BEFORE_SLASH.match(text)[0] if "/" in text else text  # type: ignore[index]
        if data.strip():
            record.lines.append((file, number, data))
        if data != text:
            waiting = waiting and keywords[-1].name in _RECORD_LIST_KEYWORDS and bool(record.lines)
            keywords[-1].records += [record] if record.lines else []
            record = Record()
    if record.lines:  # the count of values tells whether the file was cut short
        keywords[-1].records.append(record)
    return keywords
