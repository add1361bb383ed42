"""Storing all frames of one part in one VTKHDF file. The cells are stored once, and again when a run is resumed."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.results.guarded import extend_safely, open_journalled
from darcyx.results.vtu import VTK_CELL_TYPES, Piece

SUFFIX = ".vtkhdf"
_CHUNK_ROW_LIMITS = (2**10, 2**15)  # the least and the most rows in a chunk of a dataset
# For each of VTK's arrays of offsets, the array in which it gives the first row of each step.
_OFFSET_ARRAYS = {
    "PartOffsets": "NumberOfCells",
    "PointOffsets": "Points",
    "CellOffsets": "Types",
    "ConnectivityIdOffsets": "Connectivity",
}


def without_geometry(piece: Piece) -> Piece:
    """Return a piece without its points and cells."""
    return replace(piece, points=piece.points[:0], cells=piece.cells[:0])


def append_frame(path: Path, time: float, pieces: Iterable[Piece], with_cells: bool) -> None:
    """Append one frame, taking one piece at a time.

    Unless `with_cells` is true, its cells are those of the frame before.
    """
    with extend_safely(path) as file:
        root = file.require_group("VTKHDF")
        root.attrs.update(Version=(2, 2), Type=np.bytes_("UnstructuredGrid"))
        steps = root.require_group("Steps")
        for start, array in _OFFSET_ARRAYS.items():
            _append_rows(steps, start, [len(root.get(array, ())) if with_cells else steps[start][-1]])
        cells, first_values = _Cells(root) if with_cells else None, dict[str, int]()
        for piece in pieces:
            if cells:
                cells.add(piece)
            for name, values in piece.values.items():
                first = _append_rows(root, f"{piece.data_tag}/{name}", values)
                first_values.setdefault(f"{piece.data_tag}Offsets/{name}", first)
        if cells:
            cells.close()
        for name, first in first_values.items():
            _append_rows(steps, name, [first])
        _append_rows(steps, "NumberOfParts", [1])
        count = _append_rows(steps, "Values", [float(time)]) + 1
        steps.attrs.setdefault("NSteps", count)
    with extend_safely(path) as file:  # VTK sees the frame only once all of it is there
        file["VTKHDF/Steps"].attrs.modify("NSteps", count)


class _Cells:
    """Appends the cells of several pieces as one partition, because VTK misreads a file whose number of partitions
    changes.
    """

    def __init__(self, root: Any) -> None:
        self._root, self._points, self._cells, self._links = root, 0, 0, 0
        _append_rows(root, "Offsets", [0])

    def add(self, piece: Piece) -> None:
        (number, nodes), count = VTK_CELL_TYPES[piece.cell_type], len(piece.cells)
        _append_rows(self._root, "Points", piece.points)
        _append_rows(self._root, "Connectivity", piece.cells.ravel().astype(np.int64) + self._points)
        _append_rows(self._root, "Offsets", self._links + nodes * np.arange(1, count + 1))
        _append_rows(self._root, "Types", np.full(count, number, dtype=np.uint8))
        self._points += len(piece.points)
        self._cells += count
        self._links += piece.cells.size

    def close(self) -> None:
        for name, count in {"Points": self._points, "Cells": self._cells, "ConnectivityIds": self._links}.items():
            _append_rows(self._root, f"NumberOf{name}", [count])


def _append_rows(group: Any, name: str, rows: Any) -> int:
    """Append rows to a dataset, which is created if need be, and return the number of the first new row."""
    rows = np.asarray(rows)
    if name not in group:
        width = rows.shape[1:]
        chunks = (int(np.clip(len(rows), *_CHUNK_ROW_LIMITS)), *width)
        group.create_dataset(name, (0, *width), rows.dtype, maxshape=(None, *width), chunks=chunks)
    array = group[name]
    first = len(array)
    array.resize(first + len(rows), axis=0)
    array[first:] = rows
    return first


def read_times(path: Path) -> list[float]:
    """Return the times of the frames in a file."""
    if not path.stat().st_size:  # its first frame could not be written
        return []
    try:
        with open_journalled(path) as file:
            return list(file["VTKHDF/Steps/Values"][:].tolist())
    except (OSError, KeyError):
        raise CaseError("is damaged, or not a field file of darcyx", file=str(path)) from None


def field_names(path: Path) -> set[str]:
    """Return the names of the fields in a file."""
    with open_journalled(path) as file:
        return {name for tag in ("PointData", "CellData") for name in file["VTKHDF"].get(tag, ())}


def keep_frames(path: Path, count: int) -> None:
    """Drop all but the first `count` frames of a file."""
    with extend_safely(path) as file:
        steps = file["VTKHDF/Steps"]
        steps.visititems(lambda _, item: item.resize(count, axis=0) if hasattr(item, "resize") else None)
        steps.attrs["NSteps"] = count


def read_piece(path: Path, time: float) -> Piece:
    """Return the cells and the fields of the frame at one time."""
    step = read_times(path).index(time)
    with open_journalled(path) as file:
        root, steps = file["VTKHDF"], file["VTKHDF/Steps"]
        part, point, cell, link = (int(steps[name][step]) for name in _OFFSET_ARRAYS)
        cell_type, nodes = next(
            (name, n) for name, (number, n) in VTK_CELL_TYPES.items() if number == root["Types"][cell]
        )
        points = root["Points"][point : point + root["NumberOfPoints"][part]]
        cells = root["Connectivity"][link : link + root["NumberOfConnectivityIds"][part]].reshape(-1, nodes)
        tag, rows = ("PointData", len(points)) if "PointData" in root else ("CellData", len(cells))
        values = {name: root[tag][name][at[step] : at[step] + rows] for name, at in steps[f"{tag}Offsets"].items()}
    return Piece(path.stem, cell_type, points, cells, values, tag == "PointData")
