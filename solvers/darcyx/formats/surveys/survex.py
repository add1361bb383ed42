"""The reading of a cave's centre line from Survex's .3d format 8, which Therion and other programs write too."""

import io
import re
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.limits import MAX_GIS_BYTES
from darcyx.formats.maps.coordinates import CoordinateSystem, coordinate_system
from darcyx.formats.surveys.survey import Survey
from darcyx.formats.text import read_bytes

# The first byte of an item says what it is.
_NORMAL_STYLE, _LAST_STYLE, _MOVE, _FIRST_LEG, _FIRST_LABEL = 0x00, 0x04, 0x0F, 0x40, 0x80
_SKIPPED_ITEM_SIZES = {0x10: 0, 0x11: 2, 0x12: 3, 0x13: 4, 0x1F: 20}  # dates and errors
_CROSS_SECTION_SIZES = {0x30: 8, 0x31: 8, 0x32: 16, 0x33: 16}  # after a label
_NON_PASSAGE_FLAGS = {0x01: "surface", 0x04: "splay"}  # flags of a leg
_DUPLICATE, _SAME_LABEL, _EXTENDED_ELEVATION = 0x02, 0x20, 0x80

type Position = tuple[int, ...]  # in centimetres


def read_survex(path: Path, account: Account) -> Survey:
    """Return the underground legs of a .3d file as stations and links, in metres."""
    file = io.BytesIO(read_bytes(path, MAX_GIS_BYTES))
    kind, version, metadata, _ = (file.readline().strip(b"\r\n") for _ in range(4))
    if kind != b"Survex 3D Image File":
        raise CaseError(f"{path.name} is no .3d file of Survex")
    if version != b"v8":
        raise CaseError(f"{path.name} is not in Survex's format 8; process the survey again with cavern 1.2.7 or newer")
    try:
        if _read_exactly(file, 1)[0] & _EXTENDED_ELEVATION:
            raise CaseError(f"{path.name} is an extended elevation, and so has lost its true shape")
        legs = list(_read_legs(file))
    except (EOFError, KeyError):
        raise CaseError(f"{path.name} is damaged or cut short, at byte {file.tell()}") from None
    left_out = Counter(name for flags, *_ in legs for flag, name in _NON_PASSAGE_FLAGS.items() if flags & flag)
    passages = [leg for leg in legs if not leg[0] & sum(_NON_PASSAGE_FLAGS)]
    if not passages:
        raise CaseError(f"{path.name} has no underground leg")
    account.skipped += [f"{count} {name} leg(s)" for name, count in left_out.items()]
    if duplicates := sum(bool(flags & _DUPLICATE) for flags, *_ in passages):
        account.warnings.append(
            f"{path.name} marks {duplicates} leg(s) as duplicates. They are kept, since they often tie a passage in;"
            " where one runs beside another leg, that passage carries too much"
        )
    survey = Survey.of_lines([np.array(ends) / 100 for _, *ends in passages], lambda leg: f"{path.name}, leg {leg + 1}")
    code = re.search(rb"(?i)\0.*?epsg:(\d+)", metadata)
    named = coordinate_system(f"EPSG:{int(code[1])}") if code else None
    system = replace(named, height=1.0) if named and named.length == 1 else CoordinateSystem("a local grid", length=1.0)
    return replace(survey, lines=0 * survey.lines, system=system)


def _read_exactly(file: io.BytesIO, count: int) -> bytes:
    """Read exactly so many bytes, or raise EOFError."""
    if len(content := file.read(count)) < count:
        raise EOFError
    return content


def _skip_label(file: io.BytesIO) -> None:
    """Read past a station's label, which is stored as the letters to drop from the last label and those to add."""

    def count() -> int:
        short = _read_exactly(file, 1)[0]
        return short if short < 255 else int.from_bytes(_read_exactly(file, 4), "little")

    both = _read_exactly(file, 1)[0]
    _read_exactly(file, both & 0x0F if both else (count(), count())[1])


def _read_legs(file: io.BytesIO) -> Iterator[tuple[int, Position, Position]]:
    """Yield the flags, the start and the end of each leg in the file."""
    style, position = None, (0, 0, 0)
    while not (code := _read_exactly(file, 1)[0]) == style == _NORMAL_STYLE:
        if code <= _LAST_STYLE:
            style = code
        elif code == _MOVE:
            position = struct.unpack("<3i", _read_exactly(file, 12))
        elif code in _SKIPPED_ITEM_SIZES:
            _read_exactly(file, _SKIPPED_ITEM_SIZES[code])
        elif _FIRST_LEG <= code < _FIRST_LABEL:
            if not code & _SAME_LABEL:
                _skip_label(file)
            start, position = position, struct.unpack("<3i", _read_exactly(file, 12))
            yield code, start, position
        else:
            size = 12 if code >= _FIRST_LABEL else _CROSS_SECTION_SIZES[code]
            _skip_label(file)
            _read_exactly(file, size)
