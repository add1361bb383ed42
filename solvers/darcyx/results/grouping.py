"""Joining messages that say the same of many wells, probes or boundaries."""

import re

from darcyx.formats.account import comma_list

_MAX_SHOWN_ALIKE = 3  # up to this many messages of one kind are shown one by one
_CASE_KEY_PATTERN = re.compile(r"\b(?:well|probe|boundary|pipe)\.[^\s,;:]+")
_NUMBER_PATTERN = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")


def grouped_messages(messages: list[str]) -> list[str]:
    """Return the messages without repeats.

    A large group that differs only in keys and numbers is merged into its first.
    """
    groups: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        groups.setdefault(_NUMBER_PATTERN.sub("#", _CASE_KEY_PATTERN.sub("#", message)), []).append(message)
    found = []
    for first, *others in groups.values():
        if len(others) < _MAX_SHOWN_ALIKE:
            found += [first, *others]
            continue
        keys = list(dict.fromkeys(key[0] for message in others if (key := _CASE_KEY_PATTERN.search(message))))
        found.append(f"{first} ({len(others)} more like this" + f", for {comma_list(keys, 20)}" * bool(keys) + ")")
    return found
