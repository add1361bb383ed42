"""Running the papers' examples, and comparing them with the published tables."""

import itertools
import math
from dataclasses import dataclass

from darcyx.case.case import load
from darcyx.case.shipped import problems_folder
from darcyx.studies.converge import Level, listed_levels, measure
from darcyx.studies.published import ORDER_SLACK, Column, Table
from darcyx.studies.teams import silenced_logger


@dataclass(frozen=True)
class Outcome:
    """The levels that were computed for one published table."""

    table: Table
    levels: list[Level]

    def misses(self, column: Column) -> list[str]:
        """Return a sentence for each demand on a column that the computed levels do not meet."""
        found = []
        order = self.levels[-1]["orders"].get(column.error, math.nan)
        if column.order is not None and not order >= column.order - ORDER_SLACK:
            found.append(f"{column.error} has order {order:.2f}, not {column.order:g}")
        for number, (level, published) in enumerate(zip(self.levels, column.published, strict=False), 1):
            ratio = level["errors"][column.error] / published
            if column.ratio and not column.ratio[0] <= ratio <= column.ratio[1]:
                found.append(f"{column.error} is {ratio:.3g} times the published value on level {number}")
        return found


def published_orders(column: Column) -> list[float | None]:
    """Return the orders between a column's published values.

    Every table halves its cell size or its step from row to row.
    """
    return [None, *(math.log2(coarse / fine) for coarse, fine in itertools.pairwise(column.published))]


def verify(table: Table, full: bool) -> Outcome:
    """Run the levels of a published table: all of them if `full`, and else only the quick ones."""
    levels: list[Level] = []
    with silenced_logger():
        for case in listed_levels(load(problems_folder() / "papers" / f"{table.case}.toml"))[
            : None if full else table.quick_levels
        ]:
            levels.append(measure(case, levels[-1] if levels else None, None, table.functional)[0])
    return Outcome(table, levels)
