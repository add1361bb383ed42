"""Many variants of one case, spread over the ranks."""

import fcntl
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
from mpi4py import MPI

from darcyx.assembly.parallel import on_root, together, world
from darcyx.case.case import Case, portable
from darcyx.case.nesting import flattened
from darcyx.formats.companions import companions
from darcyx.formats.errors import CaseError
from darcyx.results.files import csv_text, read_json, write_json, write_text
from darcyx.results.folder import FORMAT, Folder
from darcyx.studies.designs import Member, design, in_si, read_members
from darcyx.studies.members import Summary, cut_short_at, mark_begun, mark_ended, run_member, stored
from darcyx.studies.teams import Team, team_of, turns

_FILES = ("sweep.json", "case.toml", "sweep.csv", "sweep.png", "report.html", "runs")
_LEFT_OUT = ("format", "units", "versions", "notes")

type Row = dict[str, Any]


def sweep(
    case: Case,
    vary: Mapping[str, str | Iterable[Any]] | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    rows: str | os.PathLike[str] | Iterable[Mapping[str, Any]] | None = None,
    samples: int | None = None,
    method: str = "lhs",
    seed: int = 0,
    shard: tuple[int, int] = (0, 1),
    ranks_per_run: int = 1,
    plot: Iterable[str] = (),
    overwrite: bool = False,
    progress: Callable[[Row], None] | None = None,
    interrupted: Callable[[], bool] = lambda: False,
    comm: MPI.Comm | None = None,
    _run_alone: Callable[[Case, Member, Path | None, Callable[[], bool]], Summary] | None = None,  # for the command
) -> list[Row]:
    """Run every member that `output` does not hold yet; returns the rows of sweep.csv on every rank.

    `vary` gives each key a list of values, or text as on the command line: "A,B,C", "LOW:HIGH:COUNT[:log]", or
    "LOW:HIGH[:log]" beside `samples`. `progress` gets each member's row, on the first rank that ran it.
    """
    comm, path = comm or world(), None if output is None else Path(output)
    if not 0 <= shard[0] <= shard[1] or shard[1] < 1 or (shard[1] > 1 and overwrite):
        raise CaseError("must be I/N with I from 0 to N, and does not go with --overwrite", "--shard")
    with together(comm):
        listed = read_members(Path(rows)) if isinstance(rows, str | os.PathLike) else [dict(row) for row in rows or ()]
        members = design(vary or {}, listed, samples, method, seed)
        _check_any_is_valid(case, members)
    if not {"fields", "every", "times"} & (case._document.output.model_fields_set if case._document.output else set()):
        case = case.with_values({"output.fields": False})
    case = case.with_values({"output.report": False})
    names = [_name(member) for member in members]
    mine = dict(list(dict(zip(names, members, strict=True)).items())[shard[0] % shard[1] :: shard[1]])
    folder, done = None, {}
    try:
        with team_of(comm, ranks_per_run) as team:
            with together(comm):
                if path and comm.rank == 0:
                    folder = Folder(path, _FILES, "sweep", not overwrite, overwrite, shared=shard[1] > 1)
                    _record_plan(folder, case, members, list(plot))
            run = _run_alone if _run_alone and team.comm.size == 1 else partial(run_member, comm=team.comm)
            for name in _due(list(mine), path, comm, team):
                if team.comm.allreduce(interrupted(), MPI.LOR):
                    continue
                place = path / "runs" / name if path else None
                if place and team.comm.rank == 0:
                    mark_begun(place)
                summary = run(case, mine[name], place, interrupted)
                if place and team.comm.rank == 0:
                    mark_ended(place, summary)
                done[name] = {} if path else summary
                if progress and team.comm.rank == 0:
                    progress(_row(mine[name], name, summary))
        summaries = {name: summary for part in comm.allgather(done) for name, summary in part.items()}
        if path:
            return on_root(comm, lambda: collect(path))
        return [
            _row(member, None, summaries.get(name, {"status": "pending"}))
            for name, member in zip(names, members, strict=True)
        ]
    finally:
        if folder:
            folder.release()


def _due(names: list[str], path: Path | None, comm: MPI.Comm, team: Team) -> Iterator[str]:
    """This team's members. One that may have crashed an earlier try comes last, after the others' table is written."""
    if path is None:
        yield from names[team.number :: team.count]
        return
    runs = path / "runs"
    missing = on_root(comm, lambda: [name for name in names if stored(runs / name)["status"] != "completed"])
    suspects = on_root(comm, lambda: {name for name in missing if cut_short_at(runs / name)})
    yield from turns([name for name in missing if name not in suspects], comm, team, runs)
    if suspects:
        on_root(comm, lambda: len(collect(path)))
        # The longest untried first, so that the one that crashes cannot stand before the others every time.
        ordered = on_root(comm, lambda: sorted(suspects, key=lambda name: cut_short_at(runs / name)))
        yield from turns(ordered, comm, team, runs)


def _check_any_is_valid(case: Case, members: list[Member]) -> None:
    """A mistake that all members share, such as a misspelt key, is bad input; one member's is its own failure."""
    errors = []
    for member in members[:: 1 + len(members) // 200]:
        try:
            _ = case.with_values(member)._problem
            return
        except CaseError as error:
            errors.append(error)
    raise errors[0]


def _name(member: Member) -> str:
    try:
        return hashlib.sha256(json.dumps(member, sort_keys=True).encode()).hexdigest()[:12]
    except TypeError:
        raise CaseError("a sweep varies numbers, text, lists and tables; not Python objects") from None


def _files_in(item: Any) -> Iterator[str]:
    for key, inner in item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ():
        yield from [inner] if key == "file" and isinstance(inner, str) else _files_in(inner)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fingerprint(written: dict[str, Any]) -> str:
    text = json.dumps(
        {key: item for key, item in written.items() if key not in ("title", "format")}, sort_keys=True, default=str
    )
    for name in set(_files_in(written)):
        text = text.replace(json.dumps(name), _digest(Path(name)))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _record_plan(folder: Folder, case: Case, members: list[Member], plot: list[str]) -> None:
    written = portable(case)
    plan = {"format": FORMAT, "case": _fingerprint(written), "keys": list(members[0]), "plot": plot, "members": members}
    plan["companions"] = sorted({_digest(file) for name in set(_files_in(written)) for file in companions(Path(name))})
    folder.claim()
    if folder.taken:
        stored = read_json(folder.path / "sweep.json", FORMAT)
        # The plans of the first release have no companions.
        is_other = any(stored.get(part, plan[part]) != plan[part] for part in ("case", "companions"))
        if is_other or not set(map(_name, stored["members"])) <= set(map(_name, members)):
            what = "another case, or of other data" if is_other else "members that this one lacks"
            raise CaseError(
                f"holds a sweep of {what}; use --overwrite to replace it, or another -o", file=str(folder.path)
            )
        plan["plot"] = plot or stored["plot"]
    write_json(folder.path / "sweep.json", plan)
    write_text(folder.path / "case.toml", tomli_w.dumps(written))
    (folder.path / "runs").mkdir(exist_ok=True)


def _cells(path: str, item: Any) -> Row:
    """A value of a summary as cells of a table: a vector or a range takes several."""
    if path == "warnings":
        return {path: "; ".join(item)}
    if not isinstance(item, list):
        return {path: item}
    names = ("min", "max") if path.startswith("range.") else ("0", "1", "2")
    return {f"{path}.{name}": value for name, value in zip(names, item, strict=False)}


def _row(member: Member, name: str | None, summary: dict[str, Any]) -> Row:
    row = member | {"status": summary["status"]}
    # Only a finished member has values; those of a stopped one would pass for final.
    for key, item in summary.items():
        if key == "error" or (summary["status"] == "completed" and key not in _LEFT_OUT):
            for path, inner in flattened({key: item}).items():
                row |= {column: value for column, value in _cells(path, inner).items() if column not in row}
    row |= {
        f"si.{key}": number
        for key, value in member.items()
        if isinstance(value, str) and (number := in_si(value)) is not None
    }
    return row | ({"run": f"runs/{name}"} if name else {})


def collect(folder: Path) -> list[Row]:
    """Write sweep.csv and the report from the members that the folder holds."""
    from darcyx.report.pages import report_sweep

    plan = read_json(folder / "sweep.json", FORMAT)
    with (folder / ".collect").open("a") as turn:
        with suppress(OSError):
            fcntl.flock(turn, fcntl.LOCK_EX)  # so that the last shard to write has seen all the others' members
        rows = [_row(member, _name(member), stored(folder / "runs" / _name(member))) for member in plan["members"]]
        columns = list(dict.fromkeys([*plan["keys"], "status", *(column for row in rows for column in row)]))
        cells = (
            [json.dumps(cell) if isinstance(cell := row.get(column), list | dict) else cell for column in columns]
            for row in rows
        )
        text = csv_text([columns, *cells])
        write_text(folder / "sweep.csv", text if text.isascii() else "\ufeff" + text)  # Excel needs the mark for UTF-8
        report_sweep(folder)
    return rows
