"""Joining messages that say the same of many wells, probes or boundaries."""

import re

from darcyx.formats.account import listed

_MOST_ALIKE = 3  # up to this many messages of one kind are shown one by one
_KEY = re.compile(r"\b(?:well|probe|boundary|pipe)\.[^\s,;:]+")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def grouped(messages: list[str]) -> list[str]:
    """Return the messages without repeats.

    A large group that differs only in keys and numbers is merged into its first.
    """
    groups: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        groups.setdefault(_NUMBER.sub("#", _KEY.sub("#", message)), []).append(message)
    found = []
    for first, *others in groups.values():
        if len(others) < _MOST_ALIKE:
            found += [first, *others]
            continue
        keys = list(dict.fromkeys(key[0] for message in others if (key := _KEY.search(message))))
        found.append(f"{first} ({len(others)} more like this" + f", for {listed(keys, 20)}" * bool(keys) + ")")
    return found
