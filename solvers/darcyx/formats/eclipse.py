"""Grid properties from Eclipse keyword files and decks."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.limits import MAX_VALUES, available_memory
from darcyx.formats.text import find_file, read_text, to_float

_EDITS = {"COPY", "MULTIPLY", "ADD", "EQUALS", "MINVALUE", "MAXVALUE"}
_REGION_EDITS = {"COPYBOX", "COPYREG", "MULTIREG", "ADDREG", "EQUALREG", "OPERATE", "OPERATER"}
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|#.*|/|(?:(?!--)[^\s/'"])+""")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,7}")
_MAX_INCLUDES = 200

type Token = tuple[str, str]  # the word, and where it stands


def _tokens(path: Path, included: list[Path]) -> Iterator[Token]:
    included.append(path)
    if len(included) > _MAX_INCLUDES:
        raise CaseError(f"more than {_MAX_INCLUDES} INCLUDEs; does {path.name} include itself?")
    pending = ""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        where = f"{path.name}, line {number}"
        if pending == "TITLE" and line.strip():
            pending = ""
            continue
        for word in _TOKEN.findall(line):
            if word.startswith(("--", "#")):
                break
            if pending == "INCLUDE":
                name = word.strip("'\"") if word[0] in "'\"" else line[line.index(word) :].split()[0].rstrip("/")
                yield from _tokens(find_file(name, path.parent), included)
                pending = ""
                break
            if word.upper() in ("INCLUDE", "TITLE") and line.strip().startswith(word):
                pending = word.upper()
                continue
            yield word.strip("'\""), where
            if word == "/":  # the rest of the line is a comment
                break


@dataclass
class Deck:
    """The records of a deck, in order; `array` replays those that bear on one keyword."""

    name: str
    records: list[tuple[str, list[Token]]] = field(default_factory=list)
    dimensions: tuple[int, ...] | None = None

    @property
    def keywords(self) -> list[str]:
        edited = [words[key == "COPY"][0].upper() for key, words in self.records if key in _EDITS and len(words) > 1]
        arrays = [
            key
            for key, words in self.records
            if key not in _EDITS and words and key not in ("BOX", "DIMENS", "SPECGRID")
        ]
        return list(dict.fromkeys(arrays + edited))

    def array(self, keyword: str, shape: tuple[int, ...]) -> np.ndarray:
        """The keyword's values on a grid of (nx, ny, nz) cells, top layer first; NaN where none is given."""
        needed = {keyword}
        for key, words in reversed(self.records):
            if key == "COPY" and len(words) > 1 and words[1][0].upper() in needed:
                needed.add(words[0][0].upper())
        arrays = {name: np.full(shape[::-1], 1.0 if name == "ACTNUM" else math.nan) for name in needed}
        whole = [bound for count in shape for bound in (1, count)]
        box = edit_box = whole
        for key, words in self.records:
            names = [word.upper() for word, _ in words[:12]]
            if key in ("BOX", "ENDBOX"):
                box = edit_box = _box(words, whole, shape)
            elif key in _REGION_EDITS and needed.intersection(names):
                raise CaseError(f"{words[0][1]}: {key} is not supported; export {keyword} as a plain array")
            elif key in _EDITS and not words:
                edit_box = box
            elif key in _EDITS:
                if len(words) < 2:
                    raise CaseError(f"{words[0][1]}: a {key} record needs two items")
                # Bounds that a record leaves out are those of the record before it.
                edit_box = _box(words[2:], edit_box, shape)
                if names[key == "COPY"] in needed:
                    _edit(arrays, key, words, _slices(edit_box))
            elif key in needed:
                target, values = arrays[key][_slices(box)], _numbers(words)
                if values.size != target.size:
                    raise CaseError(
                        f"{key} in {self.name} has {values.size} values, but the grid has"
                        f" {' x '.join(map(str, target.shape[::-1]))} = {target.size} cells;"
                        " set `grid` if it differs from the mesh"
                    )
                values = values.reshape(target.shape)
                target[...] = np.where(np.isnan(values), target, values)
        return arrays[keyword].ravel()


def _edit(arrays: dict[str, np.ndarray], key: str, words: list[Token], box: tuple[slice, ...]) -> None:
    first = arrays[words[0][0].upper()][box]
    if key == "COPY":
        arrays[words[1][0].upper()][box] = first
        return
    operand = _numbers(words[1:2])[0]
    operations = {"MULTIPLY": np.multiply, "ADD": np.add, "MINVALUE": np.maximum, "MAXVALUE": np.minimum}
    first[...] = operand if key == "EQUALS" else operations[key](first, operand)


def _box(words: list[Token], default: list[int], shape: tuple[int, ...]) -> list[int]:
    given = _numbers(words)[:6]
    box = [int(given[i]) if i < given.size and np.isfinite(given[i]) else default[i] for i in range(6)]
    if not all(1 <= box[2 * axis] <= box[2 * axis + 1] <= shape[axis] for axis in range(3)):
        raise CaseError(f"{words[0][1]}: the box {box} does not lie in the grid {list(shape)}")
    return box


def _slices(box: list[int]) -> tuple[slice, ...]:
    return tuple(slice(box[2 * axis] - 1, box[2 * axis + 1]) for axis in (2, 1, 0))


def _numbers(words: list[Token]) -> np.ndarray:
    counts, values = [], []
    for word, where in words:
        count, star, value = word.rstrip(",").rpartition("*")
        try:
            if star and not (count.isdigit() and int(count) > 0):
                raise ValueError(count)
            counts.append(int(count) if star else 1)
            values.append(to_float(value) if value else math.nan)
        except ValueError:
            hint = "; Eclipse files use decimal points" if "," in word else ""
            raise CaseError(f"{where}: '{word[:40]}' is not a number{hint}") from None
    if sum(counts) > 1_000_000 and sum(counts) > (limit := min(MAX_VALUES, int(available_memory() / 32))):
        raise CaseError(f"{words[0][1]}: the repeats add up to more than the limit of {limit} values")
    return np.repeat(np.array(values, dtype=float), counts)


def read_deck(path: Path) -> Deck:
    deck = Deck(path.name)
    keyword: str | None = None
    words: list[Token] = []
    for word, where in _tokens(path, []):
        listing = keyword in _EDITS or keyword in _REGION_EDITS
        if word == "/":
            if keyword:
                deck.records.append((keyword, words))
            keyword, words = keyword if listing and words else None, []
        elif not listing and not words and _KEYWORD.fullmatch(word) and word.lower() not in ("nan", "inf"):
            keyword = word.upper()  # the keyword before it, if any, was a flag without data
            if keyword == "ENDBOX":
                deck.records.append((keyword, []))
        elif keyword:
            words.append((word, where))
    if keyword and words:  # the count of values tells whether the file was cut short
        deck.records.append((keyword, words))
    for key, words in deck.records:
        if key in ("DIMENS", "SPECGRID"):
            counts = _numbers(words[:3])[:3]
            if counts.size != 3 or not (np.isfinite(counts) & (counts >= 1)).all():
                raise CaseError(f"{path.name}: {key} needs three counts of cells")
            deck.dimensions = tuple(int(count) for count in counts)
    return deck
