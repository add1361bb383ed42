"""The flows, amounts and heads that a run reports, each with the size that its error is measured against.

A flow is measured against the largest flow of any boundary or well, and an amount against the largest amount. A head
or a pressure is measured against the span of all computed heads. If it departs less than that from every given head,
as a small drawdown does, it is measured against that departure.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from darcyx.models.discretisations.model import Model
from darcyx.results.bounds import Extremes
from darcyx.results.budget import Budget
from darcyx.results.files import Columns

# No flow is measured against less than this share of the throughput, now or on average, and no head against less than
# this share of the span. Otherwise an output that is nearly zero could never be accurate enough.
_LEAST_SHARE = 0.05
_SOLVER_NOISE = 1e-6  # a span of the heads below this share of their size is taken as that much

type Kind = Literal["flow", "amount", "head", "solute"]


@dataclass(frozen=True, eq=False)
class Reported:
    """One output through time. `name` is that of its boundary, well, probe or budget entry."""

    kind: Kind
    name: str
    times: np.ndarray
    values: np.ndarray
    scale: float  # the size that its error is relative to
    is_probe: bool = False  # whether it is a probe's, and so counts at every step
    observed_times: np.ndarray | None = None
    span: float = 0.0  # for a head, the span of all heads
    field: str = ""  # for a solute's output, the field that it comes from

    @property
    def coarse_scale(self) -> float:
        """Return the size for the run's own check, whose rough estimates cannot judge a small part of the span."""
        return max(self.scale, self.span)

    def times_to_check(self, step_ends: np.ndarray) -> np.ndarray:
        """Return the times at which the output must be accurate, for a case whose own steps end at these times."""
        observed = step_ends[:0] if self.observed_times is None else self.observed_times.clip(max=step_ends[-1])
        if self.kind == "solute" and not self.is_probe:  # a whole breakthrough curve may lie within one step
            return np.union1d(self.times, observed)
        return np.union1d(step_ends if self.is_probe else step_ends[-1:], observed)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the values at some times, interpolated between the steps."""
        return np.asarray(np.interp(times, self.times, self.values))


def reported_outputs(
    model: Model, summary: dict[str, Any], budget: Budget, probes: Columns, seen: Extremes
) -> dict[str, Reported]:
    """Return the outputs of a completed run, by their dotted paths in its summary.

    `summary` has the parts of that which are needed here, but with each `potential` as a history.
    """
    problem, flows, end = model.problem, budget.log.columns, np.array([summary["time"]])
    observed = {item.column: item.series.times for item in problem.observations}
    flow_scale, amount_scale = _flow_and_amount_scales(summary, budget)
    found = {
        f"inflow.{name}": Reported("flow", name, flows["time"], flows[name], flow_scale, False, observed.get(name))
        for name in summary["inflow"]
    }
    totals = summary["budget"]
    if "exchange" in totals:
        found["budget.exchange"] = Reported("flow", "exchange", flows["time"], flows["exchange"], flow_scale)
    if "total_inflow" in totals:
        for name, amount in totals["total_inflow"].items():
            found[f"budget.total_inflow.{name}"] = Reported("amount", name, end, np.array([amount]), amount_scale)
        found["budget.stored"] = Reported("amount", "stored", end, np.array([totals["stored"]]), amount_scale)

    field = problem.physics.potential
    in_nodes = summary["potential"]
    at_probes = {name: probes[f"{name}.{field}"] for name in (probe.name for probe in problem.probes)}
    head_scale = _HeadScale(
        model, seen, summary["range"][field], [*(values[-1:] for values in in_nodes.values()), *at_probes.values()]
    )
    for name, values in in_nodes.items():
        found[f"potential.{name}"] = Reported(
            "head", name, flows["time"], values, head_scale(values[-1:]), span=head_scale.span
        )
    for name, values in at_probes.items():
        times = observed.get(f"{name}.{field}")
        found[f"probes.{name}.{field}"] = Reported(
            "head", name, probes["time"], values, head_scale(values), True, times, head_scale.span
        )
        if (column := f"{name}.rate") in probes:
            times = observed.get(column)
            scale = max(flow_scale, np.abs(probes[column]).max())
            found[f"probes.{column}"] = Reported("flow", name, probes["time"], probes[column], scale, True, times)
    return {key: output for key, output in found.items() if output.scale > 0 and np.isfinite(output.values[-1])}


def _flow_and_amount_scales(summary: dict[str, Any], budget: Budget) -> tuple[float, float]:
    """Return the sizes that flows and amounts are measured against. Both are zero in a fluid at rest."""
    if budget.is_at_rest:
        return 0.0, 0.0
    totals = summary["budget"]
    throughput = max(budget.throughput, budget.mean_throughput)
    amounts = [totals["stored"], *totals.get("total_inflow", {}).values()]
    return (
        max([_LEAST_SHARE * throughput, *map(abs, summary["inflow"].values())]),
        max([_LEAST_SHARE * budget.mean_throughput * budget.duration, *map(abs, amounts)]),
    )


class _HeadScale:
    """Gives the size that the history of a head or pressure is measured against."""

    def __init__(self, model: Model, seen: Extremes, last_range: list[float], histories: list[np.ndarray]) -> None:
        given, in_cells = (np.array([-lowest, highest]) for lowest, highest in (seen.data, seen.solution))
        # Under gravity, the extremes that were seen are free of the hydrostatic part, and the histories are not.
        self._given = given if np.isfinite(given).all() and not model.fluid.weight else None
        computed = np.concatenate([in_cells, *([] if model.fluid.weight else [last_range, *histories])])
        computed = computed[np.isfinite(computed)] if np.isfinite(computed).any() else np.array(last_range)
        # A given head does not count, since it may lie far from all others, as behind a river's bed or at a dry spring.
        self.span = max(np.ptp(computed), _SOLVER_NOISE * np.abs(np.append(computed, given[np.isfinite(given)])).max())

    def __call__(self, values: np.ndarray) -> float:
        if self._given is None:
            return float(self.span)
        return float(np.clip(np.abs(values[:, None] - self._given).max(), _LEAST_SHARE * self.span, self.span))
