"""Charts against time: of a run's probes, budget and solver, and of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from darcyx.case.transport import CONCENTRATION
from darcyx.report.figures import Picture, axis_label, chart_grid, legend, style
from darcyx.report.observations import Comparison, by_unit
from darcyx.report.shown import DisplayUnits
from darcyx.results.files import Columns

_DECADES_SHOWN = 4  # the decades below the largest drawdown that a pumping record shows


def history_figure(
    summary: dict[str, Any],
    probes: Columns,
    budget: Columns,
    steps: Columns,
    observed: Comparison,
    pumped: bool,
    pipe_ends: list[str],
) -> Picture:
    """Return the charts of a transient run: hydrographs, probes, drawdowns, the budget and the solver's work.

    The tables are in the units to be shown, except for their times in seconds. `pumped` says that the run has wells.
    """
    shown, potential = DisplayUnits.of(summary), next(iter(summary["units"]))
    heads = {f"{name}.{potential}": name for name in summary["probes"] if f"{name}.{potential}" in probes}
    groups: dict[str, dict[str, str]] = {}
    for column in [*heads, *observed]:
        name, _, field = column.rpartition(".")
        if column in probes and field != CONCENTRATION:  # the breakthrough curves have those
            groups.setdefault(axis_label(field, shown.unit(shown.quantity(column))), {})[column] = name
    moved = {column: name for column, name in heads.items() if pumped and np.ptp(probes[column]) > 0}
    springs = {name: name for name in pipe_ends if budget[name].sum() < 0}
    with style():
        picture, charts = chart_grid(bool(springs) + len(groups) + bool(moved) + 2, 2)
        if springs:
            outflows = {"time": budget["time"]} | {name: -budget[name] for name in springs}
            seen = {name: rows * [1, -1, -1] for name, rows in observed.items() if name in springs}
            draw_history(
                charts[0], shown, "hydrograph", axis_label("discharge", shown.unit("rate")), outflows, springs, seen
            )
        for axes, (label, names) in zip(charts[bool(springs) :], groups.items(), strict=False):
            draw_history(axes, shown, "probes", label, probes, names, observed)
        if moved:
            label = axis_label(f"|change of {potential}|", shown.unit(potential))
            _draw_diagnostic_plot(charts[-3], shown, label, probes, moved, observed)
        flows = {name: name for name in budget if name not in ("time", "imbalance")}
        rate = axis_label("rate", shown.unit("rate"))
        draw_history(charts[-2], shown, "budget: inflows, and the gain in storage", rate, budget, flows, observed)
        _draw_iterations(charts[-1], shown, steps)
    return picture


def _time_axis(axes: Axes, shown: DisplayUnits, times: np.ndarray, pumped: bool = False) -> Callable[[np.ndarray], Any]:
    """Set up a chart's time axis, and return the function that places times on it.

    The axis is logarithmic for a pumping test, and for times that grow geometrically.
    """
    name, size = shown.time_unit(np.abs(times).max(initial=0))
    later = np.unique(times[times > 0])
    geometric = later.size > 5 and later[-1] > 300 * later[0] and later[later.size // 2] < 0.1 * later[-1]
    if geometric or (pumped and not shown.start and later.size > 1 and later[-1] > 10 * later[0]):
        axes.set_xscale("log", nonpositive="mask")
    elif shown.start and "time" not in shown.chosen:
        start, locator = np.datetime64(shown.start.replace(tzinfo=None)), AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return lambda seconds: start + np.round(1e6 * seconds).astype("timedelta64[us]")
    axes.set_xlabel(f"time [{name}]")
    return lambda seconds: seconds / size


def draw_history(
    axes: Axes,
    shown: DisplayUnits,
    title: str,
    label: str,
    table: Columns,
    names: dict[str, str],
    observed: Comparison,
    may_be_logarithmic: bool = True,
) -> None:
    """Draw some columns of a table against time, with their observations. `names` gives each its name in the legend."""
    place, lines = _time_axis(axes, shown, table["time"] if may_be_logarithmic else table["time"][[0, -1]]), {}
    for column, name in names.items():
        (lines[name],) = axes.plot(place(table["time"]), table[column], "--" if column == "storage" else "-")
        if column in observed:
            times, values, _ = observed[column].T
            axes.plot(place(times), values, "o", color=lines[name].get_color(), fillstyle="none")
    axes.set(title=title + (" (circles: observed)" if set(names) & set(observed) else ""), ylabel=label)
    legend(axes, lines)


def log_derivative(elapsed: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return d(change)/d(ln t) between each two times, and the times at which it holds.

    It is constant in radial flow.
    """
    return np.sqrt(elapsed[1:] * elapsed[:-1]), np.diff(change) / np.diff(np.log(elapsed))


def _draw_diagnostic_plot(
    axes: Axes, shown: DisplayUnits, label: str, probes: Columns, names: dict[str, str], observed: Comparison
) -> None:
    """Draw the diagnostic plot of a well test: the drawdown and its derivative, on logarithmic axes."""
    start, lines = probes["time"][0], {}
    elapsed = probes["time"][1:] - start
    unit, size = shown.time_unit(elapsed[-1])
    for column, name in names.items():
        change = np.abs(probes[column][1:] - probes[column][0])
        (lines[name],) = axes.plot(elapsed / size, change)
        times, slopes = log_derivative(elapsed / size, change)
        axes.plot(times, slopes, "--", color=lines[name].get_color())
        if column in observed:
            times, values, _ = observed[column].T
            measured = np.abs(values - probes[column][0])
            axes.plot((times - start) / size, measured, "o", color=lines[name].get_color(), fillstyle="none")
    largest = max(np.ptp(probes[column]) for column in names)
    axes.set_xscale("log", nonpositive="mask")
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylim(max(axes.get_ylim()[0], largest / 10**_DECADES_SHOWN), 2 * largest)
    axes.set(
        title="pumping test (dashed: logarithmic derivative)", xlabel=f"time since the start [{unit}]", ylabel=label
    )
    legend(axes, lines)


def _draw_iterations(axes: Axes, shown: DisplayUnits, steps: Columns) -> None:
    """Draw the nonlinear and linear iterations of each step."""
    times = _time_axis(axes, shown, steps["time"])(steps["time"])
    lines = {name: axes.step(times, np.diff(steps[name], prepend=0))[0] for name in ("nonlinear", "linear")}
    axes.set(title="solver", ylabel="iterations in each step", ylim=(0, None))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(axes, lines)


def fit_figure(observed: Comparison, shown: DisplayUnits, pumped: bool) -> Picture:
    """Return charts of the fitted and observed values and of their residuals, with a row for each unit."""
    groups = by_unit(observed, shown)
    with style():
        picture, charts = chart_grid(2 * len(groups), 2)
        for (unit, chosen), fits, residuals in zip(groups.items(), charts[::2], charts[1::2], strict=True):
            all_times, lines = np.concatenate([rows[:, 0] for rows in chosen.values()]), {}
            place = _time_axis(fits, shown, all_times, pumped)
            _time_axis(residuals, shown, all_times, pumped)
            for column, rows in chosen.items():
                times, values, fitted = rows.T
                (lines[column],) = fits.plot(place(times), fitted, "-" if times.size > 1 else "x")
                fits.plot(place(times), values, "o", color=lines[column].get_color(), fillstyle="none")
                residuals.plot(place(times), fitted - values, "o", color=lines[column].get_color())
            residuals.axhline(0, color="gray", linewidth=0.7)
            fits.set(title="fitted (lines) and observed (circles)", ylabel=axis_label("value", unit))
            residuals.set(title="residuals", ylabel=axis_label("fitted − observed", unit))
            legend(fits, lines)
    return picture
