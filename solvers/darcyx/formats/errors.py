"""The error for bad input, and help with misspelt names."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class CaseError(ValueError):
    """A mistake in a case, or in a file that it names. The message gives the file, the key and the cause.

    Attributes:
        cause: What is wrong, and often how to mend it.
        key: The dotted path of the key, or "" if the mistake is not in one key.
        file: The case file, or "" for a case that was made in Python.
    """

    def __init__(self, cause: str, key: str = "", file: str = "") -> None:
        super().__init__(cause, key, file)
        self.cause, self.key, self.file = cause, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.cause) if part)


@contextmanager
def blame(key: str = "", file: object = None) -> Iterator[None]:
    """Add the key and the case file to errors that do not name theirs yet."""
    try:
        yield
    except CaseError as error:
        raise CaseError(error.cause, error.key or key, error.file or str(file or "")) from None


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known name, and the list of all."""
    names = list(known)
    lowered = {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1)
    hint = f"did you mean '{lowered[nearest[0]]}'? " if nearest else ""
    return f"{hint}There are: {', '.join(names) or 'none'}"


def match(name: str, known: Iterable[str], what: str, key: str = "") -> str:
    """Return the known name that `name` spells, in any letter case if that is unambiguous, or raise a CaseError."""
    names = list(known)
    if name in names:
        return name
    alike = [other for other in names if other.lower() == name.strip().lower()]
    if len(alike) != 1:
        raise CaseError(f"unknown {what} '{name}'; {suggest(name, names)}", key)
    return alike[0]
