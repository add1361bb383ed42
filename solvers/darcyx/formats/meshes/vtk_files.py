"""The reading of VTK's unstructured grids with all their pieces: .vtu, .pvtu, .pvd and .vtkhdf files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.text import find_file

# Cells whose type leaves the number of nodes open, by that type and number. DOLFINx writes Lagrange cells.
_TYPES_BY_NODE_COUNT = {
    7: {3: "triangle", 4: "quad"},
    68: {2: "line", 3: "line3", 4: "line4"},
    69: {3: "triangle", 6: "triangle6", 10: "triangle10"},
    70: {4: "quad", 9: "quad9", 16: "quad16"},
    71: {4: "tetra", 10: "tetra10", 20: "tetra20"},
    72: {8: "hexahedron", 27: "hexahedron27", 64: "hexahedron64"},
    73: {6: "wedge", 18: "wedge18"},
    74: {5: "pyramid"},
}
_LATTICE_ORDER = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}  # pixels and voxels
_EMPTY_CELL, _POLY_VERTEX, _POLY_LINE = 0, 2, 4
_GHOST_OR_HIDDEN_FLAGS = 1 | 32  # the flags in vtkGhostType of a cell that belongs to another piece, or is hidden


@dataclass(frozen=True, eq=False)
class _Piece:
    """One piece of an unstructured grid, in VTK's own arrays."""

    points: np.ndarray
    connectivity: np.ndarray
    offsets: np.ndarray  # the position of each cell's first node in `connectivity`, and of its end
    types: np.ndarray
    cell_data: dict[str, np.ndarray]
    point_ids: np.ndarray | None = None


def read_vtk(path: Path) -> Any:
    """Return all pieces of a VTK file as one meshio mesh."""
    import meshio

    pieces = [piece for piece in _read_pieces(path) if len(piece.types)]
    if not pieces:
        raise CaseError(f"{path.name} has no cells")
    points, numbers = _merged_points(pieces)
    names = [name for name in pieces[0].cell_data if all(name in piece.cell_data for piece in pieces)]
    blocks, cell_data = [], {name: list[np.ndarray]() for name in names}
    for piece, number in zip(pieces, numbers, strict=True):
        owned = (
            piece.cell_data.get("vtkGhostType", np.zeros(len(piece.types))).ravel().astype(int) & _GHOST_OR_HIDDEN_FLAGS
            == 0
        )
        cells = np.flatnonzero(owned & ~np.isin(piece.types, (_EMPTY_CELL, _POLY_VERTEX)))
        sizes = np.diff(piece.offsets)
        for run in np.split(cells, np.flatnonzero(np.diff(piece.types[cells]) | np.diff(sizes[cells])) + 1):
            if run.size:
                kind, order = _cell_type(int(piece.types[run[0]]), int(sizes[run[0]]))
                blocks.append((kind, number[piece.connectivity[piece.offsets[run, None] + order]]))
                for name, arrays in cell_data.items():
                    arrays.append(piece.cell_data[name][run])
    return meshio.Mesh(points, blocks, cell_data=cell_data)


def _cell_type(code: int, size: int) -> tuple[str, list[int]]:
    """Return meshio's name for a VTK cell type with so many nodes, and the order in which meshio has the nodes."""
    from meshio._vtk_common import vtk_to_meshio_type

    if code in _LATTICE_ORDER:
        return _LATTICE_ORDER[code]
    if code == _POLY_LINE:
        return "line", [0, 1]  # lines are only ever counted, or matched with single facets
    kind = (
        _TYPES_BY_NODE_COUNT[code].get(size)
        if code in _TYPES_BY_NODE_COUNT
        else vtk_to_meshio_type.get(code)
        if code < 42
        else None
    )
    if kind is None:
        raise CaseError(f"it has cells of VTK's type {code} with {size} nodes; triangulate it, as ParaView can")
    return kind, list(range(size))


def _merged_points(pieces: list[_Piece]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the distinct points of all pieces, and the new numbers of each piece's points.

    Pieces repeat the points on their rims. Points that one piece has twice lie on a cut, and stay apart.
    """
    if len(pieces) == 1:
        return pieces[0].points, [np.arange(len(pieces[0].points))]
    keys = []
    for piece in pieces:
        _, labels, counts = np.unique(piece.points, axis=0, return_inverse=True, return_counts=True)
        repeat = np.empty(len(labels))
        repeat[np.argsort(labels.ravel(), kind="stable")] = np.arange(len(labels)) - (counts.cumsum() - counts).repeat(
            counts
        )
        keys.append(np.column_stack([piece.points, repeat if piece.point_ids is None else piece.point_ids]))
    distinct, numbers = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    return distinct[:, :-1], np.split(numbers.ravel(), np.cumsum([len(key) for key in keys])[:-1])


def _read_pieces(path: Path, depth: int = 0) -> list[_Piece]:
    suffix = path.suffix.lower()
    if suffix == ".vtu":
        return _xml_pieces(path)
    if suffix not in (".pvd", ".pvtu") or depth > 1:
        return _hdf_pieces(path)
    root = ElementTree.parse(path).getroot()
    sets = root.findall("Collection/DataSet")
    names = [item.attrib["file"] for item in sets if item.get("timestep") == sets[-1].get("timestep")]
    names += [item.attrib["Source"] for item in root.findall("PUnstructuredGrid/Piece")]
    return [piece for name in names for piece in _read_pieces(find_file(name, path.parent), depth + 1)]


def _xml_pieces(path: Path) -> list[_Piece]:
    """Return the pieces of a .vtu file, using meshio only to decode the arrays.

    meshio's own reader keeps only the last piece, skips cells that it does not know, and refuses DOLFINx's files.
    """
    from meshio.vtu import _vtu

    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        root = _vtu._parse_raw_binary(str(path))
    grid, appended = _vtu.get_grid(root)
    decoder = object.__new__(_vtu.VtuReader)
    decoder.compression, decoder.appended_data = root.get("compressor"), appended
    decoder.header_type, decoder.byte_order = root.get("header_type", "UInt32"), root.get("byte_order")

    def arrays(piece: ElementTree.Element, section: str, only: str | None = None) -> dict[str, np.ndarray]:
        items = [item for item in piece.findall(f"{section}/DataArray") if only in (None, item.get("Name"))]
        for item in items:
            if not item.get("NumberOfComponents"):
                item.attrib.pop("NumberOfComponents", None)
        return {item.get("Name", ""): decoder.read_data(item) for item in items}

    pieces = []
    for piece in grid.findall("Piece"):
        if count := int(piece.attrib["NumberOfCells"]):
            cells = {name: values.ravel().astype(np.int64) for name, values in arrays(piece, "Cells").items()}
            (points,) = arrays(piece, "Points").values()
            if not len(cells["types"]) == len(cells["offsets"]) == count:
                raise CaseError(f"{path.name} has not as many cells as it says")
            # DOLFINx's numbers hold across its pieces; those of ParaView's filters do not.
            ids = arrays(piece, "PointData", "vtkOriginalPointIds") if root.get("version") == "2.2" else {}
            offsets, data = np.append(0, cells["offsets"]), arrays(piece, "CellData")
            pieces.append(_Piece(points, cells["connectivity"], offsets, cells["types"], data, *ids.values()))
    return pieces


def _hdf_pieces(path: Path) -> list[_Piece]:
    """Return the pieces of a .vtkhdf file, at its first time if it has several."""
    import h5py

    with h5py.File(path, "r") as file:
        grid = file["VTKHDF"]
        counts = np.column_stack([grid[f"NumberOf{what}"] for what in ("Points", "Cells", "ConnectivityIds")])
        counts = counts[: int(grid["Steps/NumberOfParts"][0]) if "Steps/NumberOfParts" in grid else None]
        pieces = []
        for index, (start, end) in enumerate(zip(counts.cumsum(axis=0) - counts, counts.cumsum(axis=0), strict=True)):
            points, cells, nodes = map(slice, start, end)
            offsets = grid["Offsets"][cells.start + index : cells.stop + index + 1]
            data = {name: array[cells] for name, array in grid.get("CellData", {}).items()}
            types = grid["Types"][cells].astype(np.int64)
            pieces.append(_Piece(grid["Points"][points], grid["Connectivity"][nodes], offsets, types, data))
    return pieces
