"""What the studies of discretisation errors share: time steps that can be halved, and the figures that they compare."""

from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case.problem import Timing
from darcyx.case.transport import AGE, CONCENTRATION
from darcyx.simulation import Result


def step_ends(result: Result) -> np.ndarray:
    """Return the times at which the steps of a run ended."""
    times = result.probes["time"]  # a run that has steps also has a row for its start
    return times[1:] if times.size > 1 else times


def with_step_times(timing: Timing, ends: np.ndarray, parts: int | np.ndarray = 1) -> Timing:
    """Return a timing whose steps end at these times, with each step cut into its number of equal parts.

    The sub-steps of a solute become shorter by the largest of those numbers.
    """
    counts = np.broadcast_to(parts, ends.shape)
    timing = replace(timing, solute_tolerance=timing.solute_tolerance / int(counts.max()) ** 2)
    steps = np.arange(ends.size).repeat(counts)
    parts_left = counts.cumsum()[steps] - 1 - np.arange(steps.size)
    return timing.with_step_ends(ends[steps] - (np.diff(ends, prepend=timing.start) / counts)[steps] * parts_left)


def reported_figures(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the flows, amounts and probe values of a summary, by their dotted paths in it."""
    budget = summary["budget"]
    found = {f"inflow.{name}": flow for name, flow in summary["inflow"].items()}
    found |= {f"potential.{name}": value for name, value in summary.get("potential", {}).items()}
    found |= {"budget.exchange": budget["exchange"]} if "exchange" in budget else {}
    if "total_inflow" in budget:
        found |= {f"budget.total_inflow.{name}": amount for name, amount in budget["total_inflow"].items()}
        found["budget.stored"] = budget["stored"]
    for name, fields in summary["probes"].items():
        found |= {f"probes.{name}.{field}": value for field, value in fields.items() if field != "regime"}
    if transport := summary.get("transport"):
        kind, leaving = "total_inflow" if "total_inflow" in transport else "inflow", transport.get("recovered", {})
        found |= {f"transport.{kind}.{name}": amount for name, amount in transport[kind].items()}
        for name in (name for name, flow in summary["inflow"].items() if flow < 0 or leaving.get(name)):
            found |= {f"transport.{f}.{name}": transport[f][name] for f in (CONCENTRATION, AGE) if f in transport}
    return {key: value for key, value in found.items() if value is not None}
