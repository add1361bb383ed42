"""Writing a run's frames from all ranks, in the format that the case asks for."""

from pathlib import Path

from mpi4py import MPI

from darcyx.assembly.parallel import gathered_in_turn, together
from darcyx.formats.errors import CaseError
from darcyx.results import frames, vtkhdf, vtu
from darcyx.results.geotiffs import geotiffs_up_to
from darcyx.results.guarded import file_and_journal


class FrameWriter:
    """Writes the fields of each output time: as VTU files, or with `one_file` as one VTKHDF file for each part."""

    def __init__(self, folder: Path, comm: MPI.Comm, one_file: bool) -> None:
        self._folder, self._comm, self._one_file = folder, comm, one_file
        self.frames: list[frames.Frame] = []
        self._has_cells = False  # whether the files already have the cells in this run's partition

    def check_fields(self, names: tuple[str, ...]) -> None:
        """Refuse to resume with other fields than a VTKHDF file has, because all its frames must have the same."""
        stored = {
            name for path in self._series_files() if path.stem != vtu.PIPES_PART for name in vtkhdf.field_names(path)
        }
        if self._one_file and stored and names and stored != set(names):
            message = f"cannot resume with other fields than the file has: {', '.join(sorted(stored))}"
            raise CaseError(message, "output.fields")

    def _series_files(self) -> dict[Path, int]:
        """Return the run's VTKHDF files, each with the number of frames that it holds."""
        paths = [self._folder / file for frame in self.frames for file in frame.files if file.endswith(vtkhdf.SUFFIX)]
        return {path: paths.count(path) for path in set(paths) if path.exists()}

    def drop_later_frames(self, step: int) -> None:
        """Remove what was written after the `frames` and this step. Only one rank may call it."""
        folder = self._folder
        if (folder / "fields").exists():
            frames.write_series(folder, self.frames)
            listed = [file for frame in self.frames for file in frame.files if (folder / file).exists()]
            kept = {path for file in listed for path in (folder / file, *frames.files_of(folder, file))}
            kept |= {item for path in self._series_files() for item in file_and_journal(path)}
            kept |= geotiffs_up_to(folder / "fields", step)
            for path in set((folder / "fields").iterdir()) - kept:
                path.unlink()
            for path, count in self._series_files().items():
                vtkhdf.keep_frames(path, count)

    def write(self, time: float, step: int, pieces: list[vtu.Piece]) -> None:
        with together(self._comm):
            (self._folder / "fields").mkdir(exist_ok=True)
        names = [
            self._append_to_vtkhdf(time, piece) if self._one_file else self._write_vtu_files(step, piece)
            for piece in pieces
        ]
        self._has_cells = True
        self.frames.append(frames.Frame(time, [f"fields/{name}" for name in names]))
        with together(self._comm):
            if self._comm.rank == 0:
                frames.write_series(self._folder, self.frames)

    def _append_to_vtkhdf(self, time: float, piece: vtu.Piece) -> str:
        name, mine = piece.part + vtkhdf.SUFFIX, vtkhdf.without_geometry(piece) if self._has_cells else piece
        with together(self._comm), gathered_in_turn(self._comm, mine if len(piece.cells) else None) as pieces:
            if self._comm.rank == 0:
                vtkhdf.append_frame(self._folder / "fields" / name, time, filter(None, pieces), not self._has_cells)
        return name

    def _write_vtu_files(self, step: int, piece: vtu.Piece) -> str:
        comm, place = self._comm, self._folder / "fields"
        own = frames.piece_name(piece.part, step, comm.rank if comm.size > 1 else None)
        with together(comm):
            if len(piece.cells):
                vtu.write_piece(place / own, piece)
        if comm.size == 1:
            return own
        sources = comm.gather(own if len(piece.cells) else None)
        joined = frames.piece_name(piece.part, step, None).replace(".vtu", ".pvtu")
        with together(comm):
            if sources:
                vtu.write_pvtu(place / joined, piece, list(filter(None, sources)))
        return joined
