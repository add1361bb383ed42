"""The output of the commands, which one rank prints. Progress is a bar on a terminal, and plain lines in a log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from darcyx.cli.launch import is_first_rank, write_out
from darcyx.report.page import cell_text

_LOG_INTERVAL = 30  # seconds


def say(text: str = "") -> None:
    """Print a line on the first rank."""
    if is_first_rank():
        write_out(sys.stdout, f"{text}\n")


def say_table(rows: Sequence[Sequence[Any]]) -> None:
    """Print rows as a table with aligned columns, on the first rank."""
    cells = [[cell_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say(("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))).rstrip())


class _LogPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "note" if record.levelno < logging.WARNING else "warning"
        label = "solving" if record.name == "darcyx.progress" else kind
        write_out(sys.stderr, f"{label}: {record.getMessage()}\n")


def print_notes() -> None:
    """Send the notes and warnings of darcyx's logger to the standard error stream."""
    logger = logging.getLogger("darcyx")
    logger.handlers, logger.propagate = [_LogPrinter()], False
    logger.setLevel(logging.INFO)


@contextmanager
def progress() -> Iterator[Callable[[float, str], None]]:
    """Yield a function that shows progress, given the fraction done and a few words."""
    columns = int(os.environ.get("DARCYX_TERMINAL", 0))  # under mpirun the terminal is behind a pipe
    if is_first_rank() and (columns or sys.stderr.isatty()):
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

        console = Console(stderr=True, force_terminal=True, width=columns or None)
        parts = (
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(*parts, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task("", total=1)
            yield lambda fraction, words: bar.update(task, completed=fraction, description=words)
        return
    last = [0, time.monotonic()]

    def line(fraction: float, words: str) -> None:
        if (tenth := int(10 * fraction + 1e-9)) > last[0] or time.monotonic() > last[1] + _LOG_INTERVAL:
            last[:] = tenth, time.monotonic()
            say(f"{fraction:4.0%}  {words}")

    yield line
