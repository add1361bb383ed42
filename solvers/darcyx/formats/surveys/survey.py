"""Stations and the straight links between them, whatever file they came from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from darcyx.formats.maps.coordinates import CoordinateSystem
from darcyx.formats.tables.headings import UnitHints


@dataclass(frozen=True)
class Column:
    """A column of values for the links. It is read only on demand, so that a fault in an unused one does no harm."""

    word: str  # its heading in lower case, without a unit
    title: str
    read: Callable[[], np.ndarray]  # a value for each link
    hints: UnitHints
    number: int | None = None  # in a table of links, from 1


@dataclass(frozen=True, eq=False)
class Survey:
    """A network of stations and straight links, with the columns of values that its file holds."""

    points: np.ndarray  # two or three coordinates each
    links: np.ndarray
    lines: np.ndarray  # the polyline that each link belongs to; the loose end of one may be meant to meet another
    place: Callable[[int], str]  # names where a link stands in its file, for messages
    columns: list[Column] = field(default_factory=list)
    hints: list[UnitHints] = field(default_factory=list)  # what the file says about the unit of each coordinate
    system: CoordinateSystem | None = None

    @classmethod
    def of_lines(cls, lines: list[np.ndarray], place: Callable[[int], str]) -> Self:
        """Return the survey of these polylines. `place` names a polyline by its index, for messages."""
        counts = np.array([len(line) for line in lines])
        starts = np.delete(np.arange(counts.sum()), np.cumsum(counts) - 1)
        numbers = np.repeat(np.arange(len(lines)), counts - 1)
        return cls(np.vstack(lines), np.column_stack([starts, starts + 1]), numbers, lambda link: place(numbers[link]))
