"""What a reader tells the user about a file."""

from dataclasses import dataclass, field


@dataclass
class Account:
    """Of one use of one file. Whatever could change the answer is obeyed or refused, and so never stands here."""

    facts: list[str] = field(default_factory=list)  # what was understood, for `darcyx check`
    skipped: list[str] = field(default_factory=list)  # parts that cannot change the answer
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # guesses that earlier cases rely on, and that may be wrong


def listed(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
