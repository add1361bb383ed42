"""The account that a reader gives the user of how it understood a file."""

from dataclasses import dataclass, field


@dataclass
class Account:
    """The facts, notes and warnings from one use of one file.

    A part of a file that could change the answer is obeyed or refused. It is never just listed as skipped.
    """

    facts: list[str] = field(default_factory=list)  # what was understood, for `darcyx check`
    skipped: list[str] = field(default_factory=list)  # parts that cannot change the answer
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # guesses that may be wrong, but that existing cases may rely on


def comma_list(names: list[str], most: int = 12) -> str:
    """Join names with commas for a message, and only count those beyond the first `most`."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
