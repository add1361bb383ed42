"""The table of a run's estimated errors, for the screen and the report."""

import math
from typing import Any

from darcyx.report.shown import DisplayUnits

_NEGLIGIBLE_ERROR = 1e-8  # an error below this fraction of its value is just the solver's tolerance
_DOMINANT_CAUSE_RATIO = 3  # cells or steps are named alone if their part of the error is this many times the other's


def accuracy_rows(summary: dict[str, Any]) -> list[list[Any]]:
    """Return a header, and for each output a row with its value, error, unit, relative error and main cause."""
    summary = DisplayUnits.of(summary).summary(summary)
    rows: list[list[Any]] = [["", "value", "error", "unit", "", "from"]]
    for key, error in summary["accuracy"].items():
        value, unit = _value_and_unit(summary, key)
        size = math.hypot(*value) if isinstance(value, list) else abs(value)
        cells, steps = (summary["accuracy_by_cause"][key].get(cause, 0.0) for cause in ("cells", "steps"))
        blame = (
            "cells"
            if cells > _DOMINANT_CAUSE_RATIO * steps
            else "steps"
            if steps > _DOMINANT_CAUSE_RATIO * cells
            else "cells and steps"
        )
        # A potential has no natural zero, so a percentage of it would mean nothing.
        relative = size > 0 and (isinstance(value, list) or not key.startswith(("probes.", "potential.")))
        share = f"{100 * error / size:.2g} %" if relative and error < size else ""
        negligible = error <= _NEGLIGIBLE_ERROR * size
        rows.append([key, value, f"± {error:.2g}", unit, *(("", "") if negligible else (share, blame))])
    return rows


def _value_and_unit(summary: dict[str, Any], key: str) -> tuple[Any, str]:
    """Return the value and the unit of the output at a dotted path, in which users' names may hold dots too."""
    units, budget = summary["units"], summary["budget"]
    kind, _, name = key.partition(".")
    if kind == "probes":
        probe, _, field = name.rpartition(".")
        return summary["probes"][probe][field], units[field]
    if kind == "potential":
        return summary[kind][name], next(iter(units.values()))
    if kind == "inflow" or name == "exchange":
        return (summary["inflow"] if kind == "inflow" else budget)[name], units["rate"]
    amount = budget["stored"] if name == "stored" else budget["total_inflow"][name.partition(".")[2]]
    return amount, units["amount"]
