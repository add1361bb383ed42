"""The values of the transport's fields at the probes, in the aquifer, in wellbores and in pipes."""

import numpy as np
from scipy import sparse

from darcyx.assembly.parallel import total
from darcyx.case.problem import Probe
from darcyx.case.transport import CONCENTRATION
from darcyx.domain.points import Locator
from darcyx.models.transport.holders import MOBILE
from darcyx.models.transport.releases import point_weights
from darcyx.results.solutes.fields import source_of
from darcyx.transport.run import TransportRun


class SoluteProbes:
    """Reads all probes. `keys` has the probe and the field of each value.

    Attributes:
        reading: The matrix that gives, from a tracer's entries, this rank's share of its value at each probe.
    """

    def __init__(self, transport: TransportRun) -> None:
        self._transport, setting = transport, transport.setting
        probes, holders = setting.problem.probes, transport.solute.model.holders
        locator = Locator(setting.domain) if probes else None
        rows = [self._weights(probe, locator) for probe in probes if locator]
        entries, weights = (np.concatenate([np.arange(0), *(row[i] for row in rows)]) for i in range(2))
        numbers = np.arange(len(rows)).repeat([row[0].size for row in rows])
        self.reading = sparse.csr_array((weights, (numbers, entries)), (len(probes), holders.size), dtype=float)
        self._fields = list(setting.transport.fields)
        self._has_field = np.array(
            [[probe.is_in_cells or source_of(field)[1] == MOBILE for field in self._fields] for probe in probes], bool
        ).reshape(len(probes), len(self._fields))
        self.keys = [(probes[i].name, self._fields[j]) for i, j in zip(*np.nonzero(self._has_field), strict=True)]

    def _weights(self, probe: Probe, locator: Locator) -> tuple[np.ndarray, ...]:
        model = self._transport.solute.model
        if probe.is_in_cells:
            return point_weights(model, locator, probe.at, f"{probe.key}.at")
        flow, nodes = model.setting.flow, model.setting.nodes
        node = nodes.first_pipe_node + probe.in_pipe[0] if probe.in_pipe else flow.nodes.number(str(probe.well))
        entries = model.holders.means[model.holders.nodes][node : node + 1]
        return entries, np.ones(entries.size)

    def of_field(self, field: str = CONCENTRATION) -> np.ndarray:
        """Return the present value of a field at each probe. All ranks must call it."""
        name, compartment = source_of(field)
        tracer = self._transport.tracers[name]
        holders = tracer.model.holders
        first = holders.of(compartment).start * tracer.model.setting.basis.size
        values = np.roll(tracer.unlimited, -first) if first else tracer.unlimited
        return np.asarray(total(tracer.model.domain.comm, self.reading @ values).clip(*tracer.bounds))

    def values(self) -> np.ndarray:
        """Return the present value for each of `keys`. All ranks must call it."""
        return np.asarray(np.column_stack([self.of_field(field) for field in self._fields])[self._has_field])
