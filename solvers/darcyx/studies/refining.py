"""What the studies of discretisation errors share: steps that can be halved, and the figures that are compared."""

from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case.problem import Timing
from darcyx.simulation import Result


def step_ends(result: Result) -> np.ndarray:
    return result.budget["time"]


def on_times(timing: Timing, ends: np.ndarray, parts: int = 1) -> Timing:
    """Steps that end at these times, each cut into equal parts, however those times were chosen."""
    starts = np.append(timing.start, ends[:-1])
    landings = (ends[:, None] - np.outer(ends - starts, np.arange(parts)[::-1]) / parts).ravel()
    return replace(timing, step=timing.step / parts, tolerance=None, landings=landings, planned=False)


def figures(summary: dict[str, Any]) -> dict[str, Any]:
    """The flows, amounts and probes of a summary, by their dotted paths in it."""
    budget = summary["budget"]
    found = {f"inflow.{name}": flow for name, flow in summary["inflow"].items()}
    found |= {f"potential.{name}": value for name, value in summary.get("potential", {}).items()}
    found |= {"budget.exchange": budget["exchange"]} if "exchange" in budget else {}
    if "total_inflow" in budget:
        found |= {f"budget.total_inflow.{name}": amount for name, amount in budget["total_inflow"].items()}
        found["budget.stored"] = budget["stored"]
    for name, fields in summary["probes"].items():
        found |= {f"probes.{name}.{field}": value for field, value in fields.items() if field != "regime"}
    return {key: value for key, value in found.items() if value is not None}
