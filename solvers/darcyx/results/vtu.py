"""Writing and reading the VTU files of a run. meshio could read them too, but is slow to load for a small run."""

import base64
from dataclasses import dataclass
from html import escape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.results.files import replacing, write_text

# VTK's number for each type of cell, and the count of its nodes.
VTK_CELL_TYPES = {
    "line": (3, 2),
    "triangle": (5, 3),
    "quad": (9, 4),
    "tetra": (10, 4),
    "hexahedron": (12, 8),
    "triangle6": (22, 6),
    "tetra10": (24, 10),
}
PIPES_PART = "pipes"  # the name of the part that the pipes form in the field files
_NUMPY_TYPES = {"Float64": "<f8", "Int32": "<i4", "Int64": "<i8", "UInt8": "u1"}


@dataclass(frozen=True, eq=False)
class Piece:
    """Some cells of one part, with values for each cell or for each point."""

    part: str
    cell_type: str
    points: np.ndarray
    cells: np.ndarray
    values: dict[str, np.ndarray]
    on_points: bool

    @property
    def data_tag(self) -> str:
        return "PointData" if self.on_points else "CellData"


def _attributes(name: str, values: np.ndarray, kind: str = "Float64") -> str:
    return f'type="{kind}" Name="{name}"' + (f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else "")


def write_piece(path: Path, piece: Piece) -> None:
    """Write one piece as a VTU file with binary data."""
    (number, nodes), count = VTK_CELL_TYPES[piece.cell_type], len(piece.cells)
    sections = {
        "Points": [("Points", piece.points, "Float64")],
        "Cells": [
            ("connectivity", piece.cells.ravel(), "Int32"),
            ("offsets", nodes * np.arange(1, count + 1), "Int32"),
            ("types", np.full(count, number), "UInt8"),
        ],
        piece.data_tag: [(name, values, "Float64") for name, values in piece.values.items()],
    }
    with replacing(path) as partial, partial.open("w", encoding="ascii") as file:
        file.write(
            '<?xml version="1.0"?>\n'
            '<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<UnstructuredGrid><Piece NumberOfPoints="{len(piece.points)}" NumberOfCells="{count}">\n'
        )
        for tag, arrays in sections.items():
            file.write(f"<{tag}>\n")
            for name, values, kind in arrays:
                content = values.astype(_NUMPY_TYPES[kind], copy=False).tobytes()
                file.write(f'<DataArray {_attributes(name, values, kind)} format="binary">')
                file.write(base64.b64encode(len(content).to_bytes(8, "little") + content).decode())
                file.write("</DataArray>\n")
            file.write(f"</{tag}>\n")
        file.write("</Piece></UnstructuredGrid></VTKFile>\n")


def write_pvtu(path: Path, piece: Piece, sources: list[str]) -> None:
    """Write the PVTU file that joins the ranks' VTU files of one frame."""
    arrays = "".join(f"<PDataArray {_attributes(name, values)}/>" for name, values in piece.values.items())
    lines = [
        '<VTKFile type="PUnstructuredGrid" version="0.1"><PUnstructuredGrid GhostLevel="0">',
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>',
        f"<P{piece.data_tag}>{arrays}</P{piece.data_tag}>",
        *(f'<Piece Source="{escape(source)}"/>' for source in sources),
        "</PUnstructuredGrid></VTKFile>\n",
    ]
    write_text(path, "\n".join(lines))


def _arrays(root: ElementTree.Element, tag: str) -> dict[str, np.ndarray]:
    arrays = {}
    for entry in root.iterfind(f".//{tag}/DataArray"):
        values = np.frombuffer(base64.b64decode(entry.text or ""), _NUMPY_TYPES[entry.attrib["type"]], offset=8)
        components = int(entry.get("NumberOfComponents", 1))
        arrays[entry.attrib["Name"]] = values.reshape(-1, components) if components > 1 else values
    return arrays


def read_piece(path: Path, part: str) -> Piece:
    """Return the piece in a VTU file that `write_piece` wrote."""
    try:
        root = ElementTree.parse(path).getroot()
        cells, on_points = _arrays(root, "Cells"), _arrays(root, "PointData")
        ((name, nodes),) = (
            (name, nodes) for name, (number, nodes) in VTK_CELL_TYPES.items() if number == cells["types"][0]
        )
        points, values = _arrays(root, "Points")["Points"], on_points or _arrays(root, "CellData")
        return Piece(part, name, points, cells["connectivity"].reshape(-1, nodes), values, bool(on_points))
    except (ElementTree.ParseError, LookupError, ValueError):
        raise CaseError("is damaged, or not a field file of darcyx", file=str(path)) from None
