"""Charts of sweeps and of convergence studies."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from darcyx.case import units
from darcyx.formats.errors import CaseError
from darcyx.report.figures import Picture, axis_label, chart_grid, legend, short_label, style, verbatim
from darcyx.report.shown import DisplayUnits
from darcyx.results.files import Columns

_MAX_CURVES = 12
_SOLVER_NOISE = 1e-8  # outputs that differ by less, relative to their size, differ by the solver's tolerance

type Row = dict[str, Any]


def varies(rows: list[Row], column: str) -> bool:
    """Return whether a column of a sweep's rows differs between members by more than the solver's tolerance."""
    values = [row[column] for row in rows if row.get(column) is not None]
    if values and all(isinstance(value, int | float) for value in values):
        return bool(np.ptp(values) > _SOLVER_NOISE * np.abs(values).max())
    return len(set(map(str, values))) > 1


def sweep_figure(rows: list[Row], keys: list[str], outputs: list[str], shown: DisplayUnits, si: Row) -> Picture:
    """Return a chart of each output against each varied key, joining the members that differ in that key alone.

    `si` holds the SI unit of each key.
    """
    with style():
        picture, charts = chart_grid(len(outputs) * len(keys), len(keys) if len(keys) > 1 else 2, 4.8)
        for axes, (output, key) in zip(charts, itertools.product(outputs, keys), strict=True):
            members = [row for row in rows if row.get(output) is not None]
            (values, unit), quantity = _in_one_unit(members, key, si.get(key, "")), shown.quantity(output)
            x, y = (
                _axis_positions(axes, "x", values),
                _axis_positions(axes, "y", shown.value(quantity, [row[output] for row in members])),
            )
            axes.set(
                xlabel=axis_label(key, unit),
                ylabel=axis_label(output, _unit_of_output(output, shown)),
            )
            others = [other for other in keys if other != key]
            groups: dict[str, list[int]] = {}
            for index in np.argsort(x, kind="stable"):
                groups.setdefault(", ".join(str(members[index][other]) for other in others), []).append(index)
            if len(groups) > _MAX_CURVES or len(groups) == len(members):
                axes.plot(x, y, "o")
                continue
            lines = {name: axes.plot(x[group], y[group], "o-")[0] for name, group in groups.items()}
            if len(groups) > 1:
                legend(axes, lines, ", ".join(others))
    return picture


def _unit_of_output(output: str, shown: DisplayUnits) -> str:
    if output.startswith(("budget.total_inflow.", "budget.stored")):
        return shown.si["rate"].removesuffix("/s")
    return "s" if output.startswith("seconds.") else shown.unit(shown.quantity(output))


def _in_one_unit(members: list[Row], key: str, si_unit: str) -> tuple[list[Any], str]:
    """Return a key's values in one unit, which is the first that any member names, and that unit."""
    given = [row[key] for row in members]
    numbers: list[Any] = [row.get(f"si.{key}", row[key]) for row in members]
    if not all(isinstance(number, int | float) for number in numbers):
        return given, ""
    for text in given:
        if isinstance(text, str) and (quantity := units.split_quantity(text)):
            with suppress(CaseError):
                return [units.scale(quantity[1], None).from_si(number) for number in numbers], quantity[1]
    return numbers, si_unit


def _axis_positions(axes: Axes, axis: str, values: list[Any]) -> np.ndarray:
    """Return the positions of values on the x or y axis, and set that axis up. Texts stand in the order given."""
    if all(isinstance(value, int | float) for value in values):
        places = np.array(values, dtype=float)
        if places.size and places.min() > 0 and places.max() >= 30 * places.min():
            axes.set(**{f"{axis}scale": "log"})
        return places
    names = list(dict.fromkeys(map(str, values)))
    getattr(axes, f"{axis}axis").set_ticks(range(len(names)), [short_label(name) for name in names])
    return np.array([names.index(str(value)) for value in values])


def convergence_figure(
    title: str, label: str, counts: Sequence[float], computed: Columns, published: Columns
) -> Picture:
    """Return a log-log chart of computed and published errors against the counts of cells or steps."""
    with style():
        picture, (axes,) = chart_grid(1, 1, 6.4, 4.4)
        lines = {}
        for name, errors in computed.items():
            (lines[name],) = axes.loglog(counts, errors, "o-")
            if name in published:
                axes.loglog(counts, published[name], "x--", color=lines[name].get_color())
        axes.set_xticks(counts, [f"{count:g}" for count in counts])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlabel=label, ylabel="error")
        axes.set_title(verbatim(title) + (" (dashed: published)" if published else ""), wrap=True)
        legend(axes, lines)
    return picture
