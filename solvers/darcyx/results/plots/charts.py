"""Line charts of runs, fits, sweeps and convergence studies."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.results.files import Columns
from darcyx.results.plots.axis import Axis, time_axis
from darcyx.results.plots.sheet import Curve, Panel, Sheet

type Comparison = dict[str, np.ndarray]  # by column: rows of time, observed and simulated value

_COLOURS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf #393b79 #000000"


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


def _coloured[T](items: Sequence[T] | dict[T, Any]) -> list[tuple[T, str]]:
    return list(zip(items, itertools.cycle(_COLOURS.split())))


def _panel(title: str, x: Axis, label: str, curves: list[Curve], log: bool = False) -> Panel:
    shown = [curve.y[np.isfinite(x.fraction(curve.x))] for curve in curves]
    return Panel(title, x, Axis.around(label, np.concatenate([[], *shown]), log), curves)


def _history(title: str, label: str, table: Columns, names: dict[str, str], observed: Comparison) -> Panel:
    """`names` are those of the columns in the legend."""
    measured = {column: observed[column] for column in names if column in observed}
    axis, size = time_axis(table["time"])
    times = np.concatenate([table["time"], *(rows[:, 0] for rows in measured.values())]) / size
    curves = []
    for column, colour in _coloured(names):
        line = Curve(table["time"] / size, table[column], colour, names[column])
        curves.append(replace(line, line="dashed") if column == "storage" else line)
        if column in measured:
            curves.append(Curve(measured[column][:, 0] / size, measured[column][:, 1], colour, "", None, "ring"))
    title += " (circles: observed)" if measured else ""
    return _panel(title, Axis.around(axis.label, times, axis.log, margin=0.03), label, curves)


def history_sheet(
    summary: dict[str, Any], probes: Columns, budget: Columns, steps: Columns, observed: Comparison
) -> Sheet:
    potential = next(iter(summary["units"]))
    groups: dict[str, dict[str, str]] = {}
    for column in [*(f"{name}.{potential}" for name in summary["probes"]), *observed]:
        name, _, field = column.rpartition(".")
        if column in probes:
            groups.setdefault(_label(field, unit_of(column, summary)), {})[column] = name
    panels = [_history("probes", label, probes, names, observed) for label, names in groups.items()]
    flows = {name: name for name in budget if name not in ("time", "imbalance")}
    rate = _label("rate", summary["units"]["rate"])
    panels.append(_history("budget: inflows, and the gain in storage", rate, budget, flows, observed))
    axis, size = time_axis(steps["time"])
    times = np.repeat(steps["time"] / size, 2)[:-1]
    curves = [
        Curve(times, np.repeat(np.diff(steps[name], prepend=0), 2)[1:], colour, name)
        for name, colour in _coloured(("nonlinear", "linear"))
    ]
    most = max(1.0, *(curve.y.max() for curve in curves))
    return Sheet([*panels, Panel("solver", axis, Axis("iterations a step", 0, 1.05 * most), curves)], 2)


def fit_sheet(observed: Comparison, units: dict[str, str]) -> Sheet:
    panels = []
    for unit in dict.fromkeys(units.values()):
        chosen = {column: rows for column, rows in observed.items() if units[column] == unit}
        axis, size = time_axis(np.concatenate([rows[:, 0] for rows in chosen.values()]))
        fits, residuals = [], [Curve(np.array([axis.low, axis.high]), np.zeros(2), "gray", line="thin")]
        for column, colour in _coloured(chosen):
            times, values, fitted = chosen[column].T
            fits.append(Curve(times / size, fitted, colour, column, marker=None if times.size > 1 else "cross"))
            fits.append(Curve(times / size, values, colour, line=None, marker="ring"))
            residuals.append(Curve(times / size, fitted - values, colour, line=None, marker="dot"))
        panels.append(_panel("fitted (lines) and observed (circles)", axis, _label("value", unit), fits))
        panels.append(_panel("residuals", axis, _label("fitted − observed", unit), residuals))
    return Sheet(panels, 2)


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.size and values.min() > 0 and values.max() >= 30 * values.min())


def _sweep_axis(label: str, values: list[Any]) -> tuple[Axis, np.ndarray]:
    """With the values' places on it. What is no number stands in the order in which it comes."""
    if all(isinstance(value, int | float) for value in values):
        places = np.array(values, dtype=float)
        return Axis.around(label, places, _spans_decades(places)), places
    order = {name: place for place, name in enumerate(dict.fromkeys(map(str, values)))}
    names = {float(place): name for name, place in order.items()}
    return Axis(label, -0.5, len(order) - 0.5, names=names), np.array([order[str(value)] for value in values])


def sweep_sheet(rows: list[dict[str, Any]], keys: list[str], outputs: list[str], summary: dict[str, Any]) -> Sheet:
    """Each output against each varied key. Members that differ in that key alone are joined."""
    panels = []
    for output, key in itertools.product(outputs, keys):
        members = [row for row in rows if row.get(output) is not None]
        column = f"si.{key}" if all(f"si.{key}" in row for row in members) else key
        across, x = _sweep_axis(key, [row[column] for row in members])
        up, y = _sweep_axis(_label(output, unit_of(output, summary)), [row[output] for row in members])
        groups: dict[str, list[int]] = {}
        for index in np.argsort(x, kind="stable"):
            groups.setdefault(", ".join(str(members[index][other]) for other in keys if other != key), []).append(index)
        curves = [
            Curve(x[groups[others]], y[groups[others]], colour, others if len(groups) > 1 else "", marker="dot")
            for others, colour in _coloured(groups)
        ]
        if len(groups) > 12 or len(groups) == len(members) > 1:
            curves = [Curve(x, y, curves[0].colour, line=None, marker="dot")]
        panels.append(Panel("", across if across.names else replace(across, label=_label(key, "SI")), up, curves))
    return Sheet(panels, len(keys), 500)


def convergence_sheet(title: str, label: str, counts: Sequence[float], computed: Columns, published: Columns) -> Sheet:
    curves, x = [], np.array(counts, dtype=float)
    for name, colour in _coloured(computed):
        curves.append(Curve(x, np.asarray(computed[name], dtype=float), colour, name, marker="dot"))
        if name in published:
            curves.append(Curve(x, np.asarray(published[name], dtype=float), colour, line="dashed", marker="cross"))
    axis = replace(Axis.around(label, x, log=True), names={count: f"{count:g}" for count in sorted(counts)})
    title += " (dashed: published)" if published else ""
    return Sheet([replace(_panel(title, axis, "error", curves, log=True), height=480)], 1, 700)
