"""The commands `darcyx sweep` and `darcyx fit`."""

import sys
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from darcyx.case.case import problem_of
from darcyx.cli.failures import FAILED, RESUMABLE
from darcyx.cli.launch import Interrupts, is_first_rank, write_out
from darcyx.cli.messages import print_notes, say, say_table
from darcyx.cli.worker import Worker

if TYPE_CHECKING:
    from darcyx.case.case import Case


def sweep_case(
    case: "Case", vary: dict[str, str], output: Path, shard: tuple[int, int], deadline: float, options: dict[str, Any]
) -> int:
    """Run a sweep, print a line for each member, and return the exit code."""
    signalled = Interrupts()
    from darcyx.studies.sweep import sweep

    def interrupted() -> bool:
        return signalled() or time.monotonic() > deadline

    def show(row: dict[str, Any]) -> None:
        values = ", ".join(f"{key}={row[key]}" for key in list(row)[: list(row).index("status")])
        error = f": {row['error'].splitlines()[0]}" if "error" in row else ""
        write_out(sys.stdout, f"{row['status']:9}  {values}{error}\n")

    with closing(Worker()) as worker:
        rows = sweep(
            case, vary, output, shard=shard, progress=show, interrupted=interrupted, _run_alone=worker.run, **options
        )
    _say_totals(rows, output)
    own = list({row["run"]: row["status"] for row in rows}.values())[shard[0] % shard[1] :: shard[1]]
    return RESUMABLE if set(own) - {"completed", "failed"} else FAILED if "failed" in own else 0


def _say_totals(rows: list[dict[str, Any]], output: Path) -> None:
    counts = ", ".join(f"{count} {status}" for status, count in Counter(row["status"] for row in rows).items())
    warned = sum(bool(row.get("warnings")) for row in rows)
    say(
        f"{counts}{f' ({warned} with warnings)' if warned else ''};"
        f" see {output / 'sweep.csv'} and {output / 'report.html'}"
    )


def collect_sweep(folder: Path) -> int:
    """Write a sweep's table and report from what its folder holds, and return the exit code."""
    from darcyx.studies.sweep import collect

    rows = collect(folder) if is_first_rank() else []
    _say_totals(rows, folder)
    return FAILED if any(row["status"] != "completed" for row in rows) else 0


def fit_case(case: "Case", output: Path, options: dict[str, Any]) -> None:
    """Fit a case's parameters to its observations, and print the progress and the estimates."""
    from darcyx.report.accuracy import parameter_rows
    from darcyx.report.shown import DisplayUnits
    from darcyx.studies.fit import fit

    shown = DisplayUnits.for_problem(problem_of(case))
    quantity = next((item.quantity for item in problem_of(case).observations[::-1] if item.series.times.size), "")

    def show(values: dict[str, Any], rmse: float) -> None:
        say(
            f"RMSE {shown.difference(quantity, rmse):<11.6g} "
            + ", ".join(f"{key}={value}" for key, value in values.items())
        )

    print_notes()
    found = fit(case, output, progress=show, **options)
    say_table(parameter_rows(found))
    say(
        f"{found['status']} after {found['runs']} runs, RMSE {shown.difference(quantity, found['rmse']):.4g}"
        f" {shown.unit(quantity)};"
        f" see {output / 'report.html'}"
    )
