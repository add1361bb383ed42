"""The check that every transport makes of itself: a warning about outputs that its cells have probably spoilt.

The *bend* of a cell is the size of its polynomial's highest terms. Where that is large, so is what the polynomial
lacks. A probe is judged by the bend in its own cells. An outlet is judged by the bend wherever the solute is moving
while its breakthrough curve changes. The sub-steps need no check, since they control their own error.
"""

import numpy as np

from darcyx.assembly.integrals import volumes
from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import extremes, total
from darcyx.case.transport import CONCENTRATION
from darcyx.models.outputs import DomainPart
from darcyx.models.transport.holders import MOBILE
from darcyx.results.errors.reported import Reported
from darcyx.results.solutes.fields import source_of
from darcyx.results.solutes.probes import SoluteProbes
from darcyx.transport.run import TransportRun

# By the elements' degree, the bends relative to an output's size from which it may well be more than 5 % off.
_SUSPICIOUS_AT_PROBE, _SUSPICIOUS_AT_OUTLET = {1: 0.07, 2: 0.024}, {1: 0.035, 2: 0.006}
# A conduit's velocity may vary within the cells by this share, as it does with eight cells across a slit.
_SUSPICIOUS_SHEAR = 0.12


class SoluteCheck:
    """Watches the bends of a transport's fields.

    Attributes:
        seen: The largest bend so far at each probe. Then, for each breakthrough curve, the sum over the sub-steps of
            its change times the relative bend of the moving solute, and the sum of those changes alone.
    """

    def __init__(self, transport: TransportRun, probes: SoluteProbes) -> None:
        self._transport, self._setting, self._probes = transport, transport.setting, probes
        places = self._setting.problem.probes
        self._outlet_keys = [f"transport.{CONCENTRATION}.{name}" for name in self._setting.flow.boundary_and_well_names]
        self._curve_keys = self._outlet_keys + [f"probes.{probe.name}.{CONCENTRATION}" for probe in places]
        self._comm, self._holders = self._setting.domain.comm, transport.solute.model.holders
        self.seen = np.zeros(len(places) + 2 * len(self._curve_keys))

    def bends(self, field: str) -> np.ndarray:
        """Return the bend of a field in each owned cell, which is zero in a dry one. A limiter does not hide it."""
        name, compartment = source_of(field)
        tracer, own = self._transport.tracers[name], self._holders.of(compartment)
        highest = self._holders.rows(tracer.unlimited)[own][:, self._setting.basis.is_highest]
        return np.asarray(np.sqrt(np.einsum("ci,ci->c", highest, highest)) * tracer.model.is_watched[own])

    def _at_probes(self, field: str) -> np.ndarray:
        entries = np.zeros(self._holders.size)
        entries[self._holders.means[self._holders.of(MOBILE)]] = self.bends(field)
        return np.asarray(total(self._comm, self._probes.reading @ entries))

    def present_range(self, field: str) -> float:
        """Return the range of a field's means over the wet cells and the nodes. All ranks must call it."""
        tracer = self._transport.tracers[source_of(field)[0]]
        lowest, highest = extremes(self._comm, tracer.shown[self._holders.means][tracer.model.is_watched])
        return max(highest - lowest, 0.0)

    def watch_step(self, curve_changes: np.ndarray) -> None:
        """Take in a sub-step of the solute, which changed each of its curves by so much. All ranks must call it."""
        solute, means, mobile = self._transport.solute, self._holders.means, self._holders.of(MOBILE)
        if not solute.memory.widest_range:
            return
        at_probes, of_curves = np.split(self.seen, [self._probes.reading.shape[0]])
        if at_probes.size:
            np.maximum(at_probes, self._at_probes(CONCENTRATION), out=at_probes)
        now, moved = solute.shown[means], solute.moved * solute.model.is_watched
        # Where the solute moves, it is on average halfway between its old and its new level.
        heights = 2 * np.abs(now - solute.model.background)
        bend, height = total(self._comm, [moved[mobile] @ self.bends(CONCENTRATION), moved @ heights])
        changes = np.nan_to_num(np.abs(curve_changes))
        of_curves += np.append(changes * bend / (height or 1), changes)

    def warnings(self, outputs: dict[str, Reported]) -> list[str]:
        """Return warnings if the cells have probably put an output more than 5 % off. All ranks must call it."""
        found = self._warnings_of_bends(outputs)
        if any(self._shear_within_cells(part) > _SUSPICIOUS_SHEAR for part in self._setting.flow.parts[1:]):
            found.append(
                "the solute spreads too little along the conduit, because the cells are too coarse for its profile of"
                " velocity; it needs about eight across, and --accuracy 1% refines them"
            )
        return found

    def _shear_within_cells(self, conduit: DomainPart) -> float:
        """Return the share of a conduit's velocity that the transport lacks, since it has one velocity in each cell."""
        domain = self._setting.domain
        points, weights = domain.quadrature(4)
        velocities = PointKernel(domain, [conduit.fields["velocity"]], points)(conduit.cells)
        weights = volumes(domain, conduit.cells)[:, None, None] * weights[:, None]
        means = (weights * velocities).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        lacking, whole = total(self._comm, [(weights * u**2).sum() for u in (velocities - means, velocities)])
        return float(np.sqrt(lacking / whole)) if whole else 0.0

    def _warnings_of_bends(self, outputs: dict[str, Reported]) -> list[str]:
        problem, degree, excesses = self._setting.problem, self._setting.basis.degree, {}
        so_far, of_curves = np.split(self.seen, [len(problem.probes)])
        for field in self._transport.tracers:
            bends = np.maximum(self._at_probes(field), so_far * (field == CONCENTRATION))
            for probe, bend in zip(problem.probes, bends, strict=True):
                if output := outputs.get(key := f"probes.{probe.name}.{field}"):
                    excesses[key] = bend / output.scale / _SUSPICIOUS_AT_PROBE[degree]
        # A linear element has no bend on the axis of a plume, so its probes are also judged as the outlets are.
        keys = self._curve_keys if degree == 1 else self._outlet_keys
        for key, bend, change in zip(keys, *np.split(of_curves, 2), strict=False):
            if change and (output := outputs.get(key)):
                share = min(np.ptp(output.values) / output.scale, 1)
                excesses[key] = max(bend / change * share / _SUSPICIOUS_AT_OUTLET[degree], excesses.get(key, 0))
        suspects = sorted((key for key in excesses if excesses[key] > 1), key=lambda key: -excesses[key])
        if not suspects:
            return []
        others = f" as may {len(suspects) - 1} other output(s)," * (len(suspects) > 1)
        return [
            f"{suspects[0]} may be more than 5 % off,{others} because the cells are too coarse for what the water"
            " carries; --accuracy 1% refines them"
        ]
