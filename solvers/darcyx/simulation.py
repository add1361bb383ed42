"""One run of a case, which joins the domain, the model, the time loop and the results."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
from darcyx.results.stored_refinement import holds_refinement, with_stored_refinement

# isort: split
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from darcyx.assembly import garbage
from darcyx.assembly.parallel import on_root, together, total, world
from darcyx.case.case import Case, portable_data
from darcyx.case.problem import Problem
from darcyx.domain.build import build_domain, with_first_release_mesh
from darcyx.domain.domain import Domain
from darcyx.domain.gridded import problem_on_all_ranks
from darcyx.formats.account import comma_list
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.stages import announce_stage
from darcyx.models.catalogue import build_model, mesh_needs
from darcyx.models.discretisations.model import Model
from darcyx.models.outputs import Forms
from darcyx.numerics.choice import newton_for
from darcyx.numerics.errors import SolverError, StalledRun
from darcyx.numerics.nonlinear.newton import Newton
from darcyx.numerics.time.loop import Step, TimeLoop
from darcyx.numerics.time.schedule import next_planned_time
from darcyx.report.automatic import draw_report
from darcyx.results.archive import Archive, holds_another_mesh, run_folder
from darcyx.results.cadence import Cadence
from darcyx.results.fields import Functions
from darcyx.results.grouping import grouped_messages
from darcyx.results.landmarks import Landmarks
from darcyx.results.moments import Fields, StoredState
from darcyx.results.places import find_landmarks
from darcyx.results.record import Record, solutes_in
from darcyx.results.trouble import describe_trouble
from darcyx.results.vtu import Piece

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from darcyx.transport.run import TransportRun

log = logging.getLogger("darcyx")


@dataclass(frozen=True, eq=False)
class State:
    """The solution after one step. It stays valid while the run goes on.

    Attributes:
        time: The time at the end of the step, in seconds.
        step: The number of steps taken since the start of the run.
        fields: The fields by name, as DOLFINx functions in SI units. Under MPI, all ranks must read the same ones.
        probes: The values at each probe in SI units, by the probe's name and then the field's.
        inflow: The flow into the domain through each boundary and well, in m³/s, or in kg/s for a gas.
    """

    time: float
    step: int
    fields: Mapping[str, fem.Function]
    probes: dict[str, dict[str, Any]]
    inflow: dict[str, float]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run, in SI units. Every rank has the same tables.

    Attributes:
        summary: The content of summary.json.
        probes: The columns of probes.csv, as arrays by their headings.
        budget: The columns of budget.csv, as arrays by their headings.
        fields: The fields at the last time by name, as DOLFINx functions. Under MPI, all ranks must read the same ones.
        folder: The folder that the run wrote its files to, or None if it wrote none.
        breakthrough: The columns of breakthrough.csv, as arrays by their headings. A run without transport has none.
    """

    summary: dict[str, Any]
    probes: dict[str, np.ndarray]
    budget: dict[str, np.ndarray]
    fields: Mapping[str, fem.Function]
    folder: Path | None
    _picture: Callable[[], tuple[list[Piece], Landmarks]] = field(repr=False)
    breakthrough: dict[str, np.ndarray] = field(default_factory=dict)

    def plot(self) -> "Figure":
        """Draw the fields at the last time. Under MPI, all ranks must call it.

        Returns:
            A Matplotlib figure, which a notebook shows by itself.
        """
        from darcyx.report.maps import field_figure

        return field_figure(*self._picture(), self.summary)


@dataclass(frozen=True, eq=False)
class RunParts:
    """The objects behind a `Simulation`, for the package's own studies and commands. They are not public API."""

    case: Case
    problem: Problem
    comm: MPI.Comm
    model: Model
    loop: TimeLoop
    record: Record
    transport: "TransportRun | None"


def start_model(model: Model, transport: "TransportRun | None" = None) -> None:
    """Put the initial state of a transient flow into the model's unknowns, and start any transport in it."""
    model.values.set_time(model.values.start)
    if not model.problem.initial_steady:
        model.start()
        if transport:
            transport.start()
        return
    steady = build_model(model.problem, model.domain, transient=False)
    with closing(newton_for(steady)) as newton:
        TimeLoop(newton).solve_steady()
    model.start_from(steady)
    if transport:
        transport.start((steady, newton.flow_state))


class Simulation:
    """A run that is advanced step by step: iterating over it yields a `State` after each step.

    All input is checked when it is created. As a context manager, it ends the run and writes its files on leaving.

    Args:
        case: The case to solve.
        output: The folder for the result files. Without one, nothing is written.
        resume: Whether to continue from the checkpoint in `output`.
        overwrite: Whether to replace a run that `output` already holds.
        comm: The MPI communicator to run on, by default that of all ranks.

    Raises:
        CaseError: If the case or the output folder is not valid.
        SolverError: During the iteration, if a step cannot be solved. The results up to then are kept.
    """

    def __init__(
        self,
        case: Case,
        output: str | os.PathLike[str] | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        comm: MPI.Comm | None = None,
    ) -> None:
        self._began = time.monotonic()
        self._case, self._comm = case, comm or world()
        self._path = None if output is None else Path(output)
        self._folder = None
        self._archive: Archive | None = None
        self._newton: Newton | None = None
        self._transport: TransportRun | None = None
        self._stopping = self._has_told_frozen = self._has_steady_flow = False
        self._result: Result | None = None
        self._surveyed, self._solve_seconds = -1, 0.0
        if resume and self._path is None:
            raise CaseError("resuming needs the output folder")
        try:
            self._problem = problem_on_all_ranks(case, self._comm)
            with together(self._comm):
                if self._path and self._comm.rank == 0:
                    self._folder = run_folder(self._path, resume, overwrite)
            if resume and self._path and on_root(self._comm, partial(holds_refinement, self._path)):
                self._problem = with_stored_refinement(self._problem, portable_data(case), self._path, self._comm)
            with blame(file=case.path):
                self._set_up(resume)
        except BaseException:
            self._release_resources()
            raise
        self._setup_seconds = time.monotonic() - self._began
        for note in grouped_messages(self._problem.notes + self._model.domain.notes) if self._comm.rank == 0 else ():
            log.info(note)

    def _set_up(self, resume: bool) -> None:
        garbage.collect_if_due()
        announce_stage("making the mesh")
        domain = self._build_domain(resume)
        announce_stage("placing the materials, boundaries and sources")
        problem = self._problem
        garbage.count_run(domain.cell_count)
        self._model = model = build_model(problem.of_flow, domain, transient=problem.of_flow.timing is not None)
        announce_stage("compiling the forms and preparing the solver")
        self._newton = newton = newton_for(model)
        self._loop = loop = TimeLoop(newton)
        self._cadence = Cadence(problem.timing, problem.output) if problem.timing else None
        self._record = record = Record(problem, model, loop, solutes_in(model, problem))
        self._transport = record.solutes.transport if record.solutes else None
        self._functions = Functions(model, [record.solutes.fields.part] if record.solutes else [])
        self._archive = Archive(self._path, self._folder, model, loop, self._record) if self._path else None
        written = portable_data(self._case) if self._archive else {}
        self._started = resumed = bool(resume and self._archive and self._archive.resume(written))
        if not resumed:
            # Data that are wrong from the first step on are found before the folder is touched.
            model.prepare(model.values.first_step)
            if model.transient:
                start_model(model, self._transport)
                loop.start_from_unknowns()
                self._record.bounds.start()
            elif problem.timing:
                loop.history.times = [problem.timing.start]
        if self._archive:
            self._archive.open(written, resumed)

    def _build_domain(self, resume: bool) -> Domain:
        """Return the domain. If the checkpoint to resume has the mesh that an earlier release made of this case, return
        that mesh.
        """
        needs = mesh_needs(self._problem)
        domain, earlier = build_domain(self._problem, self._comm, **needs), with_first_release_mesh(self._problem)
        if not (
            resume
            and self._path
            and earlier
            and not self._problem.accuracy_entries
            and holds_another_mesh(self._path, domain)
        ):
            return domain
        self._problem = earlier
        return build_domain(earlier, self._comm, **needs)

    @property
    def forms(self) -> Forms:
        """Return the UFL residual and Jacobian of the last step, with its unknowns. Under MPI, all ranks must ask.

        The heads in wellbores, vessels and pipes are numbers in them. The result's `frozen` lists those, and the first
        call logs a warning if there are any.
        """
        forms = replace(self._model.forms(), frozen=self._model.frozen_coefficients())
        if forms.frozen and not self._has_told_frozen and self._comm.rank == 0:
            log.warning(
                f"the forms hold unknowns of {comma_list(list(forms.frozen), 5)} at their present values,"
                " so their Jacobian is not that of the whole problem; see `forms.frozen`"
            )
        self._has_told_frozen |= bool(forms.frozen)
        return forms

    def _moment(self) -> StoredState:
        return StoredState(self._model, self._loop, self._record.solutes.fields if self._record.solutes else None)

    def _fields(self) -> Fields:
        return Fields(self._functions, self._moment())

    def stop(self) -> None:
        """Make the run end after the present step, with a checkpoint. A single rank or a signal handler may call it."""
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
                    self._record_the_start()
                if self._finished or self._checkpoint_and_check_stop():
                    self._finish("completed" if self._finished else "stopped")
                    return
                self._step()
            record = self._record
            yield State(
                self._loop.time, self._loop.clock.steps, self._fields(), record.probes.latest(), record.budget.rates()
            )

    def _checkpoint_and_check_stop(self) -> bool:
        """Write a checkpoint if one is due, and return whether the run is to stop."""
        archive, cadence, steps = self._archive, self._cadence, self._loop.clock.steps
        stopping, due = total(self._comm, [self._stopping, bool(cadence and cadence.is_checkpoint(steps))]) > 0
        if archive and cadence and due and archive.saved_steps != steps:
            archive.save()
            cadence.saved()
        return bool(stopping)

    def _record_the_start(self) -> None:
        """Record the initial state of a run that has time steps. If its flow is steady, that is solved now."""
        if self._problem.timing is None:
            return
        if self._model.transient:
            self._record.add_values()
        else:
            self._solve(self._solve_steady_flow)
        self._check_and_write_fields(frame=True)

    def _solve_steady_flow(self) -> Step:
        step, is_resumed = self._loop.solve_steady(), bool(self._record.steps.rows)
        if self._transport and self._record.solutes:
            if not is_resumed:
                self._transport.start()
            self._transport.take_steady_flow(self._loop.newton.flow_state)
            self._record.solutes.add_first_row()
        self._has_steady_flow = True
        return step

    def _advance(self) -> Step | None:
        """Take one time step of the flow and of the transport. Return None if a steady flow has only been held."""
        loop, transport, solutes, step = self._loop, self._transport, self._record.solutes, None
        if self._model.transient:
            step = loop.advance()
            if transport:
                transport.take_step_of_flow(loop.newton.flow_state, step, loop.time)
        else:
            assert self._problem.timing is not None
            if not self._has_steady_flow:  # a checkpoint has the heads, but not the flows
                self._solve_steady_flow()
            loop.hold_until(next_planned_time(self._problem.timing, loop.time))
        if solutes:
            solutes.follow(loop.time)
        return step

    def _solve(self, solve: Callable[[], Step | None]) -> None:
        """Call a function that solves one step, and record its outcome."""
        loop, began = self._loop, time.monotonic()
        try:
            self._record.add(solve())
        except StalledRun as stall:
            place = describe_trouble(self._model, loop.newton.system, loop.state, stall.other_state)
            verdict, *details = str(stall).split("\n")
            raise SolverError("\n".join([f"{verdict}. {place}", *details])) from None
        self._solve_seconds += time.monotonic() - began

    def _step(self) -> None:
        loop, cadence, before = self._loop, self._cadence, self._loop.time
        self._solve(self._advance if cadence else self._solve_steady_flow)
        if self._archive:
            self._archive.write_rows()
        if cadence is None:
            return
        if self._finished or cadence.is_frame(before, loop.time, loop.clock.steps):
            self._check_and_write_fields(frame=True)
        elif cadence.is_regular(before, loop.time) and not self._problem.manufactured:
            self._check_and_write_fields(frame=False)

    def _check_and_write_fields(self, frame: bool) -> None:
        """Check the present fields, and write them as a frame if `frame` is true."""
        pieces = self._record.check_and_sample_fields(self._archive.field_names if frame and self._archive else ())
        self._surveyed = self._loop.clock.steps
        if pieces and self._archive:
            self._archive.write_frame(pieces)

    @contextmanager
    def _failures_recorded(self) -> Iterator[None]:
        """Keep the results so far if the block raises an error that all ranks share."""
        try:
            with blame(file=self._case.path):
                yield
        except (SolverError, CaseError, OSError) as error:
            with suppress(OSError, CaseError):
                self._moment().restore()
                self._finish("failed", error)
            self._release_resources()
            raise

    def _finish(self, status: str, error: Exception | None = None) -> None:
        """Write the last checkpoint, the summary and the report, and create the `Result`."""
        archive, record = self._archive, self._record
        # A run that was resumed at its end has solved nothing.
        if status == "completed" and self._loop.newton.iterations:
            record.check_resolution()
        # After a failed write the tables may be ahead of one another, so the last checkpoint is kept.
        # So it is if the transport may have stopped short of the flow.
        is_whole = not (isinstance(error, OSError) or (error and self._transport and not self._is_transport_level))
        if archive and self._problem.timing and archive.saved_steps != self._loop.clock.steps and is_whole:
            archive.save()
        if self._surveyed != self._loop.clock.steps:
            self._loop.newton.system.solver.release_memory()  # the fields need its memory
            self._check_and_write_fields(frame=status == "completed" and not self._problem.timing)
        summary = record.summary(status) | ({"error": str(error)} if error else {})
        elapsed = time.monotonic() - self._began
        summary["seconds"] = {"total": elapsed, "setup": self._setup_seconds, "solve": self._solve_seconds}
        if archive:
            archive.write_summary(summary)
        picture = partial(self._picture, self._moment())
        tables = {name: log.dated_columns(self._problem.origin) for name, log in record.logs.items()}
        probes, budget, breakthrough = tables["probes.csv"], tables["budget.csv"], tables.get("breakthrough.csv", {})
        self._result = Result(summary, probes, budget, self._fields(), self._path, picture, breakthrough)
        if self._comm.rank == 0:
            for warning in summary["warnings"]:
                log.warning(warning)
            if archive and archive.fields.frames and status == "completed" and self._problem.output.report:
                draw_report(archive.path, summary["cells"])
        self._release_resources()

    @property
    def _is_transport_level(self) -> bool:
        """Return whether the flow and the transport have both completed the last step that the tables have."""
        times = [row[0] for row in self._record.probes.log.rows[-1:]]
        return times == [self._loop.time]

    def _picture(self, moment: StoredState) -> tuple[list[Piece], Landmarks]:
        with moment.revisited():
            mine = self._record.check_and_sample_fields(tuple(self._problem.fields))
        pieces = [piece for pieces in self._comm.allgather(mine) for piece in pieces if len(piece.cells)]
        return pieces, find_landmarks(self._model)

    def result(self) -> Result:
        """End the run if it is still going on, and return its outcome.

        Returns:
            The `Result` up to the last step that was taken.
        """
        if self._result is None:
            self.stop()
            for _ in self:
                pass
        assert self._result is not None
        return self._result

    def _release_resources(self) -> None:
        if self._newton:
            self._newton.close()
            self._newton = None
            if self._transport:
                self._transport.close()
        if self._folder:
            self._folder.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.result()
        elif self._folder:
            self._folder.release()


def parts_of(simulation: Simulation) -> RunParts:
    """Return the case, the model, the time loop and the record of a simulation."""
    return RunParts(
        simulation._case,
        simulation._problem,
        simulation._comm,
        simulation._model,
        simulation._loop,
        simulation._record,
        simulation._transport,
    )
