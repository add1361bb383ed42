"""The base class of distributed sources, and the choice of the sources that a case's [source] section asks for."""

import functools
from typing import ClassVar

from darcyx.models.components.component import Component, subclasses_in
from darcyx.models.components.context import Context


class Source(Component):
    """The source or sink that one key of the [source] section describes."""

    key: ClassVar[str]


@functools.cache
def _source_classes() -> dict[str, type[Source]]:
    return {found.key: found for found in subclasses_in(__package__, Source)}  # type: ignore[type-abstract]


def sources(context: Context) -> list[Source]:
    """Return the sources of a case, in the order of their columns in the budget."""
    return [_source_classes()[key](context) for key in context.problem.source_keys]
