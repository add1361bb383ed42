"""Field files: VTU pieces from each rank, joined by a PVD file that ParaView opens as one time series."""

from dataclasses import dataclass
from html import escape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from darcyx.results.files import replacing, write_text


@dataclass(frozen=True, eq=False)
class Piece:
    """Some cells of one part, with values for each cell or for each point."""

    part: str
    cell_type: str  # as meshio names it
    points: np.ndarray
    cells: np.ndarray
    values: dict[str, np.ndarray]
    on_points: bool


@dataclass(frozen=True)
class Frame:
    time: float
    files: list[str]  # one for each part, relative to the run's folder


def piece_name(part: str, step: int, rank: int | None) -> str:
    return f"{part}_{step:06d}{'' if rank is None else f'_{rank}'}.vtu"


def write_piece(path: Path, piece: Piece) -> None:
    import meshio

    point_data, cell_data = (
        (piece.values, {}) if piece.on_points else ({}, {name: [v] for name, v in piece.values.items()})
    )
    mesh = meshio.Mesh(piece.points, [(piece.cell_type, piece.cells)], point_data, cell_data)
    with replacing(path) as partial:
        meshio.vtu.write(partial, mesh, compression=None, header_type="UInt64")


def write_joined(path: Path, piece: Piece, sources: list[str]) -> None:
    arrays = "".join(
        f'<PDataArray type="Float64" Name="{name}" NumberOfComponents="{1 if values.ndim == 1 else 3}"/>'
        for name, values in piece.values.items()
    )
    kind = "PPointData" if piece.on_points else "PCellData"
    lines = [
        '<VTKFile type="PUnstructuredGrid" version="0.1"><PUnstructuredGrid GhostLevel="0">',
        f'<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints><{kind}>{arrays}</{kind}>',
        *(f'<Piece Source="{escape(source)}"/>' for source in sources),
        "</PUnstructuredGrid></VTKFile>\n",
    ]
    write_text(path, "\n".join(lines))


def write_series(folder: Path, frames: list[Frame]) -> None:
    lines = [
        f'<DataSet timestep="{frame.time!r}" part="{number}" name="{_part_of(file)}" file="{file}"/>'
        for frame in frames
        for number, file in enumerate(frame.files)
    ]
    write_text(
        folder / "fields.pvd",
        "\n".join(['<VTKFile type="Collection" version="0.1"><Collection>', *lines, "</Collection></VTKFile>\n"]),
    )


def _part_of(file: str) -> str:
    return Path(file).name.partition("_")[0]


def read_series(folder: Path) -> list[Frame]:
    frames: dict[float, Frame] = {}
    if (folder / "fields.pvd").exists():
        for entry in ElementTree.parse(folder / "fields.pvd").iter("DataSet"):
            time = float(entry.attrib["timestep"])
            frames.setdefault(time, Frame(time, [])).files.append(entry.attrib["file"])
    return list(frames.values())


def files_of(folder: Path, file: str) -> list[Path]:
    """The pieces of one part of a frame."""
    path = folder / file
    if path.suffix == ".vtu":
        return [path]
    return [path.parent / entry.attrib["Source"] for entry in ElementTree.parse(path).iter("Piece")]


def read_frame(folder: Path, frame: Frame) -> list[Piece]:
    import meshio

    pieces = []
    for file in frame.files:
        for path in files_of(folder, file):
            mesh = meshio.vtu.read(path)
            values = mesh.point_data or {name: blocks[0] for name, blocks in mesh.cell_data.items()}
            pieces.append(
                Piece(
                    _part_of(file), mesh.cells[0].type, mesh.points, mesh.cells[0].data, values, bool(mesh.point_data)
                )
            )
    return pieces
