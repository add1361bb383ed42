"""One run: joins the case, the domain, the model, the time loop and the results."""

import gc
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)

# isort: split
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from darcyx.assembly.parallel import together, total, world
from darcyx.case.case import Case, portable
from darcyx.case.problem import Outline
from darcyx.domain.build import build_domain
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError, blame
from darcyx.models.base import Model
from darcyx.models.catalogue import model_class
from darcyx.numerics.choice import system_for
from darcyx.numerics.errors import SolverError
from darcyx.numerics.newton import Newton
from darcyx.numerics.time_loop import Clock, TimeLoop
from darcyx.results.archive import Archive, holds_another_mesh, run_folder
from darcyx.results.fields import Functions
from darcyx.results.record import Record
from darcyx.results.vtu import Piece

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("darcyx")
DEFAULT_FRAMES = 20
LARGEST_PICTURE = 2_000_000  # cells; beyond it the report waits for `darcyx report`
_cells_since_collection = 0


class _Fields(Mapping[str, fem.Function]):
    """The fields of one moment, evaluated when they are asked for."""

    def __init__(self, simulation: "Simulation") -> None:
        self._simulation, self._moment = simulation, simulation._moment()
        self._made: dict[str, fem.Function] = {}

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self._made:
            with self._simulation._at(self._moment):
                self._made[name] = self._simulation._functions.make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._simulation._model.problem.physics.fields)

    def __len__(self) -> int:
        return len(self._simulation._functions.homes)


@dataclass(frozen=True, eq=False)
class State:
    """The solution after one step. It stays valid while the run goes on."""

    time: float
    step: int
    fields: Mapping[str, fem.Function]
    probes: dict[str, dict[str, Any]]
    inflow: dict[str, float]


@dataclass(frozen=True, eq=False)
class Result:
    """`summary`, `probes` and `budget` hold what summary.json and the two CSV files do, on every rank."""

    summary: dict[str, Any]
    probes: dict[str, np.ndarray]
    budget: dict[str, np.ndarray]
    fields: Mapping[str, fem.Function]
    folder: Path | None
    _pieces: Callable[[], list[Piece]] = field(repr=False)

    def plot(self) -> "Figure":
        """The fields at the last time. Under MPI, all ranks must call it."""
        from darcyx.results.plots.figure import matplotlib_figure
        from darcyx.results.plots.maps import field_sheet

        return matplotlib_figure(field_sheet(self._pieces(), self.summary))


class Simulation:
    """Iterate over it to run a case step by step. All input is checked when it is made."""

    def __init__(
        self,
        case: Case,
        output: str | os.PathLike[str] | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        comm: MPI.Comm | None = None,
    ) -> None:
        self._began = self._saved_at = time.monotonic()
        self._case, self._comm = case, comm or world()
        self._path = None if output is None else Path(output)
        self._folder = self._archive = self._newton = None
        self._stopping = False
        self._result: Result | None = None
        self._surveyed, self._solve_seconds = -1, 0.0
        if resume and self._path is None:
            raise CaseError("resuming needs the output folder")
        try:
            with together(self._comm):
                self._problem = case._problem
                if self._path and self._comm.rank == 0:
                    self._folder = run_folder(self._path, resume, overwrite)
            with blame(file=case.path):
                self._set_up(resume)
        except BaseException:
            self._release()
            raise
        self._setup_seconds = time.monotonic() - self._began
        for note in self._problem.notes + self._model.domain.notes if self._comm.rank == 0 else ():
            log.info(note)

    def _set_up(self, resume: bool) -> None:
        kind = model_class(self._problem.model)
        _collect_garbage()
        domain = self._build_domain(kind, resume)
        problem = self._problem
        _collect_garbage(domain.cell_count)
        self._model = model = kind(problem, domain, transient=problem.timing is not None)
        self._functions = Functions(model)
        self._newton = newton = Newton(system_for(model))
        self._loop = loop = _new_loop(newton)
        self._record = Record(loop)
        self._archive = Archive(self._path, self._folder, loop, self._record) if self._path else None
        written = portable(self._case) if self._archive else {}
        self._started = resumed = bool(resume and self._archive and self._archive.resume(written))
        if not resumed:
            # Data that are wrong from the first step on are found before the folder is touched.
            model.prepare_first_step()
            if problem.timing:
                self._start(kind)
                self._record.bounds.start()
        if self._archive:
            self._archive.open(written, resumed)

    def _build_domain(self, kind: type[Model], resume: bool) -> Domain:
        """Earlier checkpoints have regular cells in an outline, whatever the rock; their runs keep those."""
        domain, mesh = build_domain(self._problem, self._comm, **kind.needs), self._problem.mesh
        if not (resume and self._path and isinstance(mesh, Outline) and mesh.elongation > 1):
            return domain
        if not holds_another_mesh(self._path, domain):
            return domain
        self._problem = replace(self._problem, mesh=replace(mesh, elongation=1))
        return build_domain(self._problem, self._comm, **kind.needs)

    def _start(self, kind: type[Model]) -> None:
        model, system = self._model, self._loop.newton.system
        model.values.set_time(self._loop.time)
        if self._problem.initial_steady:
            steady = Newton(system_for(kind(self._problem, model.domain, transient=False)))
            try:
                _new_loop(steady).solve_steady()
            finally:
                steady.close()
            model.start_from(steady.system.model)
        else:
            model.start()
        self._loop.initial = system.read()
        self._loop.states = [self._loop.initial]
        system.write(self._loop.initial)

    def stop(self) -> None:
        """End the run after the current step, with a checkpoint. One rank or a signal handler may call it."""
        self._stopping = True

    @property
    def _finished(self) -> bool:
        timing = self._problem.timing
        return (
            self._loop.time >= timing.end - 1e-12 * (timing.end - timing.start)
            if timing
            else bool(self._record.steps.rows)
        )

    def __iter__(self) -> Iterator[State]:
        while self._result is None:
            with self._failures_recorded():
                if not self._started:
                    self._started = True
                    if self._problem.timing:
                        self._record.probes.record(self._loop.time)
                        self._survey(frame=True)
                if self._finished or self._between_steps():
                    self._finish("completed" if self._finished else "stopped")
                    return
                self._step()
            record = self._record
            yield State(
                self._loop.time, self._loop.clock.steps, _Fields(self), record.probes.latest(), record.budget.rates()
            )

    def _between_steps(self) -> bool:
        """Save if it is time to; True if the run is to stop."""
        output, steps = self._problem.output, self._loop.clock.steps
        overdue = time.monotonic() - self._saved_at > output.checkpoint_interval
        stopping, overdue = total(self._comm, [self._stopping, overdue]) > 0
        counted = output.checkpoint_every and steps and steps % output.checkpoint_every == 0
        if self._archive and self._problem.timing and (overdue or counted) and self._archive.saved_steps != steps:
            self._archive.save()
            self._saved_at = time.monotonic()
        return bool(stopping)

    def _step(self) -> None:
        loop, timing, output = self._loop, self._problem.timing, self._problem.output
        before = loop.time
        began = time.monotonic()
        self._record.add(loop.advance() if timing else loop.solve_steady())
        self._solve_seconds += time.monotonic() - began
        if self._archive:
            self._archive.write_rows()
        if timing is None or self._finished:
            self._survey(frame=True)
            return
        span, slack = timing.end - timing.start, 1e-9 * (loop.time - before)
        last, this = (math.floor((t + slack - timing.start) / (span / DEFAULT_FRAMES)) for t in (before, loop.time))
        frame = regular = last < this
        if output.every:
            frame = loop.clock.steps % output.every == 0
        elif output.times is not None:
            frame = bool((np.abs(output.times - loop.time) <= 1e-11 * span + 2 * math.ulp(loop.time)).any())
        if frame or (regular and not self._problem.manufactured):
            self._survey(frame)

    def _survey(self, frame: bool) -> None:
        pieces = self._record.survey(self._problem.output.fields if frame and self._archive else ())
        self._surveyed = self._loop.clock.steps
        if pieces and self._archive:
            self._archive.write_frame(pieces)

    @contextmanager
    def _failures_recorded(self) -> Iterator[None]:
        """After an error that all ranks share, keep the results so far."""
        try:
            with blame(file=self._case.path):
                yield
        except (SolverError, CaseError, OSError) as error:
            with suppress(OSError, CaseError):
                self._go_to(self._moment())
                self._finish("failed", error)
            self._release()
            raise

    def _finish(self, status: str, error: Exception | None = None) -> None:
        archive, record = self._archive, self._record
        # After a failed write the tables may be ahead of one another; the last checkpoint stands.
        if (
            archive
            and self._problem.timing
            and archive.saved_steps != self._loop.clock.steps
            and not isinstance(error, OSError)
        ):
            archive.save()
        if self._surveyed != self._loop.clock.steps:
            self._survey(frame=False)
        summary = record.summary(status) | ({"error": str(error)} if error else {})
        elapsed = time.monotonic() - self._began
        summary["seconds"] = {"total": elapsed, "setup": self._setup_seconds, "solve": self._solve_seconds}
        if archive:
            archive.write_summary(summary)
        moment = self._moment()

        def pieces() -> list[Piece]:
            with self._at(moment):
                mine = record.survey(tuple(self._problem.physics.fields))
            return [piece for pieces in self._comm.allgather(mine) for piece in pieces if len(piece.cells)]

        self._result = Result(
            summary, record.probes.log.columns, record.budget.log.columns, _Fields(self), self._path, pieces
        )
        if self._comm.rank == 0:
            for warning in summary["warnings"]:
                log.warning(warning)
            if archive and archive.frames and status == "completed" and self._problem.output.report:
                draw_report(archive.path, summary["cells"])
        self._release()

    def result(self) -> Result:
        """Of the run so far; this ends it."""
        if self._result is None:
            self.stop()
            for _ in self:
                pass
        assert self._result is not None
        return self._result

    def _moment(self) -> tuple[np.ndarray, float, float]:
        return self._loop.states[0], self._loop.time, float(self._model.datum.value)

    def _go_to(self, moment: tuple[np.ndarray, float, float]) -> None:
        state, now, self._model.datum.value = moment
        self._loop.newton.system.write(state)
        self._model.values.set_time(now)

    @contextmanager
    def _at(self, moment: tuple[np.ndarray, float, float]) -> Iterator[None]:
        present = self._moment()
        self._go_to(moment)
        try:
            yield
        finally:
            self._go_to(present)

    def _release(self) -> None:
        if self._newton:
            self._newton.close()
            self._newton = None
        if self._folder:
            self._folder.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.result()
        elif self._folder:
            self._folder.release()


def _new_loop(newton: Newton) -> TimeLoop:
    zeros = newton.system.read()
    return TimeLoop(newton, Clock([newton.system.model.values.start]), [zeros], zeros)


def _collect_garbage(cells: int | None = None) -> None:
    """Finished runs hold communicators and arrays in cycles, which Python itself collects too seldom."""
    global _cells_since_collection
    if cells is not None:
        _cells_since_collection += max(cells, 4000)
    elif _cells_since_collection >= 20_000:
        _cells_since_collection = 0
        gc.collect()


def draw_report(folder: Path, cells: int) -> None:
    if cells > LARGEST_PICTURE:
        log.info("the mesh is large, so the report is left for `darcyx report %s`", folder)
        return
    from darcyx.report.pages import report_run

    try:
        report_run(folder)
    except OSError as error:
        log.warning("the run is complete, but its report is not: %s", error)
