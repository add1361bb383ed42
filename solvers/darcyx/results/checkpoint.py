"""Checkpoints: one HDF5 file from each rank, and a manifest whose replacement is the moment that they take effect.

Unknowns are stored by cell, under the cell's number in the input mesh, so any number of ranks can read them.
"""

import io
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.assembly.parallel import on_root, together
from darcyx.formats.errors import CaseError
from darcyx.numerics.system import System
from darcyx.results.files import read_json, replacing, sync, write_json

FORMAT = 1


def read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / "checkpoint" / "manifest.json"
    return read_json(path, FORMAT) if path.exists() else None


def write_checkpoint(folder: Path, system: System, states: list[np.ndarray], content: dict[str, Any]) -> None:
    """The model's functions are left holding the first state."""
    comm, place = system.comm, folder / "checkpoint"
    on_root(comm, lambda: place.mkdir(exist_ok=True))
    stem = comm.bcast(uuid.uuid4().hex[:8])
    files = [f"{stem}_{rank}.h5" for rank in range(comm.size)] if states else []
    try:
        if states:
            image = _image(system, states)
            with together(comm), replacing(place / files[comm.rank], durable=True) as partial:
                partial.write_bytes(image)

        def commit() -> None:
            write_json(
                place / "manifest.json",
                {"format": FORMAT, "files": files, "states": len(states)} | content,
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


def _image(system: System, states: list[np.ndarray]) -> bytes:
    """Built in memory, since HDF5 does not survive a full disk."""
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
            for number, index in entries.items():
                rows = np.append(model.unknowns[number].vector.array, 0)[index]
                file.create_dataset(f"state{age}/unknown{number}", data=rows, fletcher32=bool(rows.size))
    return image.getvalue()


def read_states(folder: Path, system: System, manifest: dict[str, Any]) -> list[np.ndarray]:
    import h5py

    model = system.model
    ids = model.domain.cell_ids
    order = np.argsort(ids)
    entries = {number: unknown.entries() for number, unknown in enumerate(model.unknowns) if unknown.entries}
    arrays = [
        [np.zeros(unknown.vector.array.size + 1) for unknown in model.unknowns] for _ in range(manifest["states"])
    ]
    nodes = np.zeros((manifest["states"], model.nodes.values.size))  # the first release's had nothing to remember
    with together(system.comm):
        found = 0
        try:
            for name in manifest["files"]:
                with h5py.File(folder / "checkpoint" / name, "r", locking=False) as file:
                    if "state0/nodes" in file:
                        nodes = np.array([file[f"state{age}/nodes"][:].ravel() for age in range(len(nodes))])
                    stored = file["cells"][:]
                    rows = np.flatnonzero(np.isin(stored, ids))
                    cells = order[np.searchsorted(ids[order], stored[rows])]
                    found += rows.size
                    for age, state in enumerate(arrays if rows.size else []):
                        for number, index in entries.items():
                            index, values = index[cells[cells < len(index)]], file[f"state{age}/unknown{number}"][:]
                            values = _widened(values, index.shape[1], model.unknowns[number].trailing)
                            state[number][index] = values[rows[cells < len(entries[number])]]
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise CaseError(f"the checkpoint is damaged: {error}", file=str(folder)) from None
        if found != ids.size:
            raise CaseError("the checkpoint is damaged: cells are missing", file=str(folder))
        if nodes.shape[1] != model.nodes.values.size:
            raise CaseError("cannot resume: other wells have a radius, or other boundaries a volume", file=str(folder))
    fields = [
        [array[: unknown.owned] for array, unknown in zip(state, model.unknowns, strict=True)] for state in arrays
    ]
    return [
        np.concatenate([*state, own][: len(state) + (system.comm.rank == 0)])
        for state, own in zip(fields, nodes, strict=True)
    ]


def _widened(rows: np.ndarray, width: int, trailing: int) -> np.ndarray:
    """In the first release, a well with a rate had no flux of its own in its cells."""
    if rows.shape[1] >= width:
        return rows
    return np.insert(rows, [rows.shape[1] - trailing] * (width - rows.shape[1]), 0, axis=1)
