"""The one place where users' files become text, and text becomes numbers."""

import codecs
import re
from pathlib import Path

from darcyx.formats.errors import CaseError
from darcyx.formats.limits import check_bytes

NUMBER_PATTERN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put in the place of ASCII: minus, no-break spaces, invisible marks, DOS end of file.
_TYPESET_TO_ASCII = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": ""}
_TYPESET_TO_ASCII |= dict(zip("（）［］", "()[]", strict=True))  # of East Asian keyboards


def find_file(name: str, folder: Path) -> Path:
    """Resolve a path as a case spells it, also with Windows separators or in another letter case."""
    for spelling in (name, name.replace("\\", "/")):
        path = folder / Path(spelling).expanduser()
        if path.is_file():
            return path.resolve()
    if path.parent.is_dir():
        alike = [other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()]
        if len(alike) == 1 and alike[0].is_file():
            return alike[0].resolve()
    raise CaseError(f"there is no file {path}")


def sibling(path: Path, name: str) -> Path | None:
    """Return the file of this name beside `path`, in any letter case, or None."""
    return next((other for other in sorted(path.parent.iterdir()) if other.name.lower() == name.lower()), None)


def read_bytes(path: Path, limit: float | None = None) -> bytes:
    """Return a file's content, after checking its size against the limit."""
    try:
        check_bytes(path.name, path.stat().st_size, limit)
        return path.read_bytes()
    except OSError as error:
        raise CaseError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path, limit: float | None = None) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows Latin-1, with any line ending."""
    raw = read_bytes(path, limit)
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if raw.startswith(mark)][:1]
    if not encodings and raw[:2000].count(0) > len(raw[:2000]) // 4:
        encodings = ["utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", "cp1252", "latin-1"):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text.rstrip("\0"):
            return without_typography(re.sub(r"\r+\n?", "\n", text.rstrip("\0")) if "\r" in text else text.rstrip("\0"))
    raise CaseError(f"{path.name} is not a text file; save it as plain text or CSV")


def without_typography(text: str) -> str:
    """Replace typeset characters, such as the minus sign and the no-break space, with their ASCII forms."""
    for typeset, ascii_ in _TYPESET_TO_ASCII.items():
        text = text.replace(typeset, ascii_)
    return text


def to_float(word: str) -> float:
    """Return the number in a word, which may have Fortran's D exponent, or raise ValueError."""
    if "_" in word:
        raise ValueError(word)
    try:
        return float(word)
    except ValueError:
        return float(word.lower().replace("d", "e"))


def is_number(word: str) -> bool:
    try:
        to_float(word)
    except ValueError:
        return False
    return True
