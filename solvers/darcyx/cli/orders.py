"""The commands `darcyx converge` and `darcyx verify`, which show errors and orders of convergence."""

from pathlib import Path
from typing import Any

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)

# isort: split
from functools import partial

import numpy as np

from darcyx.assembly.parallel import on_root, world
from darcyx.case.case import Case, document_of, problem_of
from darcyx.cli.failures import FAILED
from darcyx.cli.messages import print_notes, say, say_table
from darcyx.formats.errors import CaseError, suggest
from darcyx.results.files import csv_text, write_text
from darcyx.studies.converge import Level, converge
from darcyx.studies.published import TABLES
from darcyx.studies.verify import published_orders, verify


def _level_size_cells(level: Level) -> list[Any]:
    """Return the table cells that give a level's numbers of cells and steps."""
    return ["x".join(map(str, level["cells"] or [level["cell_count"]])), level["steps"] or ""]


def _error_and_order_cells(error: float | None, order: float | None) -> list[str]:
    """Return the table cells that give an error and its order."""
    return ["" if error is None else f"{error:.4e}", "" if order is None else f"{order:.2f}"]


def _save_table_and_plot(
    stem: Path, title: str, levels: list[Level], names: list[str], published: dict[str, Any]
) -> None:
    """Write the errors and orders of all levels as a CSV file, and their plot as a PNG file."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    header = ["cells", "steps", *(f"{name}{part}" for name in names for part in ("", ".order"))]
    rows = [
        [*_level_size_cells(level), *(level[part].get(name) for name in names for part in ("errors", "orders"))]
        for level in levels
    ]
    write_text(Path(f"{stem}.csv"), csv_text([header, *rows]))
    axis, counts = "time steps", [level["steps"] for level in levels]
    if levels[0]["cells"] != levels[-1]["cells"]:
        axis, counts = "cells a side", [max(level["cells"]) for level in levels]
    elif levels[-1]["halvings"]:
        axis, counts = "cells along an edge of the first mesh", [2 ** level["halvings"] for level in levels]
    errors = {name: np.array([level["errors"][name] for level in levels]) for name in names}
    errors = {name: values for name, values in errors.items() if values.all()}  # the axis is logarithmic
    if errors:
        from darcyx.report.charts import convergence_figure  # loads Matplotlib

        convergence_figure(title, axis, counts, errors, published).png(Path(f"{stem}.png"))


def converge_case(case: Case, output: Path | None) -> None:
    """Solve a case on finer and finer levels, print their errors and orders, and save them if a folder is given."""
    print_notes()
    levels = converge(case)
    names = list(levels[0]["errors"])
    if problem_of(case).manufactured or problem_of(case).exact:
        _say_errors(levels, names)
    else:
        _say_values(levels, names)
    if output:
        on_root(
            world(),
            lambda: _save_table_and_plot(
                output / "convergence", document_of(case).title or problem_of(case).model, levels, names, {}
            ),
        )


def _say_errors(levels: list[Level], names: list[str]) -> None:
    rows = [
        [
            *_level_size_cells(level),
            *(
                cell
                for name in names
                for cell in _error_and_order_cells(level["errors"][name], level["orders"].get(name))
            ),
        ]
        for level in levels
    ]
    say_table([["cells", "steps", *(word for name in names for word in (name, "order"))], *rows])


def _say_values(levels: list[Level], names: list[str]) -> None:
    rows: list[list[Any]] = [["", "cells", "steps", "value", "estimated error", "order"]]
    for name in names:
        for level in levels:
            error, order = level["errors"][name], level["orders"].get(name)
            label = name if level is levels[0] else ""
            rows.append(
                [
                    label,
                    *_level_size_cells(level),
                    level["values"][name],
                    f"{error:.1e}",
                    _error_and_order_cells(None, order)[1],
                ]
            )
    say_table(rows)


def verify_tables(full: bool, only: str, output: Path) -> int:
    """Compute the papers' tables, print them beside the published values, and return the exit code."""
    tables = [table for table in TABLES if only.lower() in table.case]
    if not tables:
        raise CaseError(f"selects no table; {suggest(only, [table.case for table in TABLES])}", "--only")
    misses = []
    for table in tables:
        outcome = verify(table, full)
        say(f"\n{table.title}")
        rows: list[list[Any]] = [["error", "cells", "steps", "computed", "order", "published", "order", ""]]
        for column in table.columns:
            printed: list[Any] = [*zip(column.published, published_orders(column), strict=False)] or [
                (None, None)
            ] * len(outcome.levels)
            for level, pair in zip(outcome.levels, printed, strict=False):
                computed = _error_and_order_cells(level["errors"][column.error], level["orders"].get(column.error))
                rows.append(
                    [
                        column.error if level is outcome.levels[0] else "",
                        *_level_size_cells(level),
                        *computed,
                        *_error_and_order_cells(*pair),
                        "",
                    ]
                )
            rows[-1][-1] = "MISS" if outcome.misses(column) else "ok"
            misses += [f"{table.title}: {miss}" for miss in outcome.misses(column)]
        say_table(rows)
        published = {
            column.error: column.published[: len(outcome.levels)] for column in table.columns if column.published
        }
        names = [column.error for column in table.columns]
        on_root(
            world(), partial(_save_table_and_plot, output / table.case, table.title, outcome.levels, names, published)
        )
    say("\n" + "\n".join(misses or [f"All {len(tables)} table(s) are met."]) + f"\nThe plots are in {output}")
    return FAILED if misses else 0
