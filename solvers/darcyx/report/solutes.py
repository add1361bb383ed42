"""The part of a run's report that is about its transport: the breakthrough curves and the solute's budget."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from darcyx.case.transport import CONCENTRATION
from darcyx.report.figures import Picture, axis_label, chart_grid, short_label, style, with_superscripts
from darcyx.report.histories import draw_history
from darcyx.report.observations import Comparison
from darcyx.report.page import Page
from darcyx.report.shown import DisplayUnits
from darcyx.results.files import Columns, read_columns

_LEAST_RECOVERY = 1e-4  # an outlet gets a chart if this share of the largest recovered mass leaves by it
_VISIBLE_SHARE = 2e-3  # a chart shows the times at which a curve is above this share of its peak
_MARGIN = 0.25  # and this share of that span to either side


def add_solutes(page: Page, folder: Path, stored: dict[str, Any], observed: Comparison) -> None:
    """Add the breakthrough curves and the budget of a run that has transport, if it has any solute."""
    shown, transport = DisplayUnits.of(stored), stored["transport"]
    amounts = transport.get("total_inflow", transport["inflow"])
    if not (any(amounts.values()) or transport.get("mass")):
        return
    curves = shown.columns(read_columns(folder / "breakthrough.csv"), CONCENTRATION)
    if curves["time"].size > 1 and (picture := breakthrough_figure(stored, curves, observed)):
        page.heading("Breakthrough curves")
        page.image(picture.png(), "The concentration against time, at the outlets and at the probes")
    page.heading("Solute budget")
    unit, leaving = shown.unit(CONCENTRATION), shown.summary(stored)["transport"][CONCENTRATION]
    header = [
        "",
        "total over the run [kg]" if "total_inflow" in transport else "rate [kg/s]",
        f"concentration [{with_superscripts(unit)}]",
    ]
    rows = [[name, amount, leaving.get(name, "")] for name, amount in amounts.items()]
    page.table(header, rows + ([["storage", transport["stored"], ""]] if "total_inflow" in transport else []))
    page.text(
        "Inflows are positive. The concentration is that of the water which leaves at the end, or which stands there."
        f" The budget closes to {transport['relative_error'] or 0:.1e}."
    )


def breakthrough_figure(summary: dict[str, Any], curves: Columns, observed: Comparison) -> Picture | None:
    """Return a chart for each outlet that solute has left by, and one for the probes. Return None if all are empty."""
    shown, transport = DisplayUnits.of(summary), summary["transport"]
    recovered = {name: mass for name, mass in transport["recovered"].items() if name in curves}
    supply = transport["mass"] - transport["stored"] + transport["entered"]
    least = _LEAST_RECOVERY * max([*recovered.values(), _LEAST_RECOVERY * supply])
    outlets = [name for name, mass in recovered.items() if mass > least or f"breakthrough.{name}" in observed]
    probes = {f"{name}.{CONCENTRATION}": name for name in summary["probes"]}
    has_probes = any(curves[column].any() or column in observed for column in probes)
    if not (count := len(outlets) + has_probes):
        return None
    with style():
        picture, charts = chart_grid(count, 2)
        for axes, name in zip(charts, outlets, strict=False):
            share = f", or {100 * recovered[name] / supply:.3g} %" if supply > 0 else ""
            title = f"{short_label(name)}: {recovered[name]:.3g} kg recovered{share}"
            seen = {name: observed[column]} if (column := f"breakthrough.{name}") in observed else {}
            _draw_curves(axes, shown, title, curves, {name: name}, seen)
        if has_probes:
            _draw_curves(charts[-1], shown, "probes", curves, probes, observed)
    return picture


def _draw_curves(
    axes: Axes, shown: DisplayUnits, title: str, curves: Columns, names: dict[str, str], observed: Comparison
) -> None:
    """Draw some curves over the times at which they show anything, which after a dye's release may be a few hours."""
    times, highest = curves["time"], np.nanmax([curves[column] for column in names], axis=0)
    active = np.concatenate(
        [times[highest >= _VISIBLE_SHARE * highest.max()], *(observed[c][:, 0] for c in names if c in observed)]
    )
    margin = _MARGIN * np.ptp(active)
    first, last = times.searchsorted([active.min() - margin, active.max() + margin])
    table = {column: curves[column][max(first - 1, 0) : last + 1] for column in ("time", *names)}
    draw_history(
        axes, shown, title, axis_label(CONCENTRATION, shown.unit(CONCENTRATION)), table, names, observed, False
    )
