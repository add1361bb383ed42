"""The values at probes, which are the observation points of a run, and their comparison with observations."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.case.problem import Observation
from darcyx.domain.points import Locator, PointsInCells, points_on_facets
from darcyx.formats.errors import CaseError
from darcyx.models.components.wells.near_well import NearWellCorrection
from darcyx.models.discretisations.model import Model
from darcyx.models.outputs import DomainPart
from darcyx.models.protocol.nonlinearity import Evaluation
from darcyx.results.bounds import Readings
from darcyx.results.files import Columns, Log
from darcyx.results.probe_levels import ConfinedLevels, levels_at
from darcyx.results.reconstruction import Reconstruction

if TYPE_CHECKING:
    from darcyx.results.solutes.probes import SoluteProbes

# Yields groups of hits, one after another. The fields are right for a group until the next one is asked for.
type HitGroups = Callable[[], Iterable[np.ndarray]]


@dataclass(frozen=True, eq=False)
class _ProbeReader:
    """Evaluates the fields of one part at its probes, by interpolation from a lattice of points in each cell."""

    kernel: PointKernel
    groups: HitGroups
    cells: np.ndarray
    weights: np.ndarray  # by cell and lattice point
    columns: np.ndarray  # the column of each value by cell and component, or -1 where another part gives it


class Probes:
    """Records all probes of a model. One on a facet or a vertex gets the mean over the cells that touch it, whichever
    ranks have them.
    """

    def __init__(self, model: Model, evaluation: Evaluation, solutes: "SoluteProbes | None" = None) -> None:
        """Locate the probes. `evaluation` says how the flow law is evaluated for the slope of a cell's potential."""
        self._model, self._evaluation, self._solutes = model, evaluation, solutes
        self._readers: list[_ProbeReader] = []
        self.porous = PointsInCells(np.empty((0, 3)), *np.empty((2, 0), dtype=np.int32))
        self.keys: list[tuple[str, str, str]] = []  # the probe, the field and the axis of each value
        self._corrections: list[NearWellCorrection] = []
        self._levels = ConfinedLevels(model)
        self._on_walls: dict[int, int] = {}  # the lumped node of each probe that lies on the wall of one
        if model.problem.probes:
            self._place_probes()
        self._first_solute = len(self.keys)
        self.keys += [(probe, field, "") for probe, field in (solutes.keys if solutes else ())]
        names = [f"{probe}.{field}{axis and '_'}{axis}" for probe, field, axis in self.keys]
        self._observed = [item for item in model.problem.observations if item.is_of_probe]
        for item in self._observed:
            if item.column not in names:
                raise CaseError(
                    f"there is no {item.column.rpartition('.')[2]} at this probe", f"probe.{item.name}.observed"
                )
        self.log = Log(["time", *names, *(f"{item.name}.observed" for item in self._observed)])

    def _place_probes(self) -> None:
        model, domain = self._model, self._model.domain
        probes, locator = model.problem.probes, Locator(domain)
        # Fields are evaluated on a fixed lattice and interpolated from it, so moving a probe compiles nothing.
        lattice = basix.create_element(basix.ElementFamily.P, domain.cell_type, 3, basix.LagrangeVariant.gll_warped)
        points = np.array(
            [domain.position(probe.at, f"{probe.key}.at") if probe.is_in_cells else domain.origin for probe in probes]
        )
        found = [
            (number, cell, lattice.tabulate(0, reference)[0, 0, :, 0])
            for number, point in enumerate(points)
            if probes[number].is_in_cells
            for cell, _, reference in locator.find(point[None])
        ]
        numbers, cells = (np.array([hit[i] for hit in found], dtype=np.int32) for i in range(2))
        hits, weights = (
            PointsInCells(points, numbers, cells),
            np.reshape([hit[2] for hit in found], (len(found), lattice.dim)),
        )
        inside = [np.isin(cells, part.cells) for part in model.parts]
        self.porous = hits[inside[0]]
        self._levels = levels_at(model, hits, self._evaluation)
        self._corrections = model.components.wells.corrections_near(
            self.porous, model.wellbore_inflows, model.gradient_law()
        )
        self._heights = points[:, domain.frame.axes[-1]]
        for node, facets in model.wall_facets.items():
            self._on_walls |= dict.fromkeys(points_on_facets(domain, hits, facets), node)
        counts = total(domain.comm, [np.bincount(numbers[mask], minlength=len(probes)) for mask in inside])
        components = [
            [
                (name, axis)
                for name, field in part.fields.items()
                for axis in (domain.axis_names if field.ufl_shape else [""])
            ]
            for part in model.parts
        ]
        columns = [np.full((len(probes), len(listed)), -1) for listed in components]
        for number, probe in enumerate(probes):
            if probe.well:
                self.keys += [(probe.name, name, "") for name in model.nodes.fields(model.nodes.number(probe.well))]
            elif probe.in_pipe:
                self.keys += [(probe.name, name, "") for name in (model.problem.physics.potential, "rate")]
            elif not counts[:, number].any():
                raise CaseError(
                    f"{probe.at} m lies outside the mesh, which spans {domain.frame.span}", f"{probe.key}.at"
                )
            for index in np.flatnonzero(counts[:, number]):
                for place, component in enumerate(components[index]):
                    if (probe.name, *component) not in self.keys:
                        columns[index][number, place] = len(self.keys)
                        self.keys.append((probe.name, *component))
        self._touching = counts[0]  # the number of porous cells that touch each probe
        for part, mask, count, table in zip(model.parts, inside, counts, columns, strict=True):
            if count.any():
                fields, groups = self._best_fields(part, hits[mask])
                kernel = PointKernel(domain, list(fields.values()), lattice.points)
                shares = weights[mask] / count[numbers[mask], None]
                self._readers.append(_ProbeReader(kernel, groups, cells[mask], shares, table[numbers[mask]]))

    def near_wells(self, hits: PointsInCells) -> np.ndarray:
        """Return a mask of those of these hits that get a correction for a well nearby."""
        return np.isin(hits.numbers, np.concatenate([np.arange(0), *(cone.hits.numbers for cone in self._corrections)]))

    def _best_fields(self, part: DomainPart, hits: PointsInCells) -> tuple[dict[str, Expr], HitGroups]:
        """Return a part's fields for probes, with the potential reconstructed if it is constant in each cell, and the
        groups of hits.
        """
        model = self._model
        if (potential := model.cell_potential(self._evaluation)) is None:
            return part.fields, lambda: [np.arange(hits.cells.size)]
        best = Reconstruction(model.domain, potential, hits, self.near_wells(hits))
        return part.fields | model.fluid.fields(potential.value + best.rise), best.groups

    def record(self, time: float) -> None:
        """Add a row with the present values of all probes, and with the observed values at this time."""
        values = np.zeros(len(self.keys) + 1)
        for reader in self._readers:
            for group in reader.groups():
                found = np.einsum("cp,cpk->ck", reader.weights[group], reader.kernel(reader.cells[group]))
                np.add.at(values, reader.columns[group], found)
        series = [item.series for item in self._observed]
        observed = [np.interp(time, s.times, s.values, np.nan, np.nan) if s.times.size else np.nan for s in series]
        values = total(self._model.domain.comm, values[:-1]) if self.keys else values[:-1]
        self._set_at_wells(values, started=bool(self.log.rows) or not self._starts_at_rest)
        if self._solutes:
            values[self._first_solute :] = self._solutes.values()
        self.log.append([time, *values, *observed])

    @property
    def _starts_at_rest(self) -> bool:
        """Return whether the run starts from a given state, in which no well has any drawdown yet."""
        return self._model.transient and not self._model.problem.initial_steady

    def _set_at_wells(self, values: np.ndarray, started: bool) -> None:
        """Write the levels in wells, vessels and pipes into a row of values, and correct those near wells."""
        model, probes, name = self._model, self._model.problem.probes, self._model.problem.physics.potential
        columns, rises = [self.keys.index((probe.name, name, "")) for probe in probes], np.zeros(len(probes))

        def write(number: int, fields: Mapping[str, Any]) -> None:
            for field, value in fields.items():
                values[self.keys.index((probes[number].name, field, ""))] = value

        values[columns] = self._levels.reconstructed(values[columns])
        if self._corrections and started:
            thicknesses = self._levels.thicknesses(values[columns])
            for correction in self._corrections:
                numbers = correction.hits.numbers
                np.add.at(rises, numbers, correction.rises(thicknesses) / self._touching[numbers])
            rises = total(model.domain.comm, rises)
        for number, probe in enumerate(probes):
            if probe.well:
                write(number, model.nodes.fields(model.nodes.number(probe.well)))
            elif probe.in_pipe and model.pipes:
                write(number, model.pipes.fields(probe.in_pipe[0]) | {"rate": model.pipes.flow_at(*probe.in_pipe)})
            elif number in self._on_walls:
                write(number, model.fluid.fields_at(model.nodes.walls()[self._on_walls[number]], self._heights[number]))
                rises[number] = 0
        for number, fields in self._levels.corrected(values[columns], rises).items():
            if probes[number].is_in_cells:
                write(number, fields)

    @property
    def names_at_wells(self) -> set[str]:
        """Return the names of the probes in a well or near one. All ranks must ask."""
        probes, mine = self._model.problem.probes, self.porous.numbers[self.near_wells(self.porous)]
        near = np.concatenate(self._model.domain.comm.allgather(mine))
        return {probe.name for number, probe in enumerate(probes) if probe.well or number in near}

    def readings(self) -> Readings:
        """Return the latest head or pressure at the probes that lie in this rank's porous cells."""
        model, hits, latest = self._model, self.porous, self.latest()
        names = [model.problem.probes[number].name for number in hits.numbers]
        values = np.array([latest[name][model.problem.physics.potential] for name in names])
        return Readings(values, hits.points[hits.numbers, model.domain.frame.axes[-1]], hits.cells, names)

    def latest(self) -> dict[str, dict[str, Any]]:
        """Return the latest values by the name of the probe and then of the field. A vector is a list."""
        found: dict[str, dict[str, Any]] = {}
        for (probe, field, axis), value in zip(self.keys, self.log.rows[-1][1:] if self.log.rows else [], strict=False):
            fields = found.setdefault(probe, {})
            fields[field] = [*fields.get(field, []), value] if axis else value
        return found


def simulated_values(observation: Observation, probes: Columns, budget: Columns, breakthrough: Columns) -> np.ndarray:
    """Return the run's values at the times of an observed series, with NaN for the times that the run has
    not reached.
    """
    table, heading = probes if observation.is_of_probe else budget, observation.column
    if observation.heading_in_breakthrough:
        table, heading = breakthrough, observation.heading_in_breakthrough
    times, wanted = table["time"], observation.series.times
    if not times.size:
        return np.full(wanted.size, np.nan)
    values, run = np.interp(wanted, times, table[heading]), probes["time"]
    return np.where((wanted > run[-1] + 1e-9 * (run[-1] - run[0])) & (run.size > 1), np.nan, values)
