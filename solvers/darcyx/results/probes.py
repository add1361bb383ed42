"""Values at points, and how they compare with observations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.case.problem import Observation
from darcyx.domain.points import Hits, Locator, on_facets
from darcyx.formats.errors import CaseError
from darcyx.models.base import Model, Part
from darcyx.models.protocol import Evaluation
from darcyx.models.terms.wells.cones import Cone
from darcyx.results.bounds import Readings
from darcyx.results.files import Columns, Log
from darcyx.results.reconstruction import Reconstruction
from darcyx.results.water_table import WaterTableProbes

type Turns = Callable[[], Iterable[np.ndarray]]  # gives, in turn, the hits for which the fields are right just then


@dataclass(frozen=True, eq=False)
class _Reader:
    kernel: PointKernel
    turns: Turns
    cells: np.ndarray
    weights: np.ndarray  # by cell and lattice point
    columns: np.ndarray  # by cell and component; -1 where another part gives it


class Probes:
    """A point on a facet or a vertex gets the mean over the cells that touch it, whichever ranks have them."""

    def __init__(self, model: Model, evaluation: Evaluation) -> None:
        """`evaluation` says how the slope of a cell's potential takes the flow law."""
        self._model, self._evaluation = model, evaluation
        self._readers: list[_Reader] = []
        self.porous = Hits(np.empty((0, 3)), *np.empty((2, 0), dtype=np.int32))
        self.keys: list[tuple[str, str, str]] = []  # probe, field and axis of each value
        self._cones: list[Cone] = []
        self._water_table: WaterTableProbes | None = None
        self._on_walls: dict[int, int] = {}  # the node of each probe that lies on its face
        self._bores = {node.name: index for index, node in enumerate(model.nodes.members)}
        if model.problem.probes:
            self._place()
        names = [f"{probe}.{field}{axis and '_'}{axis}" for probe, field, axis in self.keys]
        self._observed = [item for item in model.problem.observations if item.column != item.name]
        for item in self._observed:
            if item.column not in names:
                raise CaseError(
                    f"there is no {item.column.rpartition('.')[2]} at this probe", f"probe.{item.name}.observed"
                )
        self.log = Log(["time", *names, *(f"{item.name}.observed" for item in self._observed)])

    def _place(self) -> None:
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
        hits, weights = Hits(points, numbers, cells), np.reshape([hit[2] for hit in found], (len(found), lattice.dim))
        inside = [np.isin(cells, part.cells) for part in model.parts]
        self.porous = hits[inside[0]]
        self._water_table = WaterTableProbes(model, hits, self._evaluation) if model.aquifer else None
        self._cones = model.sources.cones(self.porous)
        if model.pipes:
            beside = np.concatenate(domain.comm.allgather(numbers[np.isin(cells, model.pipes.ties.cells)]))
            model.cautions += [
                f"{probes[number].key} shares a cell with a pipe, whose own cone it does not see; refine the mesh"
                " there, or give its `pipe` to read within that"
                for number in np.unique(beside)
            ]
        self._heights = points[:, domain.frame.axes[-1]]
        for node, facets in model.lumps.faces.items():
            self._on_walls |= dict.fromkeys(on_facets(domain, hits, facets), node)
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
                self.keys += [(probe.name, name, "") for name in model.nodes.fields(self._bores[probe.well])]
            elif probe.in_pipe:
                self.keys += [(probe.name, name, "") for name in (model.problem.physics.potential, "rate")]
            elif not counts[:, number].any():
                span = f"{domain.frame.place(domain.frame.lower)} to {domain.frame.place(domain.frame.upper)} m"
                raise CaseError(f"{probe.at} m lies outside the mesh, which spans {span}", f"{probe.key}.at")
            for index in np.flatnonzero(counts[:, number]):
                for place, component in enumerate(components[index]):
                    if (probe.name, *component) not in self.keys:
                        columns[index][number, place] = len(self.keys)
                        self.keys.append((probe.name, *component))
        self._touching = counts[0]  # porous cells, at each probe
        for part, mask, count, table in zip(model.parts, inside, counts, columns, strict=True):
            if count.any():
                fields, turns = self._best_fields(part, hits[mask])
                kernel = PointKernel(domain, list(fields.values()), lattice.points)
                shares = weights[mask] / count[numbers[mask], None]
                self._readers.append(_Reader(kernel, turns, cells[mask], shares, table[numbers[mask]]))

    def near_wells(self, hits: Hits) -> np.ndarray:
        return np.isin(hits.numbers, np.concatenate([np.arange(0), *(cone.hits.numbers for cone in self._cones)]))

    def _best_fields(self, part: Part, hits: Hits) -> tuple[dict[str, Expr], Turns]:
        model = self._model
        if (potential := model.cell_potential(self._evaluation)) is None:
            return part.fields, lambda: [np.arange(hits.cells.size)]
        best = Reconstruction(model.domain, potential, hits, self.near_wells(hits))
        return part.fields | model.fluid.fields(potential.value + best.rise), best.turns

    def record(self, time: float) -> None:
        values = np.zeros(len(self.keys) + 1)
        for reader in self._readers:
            for turn in reader.turns():
                found = np.einsum("cp,cpk->ck", reader.weights[turn], reader.kernel(reader.cells[turn]))
                np.add.at(values, reader.columns[turn], found)
        series = [item.series for item in self._observed]
        observed = [np.interp(time, s.times, s.values, np.nan, np.nan) if s.times.size else np.nan for s in series]
        values = total(self._model.domain.comm, values[:-1]) if self.keys else values[:-1]
        self._set_at_wells(values, started=bool(self.log.rows) or not self._starts_at_rest)
        self.log.append([time, *values, *observed])

    @property
    def _starts_at_rest(self) -> bool:
        """Then no well has a cone at the first row."""
        return self._model.transient and not self._model.problem.initial_steady

    def _set_at_wells(self, values: np.ndarray, started: bool) -> None:
        """The potentials in bores, vessels and pipes, and near bores."""
        model, probes, name = self._model, self._model.problem.probes, self._model.problem.physics.potential
        table, rises = self._water_table, np.zeros(len(probes))
        levels = [self.keys.index((probe.name, name, "")) for probe in probes]
        if table:
            values[levels] = table.in_sheets(values[levels])
        if self._cones and started:
            thicknesses = table.saturated(values[levels]) if table else np.ones(len(probes))
            for cone in self._cones:
                np.add.at(rises, cone.hits.numbers, cone.rises(thicknesses) / self._touching[cone.hits.numbers])
            rises = total(model.domain.comm, rises)
        for number, (probe, rise) in enumerate(zip(probes, rises, strict=True)):
            fields: dict[str, Any] = model.nodes.fields(self._bores[probe.well]) if probe.well else {}
            if probe.in_pipe and model.pipes:
                fields = model.pipes.fields(probe.in_pipe[0]) | {"rate": model.pipes.flow_at(*probe.in_pipe)}
            elif number in self._on_walls:
                fields = model.fluid.fields_at(model.nodes.walls()[self._on_walls[number]], self._heights[number])
            elif rise and not table:  # any one height serves, since the way there is also the way back
                potential = model.fluid.potential_at(name, values[levels[number]], 0.0)
                fields = model.fluid.fields_at(potential + rise, 0.0)
            for field, value in fields.items():
                values[self.keys.index((probe.name, field, ""))] = value
        if table:
            heads = table.raised(values[levels], rises)
            for probe, level, head, thickness in zip(probes, levels, heads, table.saturated(heads), strict=True):
                if probe.is_in_cells:
                    values[level], values[self.keys.index((probe.name, "saturated_thickness", ""))] = head, thickness

    @property
    def wells_seen(self) -> dict[str, list[str]]:
        """By well, the probes in it or near it."""
        probes, comm = self._model.problem.probes, self._model.domain.comm
        seen = {
            well.name: [probe.name for probe in probes if probe.well == well.name] for well in self._model.problem.wells
        }
        for cone in self._cones:
            seen[cone.well] += [probes[number].name for number in np.concatenate(comm.allgather(cone.hits.numbers))]
        return seen

    def readings(self) -> Readings:
        """The latest potential at those that lie in this rank's porous cells."""
        model, hits, latest = self._model, self.porous, self.latest()
        names = [model.problem.probes[number].name for number in hits.numbers]
        values = np.array([latest[name][model.problem.physics.potential] for name in names])
        return Readings(values, hits.points[hits.numbers, model.domain.frame.axes[-1]], hits.cells, names)

    def latest(self) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        for (probe, field, axis), value in zip(self.keys, self.log.rows[-1][1:] if self.log.rows else [], strict=False):
            fields = found.setdefault(probe, {})
            fields[field] = [*fields.get(field, []), value] if axis else value
        return found


def simulated(observation: Observation, probes: Columns, budget: Columns) -> np.ndarray:
    """The run's values at the times of the observations; NaN for times that it has not reached."""
    table = budget if observation.column == observation.name else probes
    times, wanted = table["time"], observation.series.times
    if not times.size:
        return np.full(wanted.size, np.nan)
    values = np.interp(wanted, times, table[observation.column])
    return np.where((wanted > times[-1] + 1e-9 * (times[-1] - times[0])) & (probes["time"].size > 1), np.nan, values)
