"""Appending to an HDF5 file without risk to its content. HDF5 itself does not survive a kill or a full disk."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from darcyx.results.files import replacing

# The head of an entry in the journal: the place and the length of a write, whose bytes follow.
_JOURNAL_ENTRY_HEADER = struct.Struct("<QQ")
# How a superblock of version 0 begins, and where it has the file's size.
_FIRST_SUPERBLOCK, _FILE_SIZE_OFFSET = b"\x89HDF\r\n\x1a\n\x00", 40


class _JournalledFile(io.RawIOBase):
    """A file object for HDF5 that defers all writes within the file's old length until `commit`.

    Writes beyond the old end go to the disk at once. Once those have succeeded, the deferred ones are stored in a
    journal and then made, so that a kill among them can be repaired.
    """

    def __init__(self, path: Path, descriptor: int) -> None:
        self._journal, self._descriptor, self._position = _journal_of(path), descriptor, 0
        self._old_size = self._size = os.fstat(descriptor).st_size
        self._waiting: list[tuple[int, bytes]] = []
        self._failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def readinto(self, target: Any) -> int:
        start, count = self._position, len(target)
        content = bytearray(os.pread(self._descriptor, count, start).ljust(count, b"\0"))
        for place, data in self._waiting:
            low, high = max(place, start), min(place + len(data), start + count)
            if low < high:
                content[low - start : high - start] = data[low - place : high - place]
        memoryview(target)[:] = content
        self._position += count
        return count

    def write(self, source: Any) -> int:
        start, data = self._position, bytes(source)
        early = data[: max(self._old_size - start, 0)]
        self._waiting.append((start, early))
        try:
            self._write_fully(start + len(early), data[len(early) :])
        except OSError as error:  # HDF5 is not told of the error, and can still read the data back
            self._failure = error
            self._waiting.append((start, data))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def _write_fully(self, place: int, data: bytes) -> None:
        while data:
            done = os.pwrite(self._descriptor, data, place)
            place, data = place + done, data[done:]

    def commit(self) -> None:
        """Make the deferred writes, or restore the file's old length and raise the error if an earlier write has
        failed.
        """
        if self._failure:
            os.ftruncate(self._descriptor, self._old_size)
            raise self._failure
        os.ftruncate(self._descriptor, max(self._size, self._old_size))
        # The superblock goes first: with the new size in it, the file stays readable whichever write is the last.
        writes = sorted((write for write in self._waiting if write[1]), key=lambda write: write[0] > _FILE_SIZE_OFFSET)
        if writes:
            self._write_journal(writes)
        for place, data in writes:
            self._write_fully(place, data)
        self._journal.unlink(missing_ok=True)

    def _write_journal(self, writes: list[tuple[int, bytes]]) -> None:
        try:
            with replacing(self._journal) as unfinished:
                unfinished.write_bytes(
                    b"".join(_JOURNAL_ENTRY_HEADER.pack(place, len(data)) + data for place, data in writes)
                )
        except OSError:
            os.ftruncate(self._descriptor, self._old_size)
            raise

    def load_journal(self) -> None:
        """Load the writes that a killed process left in the journal, so that reading shows them and `commit` makes
        them.
        """
        with suppress(FileNotFoundError):
            journal, position = self._journal.read_bytes(), 0
            while position < len(journal):
                place, size = _JOURNAL_ENTRY_HEADER.unpack_from(journal, position)
                position += _JOURNAL_ENTRY_HEADER.size + size
                self._waiting.append((place, journal[position - size : position]))
        # Earlier releases had no journal, and wrote the superblock's size last.
        self.seek(0)
        superblock = self.read(_FILE_SIZE_OFFSET + 8) or b""
        self.seek(0)
        if (
            superblock.startswith(_FIRST_SUPERBLOCK)
            and int.from_bytes(superblock[_FILE_SIZE_OFFSET:], "little") < self._size
        ):
            self._waiting.append((_FILE_SIZE_OFFSET, self._size.to_bytes(8, "little")))


def _journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.journal")


def file_and_journal(path: Path) -> list[Path]:
    """Return the path of an HDF5 file and that of its journal, which may hold part of its content."""
    return [path, _journal_of(path)]


@contextmanager
def open_journalled(path: Path) -> Iterator[Any]:
    """Open an HDF5 file for reading, as it will be once its last commit is complete. Nothing is written."""
    import h5py

    with path.open("rb") as raw:
        stream = _JournalledFile(path, raw.fileno())
        stream.load_journal()
        with h5py.File(stream, "r") as file:
            yield file


@contextmanager
def extend_safely(path: Path) -> Iterator[Any]:
    """Open an HDF5 file for appending, and create it if need be.

    The changes take effect together at the end, or not at all.
    """
    import h5py

    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        stream = _JournalledFile(path, descriptor)
        stream.load_journal()
        with h5py.File(stream, "r+" if os.fstat(descriptor).st_size else "w") as file:
            yield file
        stream.commit()
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        os.close(descriptor)
