"""Finding the edges of a mesh that are to blame for the errors of some outputs.

The error of an output is about the sum, over all cells, of the local error of the solution times that of the output's
adjoint. This is the dual-weighted residual method. Only the mixed models have adjoints; for the others, and for an
output that has no place, the solution stands in for its own adjoint. An output of the transport blames the cells in
which its field bends, and in part the flow's own errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.models.discretisations.mixed.base import MixedModel
from darcyx.results.errors.adjoints import Adjoints
from darcyx.results.errors.local_errors import LocalErrors
from darcyx.results.errors.reported import Reported
from darcyx.results.errors.samples import FieldSampler
from darcyx.simulation import RunParts

_FLOW_SHARE = 0.3  # the weight of the errors of the flow in an output of the transport


@dataclass(frozen=True, eq=False)
class Goal:
    """An output that must become more accurate, the time at which it is worst, and its error relative to its target."""

    output: Reported
    time: float
    excess: float


class Indicator:
    """Watches a run, and collects on rank 0 the part of each goal's error that each edge of each cell causes."""

    def __init__(self, goals: list[Goal], uses_adjoints: bool = True) -> None:
        self._goals, self._uses_adjoints = goals, uses_adjoints
        self._samplers: list[FieldSampler] = []
        self._bends: dict[str, np.ndarray] = {}
        self._edges, self._errors = np.empty((0, 2), dtype=int), np.zeros(0)
        self.sums = np.full(len(goals), np.nan)  # each goal's indicator, in units of its own, on every rank

    def after_step(self, run: RunParts) -> None:
        """Estimate the errors of those goals whose time the run has just reached."""
        model, timing = run.model, run.problem.timing
        reached = run.loop.time + (timing.slack if timing else np.inf)
        self._gather_bends(run)
        due = [i for i, goal in enumerate(self._goals) if np.isnan(self.sums[i]) and goal.time <= reached]
        if not due:
            return
        pairs = zip(model.flow_fields(), model.parts, strict=True)
        self._samplers = self._samplers or [FieldSampler(model.domain, fields, part.cells) for fields, part in pairs]
        elapsed = timing.time_since_jump(run.loop.time) if timing else np.inf
        parts = [LocalErrors(sampler.sampled_cells(), elapsed) for sampler in self._samplers]
        self._edges = np.concatenate([part.edges.reshape(-1, 2) for part in parts])
        own = np.concatenate([part.squares(part.cells.solution).ravel() for part in parts])
        for index, weights in zip(due, self._weights(run, parts, due, elapsed), strict=True):
            errors = own if weights is None else np.sqrt(own * weights)
            if (output := self._goals[index].output).kind == "solute":
                of_solute = self._errors_of_solute(run, parts, output)
                errors = of_solute / (of_solute.sum() or 1) + _FLOW_SHARE * errors / (errors.sum() or 1)
            self.sums[index] = whole = run.comm.bcast(errors.sum())
            self._errors = errors * self._goals[index].excess / (whole or 1) + (
                self._errors if self._errors.size else 0
            )
        run.loop.newton.system.write(run.loop.state)

    def _gather_bends(self, run: RunParts) -> None:
        """Add the present bends of the transported fields that goals depend on to their sums over the steps."""
        for field in sorted({goal.output.field for goal in self._goals} - {""}):
            assert run.record.solutes is not None
            self._bends[field] = self._bends.get(field, 0) + run.record.solutes.check.bends(field)

    def _errors_of_solute(self, run: RunParts, parts: list[LocalErrors], output: Reported) -> np.ndarray:
        """Return the bend of an output's field times the volume, by cell and edge. Those near its probe count more."""
        found, domain = [], run.model.domain
        probe = next((probe for probe in run.problem.probes if probe.name == output.name and probe.is_in_cells), None)
        for part, sampler, own in zip(parts, self._samplers, run.model.parts, strict=True):
            errors = part.volumes * sampler.gathered(self._bends[output.field][own.cells])
            if probe and output.is_probe:
                point = (domain.position(probe.at, probe.key) - domain.origin)[list(domain.frame.axes)]
                errors /= np.linalg.norm(part.cells.corners.mean(axis=1) - point, axis=1) + part.sizes
            squares = np.square(part.spans).sum(axis=2)
            found.append((errors[:, None] * squares / squares.sum(axis=1, keepdims=True)).ravel())
        return np.concatenate(found)

    def _weights(
        self, run: RunParts, parts: list[LocalErrors], due: list[int], elapsed: float
    ) -> Iterator[np.ndarray | None]:
        """Yield, for each of some goals, the squared local errors of its adjoint, or None if it has none."""
        outputs = [self._goals[index].output for index in due]
        if not (self._uses_adjoints and isinstance(run.model, MixedModel)):
            yield from (self._nearness(run, parts, output) for output in outputs)
            return
        adjoints = Adjoints(run.model, run.loop, run.record.probes)
        adjoints.linearize(elapsed)
        for output in outputs:
            if output.kind == "solute":
                yield None
            elif step := adjoints.write_small_step(output):
                yield parts[0].squares(self._samplers[0].sample().change_from(parts[0].cells.solution, step)).ravel()
            else:
                yield None

    def _nearness(self, run: RunParts, parts: list[LocalErrors], output: Reported) -> np.ndarray | None:
        """Return the squared local errors that the adjoint of a probe would have in a uniform medium, up
        to a factor.
        """
        domain = run.model.domain
        probe = next((probe for probe in run.problem.probes if probe.name == output.name and probe.is_in_cells), None)
        if not (self._uses_adjoints and output.is_probe and probe):
            return None
        point, found = (domain.position(probe.at, probe.key) - domain.origin)[list(domain.frame.axes)], []
        for part in parts:
            distances = np.linalg.norm(part.cells.corners.mean(axis=1) - point, axis=1) + part.sizes
            found.append((part.volumes * (part.sizes / distances**domain.dimension) ** 2).repeat(part.edges.shape[1]))
        return np.concatenate(found)

    def edge_errors(self, _: MeshData) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of all cells, and the sum over the goals of the error that each causes."""
        return self._edges, self._errors
