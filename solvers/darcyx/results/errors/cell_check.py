"""A cheap estimate of how far a run's outputs are off because of its cells, from its last solution.

It weighs the local errors by the adjoint of each output. On a large mesh it reads only a sample of the cells, and it
solves only for the adjoints of outputs that look doubtful without them.
"""

from dataclasses import dataclass, replace

import numpy as np

from darcyx.models.discretisations.mixed.base import MixedModel
from darcyx.models.discretisations.model import Model
from darcyx.numerics.time.loop import TimeLoop
from darcyx.results.errors.adjoints import Adjoints
from darcyx.results.errors.cell_sample import sample_of_cells
from darcyx.results.errors.local_errors import LocalErrors
from darcyx.results.errors.near_field import Exchanges, Excitation, NearField
from darcyx.results.errors.reported import Reported
from darcyx.results.errors.samples import FieldSampler
from darcyx.results.errors.weighted_errors import WeightedErrors
from darcyx.results.probes import Probes

_MAX_EXCHANGES = 150  # how many of the largest flows between a cell and a well, a river or a pipe are read
_MAX_PROBES = 150
_MAX_ADJOINTS = 10
# With more cells than this for every ten steps, an adjoint takes a noticeable share of the run.
_LARGE_MESH = 5_000
_MAX_ADJOINTS_ON_LARGE_MESH = 2
_SHARE_WITHOUT_ADJOINT = 0.47  # of the rough error, for the continuous and DG elements, whose jumps are larger
_DOUBTFUL = 0.013  # the rough error from which an output gets an adjoint on a large mesh


@dataclass(frozen=True)
class Suspect:
    """An output's estimated error relative to its scale, with the words for where it arises and when it is largest."""

    key: str
    error: float
    place: str = ""
    when: str = ""

    @property
    def rank(self) -> float:
        """Return a number by which the worst comes first, and in which round-off plays no part."""
        return -float(f"{self.error:.3g}")


class CellCheck:
    """Estimates the errors of a completed run. All ranks must create it and ask for its `suspects`."""

    def __init__(self, model: Model, loop: TimeLoop, probes: Probes) -> None:
        self._model, self._loop, self._probes, domain = model, loop, probes, model.domain
        self._exchanges = exchanges = Exchanges(model)
        rates = np.abs(exchanges.rates())
        largest = np.sort(np.concatenate(domain.comm.allgather(rates)))[-_MAX_EXCHANGES:]
        # Among many equal flows, as along a river in a regular mesh, round-off must not choose.
        least = largest[0] if largest.size == _MAX_EXCHANGES else -1.0
        is_early_well = exchanges.owners < min(len(exchanges.wells), _MAX_EXCHANGES)
        self._is_read = (rates > 1.001 * least) | (is_early_well & ((rates == 0) | (rates > 0.999 * least)))
        hits = probes.porous[probes.porous.numbers < _MAX_PROBES]
        cells, counts = sample_of_cells(
            domain, model.parts[0].cells, np.append(exchanges.cells[self._is_read], hits.cells)
        )
        self._sampler = sampler = FieldSampler(domain, model.flow_fields()[0], cells)
        sampled, self._counts = sampler.sampled_cells(), sampler.gathered(counts)
        self._ids = sampler.gathered(domain.cell_ids[cells])
        rows = self._rows_of(exchanges.cells[self._is_read])
        owners, places = (sampler.gathered(values[self._is_read]) for values in (exchanges.owners, exchanges.places))
        self._probe_cells, self._probe_numbers = self._rows_of(hits.cells), sampler.gathered(hits.numbers)
        self._solution = Excitation(sampled.solution, self._present_rates())
        if domain.comm.rank == 0:
            timing = model.problem.timing
            self._local = LocalErrors(sampled, timing.time_since_jump(loop.time) if timing else np.inf)
            self._near = NearField(self._local, exchanges, rows, owners, places)
            self._errors = WeightedErrors(model, self._local, self._near, self._solution, self._counts)

    def _present_rates(self) -> np.ndarray:
        return self._sampler.gathered(self._exchanges.rates()[self._is_read])

    def _rows_of(self, cells: np.ndarray) -> np.ndarray:
        """Return, on rank 0, the rows in the sample of some owned cells of all ranks."""
        ids, order = self._sampler.gathered(self._model.domain.cell_ids[cells]), np.argsort(self._ids)
        return np.asarray(order[np.searchsorted(self._ids, ids, sorter=order)])

    def _cells_of(self, output: Reported) -> np.ndarray:
        """Return the rows in the sample of the cells of a probe or a well, or none for any other output."""
        problem, name = self._model.problem, output.name
        if output.is_probe:
            number, probe = next(item for item in enumerate(problem.probes) if item[1].name == name)
            if not probe.well:
                return np.asarray(self._probe_cells[self._probe_numbers == number])
            name = probe.well
        well = next((number for number, well in enumerate(problem.wells) if well.name == name), -1)
        return np.asarray(self._near.cells[self._near.owners == well])

    def crossing_time(self, output: Reported) -> float:
        """Return, on rank 0, the time in which a change of the potential crosses the cells of a probe."""
        cells = self._cells_of(output)
        return float(np.median(self._local.crossing_times[cells])) if cells.size else 0.0

    def _per_potential(self, output: Reported) -> float:
        """Return the change of a head or a pressure for a unit change of the potential that the model solves for."""
        change = 1e-3 * output.span
        levels = output.values[-1] + np.array([0, change])
        return float(
            change / np.diff(self._model.fluid.potential_at(self._model.problem.physics.potential, levels, 0.0))[0]
        )

    def falls_across(self, output: Reported) -> np.ndarray | float:
        """Return, on rank 0, the history of how much a probe's head changes across its cell, or infinity if it has
        none.
        """
        cells, log, sampled = self._cells_of(output), self._probes.log.columns, self._local.cells
        names = [f"{output.name}.{field}_{axis}" for field in ("flux", "velocity") for axis in "xyz"]
        if not (cells.size and (fluxes := [log[name] for name in names if name in log])):
            return np.inf
        resistivity = np.linalg.norm(sampled.resistivity[cells], axis=(1, 2)).max()
        by_law = (sampled.thickness.mean(axis=1) / self._local.conductivities)[cells].max()
        length = np.ptp(sampled.corners[cells], axis=1).max()
        return np.asarray(
            np.linalg.norm(fluxes, axis=0) * max(resistivity, by_law) * length * self._per_potential(output)
        )

    def place_of(self, output: Reported) -> str:
        """Return, on rank 0, the words for where the cells of a probe lie."""
        return self._place(np.bincount(self._cells_of(output), minlength=self._ids.size))

    def _place(self, errors: np.ndarray) -> str:
        """Return the words for the cell with the largest of these errors, and for a well, river or pipe that it
        touches.
        """
        domain, sampled = self._model.domain, self._local.cells
        worst = np.flatnonzero(errors >= 0.999 * errors.max())
        cell = worst[self._ids[worst].argmin()]
        digits = 1 - int(np.floor(np.log10(np.ptp(sampled.corners[cell], axis=0).min())))
        centre = (domain.true_points(sampled.corners[cell].mean(axis=0)) + domain.frame.slack).round(digits) + 0.0
        touches = np.isin(sampled.vertices[self._near.cells], sampled.vertices[cell]).any(axis=1)
        beside = "".join(f", by {self._exchanges.keys[owner]}," for owner in np.unique(self._near.owners[touches])[:1])
        return f"at {domain.frame.place(centre)}{beside}"

    def _rough_suspects(self, outputs: dict[str, Reported]) -> list[Suspect]:
        """Return the errors that the outputs would have if the solution were their adjoint, with the largest first.

        They are relative to the dissipated energy. An output at one place has the root of the share of its own cells.
        """
        errors = self._errors.by_cell(self._solution, self._probe_cells[:0])
        shares = errors / max(self._counts @ self._local.dissipation(), 1e-300)
        everywhere = self._place(errors / self._counts.clip(1))
        found = [
            Suspect(key, float(np.sqrt(shares[cells].sum())))
            if (cells := self._cells_of(output)).size
            else Suspect(key, float(shares.sum()), everywhere)
            for key, output in outputs.items()
        ]
        return sorted(found, key=lambda suspect: suspect.rank)

    def suspects(self, outputs: dict[str, Reported]) -> list[Suspect]:
        """Return the estimated errors of those flows and heads that are most likely to be off."""
        model, comm = self._model, self._model.domain.comm
        outputs = {key: output for key, output in outputs.items() if output.kind == "head" or not output.is_probe}
        rough: list[Suspect] = comm.bcast(self._rough_suspects(outputs) if comm.rank == 0 else None)
        if not isinstance(model, MixedModel):
            flows = [suspect for suspect in rough if suspect.place and outputs[suspect.key].kind == "flow"]
            return [replace(suspect, error=_SHARE_WITHOUT_ADJOINT * suspect.error) for suspect in flows]
        if model.domain.cell_count > _LARGE_MESH * max(self._loop.clock.steps / 10, 1):
            rough = [suspect for suspect in rough if suspect.error > _DOUBTFUL][:_MAX_ADJOINTS_ON_LARGE_MESH]
        adjoints, found = Adjoints(model, self._loop, self._probes), []
        for suspect in rough[:_MAX_ADJOINTS]:
            if step := adjoints.write_small_step(outputs[suspect.key]):
                fields, rates = self._sampler.sample(), self._present_rates()
                adjoint = Excitation(
                    fields.change_from(self._solution.fields, step), (rates - self._solution.rates) / step
                )
                found += [self._weighed(suspect.key, outputs[suspect.key], adjoint)] if comm.rank == 0 else []
        return list(comm.bcast(found))

    def _weighed(self, key: str, output: Reported, adjoint: Excitation) -> Suspect:
        """Return the error of an output from its adjoint, which is that of a potential or of a flow per thickness."""
        per_unit = self._per_potential(output) if output.kind == "head" else self._model.domain.thickness
        errors = self._errors.by_cell(adjoint, self._cells_of(output) if output.is_probe else self._probe_cells[:0])
        return Suspect(
            key, float(errors.sum() * per_unit / output.coarse_scale), self._place(errors / self._counts.clip(1))
        )
