"""The conversion of nested tables to dotted paths."""

from collections.abc import Mapping
from typing import Any


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the values of nested tables in one table, keyed by dotted paths such as "time.step"."""
    flat: dict[str, Any] = {}
    for key, item in table.items():
        flat |= flattened(item, f"{prefix}{key}.") if isinstance(item, Mapping) else {f"{prefix}{key}": item}
    return flat
