"""Line charts of runs, fits, sweeps and convergence studies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from darcyx.results.drawing import legend, logarithmic, panels, time_axis
from darcyx.results.files import Columns

type Comparison = dict[str, np.ndarray]  # by column: rows of time, observed and simulated value


def unit_of(column: str, summary: dict[str, Any]) -> str:
    """Of a column of the tables, or a dotted name from a summary."""
    units, words = summary.get("units", {}), column.split(".")
    if column in summary.get("inflow", {}) or words[0] == "inflow" or column == "budget.exchange":
        return str(units.get("rate", ""))
    if words[0] == "seconds" or column == "time":
        return "s"
    found = [units.get(word) or units.get(word[:-2]) for word in words[1:] if words[0] != "errors"]
    return next((unit for unit in reversed(found) if unit), "")


def _label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def history_figure(
    summary: dict[str, Any], probes: Columns, budget: Columns, steps: Columns, observed: Comparison
) -> Figure:
    potential = next(iter(summary["units"]))
    wanted = [f"{name}.{potential}" for name in summary["probes"]] + list(observed)
    groups: dict[str, list[str]] = {}
    for column in dict.fromkeys(column for column in wanted if column in probes):
        groups.setdefault(column.rpartition(".")[2], []).append(column)
    count = len(groups) + 2
    with panels(math.ceil(count / 2), 2, 5.4, 3.3) as (figure, all_axes):
        tables = [
            (probes, columns, _label(field, unit_of(columns[0], summary)), "probes")
            for field, columns in groups.items()
        ]
        flows = [name for name in budget if name not in ("time", "imbalance")]
        tables.append(
            (budget, flows, _label("rate", summary["units"]["rate"]), "budget: inflows, and the gain in storage")
        )
        for axes, (table, columns, label, title) in zip(all_axes, tables, strict=False):
            size = time_axis(axes, table["time"])
            for column in columns:
                name = column.rpartition(".")[0] if table is probes else column
                (line,) = axes.plot(table["time"] / size, table[column], "--" if column == "storage" else "-", gid=name)
                if column in observed:
                    axes.plot(
                        observed[column][:, 0] / size,
                        observed[column][:, 1],
                        "o",
                        ms=3,
                        mfc="none",
                        color=line.get_color(),
                    )
            axes.set(ylabel=label, title=title + (" (circles: observed)" if set(columns) & set(observed) else ""))
            legend(axes)
        axes = all_axes[count - 1]
        size = time_axis(axes, steps["time"])
        for name in ("nonlinear", "linear"):
            axes.plot(steps["time"] / size, np.diff(steps[name], prepend=0), drawstyle="steps-pre", gid=name)
        axes.set(ylabel="iterations a step", title="solver", ylim=(0, None))
        legend(axes)
        for axes in all_axes[count:]:
            axes.remove()
    return figure


def fit_figure(observed: Comparison, units: dict[str, str]) -> Figure:
    kinds = list(dict.fromkeys(units.values()))
    with panels(len(kinds), 2, 5.4, 3.6) as (figure, all_axes):
        for unit, left, right in zip(kinds, all_axes[::2], all_axes[1::2], strict=True):
            chosen = {column: rows for column, rows in observed.items() if units[column] == unit}
            all_times = np.concatenate([rows[:, 0] for rows in chosen.values()])
            size, _ = time_axis(left, all_times), time_axis(right, all_times)
            for column, (times, values, fitted) in ((column, rows.T) for column, rows in chosen.items()):
                (line,) = left.plot(times / size, fitted, "-" if times.size > 1 else "+", gid=column)
                left.plot(times / size, values, "o", ms=3, mfc="none", color=line.get_color())
                right.plot(times / size, fitted - values, "o", ms=3, color=line.get_color())
            right.axhline(0, color="gray", lw=0.6)
            left.set(ylabel=_label("value", unit), title="fitted (lines) and observed (circles)")
            right.set(ylabel=_label("fitted − observed", unit), title="residuals")
            legend(left)
    return figure


def _spans_decades(values: Sequence[Any]) -> bool:
    return all(isinstance(value, float | int) and value > 0 for value in values) and max(values) >= 30 * min(values)


def sweep_figure(rows: list[dict[str, Any]], keys: list[str], outputs: list[str], summary: dict[str, Any]) -> Figure:
    """Each output against each varied key. Members that differ in that key alone are joined."""
    with panels(len(outputs), len(keys), 4.6, 3.1) as (figure, all_axes):
        for axes, (output, key) in zip(all_axes, ((output, key) for output in outputs for key in keys), strict=True):
            members = [row for row in rows if row.get(output) is not None]
            column = f"si.{key}" if all(f"si.{key}" in row for row in members) else key
            numeric = all(isinstance(row[column], int | float) for row in members)
            groups: dict[str, list[tuple[Any, Any]]] = {}
            for row in members:
                others = ", ".join(str(row[other]) for other in keys if other != key)
                groups.setdefault(others, []).append((row[column] if numeric else str(row[column]), row[output]))
            if len(groups) > 12 or len(groups) == len(members) > 1:
                axes.plot(*zip(*(pair for pairs in groups.values() for pair in pairs), strict=True), "o", ms=3)
            else:
                for others, pairs in groups.items():
                    axes.plot(*zip(*(sorted(pairs) if numeric else pairs), strict=True), "o-", ms=3, gid=others)
                if len(groups) > 1:
                    legend(axes)
            for axis, name in ((axes.xaxis, column), (axes.yaxis, output)):
                if members and _spans_decades([row[name] for row in members]):
                    logarithmic(axis)
            axes.set(xlabel=_label(key, "SI" if numeric else ""), ylabel=_label(output, unit_of(output, summary)))
    return figure


def convergence_figure(
    title: str, label: str, counts: Sequence[float], computed: Columns, published: Columns
) -> Figure:
    with panels(1, 1, 6.4, 4.6) as (figure, (axes,)):
        for name, errors in computed.items():
            (line,) = axes.plot(counts, errors, "o-", ms=4, gid=name)
            if name in published:
                axes.plot(counts, published[name], "x--", lw=0.8, color=line.get_color())
        logarithmic(axes.xaxis)
        logarithmic(axes.yaxis)
        axes.set_xticks(counts)
        axes.set_xticks([], minor=True)
        axes.set(xlabel=label, ylabel="error", title=title + (" (dashed: published)" if published else ""))
        legend(axes)
    return figure
