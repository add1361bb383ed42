"""The comparison of a run with its observations."""

from pathlib import Path
from typing import Any

import numpy as np

from darcyx.report.figures import Picture, axis_label, chart_grid, legend, style
from darcyx.report.shown import DisplayUnits
from darcyx.results.files import read_rows

type Comparison = dict[str, np.ndarray]  # by column: rows of time, observed and simulated value


def read_observations(folder: Path, shown: DisplayUnits) -> Comparison:
    """Return the times and the observed and simulated values of each observed column, in the user's units."""
    rows = read_rows(folder / "observations.csv")[1:] if (folder / "observations.csv").exists() else []
    found = {}
    for column in dict.fromkeys(row[0] for row in rows):
        found[column] = np.array([[float(cell or "nan") for cell in row[1:4]] for row in rows if row[0] == column])
        found[column][:, 1:] = shown.value(shown.quantity(column), found[column][:, 1:])
    return found


def paired(observed: Comparison) -> Comparison:
    """Return the observations that the run has reached, which are those that have a simulated value."""
    known = {column: rows[np.isfinite(rows[:, 1:]).all(axis=1)] for column, rows in observed.items()}
    return {column: rows for column, rows in known.items() if rows.size}


def by_unit(observed: Comparison, shown: DisplayUnits) -> dict[str, Comparison]:
    """Return the observed columns in groups that have one unit."""
    groups: dict[str, Comparison] = {}
    for column, rows in observed.items():
        groups.setdefault(shown.unit(shown.quantity(column)), {})[column] = rows
    return groups


def misfit_rows(observed: Comparison, shown: DisplayUnits) -> list[list[Any]]:
    """Return a header, and a row of statistics for each observed column. An error is simulated minus observed."""
    table: list[list[Any]] = [
        ["", "count", "mean observed", "mean simulated", "mean error", "RMSE", "largest error", "unit"]
    ]
    for column, rows in observed.items():
        errors = rows[:, 2] - rows[:, 1]
        statistics = errors.mean(), np.sqrt(np.mean(errors**2)), errors[np.abs(errors).argmax()]
        means, unit = rows[:, 1:].mean(axis=0).tolist(), shown.unit(shown.quantity(column))
        table.append([column, len(rows), *means, *(f"{value:.3g}" for value in statistics), unit])
    return table


def scatter_figure(observed: Comparison, shown: DisplayUnits) -> Picture:
    """Return a chart of the simulated against the observed values for each unit, with the line of perfect agreement."""
    groups = by_unit(observed, shown)
    with style():
        picture, charts = chart_grid(len(groups), 2, 5.2, 4.6)
        for axes, (unit, group) in zip(charts, groups.items(), strict=True):
            points = {column: axes.plot(*rows[:, 1:].T, "o", fillstyle="none")[0] for column, rows in group.items()}
            values = np.concatenate([rows[:, 1:].ravel() for rows in group.values()])
            axes.plot(*2 * [[values.min(), values.max()]], color="gray", linewidth=0.8, zorder=1)
            axes.set(xlabel=axis_label("observed", unit), ylabel=axis_label("simulated", unit), box_aspect=1)
            legend(axes, points)
    return picture
