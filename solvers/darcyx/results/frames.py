"""The frames of a run, which are its fields at the output times: VTU files listed in a PVD file, or steps of VTKHDF
files.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from darcyx.results import vtkhdf
from darcyx.results.files import write_text
from darcyx.results.vtu import Piece, read_piece


@dataclass(frozen=True)
class Frame:
    """The files that hold the fields at one output time."""

    time: float
    files: list[str]  # one for each part, relative to the run's folder


def piece_name(part: str, step: int, rank: int | None) -> str:
    return f"{part}_{step:06d}{'' if rank is None else f'_{rank}'}.vtu"


def write_series(folder: Path, frames: list[Frame]) -> None:
    """Write fields.pvd, which lists the VTU files of all frames for ParaView."""
    lines = [
        f'<DataSet timestep="{frame.time!r}" part="{number}" name="{_part_of(file)}" file="{file}"/>'
        for frame in frames
        for number, file in enumerate(frame.files)
        if not file.endswith(vtkhdf.SUFFIX)
    ]
    if not lines:
        (folder / "fields.pvd").unlink(missing_ok=True)
        return
    write_text(
        folder / "fields.pvd",
        "\n".join(['<VTKFile type="Collection" version="0.1"><Collection>', *lines, "</Collection></VTKFile>\n"]),
    )


def _part_of(file: str) -> str:
    return Path(file).name.partition("_")[0]


def read_series(folder: Path) -> list[Frame]:
    """Return the frames that a run folder holds, in the order of time."""
    frames: dict[float, Frame] = {}
    if (folder / "fields.pvd").exists():
        for entry in ElementTree.parse(folder / "fields.pvd").iter("DataSet"):
            time = float(entry.attrib["timestep"])
            frames.setdefault(time, Frame(time, [])).files.append(entry.attrib["file"])
    for path in sorted(folder.glob(f"fields/*{vtkhdf.SUFFIX}")):
        for time in vtkhdf.read_times(path):
            frames.setdefault(time, Frame(time, [])).files.append(f"fields/{path.name}")
    return [frames[time] for time in sorted(frames)]


def files_of(folder: Path, file: str) -> list[Path]:
    """Return the files that hold one part of a frame, of which a parallel run has one for each rank."""
    path = folder / file
    if path.suffix != ".pvtu":
        return [path]
    return [path.parent / entry.attrib["Source"] for entry in ElementTree.parse(path).iter("Piece")]


def read_frame(folder: Path, frame: Frame) -> list[Piece]:
    """Return all pieces of the fields at one output time."""
    if frame.files[0].endswith(vtkhdf.SUFFIX):
        return [vtkhdf.read_piece(folder / file, frame.time) for file in frame.files]
    return [read_piece(path, _part_of(file)) for file in frame.files for path in files_of(folder, file)]
