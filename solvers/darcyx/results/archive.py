"""Writing a run's folder while the run goes on, and resuming a run from its folder."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from darcyx.assembly.parallel import on_root, together
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.discretisations.model import Model
from darcyx.numerics.time.history import History
from darcyx.numerics.time.loop import Clock, TimeLoop
from darcyx.results import checkpoint, frames, vtu
from darcyx.results.bounds import Extremes
from darcyx.results.budget import Totals
from darcyx.results.files import csv_text, read_columns, sync, with_date_column, write_json, write_text
from darcyx.results.folder import RUN_FILES, Folder
from darcyx.results.frame_writer import FrameWriter
from darcyx.results.geotiffs import GeoTiffWriter
from darcyx.results.identity import changed_keys, identity, may_have_other_pipes, mesh_identity
from darcyx.results.places import find_landmarks
from darcyx.results.record import Record
from darcyx.results.stored_refinement import write_refinement

_FEW_RANKS = 16


def run_folder(path: Path, resume: bool, overwrite: bool) -> Folder:
    """Return the output folder of a run, locked and checked for an earlier run."""
    return Folder(path, RUN_FILES, "run", resume, overwrite)


def holds_another_mesh(path: Path, domain: Domain) -> bool:
    """Return whether a folder has a checkpoint whose mesh differs from this domain's."""
    manifest = on_root(domain.comm, lambda: checkpoint.read_manifest(path))
    return manifest is not None and manifest["identity"]["mesh"] != mesh_identity(domain)


class Archive:
    """Writes the tables, frames, checkpoints and summary of a run.

    Every rank has one, but only rank 0 is given the `folder`.
    """

    def __init__(self, path: Path, folder: Folder | None, model: Model, loop: TimeLoop, record: Record) -> None:
        self.path, self._folder, self._loop, self._record = path, folder, loop, record
        self._system = loop.newton.system
        self._model, self._problem, self._comm = model, record.problem, self._system.comm
        names = [*record.budget.log.names, *record.probes.log.names]
        self._identity = self._comm.bcast(
            identity(model, record.problem, names)
        )  # only rank 0 has the values of large grids
        self.fields = FrameWriter(path, self._comm, model.problem.output.one_file)
        if self._comm.size > _FEW_RANKS and model.problem.output.fields and not model.problem.output.one_file:
            model.domain.note('each rank writes a file for each frame; output.format = "vtkhdf" makes one for the run')
        self._geotiffs = GeoTiffWriter(model, record.problem) if model.problem.output.rasters else None
        self.field_names = self._geotiffs.fields if self._geotiffs else model.problem.output.fields  # for each frame
        self.saved_steps: int | None = None
        self._has_landmarks = False  # whether landmarks.json has been written

    def resume(self, case: dict[str, Any]) -> bool:
        """Take over the state of the folder's checkpoint, and return whether there was one to go on from.

        Nothing is written.
        """
        manifest = on_root(self._comm, lambda: checkpoint.read_manifest(self.path))
        if manifest is None:
            return False
        changed = changed_keys(tomllib.loads(manifest["case"]), tomllib.loads(tomli_w.dumps(case)))
        for name, stored in manifest["identity"].items():
            # An earlier release may have overlooked the time zone that a record gives the start.
            if self._identity[name] == stored or (name == "time.start" and self._identity[name][:-6] == stored):
                continue
            if name == "material" and may_have_other_pipes(self._model, manifest["identity"], changed):
                self._record.warnings.append(
                    "the checkpoint is from an earlier release, which joined or cut these pipes in another way; the"
                    " results up to its time are those of that network"
                )
            else:
                raise CaseError(
                    f"cannot resume: {name} differs from the checkpoint's; use --overwrite or another -o",
                    file=str(self.path),
                )
        timing, loop, record = self._problem.timing, self._loop, self._record
        if changed:
            if timing is None:
                raise CaseError(
                    f"cannot resume: {changed[0]} differs; use --overwrite or another -o", file=str(self.path)
                )
            if manifest["states"]:
                record.warnings.append(
                    f"{', '.join(changed)} changed when the run was resumed at t = {manifest['clock']['times'][0]:g} s"
                )
        if timing is None or not manifest["states"]:
            return False
        times = manifest["clock"].pop("times")
        clock = Clock(**manifest["clock"])
        if times[0] > timing.end + 1e-12 * (timing.end - timing.start):
            raise CaseError(f"the run in {self.path} has reached t = {times[0]:g} s already", "time.end")
        *states, loop.initial = checkpoint.read_states(self.path, self._system, manifest)
        loop.history = History(times, states)
        loop.clock, self._model.datum.value, self.saved_steps = clock, manifest["datum"], clock.steps
        record.budget.totals, record.reynolds = Totals(**manifest["totals"]), manifest["reynolds"]
        record.warnings[:0] = manifest["warnings"]
        record.resolution_warnings = manifest.get("resolution_warnings", [])
        self.fields.frames = [frames.Frame(**frame) for frame in manifest["frames"]]
        on_root(self._comm, lambda: self.fields.check_fields(self._problem.output.fields))
        for name, log in record.logs.items():
            log.rows = on_root(self._comm, lambda name=name: self._checkpointed_rows(name, manifest["rows"][name]))  # type: ignore[misc]
        self._system.write(loop.state)
        self._model.values.set_time(loop.time)
        if record.solutes:
            record.solutes.resume(checkpoint.read_transport(self.path, self._model.domain, manifest), loop.time)
        if "bounds" in manifest:
            record.bounds.seen = Extremes.from_json(manifest["bounds"])
        else:
            record.bounds.resume_without_history(record.potentials())
        return True

    def _checkpointed_rows(self, name: str, count: int) -> list[list[float]]:
        """Return the first rows of one of the folder's tables, as many as the checkpoint counts."""
        try:
            rows = [list(map(float, row)) for row in zip(*read_columns(self.path / name).values(), strict=True)]
        except (OSError, ValueError):
            rows = []
        if len(rows) < count:
            raise CaseError(f"cannot resume: {name} has lost rows that the checkpoint counts", file=str(self.path))
        return rows[:count]

    def open(self, case: dict[str, Any], resumed: bool) -> None:
        """Claim the folder and write the case and the tables' headings.

        Whatever is newer than the checkpoint is removed.
        """
        self._case = tomli_w.dumps(case)
        with together(self._comm):
            if self._folder:
                self._folder.claim()
                if not resumed:
                    self._folder.clear()
                write_json(self.path / "summary.json", self._record.summary("running", whole=False))
                write_text(self.path / "case.toml", self._case)
                if self._problem.accuracy_entries and not resumed:
                    write_refinement(self.path, self._problem, self._case)
                for name, log in self._record.logs.items():
                    log.attach(self.path / name, self._problem.origin)
                self.fields.drop_later_frames(self._loop.clock.steps)
        if not resumed:
            checkpoint.write_checkpoint(self.path, self._system, [], {"identity": self._identity, "case": self._case})

    def write_rows(self) -> None:
        """Append the new rows of all tables to their files."""
        with together(self._comm):
            for log in self._record.logs.values():
                log.flush()

    def write_frame(self, pieces: list[vtu.Piece]) -> None:
        """Write the fields of the present time, and with the first frame the landmarks for the pictures."""
        if self._geotiffs:
            self._geotiffs.write(self.path / "fields", self._loop.time, self._loop.clock.steps, pieces)
        if not self._problem.output.fields:
            return
        landmarks = None if self._has_landmarks else find_landmarks(self._model)
        self._has_landmarks = True
        with together(self._comm):
            if landmarks and self._folder:
                landmarks.write(self.path)
        self.fields.write(self._loop.time, self._loop.clock.steps, pieces)

    def save(self) -> None:
        """Write a checkpoint of the present state."""
        loop, record = self._loop, self._record
        content = {
            "identity": self._identity,
            "case": self._case,
            "clock": {"times": loop.history.times} | dataclasses.asdict(loop.clock),
            "datum": float(self._model.datum.value),
            "totals": dataclasses.asdict(record.budget.totals),
            "reynolds": record.reynolds,
            "warnings": record.warnings,
            "resolution_warnings": record.resolution_warnings,
            "bounds": dataclasses.asdict(record.bounds.seen),
            "rows": {name: len(log.rows) for name, log in record.logs.items()},
            "frames": [dataclasses.asdict(frame) for frame in self.fields.frames],
        }
        self.write_rows()
        with together(self._comm):
            for name in record.logs if self._folder else ():
                sync(self.path / name)
        states, solutes = [*loop.history.states, loop.initial], record.solutes.saved() if record.solutes else None
        checkpoint.write_checkpoint(self.path, self._system, states, content, solutes)
        self.saved_steps = loop.clock.steps

    def write_summary(self, summary: dict[str, Any]) -> None:
        with together(self._comm):
            if self._folder:
                if rows := self._record.comparisons():
                    table = with_date_column([["column", "time", "observed", "simulated"], *rows], self._problem.origin)
                    write_text(self.path / "observations.csv", csv_text(table))
                write_json(self.path / "summary.json", summary)
