"""Checkpoints, which consist of one HDF5 file from each rank and a manifest. They take effect when the manifest is
replaced.

Unknowns are stored by cell, under the cell's number in the input mesh, so any number of ranks can read them.
"""

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.assembly.parallel import on_root, together
from darcyx.assembly.shares import RowExchange, even_share
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.protocol.equations import Equations
from darcyx.numerics.systems.system import StateVector
from darcyx.results.files import read_json, replacing, sync, write_json

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Saved:
    """The state of a transport: arrays with a row for each owned cell, arrays of the first rank, and data for JSON."""

    by_cell: dict[str, np.ndarray]
    whole: dict[str, np.ndarray]
    numbers: dict[str, Any]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Return the manifest of a run folder's checkpoint, or None if it has none."""
    path = folder / "checkpoint" / "manifest.json"
    return read_json(path, FORMAT) if path.exists() else None


def write_checkpoint(
    folder: Path, system: StateVector, states: list[np.ndarray], content: dict[str, Any], solutes: Saved | None = None
) -> None:
    """Write some states, the rest of a manifest and the state of any transport as the folder's checkpoint.

    The model is left holding the first state.
    """
    comm, place = system.comm, folder / "checkpoint"
    on_root(comm, lambda: place.mkdir(exist_ok=True))
    stem = comm.bcast(uuid.uuid4().hex[:8])
    files = [f"{stem}_{rank}.h5" for rank in range(comm.size)] if states else []
    try:
        if states:
            image = _file_in_memory(system, states, solutes)
            with together(comm), replacing(place / files[comm.rank], durable=True) as unfinished:
                unfinished.write_bytes(image)

        def commit() -> None:
            write_json(
                place / "manifest.json",
                {"format": FORMAT, "files": files, "states": len(states)}
                | content
                | ({"transport": solutes.numbers} if solutes else {}),
                durable=True,
            )
            sync(place)

        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            kept = {"manifest.json", *(read_manifest(folder) or {}).get("files", [])}
            for path in place.iterdir():
                if path.name not in kept:
                    path.unlink(missing_ok=True)


def _file_in_memory(system: StateVector, states: list[np.ndarray], solutes: Saved | None) -> bytes:
    """Return this rank's HDF5 file as bytes. It is built in memory, because HDF5 does not survive a full disk."""
    import h5py

    model, image = system.model, io.BytesIO()
    cells = model.domain.cells
    entries = {
        number: unknown.entries()[: cells.size] for number, unknown in enumerate(model.unknowns) if unknown.entries
    }
    with h5py.File(image, "w") as file:
        file["cells"] = model.domain.cell_ids[cells]
        for age, state in reversed(list(enumerate(states))):
            system.write(state)
            file[f"state{age}/nodes"] = model.nodes.values
            if model.pipes and system.comm.rank == 0:
                file[f"state{age}/pipes"] = model.pipes.values
            for number, index in entries.items():
                rows = np.append(model.unknowns[number].vector.array, 0)[index]
                file.create_dataset(f"state{age}/unknown{number}", data=rows, fletcher32=bool(rows.size))
        for kind, arrays in {"by_cell": solutes.by_cell, "whole": solutes.whole}.items() if solutes else ():
            for name, values in arrays.items():
                file.create_dataset(f"transport/{kind}/{name}", data=values, fletcher32=bool(values.size))
    return image.getvalue()


def read_transport(folder: Path, domain: Domain, manifest: dict[str, Any]) -> Saved:
    """Return the state of the transport in a checkpoint, with the rows of this rank's cells."""
    stored = _CheckpointFiles(folder, manifest["files"], domain)
    names, whole = on_root(domain.comm, stored.transport_contents)
    by_cell = {name: stored.at_own_cells(f"transport/by_cell/{name}")[: domain.cells.size] for name in names}
    return Saved(by_cell, whole, manifest["transport"])


def read_states(folder: Path, system: StateVector, manifest: dict[str, Any]) -> list[np.ndarray]:
    """Return the states of a checkpoint as state vectors of this rank, with the newest first."""
    model, comm = system.model, system.comm
    stored = _CheckpointFiles(folder, manifest["files"], model.domain)
    states = []
    for age in range(manifest["states"]):
        parts, is_whole = [], True
        for number, unknown in enumerate(model.unknowns):
            array = np.zeros(unknown.vector.array.size + 1)
            if unknown.entries:
                index, rows = unknown.entries(), stored.at_own_cells(f"state{age}/unknown{number}")
                array[index] = _with_column_count(rows, index.shape[1], unknown.trailing)[: len(index)]
                is_whole &= rows.shape[1] == index.shape[1]
            parts.append(array[: unknown.owned])
        appended = on_root(comm, partial(stored.appended, age, model))
        states.append(np.concatenate([*parts, appended] if comm.rank == 0 else parts))
        if not is_whole:
            system.write(states[-1])
            model.derive_missing_unknowns()
            states[-1] = system.read()
    return states


class _CheckpointFiles:
    """The files of a checkpoint. Each rank reads an even share of their rows, and passes them to the ranks that now
    have those cells.
    """

    def __init__(self, folder: Path, names: list[str], domain: Domain) -> None:
        self._folder, self._names, self._comm = folder, names, domain.comm
        comm = domain.comm
        self._ends = np.cumsum(on_root(comm, lambda: [self._row_count(name) for name in names]))
        self._share = even_share(domain.cell_count, comm.rank, comm.size)
        missing = CaseError("the checkpoint is damaged: cells are missing", file=str(folder))
        if self._ends[-1] != domain.cell_count:
            raise missing
        cells, stored_count = self._read_rows("cells"), self._share.stop - self._share.start
        if domain.any((cells < 0) | (cells >= domain.cell_count)):
            raise missing
        self._read, self._own = RowExchange(comm, stored_count, cells), RowExchange(comm, stored_count, domain.cell_ids)
        if domain.any(self._read.return_to_owners(np.ones_like(cells)) != 1):
            raise missing

    @contextmanager
    def _open_file(self, name: str) -> Iterator[Any]:
        import h5py

        try:
            with h5py.File(self._folder / "checkpoint" / name, "r", locking=False) as file:
                yield file
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise CaseError(f"the checkpoint is damaged: {error}", file=str(self._folder)) from None

    def _row_count(self, name: str) -> int:
        with self._open_file(name) as file:
            return len(file["cells"])

    def _read_rows(self, dataset: str) -> np.ndarray:
        share, parts = self._share, []
        with together(self._comm):
            for name, start, end in zip(self._names, [0, *self._ends], self._ends, strict=False):
                if start <= share.stop and share.start <= end:  # an empty part still tells the rows' width
                    with self._open_file(name) as file:
                        parts.append(file[dataset][max(share.start - start, 0) : share.stop - start])
        return np.concatenate(parts)

    def at_own_cells(self, dataset: str) -> np.ndarray:
        """Return the rows of a dataset that belong to this rank's cells."""
        return self._own.fetch(self._read.return_to_owners(self._read_rows(dataset)))

    def transport_contents(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """Return the names of the transport's arrays by cell, and its other arrays, which the first file has."""
        with self._open_file(self._names[0]) as file:
            return list(file["transport/by_cell"]), {name: data[:] for name, data in file["transport/whole"].items()}

    def appended(self, age: int, model: Equations) -> np.ndarray:
        """Return the values of the pipes and of the lumped nodes.

        Pipes and pumps store nothing, so their values are only a guess for the next step. Where an earlier release
        had other ones, or none, they start from zero.
        """
        nodes, pipes = np.zeros_like(model.nodes.values), np.zeros(model.pipes.values.size if model.pipes else 0)
        with self._open_file(self._names[0]) as file:
            of_nodes = file[f"state{age}/nodes"][:] if "state0/nodes" in file else nodes
            of_pipes = np.array(file.get(f"state{age}/pipes", []))
        if of_nodes.shape[1] not in (nodes.shape[1], sum(bool(junction.gauge) for junction in model.junctions)):
            message = "cannot resume: other wells have a radius, or other boundaries a volume"
            raise CaseError(message, file=str(self._folder))
        nodes[:, : of_nodes.shape[1]] = of_nodes
        return np.append(of_pipes if of_pipes.size == pipes.size else pipes, nodes)


def _with_column_count(rows: np.ndarray, width: int, trailing: int) -> np.ndarray:
    """Return rows of cell unknowns with this many columns, by inserting zeros or deleting columns before the `trailing`
    ones.
    """
    if rows.shape[1] > width:
        return np.delete(rows, slice(width - trailing, rows.shape[1] - trailing), axis=1)
    return np.insert(rows, [rows.shape[1] - trailing] * (width - rows.shape[1]), 0, axis=1)
