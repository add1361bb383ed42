"""What is kept of a run's transport: its breakthrough curves, its budget and its outputs."""

from typing import Any

import numpy as np

from darcyx.assembly.parallel import largest, total
from darcyx.case.transport import AGE, CONCENTRATION, DECAY, RELEASE
from darcyx.models.transport.holders import DRAINED
from darcyx.models.transport.model import STAGNANT_RATE
from darcyx.results.checkpoint import Saved
from darcyx.results.errors.reported import Reported
from darcyx.results.files import Columns, Log
from darcyx.results.solutes import saving
from darcyx.results.solutes.check import SoluteCheck
from darcyx.results.solutes.fields import SoluteFields
from darcyx.results.solutes.probes import SoluteProbes
from darcyx.transport.run import TransportRun
from darcyx.transport.totals import Amounts

_LEAST_SHARE = 0.05  # no output's error is measured against less than this share of the largest of its kind
_NOISE_SHARE = 1e-6  # a budget is measured against at least this share of the mass in the model


class SoluteRecord:
    """Follows a transport through its sub-steps.

    Attributes:
        outlets: The names of the boundaries and wells.
        log: The table of breakthrough.csv.
    """

    def __init__(self, transport: TransportRun) -> None:
        self.transport, self._setting, self._solute = transport, transport.setting, transport.solute
        self.outlets = list(self._setting.flow.boundary_and_well_names)
        self.fields, self.probes = SoluteFields(transport), SoluteProbes(transport)
        probes = (f"{probe.name}.{CONCENTRATION}" for probe in self._setting.problem.probes)
        self.log = Log(["time", *self.outlets, *probes])
        self.check = SoluteCheck(transport, self.probes)

    def update_fields(self) -> None:
        """Put the present concentrations into the fields."""
        self.fields.show({name: tracer.shown for name, tracer in self.transport.tracers.items()})

    def _add_row(self) -> None:
        self.log.append([self.transport.time, *self._solute.in_outflows[: len(self.outlets)], *self.probes.of_field()])

    def add_first_row(self) -> None:
        """Record the start, once the transport has its first flow."""
        if not self.log.rows:
            self._add_row()

    def follow(self, end: float, like: TransportRun | None = None) -> None:
        """Move the transport on to the time `end`, as `TransportRun.advance` does, and record each sub-step."""
        self.add_first_row()
        for _ in self.transport.advance(end, like):
            self._add_row()
            if self._setting.problem.checks_itself:
                self.check.watch_step(np.subtract(self.log.rows[-1], self.log.rows[-2])[1:])

    def saved(self) -> Saved:
        """Return the present state for a checkpoint. All ranks must call it."""
        saved = saving.save(self.transport)
        saved.whole["check"] = self.check.seen
        return saved

    def resume(self, saved: Saved, time: float) -> None:
        """Take over the state that a checkpoint has at a time."""
        saving.restore(self.transport, saved, time)
        self.check.seen = saved.whole["check"]
        self.update_fields()

    def _by_name(self, amounts: Amounts) -> dict[str, float]:
        """Return the net inflow of each entry of the budget, in kg or kg/s."""
        setting = self._setting
        found = dict(zip(setting.ways.names, amounts.by_entry, strict=True)) | {DECAY: amounts.reacted[0]}
        found |= {RELEASE: amounts.released[0]} if setting.transport.releases else {}
        return {name: float(amount * setting.domain.thickness) for name, amount in found.items()}

    def summary(self) -> dict[str, Any]:
        """Return the `transport` of summary.json. All ranks must call it."""
        solute, tracers, thickness = self._solute, self.transport.tracers, self._setting.domain.thickness
        is_transient, names = solute.model.transient, self._setting.ways.names
        amounts, stored = (solute.totals, solute.mass - solute.memory.first_mass) if is_transient else (solute.rates, 0)
        scale = max(amounts.throughput, _NOISE_SHARE * abs(solute.memory.first_mass) * is_transient)
        summary: dict[str, Any] = {
            "inflow": self._by_name(solute.rates),
            "stored": stored * thickness,
            "relative_error": abs(amounts.net - stored) / scale if scale else 0.0,
        }
        for name in {CONCENTRATION, AGE} & set(tracers):
            summary[name] = dict(zip(self.outlets, tracers[name].in_outflows, strict=False))
        if not is_transient:
            return summary
        holders = solute.model.holders
        entered = amounts.brought.sum() + amounts.dispersed.clip(min=0).sum() + amounts.released[0]
        summary |= {
            "total_inflow": self._by_name(amounts),
            "entered": entered * thickness,
            "recovered": dict(zip(names, 0.0 - amounts.taken * thickness, strict=True)),
            "mass": solute.mass * thickness,
            "steps": int(solute.memory.steps),
        }
        if DRAINED in holders.compartments:
            drained = solute.loop.state[holders.means[holders.of(DRAINED)]].sum()
            summary["above_water_table"] = total(self._setting.domain.comm, drained) * thickness
        return summary

    def warnings(self, summary: dict[str, Any], budget_limit: float) -> list[str]:
        """Return the warnings about a budget that does not close, and about water that never moves."""
        found, age = [], self.transport.tracers.get(AGE)
        if (error := summary["relative_error"]) > budget_limit:
            cause = "" if self._solute.model.transient else "; solute that no water carries away has no steady state"
            found.append(f"the solute's budget closes to {error:.1e} only{cause}")
        if age and largest(self._setting.domain.comm, age.model.holders.rows(age.shown)) * STAGNANT_RATE > 0.01:
            found.append("the water does not move in some cells, so its age there has no limit")
        return found

    def reported(self, at_probes: Columns) -> dict[str, Reported]:
        """Return the outputs of a completed run, by their dotted paths in its summary. All ranks must call it."""
        summary, curves, problem = self.summary(), self.log.columns, self._setting.problem
        observed = {item.heading_in_breakthrough or item.column: item.series.times for item in problem.observations}
        end, leaving = curves["time"][-1:], self._solute.totals if self._solute.model.transient else self._solute.rates
        histories: dict[str, dict[str, tuple[str, str, Columns]]] = {field: {} for field in self.fields.functions}
        for probe, field in self.probes.keys:
            table = curves if field == CONCENTRATION else at_probes
            histories[field][f"probes.{probe}.{field}"] = probe, f"{probe}.{field}", table
        for name in (name for name, taken in zip(self.outlets, leaving.taken, strict=False) if taken < 0):
            histories[CONCENTRATION][f"transport.{CONCENTRATION}.{name}"] = name, name, curves
        found = {}
        for field, of_field in histories.items():
            sizes = {key: _size_of(table[heading]) for key, (_, heading, table) in of_field.items()}
            least = _LEAST_SHARE * max([self.check.present_range(field), *sizes.values()])
            for key, (name, heading, table) in of_field.items():
                scale = 1.0 if field not in (CONCENTRATION, AGE) and "." in field else max(sizes[key], least)
                found[key] = Reported(
                    "solute",
                    name,
                    table["time"],
                    table[heading],
                    scale,
                    name != heading,
                    observed.get(heading),
                    field=field,
                )
        amounts = summary.get("total_inflow", summary["inflow"])
        kind, scale = "total_inflow" if "total_inflow" in summary else "inflow", max(map(abs, amounts.values()))
        for name, amount in amounts.items():
            found[f"transport.{kind}.{name}"] = Reported(
                "solute", name, end, np.array([amount]), scale, field=CONCENTRATION
            )
        return {key: output for key, output in found.items() if output.scale > 0 and np.isfinite(output.values).all()}


def _size_of(history: np.ndarray) -> float:
    """Return what the errors of a history are measured against: its range, or its size if it hardly changes."""
    return float(max(np.ptp(history), np.abs(history).max() * (_LEAST_SHARE if np.ptp(history) else 1)))
