"""Sweeps, which run many variants of one case and spread them over the MPI ranks."""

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
from darcyx.case.case import Case, document_of, portable_data, problem_of
from darcyx.case.nesting import flattened
from darcyx.formats.companions import companions
from darcyx.formats.errors import CaseError
from darcyx.results.files import csv_text, read_json, write_json, write_text
from darcyx.results.folder import FORMAT, Folder
from darcyx.studies.designs import Member, design, number_in_si, read_members
from darcyx.studies.members import Summary, cut_short_at, mark_begun, mark_ended, run_member, stored_summary
from darcyx.studies.running import target_of
from darcyx.studies.teams import Team, claimed_in_turn, team_of

_OUTPUT_FILES = ("sweep.json", "case.toml", "sweep.csv", "sweep.png", "report.html", "runs")
_OMITTED_SUMMARY_KEYS = ("format", "units", "versions", "notes", "refinement_history")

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
    accuracy: float | None = None,
    max_cells: int | None = None,
    progress: Callable[[Row], None] | None = None,
    interrupted: Callable[[], bool] = lambda: False,
    comm: MPI.Comm | None = None,
    # Only the command line passes this.
    _run_alone: Callable[..., Summary] | None = None,
) -> list[Row]:
    """Run a case with many combinations of values. Members that `output` already holds are not run again.

    Args:
        case: The case that all members start from.
        vary: By dotted key, a list of values, or text as on the command line: "A,B,C", "LOW:HIGH:COUNT[:log]", or with
            `samples` "LOW:HIGH[:log]". Values may have units.
        output: The folder for sweep.csv, the report and the members' runs. Without one, nothing is written.
        rows: A table with one member in each row, as a file or as mappings from keys to values.
        samples: How many members to draw from the ranges that have no count.
        method: How to draw them: "lhs" for a Latin hypercube, or "sobol".
        seed: The seed of those draws.
        shard: The pair (I, N), to run only every Nth member from the Ith on.
        ranks_per_run: How many MPI ranks solve one member together. It must divide the number of ranks.
        plot: The columns of sweep.csv that the report should plot.
        overwrite: Whether to replace a sweep that `output` already holds.
        accuracy: A relative error, such as 0.01, to which each member's cells and steps are refined, as in `run`.
        max_cells: The most cells that this refinement may make.
        progress: A function that is called with each member's row, on the first rank that ran it.
        interrupted: A function that returns True when the sweep should stop.
        comm: The MPI communicator to run on, by default that of all ranks.

    Returns:
        The rows of sweep.csv on every rank, with results in SI units. A member that fails has the status "failed".

    Raises:
        CaseError: If the design is not valid, or if no member is.
    """
    comm, path = comm or world(), None if output is None else Path(output)
    target = target_of(accuracy, max_cells)
    if not 0 <= shard[0] <= shard[1] or shard[1] < 1 or (shard[1] > 1 and overwrite):
        raise CaseError("must be I/N with I from 0 to N, and does not go with --overwrite", "--shard")
    with together(comm):
        listed = read_members(Path(rows)) if isinstance(rows, str | os.PathLike) else [dict(row) for row in rows or ()]
        members = design(vary or {}, listed, samples, method, seed)
        _check_any_is_valid(case, members)
    written = document_of(case).output
    if not (written and {"fields", "every", "times"} & written.model_fields_set):
        case = case.with_values({"output.fields": False})
    case = case.with_values({"output.report": False})
    names = [_member_folder_name(member) for member in members]
    mine = dict(list(dict(zip(names, members, strict=True)).items())[shard[0] % shard[1] :: shard[1]])
    folder, done = None, {}
    try:
        with team_of(comm, ranks_per_run) as team:
            with together(comm):
                if path and comm.rank == 0:
                    folder = Folder(path, _OUTPUT_FILES, "sweep", not overwrite, overwrite, shared=shard[1] > 1)
                    _record_plan(folder, case, members, list(plot), accuracy)
            run = _run_alone if _run_alone and team.comm.size == 1 else partial(run_member, comm=team.comm)
            for name in _members_to_run(list(mine), path, comm, team):
                if team.comm.allreduce(interrupted(), MPI.LOR):
                    continue
                place = path / "runs" / name if path else None
                if place and team.comm.rank == 0:
                    mark_begun(place)
                summary = run(case, mine[name], place, interrupted, target=target)
                if place and team.comm.rank == 0:
                    mark_ended(place, summary)
                done[name] = {} if path else summary
                if progress and team.comm.rank == 0:
                    progress(_member_row(mine[name], name, summary))
        summaries = {name: summary for part in comm.allgather(done) for name, summary in part.items()}
        if path:
            return on_root(comm, lambda: collect(path))
        return [
            _member_row(member, None, summaries.get(name, {"status": "pending"}))
            for name, member in zip(names, members, strict=True)
        ]
    finally:
        if folder:
            folder.release()


def _members_to_run(names: list[str], path: Path | None, comm: MPI.Comm, team: Team) -> Iterator[str]:
    """Yield the members that this team should run.

    Any that may have crashed an earlier attempt come last, after the table is written.
    """
    if path is None:
        yield from names[team.number :: team.count]
        return
    runs = path / "runs"
    missing = on_root(comm, lambda: [name for name in names if stored_summary(runs / name)["status"] != "completed"])
    suspects = on_root(comm, lambda: {name for name in missing if cut_short_at(runs / name)})
    yield from claimed_in_turn([name for name in missing if name not in suspects], comm, team, runs)
    if suspects:
        on_root(comm, lambda: len(collect(path)))
        # The one that was tried longest ago comes first, so that a member which crashes cannot block the others every
        # time.
        ordered = on_root(comm, lambda: sorted(suspects, key=lambda name: cut_short_at(runs / name)))
        yield from claimed_in_turn(ordered, comm, team, runs)


def _check_any_is_valid(case: Case, members: list[Member]) -> None:
    """Raise a mistake that all members share, such as a misspelt key.

    A mistake of only some members is their own failure.
    """
    errors = []
    for member in members[:: 1 + len(members) // 200]:
        try:
            problem_of(case.with_values(member))
            return
        except CaseError as error:
            errors.append(error)
    raise errors[0]


def _member_folder_name(member: Member) -> str:
    """Return the name of a member's folder, which is a hash of its values."""
    try:
        return hashlib.sha256(json.dumps(member, sort_keys=True).encode()).hexdigest()[:12]
    except TypeError:
        raise CaseError("a sweep varies numbers, text, lists and tables; not Python objects") from None


def _files_in(item: Any) -> Iterator[str]:
    """Yield the paths of all data files that a case names."""
    for key, inner in item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ():
        yield from [inner] if key == "file" and isinstance(inner, str) else _files_in(inner)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fingerprint(written: dict[str, Any]) -> str:
    """Return a hash of a case in which each data file counts by its content."""
    text = json.dumps(
        {key: item for key, item in written.items() if key not in ("title", "format")}, sort_keys=True, default=str
    )
    for name in set(_files_in(written)):
        text = text.replace(json.dumps(name), _file_digest(Path(name)))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _record_plan(folder: Folder, case: Case, members: list[Member], plot: list[str], accuracy: float | None) -> None:
    """Write the sweep's case and members to its folder, and refuse a folder that holds a different sweep."""
    written = portable_data(case)
    plan = {"format": FORMAT, "case": _fingerprint(written), "keys": list(members[0]), "plot": plot, "members": members}
    plan["companions"] = sorted(
        {_file_digest(file) for name in set(_files_in(written)) for file in companions(Path(name))}
    )
    plan |= {"accuracy": accuracy} if accuracy else {}
    folder.claim()
    if folder.has_output:
        stored_plan = read_json(folder.path / "sweep.json", FORMAT)
        if stored_plan.get("accuracy") != accuracy:
            cause = "holds a sweep with another --accuracy; use --overwrite to replace it, or another -o"
            raise CaseError(cause, file=str(folder.path))
        # The plans of the first release do not list the files that go with a data file.
        is_other = any(stored_plan.get(part, plan[part]) != plan[part] for part in ("case", "companions"))
        if is_other or not set(map(_member_folder_name, stored_plan["members"])) <= set(
            map(_member_folder_name, members)
        ):
            what = "another case, or of other data" if is_other else "members that this one lacks"
            raise CaseError(
                f"holds a sweep of {what}; use --overwrite to replace it, or another -o", file=str(folder.path)
            )
        plan["plot"] = plot or stored_plan["plot"]
    write_json(folder.path / "sweep.json", plan)
    write_text(folder.path / "case.toml", tomli_w.dumps(written))
    (folder.path / "runs").mkdir(exist_ok=True)


def _table_cells(path: str, item: Any) -> Row:
    """Return one value of a summary as cells of a table. A vector or a range takes several."""
    if path == "warnings":
        return {path: "; ".join(item)}
    if not isinstance(item, list):
        return {path: item}
    names = ("min", "max") if path.startswith("range.") else ("0", "1", "2")
    return {f"{path}.{name}": value for name, value in zip(names, item, strict=False)}


def _member_row(member: Member, name: str | None, summary: dict[str, Any]) -> Row:
    """Return a member's row of sweep.csv."""
    row = member | {"status": summary["status"]}
    # Only a finished member has values; those of a stopped one would pass for final.
    for key, item in summary.items():
        if key == "error" or (summary["status"] == "completed" and key not in _OMITTED_SUMMARY_KEYS):
            for path, inner in flattened({key: item}).items():
                row |= {column: value for column, value in _table_cells(path, inner).items() if column not in row}
    row |= {
        f"si.{key}": number
        for key, value in member.items()
        if isinstance(value, str) and (number := number_in_si(value)) is not None
    }
    return row | ({"run": f"runs/{name}"} if name else {})


def collect(folder: Path) -> list[Row]:
    """Write sweep.csv and the report from the members that a folder holds, and return the rows."""
    from darcyx.report.pages import report_sweep

    plan = read_json(folder / "sweep.json", FORMAT)
    with (folder / ".collect").open("a") as turn:
        with suppress(OSError):
            fcntl.flock(turn, fcntl.LOCK_EX)  # so that the last shard to write has seen all the others' members
        rows = [
            _member_row(
                member, _member_folder_name(member), stored_summary(folder / "runs" / _member_folder_name(member))
            )
            for member in plan["members"]
        ]
        columns = list(dict.fromkeys([*plan["keys"], "status", *(column for row in rows for column in row)]))
        cells = (
            [json.dumps(cell) if isinstance(cell := row.get(column), list | dict) else cell for column in columns]
            for row in rows
        )
        text = csv_text([columns, *cells])
        write_text(folder / "sweep.csv", text if text.isascii() else "\ufeff" + text)  # Excel needs the mark for UTF-8
        report_sweep(folder)
    return rows
