"""The tables of the estimated errors of a run or a fit, for the screen and the report."""

import math
from typing import Any

from darcyx.report.shown import DisplayUnits

_NEGLIGIBLE_ERROR = 1e-8  # an error below this fraction of its value is just the solver's tolerance
_DOMINANT_CAUSE_RATIO = 3  # cells or steps are named alone if their part of the error is this many times the other's


def accuracy_rows(summary: dict[str, Any]) -> list[list[Any]]:
    """Return a header, and for each output a row with its value, error, unit, relative error and main cause."""
    shown = DisplayUnits.of(summary)
    summary = shown.summary(summary)
    rows: list[list[Any]] = [["", "value", "error", "unit", "", "from"]]
    for key, error in summary["accuracy"].items():
        value, unit = _value_and_unit(summary, key)
        size = math.hypot(*value) if isinstance(value, list) else abs(value)
        blame = _main_cause(summary["accuracy_by_cause"][key])
        # A potential has no natural zero, so a percentage of it would mean nothing.
        relative = size > 0 and (isinstance(value, list) or not key.startswith(("probes.", "potential.")))
        share = f"{100 * error / size:.2g} %" if relative and error < size else ""
        negligible = error <= _NEGLIGIBLE_ERROR * size
        rows.append([key, value, f"± {error:.2g}", unit, *(("", "") if negligible else (share, blame))])
    for key, worst in summary.get("accuracy_of_histories", {}).items():
        value, error = (
            shown.value(shown.quantity(key), worst["value"]),
            shown.difference(shown.quantity(key), worst["error"]),
        )
        if error > max(summary["accuracy"][key], _NEGLIGIBLE_ERROR * abs(value)) and worst["time"] < summary["time"]:
            label = f"{key}, worst at {shown.moment(worst['time'])}"
            rows.append([label, value, f"± {error:.2g}", _value_and_unit(summary, key)[1], "", _main_cause(worst)])
    return rows


def _main_cause(parts: dict[str, float]) -> str:
    """Return the words for what causes most of an error, from its parts by cause."""
    cells, steps = parts.get("cells", 0.0), parts.get("steps", 0.0)
    if cells > _DOMINANT_CAUSE_RATIO * steps:
        return "cells"
    return "steps" if steps > _DOMINANT_CAUSE_RATIO * cells else "cells and steps"


def refinement_verdict(summary: dict[str, Any]) -> str:
    """Return a sentence on what the refinement to an accuracy has reached."""
    asked, reached = (100 * summary["refinement"][name] for name in ("accuracy", "reached"))
    steps = f" and {summary['steps']:,} steps" if summary["steps"] else ""
    return (
        f"With {summary['cells']:,} cells{steps}, the largest relative error is about {reached:.2g} %;"
        f" {asked:.3g} % was asked for."
    )


def parameter_rows(fit: dict[str, Any]) -> list[list[Any]]:
    """Return a header, and a row for each parameter of a fit with its estimate and its errors."""
    headings = {"text": "estimate", "value": "in SI", "standard_error": "standard error"}
    if any("discretization_error" in item for item in fit["parameters"].values()):
        headings["discretization_error"] = "error from cells and steps"
    return [["", *headings.values()], *([key, *map(item.get, headings)] for key, item in fit["parameters"].items())]


def _value_and_unit(summary: dict[str, Any], key: str) -> tuple[Any, str]:
    """Return the value and the unit of the output at a dotted path, in which users' names may hold dots too."""
    units, budget = summary["units"], summary["budget"]
    kind, _, name = key.partition(".")
    if kind == "probes":
        probe, field = next((p, f) for p, fields in summary["probes"].items() for f in fields if f"{p}.{f}" == name)
        return summary["probes"][probe][field], units[field]
    if kind == "transport":
        table, _, entry = name.partition(".")
        unit = units.get(table, "kg/s" if table == "inflow" else "kg")
        return summary[kind][table][entry] if entry else summary[kind][table], unit
    if kind == "potential":
        return summary[kind][name], next(iter(units.values()))
    if kind == "inflow" or name == "exchange":
        return (summary["inflow"] if kind == "inflow" else budget)[name], units["rate"]
    amount = budget["stored"] if name == "stored" else budget["total_inflow"][name.partition(".")[2]]
    return amount, units["amount"]
